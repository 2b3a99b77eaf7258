"""A horizon's tables: a row for each stretch of time, and a column for each series. Several are joined by time."""

import itertools
import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from .....nodes.dispatch.model.local_time import DAY, HOUR, Zone, a_day_before, instant_of, iso, wall_time
from .....nodes.dispatch.model.units import MEGAWATT_HOURS
from .....nodes.framework.text import parse_number, quoted, suggest
from ...syntax.tree import Item
from ...syntax.values import Values, normal_key
from .columns import Columns, Field, paste_line
from .headings import Heading, plain, read_heading, splits
from .source import Source
from .times import Times, find_time_columns, is_time, read_times
from .vocabulary import CLOCK_KEYS, FORECAST, METERINGS


def _series(heading: str) -> Heading | None:
    if not heading or read_heading(heading, FORECAST).meaning in CLOCK_KEYS:
        return None
    name, unit = next(((name, unit) for name, unit in splits(heading) if unit), (heading, None))
    return Heading(plain(name), f"series {normal_key(heading)}", unit)


class Column(NamedTuple):
    """A series as its table has it."""

    cells: list[Item]  # in order of time
    rows: Sequence[int]  # the place among those of each interval
    hours: float | None  # that a row lasts, if its table tells
    counter: bool  # each cell is a meter's reading, and a row's energy is the rise to the next
    name: str  # for a note
    known: int | None  # under `start`: how many intervals there are until its table ends, if that is dated


class _Table:
    """`step` is the seconds between its rows, where its times tell that."""

    def __init__(self, values: Values, source: Source, zone: Zone | None, default_zone: Zone) -> None:
        self._values = values
        self._source = source
        self._columns = columns = Columns(values, source, FORECAST, _series)
        table = columns.table
        find_time_columns(columns)
        if not columns.settle() or not table.lines:
            values.log.check()
            values.log.stop(table.file, table.line, "a forecast needs a header, and a row for each interval")
        self.file = table.file
        self.fields = [field for field in columns.fields if field.key.startswith("series ")]
        self.step: float | None = None
        self.likely_step: float | None = None  # of numbered periods that fill a day
        self.times = Times(list(range(len(table.lines))), [], measured=False)
        if any(map(is_time, columns.fields)):
            self.times = read_times(values, columns, zone, default_zone) or self.times
            values.log.check()
            self._find_step()
        else:
            self._check_no_row_is_lost()
        # A counter's last reading only ends the row before it.
        self.count = len(table.lines) - any(field.metering == "counter" for field in self.fields)

    def _find_step(self) -> None:
        times, table = self.times, self._columns.table
        gaps = [round(b - a, 3) for a, b in itertools.pairwise(times.seconds)]
        if not gaps:
            return
        usual = statistics.median_low(gaps)
        for row, gap in zip(times.rows[1:], gaps, strict=True):
            if gap <= 0:
                self._values.log.stop(self.file, table.lines[row], "this row's time repeats or goes back; correct it")
            if abs(gap - usual) > 1e-3 * usual:
                why = f"this row comes {gap / 60:g} min after the one before, where others are {usual / 60:g} min apart"
                self._values.log.stop(self.file, table.lines[row], f"{why}; fill the gap, since steps must be even")
        bare = times.start is None and times.clock is None
        if times.measured and not (bare and usual % 60):  # a bare 0, 1, 2 is hardly in seconds
            self.step = usual
        elif times.start is not None and usual < HOUR:
            self.likely_step = usual

    def _check_no_row_is_lost(self) -> None:
        """With no times, a row that is missing or extra would move every one after it."""
        table, log = self._columns.table, self._values.log
        if table.blanks and len(table.columns) == 1:
            log.stop(self.file, table.blanks[0], "this row is empty, which leaves a gap; give a value, or remove it")
        if table.blanks:
            log.note(f"{self.file}:{table.blanks[0]}: an empty row was passed over, and is no interval")
        numbers = [_numbers(field.column.cells, table.decimal_comma) for field in self.fields]
        if any(len(each) > 3 and min(each) > 0 and math.isclose(sum(each[:-1]), each[-1]) for each in numbers):
            log.stop(self.file, table.lines[-1], "this row is the total of the others; remove it, or add a time column")

    def matches(self, name: str, *, exactly: bool) -> list[Field]:
        if exactly:
            return [field for field in self.fields if field.key == f"series {normal_key(name)}"]
        return [field for field in self.fields if field.name == plain(name) and field.name]

    def cells(self, field: Field, key: str) -> list[Item] | None:
        """A column, in the unit that it has as a `total`, a `factor` or a `cost_linear`. None if it is at fault."""
        table, log = self._columns.table, self._values.log
        field = self._columns.taken_as(field, key)
        if field.problem:
            log.add(self.file, table.line, field.problem)
            return None
        for line, cell in zip(table.lines, field.column.cells, strict=True):
            if not cell or cell[0] == "#":
                what = f"a gap, {cell}" if cell else "a gap"
                log.add(self.file, line, f"column {field.label} has {what}; give a value for each interval")
                return None
        cells = [table.item(row, field.text(row)) for row in self.times.rows]
        for cell in cells:
            cell.unit = field.unit
        if key == "total" and not field.metering and _may_be_a_counter(cells):
            why = f"column {field.label} hardly ever falls, so it may be a meter's counter"
            line = paste_line(self._source, [(field.column.heading, "?")])
            log.add(self.file, table.line, f"{why}; write {' or '.join(METERINGS)} in {line}")
            return None
        return cells


