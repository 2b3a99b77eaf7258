"""From what a bus's devices measure to the readings that the bus is given. It does no I/O."""

import math
from collections.abc import Mapping, Sequence

from ..bus.messages import AssetPowers, BusSetpoint, BusStatus
from ..bus.readings import Reading
from .control import Control
from .specs import DriverSpec, Kind
from .targets import unwired_intake


class Metering:
    def __init__(self, spec: DriverSpec, controls: Sequence[Control]) -> None:
        self._spec = spec
        self._meter = next((each for each in controls if each.wired.kind == "meter"), None)
        self._devices = [each for each in controls if each is not self._meter]
        self._metered_at = -math.inf  # of the meter's last measurement that was used
        self._forecast_demand = spec.demand
        self._forecast_sun: dict[int, float] = {}  # by each generator's place; likewise:
        self._last_sun: dict[int, float] = {}  # as measured while no limit held it

    def hear_status(self, status: BusStatus) -> None:
        if status.demand is not None:
            self._forecast_demand = status.demand
        forecast = {place: each.max or 0.0 for place, each in enumerate(status.generators or ())}
        if forecast != self._forecast_sun:
            self._forecast_sun = forecast
            self._last_sun.clear()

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

    def is_curtailed(self, now: float, control: Control) -> bool:
        """Whether these are panels that our limit may be holding down."""
        power = self.commanded_power(control)
        is_measured = control.wired.is_sunlit and power is not None
        return is_measured and control.available(now, power, driven=self._spec.drive) is None

    def reading(
        self,
        now: float,
        setpoint: BusSetpoint | None,
        *,
        switched_off: bool,
        elsewhere: float | None = 0.0,
        balanced: bool = False,
        batteries_released: bool = False,
    ) -> Reading:
        """`setpoint` is the one in force. Devices that have been `switched_off` or released count as stuck.

        `elsewhere` is the part of the meter's import that other buses account for, or None while that is not known.
        """
        spec = self._spec
        stored: dict[int, float | None] = {}
        available: dict[int, float | None] = {}
        stuck: dict[Kind, dict[int, float | None]] = {"generator": {}, "battery": {}, "deferrable": {}}
        powers: dict[Kind, dict[int, float | None]] = {"generator": {}, "battery": {}, "deferrable": {}}
        for control in self._devices:
            wired = control.wired
            if (power := _booked_power(control, driven=spec.drive)) is not None:
                powers[wired.kind][wired.place] = power
            if control.measurement and control.measurement.charge is not None:
                stored[wired.place] = control.measurement.charge * wired.energy
            is_released = switched_off or (batteries_released and wired.kind == "battery")
            if wired.sets and (is_released or control.is_stuck):
                # One that cannot be measured counts as nothing, and a meter then has it as part of the demand.
                power = control.power or 0.0
                stuck[wired.kind][wired.place] = max(power, 0.0) if wired.kind == "generator" else power
            elif wired.is_sunlit:
                available[wired.place] = self._available(now, control)
        demand = self._demand(now, setpoint, balanced=balanced)
        return Reading(
            demand=None if demand is None or elsewhere is None else demand - elsewhere,
            stored=_listed(stored, len(spec.batteries)) or None,
            available=_listed(available, spec.generators) or None,
            stuck=self._by_asset(stuck),
            powers=self._by_asset(powers) if any(powers.values()) else None,
            demand_withdrawn=self._meter is not None and self._meter.condition == "implausible",
        )

    def _by_asset(self, powers: Mapping[Kind, Mapping[int, float | None]]) -> AssetPowers:
        spec = self._spec
        return AssetPowers(
            _listed(powers["generator"], spec.generators),
            _listed(powers["battery"], len(spec.batteries)),
            _listed(powers["deferrable"], spec.loads),
        )

    def _available(self, now: float, control: Control) -> float | None:
        """Under a limit the sun cannot be measured. It is then taken for the most that anything says of it.

        So a reading from under a cloud does not outlast the cloud, and the limit never becomes its own reason to end.
        """
        place = control.wired.place
        if self.is_curtailed(now, control):
            return max(control.power or 0.0, self._last_sun.get(place, 0.0), self._forecast_sun.get(place, 0.0))
        measured = control.available(now, self.commanded_power(control), driven=self._spec.drive)
        if measured is not None:
            self._last_sun[place] = measured
        return measured

    def _demand(self, now: float, setpoint: BusSetpoint | None, *, balanced: bool) -> float | None:
        """Once for each measurement of the meter, and only while the devices' own are of the same moment.

        Devices that are `balanced` are hardly ever at rest. Their errors of timing cancel in the bus's mean.
        """
        measurement = self._meter and self._meter.measurement
        if not (self._meter and measurement) or measurement.power is None or measurement.at <= self._metered_at:
            return None
        if measurement.unsure:
            return None
        if self._meter.wired.device.positive == "demand":
            self._metered_at = measurement.at
            return measurement.power
        if any(each.condition == "waiting" for each in self._devices):
            return None
        if self._spec.drive and not balanced and any(each.is_behind(now, measurement.at) for each in self._devices):
            return None
        self._metered_at = measurement.at
        return measurement.power - self._taken_by_assets(setpoint)

    def intake(self, setpoint: BusSetpoint | None) -> float | None:
        """What the bus accounts for at another bus's meter. With none of its own, its demand is as forecast."""
        if any(each.condition == "waiting" for each in self._devices):
            return None
        if self._meter is None or self._meter.power is None:
            return self._forecast_demand + self._taken_by_assets(setpoint)
        if self._meter.wired.device.positive == "demand":
            return self._meter.power + self._taken_by_assets(setpoint)
        return self._meter.power

    def _taken_by_assets(self, setpoint: BusSetpoint | None) -> float:
        """By the loads, less what the generators and the batteries give."""
        taken = unwired_intake(self._spec, setpoint) if setpoint else 0.0
        for control in self._devices:
            power = self._power_of(control)
            taken += power if control.wired.kind == "deferrable" else -power
        return taken

    def _power_of(self, control: Control) -> float:
        """As measured. One that reports no power is taken to follow its command."""
        if control.power is not None:
            return control.power
        if self._spec.drive and control.wired.sets == "power" and control.condition == "ok":
            return control.command or 0.0
        return 0.0


def _booked_power(control: Control, *, driven: bool) -> float | None:
    """What goes into the bus's books in place of its setpoint. A load that should be measured has had only what was."""
    kind = control.wired.kind
    if kind == "deferrable" and (control.wired.device.power or control.condition in ("unplugged", "unreachable")):
        return max(control.power or 0.0, 0.0)
    if kind == "deferrable" and driven and control.power is None:  # a balancer may have cut it
        return control.command
    if control.measurement is None or control.measurement.shared or control.power is None:
        return None
    return max(control.power, 0.0) if kind == "generator" else control.power


def _listed(values: Mapping[int, float | None], count: int) -> list[float | None]:
    """By their places, with nulls between; or nothing at all where there are none."""
    return [values.get(place) for place in range(count)] if values else []
