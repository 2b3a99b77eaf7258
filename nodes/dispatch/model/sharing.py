"""How deferrable loads share an interval that their windows cover only in part.

A plan knows one mean for each interval, so the room of the part that is open must be divided before the plan is made.
No load may be left short by that while another could have waited. So the loads' energy is first placed in time as a
maximum flow, from their windows to the slices between all of their edges. Each keeps what it has there, and they
divide the rest.

Powers are in MW, energies in MWh, and lists have a value for each interval.
"""

import itertools
import math
from collections import defaultdict, deque
from collections.abc import Sequence
from typing import NamedTuple

from .deferrable import LoadProblem

_NOTHING = 1e-12


class _Slice(NamedTuple):
    """A part of an interval in which no window opens or closes. Its ends are shares of the interval."""

    interval: int
    start: float
    end: float


class _Claim:
    """One window of one load."""

    def __init__(self, place: int, least: float, most: float, highs: dict[_Slice, float]) -> None:
        self.place = place  # the load's
        self.missing = least
        self.most = most
        self.highs = highs  # the energy that it can take in each slice in which it is open
        self.taken = dict.fromkeys(highs, 0.0)


class _Step(NamedTuple):
    """A claim takes more of a slice."""

    claim: _Claim
    where: _Slice


def shared_intervals(loads: Sequence[LoadProblem]) -> list[int]:
    """Those that several windows cover in part."""
    touched = sorted({t for load in loads for t in load.parts})
    return [t for t in touched if sum(t in load.parts for load in loads) > 1]


def sharing_parts(
    loads: Sequence[LoadProblem], spare: Sequence[float], rooms: Sequence[float], hours: Sequence[float]
) -> list[LoadProblem]:
    """With limits that fit the `rooms` together. `spare` is the part of those that needs no battery."""
    slices = [_slices(loads, t) for t in range(len(hours))]
    claims = [claim for place, load in enumerate(loads) for claim in _claims(place, load, slices, hours)]
    open_in: dict[_Slice, list[_Claim]] = defaultdict(list)
    for claim in claims:
        for each in claim.highs:
            open_in[each].append(claim)
    for powers in (spare, rooms):  # a battery's energy may run out, so the loads do without it where they can
        free = {each: _energy(powers[each.interval], each, hours) - _taken(own, each) for each, own in open_in.items()}
        for claim in claims:
            while claim.missing > _NOTHING and (path := _path(claim, open_in, free)):
                _augment(path, free)

    limits = [list(load.limits) for load in loads]
    for t in shared_intervals(loads):
        given: dict[int, float] = defaultdict(float)
        for each in slices[t]:
            rivals = [claim for claim in open_in[each] if t in loads[claim.place].parts]
            for claim, energy in zip(rivals, _divided(_energy(rooms[t], each, hours), rivals, each), strict=True):
                given[claim.place] += energy
        for place, energy in given.items():
            limits[place][t] = min(limits[place][t], energy / hours[t])
    return [load._replace(limits=own) for load, own in zip(loads, limits, strict=True)]


def _slices(loads: Sequence[LoadProblem], t: int) -> list[_Slice]:
    edges = {0.0, 1.0, *(edge for load in loads for edge in load.parts.get(t, ()))}
    return [_Slice(t, start, end) for start, end in itertools.pairwise(sorted(edges))]


def _claims(place: int, load: LoadProblem, slices: Sequence[Sequence[_Slice]], hours: Sequence[float]) -> list[_Claim]:
    claims: list[_Claim] = []
    for window in load.windows:
        highs: dict[_Slice, float] = {}
        for t in window.intervals:
            opens, closes = load.parts.get(t, (0.0, 1.0))
            for each in slices[t]:
                if opens <= each.start < closes:
                    highs[each] = _energy(load.limits[t] / load.share(t), each, hours)
        claims.append(_Claim(place, window.least, window.most, highs))
    return claims


def _energy(power: float, where: _Slice, hours: Sequence[float]) -> float:
    return max(power, 0.0) * (where.end - where.start) * hours[where.interval]


def _taken(claims: Sequence[_Claim], where: _Slice) -> float:
    return math.fsum(claim.taken[where] for claim in claims)


def _path(first: _Claim, open_in: dict[_Slice, list[_Claim]], free: dict[_Slice, float]) -> list[_Step]:
    """The shortest way to a slice with energy free, where each claim gives way to the one before it; or nothing."""
    paths: dict[_Claim, list[_Step]] = {first: []}
    waiting = deque([first])
    while waiting:
        claim = waiting.popleft()
        for each, high in claim.highs.items():
            if high - claim.taken[each] <= _NOTHING:
                continue
            path = [*paths[claim], _Step(claim, each)]
            if free[each] > _NOTHING:
                return path
            for other in open_in[each]:
                if other not in paths and other.taken[each] > _NOTHING:
                    paths[other] = path
                    waiting.append(other)
    return []


def _augment(path: Sequence[_Step], free: dict[_Slice, float]) -> None:
    given_up = [_Step(later.claim, earlier.where) for earlier, later in itertools.pairwise(path)]
    energy = min(
        path[0].claim.missing,
        free[path[-1].where],
        *(claim.highs[where] - claim.taken[where] for claim, where in path),
        *(claim.taken[where] for claim, where in given_up),
    )
    path[0].claim.missing -= energy
    free[path[-1].where] -= energy
    for claim, where in path:
        claim.taken[where] += energy
    for claim, where in given_up:
        claim.taken[where] -= energy


def _divided(room: float, claims: Sequence[_Claim], where: _Slice) -> list[float]:
    """Each has what it has taken, and a part of the rest in proportion to how much more it could take."""
    more = [max(min(claim.highs[where], claim.most) - claim.taken[where], 0.0) for claim in claims]
    rest = max(room - _taken(claims, where), 0.0)
    if sum(more) <= rest:  # so no limit is needed
        return [claim.highs[where] for claim in claims]
    return [claim.taken[where] + rest * own / sum(more) for claim, own in zip(claims, more, strict=True)]
