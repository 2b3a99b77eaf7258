"""How a running load gets more than its planned power, which is a mean. Powers are in MW.

The price is the same throughout an interval, and a car may leave. So a charger takes the interval's energy as early as
it can, and batteries that are to discharge give it their part early. New plans stop both, once they have done so.

While the plan has the connection at its import limit, power is worth more on the site than it costs. Any running load
then takes all the room there is, and batteries discharge no more than the limit needs. They store the fraction of an
ampere that a load cannot take and, if it will lack energy or buy it dearer, all else that it leaves.
"""

from collections.abc import Sequence

from .merit_order import Load, Storage

_DISCHARGING = 0.02  # of what a battery can give: a plan for less is rounding
_HURRY = 25.0  # times its planned power, so that it has slowed down by the time that a new plan must stop it
_SLACK = 1.2  # steps of a load: more room than this is not what its rounding has left


def is_to_discharge(battery: Storage) -> bool:
    return battery.planned > _DISCHARGING * battery.room.high


def to_spare(battery: Storage, *, is_hurried: bool) -> float:
    """What it may give to the loads. One that is hurried is stopped by the next plans, once it has given its part."""
    if is_hurried and is_to_discharge(battery):
        return min(battery.lasting_discharge, _HURRY * battery.planned)
    return min(battery.room.nearest(battery.planned), battery.lasting_discharge)


def filling(loads: Sequence[Load], highs: Sequence[float], room: float, shut_out: Sequence[bool]) -> list[Load]:
    """With what their plans leave of the `room` given to those that run, the first being served first.

    `highs` are the most that each may be raised to. One is `shut_out` if the limit leaves it less than its least, as
    when two chargers do not fit side by side. No room is kept for it.
    """
    running = [load for load, is_out in zip(loads, shut_out, strict=True) if not is_out]
    spare = max(room - sum(min(load.planned, load.most) for load in running), 0.0)
    filled: list[Load] = []
    for load, high, is_out in zip(loads, highs, shut_out, strict=True):
        power = load.planned
        if 0 < power <= load.most and not is_out:
            power = max(min(power + spare, high), power)
            if load.step:
                power = max(load.nearest(power), load.least)
        spare -= power - load.planned
        filled.append(load._replace(planned=power))
    return filled


def most_discharge(planned: float, needed: float, loads: Sequence[Load], *, is_scarce: bool) -> float:
    """The top of the batteries' window. At the power that is `needed`, the connection is just at its limit."""
    if not is_scarce:
        fraction = max((load.step for load in loads if load.planned), default=0.0)
        if needed < -_SLACK * fraction:
            needed = 0.0
    return min(planned, needed)
