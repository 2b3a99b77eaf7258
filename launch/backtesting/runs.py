"""One way of running a site, an interval at a time: on plans, or with batteries that only follow the meter."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from msgspec.structs import replace

from ...nodes.dispatch.central.linear import Array
from ...nodes.dispatch.central.replanning import BusSeries, FirstInterval, Replanner
from ...nodes.dispatch.central.single_price import optimum
from ...nodes.dispatch.model.connection import net_import
from ...nodes.dispatch.model.deferrable import LoadProblem
from ...nodes.dispatch.model.generator import Cost, Generator
from ...nodes.dispatch.model.problem import Ramp
from ...nodes.ledger.books import Books, Powers, Terms
from ...nodes.ledger.steady import Intent, SteadySite
from .forecasts import Forecasts
from .lines import LineLimits
from .past import BusPast, Past

_TIE = 5e-5  # of the buying price: by how much the present interval is made dearer than the horizon's last
_ROUNDING = 1e-6  # of a power


class Run:
    """With no plan. A load takes its energy as soon as its window opens."""

    def __init__(self, past: Past, *, batteries: bool = True) -> None:
        self._past = past
        self._has_batteries = batteries
        self.site = SteadySite([each.initial for each in past.batteries if batteries], past.is_sunlit)
        self._loads = [load for bus in past.buses.values() for load in bus.day.deferrable]
        self.served = 0.0  # the MWh that the loads have had
        self.unserved = 0.0  # and that they lacked when their windows closed
        self.overdrawn = 0  # intervals in which even a plan could not keep within the limits
        self.over_lines = 0.0  # the MWh beyond the limit of the worst line
        self._lines = LineLimits(past, past.corridors) if past.corridors else None

    @property
    def stored(self) -> float:
        return sum(self.site.levels)

    def step(self, t: int, terms: Terms) -> Books:
        """Carry out interval `t`, and return its books."""
        if not self._has_batteries:
            terms = terms._replace(batteries=())
        self._leave_out_cut_windows(t)
        powers = self._carry_out(t, terms)
        self._serve(t, powers.loads)
        if self._lines:
            self.over_lines += self._lines.excess(t, powers) * self._past.horizon.hours
        books = Books()
        books.enter(terms, powers, self._past.horizon.step)
        return books

    def _carry_out(self, t: int, terms: Terms) -> Powers:
        past = self._past
        hours = past.horizon.hours
        wanted = [sum(window.most for window in each.windows) / hours for each in self._load_problems(t, 1)]
        # One whose max is a series may still be an engine, which nobody would run at a loss.
        pairs = zip(terms.generators, past.is_sunlit, strict=True)
        is_free = [sunlit and g.marginal_cost(g.high) <= max(terms.buy, 0.0) for g, sunlit in pairs]
        lowest = [None if free else _idle(g) for g, free in zip(terms.generators, is_free, strict=True)]
        powers = self.site.carry_out(terms, past.demand(t), Intent(lowest, wanted), hours)
        if all(is_free):
            return powers
        return _with_fuel(terms, powers, is_free)

    def _leave_out_cut_windows(self, t: int) -> list[int]:
        """A load needs nothing in a window that the backtest does not hold whole. Returns those that it changed."""
        horizon = self._past.horizon
        changed: list[int] = []
        for n, load in enumerate(self._loads):
            opens, closes = next(load.windows(horizon.begins(t), horizon.zone))
            if load.need(opens) and not self._past.holds(opens, closes):
                self._loads[n] = replace(load, left=0.0, window=opens)
                changed.append(n)
        return changed

    def _load_problems(self, t: int, intervals: int) -> list[LoadProblem]:
        horizon = self._past.horizon
        return [load.problem(horizon.begins(t), [horizon.hours] * intervals, horizon.zone) for load in self._loads]

    def _serve(self, t: int, powers: Sequence[float]) -> None:
        """Count what each load took in an interval."""
        horizon = self._past.horizon
        for n, (load, power) in enumerate(zip(self._loads, powers, strict=True)):
            opens, closes = next(load.windows(horizon.begins(t), horizon.zone))
            left = max(load.need(opens) - power * horizon.hours, 0.0)
            self._loads[n] = replace(load, left=left, window=opens)
            self.served += power * horizon.hours
            if closes <= horizon.begins(t + 1) + 1e-3 and left > _ROUNDING * load.energy:
                self.unserved += left


def _idle(generator: Generator) -> float:
    return min(max(0.0, generator.low), generator.high)


def _with_fuel(terms: Terms, powers: Powers, is_free: Sequence[bool]) -> Powers:
    """With no plan, a generator that burns fuel runs where it beats the utility's price, or the connection is full."""
    places = [n for n, free in enumerate(is_free) if not free]
    fuelled = [terms.generators[n] for n in places]
    bought = Generator(0.0, terms.limits.imports, Cost(linear=terms.buy))
    sold = Generator(-terms.limits.exports, 0.0, Cost(linear=min(terms.sell, terms.buy)))
    outputs = list(powers.generators)
    demand = powers.grid + sum(outputs[n] - terms.generators[n].loss(outputs[n]) for n in places)
    for n, output in zip(places, optimum([*fuelled, bought, sold], demand).outputs, strict=False):
        outputs[n] = output
        demand -= output - terms.generators[n].loss(output)
    return powers._replace(grid=demand, generators=outputs)


