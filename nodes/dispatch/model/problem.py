"""What the central solver is given of each bus, and what it answers. Lists have a value for each interval."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from .battery import Battery
from .generator import Generator
from .lines import BusPair


class Unsolved(ArithmeticError):
    """The solver gave neither an optimum nor a proof that there is none."""


class Ramp(NamedTuple):
    limit: float  # MW from one interval to the next
    start: float | None = None  # the output before the first


class BusProblem(NamedTuple):
    demands: Sequence[float]
    generators: Sequence[Sequence[Generator]]
    ramps: Mapping[int, Ramp] = {}  # by the generator's place
    batteries: Sequence[Battery] = ()
    hours: float = 1.0  # in an interval
    first: int = 0  # the number of the first interval


class BusSchedule(NamedTuple):
    """One bus's part in an answer."""

    prices: Sequence[float | None]
    outputs: Sequence[Sequence[float]]  # of each generator, before losses
    batteries: Sequence[Sequence[float]] = ()  # each battery's outputs

    def battery(self, t: int) -> float:
        return math.fsum(outputs[t] for outputs in self.batteries)

    def net(self, problem: BusProblem, t: int) -> float:
        """What it puts into the grid."""
        made = (x - g.loss(x) for g, x in zip(problem.generators[t], self.outputs[t], strict=True))
        return math.fsum(made) + self.battery(t) - problem.demands[t]


@dataclass(frozen=True)
class Solution:
    """For an infeasible island, `why` says what stands in the way, and the outputs come as near as any can."""

    buses: Mapping[str, BusSchedule]
    costs: Sequence[float]  # per hour
    mismatch: Sequence[float]
    why: str | None = None
    bounded: bool = True  # or one generator could sell to another without limit, at a profit
    flows: Mapping[BusPair, float] | None = None  # in the first interval
    short: Mapping[str, float] = field(default_factory=dict[str, float])  # MW; a surplus is negative
    binding: Sequence[BusPair] = ()
    interval: int | None = None  # of a horizon: the one that `why` speaks of

    def obstacles(self) -> dict[str, object]:
        """For a report: every bus that is short and every line that binds, where lines are the cause."""
        lines = {"short": dict(self.short), "binding": [list(pair) for pair in self.binding]} if self.binding else {}
        return {**lines, **({} if self.interval is None else {"interval": self.interval})}
