"""The times of a table's rows: which columns hold them, in what order the rows run, and what instants they are."""

import contextlib
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from .....nodes.dispatch.model.local_time import DAY, HOUR, Zone, instant_of, wall_time, zone_named
from .....nodes.framework.text import SECONDS, parse_number, quoted
from ...syntax.values import Values
from .columns import Columns, Field
from .stamps import Stamp, counted_stamps, is_range, is_stamp, parse_stamp
from .vocabulary import CLOCK_KEYS

# With no time zone given, an hour may be missing or repeated only where one of these changes its clocks.
_USUAL_ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York"),
    *("Australia/Sydney", "Pacific/Auckland", "America/Santiago"),
)
_ENDING = re.compile(r"(?:^|[^a-z])(?:end|ends|ending|ende|to|until|till|bis|stop|fin|he)(?:$|[^a-z])")
_PERIODS_A_DAY = (24, 48, 96, 144, 288)


class Times(NamedTuple):
    rows: list[int]  # the table's, in order of time
    seconds: list[float]  # of each of those, from the first; a bare `time` is as it is written
    measured: bool  # or the rows are only numbered, and each was taken for an hour or for its share of a day
    start: float | None = None  # the instant at which the first row begins, if there are dates
    clock: float | None = None  # or else its time of day, if there is that


class _BadTime(ValueError):
    def __init__(self, row: int, why: str) -> None:
        super().__init__(why)
        self.row = row


def find_time_columns(columns: Columns) -> None:
    """A column that holds times is one whatever its heading, unless the topology says what it is."""
    for place, field in enumerate(columns.fields):
        cells = [cell for cell in field.column.cells[:200] if cell]
        if field.told or field.key in CLOCK_KEYS or not cells:
            continue
        may_count = not field.unit and not field.key.startswith("bus ")  # or its numbers are powers
        stamped = sum(map(is_stamp, cells)) > len(cells) / 2 and (may_count or not cells[0].isdigit())
        if stamped or (may_count and _count_evenly(columns, field, cells)):
            field.key, field.problem = f"timestamp {place}", None
    # Several columns may have one meaning, as a start and an end do; `_Reader` chooses among them.
    seen: set[str] = set()
    for place, field in enumerate(columns.fields):
        if (
            field.key in seen
            and field.key in CLOCK_KEYS
            and is_stamp(field.column.cells[0] if field.column.cells else "")
        ):
            field.key = f"timestamp {place}"
        seen.add(field.key)


def is_time(field: Field) -> bool:
    return field.key in CLOCK_KEYS or field.key.startswith("timestamp ")


def _count_evenly(columns: Columns, field: Field, cells: Sequence[str]) -> bool:
    """Whether these are Unix times or day numbers, which unlike any power move on by whole minutes."""
    try:
        numbers = [parse_number(cell, decimal_comma=columns.table.decimal_comma) for cell in cells]
    except ValueError:
        return False
    stamps = counted_stamps(numbers, whole_days=False, day_zero=columns.table.day_zero)
    if len(numbers) < 3 or stamps is None or stamps[0].date is None:
        return False
    usual, count = Counter(_gaps([stamp.wall for stamp in stamps])).most_common(1)[0]
    return count > len(stamps) / 2 and 0 < abs(usual) <= DAY and usual % 60 == 0


def _gaps(seconds: Sequence[float]) -> list[float]:
    return [round(b - a, 3) for a, b in itertools.pairwise(seconds)]


def _irregular(seconds: Sequence[float]) -> int:
    """How many gaps differ from the usual one."""
    gaps = _gaps(seconds)
    return len(gaps) - max(Counter(gaps).values(), default=0)


