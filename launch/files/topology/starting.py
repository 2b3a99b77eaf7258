"""A horizon's `start`, which ties its intervals to the calendar."""

import datetime
import math
import re
import time
from typing import TYPE_CHECKING, NamedTuple

from msgspec.structs import replace

from ....nodes.dispatch.model.deferrable import time_of_day
from ....nodes.dispatch.model.horizon import Horizon
from ....nodes.dispatch.model.local_time import DAY, Zone, instant_of, parse_instant, wall_time, zone_named
from ....nodes.framework.text import quoted
from ..syntax.tree import Item
from ..syntax.values import Fields, Values, normal_key
from .host_zone import host_zone_name
from .series import Lists

if TYPE_CHECKING:
    from .forecast import Forecast


class Start(NamedTuple):
    """`start` and `timezone` as they are written, where they are."""

    text: str | None = None
    timezone: str | None = None
    now: float | None = None  # the instant that `now` stands for, which is the same in each file of one reading
    stand_ins: bool = False  # a gap in a dated table is filled from another day, as it always is under `now`

    @property
    def year(self) -> int | None:
        """For a table of a typical year, whose dates have none."""
        if (self.text or "").lower() == "now":
            return datetime.datetime.fromtimestamp(self.now or 0.0, datetime.UTC).year
        written = re.match(r"\d{4}", self.text or "")
        return int(written[0]) if written else None


def start_of(values: Values, horizon: Item | None, outer: Start) -> Start:
    """That of a file's `horizon`, with `outer` in its place where that is given."""
    own = {normal_key(key.text or ""): value for key, value in (horizon and horizon.pairs) or () if not value.empty}
    text, timezone = (values.text(own[key], key) if key in own else None for key in ("start", "timezone"))
    return outer._replace(text=outer.text or text, timezone=outer.timezone or timezone, now=outer.now or time.time())


def read_time_of_day(values: Values, item: Item, what: str) -> float | None:
    try:
        return time_of_day(values.text(item, what) or "")
    except ValueError as error:
        values.fault(item, f"{what}: {error}")
        return None


def dated_horizon(
    values: Values, fields: Fields, horizon: Horizon, start: Start, forecast: "Forecast | None", place: Item
) -> tuple[Horizon, Lists]:
    """The horizon whose first interval holds the start, with the forecast laid out from it, and how to read lists."""
    assert start.text and start.now
    timezone = start.timezone or host_zone_name()
    zone = zone_named(timezone)
    step = horizon.step
    by_the_clock = start.text.lower() == "now"

    def instant(text: str, key: str) -> float:
        try:
            return parse_instant(text, zone)
        except ValueError as error:
            item = fields.get(key, place)
            values.log.stop(item.file, item.line, f"{key} {quoted(text)}: {error}" + ", or now" * (key == "start"))

    now = start.now
    if start.text.lower() == "first":
        now = (forecast and forecast.start) or values.log.stop(
            place.file, place.line, "`start: first` needs a forecast with dates"
        )
    elif not by_the_clock:
        now = instant(start.text, "start")
    first, until = (instant(fields[key].text or "", key) if key in fields else None for key in ("first", "until"))
    anchor = first or (forecast and forecast.anchor(now, step)) or _midnight(now, zone)
    begins = anchor + math.floor((now - anchor) / step + 1e-9) * step
    # Hosts read their files at different moments, so under `now` intervals are numbered from 1970.
    origin = round(begins % step, 3) % step if by_the_clock else begins
    horizon = replace(
        horizon,
        pace=step if by_the_clock else horizon.pace,
        interval=round((begins - origin) / step),
        origin=origin,
        timezone=timezone,
        wall_clock=by_the_clock,
        elapsed=round(max(now - begins, 0.0), 3),
    )
    if forecast:
        forecast.cover_from(horizon)
    passed = None if first is None else round((begins - first) / step)
    known = None if until is None else round((until - begins) / step)
    return horizon, Lists(None, passed, known)


def _midnight(instant: float, zone: Zone) -> float:
    wall = wall_time(instant, zone)
    return instant_of(wall - wall % DAY, zone)
