"""What a driver tells observers, on `F/bus/<id>/devices`."""

from collections.abc import Iterator
from typing import Annotated, Literal

import msgspec

from ..bus.messages import MAX_ID, Amount
from ..framework.host import Count

Condition = Literal["waiting", "ok", "asleep", "unreachable", "unfollowed"]
Mode = Literal["driving", "dry run", "switched off"]
Activity = Literal["following the house", "holding", "charging", "discharging"]

MAX_WORDS = 400  # characters
_AT_REST = 0.02  # of a battery's size

Words = Annotated[str, msgspec.Meta(max_length=MAX_WORDS)]


def activity_of(power: float, size: float) -> Activity:
    """Of a battery that keeps to this power."""
    if abs(power) <= _AT_REST * size:
        return "holding"
    return "discharging" if power > 0 else "charging"


class DeviceState(msgspec.Struct, omit_defaults=True):
    """Powers are in MW. A meter's is into its bus, a load's is what it takes, and any other's is what it gives."""

    name: Annotated[str, msgspec.Meta(max_length=40)]  # such as `battery 1`
    condition: Condition
    writes: Count  # since its driver started
    power: Amount | None = None  # as measured
    charge: Amount | None = None  # a battery's, from 0 to 1
    command: Amount | None = None  # that is in force or, in a dry run, would be; None is its own control
    why: Words = ""  # of a bad condition
    label: Annotated[str, msgspec.Meta(max_length=MAX_ID)] = ""  # the name that the topology gives its asset
    activity: Activity | None = None  # of a battery that is driven
    curtailed: bool = False  # of panels: our limit holds them down, so their power is less than the sun's

    def event(self, bus: str, before: Condition) -> tuple[str, str] | None:
        """The kind and the text of the event that its condition calls for, after the condition `before`."""
        what = f"the meter of bus {bus}" if self.name == "meter" else f"{self.label or self.name} of bus {bus}"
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


class BalancingState(msgspec.Struct, omit_defaults=True):
    """How a driver finds its site's balancer."""

    trouble: Words = ""  # why its devices have fallen back on the agreed setpoints
    limited: Words = ""  # which of its devices are held back for the connection's sake

    def events(self, bus: str, before: "BalancingState | None") -> Iterator[tuple[str, str]]:
        """The kind and the text of each event that it calls for."""
        before = before or BalancingState()
        if self.trouble and not before.trouble:
            yield "unreachable", f"{self.trouble}, so the devices of bus {bus} fall back on the agreed plan"
        if before.trouble and not self.trouble:
            yield "restored", f"the devices of bus {bus} follow the connection's meter again"
        if self.limited and self.limited != before.limited:
            yield "limited", f"at bus {bus}, {self.limited}"


class DriverState(msgspec.Struct, omit_defaults=True):
    mode: Mode
    devices: Annotated[list[DeviceState], msgspec.Meta(max_length=1000)]
    balancing: BalancingState | None = None  # only where a balancer steers

    def events(self, bus: str, before: "DriverState | None") -> Iterator[tuple[str, str]]:
        """The kind and the text of each event that it calls for, after the state `before`."""
        conditions: dict[str, Condition] = {each.name: each.condition for each in before.devices} if before else {}
        for device in self.devices:
            if event := device.event(bus, conditions.get(device.name, "waiting")):
                yield event
        if self.balancing:
            yield from self.balancing.events(bus, before and before.balancing)
