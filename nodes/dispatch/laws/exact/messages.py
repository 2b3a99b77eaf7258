"""What the exact law sends on an edge, and what a bus keeps of each wave that it hears.

A *wave* is the one number that ADMM passes along an edge. It is in units of price: the two waves of an edge have the
price as their mean, and differ in proportion to the edge's flow.
"""

from typing import Annotated

import msgspec

from ...model.generator import LIMIT
from ..law import Coupled

WAVE_LIMIT = 1e3 * LIMIT  # a wave is a price plus a flow over a weight, so it needs more room than a price
MAX_EPOCH = 2**53  # the largest whole number that every JSON reader holds exactly
MAX_NOTCHES = 10  # of one bus's trim, which `adaptive_weights.py` explains

WaveValue = Annotated[float, msgspec.Meta(ge=-WAVE_LIMIT, le=WAVE_LIMIT)]
Stiffness = Annotated[float, msgspec.Meta(ge=0, le=1e100)]
TrimmedGain = Annotated[float, msgspec.Meta(ge=0, le=2 * WAVE_LIMIT)]  # trims may raise a gain 1,024 times
Size = Annotated[float, msgspec.Meta(ge=0, le=LIMIT)]
Share = Annotated[float, msgspec.Meta(ge=0, le=1)]
Steps = Annotated[int, msgspec.Meta(ge=0, le=MAX_EPOCH)]
Notches = Annotated[int, msgspec.Meta(ge=-MAX_NOTCHES, le=MAX_NOTCHES)]
EdgeNotches = Annotated[int, msgspec.Meta(ge=-2 * MAX_NOTCHES, le=2 * MAX_NOTCHES)]


class Wave(Coupled, kw_only=True):
    """The edge message of a fleet with no lines and no horizon."""

    wave: WaveValue
    cap: Size = 0.0  # the sender's bound on |λ|; 0 under a fixed price_cap


class IntervalMessage(msgspec.Struct, array_like=True, omit_defaults=True, gc=False):
    """What one end of an edge says of one interval. The fields mean what they do in a `LineWave`."""

    wave: WaveValue
    gain: TrimmedGain = 0.0
    cap: Size = 0.0
    angle: WaveValue = 0.0
    stiffness: Stiffness = 0.0
    trim: Notches = 0
    used: EdgeNotches = 0
    angle_trim: Notches = 0
    angle_used: EdgeNotches = 0

    weight = Coupled.weight


class LineWave(Wave, kw_only=True):
    """The edge message where edges are lines. `epoch` and `wound` belong to `restart.py`.

    A bus of an earlier release drops a message that has any of the fields from `trim` on. So a bus sends them only to
    a neighbour that has sent a `trim` or `"wound": false`, which an earlier release never does.
    """

    gain: TrimmedGain = 0.0
    angle: WaveValue = 0.0  # the angle wave u
    stiffness: Stiffness = 0.0  # its gain σ; 0 from an end that knows no reactance for the edge
    epoch: Steps = 0
    wound: bool | None = None
    trim: Notches | None = None  # the sender's own
    used: EdgeNotches = 0  # the edge's, under which the wave was formed
    angle_trim: Notches = 0
    angle_used: EdgeNotches = 0
    calm: Steps = 0  # steps since anything changed, anywhere in the island
    # Only under `network: ac`.
    reactive: IntervalMessage | None = None  # its price is that of reactive power, and its angle the squared voltage
    beyond: Share = 0.0  # the share of the island's power that is at the sender, or further from the reference


class AcMessage(IntervalMessage):
    """What one end of a line says of one interval under `network: ac`."""

    reactive: IntervalMessage | None = None
    beyond: Share = 0.0


class Rates(msgspec.Struct, frozen=True):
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
        value = self.value
        anchor = self.anchor
        value += rates.relaxation * (heard - value)
        value += rates.pull * (anchor - value)
        self.value = value
        self.anchor = anchor + rates.tracking * (value - anchor)
        return value


def bounded(wave: float) -> float:
    """`wave`, held within what a message may carry."""
    if wave > WAVE_LIMIT:
        return WAVE_LIMIT
    if wave < -WAVE_LIMIT:
        return -WAVE_LIMIT
    return wave