def _ends(field: Field) -> bool:
    """Whether its heading says that it gives the end of each interval."""
    return bool(_ENDING.search(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", field.column.heading).lower()))


class _Reader:
    def __init__(self, columns: Columns, zone: Zone | None, default_zone: Zone) -> None:
        self._table = columns.table
        self._zone = zone
        self._default_zone = default_zone
        self._count = len(self._table.lines)
        self._fields = [field for field in columns.fields if is_time(field) and any(field.column.cells)]
        self.changed = False  # the clocks were taken to have, with no zone to go by

    def times(self) -> Times:
        stamped: list[tuple[Field, list[list[Stamp]]]] = []
        numbered: dict[str, Field] = {}
        for field in self._fields:
            if "" in field.column.cells:
                if len(self._fields) > 1 and field.key not in CLOCK_KEYS:  # such as when a row was last edited
                    continue
                row = field.column.cells.index("")
                raise _BadTime(row, "this row has no time" + "; units go in the headings, like load (kW)" * (row == 0))
            if readings := self._stamps(field):
                stamped.append((field, readings))
            else:
                numbered[field.key] = field
        # The best column is the user's choice, tells the most rows apart, has offsets, and gives each start.
        stamped.sort(key=lambda s: (not s[0].told, -len(set(s[1][0])) // 2, s[1][0][0].offset is None, _ends(s[0])))
        dated = next((each for each in stamped if each[1][0][0].date is not None), None)
        clocked = next((each for each in stamped if each[1][0][0].date is None), None)
        dates = dated[1] if dated else self._from_parts(numbered)
        if dated and len({stamp.clock for stamp in dated[1][0]}) > 1:  # whole timestamps
            return self._settle([self._dated(stamps, dated[0]) for stamps in dated[1]], dated[0])
        if clocked:
            field, (clocks, *_) = clocked
            if not dates:
                return self._of_one_day(clocks, field)
            joined = ([b._replace(date=a.date) for a, b in zip(each, clocks, strict=True)] for each in dates)
            return self._settle([self._dated(stamps, field) for stamps in joined], dated and dated[0])
        key = next((key for key in ("hour", "time", "minute", "timestamp", "period", "date") if key in numbered), None)
        if key is None:
            if not dates:
                raise _BadTime(0, "its times are not whole; give a date, a time of day, or both")
            return self._settle([self._dated(stamps, dated and dated[0]) for stamps in dates], dated and dated[0])
        if not dates:
            return self._of_numbers(numbered, key)
        return self._settle([self._within_dates(each, numbered, key) for each in dates], dated and dated[0])

    def _stamps(self, field: Field) -> list[list[Stamp]] | None:
        """A column's times, with the day first and with the month first where both can be. None for plain numbers."""
        cells = field.column.cells
        readings: list[list[Stamp]] = []
        furthest = 0
        if field.key not in ("year", "month", "day") or not cells[0].isdigit():
            for day_first in (True, False) if re.match(r"\D*\d\d?[-/ ]\d\d?[-/ ]", cells[0]) else (True,):
                stamps: list[Stamp] = []
                with contextlib.suppress(ValueError):
                    stamps.extend(parse_stamp(cell, day_first=day_first) for cell in cells)
                    readings.append(stamps)
                furthest = max(furthest, len(stamps))
        if not readings and furthest and not cells[0].isdigit():
            example = "2031-05-06 18:00" if len(cells[0]) > 8 else "18:00"
            raise _BadTime(furthest, f"{quoted(cells[furthest])} is not a time such as {example}")
        if not readings and not field.unit and field.key not in ("hour", "minute", "period", "year", "month", "day"):
            with contextlib.suppress(ValueError):
                numbers = [parse_number(cell, decimal_comma=self._table.decimal_comma) for cell in cells]
                if counted := counted_stamps(numbers, whole_days=field.key == "date", day_zero=self._table.day_zero):
                    readings = [counted]
        if (
            readings
            and re.search(r"(?i)utc|gmt", field.column.heading)
            and not re.search(r"[-+]\d", field.column.heading)
        ):
            readings = [[stamp._replace(offset=stamp.offset or 0.0) for stamp in each] for each in readings]
        for row, stamp in enumerate(readings[0] if readings else ()):
            first = readings[0][0]
            if (stamp.date is None, stamp.offset is None) != (first.date is None, first.offset is None):
                raise _BadTime(row, f"{quoted(cells[row])} is not written like {quoted(cells[0])}; write all alike")
        return readings or None

    def _from_parts(self, numbered: dict[str, Field]) -> list[list[Stamp]] | None:
        if "month" not in numbered and "day" not in numbered:
            return None
        parts = [
            numbered[key].column.cells if key in numbered else [default] * self._count
            for key, default in (("year", "2000"), ("month", "1"), ("day", "1"))
        ]
        stamps: list[Stamp] = []
        for row, date in enumerate(map("-".join, zip(*parts, strict=True))):
            if not is_stamp(date):
                raise _BadTime(row, f"{quoted(date)} is not a date such as 2031-05-06")
            stamps.append(parse_stamp(date))
        return [stamps]

    def _settle(self, readings: Sequence[Times], field: Field | None) -> Times:
        """Day or month first is settled by the dates that exist, and then by which reading is evenly spaced."""
        first, last = readings[0], readings[-1]
        if first.rows == last.rows and _gaps(first.seconds) == _gaps(last.seconds):
            return first if first.start == last.start else first._replace(start=None, clock=None)
        even = [each for each in readings if max(_gaps(each.seconds)) - min(_gaps(each.seconds)) <= 2 * HOUR]
        if len(even) != 1:
            assert field
            cell = quoted(field.column.cells[0])
            raise _BadTime(0, f"{cell} may have the day or the month first; write dates as 2031-05-06")
        return even[0]

    def _numbers(self, field: Field, scale: float) -> list[float]:
        seconds: list[float] = []
        for row, cell in enumerate(field.column.cells):
            try:
                number = parse_number(field.text(row), SECONDS, decimal_comma=self._table.decimal_comma)
                seconds.append(number * (scale if field.text(row)[-1].isdigit() and not field.unit else 1.0))
                if not abs(seconds[-1]) < 1e10:
                    raise ValueError
            except ValueError:
                raise _BadTime(row, f"{quoted(cell)} is not a time, such as 18:00 or 2031-05-06 18:00") from None
        return seconds

    def _hours_and_minutes(self, numbered: dict[str, Field], key: str) -> list[float]:
        seconds = self._numbers(numbered[key], {"minute": 60.0, "time": 1.0}.get(key, HOUR))
        if key == "hour" and "minute" in numbered:
            return [a + b for a, b in zip(seconds, self._numbers(numbered["minute"], 60.0), strict=True)]
        return seconds

    def _of_numbers(self, numbered: dict[str, Field], key: str) -> Times:
        field = numbered[key]
        seconds = self._hours_and_minutes(numbered, key)
        if key == "hour":
            return self._of_one_day([Stamp(None, each) for each in seconds], field)
        if key == "time":  # the fleet's own
            rows = _in_order(seconds)
            return Times(rows, [seconds[row] for row in rows], measured=True)
        times = self._of_one_day([Stamp(None, each) for each in seconds], field)
        return times._replace(measured=key == "minute" or field.unit is not None, clock=None)

    def _of_one_day(self, stamps: Sequence[Stamp], field: Field) -> Times:
        """With no dates, a time that falls by much of a day has passed midnight."""
        clocks = [stamp.wall - (stamp.offset or 0.0) for stamp in stamps]
        gaps = [(gap + DAY / 2) % DAY - DAY / 2 if abs(gap) > DAY / 2 else gap for gap in _gaps(clocks)]
        rows = list(range(self._count))
        if gaps and sum(-DAY / 2 < gap < 0 for gap in gaps) > len(gaps) / 2 and min(_gaps(clocks)) > -DAY / 2:
            rows.reverse()
        ordered = [clocks[row] for row in rows]
        days = itertools.accumulate(gap < -DAY / 2 for gap in [0.0, *_gaps(ordered)])
        seconds = [each + day * DAY for each, day in zip(ordered, days, strict=True)]
        first = stamps[rows[0]].wall
        if len(seconds) > 1 and _label_ends(stamps, field):
            first -= seconds[1] - seconds[0]
        return Times(rows, [round(each - min(seconds), 9) for each in seconds], measured=True, clock=first % DAY)

    def _within_dates(self, dates: Sequence[Stamp], numbered: dict[str, Field], key: str) -> Times:
        """Hours, or numbered periods of a day, beside dates."""
        field = numbered[key]
        seconds = self._hours_and_minutes(numbered, key)
        counted = not field.unit and key != "minute" and not (key == "hour" and "minute" in numbered)
        if not counted:
            return self._dated([d._replace(clock=s) for d, s in zip(dates, seconds, strict=True)], field)
        numbers = [each if key == "time" else each / HOUR for each in seconds]
        first = min(min(numbers), 1)
        most = max(numbers) - first + 1
        # On the days when the clocks change, there are an hour's worth more or fewer.
        daily = next((n for n in _PERIODS_A_DAY if most in (n, n + n // 24, n - n // 24)), None)
        step = DAY / (daily or 24)
        elapsed = [(number - first) * step for number in numbers]
        by_count = self._dated(dates, None, elapsed)
        if key == "hour":  # they may also be what the clock shows, with an hour left out or given twice
            changed = self.changed
            by_clock = self._dated([d._replace(clock=n * HOUR) for d, n in zip(dates, numbers, strict=True)], field)
            if _irregular(by_clock.seconds) <= _irregular(by_count.seconds):
                return by_clock
            self.changed = changed
            return by_count
        return by_count._replace(measured=daily is not None and len({stamp.date for stamp in dates}) > 1)

    def _dated(self, stamps: Sequence[Stamp], field: Field | None, elapsed: Sequence[float] | None = None) -> Times:
        """`elapsed` is the seconds that have really passed since each stamp."""
        elapsed = elapsed or [0.0] * len(stamps)
        walls = [stamp.wall - (stamp.offset or 0.0) for stamp in stamps]
        rows = _in_order([wall + more for wall, more in zip(walls, elapsed, strict=True)], sort=not any(elapsed))
        walls = [walls[row] for row in rows]
        elapsed = [elapsed[row] for row in rows]
        plain = [wall + more for wall, more in zip(walls, elapsed, strict=True)]
        if stamps[0].offset is not None:
            instants = plain
        elif self._zone:
            instants = self._instants(walls, elapsed, self._zone, rows)
        else:
            instants = self._in_a_likely_zone(walls, elapsed, plain)
        start = instants[0]
        if len(instants) > 1 and field and _label_ends(stamps, field):
            start -= instants[1] - instants[0]
        earliest = min(instants)
        return Times(rows, [round(each - earliest, 6) for each in instants], measured=True, start=start)

    def _instants(
        self, walls: Sequence[float], elapsed: Sequence[float], zone: Zone, rows: Sequence[int] | None = None
    ) -> list[float]:
        """A time that comes twice is the second once the first has passed. With `rows`, a skipped one is a fault."""
        offsets: dict[float, float | None] = {}  # of each day, or None for one near a change of the clocks
        instants: list[float] = []
        for n, (wall, more) in enumerate(zip(walls, elapsed, strict=True)):
            day = wall - wall % DAY
            if day not in offsets:
                before, after = (edge - instant_of(edge, zone) for edge in (day - HOUR, day + DAY + HOUR))
                offsets[day] = before if before == after else None
            if (offset := offsets[day]) is not None:
                instants.append(wall - offset + more)
                continue
            instant = instant_of(wall, zone)
            if instants and instant + more <= instants[-1]:
                instant = instant_of(wall, zone, second=True)
            if rows and wall_time(instant, zone) != wall:
                raise _BadTime(rows[n], f"the clocks of {zone} skip this time; give the times' offsets, or their zone")
            instants.append(instant + more)
        return instants

    def _in_a_likely_zone(self, walls: Sequence[float], elapsed: Sequence[float], plain: list[float]) -> list[float]:
        irregular = _irregular(plain)
        gaps = _gaps(plain)
        if irregular and any(abs(a - b) == HOUR for a, b in itertools.pairwise(gaps)):
            for zone in (self._default_zone, *map(zone_named, _USUAL_ZONES)):
                instants = self._instants(walls, elapsed, zone)
                if _irregular(instants) < irregular and min(_gaps(instants)) > 0:
                    self.changed = True
                    plain = [each - instants[0] + plain[0] for each in instants]
                    break
        shift = instant_of(walls[0], self._default_zone) - walls[0]
        return [each + shift for each in plain]


def _label_ends(stamps: Sequence[Stamp], field: Field) -> bool:
    """Whether each time is that of an interval's end: by the heading, or since they run up to 24:00 and not from 0."""
    if is_range(field.column.cells[0]):
        return False
    clocks = {stamp.clock for stamp in stamps}
    return _ends(field) or (DAY in clocks and 0.0 not in clocks)


def _in_order(seconds: Sequence[float], *, sort: bool = False) -> list[int]:
    """The rows, oldest first. With `sort` they may come in any order, if no time is given twice."""
    rows = list(range(len(seconds)))
    if sort and len(set(seconds)) == len(seconds):
        return sorted(rows, key=seconds.__getitem__)
    gaps = _gaps(seconds)
    return rows[::-1] if sum(gap < 0 for gap in gaps) > len(gaps) / 2 else rows


def read_times(values: Values, columns: Columns, zone: Zone | None, default_zone: Zone) -> Times | None:
    """None if they are at fault. Times with no offset are in `zone`, or else most likely in `default_zone`."""
    table = columns.table
    reader = _Reader(columns, zone, default_zone)
    if not table.lines:
        return Times([], [], measured=True)
    try:
        times = reader.times()
    except _BadTime as error:
        values.log.add(table.file, table.lines[error.row], str(error))
        return None
    except (OverflowError, OSError):
        values.log.add(table.file, table.line, "its dates are too far off; write them like 2031-05-06")
        return None
    if reader.changed:
        values.log.note(f"{table.file}: an hour that is missing or repeated was taken for a change of the clocks")
    if times.rows != sorted(times.rows):
        values.log.note(f"{table.file}: its rows were put in order of time")
    return times
