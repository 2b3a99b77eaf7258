"""A bus's state and status, put together from its parts. It does no I/O."""

import math

from ..dispatch.laws.law import Law, observed_by
from ..dispatch.model.lines import Line
from ..framework.clock import to_microseconds
from ..framework.context import Context
from .edge_topics import EdgeTopics
from .inputs import Inputs
from .messages import AgreementTerms, BusPlan, BusState, BusStatus, Limit
from .optimiser import Optimiser

# By whether a bus's generators are at their least, and at their most.
_LIMITS: dict[tuple[bool, bool], Limit] = {
    (False, False): "free",
    (True, False): "min",
    (False, True): "max",
    (True, True): "fixed",
}


class Telemetry:
    def __init__(
        self, context: Context, inputs: Inputs, optimiser: Optimiser, edges: EdgeTopics, *, private: bool
    ) -> None:
        """A `private` bus shows its prices, and nothing of its data."""
        self._context = context
        self._inputs = inputs
        self._optimiser = optimiser
        self._edges = edges
        self._private = private
        self._is_observed = type(optimiser.interval_laws[0]).observe is not Law.observe
        self._revision = 0  # of the last status

    def next_state(self, now: float, late: int) -> BusState:
        """`late` counts the steps that were skipped."""
        optimiser = self._optimiser
        law = optimiser.law
        state = BusState(
            time=to_microseconds(now),
            price=law.price,
            travel=optimiser.travel,
            links=self._edges.links,
            ticks=optimiser.steps,
            late=late,
            revision=self._revision,
            capped=optimiser.is_capped,
            dropped=self._context.dropped,
            heard=self._edges.heard,
        )
        optimiser.travel = 0.0
        if self._private or optimiser.site.lines is not None or optimiser.planner:
            state.unrest = law.unrest(self._edges.live)
            state.runaway = law.runaway
        if not self._private:
            self._add_powers(state)
            if self._is_observed:
                state.observed = observed_by(optimiser.interval_laws[0])
        if optimiser.planner:
            self._add_plan(state)
        return state

    def _add_powers(self, state: BusState) -> None:
        law = self._optimiser.law
        site = self._optimiser.site
        dispatch = self._optimiser.dispatch
        outputs = dispatch.outputs
        state.demand = self._inputs.present.demand
        state.output = math.fsum(outputs)
        state.loss = site.supply.loss(outputs) if outputs else 0.0
        state.cost = site.supply.cost(outputs) if outputs else 0.0
        at_min = dispatch.net <= site.supply.least + 1e-9
        at_max = dispatch.net >= site.supply.most - 1e-9
        state.limit = _LIMITS[at_min, at_max]
        if len(outputs) > 1:
            state.outputs = list(outputs)
        if site.lines is not None:
            state.flows = [law.flow(name) or 0.0 for name in state.links]
        if self._optimiser.counts_losses:
            state.line_loss = law.line_loss(site)
        if site.ac:
            state.ac = law.ac_state()

    def _add_plan(self, state: BusState) -> None:
        problem = self._inputs.problem
        schedule = self._optimiser.schedule()
        if self._private:
            state.plan = BusPlan(problem.first, list(schedule.prices))
            return
        state.plan = BusPlan.of(problem, schedule, connection=self._inputs.data.connection is not None)
        state.demand = state.plan.demand[0]
        if problem.loads:
            state.deferrable = [powers[0] for powers in schedule.loads]
        if any(battery.wear for battery in problem.batteries):
            state.cost = state.plan.cost[0]
        if problem.batteries:
            state.battery = state.plan.battery[0]
            state.output = state.plan.output[0]
            state.outputs = list(schedule.outputs[0]) or None
            state.stored = math.fsum(battery.initial for battery in problem.batteries)
        if len(problem.batteries) > 1:
            state.batteries = [outputs[0] for outputs in schedule.batteries]

    def next_status(self, now: float, terms: AgreementTerms | None, carried: BusPlan | None) -> BusStatus:
        """`carried` is the last interval that the bus has carried out."""
        data = self._inputs.data
        optimiser = self._optimiser
        runtime = self._context.runtime
        self._revision += 1
        status = BusStatus(
            online=data.online,
            time=to_microseconds(now),
            period=optimiser.site.period,
            neighbours=list(data.neighbours),
            process=runtime.process,
            instance=runtime.instance,
            revision=self._revision,
            law=optimiser.law_name,
            bounded=optimiser.law.cap is not None,
            gain=optimiser.law.gain,
            agree=optimiser.traits.prices_agree,
            finite=optimiser.traits.finite,
            network=optimiser.network,
            horizon=data.day and data.day.horizon,
            agreement=terms,
        )
        if self._private:
            status.lines = [Line(line.start, line.end, number=line.number) for line in data.lines]
            status.carried = carried and BusPlan(carried.interval, carried.price)
            return status
        status.lines = list(data.lines)
        status.carried = carried
        status.demand = data.demand
        status.generators = list(data.generators)
        status.connection = data.connection is not None
        status.ac = data.ac
        status.names = data.names
        if data.day:
            status.day = data.day.shifted(0, keep=data.day.horizon.intervals)
        return status
