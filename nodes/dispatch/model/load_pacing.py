"""From a deferrable load's mean power over an interval to the power that it is to take at this moment.

A plan has only the mean. A load whose window opens or closes inside the interval must take that energy while the
window is open. One with a `min_power` above the mean takes it in one run at that power, and then stops.
"""

import math
from collections.abc import Sequence

from .deferrable import LoadProblem
from .problem import BusProblem

_SHORTEST_RUN = 1 / 60  # hours; less energy than this gives is left to a later plan
_BETWEEN_RUNS = 0.25  # hours from one start to the next
_NEARLY = 0.999  # of `min_power`: a plan that is only this much under it is rounding


class LoadPacer:
    """For one load. Powers are in MW, energies in MWh, and times in hours."""

    def __init__(self) -> None:
        self._interval: int | None = None
        self._time = 0.0  # of the last call, from the start of interval 0
        self._wanted = 0.0  # the steady power that the plan then called for
        self._power = 0.0  # that the load was then given
        self._owed = 0.0  # what the plan has called for in this interval, less what was given
        self._started_at = -math.inf

    def power(self, problem: BusProblem, place: int, planned: Sequence[float], passed: float, taken: float) -> float:
        """What the load at this place on the bus is to take now. Ask often, since the answer changes with time.

        `planned` is its mean power in each interval, from the current one on. Since the moment that `problem` starts
        from, `passed` hours have gone by, and it has `taken` this much.
        """
        load = problem.loads[place]
        self._advance(problem.first, (problem.first + 1 - problem.share) * problem.hours + passed)
        self._wanted = _steady_power(load, planned[0], problem.lengths[0], passed, taken)
        if self._wanted >= _NEARLY * load.min_power:
            power = max(self._wanted, load.min_power)
        elif self._wanted > 0 and self._is_to_run(load, planned, problem.lengths, passed, taken):
            power = load.min_power
        else:
            power = 0.0
        if power and not self._power:
            self._started_at = self._time
        self._power = power
        return power

    def _advance(self, interval: int, time: float) -> None:
        self._owed += (self._wanted - self._power) * max(time - self._time, 0.0)
        if interval != self._interval:  # the next plan makes up for what is left over
            self._owed = 0.0
        if time < self._started_at:  # the clock was set back
            self._started_at = -math.inf
        self._interval = interval
        self._time = time

    def _is_to_run(
        self, load: LoadProblem, planned: Sequence[float], hours: Sequence[float], passed: float, taken: float
    ) -> bool:
        """Where the plan calls for less than `min_power`.

        A new plan spreads what is left over the rest of the interval, so the plan alone would never end a run.
        """
        least_run = _SHORTEST_RUN * load.min_power
        later = math.fsum(planned[t] * hours[t] for t in load.windows[0].intervals[1:])
        is_last_chance = later < least_run
        if is_last_chance:
            due = planned[0] * hours[0] - taken
        else:
            due = self._owed + self._wanted * (load.open_hours[1] - passed)
        if self._power:
            return due > 0
        return due >= least_run and (is_last_chance or self._time - self._started_at >= _BETWEEN_RUNS)


def _steady_power(load: LoadProblem, mean: float, hours: float, passed: float, taken: float) -> float:
    """That gives this mean over the interval's `hours`, by flowing only while the window is open."""
    opens, closes = load.open_hours
    if not (load.windows and load.limits[0] and closes > opens) or taken >= load.windows[0].most:
        return 0.0
    closes_early = closes < hours  # or else the power stands until the next interval's replaces it
    if passed < opens or (closes_early and passed >= closes):
        return 0.0
    return min(mean, load.limits[0]) * (hours / (closes - opens))
