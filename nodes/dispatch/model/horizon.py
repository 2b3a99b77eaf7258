"""One bus's horizon: its forecasts, its ramps and its batteries.

A *series* has a value for each interval from the current one on, and repeats when it runs out, so one value stands
for all. A bus's own demand and generators are those of the present. They start each interval as the forecast's first
values, and a measurement replaces them without touching the forecast, which may come round again.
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
    """A generator's limits and linear cost over the horizon, and its ramp."""

    min: Limits
    max: Limits
    linear: Series
    ramp: Annotated[float, msgspec.Meta(ge=0, le=LIMIT)] | None = None  # MW for each hour
    initial_output: Number | None = None  # before the current interval, if it is known

    @classmethod
    def steady(cls, generator: Generator) -> "GeneratorForecast":
        """Of a generator that is the same in every interval."""
        return cls((generator.min,), (generator.max,), (generator.cost.linear,))

    @property
    def series(self) -> tuple[Limits, Limits, Series]:
        return self.min, self.max, self.linear

    def at(self, generator: Generator, t: int) -> Generator:
        """`generator` as it is forecast to be, `t` intervals from now."""
        low, high, linear = _at(self.min, t), _at(self.max, t), _at(self.linear, t)
        if (low, high, linear) == (generator.min, generator.max, generator.cost.linear):
            return generator
        return Generator(low, high, replace(generator.cost, linear=linear), generator.loss)

    def ramp_over(self, generators: Sequence[Generator], hours: float) -> Ramp | None:
        """Its ramp between intervals of these hours, or None where that could never bind."""
        if self.ramp is None:
            return None
        outputs = [limit for generator in generators for limit in (generator.low, generator.high)]
        if self.initial_output is not None:
            outputs.append(self.initial_output)
        if self.ramp * hours >= max(outputs) - min(outputs):
            return None
        return Ramp(self.ramp * hours, self.initial_output)


class BusForecast(msgspec.Struct, frozen=True):
    """What a horizon adds to a bus. Statuses and saved settings hold it as `day`, so its field names are fixed."""

    horizon: Horizon
    demand: Series
    outlooks: tuple[GeneratorForecast, ...] = ()  # one for each generator
    batteries: tuple[Battery, ...] = ()

    @property
    def series(self) -> list[Sequence[float | None]]:
        return [self.demand, *(series for outlook in self.outlooks for series in outlook.series)]

    def excess(self) -> str | None:
        """Why it would not fit a status, if it would not."""
        if sum(min(len(series), self.horizon.intervals) for series in self.series) > MAX_VALUES:
            return f"its series hold more than the limit of {MAX_VALUES:,} values over the horizon"
        return None

    def fault(self, generators: Sequence[Generator]) -> str | None:
        """Why a bus with these generators cannot have this forecast, if it cannot."""
        if len(generators) != len(self.outlooks):
            return "each generator needs one outlook"
        if why := self.excess():
            return why
        for number, (outlook, generator) in enumerate(zip(self.outlooks, generators, strict=True), 1):
            for t in range(max(map(len, outlook.series))):
                if fault := outlook.at(generator, t).fault():
                    return f"generator {number} in interval {self.horizon.interval + t}: {fault[1]}"
        for number, battery in enumerate(self.batteries, 1):
            if fault := battery.fault():
                return f"battery {number}: {fault[1]}"
        return None

    def shifted(self, count: int, keep: int | None = None) -> "BusForecast":
        """Its series from `count` intervals on, and with `keep` only that many values of each."""

        def rotated(series: tuple[T, ...]) -> tuple[T, ...]:
            start = count % len(series)
            return (series[start:] + series[:start])[:keep]

        outlooks = [
            replace(outlook, min=rotated(outlook.min), max=rotated(outlook.max), linear=rotated(outlook.linear))
            for outlook in self.outlooks
        ]
        horizon = replace(self.horizon, interval=self.horizon.interval + count)
        return replace(self, horizon=horizon, demand=rotated(self.demand), outlooks=tuple(outlooks))


def bus_problem(demand: float, generators: Sequence[Generator], forecast: BusForecast | None = None) -> BusProblem:
    """A bus's data written out for each interval: `demand` and `generators` now, and `forecast` from the next on."""
    if forecast is None:
        return BusProblem([demand], [generators])
    horizon = forecast.horizon
    later = range(1, horizon.intervals)
    demands = [demand, *(_at(forecast.demand, t) for t in later)]
    pairs = list(zip(forecast.outlooks, generators, strict=True))
    by_interval = [tuple(generators), *(tuple(outlook.at(g, t) for outlook, g in pairs) for t in later)]
    ramps: dict[int, Ramp] = {}
    for place, outlook in enumerate(forecast.outlooks):
        if ramp := outlook.ramp_over([each[place] for each in by_interval], horizon.hours):
            ramps[place] = ramp
    return BusProblem(demands, by_interval, ramps, forecast.batteries, horizon.hours, horizon.interval)


def _at(series: Sequence[T], t: int) -> T:
    return series[t % len(series)]
