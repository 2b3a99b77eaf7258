"""Adapting the weights of a bus's edges to the way that its waves are moving.

The two waves of an edge have a *middle*, which is a price, and differ by a *push*, which is a flow over the edge's
weight. The law is slow in two ways:

- Between two linear costs the price drifts while flows stand still. A lighter weight speeds that up.
- Between tied costs the flows drift while the price stands still. A heavier weight speeds that up.

So a bus scales its weights towards the ratio of how far its flows and its prices have lately moved. The scale is its
*trim*, a whole number of notches. An edge's trim is the sum of its two ends', and four notches double its weight.
Angle waves have a trim of their own, by the same rule.

An edge is weighed by the geometric mean of a bus's own gain and the one that it hears, so the gain on the wire carries
the square of the edge's trim.
"""

import functools
import math
from collections.abc import Iterable

import msgspec

from .messages import MAX_NOTCHES, Anchored

STEPS_PER_SAMPLE = 3  # sampling the waves at each step would double a step's cost

FACTORS = {n: 2 ** (n / 4) for n in range(-8 * MAX_NOTCHES, 8 * MAX_NOTCHES + 1)}  # on a weight, by notches

# These are fitted to the inputs of `scripts/benchmark days`, and to days on PGLib grids.
PRICE_RANGE = -MAX_NOTCHES, 5  # a drifting price is the usual delay, so ρ may fall further than it may rise
ANGLE_RANGE = -5, MAX_NOTCHES  # σ weighs angle against flow, so its range is the mirror image
FLOW_DISCOUNT = 0.8  # on how far flows have moved, which leans towards the lighter weight
MEAN_SPEED = 2.5  # how much faster than its anchor a wave's mean follows it, so that it shows recent movement
TRIM_SPEED = 2.0  # the same for a trim and its aim
PATIENCE = 20.0  # an anchor's time constants with no change, after which trims move at half speed
MAX_TRACKING = 0.06  # on a quicker tracking, the trims of a tiny fleet would chase their own effect
HYSTERESIS = 0.75  # notches; over a half, so that a trim that has come to rest cannot flicker


class AdaptationRates(msgspec.Struct, frozen=True):
    """The shares by which things move at each sample."""

    mean: float  # the mean of a wave, towards the wave
    trim: float  # a trim, towards its aim

    @classmethod
    @functools.lru_cache(256)  # the buses of a process count nearly the same calm
    def of(cls, tracking: float, calm: int) -> "AdaptationRates":
        """`calm` counts the steps since anything changed. The rates have a finite sum, so the trims come to rest."""
        tracking = min(tracking, MAX_TRACKING)
        slowing = 1 + (calm * tracking / PATIENCE) ** 2
        return cls(STEPS_PER_SAMPLE * MEAN_SPEED * tracking, STEPS_PER_SAMPLE * TRIM_SPEED * tracking / slowing)


class TrimmedWave(Anchored):
    """A kept wave, with the running means by which its movement is told."""

    __slots__ = ("mean_middle", "mean_push")

    def __init__(self, value: float) -> None:
        super().__init__(value)
        self.mean_middle: float | None = None  # until its first sample
        self.mean_push = 0.0


# One edge after a step: the wave that the bus keeps, the one that it answered with, the edge's weight before trimming,
# and the edge's trim. It is a plain tuple because a bus makes many.
EdgeSample = tuple[TrimmedWave, float, float, int]


class WeightAdapter:
    """One bus's trim for one kind of wave, price or angle."""

    __slots__ = ("_level", "_range", "notches")

    def __init__(self, bounds: tuple[int, int]) -> None:
        self.notches = 0
        self._level = 0.0  # the trim before rounding
        self._range = bounds

    def adapt(self, edges: Iterable[EdgeSample], rates: AdaptationRates, noise: float) -> bool:
        """Move the trim by one sample of every edge, and say whether it has reached another notch.

        Movement below `noise`, a weighted square, counts as rest.
        """
        mean_rate = rates.mean
        price_movement = flow_movement = noise
        for kept, sent, weight, used in edges:
            middle = 0.5 * (kept.value + sent)
            push = (middle - sent) * FACTORS[used]
            if kept.mean_middle is None:
                kept.mean_middle = middle
                kept.mean_push = push
            moved = middle - kept.mean_middle
            pushed = push - kept.mean_push
            kept.mean_middle += mean_rate * moved
            kept.mean_push += mean_rate * pushed
            pushed *= FLOW_DISCOUNT
            price_movement += weight * moved * moved
            flow_movement += weight * pushed * pushed
        aim = math.log2(flow_movement / price_movement)
        low, high = self._range
        if aim < low:
            aim = low
        elif aim > high:
            aim = high
        self._level += rates.trim * (aim - self._level)
        if -HYSTERESIS <= self._level - self.notches <= HYSTERESIS:
            return False
        self.notches = round(self._level)
        return True


def reweigh(kept: Anchored, sent: float, heard: float, ours: int, theirs: int, used: int) -> float:
    """Bring an edge's waves under the trim `used`, and return the heard one.

    `kept` and `sent` were formed under the trim `ours`, and `heard` under `theirs`. Only their pushes are scaled, so
    no price or flow jumps and the fixed points stay what they were.
    """
    middle = 0.5 * (kept.value + sent)
    scale = FACTORS[ours - used]
    kept.value = middle + scale * (kept.value - middle)
    kept.anchor = middle + scale * (kept.anchor - middle)
    return middle + FACTORS[theirs - used] * (heard - middle)
