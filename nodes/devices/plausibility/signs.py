"""What a meter's readings suggest while the site runs as usual. Powers are in MW, and times in seconds.

A battery that follows the meter moves just when the load does, so its votes give only a suspicion. Panels and chargers
owe nothing to the load, so enough of theirs are proof.
"""

import math
from collections import deque
from typing import NamedTuple

from .behind import Behind
from .votes import Vote

_MEMORY = 30.0  # the time constant with which votes are forgotten
_SUSPECT = 1.2  # votes against a sign, more than for it
_DOUBT = 4.0  # the same, after which a meter that was found reversed is tried again
_PROOF = 7.0  # the same, of panels and chargers alone
_SHOWN = 0.7  # votes for it, after which it needs no first probe
_WINDOW = 15.0  # over which a deaf meter has stood nearly still
_UNHEARD = 0.1  # of the devices' size, which they have moved meanwhile
_FLAT = 0.1  # of that move
_AT_REST = 6.0  # for which they have since stood still,
_STILL = 0.01  # to within this much of their size
_NEAR_ZERO = 0.05  # of the devices' size
_FLAT_OUT_FOR = 10.0
_LEAP = 0.5  # of the larger of two readings in a row
_BELOW_NOTHING = 0.03  # of the devices' size
_BELOW_FOR = 5.0


class _Sample(NamedTuple):
    at: float
    power: float
    behind: Behind


class Signs:
    """Against the `sign` that the meter is taken to have, which is 1 if it is sound and -1 if it is reversed."""

    def __init__(self, sign: int = 1) -> None:
        self._sign = sign
        self._samples: deque[_Sample] = deque()
        self._against = 0.0  # the lead of the votes against it, since that was last nothing
        self._against_without_batteries = 0.0
        self._for = 0.0  # the sum of all votes
        self._for_this_flow = 0.0  # and of those since the meter last leapt, or was near zero
        self._flat_out_since = math.inf
        self._voted_at = -math.inf
        self._negative_since = math.inf

    def add(self, now: float, power: float, behind: Behind) -> None:
        """A new value of the meter."""
        before = self._samples[-1].power if self._samples else power
        self._samples.append(_Sample(now, power, behind))
        while len(self._samples) > 1 and self._samples[1].at <= now - _WINDOW:
            self._samples.popleft()
        is_near_zero = abs(power) < _NEAR_ZERO * behind.size
        has_leapt = abs(power - before) > _LEAP * max(abs(power), abs(before))
        if is_near_zero or has_leapt:  # either could hide a turn of its sign
            self._for_this_flow = 0.0
        if is_near_zero or not behind.is_flat_out:
            self._flat_out_since = math.inf
        else:
            self._flat_out_since = min(self._flat_out_since, now)
        if behind.taken is None or self._sign * power - behind.taken > -_BELOW_NOTHING * behind.size:
            self._negative_since = math.inf
        else:
            self._negative_since = min(self._negative_since, now)

    def count(self, now: float, vote: Vote) -> None:
        kept = math.exp((self._voted_at - now) / _MEMORY)
        self._voted_at = now
        weight = self._sign * vote.weight
        self._for += weight
        self._for_this_flow += weight
        self._against = max(kept * self._against - weight, 0.0)
        self._against_without_batteries *= kept
        if not vote.has_batteries:
            self._against_without_batteries = max(self._against_without_batteries - weight, 0.0)

    @property
    def is_shown(self) -> bool:
        """Whether any move has borne the sign out."""
        return self._for >= _SHOWN

    @property
    def is_suspect(self) -> bool:
        return self._against >= _SUSPECT

    @property
    def is_doubtful(self) -> bool:
        return self._against >= _DOUBT

    @property
    def is_disproved(self) -> bool:
        return self._against_without_batteries >= _PROOF

    @property
    def seems_deaf(self) -> bool:
        """Whether it has stood still while the devices moved. So does a sound one while they follow a load's ramp."""
        samples = self._samples
        if len(samples) <= 2 or samples[-1].at - samples[0].at < _WINDOW:
            return False
        last = samples[-1]
        move = abs(last.behind.intake - samples[0].behind.intake)
        if move <= _UNHEARD * last.behind.size or last.behind.is_held:
            return False
        if any(each.behind.aim is not None for each in samples):
            return False
        powers = [each.power for each in samples]
        return max(powers) - min(powers) < _FLAT * move and not self.is_moving

    @property
    def is_moving(self) -> bool:
        """Whether the devices have moved lately, so that votes are on their way."""
        if not self._samples:
            return False
        last = self._samples[-1]
        lately = [each.behind.intake for each in self._samples if each.at >= last.at - _AT_REST]
        return max(lately) - min(lately) >= _STILL * last.behind.size

    def may_have_run_away(self, now: float) -> bool:
        """Whether the batteries stay flat out, as a reversed meter leaves them, and no move has borne that flow out."""
        return now - self._flat_out_since >= _FLAT_OUT_FOR and self._for_this_flow < _SHOWN

    def clear(self) -> None:
        """A probe has borne the sign out."""
        self._against = 0.0
        self._against_without_batteries = 0.0
        self._for_this_flow = math.inf
        self._samples = deque(list(self._samples)[-1:])

    def has_negative_demand(self, now: float) -> bool:
        """Which comes of the wrong sign, or else of panels that the topology does not know of."""
        return now - self._negative_since >= _BELOW_FOR
