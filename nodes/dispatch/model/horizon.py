"""One bus's horizon: its forecasts, its ramps and its batteries.

A *series* has a value for each interval from the current one on, and repeats when it runs out, so one value stands
for all. A bus's own demand and generators are those of the present. They start each interval as the forecast's first
values, and a measurement replaces them without touching the forecast, which may come round again.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import cycle, islice
from typing import Annotated, TypeVar

import msgspec
from msgspec.structs import replace

from .battery import Battery
from .coverage import Coverage
from .deferrable import Deferrable, clock_text
from .generator import LIMIT, Generator, Number
from .local_time import DAY, HOUR, Zone, instant_of, wall_time, zone_named
from .problem import BusProblem, Ramp

T = TypeVar("T")

MAX_INTERVALS = 1000
MAX_SERIES = 40_000  # a year of quarter hours
MAX_VALUES = 9000  # in all of a bus's series over the horizon, which must fit one status
_LEAST_SHARE = 1e-3  # of an interval, so that its last moment still has a plan

Seconds = Annotated[float, msgspec.Meta(ge=1e-3, le=LIMIT)]
Index = Annotated[int, msgspec.Meta(ge=0, le=2**40)]
Series = Annotated[tuple[Number, ...], msgspec.Meta(min_length=1)]
Limits = Annotated[tuple[Number | None, ...], msgspec.Meta(min_length=1)]


class Horizon(msgspec.Struct, frozen=True, omit_defaults=True):
    """`step` is an interval's length in seconds, and `pace` the fleet seconds that it lasts.

    One with a `start` is *dated*: it has an `origin` and a `timezone`, and its series do not simply repeat.
    """

    step: Seconds
    intervals: Annotated[int, msgspec.Meta(ge=1, le=MAX_INTERVALS)]
    pace: Seconds
    interval: Index  # the number of the current one
    origin: Annotated[float, msgspec.Meta(ge=0, le=1e11)] | None = None  # the instant at which interval 0 begins
    timezone: Annotated[str, msgspec.Meta(max_length=64)] | None = None
    wall_clock: bool = False  # the interval is the one that the host's clock is in
    elapsed: Annotated[float, msgspec.Meta(ge=0, le=LIMIT)] = 0.0  # seconds of it that lie before the plan
    clock: Annotated[float, msgspec.Meta(ge=0, le=DAY)] = 0.0  # with no origin: the time of day of interval 0

    def __post_init__(self) -> None:
        if self.timezone:
            zone_named(self.timezone)
        if self.origin is not None and self.begins(self.interval + self.intervals) > 1e11:
            raise ValueError("the horizon is too far off")

    @property
    def hours(self) -> float:
        return self.step / 3600

    @property
    def dated(self) -> bool:
        return self.origin is not None

    @property
    def zone(self) -> Zone:
        return zone_named(self.timezone or "UTC")

    @property
    def share(self) -> float:
        """Of the current interval that the plan covers."""
        return max(1 - self.elapsed / self.step, _LEAST_SHARE)

    @property
    def plan_start(self) -> float:
        """The instant at which the plan starts."""
        return self.begins(self.interval + 1) - self.share * self.step

    @property
    def memory(self) -> int:
        """How many values a dated series keeps: its horizon, and two days in which to find any time of day."""
        return max(self.intervals, min(math.ceil((2 * DAY + HOUR) / self.step), MAX_SERIES))

    def begins(self, interval: int) -> float:
        """The instant at which an interval does."""
        return (self.clock if self.origin is None else self.origin) + interval * self.step

    def name(self, interval: int) -> str:
        """An interval in words: its number or, if the horizon is dated, its local time."""
        if not self.dated:
            return f"interval {interval}"
        return f"the interval from {self.clock_time(interval)}"

    def clock_time(self, interval: int) -> str:
        """The local time at which an interval begins, such as `07:15`."""
        return clock_text(wall_time(self.begins(interval), self.zone))

    def shifted(self, series: tuple[T, ...], count: int) -> tuple[T, ...]:
        """A series that starts at the current interval, as it is `count` intervals on.

        Where it runs out it repeats. If the horizon is dated, that is from the same time on the nearest day it has.
        """
        if not self.dated or len(series) == 1:
            start = count % len(series)
            return series[start:] + series[:start]
        kept = series[count:] if count >= 0 else ()
        missing = range(count + len(kept), max(len(series), count + self.memory))
        if count < 0:  # a clock has been put back
            missing = range(count, count + len(series))
        return kept + tuple(series[self.same_time(t, len(series))] for t in missing)

    def lengthened(self, series: tuple[T, ...], count: int) -> tuple[T, ...]:
        """A series with at least `count` values, by the same rule."""
        if not self.dated or len(series) == 1:
            return tuple(islice(cycle(series), max(count, len(series))))
        return series + tuple(series[self.same_time(t, len(series))] for t in range(len(series), count))

    def repeated_from(self, series: tuple[T, ...], count: int) -> tuple[T, ...]:
        """A dated series of which `count` values are known, with the rest taken anew from the last day of those."""
        places = (self._on_another_day(t, count) for t in range(count, len(series)))
        return series[:count] + tuple(series[t if place is None else place] for t, place in enumerate(places, count))

    def same_time(self, t: int, length: int) -> int:
        """The place in a series of this length that stands for the interval `t` from now."""
        place = t if 0 <= t < length else self._on_another_day(t, length)
        return t % length if place is None else place

    def _on_another_day(self, t: int, length: int) -> int | None:
        """The nearest place with the same local time as `t`, which lies outside. A series under a day may have none."""
        first = self.begins(self.interval)
        wall = wall_time(first + t * self.step, self.zone)
        direction = 1 if t < 0 else -1
        days_away = int((-t if t < 0 else t - length) * self.step // DAY)
        for days in range(max(days_away - 1, 1), days_away + 4):
            instant = instant_of(wall + direction * days * DAY, self.zone)
            place = math.floor((instant - first) / self.step + 1e-6)
            if 0 <= place < length and wall_time(instant, self.zone) == wall + direction * days * DAY:
                return place
        return None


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

    def variants(
        self, generator: Generator, checked: "GeneratorForecast | None" = None
    ) -> Iterator[tuple[int, Generator]]:
        """The forms of `generator` that could be at fault, each with the first interval in which it takes that form.

        Each pair of limits comes at its lowest linear cost and at its highest. Those that lie within what a `checked`
        forecast has are left out.
        """
        passed = checked._extremes() if checked else {}
        for limits, times in self._extremes().items():
            for t in sorted(set(times)):
                if checked and limits in passed:
                    lowest, highest = (_at(checked.linear, each) for each in passed[limits])
                    if lowest <= _at(self.linear, t) <= highest:
                        continue
                yield t, self.at(generator, t)

    def _extremes(self) -> dict[tuple[float | None, float | None], list[int]]:
        """For each pair of limits: the interval in which its linear cost is lowest, and that in which it is highest."""
        linear = self.linear
        if len(self.min) == len(self.max) == 1:  # a year's tariff need not be walked in Python
            return {(self.min[0], self.max[0]): [linear.index(min(linear)), linear.index(max(linear))]}
        extremes: dict[tuple[float | None, float | None], list[int]] = {}
        for t in range(max(map(len, self.series))):
            times = extremes.setdefault((_at(self.min, t), _at(self.max, t)), [t, t])
            if _at(linear, t) < _at(linear, times[0]):
                times[0] = t
            if _at(linear, t) > _at(linear, times[1]):
                times[1] = t
        return extremes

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


class BusForecast(msgspec.Struct, frozen=True, omit_defaults=True):
    """What a horizon adds to a bus. Statuses and saved settings hold it as `day`, so its field names are fixed."""

    horizon: Horizon
    demand: Series
    outlooks: tuple[GeneratorForecast, ...]  # one for each generator
    batteries: tuple[Battery, ...]
    deferrable: tuple[Deferrable, ...] = ()
    # For each series that came from a dated table, by its setting: the first interval that is past the table's end.
    known: Annotated[dict[str, Index], msgspec.Meta(max_length=1000)] = {}
    # And for those that have gaps before that: the first interval of each gap, and the first after it.
    gaps: Annotated[dict[str, tuple[tuple[Index, Index], ...]], msgspec.Meta(max_length=1000)] = {}

    def coverage(self, setting: str) -> Coverage | None:
        """Which intervals of a setting's series are known. None if it has no end, like a daily profile."""
        if setting not in self.known:
            return None
        return Coverage(self.known[setting], self.gaps.get(setting, ()))

    def with_coverage(self, setting: str, coverage: Coverage | None) -> "BusForecast":
        known = {name: end for name, end in self.known.items() if name != setting}
        gaps = {name: runs for name, runs in self.gaps.items() if name != setting}
        if coverage:
            known[setting] = coverage.end
        if coverage and coverage.gaps:
            gaps[setting] = coverage.gaps
        return replace(self, known=known, gaps=gaps)

    def window_of(self, load: Deferrable) -> tuple[float, float]:
        """The instants at which a load's window opens and closes: the one that the plan starts in, or else the next."""
        return next(load.windows(self.horizon.plan_start, self.horizon.zone))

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
            for t, variant in outlook.variants(generator):
                if fault := variant.fault():
                    return f"generator {number} in interval {self.horizon.interval + t}: {fault[1]}"
        for number, battery in enumerate(self.batteries, 1):
            if fault := battery.fault():
                return f"battery {number}: {fault[1]}"
        return None

    def shifted(self, count: int, keep: int | None = None) -> "BusForecast":
        """Its series from `count` intervals on, and with `keep` only that many values of each."""

        def rotated(series: tuple[T, ...]) -> tuple[T, ...]:
            return (self.horizon.shifted(series, count) if count else series)[:keep]

        outlooks = [
            replace(outlook, min=rotated(outlook.min), max=rotated(outlook.max), linear=rotated(outlook.linear))
            for outlook in self.outlooks
        ]
        horizon = self.horizon
        if count:
            horizon = replace(horizon, interval=horizon.interval + count, elapsed=0.0)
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
    problem = BusProblem(
        demands, by_interval, ramps, forecast.batteries, horizon.hours, horizon.interval, horizon.share
    )
    loads = [load.problem(horizon.plan_start, problem.lengths, horizon.zone) for load in forecast.deferrable]
    return problem._replace(loads=tuple(loads))


def _at(series: Sequence[T], t: int) -> T:
    return series[t % len(series)]
