"""Every check on the readings of one bus's devices, between their ports and all that uses them."""

from collections.abc import Mapping, Sequence

from ..control import Control
from ..port import Measurement
from ..specs import DriverSpec
from .answering import MeterCheck
from .behind import Behind
from .bounds import Bounds
from .caution import Caution

_HELD = 0.03  # of a battery's size: a meter this near its aim may be held there by it
_OLD = 2.5  # seconds
_ELSEWHERE = 0.03  # of a battery's size


class Plausibility:
    def __init__(self, spec: DriverSpec, controls: Sequence[Control]) -> None:
        self._controls = controls
        self._drives = spec.drive
        self._meters_others = spec.meters_others
        self._bounds = {control: Bounds(control.wired) for control in controls}
        self._meter = MeterCheck()
        self._intakes: dict[Control | None, float] = {}  # at the last look; None stands for the other buses
        self._moved = self._batteries_moved = 0.0  # the sums of their changes
        self._size = sum(wired.size for wired in spec.wired if wired.kind != "meter")
        sources = spec.generators - 2 * spec.has_connection + len(spec.batteries)
        self._measures_all = sources == sum(wired.kind in ("generator", "battery") for wired in spec.wired)
        if spec.site and spec.meters_others:
            self._size = max(self._size, spec.site.size)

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

    def _behind(
        self, now: float, power: float, measurements: Mapping[Control, Measurement | None], elsewhere: float | None
    ) -> Behind:
        """With the meter at `power`. A device that comes or goes makes no move, so the sums are of changes alone."""
        intakes: dict[Control | None, float] = {} if elsewhere is None else {None: elsewhere}
        holds_it = elsewhere is None or (self._meters_others and abs(power) <= _HELD * self._size)
        follows_it = False
        for control, measurement in measurements.items():
            if control.wired.kind != "meter" and (intake := self._intake_of(control, measurement)) is not None:
                intakes[control] = intake
            if control.wired.kind == "battery" and (held_at := self._held_at(control)) is not None:
                follows_it = True
                holds_it = holds_it or abs(power - held_at) <= _HELD * control.wired.size
        for control in intakes.keys() & self._intakes.keys():
            change = intakes[control] - self._intakes[control]
            self._moved += change
            if control is None or control.wired.kind == "battery":
                self._batteries_moved += change
        self._intakes = intakes
        is_whole = self._measures_all and len(intakes) == len(measurements)
        demand = power - sum(intakes.values()) if is_whole else None
        is_timely = not (self._drives and any(_is_outdated(now, *each) for each in measurements.items()))
        return Behind(self._moved, self._batteries_moved, self._size, follows_it, holds_it, demand, is_timely)

    def _intake_of(self, control: Control, measurement: Measurement | None) -> float | None:
        """One that reports no power is taken to follow its command."""
        wired = control.wired
        power = measurement and measurement.power
        if measurement and not (wired.device.power or wired.device.sunspec) and wired.sets == "power" and self._drives:
            power = control.command
        if power is None:
            return None
        return power if wired.kind == "deferrable" else -power

    def _held_at(self, battery: Control) -> float | None:
        """The import at which it may be holding the meter by itself."""
        if battery.command is None or not self._drives:
            return 0.0
        return battery.command if battery.wired.sets == "grid" else None


def _is_outdated(now: float, control: Control, measurement: Measurement | None) -> bool:
    """Whether this is an old reading of a battery that has been told another power."""
    wired = control.wired
    if wired.kind != "battery" or wired.sets != "power" or control.command is None:
        return False
    if measurement is None or measurement.power is None:
        return False
    return now - measurement.at > _OLD and abs(control.command - measurement.power) > _ELSEWHERE * wired.size
