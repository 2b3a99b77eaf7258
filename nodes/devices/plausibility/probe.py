"""A test of a meter: the batteries make steps, whatever it says. Powers are in MW, and times in seconds.

One step has at most one vote against the meter, since a load that ramps can mimic one step but hardly two. Its
readings are compared with its own move alone, so that a late one is never matched with the step before.
"""

from collections import deque
from typing import Literal

from .behind import LATE, Behind
from .votes import Votes

Verdict = Literal["right", "reversed", "deaf"]

_STEPS = 8  # at most
_REVERSED = 2.3  # the lead of the votes against a meter that convicts it
_RIGHT = 0.6  # and that of the votes for it that clears it
_RIGHT_IF_NEGATIVE = 1.6  # while it implies a demand below zero, since that hint is then dismissed for long
_DEAF = 2  # steps that it has not shown, more than it has
LONGEST_STEP = 13.0  # a meter that has not moved by then is not just late
_CALM = 0.35  # of a move: it is over once the devices have stayed within this for `LATE`
_MOST_FOR = 2.0  # votes for the meter in one step, so that one can clear a suspect
_MATCHED = 0.7  # votes
_FLAT = 0.2  # of a move, within which a deaf meter stays


class _Step:
    def __init__(self, now: float, power: float, behind: Behind) -> None:
        self.began = now
        self.vote = 0.0
        self.move = 0.0  # the furthest that the devices have been from where they began
        self._power = power
        self._votes = Votes(now, power, behind)
        self._read_at = now
        self._gap = 0.0  # between the meter's last two readings
        self._furthest = 0.0  # that the meter has been from where it began
        self._intakes: deque[tuple[float, float]] = deque()  # over the last `LATE` seconds

    def look(self, now: float, power: float, behind: Behind, noise: float, least: float, *, is_new: bool) -> None:
        self._votes.add(now, power, behind, is_new=is_new)
        self.vote = min(max(self._votes.total(noise), -1.0), _MOST_FOR)
        self.move = max(self.move, abs(self._votes.move))
        by_the_aim = self._votes.by_the_aim(noise)
        if self.move >= least and self.vote < _MATCHED and by_the_aim <= -_MATCHED:  # it shows the aim's mirror image
            self.vote = min(self.vote, by_the_aim)
        if is_new:
            self._gap = now - self._read_at
            self._read_at = now
            self._furthest = max(self._furthest, abs(power - self._power))
        self._intakes.append((now, behind.intake))
        while len(self._intakes) > 1 and self._intakes[1][0] <= now - LATE:
            self._intakes.popleft()

    @property
    def is_shown(self) -> bool:
        """Whether the meter has moved too."""
        return self._furthest >= _FLAT * self.move

    @property
    def has_waited(self) -> bool:
        """Whether its newest reading came long enough after the one before to hold the move."""
        return self._gap > LATE

    @property
    def is_done(self) -> bool:
        """Whether the devices have come to rest, or one reading after a long wait has taken in their whole move."""
        if self.has_waited and abs(self.vote) >= _MATCHED:
            return True
        recent = [intake for _, intake in self._intakes]
        return max(recent) - min(recent) <= _CALM * self.move


class Probe:
    def __init__(self, now: float, power: float, behind: Behind, *, suspicion: float, is_slow: bool) -> None:
        """It begins with the meter at `power`. `suspicion` is the votes that are against it already.

        A meter that `is_slow` has few readings to spare, so each of them ends a step.
        """
        self._is_slow = is_slow
        self.steps = 1  # that have begun
        self.has_moved = False  # any battery has answered it
        self._votes_to_clear = _RIGHT
        self._step = _Step(now, power, behind)
        self._suspicion = suspicion
        self._earlier_votes = 0.0
        self._may_be_held = behind.is_held  # by a battery's own loop, so that it is not deaf for standing still
        self._unshown = 0  # steps, less those that the meter has shown
        self._is_stalled = False

    @property
    def votes(self) -> float:
        """The sum of its steps'."""
        return self._earlier_votes + self._step.vote

    @property
    def lead(self) -> float:
        """Of all the votes for the meter over those against it."""
        return self.votes - self._suspicion

    @property
    def verdict(self) -> Verdict | None:
        if self._unshown >= _DEAF:
            return "deaf"
        if self.lead <= -_REVERSED:
            return "reversed"
        if self.lead >= self._votes_to_clear:
            return "right"
        return None

    @property
    def is_over(self) -> bool:
        return self.verdict is not None or self.steps > _STEPS or self._is_stalled

    def note_demand(self, *, is_negative: bool) -> None:
        """A demand below zero is one vote against the meter, and makes it harder to clear for as long as it lasts."""
        self._votes_to_clear = _RIGHT
        if is_negative:
            self._suspicion = max(self._suspicion, 1.0)
            self._votes_to_clear = _RIGHT_IF_NEGATIVE

    def look(self, now: float, power: float, behind: Behind, noise: float, least: float, *, is_new: bool) -> None:
        """`is_new` says that the meter has just given this `power`. A move of less than `least` is no step."""
        step = self._step
        step.look(now, power, behind, noise, least, is_new=is_new)
        waited = now - step.began
        if step.move < least:
            self._is_stalled = waited >= LONGEST_STEP
            return
        self.has_moved = True
        is_done = step.is_done or (self._is_slow and step.has_waited)
        if waited >= LATE and step.is_shown and is_done:
            self._unshown -= 1
        elif is_new and waited >= LONGEST_STEP:
            if not (step.is_shown or self._may_be_held):
                self._unshown += 1
        else:
            self._is_stalled = waited >= 2 * LONGEST_STEP  # the meter reads too seldom to be tested
            return
        self._earlier_votes += step.vote
        self._step = _Step(now, power, behind)
        self.steps += 1
