"""A quantity over time, as spans that each have a start, an end and a value.

Tables, feeds and dated lists all become `Spans`. Time that no span covers is a gap, which is never taken for zero. An
interval's value is the mean over it by time, and there is one only if spans cover all of it.
"""

import bisect
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from .local_time import DAY, Zone, instant_of, wall_time

_SLACK = 1e-4  # seconds by which two times may differ and be the same; more than an instant's rounding
_DAYS_SEARCHED = 8  # for the same time on another day, beyond the nearest span
_QUARTER = 900.0  # seconds; every zone changes its clocks on one


class Span(NamedTuple):
    start: float
    end: float
    value: float


class Spans:
    """Spans in order of time. Of two that overlap, the one that starts first holds."""

    def __init__(self, spans: Iterable[tuple[float, float, float]] = ()) -> None:
        # Three lists, since a year of minutes is half a million spans.
        self._starts: list[float] = []
        self._ends: list[float] = []
        self._values: list[float] = []
        reached = -math.inf
        for start, end, value in sorted(spans, key=lambda span: span[0]):
            start = max(start, reached)
            if end > start:
                self._starts.append(start)
                self._ends.append(end)
                self._values.append(value)
                reached = end

    @classmethod
    def even(cls, start: float, step: float, values: Sequence[float | None]) -> "Spans":
        """A value for each `step` seconds from `start`. None is a gap."""
        places = enumerate(values)
        return cls((start + n * step, start + (n + 1) * step, value) for n, value in places if value is not None)

    def __iter__(self) -> Iterator[Span]:
        return map(Span, self._starts, self._ends, self._values)

    def __len__(self) -> int:
        return len(self._starts)

    @property
    def values(self) -> Sequence[float]:
        return self._values

    @property
    def start(self) -> float:
        """Of the first span. With none, it is infinitely late."""
        return self._starts[0] if self else math.inf

    @property
    def end(self) -> float:
        """Of the last span. With none, it is infinitely early."""
        return self._ends[-1] if self else -math.inf

    def _after(self, instant: float) -> int:
        """The place of the first span that ends after an instant."""
        return bisect.bisect_right(self._ends, instant + _SLACK)

    def first_gap(self, start: float) -> float:
        """The first instant from `start` on that has no value."""
        place = self._after(start)
        while place < len(self) and self._starts[place] <= start + _SLACK:
            start = self._ends[place]
            place += 1
        return start

    def mean(self, start: float, end: float) -> float | None:
        """By time. None if there is a gap."""
        place = self._after(start)
        reached = start
        parts: list[tuple[float, float]] = []
        while reached < end - _SLACK:
            if place == len(self) or self._starts[place] > reached + _SLACK:
                return None
            until = min(self._ends[place], end)
            parts.append((until - reached, self._values[place]))
            reached = until
            place += 1
        return _weighted(parts)

    def means(self, first: float, step: float, count: int) -> list[float | None]:
        """Of `count` intervals of `step` seconds, from the instant `first`."""
        return [self.mean(first + n * step, first + (n + 1) * step) for n in range(count)]

    def on_another_day(self, start: float, end: float, zone: Zone) -> float | None:
        """The mean at the same local time on the last day before that has one, or else on the first day after."""
        place = self._after(start)
        days: list[int] = []
        if self.start < start:
            latest = self._ends[place - 1] if place == len(self) or self._starts[place] > start else start
            nearest = max(int((start - latest) // DAY), 1)
            days += range(-nearest, -nearest - _DAYS_SEARCHED, -1)
        if place < len(self):
            nearest = max(int((self._starts[place] - start) // DAY), 1)
            days += range(nearest, nearest + _DAYS_SEARCHED)
        for day in days:
            wall = wall_time(start, zone) + day * DAY
            then = instant_of(wall, zone)
            mean = self.mean(then, then + end - start)
            if mean is not None and wall_time(then, zone) == wall:  # or the clocks skip it on that day
                return mean
        return None

    def nearest(self, instant: float) -> float:
        """The value at an instant, or else the last one before it, or else the first. There must be one."""
        return self._values[max(bisect.bisect_right(self._starts, instant) - 1, 0)]

    def between(self, start: float, end: float) -> "Spans":
        places = range(self._after(start), bisect.bisect_left(self._starts, end))
        return Spans((max(self._starts[n], start), min(self._ends[n], end), self._values[n]) for n in places)

    def over(self, older: "Spans") -> "Spans":
        """These, with `older` in their gaps and beyond their ends."""
        gaps = zip([-math.inf, *self._ends], [*self._starts, math.inf], strict=True)
        kept = [span for start, end in gaps if end > start for span in older.between(start, end)]
        return Spans([*self, *kept])

    def moved(self, seconds: float) -> "Spans":
        return Spans((start + seconds, end + seconds, value) for start, end, value in self)

    def scaled(self, times: float, plus: float = 0.0) -> "Spans":
        """Each value times one number and plus another. What has no limit still has none."""
        if (times, plus) == (1, 0):
            return self
        return Spans((start, end, _scaled(value, times, plus)) for start, end, value in self)


class Daily:
    """Spans that come round every day by the clocks of a zone, such as a tariff's windows."""

    def __init__(self, spans: Spans, first: float, zone: Zone) -> None:
        """`spans` are in seconds since a midnight, and the day that repeats begins `first` seconds after it."""
        day = spans.between(first, first + DAY)
        self._spans = Spans([*day, *((start + DAY, end + DAY, value) for start, end, value in day)])
        self._first = first
        self._zone = zone

    def on_its_day(self, instant: float) -> float:
        """An instant as a time of the spans that were given."""
        return self._first + (wall_time(instant, self._zone) - self._first) % DAY

    def mean(self, start: float, end: float) -> float | None:
        """By time. None if there is a gap."""
        length = end - start
        change = wall_time(end - 1, self._zone) - wall_time(start, self._zone) - (length - 1)
        if length <= _QUARTER or (length <= DAY and abs(change) < 1):
            clock = self.on_its_day(start)
            return self._spans.mean(clock, clock + length)
        parts: list[tuple[float, float]] = []
        while start < end - _SLACK:
            until = min(start - start % _QUARTER + _QUARTER, end)
            mean = self.mean(start, until)
            if mean is None:
                return None
            parts.append((until - start, mean))
            start = until
        return _weighted(parts)

    def means(self, first: float, step: float, count: int) -> list[float | None]:
        """Of `count` intervals of `step` seconds, from the instant `first`."""
        return [self.mean(first + n * step, first + (n + 1) * step) for n in range(count)]


def _weighted(parts: Sequence[tuple[float, float]]) -> float:
    """The mean of values that each last some seconds. Where they are all alike it is exactly that value."""
    first = parts[0][1]
    if all(value == first for _, value in parts):
        return first
    mean = sum(seconds * value for seconds, value in parts) / sum(seconds for seconds, _ in parts)
    return float(f"{mean:.15g}")


def _scaled(value: float, times: float, plus: float) -> float:
    return value if math.isinf(value) else float(f"{value * times + plus:.15g}")
