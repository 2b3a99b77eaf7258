"""The exact law's adaptive weights, for every bus at once. `laws/exact/adaptive_weights.py` explains them."""

from dataclasses import dataclass

import numpy as np

from ....nodes.dispatch.laws.exact import adaptive_weights as nodes
from .exact import Rates, Waves
from .graph import Array, Graph, Mask, Whole

# The factor on a weight, by notches. Negative ones count from the table's end.
FACTORS = np.array([nodes.FACTORS[n] for n in sorted(nodes.FACTORS, key=lambda n: (n < 0, n))])


def adaptation_rates(tracking: Array, calm: Whole) -> tuple[Array, Array]:
    """The shares by which each bus's means, and its trims, move at a sample."""
    tracking = np.minimum(tracking, nodes.MAX_TRACKING)
    slowing = 1 + (calm * tracking / nodes.PATIENCE) ** 2
    per_sample = nodes.STEPS_PER_SAMPLE * tracking
    return per_sample * nodes.MEAN_SPEED, per_sample * nodes.TRIM_SPEED / slowing


@dataclass
class _Ends:
    sent: Array  # the wave that each end answered with
    used: Whole  # the edge's trim, under which that was formed
    mean_middle: Array  # NaN until the first sample
    mean_push: Array


@dataclass
class _Trims:
    level: Array  # each bus's, before rounding
    notches: Whole


class TrimmedWaves:
    """One kind of wave, price or angle, with the trims on its weights."""

    def __init__(self, graph: Graph, bounds: tuple[int, int]) -> None:
        self._graph = graph
        self._bounds = bounds
        zeros = np.zeros(len(graph.ends))
        self.kept = Waves(zeros, zeros)
        self.ends = _Ends(zeros, zeros.astype(np.intp), zeros + np.nan, zeros)
        self.trims = _Trims(np.zeros(graph.size), np.zeros(graph.size, dtype=np.intp))

    def start(self, ends: Mask, value: Array) -> None:
        self.kept.start(ends, value)
        self.ends.sent = np.where(ends, value, self.ends.sent)
        self.ends.used = self.ends.used * ~ends
        self.ends.mean_middle = np.where(ends, np.nan, self.ends.mean_middle)

    def forget_trims(self, buses: Mask) -> None:
        self.trims.level = self.trims.level * ~buses
        self.trims.notches = self.trims.notches * ~buses

    def hear(self, heard: Array, theirs: Whole, used: Whole, rates: Rates) -> Array:
        """Bring the waves under the trims `used`, from ours and `theirs`, and step towards the one that is heard."""
        ours = self.ends.used
        if ((ours != used) | (theirs != used)).any():
            kept = self.kept
            middle = (kept.value + self.ends.sent) / 2
            scale = FACTORS[ours - used]
            kept.value = middle + scale * (kept.value - middle)
            kept.anchor = middle + scale * (kept.anchor - middle)
            heard = middle + FACTORS[theirs - used] * (heard - middle)
            self.ends.used = used
        return self.kept.hear(heard, rates)

    def adapt(self, weights: Array, mean_rate: Array, trim_rate: Array, noise: Array) -> None:
        """Move each bus's trim towards the ratio of how far its flows and its prices have lately moved."""
        graph = self._graph
        ends = self.ends
        middle = (self.kept.value + ends.sent) / 2
        push = (middle - ends.sent) * FACTORS[ends.used]
        is_first = np.isnan(ends.mean_middle)
        if is_first.any():
            ends.mean_middle = np.where(is_first, middle, ends.mean_middle)
            ends.mean_push = np.where(is_first, push, ends.mean_push)
        moved = middle - ends.mean_middle
        pushed = push - ends.mean_push
        rate = mean_rate[graph.bus]
        ends.mean_middle = ends.mean_middle + rate * moved
        ends.mean_push = ends.mean_push + rate * pushed

        price_movement = noise + graph.sum(weights * moved**2)
        flow_movement = noise + graph.sum(weights * (nodes.FLOW_DISCOUNT * pushed) ** 2)
        lowest, highest = self._bounds
        aim = np.minimum(np.maximum(np.log2(flow_movement / price_movement), lowest), highest)
        trims = self.trims
        trims.level = trims.level + trim_rate * (aim - trims.level)
        stays = np.abs(trims.level - trims.notches) <= nodes.HYSTERESIS
        trims.notches = np.where(stays, trims.notches, np.rint(trims.level).astype(np.intp))
