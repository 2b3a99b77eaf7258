"""What is special about driving a load, such as a car's charger. It does no I/O. Powers are in MW."""

import math
from collections import deque

from .specs import Wired

STARTS_AN_HOUR = 4  # cars give up on a charger that keeps starting and stopping, and its contactor wears

_HOUR = 3600.0
_NEARLY = 0.999  # of its least power: a target that is only this much under it is rounding


class Charger:
    def __init__(self, wired: Wired) -> None:
        device = wired.device
        self._least = wired.low or 0.0
        self._most = math.inf if wired.high is None else wired.high
        self._step = device.setpoint and device.setpoint.step
        # A load that is none of these, such as a heater, may start as often as it likes.
        self._counts_starts = bool(self._least or self._step or device.connected)
        self._starts: deque[float] = deque(maxlen=STARTS_AN_HOUR)

    def nearest(self, target: float) -> float:
        """The most that it can be told without passing `target`: nothing, or at least its least."""
        if min(target, self._most) < _NEARLY * self._least:
            return 0.0
        power = min(max(target, self._least), self._most)
        if self._step:
            return math.floor(round(power / self._step, 2)) * self._step
        return power

    def wait(self, now: float) -> float:
        """The seconds until it may start again."""
        if len(self._starts) < STARTS_AN_HOUR:
            return 0.0
        return max(self._starts[0] + _HOUR - now, 0.0)

    def started(self, now: float) -> None:
        if self._counts_starts:
            self._starts.append(now)
