"""A pandapower network's buses and branches.

pandapower's own converter does the electrical work: it joins buses across closed switches, and turns ohms, tap
changers and three-winding transformers into a MATPOWER case in per unit.
"""

import collections
import copy
import math
from typing import Any, NamedTuple

from .....nodes.dispatch.model.generator import LIMIT
from .....nodes.framework.optional import library
from ..translation import Translation, listed

_SOURCES = "ext_grid", "gen", "sgen", "storage"
_NOT_OF_THE_GRID = *_SOURCES, "load", "motor", "dcline", "poly_cost", "pwl_cost", "svc", "ssc", "controller"
_RATED = "line", "trafo", "trafo3w"
_CLOCK_HOUR = 30.0  # degrees; a transformer's vector group shifts by a whole number of these
_SWITCH_RX_RATIO = 0.5  # of a switch that has an impedance, as in `rundcopp`
# Columns of a MATPOWER bus table.
_CONDUCTANCE, _SUSCEPTANCE = 4, 5


class _Branch(NamedTuple):
    """The first columns of a MATPOWER branch table. The ends are rows of its bus table."""

    start: float
    end: float
    resistance: float
    reactance: float
    charging: float
    rating: float
    short_term_rating: float
    emergency_rating: float
    tap: float
    shift: float


def add_grid(net: Any, translation: Translation) -> dict[int, str]:
    """Add the buses that are supplied, and their lines. Returns the id that each of the network's buses has got."""
    bare = _bare_grid(net)
    convert = library("pandapower.converter.pypower", "reading a pandapower network").to_ppc
    try:
        case = convert(bare, init="flat", mode="pf", switch_rx_ratio=_SWITCH_RX_RATIO)
    except Exception as error:  # it raises every kind, down to UserWarning
        translation.log.stop(translation.source, None, f"pandapower cannot convert it: {error!r}")
    lookups = bare["_pd2ppc_lookups"]
    rows = {int(bus): int(lookups["bus"][bus]) for bus in sorted(net.bus.index[net.bus.in_service.astype(bool)])}
    supplied = {bus: row for bus, row in rows.items() if row < len(case["bus"])}
    if cut_off := sorted(rows.keys() - supplied.keys()):
        translation.note(f"bus {listed(cut_off)}: no path to a slack, so left out with all on it, as in pandapower")

    ids = _add_buses(net, translation, supplied)
    for table in ("trafo3w", "xward"):
        for index, inner in zip(net[table].index, lookups["aux"].get(table, ()), strict=False):
            if (row := int(lookups["bus"][inner])) < len(case["bus"]):
                ids[row] = translation.add_inner_bus(f"{table} {index}")
                if table == "xward":  # a source of reactive power alone
                    translation.hold_voltage(ids[row], float(net.xward.vm_pu[index]))
                    translation.fix_voltage(ids[row], float(net.xward.vm_pu[index]))
                    translation.add_generator(ids[row], 0.0, 0.0, {}, reactive_min=-math.inf, reactive_max=math.inf)
    for row, name in ids.items():
        conductance, susceptance = case["bus"][row, [_CONDUCTANCE, _SUSCEPTANCE]].real.tolist()
        if conductance or susceptance:
            translation.add_shunt(name, conductance, susceptance)

    _add_lines(translation, [_Branch(*row) for row in case["branch"][:, :10].real.tolist()], ids)
    if unrated := [table for table in _RATED if bare[table].max_loading_percent.isna().any()]:
        translation.note(f"a {' or '.join(unrated)} with no max_loading_percent has no limit, as in pandapower")
    if "branch_g" in case:
        translation.note("iron losses and the conductance of lines are left out, as in any DC power flow")
    if case.keys() & {"branch_r_asym", "branch_x_asym"}:
        translation.note("an impedance that differs by direction has that of its from side both ways")
    return {bus: ids[row] for bus, row in supplied.items()}


