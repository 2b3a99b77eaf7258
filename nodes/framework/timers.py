"""Timers on absolute deadlines.

A periodic timer fires at whole multiples of its period, so it never drifts and timers with one period
fire together. A late timer fires once, skips what it missed, and counts it.
"""

import heapq
import itertools
import math
from collections.abc import Callable
from typing import Protocol

MIN_PERIOD = 1e-6  # seconds; deadlines are rounded to nanoseconds so that equal instants compare equal


class Owner(Protocol):
    """Its timers fire only while it is running, and it takes their exceptions."""

    running: bool

    def fail(self) -> None: ...


class Timer:
    """`ticks` counts the calls made, and `late` those skipped."""

    __slots__ = ("_group", "callback", "late", "owner", "ticks")

    def __init__(self, callback: Callable[[], object], group: dict["Timer", None], owner: Owner | None) -> None:
        self.ticks = self.late = 0
        self.callback: Callable[[], object] | None = callback
        self.owner, self._group = owner, group
        group[self] = None

    def cancel(self) -> None:
        self._group.pop(self, None)
        self.callback = None


class _Group:
    """The timers that share their deadlines. A period of 0 fires once."""

    __slots__ = ("count", "offset", "period", "timers")

    def __init__(self, period: float, offset: float, count: int) -> None:
        self.period, self.offset, self.count = period, offset, count
        self.timers: dict[Timer, None] = {}


class Scheduler:
    def __init__(self, now: Callable[[], float]) -> None:
        self.ticks = self.late = 0
        self._now = now
        self._heap: list[tuple[float, float, int, _Group]] = []
        self._groups: dict[tuple[float, float], _Group] = {}
        self._order = itertools.count()

    @property
    def next_deadline(self) -> float:
        return self._heap[0][0] if self._heap else math.inf

    def every(
        self, period: float, callback: Callable[[], object], offset: float = 0.0, owner: Owner | None = None
    ) -> Timer:
        if not MIN_PERIOD <= period < math.inf:
            raise ValueError(f"a timer's period must be at least {MIN_PERIOD} s, not {period}")
        group = self._groups.get((period, offset))
        if group is None:
            group = self._groups[period, offset] = _Group(period, offset, 0)
            group.count = self._elapsed(group, self._now()) + 1
            self._push(group)
        return Timer(callback, group.timers, owner)

    def at(self, deadline: float, callback: Callable[[], object], owner: Owner | None = None) -> Timer:
        group = _Group(0.0, deadline, 0)
        self._push(group)
        return Timer(callback, group.timers, owner)

    def _push(self, group: _Group) -> None:
        deadline = round(group.count * group.period + group.offset, 9)
        # At one instant, short periods go first and one-off calls last.
        heapq.heappush(self._heap, (deadline, group.period or math.inf, next(self._order), group))

    @staticmethod
    def _elapsed(group: _Group, now: float) -> int:
        return math.floor((now - group.offset + 6e-10) / group.period)

    def skip(self) -> None:
        """The clock has jumped on purpose, so what periodic timers missed is not late."""
        groups, self._heap = [entry[3] for entry in sorted(self._heap)], []
        for group in groups:
            if group.period:
                group.count = max(group.count, self._elapsed(group, self._now()) + 1)
            self._push(group)

    def run_due(self) -> bool:
        """Fire each timer that is due, once, and say whether any was."""
        now, heap = self._now(), self._heap
        due: list[_Group] = []
        while heap and heap[0][0] <= now:
            due.append(heapq.heappop(heap)[3])
        for group in due:
            missed = max(self._elapsed(group, now) - group.count, 0) if group.period else 0
            timers = group.timers
            if group.period and timers:
                group.count += missed + 1
                self._push(group)
                self.ticks += len(timers)
                self.late += missed * len(timers)
            elif group.period:
                del self._groups[group.period, group.offset]
            for timer in list(timers):
                callback, owner = timer.callback, timer.owner
                if callback is None or not (owner is None or owner.running):  # perhaps since an earlier callback
                    continue
                timer.ticks += 1
                if missed:
                    timer.late += missed
                try:
                    callback()
                except Exception:
                    if owner is None:
                        raise
                    owner.fail()
        return bool(due)
