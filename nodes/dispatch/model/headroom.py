"""The most that a site can give a deferrable load at any one moment, and the limits on its plan that follow.

A plan balances each interval's mean, which is not enough in three cases:

- A window is open for only part of an interval, and the load cannot use the room of the rest.
- The site has less to give than the load's `min_power`, so it cannot run at all.
- The load takes whole amperes, and no battery can store the fraction that is left.

Only those loads are narrowed. Powers are in MW, energies in MWh, and lists have a value for each interval.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Annotated

import msgspec

from .deferrable import LoadProblem, Window
from .horizon import MAX_INTERVALS
from .lines import Corridor
from .problem import BusProblem, BusSchedule
from .sharing import shared_intervals, sharing_parts

_VAST = 1e6  # stands for no limit, and leaves a watt's precision in a sum
_SAME = 1e-3  # of a load's power or energy

_Amount = Annotated[float, msgspec.Meta(ge=-1e60, le=1e60)]
_Series = Annotated[tuple[_Amount, ...], msgspec.Meta(min_length=1, max_length=MAX_INTERVALS)]


class Headroom(msgspec.Struct, frozen=True, omit_defaults=True):
    """Of one bus, or of several together. A series repeats past its end, as a plan's does."""

    first: Annotated[int, msgspec.Meta(ge=-(2**53), le=2**53)] = 0  # the number of the series' first interval
    spare: _Series = (0.0,)  # all that the generators and the connection can give, less the demand
    discharge: _Amount = 0.0  # the most that the batteries can give
    stored: _Series = (0.0,)  # the most that they can have to give, at each interval's start

    @staticmethod
    def of(problem: BusProblem) -> "Headroom":
        spare: list[float] = []
        for demand, generators in zip(problem.demands, problem.generators, strict=True):
            most = [_VAST if each.max is None else each.max - each.loss(each.max) for each in generators]
            spare.append(math.fsum(most) - demand)
        batteries = [each for each in problem.batteries if each.power and each.top > each.min_energy]
        if not batteries:
            return Headroom(problem.first, tuple(spare))
        stored = [
            math.fsum(
                max(min(each.reach(passed), each.top) - each.min_energy, 0.0) * each.discharge_efficiency
                for each in batteries
            )
            for passed in itertools.accumulate(problem.lengths[:-1], initial=0.0)
        ]
        return Headroom(problem.first, tuple(spare), math.fsum(each.power for each in batteries), tuple(stored))

    @property
    def usable_discharge(self) -> float:
        """Nothing, where the batteries will never have anything to give."""
        return self.discharge if any(self.stored) else 0.0

    def plus(self, other: "Headroom") -> "Headroom":
        return self._combined(other, operator.add)

    def minus(self, other: "Headroom") -> "Headroom":
        return self._combined(other, operator.sub)

    def at_least(self, other: "Headroom") -> "Headroom":
        return self._combined(other, max)

    def _combined(self, other: "Headroom", combine: Callable[[float, float], float]) -> "Headroom":
        """Over this one's intervals."""

        def series(ours: Sequence[float], theirs: Sequence[float]) -> tuple[float, ...]:
            if len(ours) == len(theirs) == 1:
                return (combine(ours[0], theirs[0]),)
            lead = self.first - other.first
            return tuple(combine(_at(ours, t), _at(theirs, t + lead)) for t in range(len(self.spare)))

        discharge = combine(self.discharge, other.discharge)
        return Headroom(self.first, series(self.spare, other.spare), discharge, series(self.stored, other.stored))

    def through(self, limit: float) -> "Headroom":
        """As much of it as lines of this limit can carry."""
        spare = tuple(min(each, limit) for each in self.spare)
        return Headroom(self.first, spare, min(self.discharge, limit - min(spare)), self.stored)


UNLIMITED = Headroom(spare=(_VAST,))


def presumed_elsewhere(*, is_alone: bool) -> Headroom:
    """What a bus takes the rest of its island to have, until it has heard."""
    return Headroom() if is_alone else UNLIMITED


def most_inflow(corridors: Mapping[str, Corridor] | None, neighbours: Iterable[str]) -> float:
    """That a bus's own lines can bring in. With no `corridors`, their limits are not kept."""
    if not corridors:
        return math.inf
    return math.fsum(-corridors.get(name, Corridor()).low for name in neighbours)


def depends_on_headroom(problem: BusProblem) -> bool:
    return any(map(_may_be_narrowed, problem.loads))


def within_headroom(problem: BusProblem, elsewhere: Headroom) -> BusProblem:
    """With its loads held to what its own bus and the rest of its island can give."""
    if not depends_on_headroom(problem):
        return problem
    site = Headroom.of(problem).plus(elsewhere)
    hours = problem.lengths
    loads = [_narrowed(load, site, hours) for load in problem.loads]
    if shared_intervals(loads):
        loads = sharing_parts(loads, site.spare, _joint_rooms(loads, site, hours), hours)
    return problem._replace(loads=tuple(loads))


def within_island(
    problems: Mapping[str, BusProblem], inflow: Callable[[str], float] = lambda name: math.inf
) -> dict[str, BusProblem]:
    """`within_headroom`, where every bus's problem is at hand. `inflow` gives a bus's `most_inflow` by its name."""
    found = dict(problems)
    dependent = [name for name, problem in problems.items() if depends_on_headroom(problem)]
    if dependent:
        whole = functools.reduce(Headroom.plus, map(Headroom.of, problems.values()))
        for name in dependent:
            elsewhere = whole.minus(Headroom.of(problems[name])).through(inflow(name))
            found[name] = within_headroom(problems[name], elsewhere)
    return found


