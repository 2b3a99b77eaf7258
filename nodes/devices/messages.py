"""What a driver tells observers, on `F/bus/<id>/devices`."""

import math
from collections.abc import Iterator
from typing import Annotated, Literal

import msgspec

from ..bus.messages import MAX_ID, Amount
from ..framework.host import Count

Condition = Literal["waiting", "ok", "asleep", "unplugged", "unreachable", "unfollowed", "implausible"]
Mode = Literal["driving", "dry run", "switched off"]
Activity = Literal["following the house", "holding", "charging", "discharging"]

MAX_WORDS = 400  # characters
_AT_REST = 0.02  # of a battery's size
_FAULTS = {"unreachable": "does not answer", "unfollowed": "does not follow", "implausible": "is not believed"}
_RECOVERIES = {
    "unreachable": "answers again",
    "unfollowed": "is given its setpoint again",
    "implausible": "is believed again",
}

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
    left_out: Words = ""  # a reading of the last ten minutes that was not believed, and did not last
    starts_in: Count = 0  # of a charger that is wanted, and has started as often as it may: the seconds that it waits

    def events(self, bus: str, before: "DeviceState | None") -> Iterator[tuple[str, str]]:
        """The kind and the text of each event that it calls for, after the state `before`."""
        before = before or DeviceState(self.name, "waiting", 0)
        what = f"the meter of bus {bus}" if self.name == "meter" else f"{self.label or self.name} of bus {bus}"
        if self.condition != before.condition:
            if self.condition in _FAULTS:
                yield self.condition, f"{what} {_FAULTS[self.condition]}: {self.why}; {self._consequence()}"
            elif before.condition in _FAULTS:
                is_load = self.name.startswith("deferrable") and before.condition == "unfollowed"
                yield "restored", f"{what} {'follows again' if is_load else _RECOVERIES[before.condition]}"
        if self.left_out and not before.left_out:
            yield "implausible", f"{what} gave a reading that is left out: {self.left_out}"
        if self.starts_in and not before.starts_in:
            minutes = math.ceil(self.starts_in / 60)
            yield "limited", f"{what} has started as often as it may in an hour, so it waits {minutes} min"

    def _consequence(self) -> str:
        if self.name == "meter" and self.condition == "implausible":
            return "the forecast stands in, and no battery follows it"
        if self.name == "meter":
            return "the forecast stands in"
        if self.name.startswith("deferrable"):
            return "it is not released, and only the energy that is measured counts"
        return "the fleet plans around it"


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
        earlier = {each.name: each for each in before.devices} if before else {}
        for device in self.devices:
            yield from device.events(bus, earlier.get(device.name))
        if self.balancing:
            yield from self.balancing.events(bus, before and before.balancing)
