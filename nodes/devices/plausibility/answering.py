"""Whether a meter answers the moves of the devices behind it. Powers are in MW, and times in seconds.

When the devices take 1 kW more, a sound meter shows 1 kW more import. One that is *reversed* shows 1 kW less, and one
that is *deaf*, as on another circuit, shows no change. One that is *stuck* repeats its last value exactly.

A load may switch at the very moment of a move, so one wrong answer proves nothing. It calls for a *probe*: a small
move of the batteries that owes nothing to the meter. Two wrong answers in a row end the trust in the meter. Probes go
on now and then, and two right answers restore it.
"""

import itertools
import math
import statistics
from collections import deque
from typing import Literal, NamedTuple

from ...dispatch.model.units import megawatts
from .caution import Caution

Answer = Literal["right", "reversed", "deaf"]
Fault = Literal["reversed", "deaf", "stuck"]

_NOTABLE = 0.04  # of the devices' size: a smaller move is not judged
_NOISES = 5.0  # nor is one of less than this many of the meter's usual changes
_LATE = 4.0  # seconds by which a meter may be behind the devices
_LATEST = 15.0  # and after which one that has not moved at all is not just late
_CALM = 0.35  # of a move: it is over once the devices have stayed within this for `_LATE`
_HISTORY = 90.0
_NEAR = 0.4  # how far from 1, or from -1, the meter's change may be, as a share of the move
_FLAT = 0.2  # and how far from 0
_IN_A_ROW = 2
_FORGOTTEN = 300.0  # seconds after which an answer no longer counts towards a row

_CHARACTER = 30  # readings, by which a meter is called noisy
_STUCK_IF_NOISY, _STUCK = 10.0, 45.0  # seconds after a move; a meter not known to be quick may measure once a minute
_STILL_IF_NOISY = 40.0  # and with no move at all

_BELOW_NOTHING = 8.0  # seconds of a demand below zero, which call for a probe
_PROBE = 22.0  # seconds, at most
_FIRST_PAUSE, _LONGEST_PAUSE = 60.0, 480.0  # between the probes of a meter that is not believed
_FIRST_TRUST = 600.0  # after a probe has cleared it, for which only a reversed answer calls for another


class Behind(NamedTuple):
    """The devices behind a meter, at one moment."""

    intake: float  # what they take together, less what they give
    size: float
    measured_at: float  # the oldest of their readings
    regulate: bool  # one of them holds the meter still by itself, so the meter need not show their moves
    are_all: bool  # nothing else behind it is known to give power


class _Sample(NamedTuple):
    at: float
    value: float


class _Start(NamedTuple):
    """Of the next move: the last moment at which the devices were at rest."""

    at: float
    intake: float
    readings_from: float  # the meter's readings since then may be of before the move


class Moves:
    """Finds the devices' moves, and the meter's answer to each."""

    def __init__(self) -> None:
        self._intakes: deque[_Sample] = deque()  # over the last `_LATE` seconds
        self._readings: deque[_Sample] = deque()
        self._start: _Start | None = None
        self._moved_at: float | None = None  # since when they have been a notable way from the start

    def forget(self) -> None:
        self._intakes.clear()
        self._start = self._moved_at = None

    def follow(self, now: float, intake: float) -> None:
        self._intakes.append(_Sample(now, intake))
        while len(self._intakes) > 1 and self._intakes[1].at <= now - _LATE:
            self._intakes.popleft()

    def answer(self, now: float, power: float, behind: Behind, notable: float) -> Answer | None:
        """Take a new value of the meter. Returns its answer, if it ends a move and is clear."""
        self._readings.append(_Sample(now, power))
        while self._readings[0].at < now - _HISTORY:
            self._readings.popleft()
        intakes = [each.value for each in self._intakes]
        spread = max(intakes) - min(intakes)
        here = _Start(now, behind.intake, min(now, behind.measured_at) - _LATE)
        start = self._start
        if start is None or abs(behind.intake - start.intake) < notable:
            self._moved_at = None
            if spread < notable / 2 or (start is None and self._intakes[0].at <= now - _LATE):
                self._start = here
            return None
        move = behind.intake - start.intake
        if self._moved_at is None:
            self._moved_at = now
        shares = [(power - each.value) / move for each in self._readings if start.readings_from <= each.at < now]
        before = [(power - each.value) / move for each in self._readings if start.readings_from <= each.at <= start.at]
        if before and max(map(abs, shares)) < _FLAT:
            if now - self._moved_at < _LATEST:
                return None
            answer = None if behind.regulate else "deaf"
        elif spread > _CALM * abs(move):
            return None
        elif max(shares, default=0.0) < 1 - _NEAR and any(abs(share + 1) < _NEAR for share in before):
            answer = "reversed"
        else:
            answer = "right" if any(abs(share - 1) < _NEAR for share in before) else None
        self._start = here
        self._moved_at = None
        return answer


