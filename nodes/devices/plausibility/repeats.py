"""Finding a meter that is stuck: it repeats its last value exactly. Powers are in MW, and times in seconds."""

import itertools
import math
import statistics
from collections import deque

from ...dispatch.model.units import megawatts
from .behind import Behind

_CHARACTER = 30  # readings, by which a meter is called quick or noisy
_FEWEST, _LEAST_TIME = 5, 25.0  # changes and seconds that will do, of a meter that has given fewer than half as many
_STUCK_IF_QUICK, _STUCK = 10.0, 45.0  # seconds after a move; a meter not known to be quick may measure once a minute
_ODD_IF_NOISY, _STILL_IF_NOISY = 25.0, 50.0  # and with no move at all: until a probe, and until it is stuck without one
_NEVER_CHANGED = 54.5  # seconds from its first reading, if it has had no other value; the event is due within a minute


class Repeats:
    """The run of equal values that one meter is in."""

    def __init__(self) -> None:
        self._values: deque[float] = deque(maxlen=_CHARACTER)  # of its last readings, up to its last change
        self.noise = 0.0  # its usual change from one reading to the next
        self._since = self._read_at = -math.inf  # its first reading of the present value, and its last
        self._first_at = math.inf  # of all its readings
        self._count = 0  # of the readings after that first
        self._intake = 0.0  # of the devices at that first
        self._moved_at: float | None = None  # since when they have been a notable way from that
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
        if self._moved_at is not None and at - self._moved_at < 2 * _STUCK:
            self._slowest = max(self._slowest, at - self._moved_at)
        if self._values:
            self._values.extend([self._values[-1]] * min(self._count, _CHARACTER))
        self._values.append(power)
        self.noise = statistics.median_low([abs(step) for step in self._steps()] or [0.0])
        self._since = at
        self._count = 0
        self._intake = intake
        self._moved_at = None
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
        """As a stuck one is, but also one that shows all that is small as zero. A move tells them apart."""
        return self._moved_at is None and self._read_at - self._since >= _ODD_IF_NOISY and self._was_noisy

    def why_stuck(self, now: float, behind: Behind, notable: float) -> str:
        """Empty if it is not."""
        moved = abs(behind.intake - self._intake)
        if moved < notable:
            self._moved_at = None
        elif self._moved_at is None:
            self._moved_at = now
        if self._count < 2 or self._read_at - self._since < _STUCK_IF_QUICK:
            return ""
        value = self._values[-1]
        was_noisy = self._was_noisy
        if behind.holds_it and not (was_noisy and value):  # some meters show all that is small as zero
            return ""
        repeated = f"it has repeated {megawatts(value)} for {self._read_at - self._since:.0f} s"
        patience = max(_STUCK_IF_QUICK if self._was_quick else _STUCK, 1.5 * self._slowest)
        if self._moved_at is not None:
            due = self._moved_at + patience
            if len(self._values) == 1:
                due = max(self._moved_at + _STUCK_IF_QUICK, self._since + _NEVER_CHANGED)
            if self._read_at >= due:
                return f"{repeated} while the devices behind it moved by {megawatts(moved)}"
        if was_noisy and self._read_at - self._since >= _STILL_IF_NOISY and self._count >= _FEWEST:
            return f"{repeated}, though it never stood still before"
        return ""
