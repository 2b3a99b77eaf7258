"""Forecasts that a running bus learns from its readings. It does no I/O, and takes the time as an argument.

It learns only from what would have happened with no control: a demand without the loads that can wait, and sun that
was not held back. A driver gives no power for a reading that it does not believe.
"""

import math
from collections.abc import Iterable

from ..bus.readings import Reading
from ..devices.messages import DriverState
from ..dispatch.model.horizon import Horizon
from ..feeds.learned import LOOK_BACK, Learner
from .entries import Energy, Entries
from .spec import Learned, LedgerSpec

_LEAST_SHARE = 0.5  # of an interval that must have been measured for it to be learned from
_GAPS_HELD = 2.5  # times the gap between its last two readings, for which one holds


class Lesson:
    """One learned series."""

    def __init__(self, learned: Learned, spec: LedgerSpec, entries: Entries) -> None:
        self.learned = learned
        self._horizon: Horizon = spec.horizon
        self._entries = entries
        self.look_back = math.ceil(LOOK_BACK / spec.horizon.step)  # the intervals that are worth recalling
        self._learner = self._new_learner()
        self._has_device = False  # of a generator: its driver tells when it is held back
        self._is_blurred = False  # an asset is not measured, so the meter shows it as demand
        self._power: float | None = None
        self._heard_at = -math.inf
        self._valid_until = -math.inf
        self._counted_until = -math.inf
        self._unfinished: dict[float, Energy] = {}  # by the interval's start

    def _new_learner(self) -> Learner:
        return Learner(self._horizon.step, self._horizon.zone if self.learned.generator is None else None)

    def recall(self, saved: Iterable[tuple[float, Energy]], now: float) -> None:
        """Learn afresh from the seed and from what the ledger has, which wins where both tell of an interval."""
        self._learner = self._new_learner()
        for start, power in self.learned.seed:
            if start + self._horizon.step <= now:
                self._unfinished[start] = Energy()
                self._unfinished[start].enter(power, self._horizon.step)
        for start, energy in saved:
            if start <= now and (start not in self._unfinished or self._is_enough(energy)):
                self._unfinished[start] = energy
        self.count_until(now)

    def hear_devices(self, now: float, state: DriverState, valid_until: float) -> None:
        self._is_blurred = any(
            device.name != "meter" and device.condition in ("unreachable", "implausible") for device in state.devices
        )
        place = self.learned.generator
        for device in state.devices:
            if place is not None and device.name == f"generator {place + 1}":
                self._has_device = True
                power = 0.0 if device.condition == "asleep" else device.power
                self._hear(now, None if device.curtailed else power, valid_until)

    def hear_reading(self, now: float, reading: Reading, valid_until: float) -> None:
        """From `F/bus/<id>/meter`. A slow meter's reading holds until its next is overdue."""
        place = self.learned.generator
        power = reading.demand
        if place is not None:
            available = reading.available or ()
            power = available[place] if place < len(available) and not self._has_device else None
        if place is None and self._is_blurred:
            self._hear(now, None, valid_until)
        elif power is not None:
            gap = now - self._heard_at if math.isfinite(self._heard_at) else 0.0
            self._hear(now, power, max(valid_until, now + min(_GAPS_HELD * gap, self._horizon.step)))

    def _hear(self, now: float, power: float | None, valid_until: float) -> None:
        self.count_until(now)
        self._power = power
        self._heard_at = now
        self._valid_until = valid_until

    def count_until(self, now: float) -> None:
        """Count the reading that it holds, and learn from the intervals that have ended."""
        if now < self._counted_until:  # the clock has been put back
            self._power = None
        if self._power is not None:
            for interval, entry, seconds in self._entries.parts(self._counted_until, min(now, self._valid_until)):
                entry.lessons[self.learned.setting].enter(self._power, seconds)
                self._unfinished.setdefault(self._horizon.begins(interval), Energy()).enter(self._power, seconds)
        self._counted_until = now
        for start in sorted(start for start in self._unfinished if start + self._horizon.step <= now):
            energy = self._unfinished.pop(start)
            if self._is_enough(energy):
                self._learner.add(start, energy.mean)

    def _is_enough(self, energy: Energy) -> bool:
        return energy.seconds >= _LEAST_SHARE * self._horizon.step

    def forecast(self, interval: int, floor: float) -> list[float | None]:
        """In MW for a horizon from this interval, and never below `floor`. None is a time of day not yet seen."""
        values = self._learner.forecast(self._horizon.begins(interval), self._horizon.intervals).tolist()
        return [None if math.isnan(value) else max(float(f"{value:.6g}"), floor) for value in values]
