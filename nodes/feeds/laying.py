"""From a feed's record to the dated lists that tell its bus. All of it is pure."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from ..bus.dated import IntervalValue, dated_lists
from ..dispatch.model.horizon import Horizon
from ..dispatch.model.local_time import DAY
from ..dispatch.model.spans import Spans
from ..dispatch.model.written_units import same_currency
from .provider import Window
from .spec import FedSeries, Feed, Record

_MOST_AHEAD = 1000  # intervals past the horizon


def window_at(horizon: Horizon, present: float) -> Window:
    """Whole days in UTC: from yesterday, which may have to stand in, to past the horizon and tomorrow."""
    today = present - present % DAY
    days_ahead = max(math.ceil(horizon.intervals * horizon.step / DAY) + 1, 3)
    return Window(today - DAY, today + days_ahead * DAY, horizon.step)


def currencies_differ(feed: Feed, currency: str) -> bool:
    """Whether a provider's currency is surely another than that of the topology's other costs."""
    return bool(currency and feed.currency) and not same_currency(currency, feed.currency)


def misfit(series: FedSeries, quantity: str | None, currency: str) -> str | None:
    """Why what a provider sent cannot be this series, if it cannot. With `times`, that may be a rate of exchange."""
    feed = series.feed
    if quantity not in (None, series.quantity):
        return f"it gives a {quantity}, where a {series.quantity} is needed"
    if currencies_differ(feed, currency) and feed.times == 1:
        return f"its prices are in {currency}, and the other costs in {feed.currency}; give the rate as `times`"
    return None


def values_from(series: FedSeries, record: Record, horizon: Horizon, interval: int) -> list[IntervalValue]:
    """For each interval from this one to well past the horizon. It is empty if there is nothing to go by.

    Where the feed has nothing, its fallback stands in, or else the same time on the last day that it has.
    """
    feed = series.feed
    spans = Spans()
    if not misfit(series, record.quantity, record.currency):
        spans = Spans(record.spans).scaled(feed.times, feed.plus)
    if not spans and not feed.fallback:
        return []
    count = min(horizon.memory + math.ceil(DAY / horizon.step), horizon.intervals + _MOST_AHEAD)
    passed = interval - horizon.interval
    fallback = feed.fallback
    if fallback:
        fallback = horizon.shifted(horizon.lengthened(fallback, horizon.memory + count), passed)
    values: list[IntervalValue] = []
    for place, mean in enumerate(spans.means(horizon.begins(interval), horizon.step, count)):
        start = horizon.begins(interval + place)
        if mean is not None:
            values.append(IntervalValue(mean, True))
        elif fallback:
            values.append(IntervalValue(fallback[place % len(fallback)], False))
        else:
            other = spans.on_another_day(start, start + horizon.step, horizon.zone)
            values.append(IntervalValue(spans.nearest(start) if other is None else other, False))
    return values


def commands(series: FedSeries, values: Sequence[IntervalValue], horizon: Horizon, interval: int) -> Iterator[Any]:
    """The values of commands to the series' setting, for `values` from this interval on."""
    return dated_lists(series.setting, series.other_terms, values, horizon, interval, stand_ins=True)
