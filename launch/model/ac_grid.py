"""Deciding what a topology's AC data leave open: each bus's type, and which reactive power a dispatch may choose."""

import dataclasses
from collections.abc import Mapping, Sequence

from msgspec.structs import replace

from ...nodes.bus.data import BusData
from ...nodes.dispatch.model.ac_bus import AcBus, AcData, ReactiveLimits
from ...nodes.dispatch.model.ac_lines import half_lines
from ...nodes.dispatch.model.lines import Line, groups_of
from .topology import Topology

_UNLIMITED: ReactiveLimits = None, None
_NONE: ReactiveLimits = 0.0, 0.0


def typed_buses(topology: Topology, names: Sequence[str], wires: Sequence[Line]) -> tuple[dict[str, AcBus], list[str]]:
    """Each of these buses with a type, and the notes on what was assumed.

    Each set of buses that `wires` join needs a reference. With data it is MATPOWER's choice, the first generator bus.
    A set that reaches a bus which runs elsewhere may have its reference there, and is left alone.
    """
    buses = {name: _typed(topology.ac.get(name, AcBus()), topology.buses[name]) for name in names}
    everyone = list(dict.fromkeys([*names, *(end for line in wires for end in (line.start, line.end))]))
    index = {name: n for n, name in enumerate(everyone)}
    zones: dict[int, list[str]] = {}
    pairs = ((index[line.start], index[line.end]) for line in wires)
    for name, zone in zip(everyone, groups_of(len(everyone), pairs), strict=True):
        zones.setdefault(zone, []).append(name)

    def fitness(name: str) -> tuple[bool, bool, float]:
        bus = topology.buses[name]
        by_data = topology.ac.get(name, AcBus()).type is not None
        size = 0.0 if by_data else sum(generator.high for generator in bus.generators)
        return buses[name].type == "generator", bus.connection is not None, size

    notes: list[str] = []
    for members in zones.values():
        if all(name in buses and buses[name].type != "reference" for name in members):
            chosen = max(members, key=fitness)
            buses[chosen] = buses[chosen]._replace(type="reference")
            if len(members) > 1:
                notes.append(f"bus {chosen} was taken for a reference bus")
    return buses, notes


def _typed(ac: AcBus, bus: BusData) -> AcBus:
    has_source = bool(bus.generators or (bus.day and bus.day.batteries))
    return ac if ac.type else ac._replace(type="generator" if has_source else "load")


def _wires(topology: Topology) -> list[Line]:
    return [line for line in topology.lines if line.reactance is not None]


def decided(topology: Topology) -> Mapping[str, AcBus]:
    """Each bus's AC data as a file that holds only that bus must give them. They count only under `network: ac`."""
    if topology.network != "ac":
        return {}
    return typed_buses(topology, list(topology.buses), _wires(topology))[0]


def with_ac_data(topology: Topology) -> Topology:
    """Give each bus its `AcData` under `network: ac`, and take them away otherwise. Raises ValueError."""
    if topology.network != "ac":
        if not any(bus.ac for bus in topology.buses.values()):
            return topology
        return dataclasses.replace(topology, buses={n: replace(bus, ac=None) for n, bus in topology.buses.items()})
    wires = _wires(topology)
    typed, notes = typed_buses(topology, list(topology.buses), wires)
    buses: dict[str, BusData] = {}
    unknown: list[str] = []  # the buses with a generator whose reactive power nobody has given
    for name, bus in topology.buses.items():
        is_on_a_line = bool(half_lines(name, bus.lines))
        data = _ac_data(typed[name], _reactive_limits(topology, bus, typed[name]))
        buses[name] = replace(bus, ac=data)
        if is_on_a_line and not data.reference and None in _given_limits(bus, typed[name]):
            unknown.append(name)
    if not topology.lines or (not wires and len(buses) > 1):
        notes.append("no line has a reactance, so there are no voltages, and ac gives the same answer as dc-losses")
    elif not topology.buses.keys() <= topology.ac.keys():
        notes.append("buses with no `ac` data were taken to need no reactive power, and to allow 0.9 to 1.1 per unit")
    if unknown:
        more = f" and {len(unknown) - 1} more" if len(unknown) > 1 else ""
        notes.append(f"generators with no reactive_min or reactive_max give no reactive power: bus {unknown[0]}{more}")
    notes += _unguarded(topology, typed)
    return dataclasses.replace(topology, buses=buses, notes=tuple(dict.fromkeys([*topology.notes, *notes])))


