"""What commands have made of a bus's settings, kept apart from what its file says. All of it is pure.

A forecast may hold a year, so an override holds only how it differs from the file's.
"""

import math
from collections.abc import Sequence
from itertools import groupby
from typing import Any

import msgspec
from msgspec.structs import replace

from ..dispatch.model.coverage import Coverage
from ..dispatch.model.generator import Cost, Number
from ..dispatch.model.horizon import MAX_SERIES, Horizon, Index
from ..framework.parsing import scaled
from .data import BusData
from .setting import Setting
from .setting_values import Value, value_of

Series = tuple[Number | None, ...]

PROGRESS_KEYS = ("stored", "energy")  # commands that say what has happened, and override nothing


class Override(msgspec.Struct, frozen=True, omit_defaults=True):
    """One setting as it was after its last command."""

    now: Any  # its value in `interval`, which may be a measurement
    interval: Index = 0
    whole: Series = ()  # its forecast from `interval` on, if that no longer follows the file's
    factor: float = 1.0  # or else, what percentages have multiplied the file's by
    runs: tuple[tuple[Index, Series], ...] = ()  # and the values that dated lists gave, each run from its interval
    coverage: Coverage | None = None
    file_coverage: Coverage | None = None  # as it was when the runs were given

    @property
    def is_timeless(self) -> bool:
        """Whether its forecast would hold for intervals of any length."""
        return len(self.whole) <= 1 and not self.runs

    def over(self, in_file: Value, horizon: Horizon | None) -> Value:
        """The setting in the horizon's present interval, given the file's value for that."""
        if not in_file.series:
            return Value(self.now)
        series = _scaled(in_file.series, self.factor)
        coverage = in_file.coverage
        if self.whole:
            series = self.whole
            coverage = self.coverage
        if self.whole and horizon:
            series = replace(horizon, interval=self.interval).shifted(series, horizon.interval - self.interval)
        if self.runs and horizon:
            series, coverage = self._with_runs(series, coverage, horizon)
        value = Value(self.now, series, coverage)
        if horizon and horizon.interval != self.interval:
            return value.as_forecast()
        return value

    def _with_runs(self, series: Series, in_file: Coverage | None, horizon: Horizon) -> tuple[Series, Coverage | None]:
        """A value that only filled a gap in the file gives way to the file's, if the file now has one."""
        present = horizon.interval
        laid: dict[int, float | None] = {}
        known: list[int] = []
        for first, values in self.runs:
            for interval, value in enumerate(values, first):
                if not present <= interval < present + MAX_SERIES:
                    continue
                if covers(in_file, interval) and not covers(self.file_coverage, interval):
                    continue
                if covers(self.coverage, interval):
                    known.append(interval)
                laid[interval - present] = value
        if not laid:
            return series, in_file
        series = horizon.lengthened(series, max(max(laid) + 1, horizon.memory))
        series = tuple(laid.get(t, value) for t, value in enumerate(series))
        return series, in_file and in_file.including(present, known)


class Overrides:
    """`file` is the bus as it was read, and `by_setting` all that commands have changed since."""

    def __init__(self, file: BusData) -> None:
        self.file = file
        self.by_setting: dict[Setting, Override] = {}
        self._shifted: dict[Setting, tuple[Horizon, tuple[Any, ...]]] = {}  # the file's series, as last asked for

    def in_file(self, setting: Setting, horizon: Horizon | None) -> Value:
        """The file's value in the horizon's present interval."""
        value = value_of(self.file, setting)
        if not (value.series and horizon and self.file.day):
            return value
        passed = horizon.interval - self.file.day.horizon.interval
        if not passed:
            return value
        # From where it last was, since each value past its end takes a search of the calendar.
        then, series = self._shifted.get(setting, (self.file.day.horizon, value.series))
        if not self.file.day.horizon.interval <= then.interval <= horizon.interval:
            then, series = self.file.day.horizon, value.series
        if then.interval != horizon.interval:
            series = then.shifted(series, horizon.interval - then.interval)
        self._shifted[setting] = horizon, series
        return value._replace(series=series).as_forecast()

    def note(self, data: BusData, setting: Setting, factor: float = 1.0) -> None:
        """`data` is the bus after a command for this setting. One that was a percentage gives its `factor`."""
        if setting.key in PROGRESS_KEYS:
            return
        horizon = data.day and data.day.horizon
        value = value_of(data, setting)
        earlier = self.by_setting.get(setting, Override(None))
        override = Override(value.now, horizon.interval if horizon else 0, coverage=value.coverage)
        if value.series:
            in_file = self.in_file(setting, horizon)
            factor *= earlier.factor
            if earlier.whole or not math.isfinite(factor):
                override = replace(override, whole=value.series)
            else:
                override = _with_differences(replace(override, factor=factor), value, in_file, horizon)
        self.by_setting[setting] = override


def _with_differences(override: Override, value: Value, in_file: Value, horizon: Horizon | None) -> Override:
    if len(value.series) == 1 and len(in_file.series) > 1:
        return replace(override, whole=value.series)
    expected = in_file.series
    if override.factor != 1:  # unrounded, which is far quicker and near enough to compare
        expected = tuple([None if each is None else each * override.factor for each in expected])
    if horizon is None or not horizon.dated or len(value.series) == 1:
        is_as_expected = len(expected) == len(value.series) and all(map(is_same, expected, value.series))
        return override if is_as_expected else replace(override, whole=value.series)
    pairs = zip(value.series, horizon.lengthened(expected, len(value.series)), strict=False)
    differs = [ours != theirs and not is_same(ours, theirs) for ours, theirs in pairs]
    if value.coverage and value.coverage != in_file.coverage:
        for t in range(min(value.coverage.end - horizon.interval, len(differs))):
            if value.coverage.covers(horizon.interval + t) and not covers(in_file.coverage, horizon.interval + t):
                differs[t] = True
    return replace(override, runs=_runs(value.series, differs, horizon.interval), file_coverage=in_file.coverage)


def _runs(series: Series, are_chosen: Sequence[bool], first: int) -> tuple[tuple[int, Series], ...]:
    runs: list[tuple[int, Series]] = []
    t = 0
    for is_chosen, group in groupby(are_chosen):
        length = len(list(group))
        if is_chosen:
            runs.append((first + t, series[t : t + length]))
        t += length
    return tuple(runs)


def _scaled(series: Series, factor: float) -> Series:
    if factor == 1:
        return series
    return tuple([None if value is None else scaled(value, factor) for value in series])


def covers(coverage: Coverage | None, interval: int) -> bool:
    """A series with no coverage, such as a daily profile, knows every interval."""
    return coverage is None or coverage.covers(interval)


def is_same(first: float | None, second: float | None) -> bool:
    """Whether two values of a series differ only by rounding. None is no limit."""
    if first is None or second is None:
        return first is second
    return math.isclose(first, second, rel_tol=1e-12)


def without_forecast(value: Value) -> Any:
    """The part of a value that is the same in every interval."""
    if isinstance(value.now, Cost):
        return replace(value.now, linear=0.0)
    return None if value.series else value.now
