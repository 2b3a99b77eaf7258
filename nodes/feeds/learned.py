"""A forecast of a demand or of the sun, from its own past. It does no I/O.

    forecast = the usual value at that time of day + the latest surprise, fading

The *usual* value is a mean over earlier days, in which a day counts for less as it ages. A *surprise* is what was
measured less what was usual. A demand's is added. The sun's is a share of the usual, so a dull morning dims the noon.

docs/savings.md says how the constants were chosen.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ..dispatch.model.local_time import DAY, HOUR, Zone, wall_time

Array = NDArray[np.float64]

_MEMORY = 20 * DAY  # at this age a day counts for 1/e of today
LOOK_BACK = 3 * _MEMORY  # what is older is not worth reading
_LATELY = HOUR / 8  # over which surprises are averaged, where intervals are shorter
_LASTING = 0.8  # the share of a surprise that goes on
_DEMAND_FADES = 1.3 * HOUR  # after which 1/e of that is left
_SUN_FADES = 5 * HOUR
_DIM = 0.25  # of the sun's daily mean: a surprise in weaker light than this says little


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
        self._surprise = 0.0
        self._expected = 0.0  # the usual value that the surprise departed from
        self._last = -math.inf  # the start of the last interval that it learned from
        self._lowest = 0.0  # it forecasts a value below zero only if there has been one

    def add(self, start: float, value: float) -> None:
        """Learn from the interval that begins at the instant `start`. Intervals come in order of time."""
        place = self._place(start)
        weight = self._weights.item(place)
        usual = self._usual.item(place)
        if not weight:
            self._unseen -= 1
            usual = value
        kept = math.exp(-abs(start - self._last) / _LATELY)  # a clock may have been put back
        self._surprise = kept * self._surprise + (1 - kept) * (value - usual)
        self._expected = kept * self._expected + (1 - kept) * usual
        weight = weight * math.exp(-DAY / _MEMORY) + 1
        self._weights[place] = weight
        self._usual[place] = usual + (value - usual) / weight
        self._last = start
        self._lowest = min(self._lowest, value)

    def forecast(self, first: float, count: int) -> Array:
        """For `count` intervals from the instant `first`. It is NaN at a time of day that has never been seen."""
        starts: Array = first + self._step * np.arange(count, dtype=np.float64)
        places = self._places(starts)
        values = self._usual[places]
        ages = np.maximum(starts - self._last, 0.0)
        if self._zone:
            values += _LASTING * self._surprise * np.exp(ages / -_DEMAND_FADES)
        elif self._expected > 0:
            light = self._expected + _DIM * abs(self._usual.sum()) / len(self._usual)
            values *= 1 + _LASTING * self._surprise / light * np.exp(ages / -_SUN_FADES)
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
