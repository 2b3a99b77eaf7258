"""A fleet in arrays: its clock, and which fleets it can be."""

import math
from typing import Any

import numpy as np

from ....broker.virtual import Network
from ....nodes.bus.peers import silence_limit
from ....nodes.dispatch.laws import Exact, LeeShim
from ...model.topology import Topology
from ..tuning import TunedFleet
from .exact import ExactArrays
from .exact_lines import ExactLineArrays
from .graph import Array, Graph, Whole
from .law import ArrayLaw
from .lee_shim import LeeShimArrays
from .mail import Mail

_SECOND = 1_000_000_000  # times are whole nanoseconds, as timers' deadlines are


class NeedsNodes(ValueError):
    """The arrays cannot run this, and the nodes can."""

    def __init__(self, what: str) -> None:
        super().__init__(f"the arrays engine cannot run {what}; use the nodes engine")
        self.what = what


def _require_plain(topology: Topology, network: Network) -> None:
    """Raises NeedsNodes for all that is not written in arrays."""
    buses = topology.buses
    one_way = (name not in buses[other].neighbours for name, bus in buses.items() for other in bus.neighbours)
    obstacles = {
        f"the {topology.law.name} law": topology.law.kind not in (Exact, LeeShim),
        "a law for each bus": topology.laws,
        "directed edges": topology.directed,
        "an edge's own delay or loss": topology.has_impaired_edges,
        f"network: {topology.network}": topology.network not in ("none", "dc"),
        "a horizon": topology.horizon,
        "a scenario": topology.scenario,
        "agreement": topology.agreement,
        "nodes of your own": topology.nodes,
        "jitter": network.jitter,
        "a bus or an edge that is switched off": any(bus.cut or not bus.online for bus in buses.values()),
        "part of a fleet": any(other not in buses for bus in buses.values() for other in bus.neighbours),
    }
    for what, is_there in obstacles.items():
        if is_there:
            raise NeedsNodes(what)
    if any(one_way):
        raise NeedsNodes("an edge that only one end names")


class _Timer:
    """That of the buses which share a period."""

    def __init__(self, period: float, periods: Array, graph: Graph) -> None:
        self.period = period
        self.buses = periods == period
        self.ends: Whole = np.flatnonzero(self.buses[graph.bus])
        self.deadline = 0
        self._count = 0
        self.rewind()

    def rewind(self) -> None:
        self._count += 1
        self.deadline = round(self._count * self.period * _SECOND)


class ArrayFleet:
    """It advances only when it is told to, as a `Simulation` does. Raises NeedsNodes."""

    def __init__(self, planned: TunedFleet, network: Network) -> None:
        topology = planned.topology
        _require_plain(topology, network)
        self._graph = graph = Graph(topology.buses)
        self._law: ArrayLaw[Any]
        if topology.law.kind is LeeShim:
            self._law = LeeShimArrays(planned, graph)
        elif topology.network == "none":
            self._law = ExactArrays(planned, graph)
        else:
            self._law = ExactLineArrays(planned, graph)
        self._demand = math.fsum(self._law.demand)
        periods = np.array([bus.period for bus in topology.buses.values()], dtype=float)
        self._timers = [_Timer(period, periods, graph) for period in np.unique(periods).tolist()]
        self._patience = None  # for each end, the silence after which a node would drop its edge
        if network.loss:
            limits = np.array([silence_limit(period) for period in periods.tolist()])
            self._patience = _SECOND * limits[graph.bus[graph.opposite]]
        self._mail = Mail(graph, self._law.messages, round(network.delay * _SECOND), network.loss, network.seed)
        self._mail.send(0, np.arange(len(graph.ends)))
        self._mail.deliver(0)

    @property
    def prices(self) -> Array:
        """In the order of the topology's buses."""
        return self._law.dispatch.price

    @property
    def cost(self) -> float:
        return self._law.supplies.cost(self._law.dispatch)

    @property
    def mismatch(self) -> float:
        """Demand + losses − output, in MW."""
        return self._demand - float(self._law.dispatch.net.sum())

    @property
    def messages(self) -> int:
        """How many the buses have heard."""
        return self._mail.arrived

    def advance(self, end: float) -> None:
        """Run to the instant `end`, with its steps."""
        last = round(end * _SECOND)
        mail = self._mail
        with np.errstate(divide="ignore", invalid="ignore"):  # a bus that is alone has no weight, and no price
            while (now := min(timer.deadline for timer in self._timers)) <= last:
                mail.deliver(now)
                self._step(now, [timer for timer in self._timers if timer.deadline == now])
                mail.deliver(now)
            mail.deliver(last)

    def _step(self, now: int, due: list[_Timer]) -> None:
        law = self._law
        mail = self._mail
        if self._patience is not None and (mail.hears & (now - mail.last_arrival > self._patience)).any():
            raise NeedsNodes("so much loss that an edge falls silent")
        if len(due) == len(self._timers):
            law.step(mail)
        else:
            with self._graph.only(np.any([timer.buses for timer in due], axis=0), law.bus_states, law.end_states):
                law.step(mail)
        mail.send(now, np.concatenate([timer.ends for timer in due]))
        for timer in due:
            timer.rewind()
