"""What a report's dispatch would do on the real grid, by an AC power flow.

A link has no reactance, so it is taken for a converter: it carries the flow that it was given, less its loss.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from ...nodes.dispatch.central.link_flows import least_loading
from ...nodes.dispatch.model.ac_bus import AcBus
from ...nodes.dispatch.model.ac_flows import AT_A_LIMIT
from ...nodes.dispatch.model.ac_power_flow import AcFlow, AcNetwork
from ...nodes.dispatch.model.lines import BusPair, Line, groups_of
from ...nodes.dispatch.model.power_flow import OVERLOAD, PowerFlow
from ...nodes.dispatch.model.units import megavoltamperes
from ...nodes.monitor.tracking.report import Report
from ..model.ac_grid import typed_buses
from ..model.topology import Topology, lines_among

_VOLTAGE_ROUNDING = 1e-6  # per unit
_FIGURES = ("slack", "losses", "loading", "low", "high")
_DEFAULTS = (
    "buses with no `ac` data were taken to need no reactive power, to hold 1 per unit if they have a generator or a "
    "battery, and to allow 0.9 to 1.1 per unit"
)


class _BusPowers(NamedTuple):
    """One bus in one interval, in MW."""

    made: float  # after its generators' losses
    demand: float
    line_loss: float = 0.0  # that the dispatch allowed for
    # Under `network: ac`. The power flow starts its search from these voltages, and keeps only a reference's.
    voltage: float | None = None
    angle: float = 0.0
    reactive: float = 0.0  # Mvar


def require_checkable(topology: Topology) -> None:
    """Raises ValueError for a fleet whose dispatch could not be checked, before it is run."""
    if topology.telemetry == "price":
        raise ValueError("under `telemetry: price` the buses publish no powers, so there is nothing for --ac to check")
    if not any(line.reactance is not None for line in topology.lines):
        raise ValueError("--ac needs lines with reactances; give them under `lines`, or start from a MATPOWER case")


def ac_check(topology: Topology, report: Report) -> Report | None:
    """The report's `ac`, or None if it holds no dispatch of this grid. Under a horizon it is the worst interval's."""
    require_checkable(topology)
    online = {name: bus for name, bus in report["buses"].items() if bus["online"] and bus["output"] is not None}
    plan = report.get("plan")
    if report["state"] == "infeasible" or not online or not online.keys() <= topology.buses.keys():
        return None
    if plan and not online.keys() <= plan["buses"].keys():
        return None
    grid = _Grid(topology, report, list(online))
    if plan:
        checks = [grid.check(_planned(plan, list(online), t), first=not t) for t in range(plan["intervals"])]
        worst = max(range(len(checks)), key=lambda t: _badness(checks[t]))
        brief = [{key: each[key] for key in ("converged", *_FIGURES)} for each in checks]
        return checks[worst] | {"interval": plan["interval"] + worst, "intervals": brief, "notes": grid.notes}
    powers = [_powers(bus) for bus in online.values()]
    return grid.check(powers, first=True) | {"notes": grid.notes}


def _planned(plan: Report, names: Sequence[str], t: int) -> list[_BusPowers]:
    keys = "output", "loss", "demand", "line_loss", "voltage", "angle", "reactive"
    return [_powers({key: bus[key][t] for key in keys if bus.get(key)}) for bus in map(plan["buses"].get, names)]


def _powers(bus: Report) -> _BusPowers:
    powers = _BusPowers(bus["output"] - bus["loss"], bus["demand"], bus.get("line_loss", 0.0))
    if bus.get("voltage") is None:
        return powers
    return powers._replace(voltage=bus["voltage"], angle=bus["angle"], reactive=bus["reactive"])


def _badness(check: Report) -> tuple[bool, float, float]:
    """No solution is worst, then the furthest past a limit, and then the most for the reference buses to add."""
    excesses = (abs(each["value"] - each["limit"]) / max(each["limit"], 1e-9) for each in check["violations"])
    return not check["converged"], max(excesses, default=0.0), abs(check["slack"] or 0.0)


class _Grid:
    """The buses that a report has online, and the lines that it has in service."""

    def __init__(self, topology: Topology, report: Report, names: list[str]) -> None:
        self._names = names
        self._index = {name: n for n, name in enumerate(names)}
        self._edges, self._given = _edges_in_service(topology, report, names)
        lines = sorted((line for group in self._edges.values() for line in group), key=lambda line: line.order)
        self._wires = [line for line in lines if line.reactance is not None]
        self._links = [line for line in lines if line.reactance is None]
        typed, self.notes = typed_buses(topology, names, self._wires)
        if topology.network != "ac" and not self._index.keys() <= topology.ac.keys():
            self.notes.insert(0, _DEFAULTS)
        self._voltage_rounding = AT_A_LIMIT if topology.network == "ac" else _VOLTAGE_ROUNDING
        self._buses = list(typed.values())
        self._network = AcNetwork(names, self._buses, self._wires)

    def check(self, powers: Sequence[_BusPowers], *, first: bool) -> Report:
        injections = np.zeros(len(powers), dtype=complex)
        buses = list(map(_as_dispatched, self._buses, powers))
        for n, (own, bus) in enumerate(zip(powers, buses, strict=True)):
            load = own.demand - bus.conductance
            reactive = bus.reactive_output - bus.reactive_ratio * load - bus.reactive_demand
            injections[n] = complex(own.made - load, reactive)
        carried = self._link_flows(powers, first=first)
        lost_in_links = 0.0
        for link, power in zip(self._links, carried, strict=True):
            loss = link.loss_factor * power**2
            injections[self._index[link.start]] -= power + loss / 2
            injections[self._index[link.end]] += power - loss / 2
            lost_in_links += loss
        network = self._network if buses == self._buses else AcNetwork(self._names, buses, self._wires)
        flow = network.solve(injections)
        if flow is None:
            return {"converged": False, **dict.fromkeys(_FIGURES), "violations": [], "voltages": None, "angles": None}
        sizes = np.abs(flow.voltages)
        loads = [*np.maximum(np.abs(flow.sent), np.abs(flow.returned)).tolist(), *map(abs, carried)]
        rated = [(line, load) for line, load in zip(self._wires + self._links, loads, strict=True) if line.limit]
        return {
            "converged": True,
            "slack": float((flow.injections - injections).real.sum()),
            "losses": float((flow.sent + flow.returned).real.sum()) + lost_in_links,
            "loading": max((load / (line.limit or math.inf) for line, load in rated), default=None),
            "low": float(sizes.min()),
            "high": float(sizes.max()),
            "violations": [*_overloads(rated), *self._voltages_outside(flow)],
            "voltages": dict(zip(self._names, sizes.tolist(), strict=True)),
            "angles": dict(zip(self._names, np.degrees(np.angle(flow.voltages)).tolist(), strict=True)),
        }

    def _link_flows(self, powers: Sequence[_BusPowers], *, first: bool) -> list[float]:
        """A report gives them only for the current interval, and not for plain edges. The rest are worked out."""
        if not self._links:
            return []
        if first and all(link in self._given for link in self._links):
            return [self._given[link] for link in self._links]
        exports = [own.made - own.demand - own.line_loss for own in powers]
        flows: dict[Line, float] = {}
        pairs = ((self._index[a], self._index[b]) for a, b in self._edges)
        island_of = dict(zip(self._names, groups_of(len(self._names), pairs), strict=True))
        for island in {island_of[link.start] for link in self._links}:
            names = [name for name in self._names if island_of[name] == island]
            edges = {pair: lines for pair, lines in self._edges.items() if island_of[pair[0]] == island}
            loading = least_loading(PowerFlow(names, edges), [exports[self._index[name]] for name in names])
            flows.update(zip(loading.lines, loading.flows.tolist(), strict=True))
        return [(self._given.get(link) if first else None) or flows[link] for link in self._links]

    def _voltages_outside(self, flow: AcFlow) -> list[Report]:
        found: list[Report] = []
        for name, bus, size in zip(self._names, self._buses, np.abs(flow.voltages).tolist(), strict=True):
            limit = min(max(size, bus.min_voltage), bus.max_voltage)
            if abs(size - limit) > self._voltage_rounding:
                kind, side = ("low_voltage", "below") if size < limit else ("high_voltage", "above")
                text = f"bus {name} is at {size:.3f} per unit, {side} its {limit:g}"
                found.append({"kind": kind, "bus": name, "value": size, "limit": limit, "text": text})
        return sorted(found, key=lambda each: -abs(each["value"] - each["limit"]))


def _as_dispatched(bus: AcBus, powers: _BusPowers) -> AcBus:
    """Under `network: ac` only a reference holds a voltage. The others give the dispatch's reactive power."""
    if powers.voltage is None:
        return bus
    kind = "reference" if bus.type == "reference" else "load"
    return bus._replace(type=kind, voltage=powers.voltage, angle=powers.angle, reactive_output=powers.reactive)


