"""Finding a meter that is stuck: it repeats its last value exactly. Powers are in MW, and times in seconds."""

import itertools
import math
import statistics
from collections import deque

from ...dispatch.model.units import megawatts
from .behind import Behind

_CHARACTER = 30  # readings, by which a meter is called quick or noisy
_FEWEST = 5  # changes that will do, of a meter that has given fewer than half as many,
_LEAST_TIME = 25.0  # over at least this time

# How long a meter may repeat one value before it is stuck.
_STUCK = 45.0  # after a move, since it may measure only once a minute
_STUCK_IF_QUICK = 10.0  # after a move
_STUCK_IF_NOISY = 50.0  # with no move at all
_STUCK_IF_NEVER_CHANGED = 54.5  # from its first reading, with a move; the event is due within a minute

# And before it is probed, if no move has tested it.
_ODD_IF_QUICK = 25.0
_ODD_IF_NEVER_CHANGED = 35.0


class Repeats:
    """The run of equal values that one meter is in."""

    def __init__(self) -> None:
        self._values: deque[float] = deque(maxlen=_CHARACTER)  # of its last readings, up to its last change
        self.noise = 0.0  # its usual change from one reading to the next
        self.gap = 0.0  # between its last two changes
        self._since = -math.inf  # its first reading of the present value
        self._read_at = -math.inf  # and its last
        self._first_at = math.inf  # of all its readings
        self._count = 0  # of the readings after that first
        self._intake = 0.0  # of the devices at that first
        self._moved_at: float | None = None  # since when they have been a notable way from that
        self._first_moved_at = math.inf  # and when they first were, though they may have gone back
        self._furthest = 0.0  # that they have been from it
        self._slowest = 0.0  # the longest that it has taken to answer a move

    @property
    def is_behind(self) -> bool:
        """Whether it is repeating a value from before the devices moved."""
        return self._count > 0 and self._moved_at is not None

    def is_new(self, at: float, power: float, intake: float) -> bool:
        """Take the meter's newest reading, and say whether it has a new value."""
        if at <= self._read_at:
            return False
        self._read_at = at
        self._first_at = min(self._first_at, at)
        if self._values and power == self._values[-1]:
            self._count += 1
            return False
        if 0 < at - self._first_moved_at < 2 * _STUCK:
            self._slowest = max(self._slowest, at - self._first_moved_at)
        if self._values:
            self.gap = at - self._since
            self._values.extend([self._values[-1]] * min(self._count, _CHARACTER))
        self._values.append(power)
        self.noise = statistics.median_low([abs(step) for step in self._steps()] or [0.0])
        self._since = at
        self._count = 0
        self._intake = intake
        self._moved_at = None
        self._first_moved_at = math.inf
        self._furthest = 0.0
        return True

    def _steps(self) -> list[float]:
        return [after - before for before, after in itertools.pairwise(self._values)]

    @property
    def _was_quick(self) -> bool:
        """Whether nearly every reading differed from the last."""
        changes = sum(step != 0 for step in self._steps())
        has_lasted = changes >= _FEWEST and self._since - self._first_at >= _LEAST_TIME
        return (changes >= _CHARACTER / 2 or has_lasted) and changes >= 0.9 * (len(self._values) - 1)

    @property
    def _was_noisy(self) -> bool:
        """Whether they also went now up and now down."""
        steps = [step for step in self._steps() if step]
        turns = sum(before * after < 0 for before, after in itertools.pairwise(steps))
        return self._was_quick and turns >= len(steps) / 4

    @property
    def is_oddly_still(self) -> bool:
        """As a stuck one is, but also one that shows all that is small as zero. A probe tells them apart."""
        still_for = self._read_at - self._since
        if len(self._values) == 1:
            return still_for >= _ODD_IF_NEVER_CHANGED
        return still_for >= _ODD_IF_QUICK and self._was_quick

    def why_stuck(self, now: float, behind: Behind, notable: float) -> str:
        """Empty if it is not."""
        moved = abs(behind.intake - self._intake)
        self._furthest = max(self._furthest, moved)
        if moved < notable:
            self._moved_at = None
        elif self._moved_at is None:
            self._moved_at = now
            self._first_moved_at = min(self._first_moved_at, now)
        still_for = self._read_at - self._since
        if self._count < 2 or still_for < _STUCK_IF_QUICK:
            return ""
        value = self._values[-1]
        is_zero = value == 0  # as some meters show all that is small
        is_coarse = len(self._values) > 1 and not self._was_quick
        if behind.is_held and (is_zero or is_coarse):
            return ""
        repeated = f"it has repeated {megawatts(value)} for {still_for:.0f} s"
        if self._read_at >= self._answer_due():
            return f"{repeated} while the devices behind it moved by {megawatts(self._furthest)}"
        if self._was_noisy and not is_zero and still_for >= _STUCK_IF_NOISY and self._count >= _FEWEST:
            return f"{repeated}, though it never stood still before"
        return ""

    def _answer_due(self) -> float:
        """By when it must have a new value, for the devices' move."""
        if len(self._values) == 1:
            return max(self._first_moved_at + _STUCK_IF_QUICK, self._since + _STUCK_IF_NEVER_CHANGED)
        if self._moved_at is None:
            return math.inf
        patience = _STUCK_IF_QUICK if self._was_quick else _STUCK
        return self._moved_at + max(patience, 1.5 * self._slowest)