def are_narrowed_alike(first: BusProblem, second: BusProblem) -> bool:
    """Whether the same problem, within two headrooms, leaves its loads the same but for rounding."""
    for ours, theirs in zip(first.loads, second.loads, strict=True):
        if any(abs(a - b) > _SAME * ours.power for a, b in zip(ours.limits, theirs.limits, strict=True)):
            return False
        if any(abs(a.least - b.least) > _SAME * a.most for a, b in zip(ours.windows, theirs.windows, strict=True)):
            return False
    return True


def most_energy(problem: BusProblem, load: LoadProblem, window: Window) -> float:
    """More than this no plan can give a load in a window that is open now, where its bus has no neighbours."""
    site = Headroom.of(problem)
    hours = problem.lengths
    with_batteries = (min(load.limits[t], site.spare[t] + site.discharge) * hours[t] for t in window.intervals)
    in_all = site.stored[0] + math.fsum(site.spare[t] * hours[t] for t in window.intervals)
    return min(math.fsum(with_batteries), in_all)


def crowded_intervals(problems: Mapping[str, BusProblem], schedules: Mapping[str, BusSchedule]) -> list[int]:
    """Those in which an island's plan needs two loads to run at once, though their `min_power`s do not fit together."""
    planned = [
        (load, powers)
        for name, problem in problems.items()
        for load, powers in zip(problem.loads, schedules[name].loads, strict=True)
        if load.min_power
    ]
    if len(planned) < 2:
        return []
    site = functools.reduce(Headroom.plus, map(Headroom.of, problems.values()))
    crowded: list[int] = []
    for t, spare in enumerate(site.spare):
        room = spare + site.usable_discharge
        # Each load's least, and the share of the interval that its energy takes while it runs alone.
        runs = [(load.min_power, powers[t] / load.nearest(room)) for load, powers in planned if load.nearest(room)]
        for (least, share), (other_least, other_share) in itertools.combinations(runs, 2):
            if least + other_least > room * (1 + _SAME) and share + other_share > 1 + _SAME:
                crowded.append(t)
                break
    return crowded


def _at(series: Sequence[float], t: int) -> float:
    return series[t % len(series)]


def _may_be_narrowed(load: LoadProblem) -> bool:
    return bool(load.min_power or load.step or load.parts)


def _rooms(load: LoadProblem, site: Headroom, hours: Sequence[float]) -> list[float]:
    """The mean power that the site can give while the load's window is open, in each interval."""
    discharge = site.usable_discharge
    rooms = [spare + discharge for spare in site.spare]
    for window in load.windows:
        if discharge and not load.parts.keys().isdisjoint(window.intervals):
            for t, given in _discharges(load, window, site, hours).items():
                rooms[t] = site.spare[t] + given
    return rooms


def _discharges(load: LoadProblem, window: Window, site: Headroom, hours: Sequence[float]) -> dict[int, float]:
    """What the batteries add in each interval that the window covers only in part.

    It is only what they could not give in its whole intervals. A plan could take it from the closed part's room in
    their place, and so would count their energy twice.
    """

    def wanted(t: int) -> float:
        """The MWh; negative where there is room to charge them."""
        return min(load.power - site.spare[t], site.discharge) * load.share(t) * hours[t]

    opening = window.intervals.start
    level = _at(site.stored, opening)
    if opening in load.parts:
        level += load.parts[opening][0] * max(_at(site.stored, opening + 1) - level, 0.0)
    discharges: dict[int, float] = {}
    for t in window.intervals:
        given = min(wanted(t), level)
        if t in load.parts:
            whole = (wanted(later) for later in range(t + 1, window.intervals.stop) if later not in load.parts)
            until_recharged = itertools.takewhile(lambda energy: energy >= 0, whole)
            given = max(min(given, level - math.fsum(until_recharged)), 0.0)
            discharges[t] = given / (load.share(t) * hours[t])
        level = min(level - given, max(site.stored))
    return discharges


def _narrowed(load: LoadProblem, site: Headroom, hours: Sequence[float]) -> LoadProblem:
    if not _may_be_narrowed(load):
        return load
    discharge = site.usable_discharge
    at_once = [load.nearest(spare + discharge) for spare in site.spare]
    rooms = _rooms(load, site, hours)
    limits = list(load.limits)
    for t, (room, most) in enumerate(zip(rooms, at_once, strict=True)):
        if not most or (load.step and not discharge):
            limits[t] = min(limits[t], most * load.share(t))
        elif t in load.parts:
            limits[t] = min(limits[t], max(room, 0.0) * load.share(t))
    return _counting_on_less_later(load, max(at_once), hours)._replace(limits=limits)


def _counting_on_less_later(load: LoadProblem, power: float, hours: Sequence[float]) -> LoadProblem:
    """Where its first window outlasts the horizon, it is taken to get no more than this `power` after that."""
    if not load.windows or not load.windows[0].hours_after:
        return load
    window, *others = load.windows
    due = max(window.need - power * window.hours_after, 0.0)
    reach = math.fsum(load.limits[t] * hours[t] for t in window.intervals)
    return load._replace(windows=[window._replace(least=min(due, reach)), *others], short=max(load.short, due - reach))


def _joint_rooms(loads: Sequence[LoadProblem], site: Headroom, hours: Sequence[float]) -> list[float]:
    """What the site can give all of them together in each interval."""
    rooms = [spare + site.usable_discharge for spare in site.spare]
    for t in shared_intervals(loads):
        rivals = [load for load in loads if t in load.parts]
        power = math.fsum(load.power for load in rivals)
        rivals += [load._replace(power=power) for load in rivals]  # together they may need a battery that none does
        rooms[t] = max(_rooms(load, site, hours)[t] for load in rivals)
    return rooms