def _unguarded(topology: Topology, typed: Mapping[str, AcBus]) -> list[str]:
    """Notes on where a real voltage may pass its limits, although the dispatch holds all that it knows of."""
    notes: list[str] = []
    for name, ac in typed.items():
        if ac.type == "reference" and not ac.adjustable and not ac.min_voltage <= ac.voltage <= ac.max_voltage:
            notes.append(
                f"bus {name} holds {ac.voltage:g} per unit, outside its own limits of {ac.min_voltage:g} to "
                f"{ac.max_voltage:g}; correct its `voltage`, or write `adjustable: true`"
            )
    links = [line for line in topology.lines if line.reactance is None and (line.resistance or line.charging)]
    if links and _wires(topology):
        more = f" (and {len(links) - 1} more)" if len(links) > 1 else ""
        notes.append(
            f"line {links[0]}{more} has no reactance, so it is taken for a converter, and no voltage falls along it; "
            "if it is a cable, give it a reactance, which may be 0"
        )
    wiring = topology.wiring
    if wiring and wiring.balancing:
        for name, behind in wiring.sites.items():
            if any(other in wiring.buses for other in behind):
                notes.append(
                    f"the balancer of bus {name} moves devices off their agreed setpoints, and knows no voltages; "
                    "write `balancing: false` to keep to the setpoints"
                )
    return notes


def _given_limits(bus: BusData, ac: AcBus) -> list[ReactiveLimits | None]:
    count = len(bus.generators)
    return [*ac.reactive_limits, *[None] * count][:count]


def _reactive_limits(topology: Topology, bus: BusData, ac: AcBus) -> list[ReactiveLimits]:
    """Where none are given, a reference has no limit, and any other bus gives no reactive power.

    At a reference, that falls to the connection if there is one, and to the batteries if there is no generator.
    """
    is_reference = ac.type == "reference"
    if not bus.generators:
        return [_UNLIMITED] if is_reference and bus.day and bus.day.batteries else []
    driven: set[int] = set()
    if topology.wiring and bus.id in topology.wiring.buses:
        driven = {place for kind, place, _ in topology.wiring.buses[bus.id].each() if kind == "generator"}
    limits: list[ReactiveLimits] = []
    for place, given in enumerate(_given_limits(bus, ac)):
        makes_up = is_reference and (bus.connection is None or place == bus.connection.imported)
        if given is None:
            limits.append(_UNLIMITED if makes_up else _NONE)
        elif place in driven and not makes_up:
            limits.append(_nearest_zero(given))
        else:
            limits.append(given)
    return limits


def _nearest_zero(limits: ReactiveLimits) -> ReactiveLimits:
    """A driver writes no reactive power, so a real device is taken to stay at the least that its limits allow."""
    low, high = limits
    fixed = max(low or 0.0, 0.0) + min(high or 0.0, 0.0)
    return fixed, fixed


def _ac_data(ac: AcBus, limits: Sequence[ReactiveLimits]) -> AcData:
    is_reference = ac.type == "reference"
    holds = is_reference and not ac.adjustable
    return AcData(
        min_voltage=ac.voltage if holds else ac.min_voltage,
        max_voltage=ac.voltage if holds else ac.max_voltage,
        reference=is_reference,
        reactive_ratio=ac.reactive_ratio,
        reactive_demand=ac.reactive_demand,
        conductance=ac.conductance,
        susceptance=ac.susceptance,
        reactive_limits=tuple(limits),
    )