def _bare_grid(net: Any) -> Any:
    """A copy with no loads or generators, and a plain slack at each bus from which the grid is supplied."""
    pandapower = library("pandapower", "reading a pandapower network")
    bare = pandapower.create_empty_network(sn_mva=net.sn_mva, f_hz=net.f_hz)
    for key, value in net.items():
        if key not in (*_NOT_OF_THE_GRID, "profiles") and not key.startswith(("_", "res_")):
            bare[key] = copy.deepcopy(value)
    for table in _RATED:  # or the converter would make up a rating
        if "max_loading_percent" not in bare[table]:
            bare[table]["max_loading_percent"] = math.nan

    live = {table: net[table][net[table].in_service.astype(bool)] for table in _SOURCES}
    slacks = {*live["ext_grid"].bus, *live["gen"].bus[live["gen"].slack.astype(bool)]}
    if not slacks:  # a fleet needs none
        slacks = {bus for table in live.values() for bus in table.bus} or set(net.bus.index)
    for bus in sorted(slacks & set(net.bus.index)):
        pandapower.create_ext_grid(bare, bus)
    return bare


def _add_buses(net: Any, translation: Translation, rows: dict[int, int]) -> dict[int, str]:
    """Buses that closed switches join become one, with the lowest index as its id. Returns the id of each row."""
    groups: dict[int, list[int]] = {}
    for bus, row in rows.items():
        groups.setdefault(row, []).append(bus)
    limits = net.bus.reindex(columns=["min_vm_pu", "max_vm_pu"]).astype(float)
    lows, highs = limits.min_vm_pu.dropna().to_dict(), limits.max_vm_pu.dropna().to_dict()
    for group in groups.values():
        translation.add_bus(
            str(group[0]),
            min_voltage=max((lows[bus] for bus in group if bus in lows), default=None),
            max_voltage=min((highs[bus] for bus in group if bus in highs), default=None),
        )
    if joined := [f"{bus} into {group[0]}" for group in groups.values() for bus in group[1:]]:
        translation.note(f"closed switches merge bus {listed(joined)}")
    return {row: str(group[0]) for row, group in groups.items()}


def _add_lines(translation: Translation, branches: list[_Branch], ids: dict[int, str]) -> None:
    whole: list[_Branch] = []
    for branch in branches:
        if branch.start in ids and branch.end in ids and branch.start != branch.end:
            whole.append(branch)
        elif branch.start in ids:  # it is open at one end or shorted by a switch, so all that it does is charge
            translation.add_shunt(ids[int(branch.start)], 0.0, branch.charging * translation.base / branch.tap**2)
        elif branch.end in ids:
            translation.add_shunt(ids[int(branch.end)], 0.0, branch.charging * translation.base)
    turns = _vector_groups(whole)
    for branch in whole:
        translation.add_line(
            ids[int(branch.start)],
            ids[int(branch.end)],
            reactance=branch.reactance,
            resistance=branch.resistance,
            charging=branch.charging,
            limit=branch.rating if 0 < branch.rating < LIMIT else None,
            tap=branch.tap,
            shift=branch.shift - (turns[branch.start] - turns[branch.end]),
        )


def _vector_groups(branches: list[_Branch]) -> dict[float, float]:
    """The degrees by which transformers' vector groups turn each bus.

    They turn a whole voltage level and move no power, so they are taken out of the shifts. A fleet and an AC power
    flow both start with every angle at zero, and would have far to go.
    """
    steps: dict[float, list[tuple[float, float]]] = collections.defaultdict(list)
    for branch in branches:
        turn = _CLOCK_HOUR * round(branch.shift / _CLOCK_HOUR)
        steps[branch.start].append((branch.end, -turn))
        steps[branch.end].append((branch.start, turn))
    turns: dict[float, float] = {}
    for root in steps:
        if root in turns:
            continue
        turns[root] = 0.0
        queue = collections.deque([root])
        while queue:
            bus = queue.popleft()
            for other, turn in steps[bus]:
                if other not in turns:
                    turns[other] = turns[bus] + turn
                    queue.append(other)
    return turns
