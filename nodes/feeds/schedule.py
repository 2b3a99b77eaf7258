"""When a provider is asked again. All of it is pure: it takes the time, and a record of what has been asked."""

from collections.abc import Iterable

from ..dispatch.model.local_time import DAY, HOUR, instant_of, wall_time, zone_named
from .provider import Provider
from .spec import Record

_AWAITING = 20 * 60.0  # seconds between requests for prices that are due
_FIRST_RETRY = 60.0  # seconds after a failure; it doubles, up to an hour
_SPREAD = 180.0  # seconds by which a request is put off at random, since providers are busiest on the hour
_MARKET_ZONE = "Europe/Brussels"  # Britain's day-ahead day ends at its midnight too


def is_due(provider: Provider, record: Record, now: float, present: float) -> bool:
    """`now` is the real time, and `present` that of the horizon, which differ unless it starts `now`."""
    waited = now - record.asked
    if waited < -HOUR:  # the clock has been put back
        return True
    if record.failures:
        return waited >= min(_FIRST_RETRY * 2 ** min(record.failures - 1, 10), HOUR, provider.refresh)
    if waited < min(_AWAITING, provider.refresh):
        return False
    delay = record.asked * 1000 % 997 / 997 * min(_SPREAD, provider.refresh / 10)  # as good as random
    if waited >= provider.refresh + delay:
        return True
    known_until = present
    for start, end, _ in record.spans:
        if start <= known_until < end:
            known_until = end
    return known_until < _published_until(provider, present - delay)


def _published_until(provider: Provider, present: float) -> float:
    """How far the provider should know by now, less two hours for markets whose day ends earlier."""
    if provider.publishes is None:
        return present
    zone = zone_named(_MARKET_ZONE)
    wall = wall_time(present, zone)
    days = 2 if wall % DAY >= provider.publishes else 1
    return instant_of(wall - wall % DAY + days * DAY, zone) - 2 * HOUR


def allowed_at(provider: Provider, records: Iterable[Record], now: float) -> float:
    """The first instant at which a request keeps to the limits, given the records of all this provider's feeds."""
    records = list(records)
    requests = sorted(each for record in records for each in record.requests if each <= now + HOUR)
    waits = [record.retry_at for record in records if record.retry_at <= now + 7 * DAY]
    waits += [requests[-most] + seconds + 1 for most, seconds in provider.limits if len(requests) >= most]
    return max(waits, default=0.0)
