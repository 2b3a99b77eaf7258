"""A bus's own data, and the checks on the names and numbers in it."""

import math
from collections.abc import Iterator

import msgspec

from ..dispatch.model.generator import LIMIT, Generator
from ..dispatch.model.horizon import BusForecast, bus_problem
from ..dispatch.model.lines import Line
from ..dispatch.model.problem import BusProblem
from ..framework.parsing import Refused
from ..framework.text import quoted
from .messages import MAX_ID

GENERATOR_SETTINGS = ("min", "max", "cost", "loss")
SETTINGS = (
    "demand",
    "online",
    "period",
    "gain",
    *GENERATOR_SETTINGS,
    "stored",
    "buy",
    "sell",
    "deferrable/<n>/energy",
    "deferrable/<n>/by",
    "link/<neighbour>",
    "limit/<neighbour>",
)
EDGE_SETTINGS = ("link", "limit")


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
    # With a connection to a utility, the last two generators are its import and its export. This is the series of the
    # selling price as it was given, since the export's own is never above the buying price.
    sell: tuple[float, ...] | None = None

    def problem(self) -> BusProblem:
        return bus_problem(self.demand, self.generators, self.day)

    def every_generator(self) -> Iterator[tuple[int, Generator]]:
        """Each generator's place, with it as it is now and as it is forecast to be in each interval."""
        yield from enumerate(self.generators)
        for place, outlook in enumerate(self.day.outlooks if self.day else ()):
            for t in range(max(map(len, outlook.series))):
                yield place, outlook.at(self.generators[place], t)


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
