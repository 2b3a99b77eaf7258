"""An island's dispatch as a convex program.

Powers are in units of the mean demand, angles in those of the typical line, and costs count from the typical
price, so that the solver's tolerances mean the same on a village and on a continent.
"""

import itertools
import math
import statistics
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..model.battery import Battery
from ..model.deferrable import LoadProblem
from ..model.generator import Generator, lower_hull
from ..model.lines import BusPair, Corridor, EdgeLoss, groups_of
from ..model.problem import BusProblem, BusSchedule, Ramp
from .ac_rows import AcRows, AcTerms
from .conic import Affine, Program, SolverResult

_LAST_RESORT = 100.0  # the weight of a shortfall where there is no demand to shed, or of a surplus with no source
_LACK = 1e-3  # the weight of what a deferrable load lacks, against a shortfall
_WEAR = 1e-7  # a token cost of using a battery, so that it never churns where energy is free


class _Unit(NamedTuple):
    generator: Generator
    output: int | None  # None where it is fixed
    net: int | None  # only where the loss is bent


class BusPlaces(NamedTuple):
    """Where one bus's data went in the program, for those who change the numbers and solve it again."""

    balances: list[int]  # its equation in each interval
    outputs: list[list[int | None]]  # by interval, and then by generator; None where it is fixed
    batteries: list[list[tuple[int, int]]]  # discharge and charge, by battery and then by interval
    levels: list[list[int]]  # likewise, counted from the initial energy
    loads: list[list[int | None]]
    windows: list[int]  # the rows that hold each window's energy, load after load


class Tangent(NamedTuple):
    """Where an edge's loss is linearised, in one interval."""

    flow: float = 0.0
    price: float = 0.0  # at which moving away from that flow is charged for the loss that the tangent leaves out


class Losses(NamedTuple):
    """The edges that lose power, and each one's tangent in each interval."""

    edges: Mapping[BusPair, EdgeLoss]
    tangents: Sequence[Mapping[BusPair, Tangent]]


