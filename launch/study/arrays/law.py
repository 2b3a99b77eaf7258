"""What the laws in arrays have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Generic

import numpy as np

from ....nodes.dispatch.laws.law import Law
from ....nodes.dispatch.model.supply import Supply
from ..tuning import TunedFleet
from .graph import Array, Graph
from .mail import Mail, Messages
from .supply import Dispatches, Supplies


class ArrayLaw(ABC, Generic[Messages]):
    """One law on every bus. All that a step changes is in `bus_states` and `end_states`."""

    def __init__(self, planned: TunedFleet, graph: Graph, kind: type[Law]) -> None:
        """Each bus's parameters are read from an instance of the nodes' own class, `kind`, so they have one source."""
        buses = planned.topology.buses.values()
        self.graph = graph
        self.supplies = Supplies([Supply(bus.generators) for bus in buses])
        self.demand = np.array([bus.demand for bus in buses], dtype=float)
        self.laws: Sequence[Any] = [kind(**planned.parameters[bus.id]) for bus in buses]
        for bus, law in zip(buses, self.laws, strict=True):
            law.gain = bus.gain or law.gain
        self.dispatch = self.supplies.at(np.array([bus.initial_lambda for bus in buses], dtype=float))
        self.bus_states: list[object] = [self.dispatch]
        self.end_states: list[object] = []

    def each(self, read: Callable[[Any], float]) -> Array:
        """A parameter of each bus's law."""
        return np.array([read(law) for law in self.laws], dtype=float)

    def adopt(self, dispatch: Dispatches) -> None:
        vars(self.dispatch).update(vars(dispatch))

    @abstractmethod
    def step(self, mail: Mail[Messages]) -> None:
        """One period of every bus."""

    @abstractmethod
    def messages(self) -> Messages:
        """What each end would send now."""
