"""One run of a sweep, on either engine, and the row that it gives."""

import dataclasses
import logging
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...nodes.dispatch.model.generator import LIMIT
from ...nodes.monitor.tracking.tracker import Tracker
from ...nodes.monitor.tracking.verdict import Verdict
from ..model.classes import explain
from ..model.graphs import islands
from ..model.topology import Topology
from ..study.arrays.fleet import ArrayFleet
from ..study.convergence import Convergence, Totals
from ..study.solution import island_solution
from .experiment import Experiment
from .simulation import Simulation

Row = dict[str, Any]
Optimum = Callable[[], float | None]

_LEAST_PERIODS = 100  # of the slowest bus, for which a fleet must stay as it is
_LEAST_DELAYS = 20  # and as many times the delay
_RUNAWAY = 0.99 * LIMIT  # a price that has diverged
_SKIPPED = "`messages` leaves out the long waits that a settled fleet skipped; to count them, give --no-skip"


def optimal_cost(topology: Topology) -> float | None:
    """Per hour, or None for a grid that is infeasible."""
    _, online = next(topology.stages())
    solutions = [island_solution(island, topology.network) for island in islands(online)]
    if any(solution.why for solution in solutions):
        return None
    return math.fsum(solution.costs[0] for solution in solutions)


class Trial:
    """It counts periods of the quickest bus, from the scenario's last step or else from the start."""

    def __init__(self, experiment: Experiment, optimum: Optimum, *, trace: bool) -> None:
        """`optimum` gives the optimal cost of the topology as it starts."""
        topology = experiment.planned.topology
        periods = [bus.period for bus in topology.buses.values() if bus.period]
        if not periods:
            raise ValueError("with no buses there is no cost to measure; use `simulate`")
        self._experiment = experiment
        self._optimum = optimum
        self._period = min(periods)
        self._start = max((step.at for step in topology.scenario), default=0.0)
        self._demand = math.fsum(abs(bus.demand) for bus in topology.buses.values() if bus.online)
        late = experiment.network.delay + experiment.network.jitter
        self._convergence = Convergence(max(_LEAST_PERIODS * max(periods), _LEAST_DELAYS * late) / self._period)
        self._errors: list[float] | None = [] if trace else None
        self._is_over = False
        self.notes = experiment.notes

    def on_arrays(self) -> Row:
        """Raises NeedsNodes."""
        end = self._experiment.end
        fleet = ArrayFleet(self._experiment.planned, self._experiment.network)
        best = self._optimum()
        for period in range(math.floor(round(end / self._period, 6)) + 1):
            fleet.advance(period * self._period)
            trouble = _trouble(best, float(np.abs(fleet.prices).max()))
            self._add(period, Totals(fleet.cost, best, fleet.mismatch, self._demand, trouble))
            if self._is_over:
                break
        else:
            fleet.advance(end)
        return self._row(fleet.messages, "arrays")

    def on_nodes(self, *, skip: bool) -> Row:
        """Raises ValueError if a law or a node raises anything."""
        experiment = self._experiment
        topology = dataclasses.replace(experiment.planned.topology, telemetry="full")  # or the costs would be private
        is_steady = not (topology.scenario or topology.horizon or topology.nodes)
        best = self._optimum() if is_steady else None
        fleet = Simulation(dataclasses.replace(experiment.planned, topology=topology), experiment.network)
        fleet.skips_short_waits = False  # or a law that comes to rest sooner would seem to need fewer messages
        tracker = fleet.tracker

        def take_sample() -> None:
            totals = _totals(tracker)
            if is_steady:  # as the arrays have it, whichever edges are live yet
                prices = [abs(bus.state.price) for bus in tracker.buses.values() if bus.live]
                trouble = _trouble(best, max(prices, default=0.0))
                if topology.law.source and tracker.verdict == "unstable":
                    trouble = "unstable"
                totals = totals._replace(optimal_cost=best, demand=self._demand, trouble=trouble)
            self._add(round((fleet.clock.time - self._start) / self._period), totals)

        skip = skip and not is_steady and not topology.nodes
        with _FirstFailure() as failure:
            if topology.scenario:
                fleet.advance(self._start, lambda: fleet.runtime.errors, skip=skip)
            fleet.trace(take_sample)
            fleet.advance(experiment.end, lambda: self._is_over or fleet.runtime.errors, skip=skip)
            fleet.observe()
            messages = tracker.edge_messages
            if topology.law.kind and topology.law.kind.traits.coordinator:  # its prices do not travel along edges
                messages = None
            for node in fleet.nodes:
                node.detach()
        if fleet.runtime.errors:
            raise ValueError(failure.text)
        if fleet.has_skipped:
            self.notes += (_SKIPPED,)
        return self._row(messages, "nodes")

    def _add(self, period: int, totals: Totals) -> None:
        self._convergence.add(period, totals)
        self._is_over = self._experiment.open_ended and self._convergence.is_over
        if self._errors is not None:
            self._errors += self._errors[-1:] * (period - len(self._errors))  # the periods of a wait that was skipped
            self._errors.append(totals.error)

    def _row(self, messages: int | None, engine: str) -> Row:
        periods = self._convergence.periods
        row: Row = {
            "periods": periods,
            "seconds": None if periods is None else round(periods * self._period, 9),
            "gap": self._convergence.latest.gap,
            "mismatch": self._convergence.latest.mismatch,
            "messages": messages,
            "state": self._convergence.state,
            "engine": engine,
        }
        if self._errors is not None:
            row["trace"] = np.array(self._errors)
        return row


def _trouble(optimal_cost: float | None, highest_price: float) -> Verdict | None:
    if highest_price >= _RUNAWAY:
        return "unstable"
    return "infeasible" if optimal_cost is None else None


def _totals(tracker: Tracker) -> Totals:
    """As the monitor has them."""
    trouble = tracker.verdict if tracker.verdict in ("infeasible", "unstable") else None
    plan = tracker.plan()
    if plan and plan["mismatch"]:
        return Totals(plan["cost"], plan["optimal_cost"], max(plan["mismatch"], key=abs), tracker.demand, trouble)
    if tracker.cost is None or tracker.mismatch is None:
        return Totals(math.nan, None, math.nan, tracker.demand, trouble)
    return Totals(tracker.cost, tracker.optimal_cost, tracker.mismatch, tracker.demand, trouble)


class _FirstFailure(logging.Handler):
    """Nodes log their exceptions and carry on. While this is entered, it keeps the first."""

    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.text = ""

    def emit(self, record: logging.LogRecord) -> None:
        error = record.exc_info and record.exc_info[1]
        what = explain(error) if isinstance(error, Exception) else record.getMessage()
        self.text = self.text or f"{record.name.removeprefix('gridfleet.')} failed: {what}"

    def __enter__(self) -> "_FirstFailure":
        logging.getLogger("gridfleet").addHandler(self)
        return self

    def __exit__(self, *raised: object) -> None:
        logging.getLogger("gridfleet").removeHandler(self)
