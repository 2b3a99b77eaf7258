"""A bus's proposal for one round, and the agreement that it may become. Lists have a value for each interval."""

import math
from collections.abc import Mapping, Sequence

import msgspec

from ..laws.law import Law
from ..model.ac_bus import AcState
from ..model.ac_lines import AcSite, Boundary
from ..model.generator import Generator
from ..model.problem import BusProblem, BusSchedule
from .messages import Verdict

_ROUNDING = 1e-4  # of a generator's max


class Proposal(msgspec.Struct):
    """The law's working at one moment. It keeps the bus's own limits, whenever it is taken."""

    first: int  # the number of its first interval
    demands: list[float]  # with the deferrable loads
    outputs: list[list[float]]  # by interval, and then by generator
    batteries: list[list[float]]  # by battery, and then by interval
    prices: list[float]
    net: list[float]  # MW into the grid
    cost: float  # per hour, as a mean over the intervals
    flows: dict[str, list[float]] = {}  # with lines: the export to each live neighbour
    angles: dict[str, list[float]] = {}  # and the angle at the middle of that line
    loads: list[list[float]] = []  # by deferrable load, and then by interval
    line_losses: list[float] = []  # its halves of what its lines lose, which `net` has had taken off
    at_max: list[list[int]] = []  # by interval, the places of the generators that give all that they can
    # Under `network: ac`.
    ac: list[AcState] = []
    reactive: dict[str, list[float]] = {}  # the Mvar at the middle of the line to each live neighbour
    squares: dict[str, list[float]] = {}  # and the squared voltage there
    boundaries: dict[str, Boundary] = {}  # this end of each line in the first interval, to hold if it falls silent

    @classmethod
    def of(cls, problem: BusProblem, schedule: BusSchedule) -> "Proposal":
        times = range(len(problem.demands))
        return cls(
            first=problem.first,
            demands=[problem.demands[t] + schedule.deferred(t) for t in times],
            outputs=[list(outputs) for outputs in schedule.outputs],
            batteries=[list(outputs) for outputs in schedule.batteries],
            prices=[price or 0.0 for price in schedule.prices],
            net=[schedule.net(problem, t) for t in times],
            cost=math.fsum(schedule.costs(problem)) / len(times),
            loads=[list(powers) for powers in schedule.loads],
            line_losses=list(schedule.line_losses),
            at_max=list(map(_at_max, problem.generators, schedule.outputs)),
            ac=list(schedule.ac),
        )

    def add_lines(self, laws: Sequence[Law], neighbours: Sequence[str]) -> None:
        """Take the flows and angles that each interval's law has on the edges to these neighbours."""
        for name in neighbours:
            self.flows[name] = [law.flow(name) or 0.0 for law in laws]
            angles = [angle for law in laws if (angle := law.middle_angle(name)) is not None]
            if len(angles) == len(laws):
                self.angles[name] = angles

    def add_wires(self, site: AcSite, held: Mapping[str, Boundary]) -> None:
        """Under `network: ac`, after `add_lines`: work out each line's middle from the voltages that are proposed."""
        self.boundaries = dict(held)
        for name in self.flows.keys() & site.halves.keys():
            if self.ac and all(name in state.exports for state in self.ac):
                self.boundaries[name] = *self.ac[0].exports[name], self.ac[0].voltage ** 2
                middles = [site.halves[name].middle_of(state, name) for state in self.ac]
                self.flows[name] = [middle.active for middle in middles]
                self.reactive[name] = [middle.reactive for middle in middles]
                self.squares[name] = [middle.square for middle in middles]
                self.angles[name] = [middle.angle for middle in middles]

    def limits(self, t: int) -> list[float | None]:
        """What each generator must be held down to, or None for one that may give all that it can."""
        unlimited = self.at_max[t] if self.at_max else ()
        return [None if place in unlimited else output for place, output in enumerate(self.outputs[t])]

    def controlled(self, t: int) -> list[float]:
        """Every power that a setpoint gives: those of `devices`, and then what each deferrable load takes."""
        return [*self.devices(t), *(powers[t] for powers in self.loads)]

    def devices(self, t: int) -> list[float]:
        """The output of each generator and then each battery, `t` intervals after the first."""
        return [*self.outputs[t], *(outputs[t] for outputs in self.batteries)]


def _at_max(generators: Sequence[Generator], outputs: Sequence[float]) -> list[int]:
    pairs = enumerate(zip(generators, outputs, strict=True))
    return [place for place, (g, x) in pairs if g.max is not None and x >= g.max - _ROUNDING * abs(g.max)]


class Agreement(msgspec.Struct):
    """A proposal that the island has agreed on."""

    verdict: Verdict
    basis: int  # the round in which it was first agreed; later ones have renewed it
    plan: Proposal
    exports: dict[str, list[float]]  # to each neighbour, which are held if it falls silent; none on an open edge

    def exports_from(self, neighbour: str, first: int) -> list[float]:
        """To one neighbour, from the interval `first` on. Past the plan's end they repeat."""
        exports = self.exports[neighbour]
        start = (first - self.plan.first) % len(exports) if exports else 0
        return exports[start:] + exports[:start]


def added(first: Sequence[float], second: Sequence[float]) -> list[float]:
    """Interval by interval. An empty list adds nothing."""
    if not (first and second):
        return list(first or second)
    return [a + b for a, b in zip(first, second, strict=True)]


def least(first: Sequence[float], second: Sequence[float]) -> list[float]:
    """Interval by interval. An empty list sets no bound."""
    if not (first and second):
        return list(first or second)
    return list(map(min, first, second))


def total(lists: Mapping[str, Sequence[float]]) -> list[float]:
    """The sum of those that are not empty, which is empty if all are."""
    return [math.fsum(values) for values in zip(*filter(None, lists.values()), strict=True)]
