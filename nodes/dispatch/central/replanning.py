"""One island planned again and again, as its horizon rolls on.

From one plan to the next the program keeps its shape, and only its numbers change. So a linear one is formulated once
and kept in the solver, which is several times quicker. One with curved costs or ramps is formulated anew each time.

There is always a plan. Where the limits leave no other way, a load goes without. What a bus then still cannot get, or
cannot be rid of, is *overdrawn* at a penalty far above any price.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ..model.battery import Battery
from ..model.deferrable import LoadProblem
from ..model.generator import Cost, Generator
from ..model.lines import BusPair, Corridor
from ..model.problem import BusProblem, Ramp, Solution, Unsolved
from .formulation import Formulation
from .linear import Array, KeptProgram, Places
from .optimum import solve_island

_PENALTY = 1e3  # times the highest price of a plan, at the least
_LOADS_WORTH = 0.02  # of the penalty
_MOST_KEPT = 400  # programs; loads' windows give one for each time of day


class BusSeries(NamedTuple):
    """What may differ between two plans of one bus. An array has a column for each interval."""

    demands: Array
    lows: Array  # with a row for each generator
    highs: Array
    prices: Array  # the linear term of each one's cost
    batteries: Sequence[Battery] = ()  # of which only the energies may differ
    loads: Sequence[LoadProblem] = ()
    ramps: Mapping[int, Ramp] = {}


class FirstInterval(NamedTuple):
    """One bus's planned powers in the interval that is about to be carried out."""

    outputs: list[float]
    batteries: list[float]
    loads: list[float]
    overdrawn: float  # the MW that it lacks; a surplus is negative


class Replanner:
    def __init__(
        self, generators: Mapping[str, Sequence[Generator]], hours: float, corridors: Mapping[BusPair, Corridor] | None
    ) -> None:
        """`generators` give each bus's curves of cost and loss, and `hours` are those of an interval."""
        self._generators = generators
        self._hours = hours
        self._corridors = corridors
        curves = [each for own in generators.values() for each in own]
        self._is_linear = not any(g.cost.quadratic or g.cost.cubic or g.loss.quadratic for g in curves)
        self._steepest = max((abs(g.marginal_cost(g.max or 0.0) - g.cost.linear) for g in curves), default=0.0)
        self._penalty = 1.0
        self._kept: dict[Hashable, _KeptIsland] = {}

    def plan(self, series: Mapping[str, BusSeries]) -> dict[str, FirstInterval]:
        """Raises Unsolved."""
        dearest = self._steepest + max(float(np.abs(own.prices).max(initial=0.0)) for own in series.values())
        if self._penalty < _PENALTY * dearest:
            self._penalty = 10 * _PENALTY * dearest
            self._kept.clear()
        if self._is_linear and not any(own.ramps for own in series.values()):
            plan = self._kept_for(series).plan(series)
            if plan:
                return plan
        return self._plan_anew(series)

    def _kept_for(self, series: Mapping[str, BusSeries]) -> "_KeptIsland":
        loads = [load for own in series.values() for load in own.loads]
        shape = tuple((tuple(load.limits), *(window.intervals for window in load.windows)) for load in loads)
        if shape not in self._kept:
            if len(self._kept) == _MOST_KEPT:
                self._kept.clear()
            problems = {name: self._template(name, own) for name, own in series.items()}
            self._kept[shape] = _KeptIsland(problems, self._corridors, self._penalty)
        return self._kept[shape]

    def _template(self, name: str, series: BusSeries) -> BusProblem:
        """A problem of the same shape in which no generator is fixed, so that each has a variable in each interval."""
        problem = self._problem(name, series, overdraft=0.0)
        free = tuple(replace(generator, min=0.0, max=1.0) for generator in problem.generators[0])
        loads = [load._replace(waiting_costs=()) for load in problem.loads]
        return problem._replace(generators=[free] * len(problem.demands), loads=loads)

    def _problem(self, name: str, series: BusSeries, overdraft: float | None) -> BusProblem:
        """With a price for an `overdraft`, two more generators give what the bus lacks and take its surplus."""
        extra: list[Generator] = []
        loads = series.loads
        if overdraft is not None:
            extra = [Generator(0.0, None, Cost(linear=overdraft)), Generator(None, 0.0, Cost(linear=-overdraft))]
            loads = [load._replace(worth=_LOADS_WORTH * self._penalty) for load in loads]
        by_interval: list[list[Generator]] = []
        for numbers in zip(series.lows.T.tolist(), series.highs.T.tolist(), series.prices.T.tolist(), strict=True):
            by_interval.append([*map(_with_numbers, self._generators[name], *numbers), *extra])
        demands = series.demands.tolist()
        return BusProblem(demands, by_interval, series.ramps, series.batteries, self._hours, loads=loads)

    def _plan_anew(self, series: Mapping[str, BusSeries]) -> dict[str, FirstInterval]:
        def solved(overdraft: float | None) -> Solution:
            problems = {name: self._problem(name, own, overdraft) for name, own in series.items()}
            return solve_island(problems, self._corridors)

        solution = solved(None)  # the penalty costs this solver accuracy, so it is left out where it can be
        if solution.why:
            solution = solved(self._penalty)
        if not solution.bounded:
            raise Unsolved("one generator could sell to another without end; give one of them a limit")
        plan: dict[str, FirstInterval] = {}
        for name, schedule in solution.buses.items():
            outputs = list(schedule.outputs[0])
            own = len(self._generators[name])
            batteries = [powers[0] for powers in schedule.batteries]
            loads = [powers[0] for powers in schedule.loads]
            plan[name] = FirstInterval(outputs[:own], batteries, loads, math.fsum(outputs[own:]))
        return plan


