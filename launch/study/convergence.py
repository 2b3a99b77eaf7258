"""How soon a run comes to the optimum, and when it has shown all that it will.

It goes by the fleet's totals alone, so a run ends at the same period whichever engine steps it.
"""

import math
from typing import NamedTuple

from ...nodes.monitor.tracking.measurements import SMALLEST
from ...nodes.monitor.tracking.verdict import Verdict

TOLERANCE = 1e-4  # on the cost, as a share of the optimal one, and on the mismatch, as a share of the demand
_AT_REST = 1e-6  # the same shares; a fleet that moves less is at rest
_NO_COST = 1e-9  # a cost below this is nothing, and no gap is a share of it


class Totals(NamedTuple):
    """A fleet at one instant. Under a horizon, the costs are the plan's and the mismatch is its worst interval's."""

    cost: float
    optimal_cost: float | None
    mismatch: float  # MW
    demand: float  # MW, with every bus's counted as positive
    trouble: Verdict | None = None  # infeasible or unstable

    @property
    def gap(self) -> float | None:
        if self.optimal_cost is None or abs(self.optimal_cost) < _NO_COST:
            return None
        return abs(self.cost / self.optimal_cost - 1)

    @property
    def imbalance(self) -> float:
        return abs(self.mismatch) / max(self.demand, SMALLEST)

    @property
    def error(self) -> float:
        """The larger of the gap and the imbalance, or NaN where there is no optimum."""
        if self.optimal_cost is None:
            return math.nan
        gap = self.gap
        if gap is None:  # an optimum that costs nothing is judged by the cost itself
            gap = abs(self.cost)
        return max(gap, self.imbalance)


class Convergence:
    """It is given the totals after each period, from period 0 on."""

    def __init__(self, least_wait: float) -> None:
        """Nothing counts as lasting until it has held for `least_wait` periods."""
        self.periods: int | None = None  # from which the error has stayed within the tolerance
        self.latest = Totals(math.nan, None, math.nan, 0.0)
        self._least_wait = least_wait
        self._now = 0
        self._mark = self.latest  # the totals when they last moved
        self._moved_at = 0

    def add(self, period: int, totals: Totals) -> None:
        self._now = period
        self.latest = totals
        if not totals.error <= TOLERANCE:
            self.periods = None
        elif self.periods is None:
            self.periods = period
        cost_rests = abs(totals.cost - self._mark.cost) <= _AT_REST * abs(totals.cost) + _NO_COST
        mismatch_rests = abs(totals.mismatch - self._mark.mismatch) <= _AT_REST * max(totals.demand, SMALLEST)
        if not (cost_rests and mismatch_rests):
            self._mark = totals
            self._moved_at = period

    @property
    def state(self) -> Verdict:
        if self.latest.trouble:
            return self.latest.trouble
        rests_in_balance = self._now - self._moved_at >= self._least_wait and self.latest.imbalance <= TOLERANCE
        if self.periods is not None or rests_in_balance:
            return "settled"
        return "settling"

    @property
    def is_over(self) -> bool:
        """Whether it is unstable, or has been at the optimum or at rest for as long as it took to come there."""
        if self.latest.trouble == "unstable":
            return True
        if self.periods is not None:
            return self._has_lasted(self.periods)
        return self._has_lasted(self._moved_at) and self.state != "settling"

    def _has_lasted(self, since: int) -> bool:
        return self._now - since >= max(since, self._least_wait)
