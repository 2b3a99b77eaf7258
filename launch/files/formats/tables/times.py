"""The times of a table's rows: which columns hold them, and which instant or time of day each row's stamp is."""

import contextlib
import itertools
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

from .....nodes.dispatch.model.local_time import DAY, HOUR, Zone, instant_of
from .....nodes.dispatch.model.stamped import gaps_between
from .....nodes.dispatch.model.written_zones import WrittenZone, plain_zones, standard_time, zone_in
from .....nodes.framework.text import SECONDS, parse_number, quoted
from ...syntax.values import Values
from .clock_changes import Instants, ends_in_zone, in_a_likely_zone, in_zone, irregular
from .columns import Columns, Field
from .stamps import Stamp, counted_stamps, is_stamp, parse_stamp, range_length, with_late_midnights, zone_words
from .vocabulary import CLOCK_KEYS

_ENDING = re.compile(
    r"(?<![a-z])(?:end(?:s|ing|ed|e|zeit)?|intervallende|eind(?:e|tijd)?|slutt?(?:id)?|until|till|thru|bis|stop|fin|he"
    r"|to(?! [a-z][^(\[]*[)\]]))(?![a-z])"  # but not the `to` of `(converted to local)`
)
_ENDING_IN_A_TITLE = re.compile(r"(?i)\btime(?:stamp)?s?\b.{0,30}\bend of (?:each|the) (?:interval|period|hour)")
_OFFSET_HEADING = re.compile(r"(?i)(?:(?:utc|tz|time.?zone).?)?offset")
_BEGINNING = re.compile(r"(?i)start|begin|from|von|anfang")
_ON_ZONES = re.compile(r"(?im)^.*(?:time ?zone|zeitzone|\btimes?(?:tamps?)? (?:are |is )?in\b).*")
_WITH_NO_CLOCK_TIME = re.compile(r"(?m)^(?!.*(?<![-+\d])\d\d?:\d\d).+")  # unlike `Exported at 10:00 UTC`
_PERIODS_A_DAY = (24, 48, 96, 144, 288)


class Calendar(NamedTuple):
    """What a topology knows of its tables' times."""

    zone: Zone | None  # the horizon's, if it names one
    host_zone: Zone
    year: int | None = None  # of the start, for dates that have none
    needs_dates: bool = False  # or it is enough to know how far apart the rows are


class Times(NamedTuple):
    """A `dated` mark is an instant, and a `daily` one seconds since a midnight. A `bare` one is fleet seconds."""

    kind: Literal["dated", "daily", "bare", "counted"]
    rows: Sequence[int]  # the table's, in order of time
    marks: Sequence[float]  # of each of those
    measured: bool = True  # or the rows are only numbered, and each was taken for an hour or for its share of a day
    at_end: bool = False  # a mark is the end of its row
    lengths: Sequence[float] | None = None  # of each row, if the table gives both its start and its end
    zone: Zone | None = None  # of times that have no offset, if it is known
    skipped: Mapping[int, float] = {}  # the rows whose times the clocks skip, which are not among `rows`
    unsure: Sequence[int] = ()  # the rows that may be in either of the two hours that have one time
    guessed: bool = False  # the clocks were taken to change, with no zone to go by
    has_offsets: bool = False


class _Stamped(NamedTuple):
    field: Field
    readings: dict[bool, list[Stamp]]  # by whether the day comes before the month: each way that can be
    zone: WrittenZone | None

    @property
    def stamps(self) -> list[Stamp]:
        return next(iter(self.readings.values()))

    @property
    def first(self) -> Stamp:
        return self.stamps[0]

    @property
    def form(self) -> tuple[bool, bool, WrittenZone | None]:
        """What a start and an end must share for the one to be taken from the other."""
        return self.first.offset is None, self.first.clock is None, self.zone

    @property
    def is_exact(self) -> bool:
        return self.first.offset is not None or bool(self.zone and self.zone.words.upper().startswith(("UTC", "GMT")))


