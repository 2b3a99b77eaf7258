"""Octopus Energy: a British tariff's rates with VAT, in pence for each kWh, in pages with the newest first."""

import datetime

import msgspec

from ...dispatch.model.local_time import DAY, HOUR
from ...dispatch.model.spans import Span, Spans
from ..provider import FeedError, Key, Keys, Provider, Reply, Request, Sent, Window, decoded, instant, priced, utc


class _Rate(msgspec.Struct):
    value_inc_vat: float | None
    valid_from: datetime.datetime
    valid_to: datetime.datetime | None
    payment_method: str | None = None


class _Page(msgspec.Struct):
    results: list[_Rate]
    next: str | None = None


def _requests(keys: Keys, token: str | None, window: Window) -> list[Request]:
    tariff = keys["tariff"].upper()
    product = tariff[len("E-1R-") : -len("-C")]
    form = "%Y-%m-%dT%H:%M:%SZ"
    query = {"period_from": utc(window.start, form), "period_to": utc(window.end, form), "page_size": 1500}
    return [Request(f"/v1/products/{product}/electricity-tariffs/{tariff}/standard-unit-rates/", query)]


def _parse(reply: Reply, keys: Keys, window: Window) -> Sent:
    if reply.status == 404:
        raise FeedError("it has no such tariff (HTTP 404)")
    page = decoded(reply, _Page)
    spans: list[Span] = []
    for rate in page.results:
        start = instant(rate.valid_from)
        end = instant(rate.valid_to) if rate.valid_to else window.end
        if end - start > DAY:  # a fixed rate may run for years
            start = max(start, window.start)
            end = min(end, window.end)
        if rate.value_inc_vat is not None and rate.payment_method != "NON_DIRECT_DEBIT":
            spans.append(Span(start, end, rate.value_inc_vat))
    return priced(Spans(spans), "p/kWh")._replace(next_page=page.next)


PROVIDER = Provider(
    "Octopus",
    "price",
    {"tariff": Key("E-1R-AGILE-24-10-01-C", pattern=r"(?i)E-1R-[A-Z0-9-]+-[A-P]")},
    "https://api.octopus.energy",
    _requests,
    _parse,
    limits=[(100, HOUR)],
    publishes=17 * HOUR,
)
