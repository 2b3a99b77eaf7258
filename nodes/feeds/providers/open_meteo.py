"""Open-Meteo: the sunlight on a tilted plane, in W/m². Each value is the mean of the step that ends at its time."""

import msgspec

from ...dispatch.model.local_time import DAY, HOUR
from ..provider import (
    PANEL_KEYS,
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
    require_success,
    utc,
)

_LOSSES = 0.14  # between the sunlight and the meter
_RATED_SUNLIGHT = 1000.0  # W/m², at which panels give their peak power
_MOST_DAYS = 15  # ahead


class _Values(msgspec.Struct):
    time: list[float]
    global_tilted_irradiance: list[float | None]


class _Forecast(msgspec.Struct):
    hourly: _Values | None = None
    minutely_15: _Values | None = None


class _Failure(msgspec.Struct):
    reason: str


def _requests(keys: Keys, token: str | None, window: Window) -> list[Request]:
    """With no `timezone`, since the service would apply one offset even across a change of the clocks."""
    query: dict[str, str | float] = {key: f"{keys[key]:.8g}" for key in ("latitude", "longitude", "tilt")}
    query["azimuth"] = f"{keys['azimuth'] - 180:.8g}"
    query["hourly" if window.step >= HOUR else "minutely_15"] = "global_tilted_irradiance"
    query["timeformat"] = "unixtime"
    query["start_date"] = utc(window.start, "%Y-%m-%d")
    query["end_date"] = utc(min(window.end, window.start + _MOST_DAYS * DAY), "%Y-%m-%d")
    if token:
        query["apikey"] = token
    return [Request("/v1/forecast", query)]


def _parse(reply: Reply, keys: Keys, window: Window) -> Sent:
    failure = error_body(reply, _Failure)
    require_success(reply, failure.reason if failure else "")
    forecast = decoded(reply, _Forecast)
    values = forecast.minutely_15 or forecast.hourly
    if values is None:
        raise NoData
    step = 900.0 if forecast.minutely_15 else HOUR
    sunlight = from_starts([end - step for end in values.time], values.global_tilted_irradiance, step)
    return Sent("power", sunlight.scaled(keys["peak"] / _RATED_SUNLIGHT * (1 - keys.get("losses", _LOSSES))))


PROVIDER = Provider(
    "Open-Meteo",
    "power",
    {**PANEL_KEYS, "losses": Key("14%", "share", high=1, required=False)},
    "https://api.open-meteo.com",
    _requests,
    _parse,
    token="optional",
    limits=[(600, 60.0), (5000, HOUR), (10_000, DAY)],
    refresh=HOUR,
)