class _BadTime(ValueError):
    def __init__(self, row: int, why: str) -> None:
        super().__init__(why)
        self.row = row


def find_time_columns(columns: Columns) -> None:
    """A column that holds times is one whatever its heading, unless the topology says what it is."""
    seen: set[str] = set()  # several columns may have one meaning, as a start and an end do
    for place, field in enumerate(columns.fields):
        cells = [cell for cell in field.column.cells[:200] if cell]
        if cells and field.key in CLOCK_KEYS and field.key in seen and is_stamp(cells[0]):
            field.key = f"timestamp {place}"
        elif cells and not field.told and field.key not in CLOCK_KEYS:
            may_count = not field.unit and not field.key.startswith("bus ")  # or its numbers are powers
            stamped = sum(map(is_stamp, cells)) > len(cells) / 2 and (may_count or not cells[0].isdigit())
            if stamped or (may_count and _count_evenly(columns, cells)):
                field.key, field.problem = f"timestamp {place}", None
        seen.add(field.key)


def is_time(field: Field) -> bool:
    return field.key in CLOCK_KEYS or field.key.startswith("timestamp ")


def _count_evenly(columns: Columns, cells: Sequence[str]) -> bool:
    """Whether these are Unix times or day numbers, which unlike any power move on by whole minutes."""
    try:
        numbers = [parse_number(cell, decimal_comma=columns.table.decimal_comma) for cell in cells]
    except ValueError:
        return False
    stamps = counted_stamps(numbers, whole_days=False, day_zero=columns.table.day_zero)
    if len(numbers) < 3 or stamps is None or stamps[0].date is None:
        return False
    usual, count = Counter(gaps_between([stamp.wall for stamp in stamps])).most_common(1)[0]
    return count > len(stamps) / 2 and 0 < abs(usual) <= DAY and usual % 60 == 0


