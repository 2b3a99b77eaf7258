"""What is special about driving a load, such as a car's charger. It does no I/O. Powers are in MW."""

import math
from collections import deque

from ..dispatch.model.deferrable import nearest_power
from .specs import Wired

STARTS_AN_HOUR = 4  # cars give up on a charger that keeps starting and stopping, and its contactor wears

_HOUR = 3600.0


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
        return nearest_power(target, self._least, self._most, self._step or 0.0)

    def wait(self, now: float) -> float:
        """The seconds until it may start again."""
        if len(self._starts) < STARTS_AN_HOUR:
            return 0.0
        return max(self._starts[0] + _HOUR - now, 0.0)

    def has_starts_to_spare(self, now: float) -> bool:
        """Whether one would be left after the next, for when the connection's limit stops it."""
        recent = sum(now - start < _HOUR for start in self._starts)
        return self._counts_starts and recent + 1 < STARTS_AN_HOUR

    def started(self, now: float) -> None:
        if self._counts_starts:
            self._starts.append(now)
