"""One island under observation: it turns its buses' states into the evidence that `verdict.py` decides on.

Settled does not mean that prices agree, since under `lee-shim` they never do. Within line limits or over a horizon a
fleet can creep, so there it also needs the central optimum's cost and no overload, in every interval.

With full telemetry, infeasible needs the central solver's certificate, or else both Lee and Shim's Lemma 1 and every
generator at its limit, so no transient can pass for it. With prices alone, it is a price that rests on its cap or,
where there is no cap, the common steady ramp of their Theorem 4.
"""

import statistics
from collections.abc import Sequence
from typing import Literal

import numpy as np

from ...bus.messages import BusState
from ...dispatch.model.ac_flows import BusVoltage, voltage_profile
from ...dispatch.model.generator import LIMIT
from ...dispatch.model.power_flow import Loading
from .grid import IslandGrid
from .measurements import (
    BALANCE,
    SMALLEST,
    STILL,
    STILL_WITHOUT_POWERS,
    Movement,
    PlanMovement,
    Stopwatch,
    Trend,
    mismatch_of,
    power_tolerance,
)
from .plans import Array
from .target import Target, plans_reach, states_reach
from .verdict import Evidence, Verdict, after_change, after_evidence
from .view import BusView

_AT_REST = 2e-5  # a law's own unrest, which still tells where high prices hide their differences
_AT_A_LOCAL_OPTIMUM = _AT_REST / 1000  # where there may be several, so that the solver's cost is no test
_SAME_VOLTAGE = 1e-5  # of its square, or in radians, between the two ends of a line under `network: ac`
_FLAT_OPTIMUM = 100.0
_UNSETTLE = 10.0  # a settled island must move this many times further to count as moving
_NEARLY = 100  # tolerances of imbalance, within which flows are worth reporting as events

_Infeasibility = Literal["none", "suspected", "proven"]


def _spans(periods: Sequence[float], finite: bool) -> tuple[float, float]:
    """The seconds for which an island must be still to be settled, and at its limits to be infeasible.

    Each covers several steps of the slowest bus, and the first also a slow swing of the typical ones. A `finite`
    law lands on the optimum, which is itself the proof, so there is no creep to wait for.
    """
    longest = max(periods)
    if finite:
        return max(0.2, 3 * longest), max(0.2, 3 * longest)
    return max(0.5, 5 * longest, 25 * statistics.median(periods)), max(0.5, 3 * longest)