class Repeats:
    """Finds a meter that says the same, again and again."""

    def __init__(self) -> None:
        self._values: deque[float] = deque(maxlen=_CHARACTER)  # of its last readings, up to its last change
        self.noise = 0.0  # its usual change from one reading to the next
        self._since = self._read_at = -math.inf  # its first reading of the present value, and its last
        self._count = 0  # of the readings after that first
        self._intake = 0.0  # of the devices at that first
        self._moved_at: float | None = None  # since when they have been a notable way from that
        self._slowest = 0.0  # the longest that it has taken to answer a move

    @property
    def is_behind(self) -> bool:
        """Whether it is repeating a value from before the devices moved."""
        return self._count > 0 and self._moved_at is not None

    def is_new(self, at: float, power: float, intake: float) -> bool:
        """Take the meter's newest reading, and say whether it has a new value."""
        if at <= self._read_at:
            return False
        self._read_at = at
        if self._values and power == self._values[-1]:
            self._count += 1
            return False
        if self._moved_at is not None and at - self._moved_at < 2 * _STUCK:
            self._slowest = max(self._slowest, at - self._moved_at)
        if self._values:
            self._values.extend([self._values[-1]] * min(self._count, _CHARACTER))
        self._values.append(power)
        self.noise = statistics.median_low([abs(step) for step in self._steps()] or [0.0])
        self._since = at
        self._count = 0
        self._intake = intake
        self._moved_at = None
        return True

    def _steps(self) -> list[float]:
        return [after - before for before, after in itertools.pairwise(self._values)]

    @property
    def _was_noisy(self) -> bool:
        """Whether nearly every reading differed from the last, now up and now down."""
        steps = [step for step in self._steps() if step]
        turns = sum(before * after < 0 for before, after in itertools.pairwise(steps))
        return len(steps) >= max(0.9 * (len(self._values) - 1), _CHARACTER / 2) and turns >= len(steps) / 4

    def forget(self, intake: float) -> None:
        self._intake = intake
        self._moved_at = None

    def why_stuck(self, now: float, behind: Behind, notable: float) -> str:
        """Empty if it is not."""
        moved = abs(behind.intake - self._intake)
        if moved < notable:
            self._moved_at = None
        elif self._moved_at is None:
            self._moved_at = now
        if self._count < 2 or self._read_at - self._since < _STUCK_IF_NOISY:
            return ""
        value = self._values[-1]
        was_noisy = self._was_noisy
        if behind.regulate and not (was_noisy and value):  # some meters show all that is small as zero
            return ""
        repeated = f"it has repeated {megawatts(value)} for {self._read_at - self._since:.0f} s"
        patience = max(_STUCK_IF_NOISY if was_noisy else _STUCK, 1.5 * self._slowest)
        if self._moved_at is not None and self._read_at - self._moved_at >= patience:
            return f"{repeated} while the devices behind it moved by {megawatts(moved)}"
        if was_noisy and self._read_at - self._since >= _STILL_IF_NOISY and self._count >= _CHARACTER / 2:
            return f"{repeated}, though it never stood still before"
        return ""


