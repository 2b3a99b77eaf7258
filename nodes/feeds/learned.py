"""A forecast of a demand or of the sun, from its own past. It does no I/O.

    demand = usual + slow·exp(-age/T) + fast·exp(-age/t)
    sun    = usual · (1 + slow·exp(-age/T) + fast·exp(-age/t))

The *usual* value at a time of day is a mean over earlier days, in which a day counts for less as it ages. A demand has
one for weekdays and one for weekends. A *surprise* is what was measured less what was usual: in MW for a demand, and
as a share of the usual for the sun. The *age* is the time since the last measurement.

The *slow* part is a share of the mean surprise over days of demand, as when guests stay, or over the last daylight.
For the sun it is only a shortfall beyond ordinary clouds, since a dull spell tends to last. The *fast* part is a share
of what that leaves of the latest surprise, such as an oven or a cloud.

docs/savings.md says how the constants were chosen.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..dispatch.model.local_time import DAY, HOUR, Zone, wall_time

Array = NDArray[np.float64]


class _Persistence(NamedTuple):
    """How surprises go on. Times are in seconds."""

    slow_span: float  # at this age a surprise counts for 1/e in the slow part's mean
    slow_share: float
    slow_fades: float  # T
    fast_share: float
    fast_fades: float  # t


_DEMAND = _Persistence(slow_span=4 * DAY, slow_share=1.0, slow_fades=10 * DAY, fast_share=0.7, fast_fades=1.1 * HOUR)
_SUN = _Persistence(slow_span=4 * HOUR, slow_share=0.6, slow_fades=3 * DAY, fast_share=0.8, fast_fades=2.5 * HOUR)
_FAST_SPAN = HOUR / 8  # over which the latest surprise is averaged, where intervals are shorter
_MEMORY = 30 * DAY  # at this age a day counts for 1/e of today
LOOK_BACK = 3 * _MEMORY  # what is older is not worth reading
_POOLED = 5.0  # days: the weight of the mean of all days, in that of weekdays or of weekends
_ORDINARY_CLOUD = 0.25  # of the usual sun: only a shortfall beyond this is a dull spell
_DIM = 0.25  # of the sun's daily mean: the latest surprise says little in weaker light than this
_DARK = 0.01  # the same for the slow part, which must outlast a night
_FIRST_MONDAY = 4 * DAY  # of 1970


class Learner:
    """Learns one quantity in MW, from its mean in each interval of `step` seconds."""

    def __init__(self, step: float, zone: Zone | None) -> None:
        """A demand keeps the clocks and the weeks of its `zone`. The sun has none, as it ignores both."""
        self._step = step
        self._zone = zone
        self._persistence = _DEMAND if zone else _SUN
        self._profile = _Profile(math.ceil(DAY / step - 1e-9))
        self._slow = _MeanSurprise(self._persistence.slow_span, step)
        self._fast = _MeanSurprise(_FAST_SPAN, step)
        self._last = -math.inf  # the start of the last interval that it learned from
        self._lowest = 0.0  # it forecasts a value below zero only if there has been one

    def add(self, start: float, value: float) -> None:
        """Learn from the interval that begins at the instant `start`. Intervals come in order of time."""
        clock = start + self._offset(start)
        kind = int(self._is_weekend(clock))
        place = int(clock % DAY // self._step)
        usual = self._profile.usual.item(kind, place)
        if math.isnan(usual):
            usual = value
        elapsed = abs(start - self._last)  # a clock may have been put back
        self._slow.add(elapsed, value, usual)
        self._fast.add(elapsed, value, usual)
        self._profile.add(kind, place, value)
        self._last = start
        self._lowest = min(self._lowest, value)

    def forecast(self, first: float, count: int) -> Array:
        """For `count` intervals from the instant `first`. It is NaN at a time of day that has never been seen."""
        starts: Array = first + self._step * np.arange(count, dtype=np.float64)
        usual = self._usual_at(starts)
        ages = np.maximum(starts - self._last, 0.0)
        slow_left = np.exp(ages / -self._persistence.slow_fades)
        fast_left = np.exp(ages / -self._persistence.fast_fades)
        if self._zone:
            slow, fast = self._parts_of_demand()
            values = usual + slow * slow_left + fast * fast_left
        else:
            slow, fast = self._parts_of_sun()
            values = usual * (1 + slow * slow_left + fast * fast_left)
        return np.maximum(values, self._lowest)

    def _parts_of_demand(self) -> tuple[float, float]:
        """The slow and the fast, in MW."""
        slow = _DEMAND.slow_share * self._slow.surprise
        return slow, _DEMAND.fast_share * (self._fast.surprise - slow)

    def _parts_of_sun(self) -> tuple[float, float]:
        """The slow and the fast, as shares of the usual."""
        daily_mean = abs(self._profile.daily_mean)
        slow = 0.0
        fast = 0.0
        if self._slow.usual > 0:
            share = self._slow.surprise / (self._slow.usual + _DARK * daily_mean)
            slow = _SUN.slow_share * min(max(share, -1.0) + _ORDINARY_CLOUD, 0.0)
        if self._fast.usual > 0:
            unexplained = self._fast.surprise - slow * self._fast.usual
            fast = _SUN.fast_share * unexplained / (self._fast.usual + _DIM * daily_mean)
        return slow, fast

    def _usual_at(self, starts: Array) -> Array:
        offset = self._offset(starts[0])
        clocks = starts + offset
        if offset != self._offset(starts[-1]):  # the clocks change
            clocks = starts + np.array([self._offset(start) for start in starts])
        kinds = np.asarray(self._is_weekend(clocks), dtype=np.intp)
        return self._profile.usual[kinds, (clocks % DAY // self._step).astype(np.intp)]

    def _offset(self, instant: float) -> float:
        """From an instant to its clock's time, and a hair more, lest rounding put it in the interval before."""
        if not self._zone:
            return 1e-3
        return wall_time(instant, self._zone) - instant + 1e-3

    def _is_weekend(self, clock: float | Array) -> bool | NDArray[np.bool_]:
        if not self._zone:
            return False
        return (clock - _FIRST_MONDAY) % (7 * DAY) >= 5 * DAY


