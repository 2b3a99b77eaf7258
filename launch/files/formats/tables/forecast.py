"""One of a horizon's tables: a row for each stretch of time, and a column for each series, which becomes spans."""

import bisect
import itertools
import math
import re
from collections.abc import Callable, Sequence

from .....nodes.dispatch.model.local_time import HOUR
from .....nodes.dispatch.model.spans import Spans
from .....nodes.dispatch.model.units import MEGAWATT_HOURS
from .....nodes.dispatch.model.written_zones import standard_time
from .....nodes.framework.text import parse_number
from ...syntax.tree import Item
from ...syntax.values import Values, normal_key
from .columns import Columns, Field
from .headings import Heading, name_and_unit, plain, read_heading
from .layout import is_blank
from .source import Source
from .timeline import Timeline
from .times import Calendar, Times, find_time_columns, is_time, read_times
from .vocabulary import CLOCK_KEYS, FORECAST, IGNORE, METERINGS


def _series(heading: str) -> Heading | None:
    if not heading or read_heading(heading, FORECAST).meaning in CLOCK_KEYS:
        return None
    name, unit = name_and_unit(heading)
    return Heading(plain(name), f"series {normal_key(heading)}", unit)


class ForecastTable:
    """Its times are instants if its `kind` is dated, and otherwise seconds since a midnight, or since its first row."""

    def __init__(self, values: Values, source: Source, calendar: Calendar) -> None:
        self._log = log = values.log
        self.source = source
        self._columns = columns = Columns(values, source, FORECAST, _series)
        self._table = table = columns.table
        find_time_columns(columns)
        if not columns.settle() or not table.lines:
            log.check()
            log.stop(table.file, table.line, "a forecast needs a header, and a row for each interval")
        self.file = table.file
        self.fields = [field for field in columns.fields if field.key.startswith("series ")]
        times = None
        if any(map(is_time, columns.fields)):
            times = read_times(values, columns, calendar)
            log.check()
        else:
            self._check_no_row_is_lost()
        count = len(table.lines)
        self._times = times or Times("counted", range(count), [row * HOUR for row in range(count)], measured=False)
        self._timeline = timeline = Timeline(columns, self._times, calendar.host_zone, log)
        self.kind = self._times.kind
        self.zone = self._times.zone
        # A bare 0, 1, 2 is hardly in seconds.
        is_measured = self._times.measured and not (
            self.kind in ("bare", "counted") and (timeline.row_length or 0) % 60
        )
        self.is_timed = is_measured and timeline.ends[-1] > timeline.starts[0]  # or its rows last the horizon's step
        self.row_length = timeline.row_length if self.is_timed else None
        self.step = self.row_length or (timeline.fitting_step() if self.is_timed else None)
        self.likely_step: float | None = None  # of numbered periods that fill a day
        if self.kind == "dated" and not self.is_timed and (timeline.row_length or HOUR) < HOUR:
            self.likely_step = timeline.row_length
        self._has_counter = any(field.metering == "counter" for field in self.fields) and len(timeline.rows) > 1

    @property
    def start(self) -> float:
        """A counter's first reading only begins the row after it, and its last only ends the row before it."""
        return self._timeline.starts[1 if self._has_counter and self._timeline.at_end else 0]

    @property
    def end(self) -> float:
        return self._timeline.ends[-2 if self._has_counter and not self._timeline.at_end else -1]

    def use_step(self, step: float) -> None:
        if not self.is_timed:
            self._timeline.stretch(step)

    def _check_no_row_is_lost(self) -> None:
        """With no times, a row that is missing or extra would move every one after it."""
        table = self._table
        if table.blanks and len(table.columns) == 1:
            self._log.stop(
                self.file, table.blanks[0], "this row is empty, which leaves a gap; give a value, or remove it"
            )
        if table.blanks:
            self._log.note(f"{self.file}:{table.blanks[0]}: an empty row was passed over, and is no interval")
        numbers = [_numbers(field.column.cells, table.decimal_comma) for field in self.fields]
        if any(len(each) > 3 and min(each) > 0 and math.isclose(sum(each[:-1]), each[-1]) for each in numbers):
            why = "this row is the total of the others; remove it, or add a time column"
            self._log.stop(self.file, table.lines[-1], why)

    def taken_as(self, field: Field, key: str) -> Field | None:
        """A column, with the unit that it has as a `total`, a `factor` or a `cost_linear`. None if it is at fault."""
        field = self._columns.taken_as(field, key)
        if key == "total" and not field.metering and not field.problem and self._may_be_a_counter(field):
            why = f"column {field.label} hardly ever falls, so it may be a meter's counter"
            line = self.source.line(columns={field.column.name: "?"})
            field.problem = f"{why}; write {' or '.join(METERINGS)} in {line}"
        if not self.source.decimal and (cell := self._with_a_doubtful_mark(field)):
            why = f"in column {field.label}, {cell} may have decimals or thousands"
            line = self.source.line(decimal="MARK")
            field.problem = f"{why}; say which mark begins the decimals, comma or point, in {line}"
        if field.problem:
            self._log.add(self.file, self._table.line, field.problem)
            return None
        return field

    def _with_a_doubtful_mark(self, field: Field) -> str | None:
        """A cell such as 1,250 or 1.250, where the rest of the table does not show that its mark is the decimal one."""
        cells = {cell.lstrip("-") for cell in field.column.cells if not is_blank(cell)}
        other = "." if self._table.decimal_comma else ","
        doubtful = {cell for cell in cells if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", cell)}
        rest = cells - doubtful
        if all(re.fullmatch(r"\d{1,3}", cell) for cell in rest) and any(len(cell) == 3 for cell in rest):
            return min(doubtful, default=None)  # as in 950, 1.250, 800
        return min((cell for cell in doubtful if other in cell), default=None)

    def twice(self, twins: Sequence[Field]) -> str:
        """What to do about columns that have the same heading. The offer keeps the one with the most values."""
        fullest = min(twins, key=lambda field: sum(map(is_blank, field.column.cells)))
        line = self.source.line({field.column.name: IGNORE for field in twins if field is not fullest})
        return f"column {fullest.label} is given twice; correct this and use it: {line}"

    def other_header(self, name: str) -> str | None:
        """The offer of another line for the header, if one near it has this heading."""
        for line, cells in self._table.near_header:
            if any(plain(name) in (plain(cell), plain(name_and_unit(cell)[0])) for cell in cells if cell):
                return f"if line {line} holds the headings, write {self.source.line(header=line)}"
        return None

    def _may_be_a_counter(self, field: Field) -> bool:
        """Energies that rise and rise, apart from a reset now and then."""
        rows = [row for row in self._timeline.rows if not is_blank(field.column.cells[row])]
        if not rows or not field.text(rows[0]).lower().endswith("wh"):
            return False
        steps = list(itertools.pairwise(_numbers([field.text(row) for row in rows[:5000]], self._table.decimal_comma)))
        rises = sum(b > a for a, b in steps)
        falls = sum(b < a for a, b in steps)
        return rises >= 3 and 20 * falls <= len(steps) and 5 * falls <= rises

    def cell(self, field: Field, row: int | None = None) -> Item:
        """By default, the first that is not blank."""
        if row is None:
            row = next((row for row in self._timeline.rows if not is_blank(field.column.cells[row])), 0)
        item = self._table.item(row, field.text(row))
        item.unit = field.unit
        return item

    def spans(self, field: Field, read: Callable[[Item], float]) -> Spans:
        """`read` gives a cell's number, with an energy in MWh. That is what its row uses, and becomes a power."""
        timeline = self._timeline
        cells = field.column.cells
        known: dict[str, float | None] = {}  # cells that are alike are read once
        energies: set[str] = set()
        for row in timeline.rows:
            if cells[row] not in known:
                known[cells[row]] = None if is_blank(cells[row]) else read(self.cell(field, row))
                if field.key == "total" and (field.metering == "counter" or field.text(row).lower().endswith("wh")):
                    energies.add(cells[row])
        doubts = {*timeline.doubts, *self._rows_after_skipped_times(field)}
        numbers = [None if row in doubts else known[cells[row]] for row in timeline.rows]
        if field.metering == "counter":
            numbers = self._rises(numbers)
        return Spans(
            (start, end, number * HOUR / (end - start) if cells[row] in energies else number)
            for row, start, end, number in zip(timeline.rows, timeline.starts, timeline.ends, numbers, strict=True)
            if number is not None and end > start
        )

    def _rises(self, readings: list[float | None]) -> list[float | None]:
        """A counter's rise over each row. One that falls, or spans a gap, is not known."""
        timeline = self._timeline
        rises: list[float | None] = []
        for place, (before, after) in enumerate(itertools.pairwise(readings)):
            is_next = timeline.starts[place + 1] - timeline.ends[place] < 1e-3
            rises.append(
                after - before if before is not None and after is not None and after >= before and is_next else None
            )
        return [None, *rises] if timeline.at_end else [*rises, None]

    def _rows_after_skipped_times(self, field: Field) -> dict[int, int]:
        """A value at a time that the clocks skip puts in doubt the row an hour later. Each row, and that value's."""
        timeline = self._timeline
        marks = timeline.ends if timeline.at_end else timeline.starts
        return {
            timeline.rows[min(bisect.bisect_left(marks, mark), len(marks) - 1)]: row
            for row, mark in self._times.skipped.items()
            if not is_blank(field.column.cells[row]) and field.column.cells[row].strip("0.,")
        }

    def why_missing(self, field: Field, time: float) -> tuple[int, str] | None:
        """The line and the cause, for a time at which a column has no value. None if that is outside the table."""
        timeline = self._timeline
        place = timeline.place_of(time)
        if not self.start - 1e-4 <= time < self.end - 1e-4:
            return None
        row = timeline.rows[place]
        skipped = self._rows_after_skipped_times(field)
        if why := timeline.why_missing(place, time):
            return self._table.lines[row], why
        if row in skipped and self.zone:
            line = self.source.line(timezone=standard_time(self.zone, time))
            why = f"the clocks of {self.zone} skip this time; if the table has no summer time, write {line}"
            return self._table.lines[skipped[row]], why
        cell = field.column.cells[row]
        if not is_blank(cell):
            return self._table.lines[row], f"the counter in column {field.label} falls or has a gap here; correct it"
        return self._table.lines[row], f"column {field.label} has a gap{f', {cell}' * bool(cell)}; give a value"


def _numbers(cells: Sequence[str], decimal_comma: bool) -> list[float]:
    try:
        return [parse_number(cell, MEGAWATT_HOURS, decimal_comma=decimal_comma) for cell in cells]
    except ValueError:
        return []
