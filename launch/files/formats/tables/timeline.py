"""When each row of a forecast table begins and ends, and why the table says nothing of some time."""

import bisect
import math
import statistics
from collections import Counter
from collections.abc import Sequence

from .....nodes.dispatch.model.local_time import DAY, HOUR, Zone, wall_time
from .....nodes.dispatch.model.stamped import gaps_between, lengths_in_step, usual_step, without_jitter
from .....nodes.dispatch.model.written_zones import standard_time
from ...syntax.faults import Log
from .columns import Columns
from .times import Times, is_time

_SHORT_OF_THE_NEXT = (1.0, 60.0, DAY)  # an end such as 00:59:59, 00:59 or a last day is part of its row


class Timeline:
    """`rows` are the table's in order of time, each from its place in `starts` to that in `ends`.

    The last of several rows that have one time stands for them all, and is among the `doubts`.
    """

    def __init__(self, columns: Columns, times: Times, host_zone: Zone, log: Log) -> None:
        self._columns = columns
        self._source = columns.source
        self._times = times
        self._log = log
        self.doubts = dict.fromkeys(times.unsure, "unsure")  # by row
        kept = self._without_repeats()
        self.rows = [times.rows[place] for place in kept]
        marks = without_jitter([times.marks[place] for place in kept])
        self._usual = usual_step(marks)
        self.at_end = times.at_end or self._looks_stamped_at_the_end(marks, times.zone or host_zone)
        if times.lengths and self._source.stamps != "change":
            lengths = self._given_lengths(marks, [times.lengths[place] for place in kept])
        elif self.at_end:
            lengths = self._implied_lengths([-mark for mark in reversed(marks)])[::-1]
        else:
            lengths = self._implied_lengths(marks)
        self.starts = marks
        self.ends = [mark + length for mark, length in zip(marks, lengths, strict=True)]
        if self.at_end:
            self.starts = [mark - length for mark, length in zip(marks, lengths, strict=True)]
            self.ends = marks
        usual = statistics.median_low(lengths)
        is_even = max(lengths) - min(lengths) <= 2e-3 * usual
        self.row_length = usual if is_even and usual else None  # if all have one, and the table tells it

    def _without_repeats(self) -> list[int]:
        times = self._times
        kept = [0]
        for place, gap in enumerate(gaps_between(times.marks), 1):
            if gap < 0:
                table = self._columns.table
                self._log.stop(table.file, table.lines[times.rows[place]], "this row's time goes back; correct it")
            if gap == 0:
                self.doubts[times.rows[place]] = "repeated"
                kept.pop()
            kept.append(place)
        return kept

    def _looks_stamped_at_the_end(self, marks: Sequence[float], zone: Zone) -> bool:
        """Whole days of local times from 00:15 to 00:00 are. From 01:00 they may be, or may be another zone's days."""
        times = self._times
        if (
            self._source.stamps
            or times.lengths
            or not times.measured
            or times.kind != "dated"
            or times.has_offsets
            or not self._usual
        ):
            return False
        clocks = [wall_time(mark, zone) % DAY for mark in (marks[0], marks[-1])]
        if clocks != [self._usual, 0]:
            return False
        at_end = self._usual < HOUR
        taken, other = ("end", "start") if at_end else ("start", "end")
        why = f"its times run up to midnight, and each was taken for its row's {taken}"
        self._log.note(f"{self._columns.table.file}: {why}; if that is wrong, write {self._source.line(stamps=other)}")
        return at_end

    def _implied_lengths(self, marks: Sequence[float]) -> list[float]:
        """Rows that come in step last a step. Others are changes of state, and each lasts until the next."""
        if self._usual and self._source.stamps != "change":
            return lengths_in_step(marks, self._usual)
        gaps = gaps_between(marks)
        if gaps and self._source.stamps is None:
            self._log.note(f"{self._columns.table.file}: its rows are uneven, so each value holds until the next")
        if self._times.kind == "daily" and sum(gaps) < DAY and (gaps or self._source.stamps == "change"):
            return [*gaps, DAY - sum(gaps)]
        return [*gaps, statistics.median_low(gaps or [0.0])]

    def _given_lengths(self, marks: Sequence[float], lengths: list[float]) -> list[float]:
        """A row that reaches into its neighbour is cut short among even rows, as at a change of the clocks."""
        gaps = gaps_between(marks)
        inner = range(1, len(marks)) if self.at_end else range(len(gaps))
        rests = Counter(round(gap - lengths[place], 3) for gap, place in zip(gaps, inner, strict=True))
        rest = next((rest for rest in _SHORT_OF_THE_NEXT if 2 * rests[rest] > len(gaps)), 0.0)
        lengths = [length + rest for length in lengths]
        for gap, place in zip(gaps, inner, strict=True):
            if lengths[place] > gap and (gap != self._usual or len(marks) < 4):
                self.doubts[self.rows[place]] = "overlaps"
            if not 0 < lengths[place] <= gap:
                lengths[place] = gap
        return [length if length > 0 else self._usual or 0.0 for length in lengths]

    def fitting_step(self) -> float | None:
        """The longest step, of an hour at most, at which every row begins and ends. None if that is under a minute."""
        first = self.starts[0]
        step = math.gcd(int(HOUR), *{round(time - first) % 3600 for time in (*self.starts, *self.ends)})
        return float(step) if step >= 60 else None

    def stretch(self, step: float) -> None:
        """Give this length to rows whose own the table does not tell."""
        first = self.starts[0]
        scale = step / (self.row_length or step)
        self.starts = [first + (start - first) * scale for start in self.starts]
        self.ends = [start + step for start in self.starts]

    def place_of(self, time: float) -> int:
        """Of the row that holds a time, or else of the next."""
        return bisect.bisect_right(self.ends, time + 1e-4)

    def why_missing(self, place: int, time: float) -> str | None:
        """Why a time has no value, where that is not the fault of the cell in the row at this place."""
        times = self._times
        doubt = self.doubts.get(self.rows[place])
        in_standard_time = ""
        if times.kind == "dated" and times.zone:
            line = self._source.line(timezone=standard_time(times.zone, time))
            in_standard_time = f"if the table has no summer time, write {line}"
        if time < self.starts[place] - 1e-4:
            why = f"this row comes {(self.starts[place] - self.starts[place - 1]) / 60:g} min after the one before"
            why += f", which lasts {(self.ends[place - 1] - self.starts[place - 1]) / 60:g}"
            if self.at_end:
                return f"{why}; fill the gap"
            line = self._source.line(stamps="change")
            return f"{why}; fill the gap, or if each value holds until the next, write {line}"
        if doubt == "unsure":
            return f"the clocks of {times.zone} show this time twice, which leaves a gap; {in_standard_time}"
        if doubt == "overlaps":
            return "this row overlaps the next; correct its end"
        if doubt == "repeated":
            return f"this row's time repeats; {self._how_to_choose_rows()}"
        return None

    def _how_to_choose_rows(self) -> str:
        """By a column that tells apart the rows that share a time, as one of registers or of meters does."""
        times = self._times
        for field in self._columns.fields:
            cells = field.column.cells
            kinds = len(set(cells))
            if not is_time(field) and not field.unit and 1 < kinds <= len(cells) / 2:
                kept = [mark for row, mark in zip(times.rows, times.marks, strict=True) if cells[row] == cells[0]]
                if len(set(kept)) == len(kept) > len(self.rows) / 2:
                    line = self._source.line(where={field.column.heading: cells[0]})
                    return f"to keep one kind of row, correct this and use it: {line}"
        return "remove one of the two"
