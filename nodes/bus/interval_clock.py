"""Which interval it is, with no clock that the buses share.

Each bus counts intervals by its own clock. Its edge messages give its interval, how far into it it is, and the *age*
of its count. A bus takes a neighbour's count if that is older, so a newcomer follows the fleet whatever its own clock
or saved state says. Among counts of one age it takes the one that is furthest on, so that none drifts behind.
"""

from collections.abc import Callable, Mapping
from typing import Protocol

_OLDER = 2.0  # seconds by which a count must be older to win; more than a message is ever late on a working edge
_AHEAD = 1e-3  # seconds by which one of the same age must be ahead; more than the rounding on the wire
_STEPPED = 0.05  # seconds by which the wall clock must move against the fleet clock to have been stepped
_WITNESSES = 3  # messages in a row, so that a stray one moves nothing


class ClockReport(Protocol):
    """What a neighbour's message says of the time."""

    interval: int
    elapsed: float  # fleet seconds since it began
    age: float


class IntervalClock:
    def __init__(self, pace: float, interval: int, now: float) -> None:
        """Each interval lasts `pace` fleet seconds, and `interval` begins now."""
        self.pace = pace
        self.interval = interval
        self.began = now  # the fleet time at which the current interval did
        self.born = now  # and at which the count did
        self._claims: dict[str, tuple[ClockReport, int]] = {}  # by neighbour: its last better count, and how many

    @property
    def end(self) -> float:
        return self.began + self.pace

    def tick(self, now: float) -> None:
        """Count the intervals that have ended by now."""
        passed = int((now - self.began + 1e-8) // self.pace)
        if passed > 0:
            self.interval += passed
            self.began += passed * self.pace

    def listen(self, now: float, heard: Mapping[str, ClockReport]) -> None:
        """Follow a neighbour whose count is better. What is heard is a little old, so that never gains on anyone."""
        earlier = self._claims
        self._claims = {}
        for name, report in heard.items():
            older = report.age - (now - self.born)
            ahead = (report.interval - self.interval) * self.pace + report.elapsed - (now - self.began)
            if not (older > _OLDER or (older > -_OLDER and ahead > _AHEAD)):
                continue
            last, count = earlier.get(name, (None, 0))
            if report is not last:
                count += 1
            self._claims[name] = report, count
            if count >= _WITNESSES:
                self._follow(now, report, older, ahead)
                return

    def _follow(self, now: float, report: ClockReport, older: float, ahead: float) -> None:
        self.born -= max(older, 0.0)
        self._claims = {}
        only_late = -min(_OLDER, self.pace / 2) <= ahead <= 0  # such a report must not undo the end of an interval
        if not only_late:
            self.interval = report.interval
            self.began = now - min(report.elapsed, self.pace)


class WallClock(IntervalClock):
    """Under `start: now`, the interval is the one that the host's own clock is in, whatever its neighbours say."""

    def __init__(self, wall: Callable[[], float], origin: float, step: float, interval: int, now: float) -> None:
        """`wall` gives the Unix time, and interval 0 begins at the instant `origin`."""
        super().__init__(step, interval, now)
        self._wall = wall
        self._origin = origin
        self.ahead: dict[str, float] = {}  # the seconds by which neighbours' clocks are, where that matters
        self.tick(now)

    def tick(self, now: float) -> None:
        interval, elapsed = divmod(max(self._wall() - self._origin, 0.0), self.pace)
        if interval == self.interval - 1 and elapsed > self.pace - min(_OLDER, self.pace / 2):
            return  # a small step back must not undo the end of an interval
        if interval != self.interval or abs(now - elapsed - self.began) > _STEPPED:
            self.interval = int(interval)
            self.began = now - elapsed

    def listen(self, now: float, heard: Mapping[str, ClockReport]) -> None:
        """A late message looks like a clock that is behind, so only the bus that is behind can tell."""
        leads = {
            name: (report.interval - self.interval) * self.pace + report.elapsed - (now - self.began)
            for name, report in heard.items()
        }
        self.ahead = {name: round(lead, 1) for name, lead in leads.items() if lead > _OLDER}
