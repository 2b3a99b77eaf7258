"""aWATTar: day-ahead prices for Germany and Austria. Its times are in milliseconds."""

import msgspec

from ...dispatch.model.local_time import DAY, HOUR
from ...dispatch.model.spans import Spans
from ..provider import FeedError, Key, Keys, NoData, Provider, Reply, Request, Sent, Window, decoded, priced


class _Price(msgspec.Struct):
    start_timestamp: float
    end_timestamp: float
    marketprice: float | None
    unit: str = "Eur/MWh"


class _Prices(msgspec.Struct):
    data: list[_Price]


def _requests(keys: Keys, token: str | None, window: Window) -> list[Request]:
    return [Request("/v1/marketdata", {"start": int(window.start * 1000), "end": int(window.end * 1000)})]


def _parse(reply: Reply, keys: Keys, window: Window) -> Sent:
    rows = decoded(reply, _Prices).data
    if not rows:
        raise NoData
    if len({row.unit for row in rows}) > 1:
        raise FeedError("its prices are in several units")
    spans = Spans(
        (row.start_timestamp / 1000, row.end_timestamp / 1000, row.marketprice)
        for row in rows
        if row.marketprice is not None
    )
    return priced(spans, rows[0].unit)


PROVIDER = Provider(
    "aWATTar",
    "price",
    {"country": Key("de or at", pattern="(?i)de|at")},
    "https://api.awattar.{country}",
    _requests,
    _parse,
    limits=[(100, DAY)],
    publishes=14 * HOUR,
)
