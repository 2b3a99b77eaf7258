"""What the exact law sends on an edge, and what a bus keeps of each wave that it hears.

A *wave* is the one number that ADMM passes along an edge. It is in units of price: the two waves of an edge have the
price as their mean, and differ in proportion to the edge's flow.
"""

from typing import Annotated, NamedTuple

import msgspec

from ...model.generator import LIMIT
from ..law import Coupled

WAVE_LIMIT = 1e3 * LIMIT  # a wave is a price plus a flow over a weight, so it needs more room than a price
MAX_EPOCH = 2**53  # the largest whole number that every JSON reader holds exactly

WaveValue = Annotated[float, msgspec.Meta(ge=-WAVE_LIMIT, le=WAVE_LIMIT)]
Stiffness = Annotated[float, msgspec.Meta(ge=0, le=1e100)]


class Wave(Coupled, kw_only=True):
    """The edge message of a fleet with no lines and no horizon."""

    wave: WaveValue
    cap: Annotated[float, msgspec.Meta(ge=0, le=LIMIT)] = 0.0  # the sender's bound on |λ|; 0 under a fixed price_cap


class LineWave(Wave, kw_only=True):
    """The edge message under `network: dc`. `epoch` and `wound` belong to `restart.py`."""

    angle: WaveValue = 0.0  # the angle wave u
    stiffness: Stiffness = 0.0  # its gain σ; 0 from an end that knows no reactance for the edge
    epoch: Annotated[int, msgspec.Meta(ge=0, le=MAX_EPOCH)] = 0
    wound: bool = False


class Rates(NamedTuple):
    """The shares by which a kept wave and its anchor move in one step."""

    relaxation: float  # the wave, towards the one that is heard
    pull: float  # the wave, towards its anchor
    tracking: float  # the anchor, towards the wave


class Anchored:
    """One wave of one edge. The anchor trails it and holds it back, which damps the grid's slow swings."""

    __slots__ = ("anchor", "value")

    def __init__(self, value: float) -> None:
        self.value = value
        self.anchor = value

    def hear(self, heard: float, rates: Rates) -> float:
        """Take one step towards the neighbour's wave, and return the new value."""
        relaxation, pull, tracking = rates
        value = self.value
        anchor = self.anchor
        value += relaxation * (heard - value)
        value += pull * (anchor - value)
        self.value = value
        self.anchor = anchor + tracking * (value - anchor)
        return value


def bounded(wave: float) -> float:
    """`wave`, held within what a message may carry."""
    if wave > WAVE_LIMIT:
        return WAVE_LIMIT
    if wave < -WAVE_LIMIT:
        return -WAVE_LIMIT
    return wave
