"""Which interval it is. No clock is shared: each bus counts its own time, and takes its neighbours' word.

The count that has run the longest wins, so a newcomer follows the fleet whatever its own clock or saved state
says. Among counts of one age, the one that is furthest on wins, so that none drifts.
"""

from collections.abc import Mapping
from typing import Protocol

_ELDER = 2.0  # seconds by which a count must be older
_WITNESSES = 3  # messages in a row, so that a stray one moves nothing


class ClockReport(Protocol):
    interval: int
    elapsed: float
    age: float


class IntervalClock:
    def __init__(self, pace: float, interval: int, now: float) -> None:
        self.pace, self.interval = pace, interval
        self.began = self.born = now  # fleet times, of the interval and of the count
        self._claims: dict[str, tuple[ClockReport, int]] = {}

    @property
    def end(self) -> float:
        return self.began + self.pace

    def tick(self, now: float) -> None:
        if (passed := int((now - self.began + 1e-8) // self.pace)) > 0:
            self.interval, self.began = self.interval + passed, self.began + passed * self.pace

    def listen(self, now: float, heard: Mapping[str, ClockReport]) -> None:
        """What is heard is a little old, so following it never gains on anyone."""
        claims, self._claims = self._claims, {}
        for name, word in heard.items():
            elder = word.age - (now - self.born)
            lead = (word.interval - self.interval) * self.pace + word.elapsed - (now - self.began)
            if elder > _ELDER or (elder > -_ELDER and lead > 1e-3):
                last, count = claims.get(name, (None, 0))
                self._claims[name] = word, count + (word is not last)
                if self._claims[name][1] >= _WITNESSES:
                    self.born -= max(elder, 0.0)
                    # Word that is only late must not undo the end of an interval.
                    if lead > 0 or lead < -min(_ELDER, self.pace / 2):
                        self.interval, self.began = word.interval, now - min(word.elapsed, self.pace)
                    self._claims = {}
                    return
