"""Adapting the weights of a bus's edges to the way that its waves are moving.

The two waves of an edge have a *middle*, which is a price, and differ by a *push*, which is a flow over the edge's
weight. The law is slow in two ways:

- Between two linear costs the price drifts while flows stand still. A lighter weight speeds that up.
- Between tied costs the flows drift while the price stands still. A heavier weight speeds that up.

So a bus scales its weights towards the ratio of how far its flows and its prices have lately moved. The scale is its
*trim*, a whole number of notches. An edge's trim is the sum of its two ends', and four notches double its weight.
Angle waves have a trim of their own, by the same rule.
"""

import math
from collections.abc import Hashable, Iterable
from typing import Annotated, NamedTuple

import msgspec

from .messages import Anchored

STEPS_PER_SAMPLE = 3  # sampling the waves at each step would double a step's cost
_MAX_NOTCHES = 10  # fixed by the message's format

Notches = Annotated[int, msgspec.Meta(ge=-_MAX_NOTCHES, le=_MAX_NOTCHES)]
EdgeNotches = Annotated[int, msgspec.Meta(ge=-2 * _MAX_NOTCHES, le=2 * _MAX_NOTCHES)]
FACTORS = {n: 2 ** (n / 4) for n in range(-8 * _MAX_NOTCHES, 8 * _MAX_NOTCHES + 1)}  # on a weight, by notches

# These are fitted to the inputs of `scripts/benchmark days`, and to days on PGLib grids.
PRICE_RANGE = -_MAX_NOTCHES, 5  # a drifting price is the usual delay, so ρ may fall further than it may rise
ANGLE_RANGE = -5, _MAX_NOTCHES  # σ weighs angle against flow, so its range is the mirror image
_FLOW_DISCOUNT = 0.8  # on how far flows have moved, which leans towards the lighter weight
_MEAN_SPEED = 2.5  # how much faster than its anchor a wave's mean follows it, so that it shows recent movement
_TRIM_SPEED = 2.0  # the same for a trim and its aim
_PATIENCE = 20.0  # an anchor's time constants with no change, after which trims move at half speed
_MAX_TRACKING = 0.06  # on a quicker tracking, the trims of a tiny fleet would chase their own effect
_HYSTERESIS = 0.75  # notches; over a half, so that a trim that has come to rest cannot flicker


class AdaptationRates(NamedTuple):
    """The shares by which things move at each sample."""

    mean: float  # the mean of a wave, towards the wave
    trim: float  # a trim, towards its aim

    @classmethod
    def of(cls, tracking: float, calm: int) -> "AdaptationRates":
        """`calm` counts the steps since anything changed. The rates have a finite sum, so the trims come to rest."""
        tracking = min(tracking, _MAX_TRACKING)
        slowing = 1 + (calm * tracking / _PATIENCE) ** 2
        return cls(STEPS_PER_SAMPLE * _MEAN_SPEED * tracking, STEPS_PER_SAMPLE * _TRIM_SPEED * tracking / slowing)


class EdgeSample(NamedTuple):
    """One edge after a step."""

    key: Hashable  # a neighbour's name, or a device's number
    kept: float  # the wave that the bus holds
    sent: float  # the wave that it answered with
    weight: float  # before trimming
    used: int  # the edge's trim


class WeightAdapter:
    """One bus's trim for one kind of wave, price or angle."""

    __slots__ = ("_level", "_means", "_range", "notches")

    def __init__(self, bounds: tuple[int, int]) -> None:
        self.notches = 0
        self._level = 0.0  # the trim before rounding
        self._range = bounds
        self._means: dict[Hashable, tuple[float, float]] = {}  # of each edge's middle and push

    def adapt(self, edges: Iterable[EdgeSample], rates: AdaptationRates, noise: float) -> None:
        """Move the trim by one sample of every edge. Movement below `noise`, a weighted square, counts as rest."""
        before = self._means
        self._means = {}
        price_movement = flow_movement = noise
        for key, kept, sent, weight, used in edges:
            middle = (kept + sent) / 2
            push = (kept - sent) / 2 * FACTORS[used]
            mean_middle, mean_push = before.get(key) or (middle, push)
            moved = middle - mean_middle
            pushed = push - mean_push
            self._means[key] = mean_middle + rates.mean * moved, mean_push + rates.mean * pushed
            price_movement += weight * moved * moved
            flow_movement += weight * (_FLOW_DISCOUNT * pushed) ** 2
        low, high = self._range
        aim = min(max(math.log2(flow_movement / price_movement), low), high)
        self._level += rates.trim * (aim - self._level)
        if abs(self._level - self.notches) > _HYSTERESIS:
            self.notches = round(self._level)


def reweigh(kept: Anchored, sent: float, heard: float, ours: int, theirs: int, used: int) -> float:
    """Bring an edge's waves under the trim `used`, and return the heard one.

    `kept` and `sent` were formed under the trim `ours`, and `heard` under `theirs`. Only their pushes are scaled, so
    no price or flow jumps and the fixed points stay what they were.
    """
    middle = (kept.value + sent) / 2
    scale = FACTORS[ours - used]
    kept.value = middle + scale * (kept.value - middle)
    kept.anchor = middle + scale * (kept.anchor - middle)
    return middle + FACTORS[theirs - used] * (heard - middle)
