"""A table's local times as instants, through the changes of the clocks."""

import itertools
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from .....nodes.dispatch.model.local_time import DAY, HOUR, Zone, instant_of, zone_named
from .....nodes.dispatch.model.stamped import gaps_between

# With no time zone given, an hour may be missing or repeated only where one of these changes its clocks.
_USUAL_ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York"),
    *("Australia/Sydney", "Pacific/Auckland", "America/Santiago"),
)


class Instants(NamedTuple):
    instants: list[float]
    skipped: Sequence[int] = ()  # the places of times that the clocks skip; each counts as an hour later
    unsure: Sequence[int] = ()  # and of those that the clocks show twice, and the table only once
    guessed: bool = False  # the clocks were taken to change, with no zone to go by


def irregular(seconds: Sequence[float]) -> int:
    """How many gaps differ from the usual one."""
    gaps = gaps_between(sorted(seconds))
    return len(gaps) - max(Counter(gaps).values(), default=0)


def in_zone(walls: Sequence[float], zone: Zone) -> Instants:
    """The hour that comes twice may be given twice over, or with each of its times twice running."""
    offsets: dict[float, float | None] = {}  # of each day, or None for one near a change of the clocks
    instants: list[float] = []
    skipped: list[int] = []
    repeated: dict[float, list[int]] = {}  # by day
    for place, wall in enumerate(walls):
        day = wall - wall % DAY
        if day not in offsets:
            before, after = (edge - instant_of(edge, zone) for edge in (day - HOUR, day + DAY + HOUR))
            offsets[day] = before if before == after else None
        offset = offsets[day]
        if offset is not None:
            instants.append(wall - offset)
            continue
        instants.append(instant_of(wall, zone))
        second = instant_of(wall, zone, second=True)
        if second < instants[-1]:
            skipped.append(place)
        elif second > instants[-1]:
            repeated.setdefault(day, []).append(place)
    unsure: list[int] = []
    for places in repeated.values():
        turns = [later for earlier, later in itertools.pairwise(places) if walls[later] <= walls[earlier]]
        firsts = {walls[place]: place for place in reversed(places)}
        seconds = [place for place in places if firsts[walls[place]] != place]
        if len(turns) == 1:
            seconds = places[places.index(turns[0]) :]
        elif places[-1] < len(walls) - 1:
            twice = {walls[place] for place in seconds}
            unsure += [place for place in places if walls[place] not in twice]
        for place in seconds:
            instants[place] = instant_of(walls[place], zone, second=True)
    return Instants(instants, skipped, unsure)


def ends_in_zone(walls: Sequence[float], zone: Zone) -> Instants:
    """A row that ends as the clocks change may be stamped with what they show after that, or just before."""
    after = in_zone(walls, zone)
    if not irregular(after.instants):
        return after
    before = in_zone([wall - 1 for wall in walls], zone)
    if irregular(before.instants) < irregular(after.instants):
        return before._replace(instants=[instant + 1 for instant in before.instants])
    return after


def in_a_likely_zone(walls: Sequence[float], elapsed: Sequence[float], first_choice: Zone) -> Instants:
    """The first is in the zone of first choice. The others follow it evenly, unless some zone's clocks fit better.

    `elapsed` is the seconds that have really passed since each wall time.
    """
    start = instant_of(walls[0], first_choice)
    plain = [wall + more for wall, more in zip(walls, elapsed, strict=True)]
    gaps = gaps_between(plain)
    if 0 in gaps or any(abs(a - b) == HOUR for a, b in itertools.pairwise(gaps)):
        most = irregular(plain)
        for zone in (first_choice, *map(zone_named, _USUAL_ZONES)):
            found = in_zone(walls, zone)
            times = [instant + more for instant, more in zip(found.instants, elapsed, strict=True)]
            if irregular(times) < most and len(set(times)) == len(times):
                return Instants([each - found.instants[0] + start for each in found.instants], guessed=True)
    return Instants([wall - walls[0] + start for wall in walls])
