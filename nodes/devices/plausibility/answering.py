"""Whether a meter answers the moves of the devices behind it. Powers are in MW, and times in seconds.

When the devices take 1 kW more, a sound meter shows 1 kW more import. One that is *reversed* shows 1 kW less, and one
that is *deaf*, as on another circuit, shows no change. One that is *stuck* repeats its last value exactly.

A suspicion calls for a probe, and only a proof ends the trust in a meter. Probes then go on now and then, until one
finds it sound.
"""

import math
from typing import Literal

from .behind import Answer, Behind
from .caution import Caution
from .probe import Probe
from .repeats import Repeats
from .signs import Signs

Fault = Literal["reversed", "deaf", "stuck"]

_NOTABLE = 0.03  # of the devices' size: a smaller move is not judged
_NOISES = 3.0  # nor is one of less than this many of the meter's usual changes,
_ALWAYS_NOTABLE = 0.05  # unless it is this much of that size
_TURNED = 0.2  # of a reading, within which the next is its opposite
_FIRST_PAUSE = 20.0  # between two probes. It doubles with each, up to
_LONGEST_PAUSE = 480.0
_FIRST_RETRY = 60.0  # the same, of a meter that is not believed
_FIRST_DISMISSAL = 600.0  # for which a demand below zero is ignored, once a probe has cleared the meter; it doubles
_WORDS = {
    "reversed": "it moves against the devices behind it, so it probably counts the other way; check its `positive`",
    "deaf": "it does not show the moves of the devices behind it; check that it measures them, and its `positive`",
}
_HUNG = "it, or the program that passes its readings on, has probably hung"


class MeterCheck:
    def __init__(self) -> None:
        self.fault: Fault | None = None
        self.why = ""  # with the likely cause
        self._repeats = Repeats()
        self._signs = Signs()
        self._probe: Probe | None = None
        self._is_open = False  # the last probe could not tell
        self._flow = 0.0  # the true import when the probe began, as far as it is known
        self._next_probe = self._dismissed_until = -math.inf
        self._pause = _FIRST_PAUSE
        self._dismissal = _FIRST_DISMISSAL
        self._power = 0.0  # its last value
        self._demand: float | None = None  # which that implied
        self._faulty_power = 0.0  # its value when it lost our trust

    @property
    def caution(self) -> Caution | None:
        """What the batteries behind it are to do, or None while they may follow it."""
        if self._probe:
            return Caution(self.fault is not None, self._probe.step, self._flow)
        return Caution(is_distrusted=True) if self.fault else None

    @property
    def is_unsure(self) -> bool:
        """Whether its value is not to be taken for a demand just now, though it is still believed."""
        return self._probe is not None or self._repeats.is_behind

    def look(self, now: float, at: float, power: float, behind: Behind) -> None:
        """Take its newest reading, which was made `at`."""
        is_new = self._repeats.is_new(at, power, behind.intake)
        notable = _NOTABLE * behind.size or math.inf
        least = max(notable, min(_NOISES * self._repeats.noise, _ALWAYS_NOTABLE * behind.size))
        if is_new:
            if self._is_repaired(power, behind, least):
                self._restore()
            self._signs.add(now, power, behind, self._repeats.noise)
            self._power = power
            self._demand = behind.demand
        why = self._repeats.why_stuck(now, behind, notable)
        if why and not self.fault:
            self._distrust(now, "stuck", f"{why}; {_HUNG}")
        is_new = is_new and behind.is_timely
        if self._probe:
            self._probe.is_demand_negative = self._signs.has_negative_demand(now)
            self._probe.look(now, power, behind.intake, least, is_new=is_new)
            if self._probe.is_over:
                self._conclude(now, self._probe)
        elif is_new and self._signs.proof:
            self._heed(now, self._signs.proof)
        is_odd = self._repeats.is_oddly_still and not (self.fault or behind.holds_it)
        if not self._probe and now >= self._next_probe and (is_odd or (is_new and self._is_suspect(now))):
            self._flow = -power if self.fault == "reversed" else 0.0
            self._probe = Probe(now, power, behind.intake, may_be_held=behind.holds_it and not self.fault)

    def miss(self) -> None:
        """It has no reading, so a probe can find nothing, and must not hold the batteries at its step."""
        if self._probe:
            self._probe = None
            self._is_open = True

    def _is_suspect(self, now: float) -> bool:
        if self.fault:
            return self.fault != "stuck"
        if self._is_open or self._signs.runs_away or self._signs.swing == "reversed":
            return True
        return now >= self._dismissed_until and self._signs.has_negative_demand(now)

    def _is_repaired(self, power: float, behind: Behind, least: float) -> bool:
        """Some repairs need no probe: a meter that stood still moves, or a reversed one turns or swings rightly."""
        if self.fault == "reversed":
            has_turned = abs(power + self._power) < _TURNED * abs(power) and abs(power) > least / 2
            return self._signs.swing == "right" or (has_turned and (behind.demand or 0.0) > 0 > (self._demand or 0.0))
        return self.fault == "stuck" or (self.fault == "deaf" and abs(power - self._faulty_power) > 2 * least)

    def _conclude(self, now: float, probe: Probe) -> None:
        verdict = probe.verdict
        self._is_open = verdict is None and probe.has_moved
        if verdict == "right" and self._signs.has_negative_demand(now):
            self._dismissed_until = now + self._dismissal
            self._dismissal *= 2
        self._probe = None
        self._next_probe = now + self._pause
        self._pause = min(2 * self._pause, _LONGEST_PAUSE)
        if verdict:
            self._heed(now, verdict)

    def _heed(self, now: float, answer: Answer) -> None:
        """One that has been proven."""
        self._signs = Signs()
        self._is_open = False
        if answer == "right":
            if self.fault:
                self._restore()
        elif self.fault:
            self._next_probe = now + self._pause
        else:
            self._distrust(now, answer, _WORDS[answer])

    def _distrust(self, now: float, fault: Fault, why: str) -> None:
        self.fault = fault
        self.why = why
        self._faulty_power = self._power
        self._probe = None
        self._pause = _FIRST_RETRY
        self._next_probe = now + self._pause

    def _restore(self) -> None:
        self.fault = None
        self.why = ""
        self._signs = Signs()
        self._is_open = False
        self._probe = None
        self._pause = _FIRST_PAUSE
        self._next_probe = -math.inf
