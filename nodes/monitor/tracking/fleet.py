"""All that an observer knows of a fleet at one moment, and the totals that follow from it."""

import math
from collections import deque
from collections.abc import Callable, Collection, Sequence
from typing import Any

import msgspec

from ...bus.messages import AgreementTerms
from ...dispatch.model.ac_flows import BusVoltage
from ...dispatch.model.headroom import within_island
from ...dispatch.model.horizon import Horizon
from ...dispatch.model.lines import LOSSY, Line, Network
from ...dispatch.model.power_flow import Loading
from ...dispatch.model.problem import BusProblem
from ...dispatch.model.units import PowerUnit
from ...framework.host import Heartbeat
from ...framework.text import natural, printable
from .congestion import LineKey
from .island import Island
from .plans import DispatchHistory, plan_report
from .verdict import Verdict
from .view import BusView

MAX_EVENTS = 10_000


class Event(msgspec.Struct, frozen=True):
    time: float
    kind: str
    bus: str | None
    text: str


class FleetView:
    def __init__(self, fleet: str) -> None:
        self.fleet = fleet  # its name
        self.time = 0.0  # of the last verdict
        self.speed = 1.0  # of the fleet clock
        self.connected = True  # whether the observer is
        self.messages = 0  # heard, other than on edges
        self.dropped = 0  # of those, the bad ones
        self.buses: dict[str, BusView] = {}
        self.islands: list[Island] = []  # the largest first
        self.processes: dict[str, tuple[str, Heartbeat, float]] = {}  # by instance: name, heartbeat, and when it came
        self.lines: dict[LineKey, tuple[int, Line]] = {}  # all that were ever heard of, numbered in that order
        self.network: Network = "none"
        self.horizon: Horizon | None = None  # as last announced
        self.history = DispatchHistory()
        self.verdict: Verdict = "settling"
        self.terms: AgreementTerms | None = None  # under which the buses agree on setpoints, if they do
        self.events: deque[Event] = deque(maxlen=MAX_EVENTS)
        self.on_event: Callable[[Event], object] = lambda event: None
        self._loading: tuple[object, Loading] | None = None  # with the moment that it is for

    def emit(self, now: float, kind: str, bus: str | None, text: str) -> None:
        event = Event(round(now, 3), kind, bus, printable(text, 300))
        self.events.append(event)
        self.on_event(event)

    def total(self, field: str) -> float | None:
        """The sum of a state's field over the live buses, if they all publish it."""
        return _sum([getattr(bus.state, field) for bus in self.buses.values() if bus.live])

    @property
    def cost(self) -> float | None:
        return self.total("cost")

    @property
    def optimal_cost(self) -> float | None:
        return _sum([island.target.cost for island in self.islands])

    @property
    def demand(self) -> float:
        """The site's size in MW: the sum of each bus's largest demand."""
        return sum(island.grid.demand for island in self.islands)

    @property
    def unit(self) -> PowerUnit:
        return PowerUnit.for_site(self.demand)

    @property
    def resting(self) -> bool:
        """Whether every live bus has slowed down, as buses that agree do once nothing moves."""
        states = [bus.state.agreement for bus in self.buses.values() if bus.live]
        return bool(states) and all(state and state.resting for state in states)

    @property
    def stored(self) -> float:
        return math.fsum(bus.state.stored or 0.0 for bus in self.buses.values() if bus.live)

    @property
    def mismatch(self) -> float | None:
        demand, loss, output = map(self.total, ("demand", "loss", "output"))
        if demand is None or loss is None or output is None:
            return None
        in_lines = math.fsum(bus.state.line_loss or 0.0 for bus in self.buses.values() if bus.live)
        return demand + loss + in_lines - output + sum(island.held for island in self.islands)

    @property
    def without_losses(self) -> list[str]:
        """Under `dc-losses` or `ac`, the live buses that run a simpler model, such as those of an earlier release."""
        if self.network not in LOSSY:
            return []
        return sorted((b.id for b in self.buses.values() if b.live and b.status.network != self.network), key=natural)

    @property
    def loading(self) -> Loading | None:
        """The lines in service with the flows that the reported outputs cause, if the grid has lines."""
        if not self.lines:
            return None
        moment = self.messages, self.time, self.verdict
        if self._loading is None or self._loading[0] != moment:
            parts = [island.reported_loading() for island in self.islands if island.grid.has_lines]
            self._loading = moment, Loading.joined(parts)
        return self._loading[1]

    @property
    def profile(self) -> list[BusVoltage]:
        """Every voltage that is known, under `network: ac`."""
        if self.network != "ac":
            return []
        return [each for island in self.islands for each in island.profile()]

    def _problem_finder(self, names: Collection[str]) -> Callable[[str], BusProblem]:
        """With no agreement, a bus does not learn what the others can give its loads. Their lack still shows it."""

        def problem_of(name: str) -> BusProblem:
            return self.buses[name].status.problem(self.buses[name].amendments)

        statuses = [self.buses[name].status for name in names]
        has_loads = any(status.day and status.day.deferrable for status in statuses)
        if has_loads and len(statuses) > 1 and all(status.day and not status.agreement for status in statuses):
            return within_island({name: problem_of(name) for name in names}).__getitem__
        return problem_of

    def plan(self, *, detailed: bool = False) -> dict[str, Any] | None:
        """The plans of the buses that are on the fleet's interval, as a report."""
        horizon = self.horizon
        if horizon is None:
            return None
        buses = sorted((bus for bus in self.buses.values() if bus.live), key=lambda bus: natural(bus.id))
        shape = horizon.interval, horizon.intervals
        plans = {bus.id: plan for bus in buses if (plan := bus.plan) and (plan.interval, len(plan.price)) == shape}
        report = plan_report(horizon, plans, self._problem_finder(plans), detailed=detailed)
        report["optimal_cost"] = _sum([island.target.plan_cost for island in self.islands])
        held = [bus.held for bus in buses if bus.held and bus.id in plans]
        if held and report["mismatch"]:
            report["mismatch"] = [math.fsum(each) for each in zip(report["mismatch"], *held, strict=True)]
        if len(plans) < len(buses):  # the totals would leave some out
            report["cost"] = report["mismatch"] = None
        return report


def _sum(values: Sequence[Any]) -> float | None:
    """None where there are no values, or one is not known."""
    if not values or None in values:
        return None
    return math.fsum(values)
