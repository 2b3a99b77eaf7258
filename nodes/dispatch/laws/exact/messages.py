"""What the exact law's edges carry, and what a bus keeps of each wave."""

from typing import Annotated, NamedTuple

import msgspec

from ...model.generator import LIMIT
from ..law import Coupled

WAVE_LIMIT = 1e3 * LIMIT
MAX_EPOCH = 2**53

Level = Annotated[float, msgspec.Meta(ge=-WAVE_LIMIT, le=WAVE_LIMIT)]


class Wave(Coupled, kw_only=True):
    wave: Level
    cap: Annotated[float, msgspec.Meta(ge=0, le=LIMIT)] = 0.0  # 0 under a fixed price_cap


Stiffness = Annotated[float, msgspec.Meta(ge=0, le=1e100)]


class LineWave(Wave, kw_only=True):
    angle: Level = 0.0
    stiffness: Stiffness = 0.0  # 0 from an end that knows no reactance for the edge
    epoch: Annotated[int, msgspec.Meta(ge=0, le=MAX_EPOCH)] = 0
    wound: bool = False


class Rates(NamedTuple):
    """The shares by which a wave moves to what is heard and to its anchor, and the anchor to the wave."""

    relaxation: float
    pull: float
    tracking: float


class Anchored:
    """One wave of one edge. The anchor trails it and holds it back, which damps the grid's slow swings."""

    __slots__ = ("anchor", "value")

    def __init__(self, value: float) -> None:
        self.value = self.anchor = value

    def hear(self, heard: float, rates: Rates) -> float:
        relaxation, pull, tracking = rates
        value, anchor = self.value, self.anchor
        value += relaxation * (heard - value)
        self.value = value = value + pull * (anchor - value)
        self.anchor = anchor + tracking * (value - anchor)
        return value


def bounded(wave: float) -> float:
    return WAVE_LIMIT if wave > WAVE_LIMIT else -WAVE_LIMIT if wave < -WAVE_LIMIT else wave
