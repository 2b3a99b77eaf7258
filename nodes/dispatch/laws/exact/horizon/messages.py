"""What the exact law sends on an edge when the fleet has a horizon."""

from typing import Annotated

import msgspec

from ....model.horizon import MAX_INTERVALS, Index
from ..messages import AcMessage, IntervalMessage, LineWave, Size


class PlanWave(LineWave, kw_only=True):
    """The whole edge message. It says where the sender stands in time, so a neighbour never pairs different hours."""

    plan: Annotated[list[IntervalMessage], msgspec.Meta(max_length=MAX_INTERVALS)]
    interval: Index  # the number of the first in `plan`
    step: Size  # an interval's length in seconds
    elapsed: Size = 0.0  # fleet seconds since that interval began
    age: Size = 0.0  # fleet seconds for which this count of intervals has been running


class AcPlanWave(PlanWave, kw_only=True):
    """The same as it is read under `network: ac`, where a line has two more waves in each interval."""

    plan: Annotated[list[AcMessage], msgspec.Meta(max_length=MAX_INTERVALS)]  # pyright: ignore[reportIncompatibleVariableOverride]