class Island:
    def __init__(self, buses: list[BusView], now: float, parents: Sequence["Island"] = ()) -> None:
        """`parents` are the islands that its buses were on before. It starts with any bad verdict of theirs."""
        self.buses = buses
        self.verdict: Verdict = "settling"
        self.mismatch: float | None = None  # MW short in the current interval, if the buses say
        self.shortage = True  # if it is infeasible: a shortage, and not a surplus
        self.still = False
        self.at_limit = False  # every generator is, on the side that its single price calls for
        ramp_rate = 0.0
        for parent in parents:
            if after_change(parent.verdict) != "settling":
                self.verdict = parent.verdict
                self.shortage = parent.shortage
                ramp_rate = parent._trend.ramp_rate
        self._start_measuring(now, ramp_rate)

    def disturb(self, now: float) -> None:
        """A bus's data has changed, so what was measured so far no longer counts."""
        self.verdict = after_change(self.verdict)
        self._start_measuring(now, self._trend.ramp_rate)

    def _start_measuring(self, now: float, ramp_rate: float) -> None:
        statuses = [bus.status for bus in self.buses]
        states = [bus.state for bus in self.buses]
        self.grid = IslandGrid(self.buses)
        self.target = Target(self.grid)
        self.held = sum(bus.held[0] for bus in self.buses if bus.held)  # MW that it exports to silent neighbours
        self.loading: Loading | None = None  # at the last verdict, under `network: dc`
        self.bounded = any(status.bounded for status in statuses)  # the law caps λ
        self._finite = all(status.finite for status in statuses)
        self.window, self._hold = _spans([status.period for status in statuses], self._finite)
        self._retargeted = False
        self._movement = Movement(states)
        self.plan_movement = PlanMovement(self.grid.demand, has_powers=self.grid.has_powers)
        self._trend = Trend(now, states, self.window, ramp_rate)
        self._unchanged = Stopwatch(now)
        self._motionless = Stopwatch(now)
        self._balanced = Stopwatch(now)
        self._at_limits = Stopwatch(now)

    @property
    def nearly_balanced(self) -> bool:
        """Whether it is as near to balance as it will come, or close to that."""
        tolerance = _NEARLY * BALANCE * max(self.grid.demand, SMALLEST)
        return self.verdict == "infeasible" or abs(self.mismatch or 0.0) <= tolerance

    def reported_loading(self) -> Loading:
        """The flows that the buses' outputs cause. Outputs that can never balance are no dispatch, and cause none."""
        loading = self.grid.loading()
        return loading.unknown() if self.verdict == "infeasible" else loading

    def profile(self) -> list[BusVoltage]:
        """The voltages that the buses have reached, under `network: ac`. With no dispatch there are none."""
        if self.verdict == "infeasible":
            return []
        return voltage_profile(self.grid.ac_sites, self.grid.ac_states())

    @property
    def _slack(self) -> float:
        return _UNSETTLE if self.verdict == "settled" else 1.0

    @property
    def _drift(self) -> float:
        """How many times further than usual outputs may move, and yet count as still.

        A sunny feeder has many dispatches of nearly the same cost, among which the law creeps for thousands of periods.
        The solver's cost is then the test.
        """
        return _FLAT_OPTIMUM if self.grid.ac_data and self.target.cost is not None else 1.0

    def judge(self, now: float) -> None:
        """Measure the buses' newest states, and pass a verdict."""
        states = [bus.state for bus in self.buses]
        prices = np.array([state.price for state in states])
        travel = np.array([bus.take_travel() for bus in self.buses])
        scale = max(float(np.abs(prices).max()), SMALLEST)
        if self.grid.horizon:  # the current interval's price may be zero, so the whole plan sets the scale
            scale = max([scale, *(abs(price) for state in states for price in _prices(state))])

        self._measure_stillness(now, states, prices, travel, scale)
        self._measure_limits(now, states)
        self._trend.update(now, prices, travel, scale)
        if self.target.needs_solver and self.grid.dc:
            self.loading = self.grid.loading()

        if self.grid.plans_start_apart and self.still and not self._retargeted:
            # The optimum depends on what the devices have done in between, which is known only now.
            self.target = Target(self.grid)
            self._retargeted = True
        self._retargeted = self._retargeted and self.still

        infeasibility = self._infeasibility(now, states, prices)
        evidence = Evidence(
            # A finite law's prices jump about until they are right, and it has no gain that could be too high.
            diverging=scale >= 0.99 * LIMIT or (self._trend.swings_for_good and not self._finite),
            swinging=self._trend.swinging,
            infeasibility_proven=infeasibility == "proven",
            infeasibility_suspected=infeasibility != "none",
            converged=self.still and self._balanced.has_run(now, self.window) and self._at_optimum(states),
        )
        self.verdict = after_evidence(self.verdict, evidence)

    def _measure_stillness(
        self, now: float, states: Sequence[BusState], prices: Array, travel: Array, scale: float
    ) -> None:
        """Restart the stopwatches of stillness and of balance, where either is broken."""
        grid = self.grid
        slack = self._slack
        still = STILL if grid.has_powers or grid.horizon else STILL_WITHOUT_POWERS
        moving = self._movement.of_prices(prices, travel) > slack * scale * still
        if grid.horizon:
            moving |= self._plans_move(now)
        outputs = np.array([state.output or 0.0 for state in states])
        if grid.has_powers:
            tolerance = power_tolerance(grid.demand, outputs, slack)
            moving |= self._movement.of_outputs(outputs) > tolerance * self._drift
            self.mismatch = mismatch_of(states) + self.held
            if abs(self.mismatch) > tolerance:
                self._balanced.restart(now)
        else:
            if not grid.dc and self.buses[0].prices_agree:  # while they differ, power still shifts
                moving |= float(np.ptp(prices)) > slack * scale * STILL
            if not any(state.capped for state in states):
                moving |= _unrest(states) > slack * _AT_REST
        if moving:
            self._motionless.restart(now)
        if moving or self.verdict == "settled":
            self._movement.mark(prices, outputs)
        self.still = self._motionless.has_run(now, self.window)

    def _plans_move(self, now: float) -> bool:
        plans = self.grid.plans()
        if plans is None:
            return True
        moving = self.plan_movement.update(plans, self._slack, self._drift)
        if not self.plan_movement.balanced:
            self._balanced.restart(now)
        return moving

    def _measure_limits(self, now: float, states: Sequence[BusState]) -> None:
        if best := self.target.single_price:
            side = "max" if best.mismatch > 0 else "min"
            self.at_limit = all(state.limit in (side, "fixed") for state in states)
            if not self.at_limit:
                self._at_limits.restart(now)

    def _infeasibility(self, now: float, states: Sequence[BusState], prices: Array) -> _Infeasibility:
        """How strong the signs of it are. It also notes whether they point to a shortage or to a surplus."""
        target = self.target
        has_powers = self.grid.has_powers
        if target.pending:
            return "suspected"
        if target.why_infeasible:  # the wait lets the news of a change reach every bus
            return _proven_if(self._unchanged.has_run(now, 2 * self._hold))

        wild = [price for state in states if state.runaway for price in _prices(state)]
        if wild and not has_powers and not self.still:
            self.shortage = max(wild, key=abs) > 0
            return _proven_if(self._unchanged.has_run(now, self.window))

        unbalanced = self._balanced.since == now
        on_the_cap = any(state.capped for state in states) and (unbalanced or not has_powers)
        if target.single_price and not target.single_price.feasible:
            self.shortage = target.single_price.mismatch > 0
            return _proven_if(self._at_limits.has_run(now, self._hold) or (on_the_cap and self.still))
        if on_the_cap and (self.still or not has_powers):
            self.shortage = (max(wild, key=abs) if wild else float(prices.mean())) > 0
            return _proven_if(self.still)

        if not has_powers and not self.bounded:
            self._trend.confirm_ramp()
            if self._trend.ramp_rate:
                self.shortage = self._trend.ramp_rate > 0
                return "proven"
        return "none"

    def _at_optimum(self, states: Sequence[BusState]) -> bool:
        """Whether it has come all the way, where being still and in balance is not proof enough."""
        target = self.target
        if self.grid.leaves_out_losses:
            return False
        is_ac = bool(self.grid.ac_sites)
        if is_ac and not self._is_a_power_flow(states):
            return False
        if not (target.needs_solver or (self._finite and target.single_price)):
            return True
        if target.pending or target.why_infeasible or (self.loading and self.loading.overloads):
            return False
        if self._finite and (target.cost is None or not _agree([state.price for state in states])):
            return False
        if target.cost is None or not self.buses[0].prices_agree:  # there is no cost to compare with
            return _unrest(states) <= self._slack * _AT_REST
        if target.solution and target.solution.local and _unrest(states) <= self._slack * _AT_A_LOCAL_OPTIMUM:
            return True
        if target.plan_cost is None or self.grid.horizon is None:
            return states_reach(states, target.cost, or_below=is_ac)
        plans = self.grid.plans()
        if not plans or not plans_reach(plans, self.grid.horizon, target.plan_cost, or_below=is_ac):
            return False
        return self.verdict == "settled" or not self.grid.overloaded_by(plans)  # too dear to repeat at each tick

    def _is_a_power_flow(self, states: Sequence[BusState]) -> bool:
        """Under `network: ac`, whether the two ends of every line agree on what passes its middle."""
        gaps = self.grid.ac_gaps()
        outputs = np.array([state.output or 0.0 for state in states])
        powers_agree = max(gaps.active, gaps.reactive) <= power_tolerance(self.grid.demand, outputs, self._slack)
        return powers_agree and max(gaps.square, gaps.angle) <= self._slack * _SAME_VOLTAGE


def _proven_if(condition: bool) -> _Infeasibility:
    return "proven" if condition else "suspected"


def _prices(state: BusState) -> list[float]:
    """A bus's price in each interval."""
    return [price or 0.0 for price in state.plan.price] if state.plan else [state.price]


def _unrest(states: Sequence[BusState]) -> float:
    return max(state.unrest or 0.0 for state in states)


def _agree(prices: Sequence[float]) -> bool:
    return max(prices) - min(prices) <= 10 * STILL * max(map(abs, prices)) + 1e-9
