"""How near the import limit a running load may come. It does no I/O, and takes the time as an argument, in seconds.

A load in whole amperes loses a whole ampere to any margin that the last one would reach into. So it may use the margin
too, for as long as the meter's mean over the last minute shows that the limit is kept.
"""

import statistics
from collections import deque

LEAST_MARGIN = 0.005  # of the import limit

_SPAN = 50.0  # a little under a minute, since the load takes some seconds to come down
_CLEAR = 0.001  # of the limit, by which that mean must be inside it


class RecentImport:
    def __init__(self) -> None:
        self._readings: deque[tuple[float, float]] = deque(maxlen=1000)  # each with when it came

    def add(self, now: float, power: float) -> None:
        self._readings.append((now, power))
        while now - self._readings[0][0] > _SPAN:
            self._readings.popleft()

    def is_within(self, limit: float) -> bool:
        return bool(self._readings) and statistics.fmean(power for _, power in self._readings) <= (1 - _CLEAR) * limit
