"""An island's lines as its buses describe them: the flows on them now, and the optimum within them."""

import functools
import math
import threading
from collections.abc import Callable, Iterable, Sequence

from ...dispatch.central.link_flows import least_loading
from ...dispatch.model.lines import BusPair, Line, corridor, in_service
from ...dispatch.model.power_flow import Loading, PowerFlow
from ...dispatch.model.problem import Solution, Unsolved
from .view import BusView


class CentralSolve:
    """A central solve, which any thread may run, and which runs once."""

    def __init__(self, solve: Callable[[], Solution]) -> None:
        self._solve, self._lock = solve, threading.Lock()
        self._answer: Solution | None = None
        self.done = False

    def result(self) -> Solution | None:
        """None if the solver found no answer."""
        with self._lock:
            if not self.done:
                try:
                    self._answer = self._solve()
                except (Unsolved, ValueError):
                    self._answer = None
                self.done = True
        return self._answer


class IslandGrid:
    """It holds the statuses and edges of one moment, so the island makes a new one at each change."""

    def __init__(self, buses: Sequence[BusView]) -> None:
        self._buses = buses
        self._statuses = {bus.id: bus.status for bus in buses}
        self._links = {bus.id: bus.state.links for bus in buses}
        self.dc = any(bus.status.network == "dc" for bus in buses)
        self.horizons = {(h := bus.status.horizon) and (h.step, h.intervals, h.interval) for bus in buses}
        self.horizon = buses[0].status.horizon
        self.has_lines = any(bus.status.lines for bus in buses)

    @functools.cached_property
    def edges(self) -> dict[BusPair, list[Line]]:
        links = {name: set(others) for name, others in self._links.items()}
        live = [(a, b) for a, others in self._links.items() for b in others if a < b and a in links.get(b, ())]
        return in_service({name: status.lines for name, status in self._statuses.items()}, live)

    @functools.cached_property
    def _power_flow(self) -> PowerFlow:
        return PowerFlow(list(self._statuses), self.edges)

    def loading(self) -> Loading:
        flow, states = self._power_flow, {bus.id: bus.latest for bus in self._buses}
        injections = [
            s.output - (s.loss or 0.0) - (s.demand or 0.0) if s and s.output is not None else math.nan
            for s in states.values()
        ]
        if not self.dc:
            return least_loading(flow, injections)
        exports = {
            name: dict(zip(s.links, s.flows or (), strict=False)) for name, s in states.items() if s and flow.links
        }
        chosen = {(a, b): (exports.get(a, {}).get(b, 0.0) - exports.get(b, {}).get(a, 0.0)) / 2 for a, b in flow.links}
        return flow.loading(injections, chosen)

    def overloaded(self, injections: Iterable[Sequence[float]]) -> bool:
        """Whether any of these would overload a line, whatever the links carried."""
        return (
            self.dc and self.has_lines and any(least_loading(self._power_flow, each).overloads for each in injections)
        )

    def central_solve(self) -> CentralSolve | None:
        """None where one price answers it all, or where the buses keep their data to themselves."""
        statuses, wired = self._statuses, self.dc and len(self._statuses) > 1
        if (
            not (wired or self.horizon)
            or len(self.horizons) > 1
            or any(s.generators is None for s in statuses.values())
        ):
            return None

        def solve() -> Solution:
            from ...dispatch.central.optimum import solve_island

            problems = {name: status.problem() for name, status in statuses.items()}
            corridors = {pair: corridor(pair[0], lines) for pair, lines in self.edges.items()} if wired else None
            return solve_island(problems, corridors, planning=self.horizon is not None)

        return CentralSolve(solve)