class MeterCheck:
    def __init__(self) -> None:
        self.fault: Fault | None = None
        self.why = ""  # with the likely cause
        self._moves = Moves()
        self._repeats = Repeats()
        self._row: list[Answer] = []  # its last answers, all alike
        self._answered_at = -math.inf
        self._power = 0.0  # its last value
        self._devices: object = None
        self._negative_since: float | None = None
        self._probe: Caution | None = None
        self._probe_ends = self._next_probe = -math.inf
        self._pause = _FIRST_PAUSE
        self._trust = _FIRST_TRUST
        self._faulty_power = 0.0  # its value when it was found deaf

    @property
    def caution(self) -> Caution | None:
        """What the batteries behind it are to do, or None while they may follow it."""
        return self._probe or (Caution(is_distrusted=True) if self.fault else None)

    @property
    def is_unsure(self) -> bool:
        """Whether its value is not to be taken for a demand just now, though it is still believed."""
        return self._probe is not None or self._repeats.is_behind

    def look(self, now: float, at: float, power: float, behind: Behind, devices: object) -> None:
        """Take its newest reading, made `at`. `devices` differs whenever `behind` is of other devices than before."""
        if devices != self._devices:
            self._devices = devices
            self._moves.forget()
            self._repeats.forget(behind.intake)
        is_new = self._repeats.is_new(at, power, behind.intake)
        notable = max(_NOTABLE * behind.size, _NOISES * self._repeats.noise) or math.inf
        if is_new:
            self._recover(power, behind, notable)
        self._moves.follow(now, behind.intake)
        if is_new:
            self._power = power
            if answer := self._moves.answer(now, power, behind, notable):
                self._take(now, answer)
        if not self.fault and (why := self._repeats.why_stuck(now, behind, _NOTABLE * behind.size or math.inf)):
            self._distrust(now, "stuck", f"{why}; it, or the program that passes its readings on, has probably hung")
        self._watch_demand(now, power - behind.intake if behind.are_all else 0.0, notable)
        if self._probe and now >= self._probe_ends:
            self._probe = None
        if self.fault in ("reversed", "deaf") and now >= self._next_probe:
            self._pause = min(2 * self._pause, _LONGEST_PAUSE)
            self._begin_probe(now, self._pause)

    def _recover(self, power: float, behind: Behind, notable: float) -> None:
        """Some signs of a repair need no probe: a meter that stood still moves, or a reversed one turns round."""
        has_turned = abs(power + self._power) < _FLAT * abs(power) and abs(power) > notable / 2
        makes_sense_again = power > behind.intake > self._power
        is_repaired = {
            None: False,
            "stuck": True,
            "deaf": abs(power - self._faulty_power) > 2 * notable,
            "reversed": has_turned and makes_sense_again,
        }
        if is_repaired[self.fault]:
            self._restore()
            self._moves.forget()

    def _take(self, now: float, answer: Answer) -> None:
        if answer not in self._row or now - self._answered_at > _FORGOTTEN:
            self._row = []
        self._row.append(answer)
        self._answered_at = now
        self._probe = None
        is_proven = len(self._row) >= _IN_A_ROW
        if self.fault:
            if answer == "right" and is_proven:
                self._restore()
        elif answer == "right":
            return
        elif is_proven:
            self._distrust(now, answer, _WORDS[answer])
        elif answer == "reversed" or now >= self._next_probe:
            self._suspect(now)

    def _watch_demand(self, now: float, demand: float, notable: float) -> None:
        """One below zero is a sign of a reversed meter, or else of panels that nothing measures."""
        if self.fault or demand > -notable:
            self._negative_since = None
        elif self._negative_since is None:
            self._negative_since = now
        elif now - self._negative_since >= _BELOW_NOTHING and now >= self._next_probe:
            self._suspect(now)

    def _suspect(self, now: float) -> None:
        self._begin_probe(now, self._trust)
        self._trust *= 2

    def _begin_probe(self, now: float, pause: float) -> None:
        """The true import is known only of a meter that is taken to be reversed."""
        flow = 0.0 if "deaf" in (self.fault, *self._row) else -self._power
        self._probe = Caution(self.fault is not None, flow)
        self._probe_ends = now + _PROBE
        self._next_probe = now + pause

    def _distrust(self, now: float, fault: Fault, why: str) -> None:
        self.fault = fault
        self.why = why
        self._faulty_power = self._power
        self._probe = None
        self._pause = _FIRST_PAUSE
        self._next_probe = now + self._pause

    def _restore(self) -> None:
        self.fault = None
        self.why = ""
        self._row = []
        self._probe = None
        self._next_probe = -math.inf


_WORDS = {
    "reversed": "it moves against the devices behind it, so it probably counts the other way; check its `positive`",
    "deaf": "it does not show the moves of the devices behind it; check that it measures them, and its `positive`",
}
