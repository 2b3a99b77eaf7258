"""A horizon's `forecast`: its tables, joined by time, and each column's spans as a value for each interval."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from ....nodes.dispatch.model.coverage import Coverage
from ....nodes.dispatch.model.horizon import MAX_SERIES, Horizon
from ....nodes.dispatch.model.local_time import DAY, instant_of, iso, wall_time
from ....nodes.dispatch.model.spans import Daily, Spans
from ....nodes.framework.text import quoted, suggest
from ..formats.tables.columns import Field
from ..formats.tables.forecast import ForecastTable
from ..formats.tables.headings import plain
from ..formats.tables.source import Source
from ..formats.tables.times import Calendar
from ..syntax.tree import Item
from ..syntax.values import Values, normal_key

_A_WINTER_DAY = 10_970 * DAY  # on which no clocks change; clock times are put on it where no table has dates


class Column(NamedTuple):
    table: ForecastTable
    field: Field


class Laid(NamedTuple):
    values: list[float]  # one for each interval, from the first
    coverage: Coverage | None = None


class Forecast:
    """`step` is that of its finest table. Once it has the horizon's, `count` is how many intervals it gives."""

    def __init__(self, values: Values, sources: Sequence[Source], calendar: Calendar) -> None:
        self._values = values
        self._log = values.log
        self._zone = calendar.zone or calendar.host_zone
        self._tables = [ForecastTable(values, source, calendar) for source in sources]
        self._finest = min(self._tables, key=lambda table: table.step or math.inf)
        self.file = " with ".join(table.file for table in self._tables)
        self.step = self._finest.step
        self.row_length = self._finest.row_length  # if its rows all have one
        self.likely_step = self._tables[0].likely_step
        self.count = 0
        self.clock = 0.0  # with no start: the time of day of its first interval
        self._first = 0.0  # the instant at which that begins
        self._in_order: list[ForecastTable] = []  # those whose rows are taken as they come, whatever their times

    def use_step(self, step: float) -> None:
        for table in self._tables:
            table.use_step(step)

    @property
    def start(self) -> float | None:
        """The first instant that all its dated tables have."""
        return max((table.start for table in self._tables if table.kind == "dated"), default=None)

    def cover_shared_time(self, step: float) -> None:
        """For a horizon with no start: begin where all its tables do, and end with the first."""
        tables = self._tables
        lengths = {round(table.end - table.start, 3) for table in tables}
        if len(tables) > 1 and not any(table.is_timed for table in tables) and len(lengths) == 1:
            self._log.note(f"{self.file}: with no times to go by, their rows were paired in order")
            self._in_order = tables
        elif len(tables) > 1:
            for table in tables:
                self._require_times(table, "to be joined with another")
        dated = [table for table in tables if table.kind == "dated" and not self._in_order]
        extents = [(table.start, table.end) for table in dated]
        if not dated:
            leader = tables[0]
            first = leader.start
            if leader.kind == "daily":
                first = instant_of(_A_WINTER_DAY + first % DAY, leader.zone or self._zone)
            elif leader.kind != "dated":
                first = instant_of(_A_WINTER_DAY, leader.zone or self._zone)
            extents = [(first, first + leader.end - leader.start)]
            self._in_order = self._in_order or [leader]
        self._first = max(start for start, _ in extents)
        self.count = math.floor((min(end for _, end in extents) - self._first) / step + 0.01)
        self.clock = wall_time(self._first, self._zone) % DAY
        if self.count < 1 and len(tables) > 1:
            self._log.stop(tables[-1].file, None, f"it covers none of the time that {tables[0].file} does")
        if self.count < 1:
            self._log.stop(self.file, None, f"it covers less than one step of {step:g} s; give a shorter `step`")
        if len(set(extents)) > 1:
            when = iso(self._first, self._zone)
            self._log.note(f"{self.file}: only the {self.count} intervals that all cover are used, from {when}")

    def _require_times(self, table: ForecastTable, purpose: str) -> None:
        if table.kind not in ("dated", "daily"):
            self._log.stop(table.file, None, f"it needs dates like 2031-05-06 18:00, or clock times, {purpose}")

    def anchor(self, now: float, step: float) -> float | None:
        """An instant at which one of its finest rows begins, near `now` if they have no dates.

        None where the steps owe nothing to the rows, and so count from midnight.
        """
        table = self._finest
        follows_rows = not table.is_timed or step == table.step or step < (table.row_length or 0)
        if not follows_rows or table.kind not in ("dated", "daily"):
            return None
        if table.kind == "dated":
            return table.start
        zone = table.zone or self._zone
        wall = wall_time(now, zone)
        return instant_of(wall - wall % DAY + table.start % DAY, zone)

    def cover_from(self, horizon: Horizon) -> None:
        """For a dated horizon: begin at its present interval, and go on as far as its longest table."""
        self._first = horizon.begins(horizon.interval)
        for table in self._tables:
            if table.kind in ("bare", "counted") and table.end - table.start == DAY:
                self._log.note(
                    f"{table.file}: its rows have no times and fill a day, so they were taken to start at midnight"
                )
            else:
                self._require_times(table, "for a horizon with a start")
        end = max((table.end for table in self._tables if table.kind == "dated"), default=self._first)
        self.count = min(max(math.ceil((end - self._first) / horizon.step), horizon.memory), MAX_SERIES)

    def _find(self, name: str) -> list[Column]:
        """By its whole heading; or else less its unit; or else by what comes before its first bracket."""
        columns = [Column(table, field) for table in self._tables for field in table.fields]
        wanted = plain(name)
        return (
            [each for each in columns if each.field.key == f"series {normal_key(name)}"]
            or [each for each in columns if each.field.column.name == name]
            or [each for each in columns if wanted and each.field.name == wanted]
            or [
                each for each in columns if wanted and plain(re.split(r"[(\[]", each.field.column.heading)[0]) == wanted
            ]
        )

    def has(self, name: str) -> bool:
        return len(self._find(name)) == 1

    def column(self, item: Item, key: str) -> Column | None:
        """The column that `item` names, for use as a `total`, a `factor` or a `cost_linear`. None if it is at fault."""
        name = self._values.text(item, "column") or ""
        found = self._find(name)
        if len(found) == 1:
            field = found[0].table.taken_as(found[0].field, key)
            return field and Column(found[0].table, field)
        if found and len({(each.table, each.field.key) for each in found}) == 1:
            self._values.fault(item, found[0].table.twice([each.field for each in found]))
            return None
        headings = [field.column.heading for table in self._tables for field in table.fields]
        fix = suggest(name, headings)
        if not found:
            fix = next(filter(None, (table.other_header(name) for table in self._tables)), fix)
        self._values.fault(item, f"{self.file} has no single column {quoted(name)}; {fix}")
        return None

    def lay(self, column: Column, spans: Spans, horizon: Horizon, *, stand_ins: bool) -> Laid:
        """The mean over each interval. One with a gap gets the same time on another day, or else is a fault.

        Inside the horizon a gap is a fault unless `stand_ins` are wanted, or it lies past the last of a dated table.
        """
        table = column.table
        if table in self._in_order:
            return self._filled(column, spans, table.start, horizon, strict=True)
        if table.kind == "dated":
            return self._filled(column, spans, self._first, horizon, strict=not (stand_ins and horizon.dated))
        clock = table.start if table.kind == "daily" else 0.0
        daily = Daily(spans.moved(clock - table.start), clock, table.zone or self._zone)
        values: list[float] = []
        for place, mean in enumerate(daily.means(self._first, horizon.step, self.count)):
            start = self._first + place * horizon.step
            if mean is None and place < horizon.intervals:
                self._refuse(column, spans.first_gap(daily.on_its_day(start) - clock + table.start), start, place)
            if mean is None:  # it holds less than a day, so from here on it will simply repeat
                break
            values.append(mean)
        return Laid(values)

    def _filled(self, column: Column, spans: Spans, first: float, horizon: Horizon, *, strict: bool) -> Laid:
        step = horizon.step
        means = spans.means(first, step, self.count)
        values: list[float] = []
        for place, mean in enumerate(means):
            start = first + place * step
            if mean is None:
                is_past_the_end = horizon.dated and start + step > spans.end > first
                mean = spans.on_another_day(start, start + step, self._zone)
                is_fault = not spans or (strict and place < horizon.intervals and (mean is None or not is_past_the_end))
                if is_fault:
                    self._refuse(column, spans.first_gap(start), start, place)
                if mean is None and is_past_the_end and place >= horizon.intervals:
                    break  # it holds less than a day, so from here on it will simply repeat
            values.append(spans.nearest(start) if mean is None else mean)
        if None in (means[: horizon.intervals] if horizon.dated else means):
            self._note_stand_ins(column, spans, spans.first_gap(first))
        if not horizon.dated:
            return Laid(values)
        known = (horizon.interval + place for place, mean in enumerate(means) if mean is not None)
        return Laid(values, Coverage.of(horizon.interval, known))

    def _note_stand_ins(self, column: Column, spans: Spans, gap: float) -> None:
        table = column.table
        missing = table.why_missing(column.field, gap)
        if gap >= spans.end:
            self._log.note(
                f"{table.file}: it ends at {iso(spans.end, self._zone)}; past that, its last day is repeated"
            )
        elif missing:
            self._log.note(f"{table.file}:{missing[0]}: until this is mended, another day stands in: {missing[1]}")
        else:
            self._log.note(
                f"{table.file}: it begins at {iso(spans.start, self._zone)}; until then, its first day stands in"
            )

    def _refuse(self, column: Column, gap: float, start: float, place: int) -> None:
        """`gap` is the table's own first time with no value, in the interval at this place and from this instant."""
        table = column.table
        missing = table.why_missing(column.field, gap)
        shorter = ""
        if place:
            shorter = f", or plan up to it with `intervals: {place}`"
        if missing:
            line, why = missing
            self._log.stop(table.file, line, why if why.endswith(("}", "}]")) else why + shorter)
        if table.kind == "dated" and not place:
            extent = f"has no row for {iso(start, self._zone)},"
            if gap >= table.end:
                extent = f"ends at {iso(table.end, self._zone)}, before"
            self._log.stop(table.file, None, f"it {extent} the start; give another table, or `start: first`")
        why = f"it has no row for {iso(start, self._zone)}; give a whole day{shorter}"
        if table.kind == "daily":
            why += f"; or if each value holds until the next, write {table.source.line(stamps='change')}"
        self._log.stop(table.file, None, why)
