"""Who talks to whom where that differs from the grid, and how well a simulated edge carries its messages."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from ...nodes.bus.data import BusData
from ...nodes.dispatch.model.lines import BusPair

SHAPES = ("ring", "path", "star", "complete")
IMPAIRMENTS = ("delay", "jitter", "loss")  # seconds, seconds, and a share of the messages

Impairments = Mapping[BusPair, Mapping[str, float]]  # what each edge has of its own


class Communication(NamedTuple):
    """`edges` are pairs of buses, or one of `SHAPES`. Where it is `directed`, the first of a pair only sends.

    An `optional` one only adds directions to the grid's own edges, and gives way in a fleet that cannot keep to them.
    """

    edges: tuple[BusPair, ...] | str
    directed: bool = False
    optional: bool = False

    def pairs(self, names: Sequence[str]) -> list[BusPair]:
        """A shape takes the buses in the order of `names`, and a star has the first as its hub."""
        if not isinstance(self.edges, str):
            return list(self.edges)
        if self.edges == "ring":
            closes = len(names) > 2 or (self.directed and len(names) == 2)
            return list(itertools.pairwise([*names, names[0]] if closes else names))
        if self.edges == "path":
            return list(itertools.pairwise(names))
        if self.edges == "star":
            return [(names[0], name) for name in names[1:]]
        if self.directed:
            return list(itertools.permutations(names, 2))
        return list(itertools.combinations(names, 2))

    def laid_over(self, buses: Mapping[str, BusData]) -> dict[str, BusData]:
        """The buses with these neighbours, in either direction, in place of their edges and lines."""
        pairs = self.pairs(list(buses))
        neighbours: dict[str, dict[str, None]] = {name: {} for name in buses}
        for first, second in pairs:
            neighbours.get(first, {})[second] = None
            neighbours.get(second, {})[first] = None
        laid = {name: replace(bus, neighbours=tuple(neighbours[name]), lines=()) for name, bus in buses.items()}
        if not self.directed:
            return laid
        edges = set(pairs)
        for name, bus in laid.items():
            only_to = tuple(other for other in bus.neighbours if (other, name) not in edges)
            only_from = tuple(other for other in bus.neighbours if (name, other) not in edges)
            laid[name] = replace(bus, only_to=only_to, only_from=only_from)
        return laid
