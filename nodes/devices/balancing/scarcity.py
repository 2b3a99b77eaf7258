"""What changes in the merit order while the plan has the connection at its import limit. Powers are in MW.

Power is then worth more on the site than it costs, so room at the connection is not left unused. A load that is running
takes all of it. Batteries that are to discharge give it their part early, since a car may leave, but no more than the
limit needs. If a load will lack energy, they also store what it cannot take just now.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from .merit_order import Load, Storage

_DISCHARGING = 0.02  # of what a battery can give: a plan for less is rounding


class Reach(NamedTuple):
    """Of one load."""

    high: float  # the most that it may be raised to
    step: float = 0.0  # of its setpoint, such as one ampere


def to_spare(battery: Storage, *, is_hurried: bool) -> float:
    """What it may give to the loads. One that is hurried is stopped by the next plans, once it has given its part."""
    if is_hurried and battery.planned > _DISCHARGING * battery.room.high:
        return battery.room.high
    return battery.room.nearest(battery.planned)


def filling(loads: Sequence[Load], reaches: Sequence[Reach], room: float) -> list[Load]:
    """With what their plans leave of the `room` given to those that run, the first being served first."""
    spare = max(room - sum(min(load.planned, load.most) for load in loads), 0.0)
    filled: list[Load] = []
    for load, (high, step) in zip(loads, reaches, strict=True):
        power = load.planned
        if 0 < power <= load.most:
            power = max(min(power + spare, high), power)
            if step:
                power = max(math.floor(round(power / step, 2)) * step, load.least)
        spare -= power - load.planned
        filled.append(load._replace(planned=power))
    return filled


def most_discharge(planned: float, needed: float, *, is_lacking: bool) -> float:
    """The top of the batteries' window. At the power that is `needed`, the connection is just at its limit."""
    if not is_lacking:
        needed = max(needed, 0.0)
    return min(planned, needed)
