"""A bus's own data, and the checks on the names and numbers in it."""

import math

import msgspec

from ..dispatch.model.generator import LIMIT, Generator
from ..dispatch.model.horizon import BusForecast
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
    "link/<neighbour>",
    "limit/<neighbour>",
)
EDGE_SETTINGS = ("link", "limit")


class BusData(msgspec.Struct, frozen=True):
    """A period or gain of None is the fleet's."""

    id: str
    demand: float = 0.0
    generators: tuple[Generator, ...] = ()
    period: float | None = None
    gain: float | None = None
    initial_lambda: float = 0.0
    online: bool = True
    neighbours: tuple[str, ...] = ()
    cut: tuple[str, ...] = ()  # neighbours whose link is switched off
    lines: tuple[Line, ...] = ()  # those that end here
    day: BusForecast | None = None

    def problem(self) -> BusProblem:
        return (
            self.day.problem(self.demand, self.generators) if self.day else BusProblem([self.demand], [self.generators])
        )


def check_id(name: str) -> str:
    if not 0 < len(name) <= MAX_ID or any("\ud800" <= c <= "\udfff" for c in name):
        raise Refused(f"a name needs 1 to {MAX_ID} characters, which {quoted(name)} has not")
    return name


def in_range(name: str, value: float, low: float = -LIMIT, high: float = LIMIT) -> float:
    if not low <= value <= high:
        raise Refused(f"{name} must be between {low:g} and {high:g}, not {value:g}")
    return value


def to_limit(name: str, value: float) -> float | None:
    """A generator's `min` or `max`, where infinity on its own side is no limit."""
    return None if value == (math.inf if name == "max" else -math.inf) else in_range(name, value)
