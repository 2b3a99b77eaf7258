"""Energy-Charts: day-ahead prices for Europe's bidding zones, as two lists side by side."""

import msgspec

from ...dispatch.model.local_time import HOUR
from ...dispatch.model.written_units import parse_unit
from ..provider import Key, Keys, NoData, Provider, Reply, Request, Sent, Window, decoded, from_starts, priced, utc


class _Prices(msgspec.Struct):
    unix_seconds: list[float] | None
    price: list[float | None] | None
    unit: str | None = None


def _requests(keys: Keys, token: str | None, window: Window) -> list[Request]:
    days = {"start": utc(window.start, "%Y-%m-%d"), "end": utc(window.end, "%Y-%m-%d")}
    return [Request("/price", {"bzn": keys["zone"], **days})]


def _parse(reply: Reply, keys: Keys, window: Window) -> Sent:
    if reply.status == 404:
        raise NoData
    prices = decoded(reply, _Prices)
    if not prices.unix_seconds or not prices.price:
        raise NoData
    unit = prices.unit if prices.unit and parse_unit(prices.unit) else "EUR/MWh"  # it has been seen to say "No Unit"
    return priced(from_starts(prices.unix_seconds, prices.price), unit)


PROVIDER = Provider(
    "Energy-Charts",
    "price",
    {"zone": Key("DE-LU", pattern=r"[A-Za-z]{2}[\w-]{0,30}")},
    "https://api.energy-charts.info",
    _requests,
    _parse,
    limits=[(2, 60.0)],
    publishes=13.5 * HOUR,
)
