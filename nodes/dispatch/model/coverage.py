"""Which intervals of a dated series are really known. In the others it holds stand-ins, such as the day before's."""

from collections.abc import Iterable
from typing import NamedTuple

MAX_GAPS = 20  # that are kept apart, since a status carries them


class Coverage(NamedTuple):
    end: int  # the first interval past the last that is known
    gaps: tuple[tuple[int, int], ...] = ()  # before that: the first interval of each, and the first after it

    @classmethod
    def of(cls, now: int, known: Iterable[int]) -> "Coverage":
        """From the interval `now` on, given the intervals that are known. Past the limit, the last gaps are joined."""
        gaps: list[tuple[int, int]] = []
        end = now
        for interval in sorted(known):
            if interval > end:
                gaps.append((end, interval))
            end = max(end, interval + 1)
        if len(gaps) > MAX_GAPS:
            gaps[MAX_GAPS - 1 :] = [(gaps[MAX_GAPS - 1][0], gaps[-1][1])]
        return cls(end, tuple(gaps))

    def covers(self, interval: int) -> bool:
        return interval < self.end and not any(first <= interval < end for first, end in self.gaps)

    def including(self, now: int, intervals: Iterable[int]) -> "Coverage":
        """After these intervals have become known too."""
        new = set(intervals)
        if all(map(self.covers, new)) and now <= self.end and not self.gaps:  # a year need not be walked for that
            return self
        return Coverage.of(now, {*filter(self.covers, range(now, self.end)), *new})
