"""One bus's horizon: its forecasts, its ramps and its batteries.

A series starts at the current interval and repeats when it runs out, so one value stands for all. The bus's own
demand and generators are those of the current interval, where a measurement may have replaced the forecast.
"""

from collections.abc import Sequence
from typing import Annotated, TypeVar

import msgspec
from msgspec.structs import replace

from .battery import Battery
from .generator import LIMIT, Generator, Number
from .problem import BusProblem, Ramp

T = TypeVar("T")

MAX_INTERVALS = 1000
MAX_SERIES = 40_000  # a year of quarter hours
MAX_VALUES = 9000  # in all of a bus's series over the horizon, which must fit one status

Seconds = Annotated[float, msgspec.Meta(ge=1e-3, le=LIMIT)]
Index = Annotated[int, msgspec.Meta(ge=0, le=2**40)]
Series = Annotated[tuple[Number, ...], msgspec.Meta(min_length=1)]
Limits = Annotated[tuple[Number | None, ...], msgspec.Meta(min_length=1)]


class Horizon(msgspec.Struct, frozen=True):
    """`step` is an interval's length in seconds, and `pace` the fleet seconds that it lasts."""

    step: Seconds
    intervals: Annotated[int, msgspec.Meta(ge=1, le=MAX_INTERVALS)]
    pace: Seconds
    interval: Index = 0  # how many have been carried out

    @property
    def hours(self) -> float:
        return self.step / 3600


class GeneratorForecast(msgspec.Struct, frozen=True):
    """A generator over the horizon. `ramp` is in MW for each hour, from `initial_output` if that is known."""

    min: Limits
    max: Limits
    linear: Series
    ramp: Annotated[float, msgspec.Meta(ge=0, le=LIMIT)] | None = None
    initial_output: Number | None = None

    @classmethod
    def steady(cls, generator: Generator) -> "GeneratorForecast":
        return cls((generator.min,), (generator.max,), (generator.cost.linear,))

    def at(self, generator: Generator, t: int) -> Generator:
        low, high, linear = _at(self.min, t), _at(self.max, t), _at(self.linear, t)
        if (low, high, linear) == (generator.min, generator.max, generator.cost.linear):
            return generator
        return Generator(low, high, replace(generator.cost, linear=linear), generator.loss)


class BusForecast(msgspec.Struct, frozen=True):
    horizon: Horizon
    demand: Series
    outlooks: tuple[GeneratorForecast, ...] = ()  # one for each generator
    batteries: tuple[Battery, ...] = ()

    def problem(self, demand: float, generators: Sequence[Generator]) -> BusProblem:
        count, hours = self.horizon.intervals, self.horizon.hours
        pairs = list(zip(self.outlooks, generators, strict=True))
        units = [tuple(generators), *(tuple(outlook.at(g, t) for outlook, g in pairs) for t in range(1, count))]
        ramps: dict[int, Ramp] = {}
        for n, outlook in enumerate(self.outlooks):
            start = outlook.initial_output
            ends = [x for each in units for x in (each[n].low, each[n].high)] + ([] if start is None else [start])
            if outlook.ramp is not None and outlook.ramp * hours < max(ends) - min(ends):  # or it can never bind
                ramps[n] = Ramp(outlook.ramp * hours, start)
        demands = [demand, *(_at(self.demand, t) for t in range(1, count))]
        return BusProblem(demands, units, ramps, self.batteries, hours, self.horizon.interval)

    def fault(self, generators: Sequence[Generator]) -> str | None:
        if len(generators) != len(self.outlooks):
            return "each generator needs one outlook"
        lengths = [len(self.demand), *(len(each) for o in self.outlooks for each in (o.min, o.max, o.linear))]
        if sum(min(length, self.horizon.intervals) for length in lengths) > MAX_VALUES:
            return f"its series hold more than the limit of {MAX_VALUES:,} values over the horizon"
        for number, (outlook, generator) in enumerate(zip(self.outlooks, generators, strict=True), 1):
            for t in range(max(map(len, (outlook.min, outlook.max, outlook.linear)))):
                if fault := outlook.at(generator, t).fault():
                    return f"generator {number} in interval {self.horizon.interval + t}: {fault[1]}"
        return next((f"battery {n}: {fault[1]}" for n, b in enumerate(self.batteries, 1) if (fault := b.fault())), None)

    def shifted(self, count: int, keep: int | None = None) -> "BusForecast":
        """Its series from `count` intervals on, and with `keep` only that many values of each."""

        def turn(series: tuple[T, ...]) -> tuple[T, ...]:
            return (series[count % len(series) :] + series[: count % len(series)])[:keep]

        outlooks = tuple(replace(o, min=turn(o.min), max=turn(o.max), linear=turn(o.linear)) for o in self.outlooks)
        horizon = replace(self.horizon, interval=self.horizon.interval + count)
        return BusForecast(horizon, turn(self.demand), outlooks, self.batteries)


def _at(series: Sequence[T], t: int) -> T:
    return series[t % len(series)]
