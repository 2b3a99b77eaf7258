"""A forecast of a demand or of the sun, from its own past. It does no I/O.

    forecast = the usual value at that time of day + the recent surprises, fading

The *usual* value is a mean over earlier days, in which a day counts for less as it ages. A *surprise* is what was
measured less what was usual. That of the last minutes tells of the next hours, and that of the last hours a little of
tomorrow. A demand's surprises are added. The sun's are shares of the usual value, so a dull morning dims the noon.

docs/savings.md says how the constants were chosen.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..dispatch.model.local_time import DAY, HOUR, Zone, wall_time

Array = NDArray[np.float64]

MEMORY = 25 * DAY  # at this age a day counts for 1/e of today
LOOK_BACK = 4 * MEMORY  # what is older makes no difference worth reading


class _Persistence(NamedTuple):
    """How long one kind of surprise lasts. Times are in seconds."""

    memory: float  # over which it is averaged
    share: float  # of it that goes on
    fading: float  # after which 1/e of that is left
    dim: float = 0.0  # of the sun's daily mean: a surprise in weaker light than this says little


_OF_DEMAND = _Persistence(HOUR / 8, 0.8, 1.3 * HOUR), _Persistence(DAY, 0.2, 2 * DAY)
_OF_SUN = _Persistence(HOUR / 8, 0.8, 5 * HOUR, dim=0.25), _Persistence(6 * HOUR, 0.15, 10 * DAY, dim=0.02)


class _Surprise:
    """A running mean of surprises, and of the usual values that they departed from."""

    def __init__(self, persistence: _Persistence, step: float) -> None:
        self.persistence = persistence
        self._weight = 1 - math.exp(-step / persistence.memory)
        self.size = 0.0
        self.usual = 0.0

    def add(self, size: float, usual: float, missed: float) -> None:
        """`missed` is the seconds with no measurement since the last one."""
        kept = (1 - self._weight) * math.exp(-missed / self.persistence.memory)
        self.size = kept * self.size + self._weight * size
        self.usual = kept * self.usual + self._weight * usual

    def left_after(self, seconds: Array) -> Array:
        return self.persistence.share * np.exp(seconds / -self.persistence.fading)


class Learner:
    """Learns one quantity in MW, from its mean in each interval of `step` seconds."""

    def __init__(self, step: float, zone: Zone | None) -> None:
        """A demand keeps the clocks of its `zone`. The sun has none, as it ignores their changes."""
        self._step = step
        self._zone = zone
        times_of_day = math.ceil(DAY / step - 1e-9)
        self._usual: Array = np.zeros(times_of_day)
        self._weights: Array = np.zeros(times_of_day)  # of the days in each of those means
        self._unseen = times_of_day
        self._surprises = [_Surprise(each, step) for each in (_OF_DEMAND if zone else _OF_SUN)]
        self._last = -math.inf  # the start of the last interval that it learned from
        self._lowest = 0.0  # a demand is forecast below zero only if it has been there

    def add(self, start: float, value: float) -> None:
        """Learn from the interval that begins at the instant `start`. One that is not the newest is ignored."""
        if start <= self._last:
            return
        place = self._place(start)
        weight = float(self._weights[place])
        usual = float(self._usual[place])
        if weight:
            for surprise in self._surprises:
                surprise.add(value - usual, usual, missed=max(start - self._last - self._step, 0.0))
        else:
            self._unseen -= 1
        weight = weight * math.exp(-DAY / MEMORY) + 1
        self._weights[place] = weight
        self._usual[place] = usual + (value - usual) / weight
        self._last = start
        self._lowest = min(self._lowest, value)

    def forecast(self, first: float, count: int) -> Array:
        """For `count` intervals from the instant `first`. It is NaN at a time of day that has never been seen."""
        starts: Array = first + self._step * np.arange(count, dtype=np.float64)
        places = self._places(starts)
        usual = self._usual[places]
        values = usual.copy()
        for surprise in self._surprises:
            left = surprise.left_after(np.maximum(starts - self._last, 0.0))
            if self._zone:
                values += surprise.size * left
            elif surprise.usual > 0:
                light = surprise.usual + surprise.persistence.dim * abs(self._usual.sum()) / len(self._usual)
                values += surprise.size / light * left * usual
        values = np.maximum(values, self._lowest)
        if self._unseen:
            values[self._weights[places] == 0] = np.nan
        return values

    def _offset(self, instant: float) -> float:
        return wall_time(instant, self._zone) - instant if self._zone else 0.0

    def _place(self, start: float) -> int:
        """Of an interval's time of day."""
        return int((start + self._offset(start) + 1e-3) % DAY // self._step)

    def _places(self, starts: Array) -> NDArray[np.intp]:
        offset = self._offset(starts[0])
        if offset != self._offset(starts[-1]):  # the clocks change
            return np.array([self._place(start) for start in starts])
        return ((starts + (offset + 1e-3)) % DAY // self._step).astype(np.intp)
