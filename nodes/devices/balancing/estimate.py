"""A load, as the meter shows it through noise and through our own commands. Powers are in MW.

A reading gives only a span in which the load lies, since it is not known how much of a recent command the meter has
seen. The estimate moves no further than that span forces it to. So a step is answered in full at once, and never twice,
however late the meter is. Within the noise it is a running mean, so that a steady house calls for no writes.
"""

import statistics
from collections import deque

from .merit_order import Span

_STEP = 6.0  # standard deviations of the noise, past which one reading is a change in the load
_RAMP = 2.5  # the same, just after such a change
_DRIFT = 3.5  # and for the mean of the last few
_RECENT = 0.3  # the weight of a reading in that mean
_LONGEST_MEAN = 15  # readings

_APART = 3  # readings between two that are compared, since a house's noise is slow
_NOISE_READINGS = 60
_FEWEST_READINGS = 8
_MEDIAN_DIFFERENCE = 1.65  # the second difference of three readings, in standard deviations
_USUAL_NOISE = 30e-6  # MW
_LEAST_NOISE, _MOST_NOISE = 0.001, 0.01  # of the devices' size


class Noise:
    """The standard deviation of a load's readings. A median of second differences leaves out steps and ramps."""

    def __init__(self) -> None:
        self.deviation = _USUAL_NOISE
        self._last: deque[float] = deque(maxlen=2 * _APART)
        self._differences: deque[float] = deque(maxlen=_NOISE_READINGS)

    def add(self, span: Span, size: float) -> None:
        """`size` is that of the site's devices."""
        if span.high - span.low > 4 * self.deviation:  # our own commands hide the load
            self._last.clear()
            return
        load = (span.low + span.high) / 2
        most = max(_MOST_NOISE * size, 2 * _USUAL_NOISE)
        if len(self._last) == 2 * _APART:
            difference = abs(load - 2 * self._last[_APART] + self._last[0])
            if difference < 2 * _STEP * most:
                self._differences.append(difference)
        self._last.append(load)
        found = _USUAL_NOISE
        if len(self._differences) >= _FEWEST_READINGS:
            found = statistics.median(self._differences) / _MEDIAN_DIFFERENCE
        self.deviation = min(max(found, _LEAST_NOISE * size), most)


class Estimate:
    def __init__(self, span: Span) -> None:
        self.value = (span.low + span.high) / 2
        self._count = 1  # of readings since the load last changed
        self._drift = 0.0

    def add(self, span: Span, noise: float, *, is_moving: bool = False) -> None:
        """A load that is known to be moving is not averaged."""
        surprise = span.nearest(self.value) - self.value
        self._drift += _RECENT * (surprise - self._drift)
        threshold = _RAMP if self._count == 1 else _STEP
        if is_moving or abs(surprise) > threshold * noise or abs(self._drift) > _DRIFT * noise:
            self._count = 1
            self._drift = 0.0
        else:
            self._count = min(self._count + 1, _LONGEST_MEAN)
        self.value += surprise / self._count
