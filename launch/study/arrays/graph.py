"""The ends of a fleet's edges, and how values pass between them and the buses."""

import contextlib
from collections.abc import Generator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...model.graphs import Buses

Array = NDArray[np.float64]
Whole = NDArray[np.intp]
Mask = NDArray[np.bool_]


class Graph:
    """The ends are in the order in which the nodes send: bus by bus, and within a bus by its neighbours."""

    def __init__(self, buses: Buses) -> None:
        """Each bus names every bus that names it."""
        self.size = len(buses)
        self.ends = [(name, neighbour) for name, bus in buses.items() for neighbour in bus.neighbours]
        bus_number = {name: number for number, name in enumerate(buses)}
        end_number = {end: number for number, end in enumerate(self.ends)}
        self.bus: Whole = np.array([bus_number[name] for name, _ in self.ends], dtype=np.intp)  # that holds each end
        self.opposite: Whole = np.array([end_number[far, near] for near, far in self.ends], dtype=np.intp)

    def sum(self, values: Array) -> Array:
        """For each bus, the sum over its ends."""
        return np.bincount(self.bus, values, self.size).astype(np.float64, copy=False)

    def any(self, flags: Mask) -> Mask:
        """For each bus, whether the flag is set at any of its ends."""
        found = np.zeros(self.size, dtype=bool)
        found[self.bus[flags]] = True
        return found

    def highest(self, own: NDArray[Any], values: NDArray[Any]) -> NDArray[Any]:
        """For each bus, the highest of its own value and those at its ends."""
        highest = own.copy()
        np.maximum.at(highest, self.bus, values)
        return highest

    @contextlib.contextmanager
    def only(self, buses: Mask, bus_states: Sequence[object], end_states: Sequence[object]) -> Generator[None]:
        """Let the body change only these buses. It works on all, and the others' states are put back afterwards.

        A state is an object whose attributes are all arrays, with an entry for each bus or for each end.
        """
        if buses.all():
            yield
            return
        ends = buses[self.bus]
        saved = [(state, dict(vars(state)), buses) for state in bus_states]
        saved += [(state, dict(vars(state)), ends) for state in end_states]
        yield
        for state, before, chosen in saved:
            for name, old in before.items():
                if getattr(state, name) is not old:
                    setattr(state, name, np.where(chosen, getattr(state, name), old))
