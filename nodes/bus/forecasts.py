"""What a command does to a quantity that has a forecast, such as a demand or a price. All of it is pure."""

from collections.abc import Callable
from typing import Any, cast

from ..dispatch.model.horizon import BusForecast, Horizon
from ..framework.parsing import Refused, factor_of, is_relative, scaled
from .dated import laid_over, lay_dated_list
from .setting_values import Value

Convert = Callable[[Any, Any], Any]  # from a command's value and the present one, to the new one


def revised(day: BusForecast | None, name: str, value: Any, old: Value, convert: Convert) -> tuple[Value, Any]:
    """The quantity `name` after a command's `value`, and what the sender is told.

    A list is a new forecast, a number is a measurement of the current interval, and a percentage changes both.
    """
    if isinstance(value, list):
        forecast = _forecast(day, name, cast(list[Any], value), len(old.series), convert)
        if day and day.horizon.dated:
            return _laid_from_now(day.horizon, old, forecast), forecast
        return Value(forecast[0], tuple(forecast)), forecast
    if is_forecast(value):
        if day is None or not day.horizon.dated:
            raise Refused(f"a dated forecast for {name} needs a horizon with a `start`; send a plain list")
        laid = lay_dated_list(day.horizon, old.series, old.coverage, value, lambda each: convert(each, None))
        return Value(laid.series[0] if laid.sets_present else old.now, laid.series, laid.coverage), laid.reply
    now = convert(value, old.now)
    if is_relative(value):
        return Value(now, _scaled_series(old.series, value, convert), old.coverage), now
    return old._replace(now=now), now


def _laid_from_now(horizon: Horizon, old: Value, forecast: list[Any]) -> Value:
    """Past what is then known, the series follows its new last day and not the one before."""
    series = laid_over(horizon, old.series, 0, forecast)
    if old.coverage is None:
        return Value(series[0], series)
    now = horizon.interval
    coverage = old.coverage.including(now, range(now, now + len(forecast)))
    if coverage.end > old.coverage.end:
        series = horizon.repeated_from(series, coverage.end - now)
    return Value(series[0], series, coverage)


def _scaled_series(series: tuple[Any, ...], percentage: str, convert: Convert) -> tuple[float, ...]:
    """A series may hold a year, so only the value that would first be out of range goes through `convert`."""
    convert(percentage, None if None in series else max(series, key=abs))
    factor = factor_of(percentage)
    return tuple([scaled(each, factor) for each in series])


def _forecast(day: BusForecast | None, name: str, values: list[Any], length: int, convert: Convert) -> list[Any]:
    """A list has a value for each interval, or else the `length` of the series that it replaces."""
    if day is None:
        raise Refused(f"a list for {name} is a forecast, which needs a horizon; give one number")
    if len(values) != day.horizon.intervals and not len(values) == length > 1:
        raise Refused(f"a forecast has a value for each of the {day.horizon.intervals} intervals, not {len(values)}")
    return _numbers(values, convert)


def _numbers(values: list[Any], convert: Convert) -> list[Any]:
    forecast: list[Any] = []
    for number, value in enumerate(values, 1):
        try:
            if is_relative(value):
                raise Refused("a forecast holds numbers, and no percentages")
            forecast.append(convert(value, None))
        except Refused as error:
            raise Refused(f"value {number} of the forecast: {error}") from None
    return forecast


def is_forecast(value: Any) -> bool:
    """Whether a command's value is a list, or a dated one."""
    return isinstance(value, list) or (isinstance(value, dict) and "values" in value)
