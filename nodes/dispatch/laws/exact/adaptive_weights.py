"""Trimming the weights of one interval's edges to the way that its waves are moving.

The two waves of an edge have a middle, which is a price, and differ by a push, which is a flow over the edge's
weight. Between two linear costs a price drifts while flows stand still, at a speed that is inverse to the weight.
Between tied costs flows drift while the price stands still, at a speed in proportion to it. So a bus moves its trim
towards the ratio of how far its flows and its prices have lately moved. Angle waves follow the same rule.

A trim is a whole number of notches. An edge's is the sum of its two ends', and four of those double its weight.
"""

import math
from collections.abc import Hashable, Iterable
from typing import Annotated, NamedTuple

import msgspec

from .messages import Anchored

EVERY = 3  # steps between two looks at the waves; looking at each would double a step's cost
_MOST = 10

Notches = Annotated[int, msgspec.Meta(ge=-_MOST, le=_MOST)]
EdgeNotches = Annotated[int, msgspec.Meta(ge=-2 * _MOST, le=2 * _MOST)]
FACTORS = {n: 2 ** (n / 4) for n in range(-8 * _MOST, 8 * _MOST + 1)}

# Fitted to the inputs of `scripts/benchmark days`, and to days on PGLib grids.
PRICE_RANGE, ANGLE_RANGE = (-_MOST, 5), (-5, _MOST)
_AIM = 0.8  # of the ratio
_TRAILING, _RATE, _PATIENCE = 2.5, 2.0, 20.0  # against the anchors' tracking
_QUICKEST = 0.06  # on a quicker tracking, the trims of a tiny fleet would chase their own effect
_SLACK = 0.75  # notches; over a half, so that a trim that has come to rest cannot flicker


class AdaptationRates(NamedTuple):
    """The shares by which, at each look, a mean follows its wave and a trim its aim."""

    trailing: float
    rate: float

    @classmethod
    def of(cls, tracking: float, calm: int) -> "AdaptationRates":
        """`calm` counts the steps since anything changed. The rates have a finite sum, so the trims come to rest."""
        pace = min(tracking, _QUICKEST)
        return cls(EVERY * _TRAILING * pace, EVERY * _RATE * pace / (1 + (calm * pace / _PATIENCE) ** 2))


class EdgeSample(NamedTuple):
    """One edge after a step, in which the wave `kept` was answered with `sent`."""

    key: Hashable
    kept: float
    sent: float
    weight: float  # before trimming
    used: int


class WeightAdapter:
    """One bus's, for one kind of wave."""

    __slots__ = ("_level", "_means", "_range", "notches")

    def __init__(self, bounds: tuple[int, int]) -> None:
        self._range, self._level, self.notches = bounds, 0.0, 0
        self._means: dict[Hashable, tuple[float, float]] = {}

    def look(self, edges: Iterable[EdgeSample], pace: AdaptationRates, noise: float) -> None:
        """Movement below `noise`, a weighted square, counts as rest."""
        before, self._means, middles, pushes = self._means, {}, noise, noise
        for key, kept, sent, weight, used in edges:
            middle, push = (kept + sent) / 2, (kept - sent) / 2 * FACTORS[used]
            mean_middle, mean_push = before.get(key) or (middle, push)
            moved, pushed = middle - mean_middle, push - mean_push
            self._means[key] = mean_middle + pace.trailing * moved, mean_push + pace.trailing * pushed
            middles += weight * moved * moved
            pushes += weight * (_AIM * pushed) ** 2
        low, high = self._range
        aim = min(max(math.log2(pushes / middles), low), high)
        self._level += pace.rate * (aim - self._level)
        if abs(self._level - self.notches) > _SLACK:
            self.notches = round(self._level)


def reweigh(kept: Anchored, sent: float, heard: float, ours: int, theirs: int, used: int) -> float:
    """Bring a wave that is kept under the trim `ours`, and one that is heard under `theirs`, under `used`.

    Only their pushes are scaled, so no price or flow jumps and the fixed points stay what they were.
    """
    middle, scale = (kept.value + sent) / 2, FACTORS[ours - used]
    kept.value, kept.anchor = middle + scale * (kept.value - middle), middle + scale * (kept.anchor - middle)
    return middle + FACTORS[theirs - used] * (heard - middle)
