"""Fleet time. A node reads a clock and never the wall, so it runs the same live and in simulation."""

import time
from typing import Annotated, Protocol

import msgspec

MIN_SPEED, MAX_SPEED = 0.001, 1000.0


class Clock(Protocol):
    def now(self) -> float: ...


class VirtualClock:
    """Stands still until a simulation moves it."""

    def __init__(self) -> None:
        self.time = 0.0

    def now(self) -> float:
        return self.time


class ClockMessage(msgspec.Struct, frozen=True):
    """`F/clock`: at Unix time `origin` the fleet's time was `time`, and it runs at `speed`."""

    origin: Annotated[float, msgspec.Meta(ge=0, le=1e11)]
    speed: Annotated[float, msgspec.Meta(ge=MIN_SPEED, le=MAX_SPEED)]
    time: Annotated[float, msgspec.Meta(ge=0, le=1e9)] = 0.0


class LiveClock:
    """Reads `base` at the monotonic instant `anchor`, and runs on at `speed`. It never goes back."""

    def __init__(self, speed: float = 0.0) -> None:
        self.anchor, self.base, self.speed = time.monotonic(), 0.0, speed
        self._latest = 0.0

    def now(self) -> float:
        now = self.base + (time.monotonic() - self.anchor) * self.speed
        if now > self._latest:
            self._latest = now
        return self._latest

    def set_speed(self, speed: float) -> None:
        anchor = time.monotonic()
        self.anchor, self.base, self.speed = anchor, self.base + (anchor - self.anchor) * self.speed, speed

    def describe(self) -> ClockMessage:
        return ClockMessage(time.time(), self.speed, self.now())

    def follow(self, message: ClockMessage | None) -> None:
        """Take a fleet's speed and, if we have not started, its time.

        Another host's wall clock may be wrong. That only shifts the times shown, as timers use intervals.
        """
        if message and not self.speed:
            self.base = min(message.time + max(time.time() - message.origin, 0.0) * message.speed, 1e8)
        self.set_speed(message.speed if message else 1.0)


def to_microseconds(seconds: float) -> float:
    """A time in seconds, rounded to six places. It is four times as quick as `round(seconds, 6)`."""
    return round(seconds * 1e6) / 1e6
