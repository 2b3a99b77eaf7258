"""Lining up a topology's generators with those of the case that it starts from."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..syntax.tree import Item
from ..syntax.values import Fields, Values


class CaseGeneratorRef(NamedTuple):
    """A row of a case's generator table. `index` is its place on its bus, or None if it is out of service."""

    bus: str
    place: int | None


Roster = Sequence[CaseGeneratorRef]


class Entry(NamedTuple):
    item: Item
    fields: Fields
    listed: bool = False  # under the top-level `generators`
    status: bool | None = None


Placed = list[tuple[Entry, int | None]]  # each with the place of the generator that it amends


def line_up(values: Values, entries: Mapping[str, list[Entry]], roster: Roster) -> dict[str, Placed]:
    """A list may have a row for each generator of the case, or only for those in service."""
    seats: dict[str, list[int | None]] = {}
    for bus, place in roster:
        seats.setdefault(bus, []).append(place)
    whole = Counter(bus for bus, own in entries.items() for entry in own if entry.listed) == Counter(
        seat.bus for seat in roster
    )
    placed: dict[str, Placed] = {}
    habits: dict[bool, tuple[str, Entry]] = {}  # whether a bus's rows include those out of service
    for bus, own in entries.items():
        every = seats.get(bus, [])
        running = [place for place in every if place is not None]
        wanted = [entry for entry in own if entry.status is not False]
        amends = not all("max" in entry.fields for entry in wanted)
        if len(own) == len(every) and (every == running or amends or whole or wanted != own):
            placed[bus] = _with_every_row(values, bus, own, every)
        elif len(wanted) == len(running):
            placed[bus] = list(zip(wanted, running, strict=True))
        else:
            placed[bus] = [(entry, None) for entry in wanted]
            _question(values, bus, own, len(every), len(running), amends)
            continue
        if every != running and own and own[0].listed and amends:
            habits.setdefault(len(own) == len(every), (bus, own[0]))
    if len(habits) == 2:
        values.fault(
            habits[False][1].item,
            f"the rows of bus {habits[True][0]} include a generator that is out of service, and those of bus "
            f"{habits[False][0]} do not, so a row may be missing; list all such generators, or none",
        )
    return placed


def _with_every_row(values: Values, bus: str, entries: list[Entry], places: list[int | None]) -> Placed:
    for entry, place in zip(entries, places, strict=True):
        if place is None and entry.status:
            values.fault(entry.item, f"the case has this generator of bus {bus} out of service; make the two agree")
        elif place is None:
            values.log.note(f"{entry.item.file}: generators that the case has out of service stay out")
    pairs = zip(entries, places, strict=True)
    return [(entry, place) for entry, place in pairs if place is not None and entry.status is not False]


def _question(values: Values, bus: str, entries: list[Entry], every: int, running: int, amends: bool) -> None:
    if not every or not entries:
        return
    counts = f"{running} in service"
    if every > running:
        counts += f" and {every - running} out"
    what = f"bus {bus} is given {len(entries)} generators where the case has {counts}"
    if amends and entries[0].listed:
        values.fault(entries[0].item, f"{what}; give a row for each to amend them, or a max in each to replace them")
    elif amends or every > running:
        values.log.note(f"{entries[0].item.file}: {what}, so they replace the case's, limits and all")
