"""The verdict on one island: settling, settled, infeasible or unstable.

Settled means that prices and outputs have stopped moving and power balances. It does not mean that
prices agree, since under `lee-shim` they never do. With full telemetry, infeasible needs both Lemma 1
and every generator at its limit, so no transient can pass for it. With prices alone, it is a price
resting on its cap or, where there is no cap, the common steady ramp of Theorem 4.

Within line limits or over a horizon a fleet can creep, so there settled also needs the central optimum's cost and
no overload, and infeasible is the central solver's certificate. Over a horizon, all this holds in every interval.
"""

import math
import statistics
from collections import deque
from typing import Literal

import numpy as np

from ...bus.messages import BusPlan
from ...dispatch.central.single_price import Optimum, optimum
from ...dispatch.model.generator import LIMIT
from ...dispatch.model.power_flow import Loading
from ...dispatch.model.problem import Solution
from ...dispatch.model.units import imbalance
from .grid import IslandGrid
from .plans import mismatches, table
from .view import BusView

Verdict = Literal["settling", "settled", "infeasible", "unstable"]

BALANCE = 3e-5  # of the island's demand
STILL = 1e-4  # of the largest price, over one window; ten times tighter with prices alone
GAP = 9e-5  # of the optimal cost
AT_REST = 2e-5  # a law's own unrest, which still tells where high prices hide their differences
_UNSETTLE = 10.0  # a settled island must move this many times further to count as moving
_CHATTER_WINDOWS = 10
_RAMP_WINDOWS = 4


def _prices(bus: BusView) -> list[float]:
    return [price or 0.0 for price in bus.state.plan.price] if bus.state.plan else [bus.state.price]