def _with_numbers(generator: Generator, low: float, high: float, price: float) -> Generator:
    cost = replace(generator.cost, linear=price)
    return Generator(None if math.isinf(low) else low, None if math.isinf(high) else high, cost, generator.loss)


class _KeptIsland:
    """A formulation in the solver, with the places at which each bus's series go."""

    def __init__(
        self, problems: Mapping[str, BusProblem], corridors: Mapping[BusPair, Corridor] | None, penalty: float
    ) -> None:
        """The last two generators of each bus are its overdraft, which is given its price only here.

        The formulation would otherwise take that price for a typical one, and lose the others in its rounding.
        """
        self._program = program = KeptProgram()
        formulation = Formulation(problems, corridors, program=program)
        program.keep()
        self._unit = formulation.unit
        self._spread = formulation.spread
        self._lengths = next(iter(problems.values())).lengths
        self._places = {name: formulation.places(name) for name in problems}
        outputs = {name: np.array(own.outputs, dtype=np.int32).T for name, own in self._places.items()}
        self._outputs = _joined([each[:-2] for each in outputs.values()])
        self._costs = np.array(program.linear)
        for place, low, high, price in (-2, 0.0, math.inf, penalty), (-1, -math.inf, 0.0, -penalty):
            variables = _joined([each[place] for each in outputs.values()])
            program.set_bounds(variables, np.full(len(variables), low), np.full(len(variables), high))
            program.set_costs(variables, self._costs[variables] + price / self._spread)

        # What the formulation made of each cost and each balance, without the template's own prices and demands.
        for name, problem in problems.items():
            for variables, generator in zip(outputs[name], problem.generators[0], strict=True):
                self._costs[variables] -= generator.cost.linear / self._spread
        self._balances, at = np.unique([own.balances for own in self._places.values()], return_inverse=True)
        self._balance_of = dict(zip(problems, at.reshape(len(problems), -1), strict=True))
        self._sides = np.array([program.side(row) for row in self._balances])
        for name, problem in problems.items():
            self._sides[self._balance_of[name]] -= np.array(problem.demands) / self._unit

        self._levels = _joined([own.levels for own in self._places.values()])
        self._rows = _joined([self._balances, *(own.windows for own in self._places.values())])

    def plan(self, series: Mapping[str, BusSeries]) -> dict[str, FirstInterval] | None:
        """None if the solver finds no optimum."""
        self._set_generators(list(series.values()))
        self._set_batteries([battery for own in series.values() for battery in own.batteries])
        self._set_demands(series)
        self._set_waiting_costs(series)
        values = self._program.optimum()
        if values is None:
            return None
        return {name: self._first_interval(name, values) for name in series}

    def _set_generators(self, series: Sequence[BusSeries]) -> None:
        program = self._program
        lows = np.concatenate([own.lows for own in series], axis=None)
        highs = np.concatenate([own.highs for own in series], axis=None)
        prices = np.concatenate([own.prices for own in series], axis=None)
        program.set_bounds(self._outputs, lows / self._unit, highs / self._unit)
        program.set_costs(self._outputs, self._costs[self._outputs] + prices / self._spread)

    def _set_batteries(self, batteries: Sequence[Battery]) -> None:
        if batteries:
            lows = np.concatenate([np.array(each.floors(self._lengths)) - each.initial for each in batteries])
            highs = np.repeat([each.top - each.initial for each in batteries], len(self._lengths))
            self._program.set_bounds(self._levels, lows / self._unit, highs / self._unit)

    def _set_demands(self, series: Mapping[str, BusSeries]) -> None:
        sides = self._sides.copy()
        for name, own in series.items():
            sides[self._balance_of[name]] += own.demands / self._unit
        windows = [window for own in series.values() for load in own.loads for window in load.windows]
        lows = np.concatenate([sides, [window.least / self._unit for window in windows]])
        highs = np.concatenate([sides, [window.most / self._unit for window in windows]])
        self._program.set_ranges(self._rows, lows, highs)

    def _set_waiting_costs(self, series: Mapping[str, BusSeries]) -> None:
        for name, own in series.items():
            for load, powers in zip(own.loads, self._places[name].loads, strict=True):
                open_in = [t for t, variable in enumerate(powers) if variable is not None]
                variables = np.array([powers[t] for t in open_in], dtype=np.int32)
                costs = np.array(load.waiting_costs or [0.0] * len(powers))[open_in]
                self._program.set_costs(variables, self._costs[variables] + costs / self._spread)

    def _first_interval(self, name: str, values: Sequence[float]) -> FirstInterval:
        def power(variable: int | None) -> float:
            return 0.0 if variable is None else values[variable] * self._unit

        places = self._places[name]
        *outputs, lacking, spilled = map(power, places.outputs[0])
        batteries = [power(pairs[0][0]) - power(pairs[0][1]) for pairs in places.batteries]
        return FirstInterval(outputs, batteries, [power(own[0]) for own in places.loads], lacking + spilled)


def _joined(parts: Sequence[Sequence[int] | Sequence[Sequence[int]] | Places]) -> Places:
    return np.concatenate([np.array(part, dtype=np.int32) for part in parts], axis=None)
