"""What a meter's readings suggest while the site runs as usual. Powers are in MW, and times in seconds.

A battery that follows the meter moves just when the load does, so its moves give only a suspicion. Those of panels and
chargers owe nothing to the load, so a run of them is proof.
"""

import math
from collections import deque
from typing import NamedTuple

from .behind import Answer, Behind, answer_to

_MEMORY = 10.0  # the time constant with which moves are forgotten
_AGAINST = 0.05  # of the devices' size: the meter has gone this far against them
_OUTWEIGHS = 3.0  # times as far as it has gone with them
_FAR = 0.15  # of the devices' size, which it now reads
_LEAST_STEP = 0.01  # of the devices' size, between two readings
_RUN = 8  # answers to panels and chargers
_WINDOW = 15.0  # over which a deaf meter has stood nearly still
_UNHEARD = 0.1  # of the devices' size, which they have moved meanwhile
_AT_REST = 6.0  # and for which they have since stood still
_FLAT = 0.1  # of that move
_SWING_WINDOW = 8.0  # in which a battery that follows the meter by itself takes up a step in the load
_TAKEN_UP = 0.06  # of the devices' size: the least such step
_SWING = 0.12  # of that step, by which the meter has swung out and come back
_SURE = 2.0  # times as far, for a swing that clears it; one against it only calls for a probe
_BELOW_NOTHING = 0.03  # of the devices' size
_BELOW_FOR = 5.0


class _Sample(NamedTuple):
    at: float
    power: float
    behind: Behind


class Signs:
    def __init__(self) -> None:
        self._samples: deque[_Sample] = deque()
        self._moved: dict[Answer, float] = {"right": 0.0, "reversed": 0.0}
        self._run: deque[Answer] = deque(maxlen=_RUN)
        self._negative_since: float | None = None
        self._noise = 0.0
        self._last_timely: _Sample | None = None

    def add(self, now: float, power: float, behind: Behind, noise: float) -> None:
        """A new value of the meter, whose usual change between two is `noise`."""
        self._noise = noise
        sample = _Sample(now, power, behind)
        self._samples.append(sample)
        while len(self._samples) > 1 and self._samples[1].at <= now - _WINDOW:
            self._samples.popleft()
        if not behind.is_timely:
            return
        if self._last_timely:
            self._compare(self._last_timely, sample, noise)
        self._last_timely = sample
        if behind.demand is None or behind.demand > -_BELOW_NOTHING * behind.size:
            self._negative_since = None
        elif self._negative_since is None:
            self._negative_since = now

    def _compare(self, before: _Sample, after: _Sample, noise: float) -> None:
        kept = math.exp((before.at - after.at) / _MEMORY)
        self._moved = {answer: kept * moved for answer, moved in self._moved.items()}
        move = after.behind.intake - before.behind.intake
        answer = answer_to(move, after.power - before.power)
        if answer is None or abs(move) < _LEAST_STEP * after.behind.size:
            return
        without_batteries = abs(after.behind.batteries - before.behind.batteries) < _FLAT * abs(move)
        if without_batteries or not (before.behind.follows_it or after.behind.follows_it):
            self._moved[answer] += abs(move)
        if without_batteries and abs(move) > noise:
            self._run.append(answer)

    @property
    def proof(self) -> Answer | None:
        """The answer that a run of moves has had, in none of which a battery took part."""
        if len(self._run) == _RUN and len(set(self._run)) == 1:
            return self._run[0]
        return None

    @property
    def runs_away(self) -> bool:
        """Whether the meter has lately gone against the devices, or stood still while they moved."""
        if not self._samples:
            return False
        behind = self._samples[-1].behind
        is_far = abs(self._samples[-1].power) > _FAR * behind.size
        if is_far and self._moved["reversed"] > max(_AGAINST * behind.size, _OUTWEIGHS * self._moved["right"]):
            return True
        move = abs(behind.intake - self._samples[0].behind.intake)
        powers = [each.power for each in self._samples]
        is_whole = self._samples[-1].at - self._samples[0].at >= _WINDOW and len(powers) > 2
        is_whole = is_whole and self._samples[0].behind.is_timely
        is_flat = max(powers) - min(powers) < _FLAT * move
        is_ours = not any(each.behind.follows_it for each in self._samples) and not behind.holds_it
        # While they follow a load that ramps, a sound meter stands still too, so they must have come to rest.
        lately = [each.behind.intake for each in self._samples if each.at >= self._samples[-1].at - _AT_REST]
        is_at_rest = max(lately) - min(lately) < _LEAST_STEP * behind.size
        return is_whole and is_flat and is_ours and is_at_rest and move > _UNHEARD * behind.size

    @property
    def swing(self) -> Answer | None:
        """The sign of a swing that a battery has just brought back, as it follows the true flow by itself.

        Such a battery gives more after import has risen, so a sound meter has swung towards import.
        """
        if not self._samples:
            return None
        last = self._samples[-1]
        start = next((each for each in reversed(self._samples) if each.at <= last.at - _SWING_WINDOW), None)
        if start is None or not all(each.behind.holds_it for each in (start, last)):
            return None
        if not all(each.behind.follows_it for each in self._samples):  # as in a probe, whose own steps swing it
            return None
        given = start.behind.batteries - last.behind.batteries
        if abs(given) < _TAKEN_UP * last.behind.size:
            return None
        swings = [math.copysign(1.0, given) * (each.power - last.power) for each in self._samples if each.at > start.at]
        right, wrong = max(swings), -min(swings)
        least = max(_SWING * abs(given), _OUTWEIGHS * self._noise, _OUTWEIGHS * min(right, wrong))
        if right > _SURE * least:
            return "right"
        return "reversed" if wrong > least else None

    def has_negative_demand(self, now: float) -> bool:
        """Which comes of a reversed meter, or else of panels that the topology does not know of."""
        return self._negative_since is not None and now - self._negative_since >= _BELOW_FOR