def _numbers(cells: Sequence[str], decimal_comma: bool) -> list[float]:
    try:
        return [parse_number(cell, MEGAWATT_HOURS, decimal_comma=decimal_comma) for cell in cells]
    except ValueError:
        return []


def _may_be_a_counter(cells: Sequence[Item]) -> bool:
    """Energies that rise and rise, apart from a reset now and then."""
    if not (cells[0].text or "").lower().endswith("wh"):
        return False
    steps = list(itertools.pairwise(_numbers([cell.text or "" for cell in cells], cells[0].decimal_comma)))
    rises = sum(b > a for a, b in steps)
    falls = sum(b < a for a, b in steps)
    return rises >= 3 and 20 * falls <= len(steps) and 5 * falls <= rises


class Forecast:
    """`step` is that of its finest table, and `count` the number of intervals that it gives."""

    def __init__(
        self, values: Values, sources: Sequence[Source], zone: Zone | None, default_zone: Zone, *, dated: bool
    ) -> None:
        """A `dated` one is to be laid out from a start."""
        self._values = values
        self._zone = zone or default_zone
        self._tables = [_Table(values, source, zone, default_zone) for source in sources]
        self.file = " with ".join(table.file for table in self._tables)
        self.step = min((table.step for table in self._tables if table.step), default=None)
        self.likely_step = self._tables[0].likely_step
        self.count = self._tables[0].count
        self._known: dict[_Table, int] = {}
        self._rows: dict[_Table, Sequence[int]] = {table: range(table.count) for table in self._tables}
        self.clock = self._tables[0].times.clock or 0.0  # the time of day of its first interval
        if (start := self._tables[0].times.start) is not None:
            self.clock = wall_time(start, self._zone) % DAY
        if len(self._tables) > 1 and not dated:
            self._join()

    def _join(self) -> None:
        """Take the time that all the tables cover."""
        log = self._values.log
        if not any(table.step for table in self._tables) and len({table.count for table in self._tables}) == 1:
            log.note(f"{self.file}: with no times to go by, their rows were paired in order")
            return
        for table in self._tables:
            self._require_times(table, "to be joined with another")
        assert self.step
        dated = [table for table in self._tables if table.times.start is not None]
        spans = [self._span(table) for table in dated or self._tables[:1]]
        first = max(start for start, _ in spans)
        self.count = round((min(end for _, end in spans) - first) / self.step)
        if self.count < 1:
            log.stop(self._tables[-1].file, None, f"it covers none of the time that {self._tables[0].file} does")
        if len(set(spans)) > 1:
            log.note(
                f"{self.file}: only the {self.count} intervals that all cover are used, from {iso(first, self._zone)}"
            )
        self.clock = wall_time(first, self._zone) % DAY
        self._rows = {table: self._rows_of(table, first, self.step, self.count, self.count) for table in self._tables}

    def _require_times(self, table: _Table, purpose: str) -> None:
        if table.times.start is None and table.times.clock is None:
            why = f"it needs dates like 2031-05-06 18:00, or clock times, {purpose}"
            self._values.log.stop(table.file, None, why)

    def _span(self, table: _Table) -> tuple[float, float]:
        """From when to when a table runs. One of clock times is put on a day when no clocks change."""
        start = table.times.start
        if start is None:
            start = instant_of(10_970 * DAY + (table.times.clock or 0.0), self._zone)
        return start, start + table.count * (table.step or self.step or 0.0)

    def anchor(self, now: float) -> float | None:
        """An instant at which one of its finest rows begins, near `now` if they have no dates."""
        times = min(self._tables, key=lambda table: table.step or math.inf).times
        if times.clock is None:
            return times.start
        wall = wall_time(now, self._zone)
        return instant_of(wall - wall % DAY + times.clock, self._zone)

    def ahead(self, first: float, step: float) -> int:
        """How many intervals from the instant `first` its longest dated table has."""
        dated = [table for table in self._tables if table.times.start is not None]
        return max((math.ceil((self._span(table)[1] - first) / step) for table in dated), default=0)

    def lay_out(self, first: float, step: float, count: int, needed: int) -> None:
        """Give each series a value for each `step` seconds from the instant `first`: `count`, or at least `needed`."""
        log = self._values.log
        self.step = self.step or step
        for table in self._tables:
            if table.times.start is None and table.times.clock is None and table.count * step == DAY:
                log.note(
                    f"{table.file}: its rows have no times and fill a day, so they were taken to start at midnight"
                )
                table.times = table.times._replace(clock=0.0)
            self._require_times(table, "for a horizon with a start")
            if table.times.start is not None:
                end = self._span(table)[1]
                if end <= first:
                    when = iso(end, self._zone)
                    log.stop(
                        table.file, None, f"it ends at {when}, before the start; give a newer one, or another start"
                    )
                self._known[table] = round((end - first) / step)
                if self._known[table] < needed:
                    log.note(f"{table.file}: it ends at {iso(end, self._zone)}; past that, its last day is repeated")
            self._rows[table] = self._rows_of(table, first, step, count, needed)

    def _rows_of(self, table: _Table, first: float, step: float, count: int, needed: int) -> list[int]:
        log = self._values.log
        own_step = table.step or step
        start = table.times.start
        rows: list[int] = []
        for n in range(count):
            instant = first + n * step
            if start is None:
                since = (wall_time(instant, self._zone) - (table.times.clock or 0.0)) % DAY
            elif instant >= start + table.count * own_step - 1e-6:  # the same time on its last day
                while instant >= start + table.count * own_step - 1e-6:
                    instant = a_day_before(instant, self._zone)
                since = instant - start
            else:
                since = instant - start
            row, into_it = divmod(round(since, 6), own_step)
            if not 0 <= row < table.count:
                if n >= needed:  # it holds less than a day, so from here on it will simply repeat
                    break
                when = iso(first + n * step, self._zone)
                log.stop(table.file, None, f"it has no row for {when}; give a whole day, or all of the horizon")
            if into_it + step > own_step + 1e-6:
                why = f"its rows of {own_step / 60:g} min do not line up with steps of {step / 60:g} min"
                log.stop(table.file, None, f"{why}; each step must lie within one row")
            rows.append(int(row))
        return rows

    def _find(self, name: str) -> tuple[_Table, Field] | None:
        for exactly in (True, False):
            found = [(table, field) for table in self._tables for field in table.matches(name, exactly=exactly)]
            if found:
                return found[0] if len(found) == 1 else None
        return None

    def has(self, name: str) -> bool:
        return self._find(name) is not None

    def column(self, item: Item, key: str) -> Column | None:
        """The column that `item` names, for use as a `total`, a `factor` or a `cost_linear`. None if it is at fault."""
        name = self._values.text(item, "column") or ""
        found = self._find(name)
        if found is None:
            headings = [field.column.heading for table in self._tables for field in table.fields]
            self._values.fault(item, f"{self.file} has no single column {quoted(name)}; {suggest(name, headings)}")
            return None
        table, field = found
        cells = table.cells(field, key)
        if cells is None:
            return None
        hours = table.step and table.step / HOUR
        return Column(
            cells,
            self._rows[table],
            hours,
            field.metering == "counter",
            f"column {field.label}",
            self._known.get(table),
        )
