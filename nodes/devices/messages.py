"""What a driver tells observers, on `F/bus/<id>/devices`."""

from typing import Annotated, Literal

import msgspec

from ..bus.messages import Amount
from ..framework.host import Count

Condition = Literal["waiting", "ok", "asleep", "unreachable", "unfollowed"]
Mode = Literal["driving", "dry run", "switched off"]

MAX_WORDS = 400  # characters


class DeviceState(msgspec.Struct, omit_defaults=True):
    """Powers are in MW. A meter's is into its bus, a load's is what it takes, and any other's is what it gives."""

    name: Annotated[str, msgspec.Meta(max_length=40)]  # such as `battery 1`
    condition: Condition
    writes: Count  # since its driver started
    power: Amount | None = None  # as measured
    charge: Amount | None = None  # a battery's, from 0 to 1
    command: Amount | None = None  # that is in force or, in a dry run, would be; None is its own control
    why: Annotated[str, msgspec.Meta(max_length=MAX_WORDS)] = ""  # of a bad condition

    def event(self, bus: str, before: Condition) -> tuple[str, str] | None:
        """The kind and the text of the event that its condition calls for, after the condition `before`."""
        what = f"the meter of bus {bus}" if self.name == "meter" else f"{self.name} of bus {bus}"
        then = "the forecast stands in" if self.name == "meter" else "the fleet plans around it"
        if self.condition == before:
            return None
        if self.condition == "unreachable":
            return "unreachable", f"{what} does not answer: {self.why}; {then}"
        if self.condition == "unfollowed":
            return "unfollowed", f"{what} does not follow: {self.why}; {then}"
        if before == "unreachable":
            return "restored", f"{what} answers again"
        if before == "unfollowed":
            return "restored", f"{what} is given its setpoint again"
        return None


class DriverState(msgspec.Struct):
    mode: Mode
    devices: Annotated[list[DeviceState], msgspec.Meta(max_length=1000)]
