"""Forecast.Solar: a plane of panels' output, today and tomorrow. Each energy is that since the time before it."""

import datetime
import itertools
import math
import statistics
import urllib.parse

import msgspec

from ...dispatch.model.local_time import DAY, HOUR
from ...dispatch.model.spans import Span, Spans
from ...dispatch.model.stamped import gaps_between
from ..provider import (
    PANEL_KEYS,
    FeedError,
    Keys,
    NoData,
    Provider,
    Reply,
    Request,
    Sent,
    Window,
    decoded,
    error_body,
    instant,
    require_success,
)


class _Result(msgspec.Struct):
    watt_hours_period: dict[datetime.datetime, float]


class _Estimate(msgspec.Struct):
    result: _Result


class _Limit(msgspec.Struct, rename="kebab"):
    retry_at: datetime.datetime | None = None


class _Message(msgspec.Struct):
    text: str = ""
    ratelimit: _Limit | None = None


class _Failure(msgspec.Struct):
    message: _Message


def _requests(keys: Keys, token: str | None, window: Window) -> list[Request]:
    numbers = (keys["latitude"], keys["longitude"], keys["tilt"], keys["azimuth"] - 180, keys["peak"] * 1000)
    account = f"/{urllib.parse.quote(token, safe='')}" if token else ""
    return [Request(f"{account}/estimate/{'/'.join(f'{number:.8g}' for number in numbers)}", {"time": "utc"})]


def _parse(reply: Reply, keys: Keys, window: Window) -> Sent:
    failure = error_body(reply, _Failure)
    message = failure.message if failure else _Message()
    if reply.status == 429 and message.ratelimit and message.ratelimit.retry_at:
        raise FeedError("its limit of requests is reached (HTTP 429)", instant(message.ratelimit.retry_at))
    require_success(reply, message.text)
    energies = {instant(time): energy for time, energy in decoded(reply, _Estimate).result.watt_hours_period.items()}
    times = sorted(energies)
    if len(times) < 2:
        raise NoData
    spans = [Span(start, end, energies[end] / 1e6 * HOUR / (end - start)) for start, end in itertools.pairwise(times)]
    # Sunrise and sunset lie off the step, so the steps that hold the first and the last are filled up with night.
    step = min(statistics.mode([*gaps_between(times), HOUR]), HOUR)
    phase = statistics.mode(time % step for time in times)
    first = phase + math.floor((times[0] - phase) / step) * step
    last = phase + math.ceil((times[-1] - phase) / step) * step
    sent = Spans([Span(first, times[0], 0.0), *spans, Span(times[-1], last, 0.0)])
    # The nights before and after are as long as the one between, less an hour for the days' growing.
    night = max((span.end - span.start for span in spans if not span.value), default=0.0)
    night = min(night, DAY) - HOUR
    nights = Spans([Span(times[0] - night, first, 0.0), Span(last, times[-1] + night, 0.0)])
    return Sent("power", sent, step=step, implied=nights)


PROVIDER = Provider(
    "Forecast.Solar",
    "power",
    PANEL_KEYS,
    "https://api.forecast.solar",
    _requests,
    _parse,
    token="optional",
    limits=[(12, HOUR)],
    refresh=HOUR,
)
