"""Every check on the readings of one bus's devices, between their ports and all that uses them."""

import math
from collections.abc import Mapping, Sequence

from ...bus.messages import BusStatus
from ...dispatch.model.connection import connection_limits
from ..control import Control
from ..port import Measurement
from ..specs import DriverSpec
from .answering import MeterCheck
from .behind import Behind
from .bounds import Bounds
from .caution import Caution, CautiousBattery
from .probe_room import ProbeRoom

_HELD = 0.03  # of a battery's size: a meter this near its aim may be held there by it
_FLAT_OUT = 0.95  # of the batteries' size
_OLD = 2.5  # seconds, after which a battery's reading may no longer hold
_OFF_ITS_COMMAND = 0.03  # of its size


class Plausibility:
    def __init__(self, spec: DriverSpec, controls: Sequence[Control]) -> None:
        self._spec = spec
        self._controls = controls
        self._bounds = {control: Bounds(control.wired) for control in controls}
        self._intakes: dict[Control | None, float] = {}  # at the last look; None stands for the other buses
        self._moved = 0.0  # the sum of their changes
        self._batteries_moved = 0.0
        self._moved_elsewhere = 0.0
        self._elsewhere_at = -math.inf
        self._size = sum(wired.size for wired in spec.wired if wired.kind != "meter")
        sources = spec.generators - 2 * spec.has_connection + len(spec.batteries)
        self._measures_all = sources == sum(wired.kind in ("generator", "battery") for wired in spec.wired)
        batteries = sum(wired.size for wired in spec.wired if wired.kind == "battery" and wired.sets)
        if spec.site and spec.meters_others:  # whose devices may all be batteries
            batteries += spec.site.size - sum(wired.size for wired in spec.wired if wired.sets)
            self._size = max(self._size, spec.site.size)
        self._batteries = batteries
        self._probe_room = ProbeRoom(batteries)
        if spec.site and spec.site.bus == spec.bus:
            self._probe_room.imports = spec.site.imports
            self._probe_room.exports = spec.site.exports
        self._meter = MeterCheck(self._probe_room, self._reach)

    def hear_status(self, status: BusStatus) -> None:
        """Of its own bus, whose limits may change with each interval and command."""
        if self._spec.has_connection and status.generators and len(status.generators) == self._spec.generators:
            self._probe_room.imports, self._probe_room.exports = connection_limits(status.generators)

    def hear_elsewhere(self, measured_at: float) -> None:
        """The balancer has told of the other buses' devices, as they were then."""
        self._elsewhere_at = measured_at

    @property
    def caution(self) -> Caution | None:
        """What the batteries behind its meter are to do, or None while they may follow it."""
        if any(each.wired.kind == "meter" and each.condition == "implausible" for each in self._controls):
            return self._meter.caution or Caution(is_distrusted=True)
        return self._meter.caution

    def left_out(self, now: float, control: Control) -> str:
        """The words for a recent reading of this device that was not believed and did not last, if there was one."""
        return self._bounds[control].left_out(now)

    def believed(
        self, now: float, hours: float, measurements: Sequence[Measurement | None], elsewhere: float | None = 0.0
    ) -> list[Measurement | None]:
        """Each device's measurement, less what is not believed.

        `hours` is the time by the site's day. `elsewhere` is what other buses' devices take through this bus's meter,
        or None while that is not known.
        """
        pairs = zip(self._controls, measurements, strict=True)
        bounded = {control: self._bounds[control].believed(now, hours, each) for control, each in pairs}
        for control, measurement in bounded.items():
            sees_devices = control.wired.kind == "meter" and control.wired.device.positive != "demand"
            if not sees_devices:
                continue
            if measurement is None or measurement.power is None:
                self._meter.miss()
            else:
                behind = self._behind(now, measurement.power, bounded, elsewhere)
                self._meter.look(now, measurement.at, measurement.power, behind)
                if self._meter.fault:
                    bounded[control] = measurement._replace(power=None, doubt=self._meter.why)
                elif self._meter.is_unsure:
                    bounded[control] = measurement._replace(unsure=True)
        return list(bounded.values())

    def _reach(self, caution: Caution) -> float:
        """How far the batteries would step in a probe. Of those on other buses, only the size is known."""
        if self._spec.meters_others:
            return max(caution.may_give, caution.may_take) * self._batteries
        if not self._spec.drive:
            return 0.0
        batteries = [each for each in self._controls if each.wired.kind == "battery" and each.wired.sets]
        return sum(CautiousBattery(each).reach(caution) for each in batteries)

    def _behind(
        self, now: float, power: float, measurements: Mapping[Control, Measurement | None], elsewhere: float | None
    ) -> Behind:
        """With the meter at `power`."""
        intakes: dict[Control | None, float] = {}
        if elsewhere is not None:
            intakes[None] = elsewhere
        aim = None
        is_held = elsewhere is None or (self._spec.meters_others and abs(power) <= _HELD * self._size)
        for control, measurement in measurements.items():
            intake = self._intake_of(control, measurement)
            if intake is not None:
                intakes[control] = intake
            held_at = self._held_at(control)
            if held_at is not None:
                aim = held_at
                is_held = is_held or abs(power - held_at) <= _HELD * control.wired.size
        self._add_moves(intakes)
        given = -sum(each for control, each in intakes.items() if control is None or control.wired.kind == "battery")
        is_flat_out = abs(given) >= _FLAT_OUT * self._batteries and given * power > 0
        is_whole = self._measures_all and len(intakes) == len(measurements)
        is_outdated = self._spec.drive and any(_is_outdated(now, *each) for each in measurements.items())
        return Behind(
            intake=self._moved,
            batteries=self._batteries_moved,
            elsewhere=self._moved_elsewhere,
            elsewhere_at=self._elsewhere_at if self._spec.meters_others else now,
            size=self._size,
            aim=aim,
            is_held=is_held,
            is_flat_out=is_flat_out,
            taken=sum(intakes.values()) if is_whole else None,
            is_timely=not is_outdated,
        )

    def _add_moves(self, intakes: dict[Control | None, float]) -> None:
        """A device that comes or goes makes no move."""
        for control in intakes.keys() & self._intakes.keys():
            change = intakes[control] - self._intakes[control]
            self._moved += change
            if control is None:
                self._moved_elsewhere += change
            if control is None or control.wired.kind == "battery":
                self._batteries_moved += change
        self._intakes = intakes

    def _intake_of(self, control: Control, measurement: Measurement | None) -> float | None:
        """One that reports no power is taken to follow its command."""
        wired = control.wired
        if wired.kind == "meter" or measurement is None:
            return None
        power = measurement.power
        reports_power = wired.device.power or wired.device.sunspec
        if not reports_power and wired.sets == "power" and self._spec.drive:
            power = control.command
        if power is None:
            return None
        return power if wired.kind == "deferrable" else -power

    def _held_at(self, control: Control) -> float | None:
        """The import at which a battery may be holding the grid by itself."""
        if control.wired.kind != "battery":
            return None
        if control.command is None or not self._spec.drive:
            return 0.0
        return control.command if control.wired.sets == "grid" else None


def _is_outdated(now: float, control: Control, measurement: Measurement | None) -> bool:
    """Whether this is an old reading of a battery that has been told another power."""
    wired = control.wired
    if wired.kind != "battery" or wired.sets != "power" or control.command is None:
        return False
    if measurement is None or measurement.power is None:
        return False
    return now - measurement.at > _OLD and abs(control.command - measurement.power) > _OFF_ITS_COMMAND * wired.size
