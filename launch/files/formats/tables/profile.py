"""A demand profile: a column for each bus, or one total that the buses share."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from .....nodes.dispatch.model.local_time import zone_named
from .....nodes.dispatch.model.units import MEGAWATTS
from .....nodes.framework.parsing import is_relative
from ...syntax.tree import Item
from ...syntax.values import Values
from ...topology.grid import Grid
from ...topology.host_zone import host_zone_name
from .columns import Columns, Field
from .headings import Heading, plain, splits
from .source import Source
from .times import Calendar, find_time_columns, is_time, read_times
from .vocabulary import PROFILE

MAX_CHANGES = 5_000_000
_AFFIXES = ("bus", "node", "load", "demand")


class Change(NamedTuple):
    at: float
    bus: str
    demand: Item


def _bus(grid: Grid, heading: str) -> Heading | None:
    for text, unit in [(heading, None), *splits(heading)]:
        names = [text]
        for affix in _AFFIXES:
            names += [name[len(affix) :].strip(" _") for name in names if name.lower().startswith(affix)]
            names += [name[: -len(affix)].strip(" _") for name in names if name.lower().endswith(affix)]
        for name in names:
            # In another letter case, a word for time is still that.
            if (bus := grid.match(name, any_case=plain(name) not in ("time", "at", "t"))) in grid:
                return Heading(bus, f"bus {bus}", unit)
    return None


def read_profile(values: Values, source: Source, grid: Grid) -> Iterator[Change]:
    columns = Columns(values, source, PROFILE, lambda heading: _bus(grid, heading))
    find_time_columns(columns)
    table = columns.table
    own = [field for field in columns.fields if field.key.startswith("bus ")]
    for field in columns.fields:
        if field.key in ("total", "factor") and own:
            field.doubt("it stands beside columns for single buses", "ignore")
        elif field.problem and field.problem.startswith("unknown"):
            field.problem += ", which names no bus"
    if not columns.settle():
        return
    whole = columns.find("total") or columns.find("factor")
    if not any(map(is_time, columns.fields)):
        columns.refuse("it needs a column headed time (in seconds), hour or timestamp")
        return
    if (times := read_times(values, columns, Calendar(None, zone_named(host_zone_name())))) is None:
        return
    if not times.measured:
        values.log.note(f"{table.file}: its rows are numbered, and each was taken for an hour")
    demands = grid.demands() if whole else {}
    if len(table.lines) * (len(own) or len(demands)) > MAX_CHANGES:
        values.log.stop(table.file, None, f"it makes more than the limit of {MAX_CHANGES:,} changes of demand")
    if whole and not demands:
        columns.refuse("a total is shared out by the buses' own demands; give them some, or a column for each")
    seen: set[float] = set()
    for row in times.skipped:
        values.log.add(table.file, table.lines[row], f"the clocks of {times.zone} skip this time; correct it")
    first = 0.0 if times.kind == "bare" else min(times.marks, default=0.0)
    for row, mark in zip(times.rows, times.marks, strict=True):
        at = round(mark - first, 9 if times.kind != "dated" else 6)
        if at in seen or at < 0:
            why = "is before the start" if at < 0 else "is given twice; remove one row"
            values.log.add(table.file, table.lines[row], f"the time {at:g} s {why}")
        seen.add(at)
        yield from (Change(at, f.key[4:], table.item(row, f.text(row))) for f in own if f.column.cells[row])
        if whole and whole.column.cells[row]:
            yield from _shared(values, at, whole, table.item(row, whole.text(row)), demands)


def _shared(values: Values, at: float, field: Field, cell: Item, demands: Mapping[str, float]) -> Iterator[Change]:
    if is_relative(cell.text):
        yield from (Change(at, bus, cell) for bus in demands)
        return
    factor = values.share(cell, "the factor") if field.key == "factor" else values.number(cell, "the total", MEGAWATTS)
    if factor is not None:
        total = math.fsum(demands.values()) if field.key == "total" else 1.0
        yield from (Change(at, bus, cell.with_text(f"{factor * d / total:.15g}")) for bus, d in demands.items())