class Formulation:
    """An island's program, and the way back from the solver's variables to MW and prices."""

    def __init__(
        self,
        problems: Mapping[str, BusProblem],
        corridors: Mapping[BusPair, Corridor] | None,
        *,
        elastic: bool = False,
        losses: Losses | None = None,
        ac: AcTerms | None = None,
        program: Program | None = None,
    ) -> None:
        """With no corridors the buses share one balance. An `elastic` one minimises what is short, and not cost.

        With `ac`, the corridors are only the links, since it holds the lines.
        """
        self.problems, self.corridors, self.program = problems, corridors, program or Program()
        self._elastic = elastic
        self.losses = losses
        self.count = count = len(next(iter(problems.values())).demands)
        demands = [abs(demand) for problem in problems.values() for demand in problem.demands if demand]
        self.unit = statistics.fmean(demands) if demands else 1.0
        self.centre, self.spread = (0.0, 1.0) if elastic else self._price_scale()
        self._node = {name: 0 if corridors is None else n for n, name in enumerate(problems)}
        nodes = max(self._node.values()) + 1
        self._terms: list[list[list[tuple[int, float]]]] = [[[] for _ in range(nodes)] for _ in range(count)]
        self._sides = [[0.0] * nodes for _ in range(count)]
        self._units: dict[str, list[list[_Unit]]] = {}
        self._slacks: dict[str, list[list[tuple[int, float]]]] = {}
        self._batteries: dict[str, list[list[tuple[int, int]]]] = {}  # discharge and charge
        self._levels: dict[str, list[list[int]]] = {name: [] for name in problems}
        self._loads: dict[str, list[list[int | None]]] = {}
        self._windows: dict[str, list[int]] = {name: [] for name in problems}
        # The first interval counts only for what is left of it, and so do its variables' costs.
        self._share = min(problem.share for problem in problems.values())
        self._of_first_interval: list[int] = []
        self._flows: list[dict[BusPair, tuple[int, list[int]]]] = []
        for name, problem in problems.items():
            self._add_bus(name, problem)
        for x in self._of_first_interval:
            self.program.linear[x] *= self._share
            self.program.quadratic[x] *= self._share
        if corridors:
            self._add_corridors(corridors)
        if losses:
            self._add_losses(losses)
        self.ac = ac and AcRows(self, ac, elastic=elastic)
        self._balances = [
            [self.program.equal(terms, side / self.unit) for terms, side in zip(*rows, strict=True)]
            for rows in zip(self._terms, self._sides, strict=True)
        ]

    def _price_scale(self) -> tuple[float, float]:
        """The typical marginal cost, and how far the others typically lie from it."""
        free = [g for problem in self.problems.values() for g in problem.generators[0] if g.low < g.high]
        reach = self.unit * len(self.problems)
        prices = [g.marginal_cost(min(max(x, g.low), g.high)) for g in free for x in (0.0, reach)] or [0.0]
        centre = statistics.median(prices)
        return centre, statistics.median([abs(p - centre) for p in prices if p != centre] or [1.0])

    def inject(self, name: str, t: int, x: int, factor: float = 1.0) -> None:
        """Let a variable put power into a bus."""
        self._terms[t][self._node[name]].append((x, factor))
        self.program.linear[x] -= factor * self.centre / self.spread

    def export(self, name: str, t: int, x: int, factor: float = 1.0, constant: float = 0.0) -> None:
        """Let the grid take a variable's power, and `constant` MW, out of a bus."""
        self._terms[t][self._node[name]].append((x, -factor))
        self._sides[t][self._node[name]] += constant
        self.program.linear[x] += self.weight(t) * factor * self.centre / self.spread  # as in `inject`

    def shed(self, name: str, t: int) -> int | None:
        """In an elastic program, the variable of the demand that a bus goes without, if it has any."""
        if self._elastic and self.problems[name].demands[t] > 0:
            return self._slacks[name][t][0][0]
        return None

    def weight(self, t: int) -> float:
        """The share of an interval that is still to come, by which its costs count."""
        return 1.0 if t else self._share

    def _add_bus(self, name: str, problem: BusProblem) -> None:
        """A bus's demand, generators, ramps and batteries and, in an elastic program, its right to fall short."""
        self._units[name], self._slacks[name] = [], []
        for t, (demand, generators) in enumerate(zip(problem.demands, problem.generators, strict=True)):
            self._sides[t][self._node[name]] += demand
            variables = len(self.program.linear)
            self._units[name].append([self._add_generator(name, t, generator) for generator in generators])
            if self._elastic:
                wanted = max(demand, 0.0) + sum(load.limits[t] for load in problem.loads)
                wanted += sum(max(-g.high, 0.0) + max(g.loss.constant, 0.0) for g in generators)
                forced = max(-demand, 0.0) + sum(max(g.low, 0.0) for g in generators)
                slacks: list[tuple[int, float]] = []
                weight = 1 + 1e-3 * (self.count - 1 - t) / self.count  # a shortage that can wait, waits
                for sign, room in ((1.0, wanted / self.unit), (-1.0, forced / self.unit)):
                    slacks += [(self.program.variable(0.0, room, weight), sign)] if room else []
                    slacks.append((self.program.variable(0.0, math.inf, weight * _LAST_RESORT), sign))
                for x, sign in slacks:
                    self.inject(name, t, x, sign)
                self._slacks[name].append(slacks)
            if not t:
                self._of_first_interval += range(variables, len(self.program.linear))
        for place, ramp in problem.ramps.items():
            self._add_ramp([units[place] for units in self._units[name]], ramp)
        self._batteries[name] = [self._add_battery(name, battery, problem.lengths) for battery in problem.batteries]
        self._loads[name] = [self._add_load(name, load, problem.lengths) for load in problem.loads]

    def _add_load(self, name: str, load: LoadProblem, hours: Sequence[float]) -> list[int | None]:
        """Returns the variable of its power in each interval that it is open in."""
        powers: list[int | None] = [None] * self.count
        for window in load.windows:
            terms: list[tuple[int, float]] = []
            for t in window.intervals:
                powers[t] = x = self.program.variable(0.0, load.limits[t] / self.unit)
                self.inject(name, t, x, -1.0)
                if load.waiting_costs:
                    self.program.linear[x] += load.waiting_costs[t] / self.spread
                terms.append((x, hours[t]))
            if math.isfinite(load.worth):  # it may go without, and does so before any demand falls short
                cost = _LACK if self._elastic else load.worth / self.spread
                terms.append((self.program.variable(0.0, math.inf, cost), self.problems[name].hours))
            self._windows[name] += self.program.between(terms, window.least / self.unit, window.most / self.unit)
        if powers[0] is not None:
            self._of_first_interval.append(powers[0])
        return powers

    def _add_ramp(self, units: list[_Unit], ramp: Ramp) -> None:
        levels: list[tuple[int | None, float]] = [] if ramp.start is None else [(None, ramp.start)]
        levels += [(each.output, each.generator.low if each.output is None else 0.0) for each in units]
        for (before, fixed_before), (after, fixed) in itertools.pairwise(levels):
            if terms := [(x, sign) for x, sign in ((after, 1.0), (before, -1.0)) if x is not None]:
                ends = ((sign * ramp.limit - fixed + fixed_before) / self.unit for sign in (-1, 1))
                self.program.between(terms, *ends)

    def _add_battery(self, name: str, battery: Battery, hours: Sequence[float]) -> list[tuple[int, int]]:
        """Returns the variables of its discharge and its charge, in each interval."""
        program, unit = self.program, self.unit
        pairs: list[tuple[int, int]] = []
        previous: list[tuple[int, float]] = []
        self._levels[name].append([])
        for t, floor in enumerate(battery.floors(hours)):
            wear = 0.0 if self._elastic else (battery.wear or 0.0) / self.spread
            given = program.variable(0.0, math.inf if battery.power else 0.0, _WEAR + wear)
            taken = program.variable(0.0, math.inf if battery.most_charge else 0.0, _WEAR)
            # It shares the interval between discharging and charging.
            most = battery.power or battery.most_charge
            program.between([(given, 1.0), (taken, most / (battery.most_charge or 1.0))], -math.inf, most / unit)
            if not t:
                self._of_first_interval += [given, taken]
            # It counts from the initial energy, so that a vast battery has far limits and no vast numbers.
            level = program.variable((floor - battery.initial) / unit, (battery.top - battery.initial) / unit)
            change = [(given, hours[t] / battery.discharge_efficiency), (taken, -hours[t] * battery.charge_efficiency)]
            program.equal([(level, 1.0), *change, *previous], 0.0)
            self.inject(name, t, given)
            self.inject(name, t, taken, -1.0)
            previous = [(level, -1.0)]
            pairs.append((given, taken))
            self._levels[name][-1].append(level)
        return pairs

    def _add_generator(self, name: str, t: int, generator: Generator) -> _Unit:
        program, unit, loss, low, high = self.program, self.unit, generator.loss, generator.low, generator.high
        if low == high:
            self._sides[t][self._node[name]] -= low - loss(low)
            return _Unit(generator, None, None)
        x, net = program.variable(low / unit, high / unit), None
        if loss.quadratic:
            net = program.variable((low - loss(low)) / unit)
            left = Affine([(x, 1 - loss.linear), (net, -1.0)], -loss.constant / unit)
            program.square_within(Affine([(x, math.sqrt(loss.quadratic * unit))]), left, Affine((), 1.0))
            self.inject(name, t, net)
        else:
            self._sides[t][self._node[name]] += loss.constant
            self.inject(name, t, x, 1 - loss.linear)
        if not self._elastic:
            self._add_cost(x, generator)
        return _Unit(generator, x, net)

    def _add_cost(self, x: int, generator: Generator) -> None:
        program, unit, spread, cost = self.program, self.unit, self.spread, generator.cost
        linear, quadratic = cost.linear, cost.quadratic
        if cost.points:  # the first segment, and what each other one adds to it
            hull = lower_hull(cost.points)
            slopes = [(y1 - y0) / (x1 - x0) for (x0, y0), (x1, y1) in itertools.pairwise(hull)]
            linear = slopes[0]
            for (knot, _), (before, after) in zip(hull[1:], itertools.pairwise(slopes), strict=False):
                past = program.variable(0.0, math.inf, (after - before) / spread)
                program.between([(x, 1.0), (past, -1.0)], -math.inf, knot / unit)
        elif cost.cubic:  # about the limit at which it is least bent, so that every term is convex
            end, sign = (generator.low, 1.0) if cost.cubic > 0 else (generator.high, -1.0)
            linear, quadratic = linear - 3 * cost.cubic * end**2, quadratic + 3 * cost.cubic * end
            far = Affine([(x, sign)], -sign * end / unit)
            square, cube = program.variable(), program.variable(linear=abs(cost.cubic) * unit**2 / spread)
            program.square_within(far, Affine([(square, 1.0)]), Affine((), 1.0))
            program.square_within(Affine([(square, 1.0)]), far, Affine([(cube, 1.0)]))
        program.linear[x] += linear / spread
        program.quadratic[x] += max(quadratic, 0.0) * unit / spread

    def _add_corridors(self, corridors: Mapping[BusPair, Corridor]) -> None:
        """A flow for each edge and interval, tied to its ends' angles unless it is a link."""
        program, node, unit = self.program, self._node, self.unit
        wired = {pair: abs(each.susceptance) for pair, each in corridors.items() if each.susceptance}
        typical = statistics.median(wired.values()) if wired else 1.0
        zones = groups_of(len(node), ((node[a], node[b]) for a, b in wired))
        for terms in self._terms:
            angles = [None if zone == n else program.variable() for n, zone in enumerate(zones)]
            self._flows.append(flows := {})
            for (a, b), (susceptance, offset, low, high) in corridors.items():
                f = program.variable()
                flows[a, b] = f, program.between([(f, 1.0)], low / unit, high / unit)
                terms[node[a]].append((f, -1.0))
                terms[node[b]].append((f, 1.0))
                if susceptance:
                    ratio = typical / susceptance
                    scale = 1 / max(abs(ratio), 1.0)
                    ends = [(x, k) for x, k in ((angles[node[a]], -scale), (angles[node[b]], scale)) if x is not None]
                    program.equal([(f, ratio * scale), *ends], ratio * scale * offset / unit)

    def _add_losses(self, losses: Losses) -> None:
        """Both ends of an edge supply the tangent to their half of its loss."""
        for t, tangents in enumerate(losses.tangents):
            weight = 1.0 if t else self._share
            for pair, loss in losses.edges.items():
                flow, price = tangents[pair]
                f = self._flows[t][pair][0]
                for node in map(self._node.__getitem__, pair):
                    self._terms[t][node].append((f, -loss.slope(flow)))
                    self._sides[t][node] += loss.at(flow) - loss.slope(flow) * flow
                    self.program.linear[f] += weight * loss.slope(flow) * self.centre / self.spread  # as in `inject`
                curvature = weight * loss.k * price / self.spread
                self.program.quadratic[f] += curvature * self.unit
                self.program.linear[f] -= 2 * curvature * flow

    def line_losses(self, result: SolverResult) -> dict[str, list[float]]:
        """Each bus's halves of what its lines lose in each interval, which is nothing where losses are ignored."""
        if not self.losses:
            return {name: [] for name in self.problems}
        lost = {name: [0.0] * self.count for name in self.problems}
        for t in range(self.count):
            flows = self.flows(result, t)
            for pair, loss in self.losses.edges.items():
                for name in pair:
                    lost[name][t] += loss.at(flows[pair])
        return lost

    def charge_excess(self, pair: BusPair, low: float, high: float) -> None:
        """Let an edge's flow leave these bounds, at a cost."""
        excess, f = self.program.variable(0.0, math.inf, 1.0), self._flows[0][pair][0]
        self.program.between([(f, 1.0), (excess, -1.0)], -math.inf, high / self.unit)
        self.program.between([(f, 1.0), (excess, 1.0)], low / self.unit, math.inf)

    def places(self, name: str) -> BusPlaces:
        balances = [rows[self._node[name]] for rows in self._balances]
        outputs = [[unit.output for unit in units] for units in self._units[name]]
        return BusPlaces(
            balances, outputs, self._batteries[name], self._levels[name], self._loads[name], self._windows[name]
        )

    def prices(self, result: SolverResult, name: str) -> list[float]:
        """A bus's λ in each interval."""
        duals = [result.prices[rows[self._node[name]]] for rows in self._balances]
        duals[0] /= self._share
        return [self.centre + self.spread * dual for dual in duals]

    def schedules(self, result: SolverResult, *, priced: bool) -> dict[str, BusSchedule]:
        lost = self.line_losses(result)
        found = {name: self._schedule(result, name, priced)._replace(line_losses=lost[name]) for name in self.problems}
        return self.ac.with_states(result, found) if self.ac else found

    def _schedule(self, result: SolverResult, name: str, priced: bool) -> BusSchedule:
        prices = self.prices(result, name) if priced else [None] * self.count
        loads = [
            [0.0 if x is None else max(result.values[x], 0.0) * self.unit for x in own] for own in self._loads[name]
        ]
        return BusSchedule(prices, self.outputs(result, name), self.batteries(result, name), loads)

    def outputs(self, result: SolverResult, name: str) -> list[list[float]]:
        """A bus's generators' outputs in each interval."""
        return [[self._output(result, unit) for unit in units] for units in self._units[name]]

    def batteries(self, result: SolverResult, name: str) -> list[list[float]]:
        """Each of a bus's batteries' outputs, over the intervals."""
        values = result.values
        return [[self.unit * (values[out] - values[into]) for out, into in pairs] for pairs in self._batteries[name]]

    def _output(self, result: SolverResult, unit: _Unit) -> float:
        generator = unit.generator
        if unit.output is None:
            return generator.low
        x = result.values[unit.output] * self.unit
        if unit.net is not None:  # a free generator might otherwise show more than it delivers
            loss = generator.loss
            keep, total = 1 - loss.linear, result.values[unit.net] * self.unit + loss.constant
            x = 2 * total / (keep + math.sqrt(max(keep**2 - 4 * loss.quadratic * total, 0.0)))
        near = 1e-9 * self.unit  # an interior point never quite reaches a limit
        return generator.low if x <= generator.low + near else generator.high if x >= generator.high - near else x

    def flows(self, result: SolverResult, t: int = 0) -> dict[BusPair, float]:
        """Each edge's flow in one interval."""
        return {
            pair: result.values[f] * self.unit for flows in self._flows[t : t + 1] for pair, (f, _) in flows.items()
        }

    def shortfalls(self, result: SolverResult, name: str) -> list[float]:
        """The MW that a bus is short in each interval of an elastic program."""
        return [self.unit * sum(sign * result.values[x] for x, sign in slacks) for slacks in self._slacks[name]]

    def binding(self, result: SolverResult, t: int) -> list[BusPair]:
        """The edges whose limits hold the answer back, the hardest first."""
        pressures = {
            pair: max((result.pressures[row] for row in rows), default=1.0 if corridor.low == corridor.high else 0.0)
            for flows in self._flows[t : t + 1]
            for (pair, (_, rows)), corridor in zip(flows.items(), (self.corridors or {}).values(), strict=True)
        }
        return sorted((pair for pair in pressures if pressures[pair] > 1e-4), key=lambda pair: -pressures[pair])
