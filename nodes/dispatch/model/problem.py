"""A dispatch problem, bus by bus, and its solution.

Lists have a value for each interval. A bus with no horizon is the simple case: one interval of an hour.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from .ac_bus import AcState, VoltageObstacle
from .battery import Battery
from .deferrable import LoadProblem
from .generator import Generator
from .lines import BusPair


class Unsolved(ArithmeticError):
    """The solver gave neither an optimum nor a proof that there is none."""


class Ramp(NamedTuple):
    """How fast a generator's output may change."""

    limit: float  # MW from one interval to the next
    start: float | None = None  # the output before the first interval, if it is known


class BusProblem(NamedTuple):
    """All that one bus brings to a dispatch, written out for each interval. Powers are in MW."""

    demands: Sequence[float]
    generators: Sequence[Sequence[Generator]]  # by interval, and then by place on the bus
    ramps: Mapping[int, Ramp] = {}  # by the generator's place
    batteries: Sequence[Battery] = ()
    hours: float = 1.0  # in an interval
    first: int = 0  # the number of the first interval
    share: float = 1.0  # of the first interval that is still to come
    loads: Sequence[LoadProblem] = ()  # deferrable ones, which `demands` leaves out

    @property
    def lengths(self) -> list[float]:
        """The hours that are left of each interval."""
        return [self.hours * self.share] + [self.hours] * (len(self.demands) - 1)

    def with_exports(self, exports: Sequence[float]) -> "BusProblem":
        """The same, with these MW added to the demand of each interval. None at all add nothing."""
        if not exports:
            return self
        return self._replace(demands=[demand + export for demand, export in zip(self.demands, exports, strict=True)])


class BusSchedule(NamedTuple):
    """One bus's prices and outputs. A price is None where there is no dispatch to price."""

    prices: Sequence[float | None]
    outputs: Sequence[Sequence[float]]  # by interval, and then by generator; before losses
    batteries: Sequence[Sequence[float]] = ()  # by battery, and then by interval
    loads: Sequence[Sequence[float]] = ()  # what each deferrable load takes, likewise
    line_losses: Sequence[float] = ()  # under `dc-losses` and `ac`: its halves of what its lines lose
    ac: Sequence[AcState] = ()  # under `ac`, if it is on a line

    def deferred(self, t: int) -> float:
        """What its deferrable loads take together in interval `t`."""
        return math.fsum(powers[t] for powers in self.loads)

    def costs(self, problem: BusProblem) -> list[float]:
        """Its cost per hour in each interval: the generators', and the batteries' wear."""
        costs = [
            math.fsum([generator.cost(x) for generator, x in zip(generators, outputs, strict=True)])
            for generators, outputs in zip(problem.generators, self.outputs, strict=False)
        ]
        for battery, outputs in zip(problem.batteries, self.batteries, strict=False):
            if battery.wear:
                costs = [a + b for a, b in zip(costs, battery.costs(outputs, problem.lengths), strict=True)]
        return costs

    def battery(self, t: int) -> float:
        """What its batteries give together in interval `t`."""
        return math.fsum(outputs[t] for outputs in self.batteries)

    def net(self, problem: BusProblem, t: int) -> float:
        """What the bus puts into the grid in interval `t`, after all its losses and its demand."""
        made = (x - g.loss(x) for g, x in zip(problem.generators[t], self.outputs[t], strict=True))
        lost_in_lines = self.line_losses[t] if self.line_losses else 0.0
        return math.fsum(made) + self.battery(t) - problem.demands[t] - self.deferred(t) - lost_in_lines


@dataclass(frozen=True)
class Solution:
    """One island's optimum. If it is infeasible, `why` says so in words, and the outputs come as near as any can."""

    buses: Mapping[str, BusSchedule]
    costs: Sequence[float]  # per hour
    mismatch: Sequence[float]  # MW short
    why: str | None = None
    bounded: bool = True  # or one generator could sell to another without limit, at a profit
    flows: Mapping[BusPair, float] | None = None  # in the first interval
    short: Mapping[str, float] = field(default_factory=dict[str, float])  # MW by bus; a surplus is negative
    binding: Sequence[BusPair] = ()  # the edges whose limits cause that
    interval: int | None = None  # of a horizon: the one that `why` speaks of
    cause: str | None = None  # the end of `why`, where what comes before it is the island's whole mismatch
    local: bool = False  # the problem is not convex, so a better dispatch may lie elsewhere
    voltage: VoltageObstacle | None = None  # under `ac`: the one that no dispatch holds within its limits

    def obstacles(self) -> dict[str, object]:
        """The fields that a report gives an infeasible island."""
        fields: dict[str, object] = {}
        if self.binding:
            fields["short"] = dict(self.short)
            fields["binding"] = [list(pair) for pair in self.binding]
        if self.voltage:
            fields["voltage"] = self.voltage._asdict()
        if self.interval is not None:
            fields["interval"] = self.interval
        return fields
