"""Tibber: a customer's own prices for each kWh, with taxes. Its errors may come under status 200."""

import datetime

import msgspec

from ...dispatch.model.local_time import HOUR
from ..provider import (
    FeedError,
    Key,
    Keys,
    NoData,
    Provider,
    Reply,
    Request,
    Sent,
    Window,
    decoded,
    error_body,
    from_starts,
    instant,
    priced,
)

_FIELDS = "{total startsAt currency}"
_PRICES = "priceInfo(resolution:QUARTER_HOURLY){today" + _FIELDS + " tomorrow" + _FIELDS + "}"
_QUERY = "{viewer{homes{id currentSubscription{" + _PRICES + "}}}}"


class _Price(msgspec.Struct, rename="camel"):
    total: float | None
    starts_at: datetime.datetime
    currency: str


class _Days(msgspec.Struct):
    today: list[_Price] | None = None
    tomorrow: list[_Price] | None = None


class _Contract(msgspec.Struct, rename="camel"):
    price_info: _Days | None = None


class _Home(msgspec.Struct, rename="camel"):
    id: str = ""
    current_subscription: _Contract | None = None


class _Viewer(msgspec.Struct):
    homes: list[_Home]


class _Data(msgspec.Struct):
    viewer: _Viewer


class _Answer(msgspec.Struct):
    data: _Data


class _Error(msgspec.Struct):
    message: str = ""
    extensions: dict[str, object] = {}


class _Errors(msgspec.Struct):
    errors: list[_Error]


def _requests(keys: Keys, token: str | None, window: Window) -> list[Request]:
    return [Request("/v1-beta/gql", bearer=token, json={"query": _QUERY})]


def _parse(reply: Reply, keys: Keys, window: Window) -> Sent:
    failure = error_body(reply, _Errors)
    if failure and any(error.extensions.get("code") == "UNAUTHENTICATED" for error in failure.errors):
        raise FeedError("it refused the token")
    if failure and failure.errors and reply.status != 429 and not error_body(reply, _Answer):
        raise FeedError(f"it refused the request: {failure.errors[0].message}")
    homes = [home for home in decoded(reply, _Answer).data.viewer.homes if home.current_subscription]
    chosen = [home for home in homes if keys.get("home", home.id) == home.id]
    if not homes:
        raise FeedError("no home of this account has a contract")
    if len(chosen) != 1:
        raise FeedError(f"give one of these as `home`: {', '.join(home.id for home in homes)}")
    contract = chosen[0].current_subscription
    days = (contract and contract.price_info) or _Days()
    prices = [*(days.today or ()), *(days.tomorrow or ())]
    if not prices:
        raise NoData
    spans = from_starts([instant(price.starts_at) for price in prices], [price.total for price in prices])
    return priced(spans, f"{prices[0].currency}/kWh")


PROVIDER = Provider(
    "Tibber",
    "price",
    {"home": Key("the id of a home", required=False)},
    "https://api.tibber.com",
    _requests,
    _parse,
    token="needed",
    limits=[(100, 300.0)],
    publishes=13 * HOUR,
)
