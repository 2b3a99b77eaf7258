"""A bus's own data, and the checks on the names and numbers in it."""

import math
from collections.abc import Iterator, Sequence

import msgspec

from ..dispatch.model.ac_bus import AcData
from ..dispatch.model.connection import Connection, without_connection
from ..dispatch.model.generator import LIMIT, Generator
from ..dispatch.model.horizon import BusForecast, bus_problem
from ..dispatch.model.lines import Line
from ..dispatch.model.problem import BusProblem
from ..framework.parsing import Refused
from ..framework.text import quoted
from .messages import MAX_ID, AssetKind, AssetNames


class BusData(msgspec.Struct, frozen=True):
    """All that a bus is told by its file and by commands. Saved settings hold these field names.

    This is the one form that is kept. A law's `Site`, a solver's `BusProblem` and a `BusStatus` are made from it.
    """

    id: str
    demand: float = 0.0  # MW, at present
    generators: tuple[Generator, ...] = ()  # as they are at present
    period: float | None = None  # None is the fleet's
    gain: float | None = None  # None is the fleet's
    initial_lambda: float = 0.0
    online: bool = True
    neighbours: tuple[str, ...] = ()
    cut: tuple[str, ...] = ()  # neighbours whose link is switched off
    lines: tuple[Line, ...] = ()  # those that end here
    day: BusForecast | None = None  # only under a horizon
    # Only with a connection: the selling price's series as it was given. The export's own is never above `buy`.
    sell: tuple[float, ...] | None = None
    names: AssetNames = {}
    ac: AcData | None = None  # only under `network: ac`
    only_to: tuple[str, ...] = ()  # on a directed graph: the neighbours that it sends to and does not hear
    only_from: tuple[str, ...] = ()  # and those that it hears and does not send to

    @property
    def receivers(self) -> tuple[str, ...]:
        """The neighbours that it sends to."""
        return tuple(name for name in self.neighbours if name not in self.only_from)

    @property
    def connection(self) -> Connection[int] | None:
        """The places among `generators` of its import and its export, if it has a connection to a utility."""
        return None if self.sell is None else Connection.of(range(len(self.generators)))

    @property
    def own_generators(self) -> Sequence[Generator]:
        return without_connection(self.generators, self.sell is not None)

    def count(self, kind: AssetKind) -> int:
        """How many assets of one kind it has. A connection counts as two generators."""
        if kind == "generator":
            return len(self.generators)
        if self.day is None:
            return 0
        return len(self.day.batteries if kind == "battery" else self.day.deferrable)

    def name_of(self, kind: AssetKind, place: int) -> str | None:
        names = self.names.get(kind, ())
        return names[place] if place < len(names) else None

    def problem(self) -> BusProblem:
        return bus_problem(self.demand, self.generators, self.day)

    def every_generator(self) -> Iterator[tuple[int, Generator]]:
        """Each generator's place, with it as it is now and in each way that it is forecast to be."""
        yield from enumerate(self.generators)
        if self.day:
            for place, outlook in enumerate(self.day.outlooks):
                for _, generator in outlook.variants(self.generators[place]):
                    yield place, generator


def check_id(name: str) -> str:
    """`name`, if a bus or a node may have it. Raises Refused."""
    if not 0 < len(name) <= MAX_ID or any("\ud800" <= c <= "\udfff" for c in name):
        raise Refused(f"a name needs 1 to {MAX_ID} characters, which {quoted(name)} has not")
    return name


def in_range(name: str, value: float, low: float = -LIMIT, high: float = LIMIT) -> float:
    """`value`, if it is from `low` to `high`. Raises Refused, which calls it `name`."""
    if not low <= value <= high:
        raise Refused(f"{name} must be between {low:g} and {high:g}, not {value:g}")
    return value


def to_limit(name: str, value: float) -> float | None:
    """A generator's `min` or `max`, where infinity on its own side is no limit."""
    return None if value == (math.inf if name == "max" else -math.inf) else in_range(name, value)
