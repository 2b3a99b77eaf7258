"""What a site's batteries, panels and loads are to do at this moment. It is pure arithmetic, in MW.

A plan is for the mean of an interval, and a kettle is not in it. So the plan gives the batteries only a *window*,
inside which they follow the meter:

| The plan has the connection | The window | So |
|---|---|---|
| Idle | No bounds | The batteries take every swing |
| Importing | At most their planned power | The grid takes the swings, and the batteries only prevent an export |
| Exporting | At least their planned power | The grid takes the swings, and the batteries only prevent an import |

The connection's limits come before the plan. Against too much import, batteries charge less and then discharge, and
then loads take less. Against too much export, batteries discharge less and then charge, and then panels are limited.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ...dispatch.model.deferrable import nearest_power


class Span(NamedTuple):
    low: float
    high: float

    def nearest(self, value: float) -> float:
        return min(max(value, self.low), self.high)


UNBOUNDED = Span(-math.inf, math.inf)
_LAST_OF_THE_ROOM = 15 / 3600  # hours over which the panels may fill a battery, or the loads empty one
_SHORTEST_RUN = 0.25  # hours, since a charger starts at most four times in one
_FULL = 0.05  # of what a battery holds: with no more room than this, to wait would gain nothing


class Limits(NamedTuple):
    """The most that the connection may carry each way, both with no sign."""

    imports: float = math.inf
    exports: float = math.inf


class Storage(NamedTuple):
    """A battery, whose power is positive when it discharges."""

    planned: float
    room: Span  # what it can do now: from 0 if it is full, and to 0 if it is empty
    to_take: float = math.inf  # the MWh that would fill it
    to_give: float = math.inf  # and that would empty it

    @property
    def lasting_charge(self) -> float:
        """The MW that it can go on taking. A moment's room must not free the panels for a surge."""
        return min(-self.room.low, self.to_take / _LAST_OF_THE_ROOM)

    @property
    def lasting_discharge(self) -> float:
        """The MW that it can go on giving, so that a load has come down by the time that it is empty."""
        return min(self.room.high, self.to_give / _LAST_OF_THE_ROOM)

    @property
    def steady_discharge(self) -> float:
        """The MW for which it is worth starting a charger."""
        if self.to_take <= _FULL * self.to_give:
            return self.lasting_discharge
        return min(self.room.high, self.to_give / _SHORTEST_RUN)


class Load(NamedTuple):
    """One that can wait."""

    planned: float
    least: float = 0.0  # it takes nothing, or at least this
    most: float = math.inf  # that it will take, whatever it is allowed
    step: float = 0.0  # of its setpoint, such as one ampere

    def nearest(self, power: float) -> float:
        """The most that it can be told without passing this."""
        return nearest_power(max(power, 0.0), self.least, math.inf, self.step)


class Targets(NamedTuple):
    batteries: list[float]
    loads: list[float]
    sun_limit: float  # on all the panels together
    grid: float  # the import that is left once the batteries have moved, before any limit on the panels acts
    forced: float  # by how much the limits have raised the batteries' power; negative where they have lowered it


def window_for(planned_import: float, planned_batteries: float, rounding: float = 0.0) -> Span:
    """For the batteries together. A connection that is planned to carry no more than `rounding` is idle."""
    if planned_import > rounding:
        return Span(-math.inf, planned_batteries)
    if planned_import < -rounding:
        return Span(planned_batteries, math.inf)
    return UNBOUNDED


def merit_order(
    demand: float,
    sun: float,
    window: Span,
    limits: Limits,
    batteries: Sequence[Storage] = (),
    loads: Sequence[Load] = (),
    taking: float | None = None,
    rising: float = 0.0,
) -> Targets:
    """`demand` is all that nothing here controls, and `sun` is what the panels give, or could.

    `taking` is what the loads take at present, where they may still be on their way to their targets. `rising` is
    what the panels are about to add, for which the batteries wait as far as the import limit lets them.

    The panels' limit is set ahead: it is all that the site could use and export. So it needs no guess of what the sun
    could give, and it stays through a cloud.
    """
    room = Span(sum(each.room.low for each in batteries), sum(each.room.high for each in batteries))
    stored = sum(each.lasting_discharge for each in batteries)
    allowed, soon = _served(loads, limits.imports + stored + sun - demand)
    if taking is None:
        taking = soon
    net = demand + taking - sun - rising
    wanted = window.nearest(net)
    least = demand + max(taking, soon) - sun - limits.imports
    within_limits = max(min(wanted, net + limits.exports), least)
    total = room.nearest(within_limits)
    usable = demand + min(taking, soon) + sum(each.lasting_charge for each in batteries)
    sun_limit = max(usable + limits.exports, 0.0)
    return Targets(_shared(total, batteries), allowed, sun_limit, net - total, total - room.nearest(wanted))


def self_consumption(
    demand: float, sun: float, limits: Limits, rooms: Sequence[Span], to_take: Sequence[float] = ()
) -> Targets:
    """What an inverter does with no plan: its batteries follow the meter, and only the export limit holds the sun."""
    pairs = zip(rooms, to_take or [math.inf] * len(rooms), strict=True)
    return merit_order(demand, sun, UNBOUNDED, limits, [Storage(0.0, *each) for each in pairs])


def _served(loads: Sequence[Load], spare: float) -> tuple[list[float], float]:
    """What each load is allowed of the `spare` power, the first being served first, and what they will take in all."""
    allowed: list[float] = []
    taken = 0.0
    for load in loads:
        power = load.planned
        if power > spare - taken:
            power = load.nearest(spare - taken)
        allowed.append(power)
        taken += min(power, load.most)
    return allowed, taken


def _shared(total: float, batteries: Sequence[Storage]) -> list[float]:
    """Each battery's part, all of one sign so that none charges another: first as planned, and then by their room."""
    if len(batteries) == 1:
        return [total]
    sign = math.copysign(1.0, total)
    rooms = [abs(each.room.nearest(sign * math.inf)) for each in batteries]
    planned = [min(max(sign * each.planned, 0.0), room) for each, room in zip(batteries, rooms, strict=True)]
    beyond_the_plan = abs(total) - sum(planned)
    if beyond_the_plan < 0:
        return [total * power / sum(planned) for power in planned]
    spare = sum(rooms) - sum(planned)
    share = beyond_the_plan / spare if spare > 0 else 0.0
    return [sign * (power + share * (room - power)) for power, room in zip(planned, rooms, strict=True)]


def shared_limit(limit: float, sizes: Sequence[float], needs: Sequence[float]) -> list[float]:
    """One limit among several arrays of panels, by their sizes. What one does not need goes to the others."""
    shares = [0.0] * len(sizes)
    left = limit
    size_left = sum(sizes)
    for n in sorted(range(len(sizes)), key=lambda n: needs[n] / sizes[n]):
        shares[n] = min(needs[n], left * sizes[n] / size_left)
        left -= shares[n]
        size_left -= sizes[n]
    return [share + left * size / sum(sizes) for share, size in zip(shares, sizes, strict=True)]
