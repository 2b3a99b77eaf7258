"""Every check on the readings of one bus's devices, between their ports and all that uses them."""

from collections.abc import Sequence

from ..control import Control
from ..port import Measurement
from ..specs import DriverSpec
from .answering import Behind, MeterCheck
from .bounds import Bounds
from .caution import Caution


class Plausibility:
    def __init__(self, spec: DriverSpec, controls: Sequence[Control]) -> None:
        self._controls = controls
        self._drives = spec.drive
        self._bounds = {control: Bounds(control.wired) for control in controls}
        self._meter = MeterCheck()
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
        or None while that is not known, or one of them holds the meter still by itself.
        """
        pairs = zip(self._controls, measurements, strict=True)
        bounded = {control: self._bounds[control].believed(now, hours, each) for control, each in pairs}
        for control, measurement in bounded.items():
            sees_devices = control.wired.kind == "meter" and control.wired.device.positive != "demand"
            if sees_devices and measurement and measurement.power is not None:
                self._look(now, measurement.at, measurement.power, bounded, elsewhere)
                if self._meter.fault:
                    bounded[control] = measurement._replace(power=None, doubt=self._meter.why)
                elif self._meter.is_unsure:
                    bounded[control] = measurement._replace(unsure=True)
        return list(bounded.values())

    def _look(
        self,
        now: float,
        at: float,
        power: float,
        measurements: dict[Control, Measurement | None],
        elsewhere: float | None,
    ) -> None:
        intake = elsewhere or 0.0
        measured_at = now
        regulate = elsewhere is None
        counted: list[bool] = [elsewhere is not None]
        for control, measurement in measurements.items():
            wired = control.wired
            if wired.kind == "meter":
                continue
            command = control.command if self._drives else None
            if wired.kind == "battery" and (command is None or wired.sets == "grid"):
                regulate = True
            own = measurement and measurement.power
            if measurement and own is not None:
                measured_at = min(measured_at, measurement.at)
            elif measurement and wired.sets == "power" and wired.device.power is None:
                own = command  # one that reports no power is taken to follow
            counted.append(own is not None)
            intake += (own or 0.0) if wired.kind == "deferrable" else -(own or 0.0)
        behind = Behind(intake, self._size, measured_at, regulate, self._measures_all and all(counted))
        self._meter.look(now, at, power, behind, counted)