class Island:
    def __init__(self, buses: list[BusView], now: float, verdict: Verdict = "settling") -> None:
        self.buses, self.verdict = buses, verdict
        self.mismatch: float | None = None
        self.rising = True  # for an infeasible island: a shortage, not a surplus
        self.at_limit = self.still = False
        self._ramp_rate = 0.0
        self.disturb(now)

    def disturb(self, now: float) -> None:
        """A bus's data has changed, so what was measured so far no longer counts."""
        statuses = [bus.status for bus in self.buses]
        periods = [status.period for status in statuses]
        self.window = max(0.5, 5 * max(periods), 25 * statistics.median(periods))
        self._hold = max(0.5, 3 * max(periods))
        self._finite = all(status.finite for status in statuses)
        if self._finite:  # the optimum itself is the proof, so there is no creep to wait for
            self.window = self._hold = max(0.2, 3 * max(periods))
        self._bounded = any(status.bounded for status in statuses)
        self.optimum: Optimum | None = None
        self.grid = IslandGrid(self.buses)
        self._powers = all(s.generators is not None and s.demand is not None for s in statuses)
        if self._powers and not self.grid.horizon:
            generators = [generator for status in statuses for generator in status.generators or ()]
            self.optimum = optimum(generators, math.fsum(status.demand or 0.0 for status in statuses))
        self.central_solve = self.grid.central_solve()  # until it is adopted
        self.solution: Solution | None = None
        self._studied, self._disturbed_at = self.central_solve is not None, now
        self.loading: Loading | None = None  # at the last verdict, under `network: dc`
        self._demand = sum(max(map(abs, (s.demand or 0.0, *(s.day.demand if s.day else ())))) for s in statuses)
        self._plan: tuple[np.ndarray, np.ndarray] | None = None  # prices and outputs, when they last moved
        self.worst: float | None = None  # the largest mismatch of any interval
        self._still_since = self._balanced_since = self._limit_since = self._window_start = now
        self._moved = self._window_travel = np.zeros(len(statuses))
        self._anchor = self._window_prices = np.array([bus.state.price for bus in self.buses])
        self._outputs = np.array([bus.state.output or 0.0 for bus in self.buses])
        self._chatter: deque[float] = deque(maxlen=_CHATTER_WINDOWS)
        self._ramps: deque[float] = deque(maxlen=_RAMP_WINDOWS)
        if self.verdict == "settled":
            self.verdict = "settling"

    def adopt(self) -> None:
        if self.central_solve:
            self.solution, self.central_solve = self.central_solve.result(), None

    @property
    def optimal_cost(self) -> float | None:
        if self._studied:
            solution = self.solution
            return solution.costs[0] if solution and solution.bounded and not solution.why else None
        best = self.optimum
        return best.cost if best and best.feasible and best.bounded else None

    @property
    def optimal_plan_cost(self) -> float | None:
        horizon, solution = self.grid.horizon, self.solution
        return (
            horizon.hours * math.fsum(solution.costs)
            if horizon and solution and self.optimal_cost is not None
            else None
        )

    def _plans(self) -> list[BusPlan] | None:
        """None while the buses are not all on one interval."""
        plans = [plan for bus in self.buses if (plan := bus.plan)]
        return plans if len(plans) == len(self.buses) and len(self.grid.horizons) == 1 else None

    def _plan_moves(self, now: float, slack: float) -> bool:
        if (plans := self._plans()) is None:
            return True
        count = len(plans[0].price)
        prices, outputs = table(plans, "price", count), table(plans, "output", count)
        tolerance = slack * BALANCE * max(self._demand, float(np.abs(outputs).max()), 1e-3)
        self.worst = float(max(mismatches(plans, count), key=abs)) if self._powers else None
        if abs(self.worst or 0.0) > tolerance:
            self._balanced_since = now
        before, still = self._plan, slack * (STILL if self._powers else STILL / 10)
        moving = (
            before is None
            or not np.abs(prices - before[0]).max() <= still * max(float(np.abs(prices).max()), 1e-3)
            or np.abs(outputs - before[1]).max() > tolerance
        )
        if moving or self.verdict == "settled":
            self._plan = prices, outputs
        return bool(moving)

    def _plan_is_optimal(self, best: float) -> bool:
        if not (plans := self._plans()) or not (horizon := self.grid.horizon):
            return False
        count, hours = horizon.intervals, horizon.hours
        outputs = table(plans, "output", count)
        turnover = hours * float(np.abs(table(plans, "price", count) * outputs).sum())
        gap = hours * float(table(plans, "cost", count).sum()) - best
        injections = (outputs - table(plans, "loss", count) - table(plans, "demand", count)).T.tolist()
        close = abs(gap) <= max(GAP * abs(best), 1e-7 * turnover, 1e-9)
        return close and (self.verdict == "settled" or not self.grid.overloaded(injections))

    @property
    def nearly_balanced(self) -> bool:
        return self.verdict == "infeasible" or abs(self.mismatch or 0.0) <= 100 * BALANCE * max(self._demand, 1e-3)

    def _at_optimum(self, slack: float) -> bool:
        """Whether a fleet with a central answer to compare with has come all the way."""
        states, best = [bus.state for bus in self.buses], self.optimal_cost
        if self.central_solve or (self.loading and self.loading.overloads) or (self.solution and self.solution.why):
            return False
        prices = [state.price for state in states]
        if self._finite and (best is None or max(prices) - min(prices) > 10 * STILL * max(map(abs, prices)) + 1e-9):
            return False
        if best is None or not self.buses[0].prices_agree:
            return max(state.unrest or 0.0 for state in states) <= slack * AT_REST
        if (whole := self.optimal_plan_cost) is not None:
            return self._plan_is_optimal(whole)
        turnover = math.fsum(abs(state.price * (state.output or 0.0)) for state in states)
        gap = math.fsum(state.cost or 0.0 for state in states) - best
        return abs(gap) <= max(GAP * abs(best), 1e-7 * turnover, 1e-9)

    def judge(self, now: float) -> None:
        states = [bus.state for bus in self.buses]
        prices = np.array([state.price for state in states])
        travel = np.array([bus.travel for bus in self.buses])
        for bus in self.buses:
            bus.travel = 0.0
        scale = max(float(np.abs(prices).max()), 1e-3)
        slack = _UNSETTLE if self.verdict == "settled" else 1.0
        self._moved, self._window_travel = self._moved + travel, self._window_travel + travel
        moved = max(float(self._moved.max()), float(np.abs(prices - self._anchor).max()))
        moving = moved > slack * scale * (STILL if self._powers else STILL / 10)
        if self.grid.horizon:  # the current interval's price may be zero, so the whole plan sets the scale
            scale = max([scale, *(abs(price or 0.0) for s in states if s.plan for price in s.plan.price)])
            moving = self._plan_moves(now, slack) or moved > slack * scale * STILL
        outputs = self._outputs
        if not self._powers and not self.grid.dc and self.buses[0].prices_agree:
            moving = moving or float(np.ptp(prices)) > slack * scale * STILL  # power still shifts
        if not self._powers and not any(state.capped for state in states):
            moving = moving or max(state.unrest or 0.0 for state in states) > slack * AT_REST
        if self._powers:
            outputs = np.array([state.output or 0.0 for state in states])
            tolerance = slack * BALANCE * max(self._demand, float(np.abs(outputs).max()), 1e-3)
            self.mismatch = math.fsum((s.demand or 0.0) + (s.loss or 0.0) - (s.output or 0.0) for s in states)
            moving = moving or float(np.abs(outputs - self._outputs).max()) > tolerance
            if abs(self.mismatch) > tolerance:
                self._balanced_since = now
        if self.optimum:
            side = "max" if self.optimum.mismatch > 0 else "min"
            self.at_limit = all(state.limit in (side, "fixed") for state in states)
            if not self.at_limit:
                self._limit_since = now
        if self._studied and self.grid.dc:
            self.loading = self.grid.loading()
        if moving:
            self._still_since = now
        if moving or self.verdict == "settled":
            self._anchor, self._outputs, self._moved = prices, outputs, np.zeros(len(states))
        if now - self._window_start >= self.window - 1e-6:
            self._close_window(now, prices, scale)
        self.verdict = self._decide(now, prices, scale, any(state.capped for state in states))

    def _close_window(self, now: float, prices: np.ndarray, scale: float) -> None:
        change = prices - self._window_prices
        chatter = float((self._window_travel - np.abs(change)).max())
        self._chatter.append(chatter if chatter >= scale / 4 else 0.0)
        rate = float(change.mean()) / (now - self._window_start)
        # A bus with a long period moves in coarse steps, so allow for one of its steps in a window.
        together = float(np.abs(change - change.mean()).max()) <= 0.3 * abs(float(change.mean()))
        away_from_zero = bool((prices * rate > 0).all()) and abs(float(change.mean())) > 1e-7 * scale
        self._ramps.append(rate if together and away_from_zero else 0.0)
        if rate * self._ramp_rate <= 0.1 * self._ramp_rate**2:
            self._ramp_rate = 0.0
        self._window_start, self._window_prices, self._window_travel = now, prices, np.zeros(len(prices))

    def _decide(self, now: float, prices: np.ndarray, scale: float, capped: bool) -> Verdict:
        chatter = list(self._chatter)
        lasting = len(chatter) == _CHATTER_WINDOWS and min(chatter) > 0 and sum(chatter[-3:]) >= 0.9 * sum(chatter[:3])
        lasting = lasting and not self._finite  # its prices jump about until they are right, and it has no gain
        runaway = scale >= 0.99 * LIMIT
        if runaway or lasting or (self.verdict == "unstable" and (not chatter or chatter[-1])):
            return "unstable"
        still = self.still = now - self._still_since >= self.window - 1e-6
        if self._infeasible(now, prices, still, capped):
            return "infeasible"
        balanced = now - self._balanced_since >= self.window - 1e-6
        slack = _UNSETTLE if self.verdict == "settled" else 1.0
        proven = not (self._studied or (self._finite and self.optimum))
        return "settled" if still and balanced and (proven or self._at_optimum(slack)) else "settling"

    def _infeasible(self, now: float, prices: np.ndarray, still: bool, capped: bool) -> bool:
        already = self.verdict == "infeasible"
        if self.central_solve:
            return already
        if self.solution and self.solution.why:
            return already or now - self._disturbed_at >= 2 * self._hold - 1e-6
        wild = [price for bus in self.buses if bus.state.runaway for price in _prices(bus)]
        if not self._powers and wild and not still:
            self.rising = max(wild, key=abs) > 0
            return already or now - self._disturbed_at >= self.window - 1e-6
        if self.optimum and not self.optimum.feasible:
            self.rising = self.optimum.mismatch > 0
            if already or now - self._limit_since >= self._hold - 1e-6:
                return True
        if capped and (still or (already and not self._powers)) and (not self._powers or self._balanced_since == now):
            self.rising = (max(wild, key=abs) if wild else float(prices.mean())) > 0
            return True
        if self._powers or self._bounded:
            return False
        ramps = self._ramps
        if len(ramps) == _RAMP_WINDOWS and ramps[0] and all(abs(r / ramps[0] - 1) < 0.1 for r in ramps):
            self._ramp_rate, self.rising = ramps[-1], ramps[-1] > 0
        return self._ramp_rate != 0

    def inherit(self, parent: "Island") -> None:
        """Keep a bad verdict across a change of members, until there is evidence against it."""
        if parent.verdict in ("infeasible", "unstable"):
            self.verdict, self.rising, self._ramp_rate = parent.verdict, parent.rising, parent._ramp_rate

    def describe(self) -> str:
        """Why an infeasible island is so."""
        if self.solution and self.solution.why:
            return self.solution.why
        if self.mismatch is None and (wild := [bus.id for bus in self.buses if bus.latest and bus.latest.runaway]):
            return f"a {'shortage' if self.rising else 'surplus'}, with the price at bus {wild[0]} far past every cost"
        if self.mismatch is None:
            what = "at their cap" if self._bounded else f"{'rising' if self.rising else 'falling'} steadily"
            return f"a {'shortage' if self.rising else 'surplus'}, with prices {what}"
        amount = imbalance(self.worst or self.mismatch)
        if self.grid.horizon:
            return amount + " at the price cap; raise price_cap" * bool(self.solution)
        if not any(bus.status.generators for bus in self.buses):
            return f"{amount}, with no generator"
        if self.optimum and self.optimum.feasible and not self.central_solve:
            return f"{amount} at the price cap; raise price_cap"
        extreme = "maximum" if self.rising else "minimum"
        return f"{amount}, every generator at its {extreme}" if self.at_limit else amount
