"""A case's branches as lines. Their faults count only where lines do, so they never keep a case from loading."""

import math

from msgspec.structs import replace

from .....nodes.bus.data import BusData
from .....nodes.dispatch.model.generator import LIMIT
from .....nodes.dispatch.model.lines import DEFAULT_BASE, Line, groups_of
from ....model.topology import Caveats
from ...syntax.faults import MAX_FAULTS, Log
from ...topology.lines import angle_limits, clashes, lines_by_bus
from .script import Table

_REFERENCE = 3  # a bus type


def with_branches(
    buses: dict[str, BusData], tables: dict[str, Table], base: float | None, file: str, log: Log
) -> tuple[dict[str, BusData], Caveats]:
    table = tables["branch"]
    if doubt := table.doubt:
        log.note(f"the lines are left out, and overloads are not checked, because of {doubt}")
        return buses, Caveats((doubt,))
    lines: list[Line] = []
    places: list[int | None] = []
    faults: list[tuple[str, int | None, str]] = []
    unknown: dict[str, tuple[tuple[str, int | None, str], ...]] = {"resistance": (), "charging": ()}
    usable = True
    for row, place in zip(table.rows[:, :13].tolist(), table.lines, strict=True):
        start, end = f"{row[0]:.0f}", f"{row[1]:.0f}"
        if row[10] and start in buses and end in buses:
            limit, angles = None if row[5] in (0, math.inf) else row[5], angle_limits(*[*row[11:], None, None][:2])
            resistance, charging = (value if 0 < abs(value) <= LIMIT else None for value in (row[2], row[4]))
            for key, value in (("resistance", row[2]), ("charging", row[4])):
                if not abs(value) <= LIMIT and not unknown[key]:
                    unknown[key] = ((file, place, f"the {key} of branch {start}–{end} is not known; give a number"),)
            mva = DEFAULT_BASE if base is None else base
            line = Line(
                start, end, row[3], limit, row[8] or 1.0, row[9], *angles, mva, len(lines) + 1, resistance, charging
            )
            if fault := line.fault():
                faults.append((file, place, f"branch {line}: {fault[1]}"))
                usable = usable and start == end  # a loop carries nothing, so the others' flows still hold
            else:
                lines.append(line)
                places.append(place)
    for line, why in clashes(lines):
        faults.append((file, places[line.number - 1], f"branch {line}: {why}"))
        usable = False
    if not usable:
        _, place, why = next(fault for fault in faults if "to itself" not in fault[2])
        log.note(f"the lines are left out, and overloads are not checked, because of {file}:{place}: {why}")
    own = lines_by_bus(lines if usable else ())
    buses = {name: replace(bus, lines=tuple(own.get(name, ()))) for name, bus in buses.items()}
    return buses, Caveats(tuple(faults[:MAX_FAULTS]), _references(buses, tables["bus"], lines), *unknown.values())


def _references(buses: dict[str, BusData], table: Table, lines: list[Line]) -> tuple[str, ...]:
    names = [name for number in table.rows[table.rows[:, 1] == _REFERENCE, 0] if (name := f"{number:.0f}") in buses]
    if len(names) < 2:
        return ()
    index = {name: n for n, name in enumerate(buses)}
    islands = groups_of(len(index), ((index[line.start], index[line.end]) for line in lines))
    first: dict[int, str] = {}
    for name in names:
        if (other := first.setdefault(islands[index[name]], name)) != name:
            return (
                f"buses {other} and {name} are both reference buses of one island. MATPOWER pins both their angles, "
                "which can raise the cost; gridfleet pins none",
            )
    return ()