class PlannedRun(Run):
    """It plans the horizon anew in each interval, and follows that plan by the merit order."""

    def __init__(self, past: Past, *, foresight: bool) -> None:
        super().__init__(past)
        horizon = past.horizon
        generators = {name: bus.data.generators for name, bus in past.buses.items()}
        self._replanner = Replanner(generators, horizon.hours, past.corridors)
        self._forecasts = {name: Forecasts(bus, horizon, foresight=foresight) for name, bus in past.buses.items()}
        self._sooner = np.linspace(_TIE, 0.0, horizon.intervals)
        self._outputs = [
            outlook.initial_output
            for bus in past.buses.values()
            for outlook in bus.day.outlooks[: len(bus.data.own_generators)]
        ]

    def _carry_out(self, t: int, terms: Terms) -> Powers:
        past = self._past
        series = self._series(t)
        plan = self._replanner.plan(series)
        powers = self.site.carry_out(terms, past.demand(t), self._intent(series, plan), past.horizon.hours)
        self._outputs = list(powers.generators)
        return powers

    def _series(self, t: int) -> dict[str, BusSeries]:
        past = self._past
        intervals = past.horizon.intervals
        tie = self._sooner * (np.abs(past.buy[t : t + intervals]).max() or 1.0)
        levels = iter(self.site.levels)
        waiting_costs = (2 * (tie[0] - tie)).tolist()  # which outweigh the gain from buying later
        loads = (load._replace(waiting_costs=waiting_costs) for load in self._load_problems(t, intervals))
        outputs = iter(self._outputs)
        found: dict[str, BusSeries] = {}
        for name, bus in past.buses.items():
            series = self._forecasts[name].ahead(t)
            _break_ties(bus, series, tie)
            found[name] = series._replace(
                batteries=[replace(battery, initial=next(levels)) for battery in bus.day.batteries],
                loads=[next(loads) for _ in bus.day.deferrable],
                ramps=self._ramps(bus, [next(outputs) for _ in bus.is_sunlit]),
            )
        return found

    def _ramps(self, bus: BusPast, outputs: Sequence[float | None]) -> dict[int, Ramp]:
        """Those of generators that burn fuel. The sun keeps to none."""
        ramps: dict[int, Ramp] = {}
        for place, output in enumerate(outputs):
            ramp = bus.day.outlooks[place].ramp
            if ramp is not None and not bus.is_sunlit[place]:
                ramps[place] = Ramp(ramp * self._past.horizon.hours, output)
        return ramps

    def _intent(self, series: Mapping[str, BusSeries], plan: Mapping[str, FirstInterval]) -> Intent:
        generators: list[float | None] = []
        for name, bus in self._past.buses.items():
            for place, is_sunlit in enumerate(bus.is_sunlit):
                output = plan[name].outputs[place]
                forecast = series[name].highs.item(place, 0)
                is_free = is_sunlit and output >= forecast - _ROUNDING * abs(forecast)
                generators.append(None if is_free else output)
        overdrawn = math.fsum(each.overdrawn for each in plan.values())
        grid = net_import(plan[self._past.connected].outputs)
        self.overdrawn += abs(overdrawn) > _ROUNDING * abs(grid) + 1e-12
        loads = [max(power, 0.0) for each in plan.values() for power in each.loads]
        return Intent(
            generators, loads, [power for each in plan.values() for power in each.batteries], grid + overdrawn
        )


def _break_ties(bus: BusPast, series: BusSeries, tie: Array) -> None:
    """Among plans of equal cost, take the one that buys, sells and curtails as late as it can. Loads go early.

    A fleet gets that plan from `with_ties_broken`. Here the prices lean, so that only one interval need be read back.
    """
    for place, is_sunlit in enumerate(bus.is_sunlit):
        if is_sunlit:
            series.prices[place] -= tie
    if bus.data.connection:
        series.prices[bus.data.connection.imported] += tie
        series.prices[bus.data.connection.exported] -= tie
