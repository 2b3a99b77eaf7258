"""A forecast that says when it starts, how it is written, and how it is laid over the series that a bus has."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import msgspec

from ..dispatch.model.coverage import Coverage
from ..dispatch.model.horizon import MAX_SERIES, Horizon, Seconds
from ..dispatch.model.local_time import iso, parse_instant
from ..dispatch.model.spans import Spans
from ..dispatch.model.written_units import parse_unit
from ..framework.parsing import Refused, is_relative
from ..framework.text import quoted

T = TypeVar("T")

_CHUNK = 500  # intervals in one command, which keeps it under a command's limit of bytes


class _Payload(msgspec.Struct, forbid_unknown_fields=True):
    start: str
    values: list[Any]
    step: Seconds | None = None  # by default, the horizon's
    unit: str | None = None  # of the values that have none of their own
    fallback: list[Any] = []  # from the same start: stand-ins for the intervals that are still not known


class IntervalValue(NamedTuple):
    number: float | None  # None is no limit
    is_known: bool  # or it only stands in


def dated_lists(
    setting: str,
    other_terms: dict[str, Any],
    values: Sequence[IntervalValue],
    horizon: Horizon,
    first: int,
    *,
    stand_ins: bool,
) -> Iterator[Any]:
    """What to send to a setting, to give it values from the interval `first` on.

    A generator's cost is replaced whole, so its `other_terms` go with its linear one.
    """
    unlimited = "-inf" if setting.endswith("min") else "inf"
    for place in range(0, len(values), _CHUNK):
        chunk = [(unlimited if number is None else number, known) for number, known in values[place : place + _CHUNK]]
        dated = {
            "start": iso(horizon.begins(first + place), horizon.zone),
            "step": horizon.step,
            "values": [number if known else None for number, known in chunk],
        }
        if stand_ins and not all(known for _, known in chunk):
            dated["fallback"] = [None if known else number for number, known in chunk]
        yield other_terms | {"linear": dated} if setting.endswith("/cost") else dated


def laid_over(horizon: Horizon, series: tuple[T, ...], first: int, values: Sequence[T]) -> tuple[T, ...]:
    """A dated series with these values from the interval `first` on. What they do not cover stays as it was."""
    series = horizon.lengthened(series, max(first + len(values), horizon.memory))
    return (*series[:first], *values, *series[first + len(values) :])


class Laid(NamedTuple):
    """A series after a dated list."""

    series: tuple[Any, ...]  # from the present interval on, with None for no limit
    coverage: Coverage | None
    sets_present: bool  # the list has a value for the present interval, which replaces any measurement of it
    reply: list[Any]  # the series over the intervals that the list spans


def lay_dated_list(
    horizon: Horizon, series: tuple[Any, ...], coverage: Coverage | None, value: Any, convert: Callable[[Any], Any]
) -> Laid:
    """Lay `{"start": "2031-05-07T00:00+02:00", "step": 900, "values": [...]}` over a series. Raises Refused.

    It replaces the intervals that it wholly covers; a null among its values covers nothing. Past what is then known,
    the series follows its new last day. `convert` reads one value, and gives None for no limit.
    """
    try:
        payload = msgspec.convert(value, _Payload)
        start = parse_instant(payload.start, horizon.zone)
    except ValueError as error:
        raise Refused(f"a dated forecast has a start, a step in seconds and values: {error}") from None
    step = payload.step or horizon.step
    now = horizon.interval
    places = _places(horizon, start, start + step * max(len(payload.values), len(payload.fallback)))

    def by_place(values: list[Any]) -> dict[int, float | None]:
        spans = Spans.even(start, step, _numbers(values, payload.unit, step, convert))
        means = spans.means(horizon.begins(now + places.start), horizon.step, len(places))
        return {
            t: None if math.isinf(mean) else mean for t, mean in zip(places, means, strict=True) if mean is not None
        }

    known = by_place(payload.values)
    stand_ins = by_place(payload.fallback)
    series = _with(horizon.lengthened(series, max(places.stop, horizon.memory)), known)
    if coverage:
        earlier_end = coverage.end
        coverage = coverage.including(now, (now + t for t in known))
        if known and coverage.end > earlier_end:
            series = horizon.repeated_from(series, coverage.end - now)
        stand_ins = {t: stand_in for t, stand_in in stand_ins.items() if not coverage.covers(now + t)}
    series = _with(series, stand_ins | known)
    return Laid(series, coverage, 0 in known or 0 in stand_ins, list(series[places.start : places.stop]))


def _places(horizon: Horizon, start: float, end: float) -> range:
    """The intervals that lie wholly between two instants, counted from the present one."""
    present = horizon.begins(horizon.interval)
    first = max(math.ceil((start - present) / horizon.step - 1e-6), 0)
    stop = math.floor((end - present) / horizon.step + 1e-6)
    if stop <= first:
        raise Refused(f"this forecast covers no whole interval from the present one, at {iso(present, horizon.zone)}")
    if stop > MAX_SERIES:
        raise Refused(f"this forecast ends more than the limit of {MAX_SERIES:,} intervals ahead; check its start")
    return range(first, stop)


def _numbers(values: list[Any], unit: str | None, step: float, convert: Callable[[Any], Any]) -> list[float | None]:
    """None is a gap, and infinity is no limit."""
    if unit is not None and parse_unit(unit) is None:
        raise Refused(f"the unit {quoted(unit)} is not known; write one like kW, kWh or €/kWh")
    numbers: list[float | None] = []
    for place, value in enumerate(values, 1):
        if value is None:
            numbers.append(None)
            continue
        try:
            if is_relative(value):
                raise Refused("a forecast holds numbers, and no percentages")
            number = convert(_with_unit(value, unit, step) if unit else value)
        except Refused as error:
            raise Refused(f"value {place} of the forecast: {error}") from None
        numbers.append(math.inf if number is None else number)
    return numbers


def _with_unit(value: Any, name: str, step: float) -> Any:
    """A bare number as text with this unit. An energy is what a step of these seconds uses."""
    try:
        number = float(str(value))
    except ValueError:
        return value
    unit = parse_unit(name)
    if not math.isfinite(number):
        return value
    if unit and unit.kind == "energy":
        return f"{number * unit.scale * 3600 / step:.15g} MW"
    if unit and unit.kind == "power":
        return f"{number * unit.scale:.15g} MW"
    if unit and unit.kind == "money" and unit.order == 1:
        return f"{number!r} {name}"
    raise Refused(f"{quoted(name)} is no unit of power, energy or price; write one like kW, kWh or €/kWh")


def _with(series: tuple[T, ...], values: dict[int, T]) -> tuple[T, ...]:
    changed = list(series)
    for t, value in values.items():
        changed[t] = value
    return tuple(changed)
