"""What has been counted and is not yet on disk, by interval. Times are instants, and energy is in MWh."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from ..dispatch.model.horizon import Horizon
from ..dispatch.model.local_time import HOUR
from .books import Books

_MOST_WAITING = 10_000  # intervals that wait for a disk that is full; beyond that the oldest count as missing


@dataclass(slots=True)
class Energy:
    """Through one asset or meter, each way, over the seconds in which it was measured."""

    seconds: float = 0.0
    positive: float = 0.0
    negative: float = 0.0

    def enter(self, power: float, seconds: float) -> None:
        self.seconds += seconds
        if power > 0:
            self.positive += power * seconds / HOUR
        else:
            self.negative -= power * seconds / HOUR

    @property
    def mean(self) -> float:
        return (self.positive - self.negative) * HOUR / self.seconds


@dataclass(slots=True)
class Entry:
    """A part of one interval. The store adds it to what it has of that interval."""

    books: Books = field(default_factory=Books)
    self_consumption: Books = field(default_factory=Books)
    buy: float = 0.0  # times the seconds for which it held
    sell: float = 0.0
    estimated: float = 0.0  # seconds at prices that stood in for ones not yet published
    uncompared: float = 0.0  # seconds in which a battery was not measured, so that no saving is claimed for it
    assets: defaultdict[str, Energy] = field(default_factory=lambda: defaultdict(Energy))
    lessons: defaultdict[str, Energy] = field(default_factory=lambda: defaultdict(Energy))  # by learned setting


class Entries:
    def __init__(self, horizon: Horizon) -> None:
        self._horizon = horizon
        self.waiting: dict[float, Entry] = {}  # by the interval's start

    def interval_at(self, instant: float) -> int:
        return math.floor((instant - self._horizon.begins(0)) / self._horizon.step + 1e-9)

    def parts(self, start: float, end: float) -> Iterator[tuple[int, Entry, float]]:
        """Each interval that the time between two instants touches, with its entry and the seconds in it."""
        while start < end:
            interval = self.interval_at(start)
            until = min(self._horizon.begins(interval + 1), end)
            yield interval, self._entry(self._horizon.begins(interval)), until - start
            start = until

    def _entry(self, start: float) -> Entry:
        if start not in self.waiting:
            if len(self.waiting) == _MOST_WAITING:
                del self.waiting[next(iter(self.waiting))]
            self.waiting[start] = Entry()
        return self.waiting[start]
