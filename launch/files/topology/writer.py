"""A topology as an editable file, which reads back to exactly the same values."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, cast

import msgspec

from ....nodes.bus.data import BusData
from ....nodes.bus.messages import AssetKind
from ....nodes.bus.setting import Setting
from ....nodes.bus.setting_values import outlook_of, value_of
from ....nodes.dispatch.model.ac_bus import AcBus
from ....nodes.dispatch.model.connection import Connection
from ....nodes.dispatch.model.deferrable import Deferrable, clock_text
from ....nodes.dispatch.model.generator import Generator
from ....nodes.dispatch.model.horizon import BusForecast, GeneratorForecast, Horizon
from ....nodes.dispatch.model.lines import DEFAULT_BASE, BusPair, Line
from ....nodes.dispatch.model.local_time import iso
from ....nodes.feeds.origin import Origin, Origins
from ...model.communication import Impairments
from ...model.graphs import gives_the_same_order, joining_order
from ...model.topology import FORMAT, LawSpec, Step, Topology, edges_among
from .ac import BUS_AC_KEYS
from .feeds import renewed_fields

_NOT_TEXT = ("null", "true", "false", "yes", "no", "on", "off")  # to YAML, unless they are quoted


def _text(text: str, *, free: bool = False) -> str:
    """`free` text has no key to say that it is text, so it must not look like a number."""
    word = re.fullmatch(r"[A-Za-z][\w-]*", text) and text.lower() not in _NOT_TEXT
    if word or (not free and re.fullmatch(r"0|[1-9][0-9]*", text)):
        return text
    return '"' + "".join(f"\\{c}" if c in '"\\' else c if c.isprintable() else f"\\U{ord(c):08x}" for c in text) + '"'


def _flow(value: Any) -> str:
    if isinstance(value, str):
        return value if isinstance(value, _Id) else _text(value, free=True)
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_text(k)}: {_flow(v)}" for k, v in cast(Mapping[str, Any], value).items()) + "}"
    if isinstance(value, Sequence):
        return "[" + ", ".join(map(_flow, cast(Sequence[Any], value))) + "]"
    if hasattr(value, "tolist"):  # numpy, in the parameters of a user's law
        return _flow(value.tolist())
    return repr(value) if isinstance(value, float) else msgspec.json.encode(value, enc_hook=repr).decode()


class _Id(str):
    """Text that is already written out."""


def _id(name: str) -> _Id:
    return _Id(_text(name))


def _series(values: Sequence[float | None], endless: str = "") -> Any:
    written = [_Id(endless) if value is None else value for value in values]
    return written if len(written) > 1 else written[0]


def _generator(generator: Generator, outlook: GeneratorForecast) -> dict[str, Any]:
    fields: dict[str, Any] = msgspec.to_builtins(generator)
    fields |= {"min": _series(outlook.min, "-.inf"), "max": _series(outlook.max, ".inf")}
    if len(outlook.linear) > 1:
        fields["cost"]["linear"] = outlook.linear
    fields |= {key: value for key in ("ramp", "initial_output") if (value := getattr(outlook, key)) is not None}
    return {key: value for key, value in fields.items() if key != "loss" or value}


def _horizon(horizon: Horizon, days: Mapping[str, BusForecast], origins: Mapping[str, Origins]) -> str:
    fields: dict[str, Any] = {"step": _Id(f"{horizon.step!r} s"), "intervals": horizon.intervals}
    if horizon.pace != horizon.step:
        fields["pace"] = horizon.pace
    if horizon.dated:
        first = horizon.begins(horizon.interval)
        fields["start"] = "now" if horizon.wall_clock else iso(first + horizon.elapsed, horizon.zone)
        fields |= {"timezone": horizon.timezone, "first": iso(first, horizon.zone)}
        known = [
            day.gaps[setting][0][0] if setting in day.gaps else end
            for bus, day in days.items()
            for setting, end in day.known.items()
            if not origins.get(bus, {}).get(setting, Origin()).feed
        ]
        if known:
            fields["until"] = iso(horizon.begins(min(known)), horizon.zone)
        return _flow(fields)
    if horizon.clock:
        fields["first"] = clock_text(horizon.clock)
    lengths = {len(series) for day in days.values() for series in day.series}
    if cycle := max(lengths - {1, horizon.intervals}, default=None):
        fields["cycle"] = cycle
    return _flow(fields)


def _connection(bus: BusData, places: Connection[int]) -> dict[str, Any]:
    imported = outlook_of(bus, places.imported)
    exports = [None if low is None else -low + 0.0 for low in outlook_of(bus, places.exported).min]
    limits = {"import": _series(imported.max, ".inf"), "export": _series(exports, ".inf")}
    return limits | {"buy": _series(imported.linear), "sell": _series(bus.sell or ())}


def _load(load: Deferrable) -> dict[str, Any]:
    fields = {"energy": load.energy, "power": load.power, "from": clock_text(load.start), "by": clock_text(load.by)}
    if load.min_power:
        fields["min_power"] = load.min_power
    return fields


def _assets(bus: BusData, ac: AcBus | None) -> dict[AssetKind, list[dict[str, Any]]]:
    """The keys of each generator, battery and load, but for its `device`."""
    generators = [_generator(each, outlook_of(bus, place)) for place, each in enumerate(bus.own_generators)]
    for generator, limits in zip(generators, ac.reactive_limits if ac else (), strict=False):
        if limits:
            generator |= {"reactive_min": _series(limits[:1], "-.inf"), "reactive_max": _series(limits[1:], ".inf")}
    assets: dict[AssetKind, list[dict[str, Any]]] = {"generator": generators, "battery": [], "deferrable": []}
    if bus.day:
        assets["battery"] = [msgspec.to_builtins(battery) for battery in bus.day.batteries]
        assets["deferrable"] = [_load(load) for load in bus.day.deferrable]
    for kind, entries in assets.items():
        for place, entry in enumerate(entries):
            if name := bus.name_of(kind, place):
                entries[place] = {"name": name} | entry
    return assets


def _renewed(
    bus: BusData, origins: Origins, fields: dict[str, Any], generators: list[dict[str, Any]], folder: Path | None
) -> None:
    """Put each feed, and each series that is learned, in the place of its values."""
    for name, origin in origins.items():
        if not origin.is_renewed:
            continue
        setting = Setting.parse(name)
        written = renewed_fields(origin, value_of(bus, setting).series, lambda each: _series(each, ".inf"), folder)
        if setting.key == "demand":
            fields["demand"] = written
        elif setting.kind is None:
            fields["connection"][setting.key] = written
        elif setting.key == "cost":
            generators[setting.place]["cost"]["linear"] = written
        else:
            generators[setting.place][setting.key] = written


def _bus(bus: BusData, topology: Topology, folder: Path | None) -> list[str]:
    plain = BusData(bus.id)
    keys = ("demand", "period", "gain", "initial_lambda", "online")
    fields: dict[str, Any] = {key: getattr(bus, key) for key in keys if getattr(bus, key) != getattr(plain, key)}
    if bus.id in topology.laws:
        fields["law"] = _law(topology.laws[bus.id], folder)
    if outside := [name for name in bus.neighbours if name not in topology.buses]:
        fields["neighbours"] = [_id(name) for name in outside]
    if bus.day and len(bus.day.demand) > 1:
        fields["demand"] = bus.day.demand
    ac = topology.ac.get(bus.id)
    assets = _assets(bus, ac)
    if assets["battery"]:
        fields["batteries"] = assets["battery"]
    if assets["deferrable"]:
        fields["deferrable"] = assets["deferrable"]
    if ac:
        fields["ac"] = {key: getattr(ac, key) for key in BUS_AC_KEYS if getattr(ac, key) != ac._field_defaults[key]}
    if bus.connection:
        fields["connection"] = _connection(bus, bus.connection)
    _renewed(bus, topology.origins.get(bus.id, {}), fields, assets["generator"], folder)
    if topology.wiring and bus.id in topology.wiring.buses:
        from .wiring import device_fields

        for kind, place, device in topology.wiring.buses[bus.id].each():
            if kind != "meter":
                assets[kind][place]["device"] = device_fields(device, kind)
            elif bus.id in topology.wiring.sites:
                fields["connection"]["meter"] = device_fields(device, kind)
            else:
                fields["meter"] = device_fields(device, kind)
    if not assets["generator"]:
        return [f"  {_text(bus.id)}: {_flow(fields)}"]
    return [
        f"  {_text(bus.id)}:",
        *(f"    {key}: {_flow(value)}" for key, value in fields.items()),
        "    generators:",
        *(f"      - {_flow(generator)}" for generator in assets["generator"]),
    ]


def _line(line: Line, base: float, place: int) -> str:
    fields: dict[str, Any] = msgspec.to_builtins(line) | {"from": _id(line.start), "to": _id(line.end)}
    fields |= {"base": line.base, "number": line.number or place}
    usual = {"base": base, "number": place}
    return _flow({key: value for key, value in fields.items() if value != usual.get(key)})


def _source(source: str, folder: Path | None) -> str:
    place, _, name = source.rpartition(":")
    if place.endswith(".py"):
        place = os.path.relpath(place, folder) if folder else os.path.basename(place)
    return f"{place}:{name}"


def _law(law: LawSpec, folder: Path | None) -> dict[str, Any]:
    fields: dict[str, Any] = {"name": law.name} if law.name else {}
    if law.source:
        fields["class"] = _source(law.source, folder)
    return fields | law.parameters


def _edge(pair: BusPair, impairment: Mapping[str, float] | None = None) -> str:
    first, second = map(_id, pair)
    return _flow({"from": first, "to": second, **impairment} if impairment else [first, second])


def _edges(topology: Topology) -> list[str]:
    """Those that are no lines, or all of them where the buses would otherwise get their neighbours in another order.

    That order decides a simulation's rounding, and which of its messages are lost.
    """
    impaired: Impairments = {} if topology.communication else topology.impairments
    wires = [(line.start, line.end) for line in topology.lines]
    plain = {frozenset(pair) for pair in edges_among(topology.buses)} - {frozenset(pair) for pair in wires}
    in_order = joining_order(topology.buses)
    pairs = [pair for pair in in_order if frozenset(pair) in plain or pair in impaired or pair[::-1] in impaired]
    if not gives_the_same_order(topology.buses, [*pairs, *wires]):
        pairs = in_order
    return [_edge(pair, _impairment(impaired, pair, directed=False)) for pair in pairs]


def _impairment(impairments: Impairments, pair: BusPair, *, directed: bool) -> dict[str, float]:
    own = dict(impairments.get(pair, {}))
    if not directed:
        own |= impairments.get((pair[1], pair[0]), {})
    return own


def _communication(topology: Topology) -> list[str]:
    communication = topology.communication
    if communication is None:
        return []
    lines = ["  directed: true"] if communication.directed else []
    if isinstance(communication.edges, str) and not topology.impairments:
        return [*lines, f"  edges: {communication.edges}"]
    edges = [
        f"    - {_edge(pair, _impairment(topology.impairments, pair, directed=communication.directed))}"
        for pair in topology.edges
    ]
    return [*lines, "  edges:" if edges else "  edges: []", *edges]


def _step(step: Step) -> str:
    target: Any = _id(step.target)
    if step.kind == "edge":
        target = [target, _id(step.other)] if step.target else _Id("all")
    return _flow({"at": step.at, step.kind: target, step.setting: step.value})


def to_yaml(topology: Topology, folder: Path | None = None) -> str:
    """Users' classes are named relative to `folder`, or with no folder by file name alone."""
    law = topology.law
    lines = [
        "# Powers are in MW, costs per hour and times in seconds.",
        f"version: {FORMAT}",
        f"name: {_text(topology.name)}",
    ]
    if law.kind and topology.communication and topology.communication.optional:
        topology = topology.both_ways(f"the {law.name} law")
        lines.insert(1, f"# Note: {topology.notes[-1]}.")
    if law != LawSpec():
        lines.append(f"law: {_flow(_law(law, folder))}")
    lines += [f"{key}: {_flow(value)}" for key in ("period", "duration") if (value := getattr(topology, key))]
    if topology.telemetry != "full":
        lines.append(f"telemetry: {topology.telemetry}")
    if topology.agreement:
        lines.append(f"agreement: {_flow(msgspec.to_builtins(topology.agreement) or True)}")
    if topology.wiring:
        from .wiring import top_level_fields

        lines += [f"{key}: {_flow(value)}" for key, value in top_level_fields(topology.wiring, folder).items()]
    buses = topology.buses.values()
    wires = topology.lines
    if topology.horizon:
        days = {bus.id: bus.day for bus in buses if bus.day}
        lines.append(f"horizon: {_horizon(topology.horizon, days, topology.origins)}")
    base = wires[0].base if wires else DEFAULT_BASE
    if wires or topology.network != "none":
        lines += [f"network: {topology.network}", f"base: {_flow(base)}"]
    sections = {
        "buses": [line for bus in buses for line in _bus(bus, topology, folder)],
        "edges": [f"  - {edge}" for edge in _edges(topology)],
        "lines": [f"  - {_line(line, base, place)}" for place, line in enumerate(wires, 1)],
        "communication": _communication(topology),
        "scenario": [f"  - {_step(step)}" for step in topology.scenario],
        "nodes": [
            f"  - {_flow({'name': node.name, 'class': _source(node.source, folder), 'parameters': node.parameters})}"
            for node in topology.nodes
        ],
    }
    for key, section in sections.items():
        lines += [f"{key}:", *section] if section else []
    return "\n".join(lines) + "\n"


def save(topology: Topology, path: str | Path, *, overwrite: bool = False) -> None:
    """Write a topology file. An existing one is replaced only on request, and only by a complete file."""
    path = Path(path)
    if path.suffix.lower() not in (".yaml", ".yml"):
        raise ValueError(f"{path} would hold YAML; end its name with .yaml")
    if os.path.lexists(path) and not overwrite:
        raise ValueError(f"{path} exists; choose another name, or give --force to replace it")
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        draft.write_text(to_yaml(topology, path.absolute().parent), "utf-8")
        draft.replace(path)
    except OSError as error:
        draft.unlink(missing_ok=True)
        raise ValueError(f"cannot write {path}: {error.strerror}") from None
