"""From what a bus's devices measure to the readings that the bus is given. It does no I/O."""

import math
from collections.abc import Mapping, Sequence

from ..bus.messages import BusSetpoint, Stuck
from ..bus.readings import Reading
from .control import Control
from .specs import DriverSpec, Kind


class Metering:
    def __init__(self, spec: DriverSpec, controls: Sequence[Control]) -> None:
        self._spec = spec
        self._meter = next((each for each in controls if each.wired.kind == "meter"), None)
        self._devices = [each for each in controls if each is not self._meter]
        self._metered_at = -math.inf  # of the meter's last measurement that was used

    def commanded_power(self, control: Control) -> float | None:
        """The measured power that a device's command is for, if there is one."""
        if control.wired.sets == "grid":
            return self._meter.power if self._meter and self._meter.wired.device.positive != "demand" else None
        if control.measurement is None or control.power is None:
            return None
        battery = self._spec.sharing_an_inverter(control.wired) if control.wired.kind == "generator" else None
        if battery:  # its limit is on both together
            return control.power + next(each.power or 0.0 for each in self._devices if each.wired is battery)
        return None if control.measurement.shared else control.power

    def reading(self, now: float, setpoint: BusSetpoint | None, *, switched_off: bool) -> Reading:
        """`setpoint` is the one in force. Devices that have been `switched_off` count as stuck."""
        spec = self._spec
        stored: dict[int, float | None] = {}
        available: dict[int, float | None] = {}
        stuck: dict[Kind, dict[int, float | None]] = {"generator": {}, "battery": {}, "deferrable": {}}
        for control in self._devices:
            wired = control.wired
            if control.measurement and control.measurement.charge is not None:
                stored[wired.place] = control.measurement.charge * wired.energy
            if wired.sets and (switched_off or control.condition in ("unreachable", "unfollowed")):
                # One that cannot be measured counts as nothing, and a meter then has it as part of the demand.
                power = control.power or 0.0
                stuck[wired.kind][wired.place] = max(power, 0.0) if wired.kind == "generator" else power
            elif wired.is_sunlit:
                available[wired.place] = control.available(now, self.commanded_power(control), driven=spec.drive)
        return Reading(
            demand=self._demand(now, setpoint),
            stored=_listed(stored, len(spec.batteries)) or None,
            available=_listed(available, spec.generators) or None,
            stuck=Stuck(
                _listed(stuck["generator"], spec.generators),
                _listed(stuck["battery"], len(spec.batteries)),
                _listed(stuck["deferrable"], spec.loads),
            ),
        )

    def _demand(self, now: float, setpoint: BusSetpoint | None) -> float | None:
        """Once for each measurement of the meter, and only while the devices' own are of the same moment."""
        measurement = self._meter and self._meter.measurement
        if not (self._meter and measurement) or measurement.power is None or measurement.at <= self._metered_at:
            return None
        if self._meter.wired.device.positive == "demand":
            self._metered_at = measurement.at
            return measurement.power
        if any(each.condition == "waiting" for each in self._devices):
            return None
        if self._spec.drive and any(each.is_behind(now, measurement.at) for each in self._devices):
            return None
        self._metered_at = measurement.at
        loads = {each.wired.place: self._power_of(each) for each in self._devices if each.wired.kind == "deferrable"}
        given = sum(self._power_of(each) for each in self._devices if each.wired.kind != "deferrable")
        planned = dict(enumerate((setpoint and setpoint.deferrable) or ()))  # a load with no device is taken to follow
        return measurement.power + given - sum((planned | loads).values())

    def _power_of(self, control: Control) -> float:
        """As measured. One that reports no power is taken to follow its command."""
        if control.power is not None:
            return control.power
        if self._spec.drive and control.wired.sets == "power":
            return control.command or 0.0
        return 0.0


def _listed(values: Mapping[int, float | None], count: int) -> list[float | None]:
    """By their places, with nulls between; or nothing at all where there are none."""
    return [values.get(place) for place in range(count)] if values else []
