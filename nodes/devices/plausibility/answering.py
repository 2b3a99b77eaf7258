"""Whether a meter answers the moves of the devices behind it. Powers are in MW, and times in seconds.

When the devices take 1 kW more, a sound meter shows 1 kW more import. One that is *reversed* shows 1 kW less, and one
that is *deaf*, as on another circuit, shows no change. One that is *stuck* repeats its last value exactly.

A suspicion calls for a probe, and only a proof ends the trust in a meter. One that is not believed is never probed.
When it seems to be mended it is taken back, and probed before any battery follows it.
"""

import math
from collections.abc import Callable
from typing import Literal

from .behind import LATE, Behind
from .caution import Caution
from .probe import LONGEST_STEP, Probe
from .probe_room import ProbeRoom
from .repeats import Repeats
from .signs import Signs
from .votes import Votes

Fault = Literal["reversed", "deaf", "stuck"]

_NOTABLE = 0.03  # of the devices' size: a smaller move is not judged
_NOISES = 3.0  # nor is one of less than this many of the meter's usual changes,
_ALWAYS_NOTABLE = 0.05  # unless it is this much of that size
_MIRRORED = 0.5  # votes against a meter, from which it is more likely reversed than not
_MOST_UNSETTLED = 1.7  # votes that one probe hands on to the next, which so needs a good step of its own
_FIRST_PROBE = 15.0  # after its first reading, if nothing has shown its sign by then
_WAIT_FOR_VOTES = 15.0  # at most, by which a move of the devices puts the first probe off
_FIRST_PAUSE = 5.0  # between two probes. It doubles with each, up to
_LONGEST_PAUSE = 480.0
_FIRST_DISMISSAL = 600.0  # for which a false hint, such as a demand below zero, is not heeded again; it doubles too
_WORDS = {
    "reversed": "it moves against the devices behind it, so it probably counts the other way; check its `positive`",
    "deaf": "it does not show the moves of the devices behind it; check that it measures them, and its `positive`",
}
_HUNG = "it, or the program that passes its readings on, has probably hung"


