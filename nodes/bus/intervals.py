"""Where a bus stands in its current interval. It does no I/O, and its times are fleet seconds."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from ..dispatch.model.horizon import Horizon
from ..framework.clock import to_microseconds
from .interval_clock import ClockReport, IntervalClock, WallClock
from .messages import BusState

_OVERLAP = 5.0  # for which a setpoint outlasts its interval, so that the next is in time


class Turn(NamedTuple):
    """The clock's move to another interval."""

    passed: int  # intervals, which is negative where a clock was put back
    on_time: bool  # it is the next one, and the bus was running in the second half of the last, cut off or not
    ran_for: float  # the hours of the last one up to which it was


class Intervals:
    def __init__(self, horizon: Horizon, now: float, wall: Callable[[], float] | None, began: float | None) -> None:
        """`wall` gives the Unix time. `began` is when the horizon's interval did, if the fleet's clock has run on."""
        self._step = horizon.step
        self._is_dated = horizon.dated
        self.hours_per_second = horizon.hours / horizon.pace
        self._running_at = -math.inf
        if horizon.wall_clock and wall:
            self.clock: IntervalClock = WallClock(wall, horizon.begins(0), horizon.step, horizon.interval, now)
            return
        self.clock = IntervalClock(horizon.pace, horizon.interval, now)
        self.clock.began = now - horizon.elapsed / horizon.step * horizon.pace if began is None else began

    @property
    def follows_wall_clock(self) -> bool:
        return isinstance(self.clock, WallClock)

    def longest_validity(self, now: float) -> float:
        """The seconds for which a setpoint of this interval may still be followed."""
        return max(self.clock.end - now, 0.0) + min(_OVERLAP, self.clock.pace / 2)

    def elapsed(self, now: float) -> float:
        """The seconds of the interval's own time that have passed. It lasts `step` of them, whatever the pace."""
        return max((now - self.clock.began) / self.clock.pace * self._step, 0.0)

    def hours_at(self, now: float) -> float:
        return min(self.elapsed(now), self._step) / 3600

    def note_running(self, now: float) -> None:
        self._running_at = now

    def tick(self, now: float, interval: int, period: float, heard: Mapping[str, ClockReport] | None) -> Turn | None:
        """Move the clock on, and follow any neighbour that is `heard` with a better count.

        It gives the turn from `interval`, which the bus's data is for, if there is one.
        """
        clock = self.clock
        ran_late = self._running_at >= clock.began + clock.pace / 2 - period
        ran_for = self.hours_at(self._running_at)
        clock.tick(now)
        if heard is not None:
            clock.listen(now, heard)
        passed = clock.interval - interval
        if not passed:
            return None
        self._running_at = -math.inf
        if passed == 1 and ran_late:
            return Turn(passed, on_time=True, ran_for=self._step / 3600)
        return Turn(passed, on_time=False, ran_for=ran_for)

    def timing(self, now: float) -> tuple[float, float]:
        """What edge messages say of the clock: how long the interval has run, and how long the count has."""
        return to_microseconds(max(now - self.clock.began, 0.0)), to_microseconds(now - self.clock.born)

    def describe(self, now: float, state: BusState) -> None:
        if self._is_dated:
            state.elapsed = round(self.elapsed(now), 3)
        if isinstance(self.clock, WallClock):
            state.clocks_ahead = self.clock.ahead or None
