"""What each reading of a meter says of its sign. Powers are in MW, and times in seconds.

A *vote* runs from 1, where the meter has changed by just as much as the devices moved, to -1, where it has changed by
as much the other way. A load that switches seldom matches a move in both time and size, so its vote is near 0.
"""

import itertools
import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from .behind import LATE, Behind

_SHORTEST = 0.7  # between two readings that are compared; a quicker meter's others are passed over
_KEPT = 40  # readings
_NOISES = 2.0  # of the meter's usual changes: a move of this size has half a vote
_LEAST_NOISE = 0.003  # of the devices' size: that move is at least this,
_MOST_NOISE = 0.03  # and at most this
_STILL = 0.1  # of a move, within which the batteries took no part in it


class Vote(NamedTuple):
    weight: float
    has_batteries: bool  # they took part in the move, so it may have been their answer to the load


class _Reading(NamedTuple):
    at: float
    power: float


class Votes:
    """A meter's readings, and the devices' powers, from one moment on."""

    def __init__(self, now: float, power: float, behind: Behind) -> None:
        self._devices = deque([(now, behind)], maxlen=_KEPT * 10)  # each holds from its time until the next
        self._readings = deque([_Reading(now, power)], maxlen=_KEPT)

    def add(self, now: float, power: float, behind: Behind, *, is_new: bool) -> None:
        """`is_new` says that the meter has just given this `power`."""
        self._devices.append((now, behind))
        if is_new and now - self._readings[-1].at >= _SHORTEST:
            self._readings.append(_Reading(now, power))

    def take(self, noise: float) -> Iterator[Vote]:
        """Each reading's, once the devices' powers at its time are known. `noise` is the meter's usual change."""
        now, behind = self._devices[-1]
        known_until = max(behind.elsewhere_at + _SHORTEST, now - LATE)
        while len(self._readings) > 1 and self._readings[1].at <= known_until:
            before = self._readings.popleft()
            yield self._vote(before, self._readings[0], noise)

    @property
    def move(self) -> float:
        """By how much the devices' intake has changed since the first moment."""
        return self._devices[-1][1].intake - self._at(-math.inf).intake

    def _vote(self, before: _Reading, after: _Reading, noise: float) -> Vote:
        """A move that was measured after the meter's change is left out, since it is the balancer's answer."""
        first = self._at(before.at - LATE)
        last = self._at(after.at)
        has_batteries = abs(last.batteries - first.batteries) > _STILL * abs(last.intake - first.intake)
        floor = _floor(noise, last.size)
        if not (has_batteries and first.is_held) or first.aim is None or last.aim is None:
            return Vote(self._by_the_change(before, after, floor, earliest=0), has_batteries)
        # A battery that follows the grid by itself gives more while the import is over its aim.
        swing = _softened_sign(after.power - last.aim, floor)
        given = self._at(before.at).batteries - last.batteries
        return Vote(swing * _softened_sign(given, floor), has_batteries)

    def total(self, noise: float) -> float:
        """Of all its readings, where the batteries have moved whatever the meter said."""
        floor = _floor(noise, self._devices[-1][1].size)
        pairs = itertools.pairwise(self._readings)
        return sum(self._by_the_change(before, after, floor, earliest=-LATE) for before, after in pairs)

    def by_the_aim(self, noise: float) -> float:
        """Of its last reading, by whether it is the import at which a battery was told to hold the grid.

        That battery makes up for loads and clouds by its own sensor, so they do not spoil this vote.
        """
        reading = self._readings[-1]
        then = self._at(reading.at)
        has_had_time = reading.at - self._readings[0].at >= LATE and self._at(reading.at - LATE).aim == then.aim
        if then.aim is None or then.is_flat_out or not has_had_time:
            return 0.0
        return _match(reading.power, then.aim, _floor(noise, then.size))

    def _by_the_change(self, before: _Reading, after: _Reading, floor: float, earliest: int) -> float:
        """The meter's delay is not known, so each sign gets the whole seconds of delay that suit it best."""
        change = after.power - before.power
        matches = [0.0]
        for delay in range(earliest, LATE + 1):
            move = self._at(after.at - delay).intake - self._at(before.at - delay).intake
            matches.append(_match(change, move, floor))
        return max(matches) + min(matches)

    def _at(self, time: float) -> Behind:
        """The devices as they were then."""
        began, oldest = self._devices[0]
        time = max(time, began)
        here = next((each for at, each in reversed(self._devices) if at <= time), oldest)
        there = next((each for _, each in reversed(self._devices) if each.elsewhere_at <= time), oldest)
        change = there.elsewhere - here.elsewhere
        return here._replace(intake=here.intake + change, batteries=here.batteries + change)


def _floor(noise: float, size: float) -> float:
    """The move that has half a vote. With no devices, none has any."""
    return min(max(_NOISES * noise, _LEAST_NOISE * size), _MOST_NOISE * size) or math.inf


def _match(change: float, move: float, floor: float) -> float:
    """From 1 where the two are equal to -1 where they are opposite. It is 1/4 where one is half the other."""
    smaller = min(abs(change), abs(move))
    larger = max(abs(change), abs(move))
    return math.copysign(smaller**2 / (larger**2 + floor**2), change * move)


def _softened_sign(power: float, floor: float) -> float:
    """Near 1 or -1, unless the power is lost in the noise."""
    return power / math.hypot(power, floor)