def _overloads(rated: Sequence[tuple[Line, float]]) -> Iterator[Report]:
    for line, load in sorted(rated, key=lambda pair: -pair[1] / (pair[0].limit or math.inf)):
        if line.limit and load > (1 + OVERLOAD) * line.limit:
            carried, limit = (megavoltamperes(power) for power in (load, line.limit))
            text = f"line {line} carries {carried}, on a limit of {limit}"
            yield {"kind": "overload", "line": [line.start, line.end], "value": load, "limit": line.limit, "text": text}


def _edges_in_service(
    topology: Topology, report: Report, names: Sequence[str]
) -> tuple[dict[BusPair, list[Line]], Mapping[Line, float]]:
    """Each live edge's lines with the limits that they ended with, and the flows that the report gives them."""
    rows: dict[BusPair, list[dict[str, Any]]] = {}
    for row in report.get("lines", ()):
        rows.setdefault((row["from"], row["to"]), []).append(row)
    edges: dict[BusPair, list[Line]] = {}
    given: dict[Line, float] = {}
    for (a, b), lines in lines_among({name: replace(topology.buses[name], cut=()) for name in names}).items():
        is_live = b in report["buses"][a]["links"] if "links" in report["buses"][a] else b not in topology.buses[a].cut
        if not is_live:
            continue
        edges[a, b] = []
        for line in lines or [Line(a, b)]:
            own = rows.get((line.start, line.end))
            row = own.pop(0) if own else {"limit": line.limit, "flow": None}
            edges[a, b].append(line := replace(line, limit=row["limit"]))
            if row["flow"] is not None:
                given[line] = row["flow"]
    return edges, given
