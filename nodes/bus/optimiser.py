"""The law that a bus steps, for one interval or over a rolling horizon, and the dispatch that it gives. No I/O."""

import logging
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from ..dispatch.laws.law import Edge, Law, Site
from ..dispatch.model.ac_bus import AcData
from ..dispatch.model.generator import LIMIT
from ..dispatch.model.lines import Line, Network, corridors, edge_losses
from ..dispatch.model.problem import BusSchedule
from ..dispatch.model.supply import Supply
from ..dispatch.model.ties import with_ties_broken
from .data import BusData
from .inputs import Inputs

if TYPE_CHECKING:
    from ..dispatch.laws.exact.horizon.planner import Planner

_NEAREST = 4  # intervals; later ones are planned again before they come

_log = logging.getLogger("gridfleet.bus")


class Optimiser:
    """`law` is what is stepped. Under a horizon that is the `planner`, which holds a copy of the law per interval."""

    def __init__(self, law: Law, law_name: str, inputs: Inputs, network: Network, seed: str) -> None:
        data = inputs.data
        assert data.period
        self._inputs = inputs
        self.law_name = law_name
        self.network: Network = network
        self.site = Site(data.demand, Supply(data.generators), data.period, seed=seed)
        self.site.bus = data.id
        self.site.receivers = data.receivers
        self._lines: tuple[Line, ...] | None = None
        self.held_ac: AcData | None = None  # in place of the bus's own, while it holds a line to a silent neighbour
        self._load_lines(data)
        if data.day:
            self.site.horizon = inputs.problem
        law.price = data.initial_lambda
        law.gain = data.gain or law.gain
        law = law.place(self.site)
        self.traits = law.traits
        self.objection = law.objection
        self.planner = _planner_for(law, law_name, self.site) if data.day else None
        self.law: Law = self.planner or law
        self.dispatch = self.planner.dispatch() if self.planner else self.site.supply.at(law.price)
        self.law.begin(self.site)
        self.steps = 0
        self.travel = 0.0  # Σ|Δλ| since the last state was published

    def _load_lines(self, data: BusData) -> None:
        ac = self.held_ac or data.ac
        if data.lines == self._lines and (self.site.ac is None or self.site.ac.data == ac):
            return
        self._lines = data.lines
        if self.network != "none":
            self.site.lines = corridors(data.id, data.lines)
        if self.network == "dc-losses":
            self.site.line_losses = edge_losses(data.id, data.lines)
        if self.network == "ac":
            from ..dispatch.model.ac_lines import AcSite

            if ac is None:
                raise ValueError(f"bus {data.id} has no AC data; get the topology from `load`, with network ac")
            self.site.ac = AcSite.of(data.id, ac, data.lines)
            self.site.line_losses = edge_losses(data.id, [line for line in data.lines if line.reactance is None])

    def load(self) -> None:
        """Have the law work on the inputs as they now are."""
        inputs = self._inputs
        inputs.amend()
        present = inputs.present
        assert present.period
        site = self.site
        site.revision += 1
        site.period = present.period
        site.receivers = present.receivers
        site.demand = present.demand
        if inputs.held_exports:
            site.demand += inputs.held_exports[0]
        self._load_lines(present)
        self.law.gain = present.gain or self.law.gain
        if present.generators != site.supply.generators:
            site.supply = Supply(present.generators)
            self.dispatch = site.supply.at(self.law.price)
        if self.planner:
            site.horizon = inputs.problem.with_exports(inputs.held_exports)
            self.planner.revise()
            self.dispatch = self.planner.dispatch()
            self.planner.price = self.dispatch.price

    def step(self, heard: Mapping[str, Edge]) -> None:
        """One period of the law. Raises ArithmeticError, and keeps the last price, if the new one is not a number."""
        law = self.law
        before = law.price
        dispatch = law.step(self.site, heard)
        price = dispatch.price
        if not abs(price) <= LIMIT:
            if math.isnan(price):
                law.price = before
                raise ArithmeticError("the law's price is not a number")
            price = math.copysign(LIMIT, price)
        self.dispatch = dispatch
        law.price = price
        self.travel += abs(price - before)
        self.steps += 1

    def schedule(self) -> BusSchedule:
        """The law's working as it stands. A site that follows the clock has its nearest ties broken."""
        data = self._inputs.data
        if self.planner and data.connection and data.day and data.day.horizon.wall_clock:
            problems, schedules = {data.id: self._inputs.problem}, {data.id: self.planner.schedule()}
            return with_ties_broken(problems, schedules, data.id, _NEAREST)[data.id]
        if self.planner:
            return self.planner.schedule()
        lost = [self.law.line_loss(self.site)] if self.counts_losses else ()
        state = self.law.ac_state()
        outputs = list(self.dispatch.outputs)
        return BusSchedule([self.law.price], [outputs], line_losses=lost, ac=[state] if state else ())

    @property
    def counts_losses(self) -> bool:
        """Whether the bus has lines whose losses it supplies."""
        return bool(self.site.line_losses or self.site.ac)

    @property
    def interval_laws(self) -> Sequence[Law]:
        return self.planner.laws if self.planner else [self.law]

    @property
    def is_capped(self) -> bool:
        """Whether the price of any interval is on its cap."""
        if self.planner:
            return self.planner.capped
        return abs(self.law.price) >= (self.law.cap or math.inf)


def _planner_for(law: Law, law_name: str, site: Site) -> "Planner":
    """These are imported only by a process that plans."""
    from ..dispatch.laws.exact.horizon.messages import AcPlanWave
    from ..dispatch.laws.exact.horizon.planner import Planner
    from ..dispatch.laws.exact.law import Exact
    from ..dispatch.laws.exact.messages import LineWave, Wave

    if not isinstance(law, Exact):
        raise ValueError(f"the {law_name} law cannot plan over a horizon; extend Exact")
    if law.message_type not in (Wave, LineWave):
        _log.warning("over a horizon only the exact law's own fields are sent, and not those of %s", law_name)
    planner = Planner(law, site)
    if site.ac:
        planner.message_type = AcPlanWave
    return planner