class _Profile:
    """The usual values. The rows are the kinds of day, weekdays and weekends, and the columns the times of day."""

    def __init__(self, times_of_day: int) -> None:
        self.usual: Array = np.full((2, times_of_day), np.nan)
        self._weights: Array = np.zeros((2, times_of_day))  # of the days that were measured
        self._sums: Array = np.zeros((2, times_of_day))  # of their values, so weighted
        self._means: Array = np.zeros(times_of_day)  # over both kinds

    @property
    def daily_mean(self) -> float:
        return float(self._means.sum()) / len(self._means)

    def add(self, kind: int, place: int, value: float) -> None:
        """A kind of day that has seldom been seen stays near the mean of all days."""
        weights = self._weights[:, place]
        sums = self._sums[:, place]
        kept = math.exp(-DAY / _MEMORY)
        weights *= kept
        sums *= kept
        weights[kind] += 1
        sums[kind] += value
        mean = (sums[0] + sums[1]) / (weights[0] + weights[1])
        self._means[place] = mean
        self.usual[:, place] = (sums + _POOLED * mean) / (weights + _POOLED)


class _MeanSurprise:
    """Running means over about `span` seconds. Time that was not measured counts as zero, so one value never rules."""

    def __init__(self, span: float, step: float) -> None:
        self.surprise = 0.0
        self.usual = 0.0  # the value that the surprises departed from
        self._span = span
        self._weight = 1 - math.exp(-step / span)  # of one interval

    def add(self, elapsed: float, value: float, usual: float) -> None:
        """`elapsed` is the time since the interval that was added before."""
        kept = min(math.exp(-elapsed / self._span), 1 - self._weight)
        self.surprise = kept * self.surprise + self._weight * (value - usual)
        self.usual = kept * self.usual + self._weight * usual
