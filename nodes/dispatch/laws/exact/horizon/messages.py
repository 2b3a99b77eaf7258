"""What the exact law sends on an edge when the fleet has a horizon."""

from typing import Annotated

import msgspec

from ....model.generator import LIMIT
from ....model.horizon import MAX_INTERVALS, Index
from ...law import Coupled
from ..adaptive_weights import EdgeNotches, Notches
from ..messages import MAX_EPOCH, WAVE_LIMIT, LineWave, Stiffness, WaveValue

_Size = Annotated[float, msgspec.Meta(ge=0, le=LIMIT)]


class IntervalMessage(msgspec.Struct, array_like=True, omit_defaults=True, gc=False):
    """One interval's part of an edge message. The first five fields mean what they do in a `LineWave`."""

    wave: WaveValue
    gain: Annotated[float, msgspec.Meta(ge=0, le=2 * WAVE_LIMIT)] = 0.0  # trims may raise it 1,024 times
    cap: _Size = 0.0
    angle: WaveValue = 0.0
    stiffness: Stiffness = 0.0
    trim: Notches = 0  # the sender's own
    used: EdgeNotches = 0  # the edge's, under which the wave was formed
    angle_trim: Notches = 0
    angle_used: EdgeNotches = 0

    weight = Coupled.weight


class PlanWave(LineWave, kw_only=True):
    """The whole edge message. It says where the sender stands in time, so a neighbour never pairs different hours."""

    plan: Annotated[list[IntervalMessage], msgspec.Meta(max_length=MAX_INTERVALS)]
    interval: Index  # the number of the first in `plan`
    step: _Size  # an interval's length in seconds
    elapsed: _Size = 0.0  # fleet seconds since that interval began
    age: _Size = 0.0  # fleet seconds for which this count of intervals has been running
    calm: Annotated[int, msgspec.Meta(ge=0, le=MAX_EPOCH)] = 0  # steps since anything changed, anywhere in the island