def _ends(field: Field) -> bool:
    """Whether its heading says that it gives the end of each interval."""
    return bool(_ENDING.search(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", field.column.heading).lower()))


class _Reader:
    def __init__(self, columns: Columns, calendar: Calendar) -> None:
        self._columns = columns
        self._table = columns.table
        self._source = columns.source
        self._calendar = calendar
        self._count = len(self._table.lines)
        self._stamped: list[_Stamped] = []
        self._numbered: dict[str, Field] = {}
        self._zone = calendar.zone
        self.written_zone: WrittenZone | None = None

    def times(self) -> Times:
        self._read_columns()
        dated = next((each for each in self._stamped if each.first.date is not None), None)
        clocked = next((each for each in self._stamped if each.first.date is None), None)
        dates = list(dated.readings.values()) if dated else self._from_parts()
        keys = ("hour", "time", "minute", "timestamp", "period", "date")
        key = next((key for key in keys if key in self._numbered), None)
        if dated and (len({stamp.clock for stamp in dated.stamps}) > 1 or not (clocked or key)):
            self._choose_zone(dated.field)
            ways = dated.readings.items()
            return self._day_or_month([self._dated(each, dated.field, self._lengths(dated, way)) for way, each in ways])
        if clocked:
            self._choose_zone(clocked.field, dated and dated.field)
            clocks = clocked.stamps
            lengths = self._lengths(clocked, True)
            if not dates:
                return self._of_one_day(clocks, clocked.field, lengths)
            joined = ([b._replace(date=a.date) for a, b in zip(each, clocks, strict=True)] for each in dates)
            return self._day_or_month([self._dated(stamps, clocked.field, lengths) for stamps in joined])
        self._choose_zone(self._numbered.get(key or ""), dated and dated.field)
        if key and dates:
            return self._day_or_month([self._within_dates(each, key) for each in dates])
        if key:
            return self._of_numbers(key)
        if not dates:
            raise _BadTime(0, "its times are not whole; give a date, a time of day, or both")
        return self._dated(dates[0], None)

    def _read_columns(self) -> None:
        fields = [field for field in self._columns.fields if is_time(field) and any(field.column.cells)]
        for field in fields:
            if "" in field.column.cells:
                if len(fields) > 1 and field.key not in CLOCK_KEYS:  # such as when a row was last edited
                    continue
                row = field.column.cells.index("")
                raise _BadTime(row, "this row has no time" + "; units go in the headings, like load (kW)" * (row == 0))
            if readings := self._stamps(field):
                zone = self._zone_of(field)
                if zone is None and self._source.zone is None:
                    readings = {way: self._with_offsets(stamps) for way, stamps in readings.items()}
                self._stamped.append(_Stamped(field, readings, zone))
            else:
                self._numbered[field.key] = field
        if len(self._stamped) > 1:
            # The best column is the user's choice, tells the most rows apart, has offsets, and gives each start.
            self._stamped.sort(
                key=lambda s: (not s.field.told, -len(set(s.stamps)) // 2, not s.is_exact, _ends(s.field))
            )

    def _with_offsets(self, stamps: list[Stamp]) -> list[Stamp]:
        """Those that a column of their own gives, if there is one."""
        if stamps[0].clock is None or stamps[0].offset is not None:
            return stamps
        for column in self._table.columns:
            if _OFFSET_HEADING.fullmatch(column.heading):
                with contextlib.suppress(ValueError):
                    offsets = (parse_stamp(f"00:00{cell}").offset for cell in column.cells)
                    return [stamp._replace(offset=offset) for stamp, offset in zip(stamps, offsets, strict=True)]
        return stamps

    def _zone_of(self, field: Field) -> WrittenZone | None:
        return zone_in(f"{field.column.heading} {zone_words(field.column.cells)}", self._calendar.zone)

    def _choose_zone(self, *fields: Field | None) -> None:
        """The table's own key comes first, then its times' headings, any other heading or title, and the horizon's."""
        if self._source.zone:
            self._zone = self._source.zone
            return
        if any(each.field is fields[0] and each.first.offset is not None for each in self._stamped):
            return
        others = [field.column for field in self._columns.fields if not is_time(field)]
        texts = [column.heading for column in others if not _OFFSET_HEADING.fullmatch(column.heading)]
        texts += _WITH_NO_CLOCK_TIME.findall(self._table.remarks)
        words = [*map(plain_zones, texts), *_ON_ZONES.findall(self._table.remarks)]
        words += [
            " ".join(sorted(set(each.cells))[:3]) for each in others if re.fullmatch(r"(?i)time.?zone|tz", each.heading)
        ]
        written = [*(self._zone_of(field) for field in fields if field), zone_in(" ".join(words), self._calendar.zone)]
        self.written_zone = next(filter(None, written), None)
        if self.written_zone is None:
            return
        self._zone = self.written_zone.zone
        if self._zone is None and (self._calendar.zone or self._calendar.needs_dates):  # or no other clock meets its
            line = self._source.line(timezone=str(self._calendar.zone or self._calendar.host_zone))
            why = f"{quoted(self.written_zone.words)} names no one time zone"
            raise _BadTime(0, f"{why}; correct this and use it: {line}")

    def _stamps(self, field: Field) -> dict[bool, list[Stamp]] | None:
        """A column's times, with the day first and with the month first where both can be. None for plain numbers."""
        cells = field.column.cells
        readings: dict[bool, list[Stamp]] = {}
        furthest = 0
        orders = [self._source.dates != "month-first"]
        if self._source.dates is None and re.match(r"\D*\d\d?[-/ ]\d\d?[-/ ]", cells[0]):
            orders.append(False)
        if field.key not in ("year", "month", "day") or not cells[0].isdigit():
            for day_first in orders:
                stamps: list[Stamp] = []
                with contextlib.suppress(ValueError):
                    stamps.extend(parse_stamp(cell, day_first=day_first) for cell in cells)
                    readings[day_first] = stamps
                furthest = max(furthest, len(stamps))
        if not readings and furthest and not cells[0].isdigit():
            example = "2031-05-06 18:00" if len(cells[0]) > 8 else "18:00"
            raise _BadTime(furthest, f"{quoted(cells[furthest])} is not a time such as {example}")
        if not readings and not field.unit and field.key not in ("hour", "minute", "period", "year", "month", "day"):
            with contextlib.suppress(ValueError):
                numbers = [parse_number(cell, decimal_comma=self._table.decimal_comma) for cell in cells]
                if counted := counted_stamps(numbers, whole_days=field.key == "date", day_zero=self._table.day_zero):
                    readings = {True: counted}
        if not readings:
            return None
        stamps = next(iter(readings.values()))
        first = stamps[0]
        if first.offset is not None and re.search(r"[ T](\d\d:\d\d)-(?!\1)\d\d:\d\d$", cells[0]):
            offsets = {stamp.offset for stamp in stamps}
            if len(offsets) > 2:  # 00:00-01:00 is then a range, and no offset
                cells[:] = [" - ".join(cell.rsplit("-", 1)) for cell in cells]
                return self._stamps(field)
        for row, stamp in enumerate(stamps):
            if (stamp.date is None, stamp.offset is None) != (first.date is None, first.offset is None):
                raise _BadTime(row, f"{quoted(cells[row])} is not written like {quoted(cells[0])}; write all alike")
        return readings

    def _lengths(self, chosen: _Stamped, day_first: bool) -> list[float] | None:
        """Of each row by the clock, from its range or from a second column that has its other end."""
        cells = chosen.field.column.cells
        if range_length(cells[0], day_first=day_first) is not None:
            return [range_length(cell, day_first=day_first) or 0.0 for cell in cells]
        for other in self._stamped:
            starts, ends = (other, chosen) if _ends(chosen.field) else (chosen, other)
            is_start = not _ends(starts.field) and (starts is chosen or _BEGINNING.search(starts.field.column.heading))
            if other.form == chosen.form and is_start and _ends(ends.field):
                both = (each.readings.get(day_first, each.stamps) for each in (starts, ends))
                return [start.until(end) for start, end in zip(*both, strict=True)]
        return None

    def _from_parts(self) -> list[list[Stamp]] | None:
        """With no year it is that of the start, or one that has a 29 February only if the table does."""
        numbered = self._numbered
        if "month" not in numbered and "day" not in numbered:
            return None
        months, days = (
            numbered[key].column.cells if key in numbered else ["1"] * self._count for key in ("month", "day")
        )
        years = [str(self._calendar.year or 2001)] * self._count
        if "year" in numbered:
            years = numbered["year"].column.cells
        elif not self._calendar.year and any(
            (m.lstrip("0"), d) == ("2", "29") for m, d in zip(months, days, strict=True)
        ):
            years = ["2000"] * self._count
        stamps: list[Stamp] = []
        for row, date in enumerate(map("-".join, zip(years, months, days, strict=True))):
            if not is_stamp(date):
                raise _BadTime(row, f"{quoted(date)} is not a date such as 2031-05-06")
            stamps.append(parse_stamp(date))
        return [stamps]

    def _day_or_month(self, readings: Sequence[Times]) -> Times:
        """Which comes first is settled by the dates that exist, and then by which reading has no jumps of a month."""
        first, last = readings[0], readings[-1]
        if first is last or first.marks == last.marks:
            return first
        gaps = [gaps_between(each.marks) for each in readings]
        if gaps[0] == gaps[1] and first.rows == last.rows:
            if not self._calendar.needs_dates:
                return first._replace(kind="counted")
        else:
            close = [each for each, own in zip(readings, gaps, strict=True) if max(own) - min(own) < 20 * DAY]
            even = [each for each, own in zip(readings, gaps, strict=True) if max(own) - min(own) <= 2 * HOUR]
            if len(even or close) == 1:
                return (even or close)[0]
        line = self._source.line(dates="day-first")
        raise _BadTime(0, f"its dates may have the day or the month first; correct this and use it: {line}")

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

    def _hours_and_minutes(self, key: str) -> list[float]:
        seconds = self._numbers(self._numbered[key], {"minute": 60.0, "time": 1.0}.get(key, HOUR))
        if key == "hour" and "minute" in self._numbered:
            return [a + b for a, b in zip(seconds, self._numbers(self._numbered["minute"], 60.0), strict=True)]
        return seconds

    def _of_numbers(self, key: str) -> Times:
        field = self._numbered[key]
        seconds = self._hours_and_minutes(key)
        if key == "time":
            rows = _oldest_first(seconds)
            return Times("bare", rows, [seconds[row] for row in rows])
        times = self._of_one_day([Stamp(None, each) for each in seconds], field)
        if key == "hour":
            return times
        return times._replace(kind="counted", measured=key == "minute" or field.unit is not None)

    def _of_one_day(self, stamps: Sequence[Stamp], field: Field, lengths: Sequence[float] | None = None) -> Times:
        """With no dates, a time that falls by much of a day has passed midnight."""
        offset = stamps[0].offset or 0.0
        clocks = [stamp.wall - (stamp.offset or 0.0) + offset for stamp in stamps]
        gaps = gaps_between(clocks)
        falls = sum(-DAY / 2 < gap < 0 or DAY / 2 < gap < DAY for gap in gaps)
        rows = list(range(self._count))
        if gaps and falls > len(gaps) / 2 and -DAY / 2 < min(gaps) < 0:
            rows.reverse()
        days = itertools.accumulate(gap < -DAY / 2 for gap in [0.0, *gaps_between([clocks[row] for row in rows])])
        marks = [clocks[row] + day * DAY for row, day in zip(rows, days, strict=True)]
        fills_a_day = lengths and DAY - 60 * len(lengths) <= sum(lengths) <= DAY
        if lengths and fills_a_day and len(set(lengths)) > 1:  # a tariff's windows, in any order
            since_the_first = [(clock - clocks[0]) % DAY for clock in clocks]
            rows = sorted(range(self._count), key=since_the_first.__getitem__)
            marks = [clocks[0] + since_the_first[row] for row in rows]
        zone = self._zone if stamps[0].offset is None else stamps[0].zone
        lengths = lengths and [lengths[row] for row in rows]
        return Times("daily", rows, marks, at_end=self._marks_ends(stamps, field), lengths=lengths, zone=zone)

    def _within_dates(self, dates: Sequence[Stamp], key: str) -> Times:
        """Hours, or numbered periods of a day, beside dates."""
        field = self._numbered[key]
        seconds = self._hours_and_minutes(key)
        if field.unit or key == "minute" or (key == "hour" and "minute" in self._numbered):
            return self._dated([d._replace(clock=s) for d, s in zip(dates, seconds, strict=True)], field)
        numbers = [each if key == "time" else each / HOUR for each in seconds]
        first = min(min(numbers), 1)
        most = max(numbers) - first + 1
        # On the days when the clocks change, there are an hour's worth more or fewer.
        daily = next((n for n in _PERIODS_A_DAY if most in (n, n + n // 24, n - n // 24)), None)
        step = DAY / (daily or 24)
        by_count = self._dated(dates, None, elapsed=[(number - first) * step for number in numbers])
        if key != "hour":
            return by_count._replace(measured=daily is not None and len({stamp.date for stamp in dates}) > 1)
        # Hours may also be what the clock shows, with one left out or given twice.
        by_clock = self._dated([d._replace(clock=n * HOUR) for d, n in zip(dates, numbers, strict=True)], field)
        return min(by_clock, by_count, key=lambda times: irregular(times.marks) + len(times.skipped))

    def _dated(
        self,
        stamps: Sequence[Stamp],
        field: Field | None,
        lengths: Sequence[float] | None = None,
        elapsed: Sequence[float] | None = None,
    ) -> Times:
        """`elapsed` is the seconds that have really passed since each stamp."""
        elapsed = elapsed or [0.0] * len(stamps)
        stamps = with_late_midnights(stamps)
        at_end = bool(field and self._marks_ends(stamps, field))
        walls = [stamp.wall - (stamp.offset or 0.0) for stamp in stamps]
        order = _oldest_first([wall + more for wall, more in zip(walls, elapsed, strict=True)])
        walls = [walls[row] for row in order]
        zone = self._zone if stamps[0].offset is None else None
        if zone:
            found = ends_in_zone(walls, zone) if at_end else in_zone(walls, zone)
        elif stamps[0].offset is None:
            found = in_a_likely_zone(walls, [elapsed[row] for row in order], self._calendar.host_zone)
        else:
            found = Instants(walls)
        marks = [0.0] * len(stamps)
        for row, instant in zip(order, found.instants, strict=True):
            marks[row] = instant + elapsed[row]
        skipped = {order[place]: marks[order[place]] for place in found.skipped}
        if at_end:  # the last row before the clocks go forward may end at the first time that they skip
            skipped = {row: mark for row, mark in skipped.items() if marks.count(mark) > 1}
        rows = sorted((row for row in order if row not in skipped), key=marks.__getitem__)
        if not rows:
            raise _BadTime(0, f"the clocks of {zone} skip this time; correct it")
        if lengths and zone and not at_end:  # a long row may hold a change of the clocks
            lengths = [
                instant_of(stamp.wall + length, zone) - mark if length > HOUR else length
                for stamp, mark, length in zip(stamps, marks, lengths, strict=True)
            ]
        lengths = lengths and [lengths[row] for row in rows]
        unsure = [order[place] for place in found.unsure]
        times = Times("dated", rows, [marks[row] for row in rows], at_end=at_end, lengths=lengths, zone=zone)
        return times._replace(
            skipped=skipped, unsure=unsure, guessed=found.guessed, has_offsets=stamps[0].offset is not None
        )

    def _marks_ends(self, stamps: Sequence[Stamp], field: Field) -> bool:
        """Whether each time is its row's end: by a heading or a title, or since they run up to 24:00 and not from 0."""
        if range_length(field.column.cells[0]) is not None:
            return False
        if self._source.stamps in ("start", "end"):
            return self._source.stamps == "end"
        clocks = {stamp.clock for stamp in stamps}
        is_titled = _ENDING_IN_A_TITLE.search(self._table.remarks) and not _BEGINNING.search(field.column.heading)
        return _ends(field) or bool(is_titled) or (DAY in clocks and 0.0 not in clocks)


def _oldest_first(seconds: Sequence[float]) -> list[int]:
    """The rows as they stand, or from the last up if most of the times fall."""
    rows = list(range(len(seconds)))
    falls = sum(later < earlier for earlier, later in itertools.pairwise(seconds))
    rises = sum(later > earlier for earlier, later in itertools.pairwise(seconds))
    return rows[::-1] if falls > rises else rows


def read_times(values: Values, columns: Columns, calendar: Calendar) -> Times | None:
    """None if they are at fault."""
    table = columns.table
    log = values.log
    reader = _Reader(columns, calendar)
    if not table.lines:
        return Times("bare", [], [])
    try:
        times = reader.times()
    except _BadTime as error:
        log.add(table.file, table.lines[error.row], str(error))
        return None
    except (OverflowError, OSError):
        log.add(table.file, table.line, "its dates are too far off; write them like 2031-05-06")
        return None
    written = reader.written_zone
    if written and written.zone and written.may_be_standard:
        line = columns.source.line(timezone=standard_time(written.zone, 20_100 * DAY))
        log.note(f"{table.file}: {written.words} was read as {written.zone}; if it has no summer time, write {line}")
    if times.guessed:
        log.note(f"{table.file}: an hour that is missing or repeated was taken for a change of the clocks")
    if times.rows != sorted(times.rows):
        log.note(f"{table.file}: its rows were put in order of time")
    return times