class MeterCheck:
    def __init__(self, probe_room: ProbeRoom, reach: Callable[[Caution], float]) -> None:
        """`reach` gives how far the batteries would step under a caution."""
        self.fault: Fault | None = None
        self.why = ""  # with the likely cause
        self._probe_room = probe_room
        self._reach = reach
        self._repeats = Repeats()
        self._votes: Votes | None = None
        self._signs = Signs()
        self._probe: Probe | None = None
        self._owes_a_probe_at = math.inf  # unless its sign is shown before then
        self._unsettled = 0.0  # the votes against it with which the last probe broke off
        self._stood_still = False  # when the probe began
        self._is_on_trial = False  # a hint has brought it back, and no probe has cleared it yet
        self._next_probe = -math.inf
        self._pause = _FIRST_PAUSE
        self._dismissed_until = -math.inf
        self._dismissal = _FIRST_DISMISSAL
        self._faulty_power = 0.0  # its value when it lost our trust

    @property
    def caution(self) -> Caution | None:
        """What the batteries behind it are to do, or None while they may follow it."""
        if self.fault:
            return Caution(is_distrusted=True)
        if self._probe:
            return self._probe_room.caution(self._probe.steps, seems_reversed=self._probe.lead <= -_MIRRORED)
        return None

    @property
    def is_unsure(self) -> bool:
        """Whether its value is not to be taken for a demand just now, though it is still believed."""
        return self._probe is not None or self._repeats.is_behind

    def look(self, now: float, at: float, power: float, behind: Behind) -> None:
        """Take its newest reading, which was made `at`."""
        notable = _NOTABLE * behind.size or math.inf
        least = max(notable, min(_NOISES * self._repeats.noise, _ALWAYS_NOTABLE * behind.size))
        is_new = self._repeats.is_new(at, power, behind.intake)
        if is_new and self.fault == "stuck":
            self._restore()
        is_new = is_new and behind.is_timely
        self._probe_room.read(now, power, least)
        self._gather_signs(now, power, behind, is_new=is_new)
        why_stuck = self._repeats.why_stuck(now, behind, notable)
        if self.fault:
            if self._seems_mended(now, power, least):
                self._restore()
                self._is_on_trial = True
                self._owes_a_probe_at = now
        elif why_stuck:
            self._distrust(now, "stuck", f"{why_stuck}; {_HUNG}", power)
        elif self._signs.is_disproved:
            self._distrust(now, "reversed", _WORDS["reversed"], power)
        elif self._probe:
            self._probe.note_demand(is_negative=self._has_negative_demand(now))
            self._probe.look(now, power, behind, self._repeats.noise, least, is_new=is_new)
            # A reversed meter shows a step away from a limit as one past it.
            gives_way = self._probe_room.is_needed and self._probe.votes > -_MIRRORED
            if self._probe.is_over or gives_way:
                self._end_probe(now, self._probe, power)
        if self._is_probe_due(now, behind, is_new=is_new) and self._reach(self._probe_room.caution(1)) >= notable:
            self._stood_still = self._repeats.is_oddly_still
            suspicion = max(float(self._signs.is_suspect), self._unsettled)
            self._probe = Probe(now, power, behind, suspicion=suspicion, is_slow=self._repeats.gap > LATE)
            self._probe.note_demand(is_negative=self._has_negative_demand(now))

    def miss(self) -> None:
        """It has no reading, so a probe can find nothing, and must not hold the batteries at its step."""
        self._probe = None

    def _gather_signs(self, now: float, power: float, behind: Behind, *, is_new: bool) -> None:
        if self._votes is None:
            self._votes = Votes(now, power, behind)
            self._owes_a_probe_at = now + _FIRST_PROBE
        if is_new:
            self._signs.add(now, power, behind)
        self._votes.add(now, power, behind, is_new=is_new)
        for vote in self._votes.take(self._repeats.noise):
            self._signs.count(now, vote)
        if self._signs.is_shown and not self._probe and self._unsettled <= 0:
            self._owes_a_probe_at = math.inf

    def _has_negative_demand(self, now: float) -> bool:
        return now >= self._dismissed_until and self._signs.has_negative_demand(now)

    def _is_probe_due(self, now: float, behind: Behind, *, is_new: bool) -> bool:
        if self.fault or self._probe:
            return False
        if now < self._next_probe or self._probe_room.is_needed:
            return False
        if self._repeats.is_oddly_still and (behind.is_held or not self._repeats.is_behind):
            return now >= self._dismissed_until
        if not is_new or self._repeats.gap > LONGEST_STEP:
            return False
        if self._signs.is_suspect or self._signs.seems_deaf or self._has_negative_demand(now):
            return True
        probe_at = self._owes_a_probe_at
        is_first = self._next_probe == -math.inf and not self._is_on_trial
        if is_first and self._signs.is_moving and behind.aim is None:
            probe_at += _WAIT_FOR_VOTES
        is_untested = now >= probe_at or self._signs.may_have_run_away(now)
        return is_untested and not self._probe_room.is_past_a_limit

    def _seems_mended(self, now: float, power: float, least: float) -> bool:
        if self.fault == "stuck":
            return False
        if self._signs.is_disproved:
            return True
        if now < self._dismissed_until:
            return False
        if self.fault == "deaf":
            return abs(power - self._faulty_power) > 2 * least
        return self._signs.is_doubtful or self._signs.has_negative_demand(now)

    def _end_probe(self, now: float, probe: Probe, power: float) -> None:
        self._probe = None
        self._next_probe = now + self._pause
        self._pause = min(2 * self._pause, _LONGEST_PAUSE)
        verdict = probe.verdict
        self._unsettled = 0.0
        if verdict is None:
            could_move = probe.has_moved or not probe.is_over
            if could_move:
                self._unsettled = min(-probe.lead, _MOST_UNSETTLED)
            self._owes_a_probe_at = now if could_move or self._signs.is_suspect else math.inf
        elif verdict == "right":
            if self._signs.has_negative_demand(now) or self._stood_still:
                self._dismiss_hints(now)
            self._signs.clear()
            self._owes_a_probe_at = math.inf
            self._is_on_trial = False
        else:
            self._distrust(now, verdict, _WORDS[verdict], power)

    def _dismiss_hints(self, now: float) -> None:
        self._dismissed_until = now + self._dismissal
        self._dismissal *= 2

    def _distrust(self, now: float, fault: Fault, why: str, power: float) -> None:
        self.fault = fault
        self.why = why
        self._faulty_power = power
        self._probe = None
        self._unsettled = 0.0
        self._signs = Signs(-1)
        if self._is_on_trial:
            self._dismiss_hints(now)

    def _restore(self) -> None:
        self.fault = None
        self.why = ""
        self._signs = Signs()
        self._pause = _FIRST_PAUSE
        self._next_probe = -math.inf
