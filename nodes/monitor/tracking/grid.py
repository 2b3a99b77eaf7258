"""An island as its buses describe it: its horizon, its lines, and the flows on them now."""

import functools
import itertools
import math
from collections.abc import Sequence

from msgspec.structs import replace

from ...bus.data import BusData
from ...bus.messages import Amendments, BusPlan, BusState, BusStatus
from ...bus.progress import Progress, progressed
from ...dispatch.central.link_flows import least_loading
from ...dispatch.model.ac_bus import AcData, AcState
from ...dispatch.model.ac_flows import ac_loading, disagreement
from ...dispatch.model.ac_lines import AcSite, Middle, ac_sites, is_wire
from ...dispatch.model.lines import LOSSY, BusPair, Line, Network, fullest, in_service
from ...dispatch.model.power_flow import Loading, PowerFlow
from ...dispatch.model.problem import BusProblem
from .plans import shortfalls
from .view import BusView


class IslandGrid:
    """It holds the statuses and edges of one moment, so the island makes a new one at each change."""

    def __init__(self, buses: Sequence[BusView]) -> None:
        self._buses = buses
        self._links = {bus.id: bus.state.links for bus in buses}
        self.statuses = {bus.id: bus.status for bus in buses}
        self._amendments = {bus.id: bus.amendments for bus in buses}
        statuses = self.statuses.values()
        self.dc = any(status.network != "none" for status in statuses)
        self.network: Network = fullest(status.network for status in statuses)
        self.leaves_out_losses = self.network in LOSSY and any(status.network != self.network for status in statuses)
        self.has_lines = any(status.lines for status in statuses)
        self.has_powers = all(status.generators is not None and status.demand is not None for status in statuses)
        # Under `start`, each bus plans from a moment of its own, and the island is judged from the latest.
        self.horizon = max((s.horizon for s in statuses), key=lambda horizon: horizon.elapsed if horizon else -1.0)
        with_devices = [s.day.horizon for s in statuses if s.day and (s.day.batteries or s.day.deferrable)]
        self.plans_start_apart = any(horizon.dated and horizon != self.horizon for horizon in with_devices)
        # More than one while the buses pass from an interval to the next.
        self.horizons = {s.horizon and (s.horizon.step, s.horizon.intervals, s.horizon.interval) for s in statuses}
        # The island's size in MW: the sum of each bus's largest demand.
        self.demand = sum(max(map(abs, (s.demand or 0.0, *(s.day.demand if s.day else ())))) for s in statuses)
        self.demand += sum(max(map(abs, bus.held), default=0.0) for bus in buses)

    def problems(self) -> dict[str, BusProblem]:
        """Each bus's data, with the readings and held flows that its law works on."""
        return {bus.id: self._from_latest_start(bus).problem(self._amendments_of(bus)) for bus in self._buses}

    def _amendments_of(self, bus: BusView) -> Amendments | None:
        amendments = self._amendments[bus.id]
        return replace(amendments, stored=[]) if amendments and self.horizon and self.horizon.dated else amendments

    def _from_latest_start(self, bus: BusView) -> BusStatus:
        """A bus's status, with its devices taken to have kept to their plan until the island's plan starts."""
        status = self.statuses[bus.id]
        state = bus.latest
        if not (self.horizon and self.horizon.dated and status.day and state):
            return status
        amendments = self._amendments[bus.id] or Amendments()
        _, _, day = Amendments(stored=amendments.stored).apply(0.0, (), status.day)
        assert day
        hours = max(self.horizon.elapsed - day.horizon.elapsed, 0.0) / 3600
        outputs = itertools.chain(state.batteries or [state.battery or 0.0], itertools.repeat(0.0))
        powers = itertools.chain(state.deferrable or [], itertools.repeat(0.0))
        progress = Progress(
            [max(each.initial + hours * each.intake(x), 0.0) for each, x in zip(day.batteries, outputs, strict=False)],
            [hours * power for _, power in zip(day.deferrable, powers, strict=False)],
        )
        return replace(status, day=progressed(BusData(bus.id, day=day), progress, self.horizon.elapsed).day)

    @functools.cached_property
    def edges(self) -> dict[BusPair, list[Line]]:
        """The edges that both ends count as live, with their lines."""
        links = {name: set(others) for name, others in self._links.items()}
        live = [(a, b) for a, others in self._links.items() for b in others if a < b and a in links.get(b, ())]
        return in_service({name: status.lines for name, status in self.statuses.items()}, live)

    @functools.cached_property
    def _power_flow(self) -> PowerFlow:
        return PowerFlow(list(self.statuses), self.edges)

    @functools.cached_property
    def ac_data(self) -> dict[str, AcData]:
        """Each bus's, as its law works on them. It is empty unless all run under `network: ac`, and publish them."""
        found: dict[str, AcData] = {}
        for name, status in self.statuses.items():
            if status.ac is None:
                return {}
            amendments = self._amendments[name]
            found[name] = (amendments and amendments.ac) or status.ac
        return found

    @functools.cached_property
    def ac_sites(self) -> dict[str, AcSite]:
        return ac_sites(self.ac_data, self.edges) if self.ac_data else {}

    def ac_states(self) -> dict[str, AcState]:
        return {bus.id: bus.latest.ac for bus in self._buses if bus.latest and bus.latest.ac}

    def ac_gaps(self) -> Middle:
        """The most that the two ends of any line disagree by now, or in any interval of their plans."""
        by_interval = [self.ac_states()]
        if self.horizon:
            plans = {bus.id: bus.plan.ac for bus in self._buses if bus.plan and bus.plan.ac}
            by_interval += ({name: own[t] for name, own in plans.items()} for t in range(self.horizon.intervals))
        return Middle(*map(max, zip(*(disagreement(self.ac_sites, states) for states in by_interval), strict=True)))

    def plans(self) -> list[BusPlan] | None:
        """Each bus's plan, or None while they are not all on one interval."""
        plans = [plan for bus in self._buses if (plan := bus.plan_with_held)]
        if len(plans) < len(self._buses) or len(self.horizons) > 1:
            return None
        return plans

    def loading(self) -> Loading:
        """The flows that the buses' newest outputs cause."""
        if self.ac_data:
            links = [pair for pair, lines in self.edges.items() if not is_wire(lines)]
            return ac_loading(self.ac_sites, self.edges, self.ac_states(), self._link_flows(links))
        power_flow = self._power_flow
        injections = [_injection(bus.latest) - sum(bus.held[:1]) for bus in self._buses]
        if not self.dc:
            return least_loading(power_flow, injections)
        return power_flow.loading(injections, self._link_flows(power_flow.links))

    def _link_flows(self, links: Sequence[BusPair]) -> dict[BusPair, float]:
        """A link has no reactance, so its flow is the mean of what its two ends intend."""
        exports: dict[BusPair, float] = {}
        for bus in self._buses:
            if links and bus.latest:
                pairs = ((bus.id, other) for other in bus.latest.links)
                exports.update(zip(pairs, bus.latest.flows or (), strict=False))
        return {(a, b): (exports.get((a, b), 0.0) - exports.get((b, a), 0.0)) / 2 for a, b in links}

    def overloaded_by(self, plans: Sequence[BusPlan]) -> bool:
        """Whether these plans would overload a line in any interval, whatever the links carried."""
        if not (self.dc and self.has_lines) or self.ac_data:  # under `ac` each end keeps within its own rating
            return False
        count = len(plans[0].price)
        injections = -shortfalls(plans, count)
        return any(least_loading(self._power_flow, each).overloads for each in injections.T.tolist())


def _injection(state: BusState | None) -> float:
    """The MW that a bus puts into the grid, or NaN if it does not say."""
    if state is None or state.output is None:
        return math.nan
    return state.output - (state.loss or 0.0) - (state.demand or 0.0) - (state.line_loss or 0.0)
