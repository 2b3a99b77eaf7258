"""Home Assistant: the lists that its Nordpool, EPEX Spot, Octopus Energy and Solcast integrations keep on an entity."""

import datetime

import msgspec

from ...dispatch.model.spans import Spans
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
    from_starts,
    instant,
    priced,
)


class _Nordpool(msgspec.Struct):
    start: datetime.datetime
    end: datetime.datetime
    value: float | None


class _Epex(msgspec.Struct):
    start_time: datetime.datetime
    end_time: datetime.datetime
    price_per_kwh: float | None = None
    price_ct_per_kwh: float | None = None  # before its version 3


class _Octopus(msgspec.Struct):
    start: datetime.datetime
    end: datetime.datetime
    value_inc_vat: float | None  # in pounds


class _Solcast(msgspec.Struct):
    period_start: datetime.datetime
    pv_estimate: float | None  # in kW, although the entity says kWh


class _Attributes(msgspec.Struct):
    unit_of_measurement: str | None = None
    currency: str | None = None
    raw_today: list[_Nordpool] | None = None
    raw_tomorrow: list[_Nordpool] | None = None
    data: list[_Epex] | None = None
    rates: list[_Octopus] | None = None
    half_hours: list[_Solcast] | None = msgspec.field(default=None, name="detailedForecast")
    hours: list[_Solcast] | None = msgspec.field(default=None, name="detailedHourly")


class _Entity(msgspec.Struct):
    state: str
    attributes: _Attributes


def _requests(keys: Keys, token: str | None, window: Window) -> list[Request]:
    return [Request(f"/api/states/{entity}", bearer=token) for entity in keys["entity"]]


def _spans(rows: list[tuple[datetime.datetime, datetime.datetime, float | None]]) -> Spans:
    return Spans((instant(start), instant(end), value) for start, end, value in rows if value is not None)


def _parse(reply: Reply, keys: Keys, window: Window) -> Sent:
    if reply.status == 404:
        raise FeedError("it has no such entity (HTTP 404)")
    entity = decoded(reply, _Entity)
    found = entity.attributes
    unit = found.unit_of_measurement or ""
    if found.raw_today or found.raw_tomorrow:
        rows = [*(found.raw_today or ()), *(found.raw_tomorrow or ())]
        sent = priced(_spans([(row.start, row.end, row.value) for row in rows]), unit)
        return sent._replace(currency=found.currency or sent.currency)
    if found.data:
        spans = _spans([(row.start_time, row.end_time, row.price_per_kwh) for row in found.data])
        cents = _spans([(row.start_time, row.end_time, row.price_ct_per_kwh) for row in found.data])
        return priced(spans or cents.scaled(0.01), "£/kWh" if "£" in unit else "€/kWh")
    if found.rates:
        return priced(_spans([(row.start, row.end, row.value_inc_vat) for row in found.rates]), "£/kWh")
    if sun := found.half_hours or found.hours:
        kilowatts = from_starts([instant(row.period_start) for row in sun], [row.pv_estimate for row in sun])
        return Sent("power", kilowatts.scaled(1e-3))
    if entity.state in ("unavailable", "unknown"):
        raise NoData(f"the entity is {entity.state}")
    if [] in (found.raw_today, found.data, found.rates, found.half_hours, found.hours):
        raise NoData
    raise FeedError("the entity has no list of Nordpool, EPEX Spot, Octopus Energy or Solcast")


PROVIDER = Provider(
    "Home Assistant",
    None,
    {"entity": Key("sensor.nordpool, or a list", "texts", r"\w+\.\w+")},
    None,
    _requests,
    _parse,
    token="needed",
    refresh=300.0,
)
