"""Local times and the changes of the clocks.

An *instant* is seconds since 1970 in UTC. A *wall time* is what a clock on the wall shows, in seconds since it showed
1970. One wall time in autumn stands for two instants, and one in spring for none.
"""

import datetime
import functools

DAY = 86400.0
HOUR = 3600.0
_EPOCH = datetime.datetime(1970, 1, 1)

Zone = datetime.tzinfo


@functools.lru_cache(16)
def zone_named(name: str) -> Zone:
    """Raises ValueError unless it is an IANA name such as Europe/Berlin."""
    if name.upper() == "UTC":
        return datetime.UTC
    import zoneinfo

    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError("it is no time zone; write one like Europe/Berlin or UTC") from None


def wall_time(instant: float, zone: Zone) -> float:
    offset = datetime.datetime.fromtimestamp(instant, zone).utcoffset()
    return instant + (offset.total_seconds() if offset else 0.0)


def instant_of(wall: float, zone: Zone, *, second: bool = False) -> float:
    """Of a wall time that comes twice, the first or the `second`. One that is skipped counts as an hour later."""
    return (_EPOCH + datetime.timedelta(seconds=wall)).replace(tzinfo=zone, fold=second).timestamp()


def parse_instant(text: str, zone: Zone) -> float:
    """An ISO 8601 date and time. With no offset, it is in `zone`. Raises ValueError."""
    try:
        moment = datetime.datetime.fromisoformat(text.strip())
    except ValueError:
        raise ValueError("write a date and a time, like 2031-05-06 16:45") from None
    if not 1971 <= moment.year <= 4000:
        raise ValueError("its year must be from 1971 to 4000")
    return (moment if moment.tzinfo else moment.replace(tzinfo=zone)).timestamp()


def iso(instant: float, zone: Zone) -> str:
    """Such as 2031-05-06T16:45:00+02:00."""
    return datetime.datetime.fromtimestamp(instant, zone).isoformat()
