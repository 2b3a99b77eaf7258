"""Keys of a topology that a program or the command line gives, for a topology that is already read."""

import dataclasses
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

from msgspec.structs import replace

from ....nodes.dispatch.laws import LAWS, Law
from ....nodes.framework.text import quoted, suggest
from ...model.communication import IMPAIRMENTS
from ...model.topology import LawSpec, Topology
from ..syntax.faults import Log
from ..syntax.tree import from_python
from ..syntax.values import Values
from .caveats import with_caveats
from .communication import read_communication
from .grid import Grid
from .horizon import HorizonReader
from .laws import read_law
from .starting import Start
from .steps import Steps

LawChoice = str | type[Law] | Mapping[str, Any] | LawSpec


def chosen_law(choice: object, base: LawSpec) -> LawSpec:
    """From a name, `file.py:Class`, a class, or a mapping like a file's. One with neither amends `base`."""
    if isinstance(choice, LawSpec):
        return choice
    if isinstance(choice, str) and ":" not in choice:
        if choice == base.name:
            return base
        if choice not in LAWS:
            raise ValueError(f"no law {quoted(choice)}; {suggest(choice, LAWS)}, or write file.py:Class")
    keys: dict[str, Any]
    if isinstance(choice, Mapping):
        keys = dict(cast(Mapping[str, Any], choice))
    elif isinstance(choice, str):
        keys = {"class" if ":" in choice else "name": choice}
    elif isinstance(choice, type):
        keys = {"class": choice}
    else:
        hint = "; give its class, since each bus makes an instance of its own" if isinstance(choice, Law) else ""
        raise ValueError(f"a law is a name, a class, a mapping or file.py:Class, and not {type(choice).__name__}{hint}")
    if isinstance(keys.get("class"), type):
        own = _of_class(keys.pop("class"))
        if own.source:
            own = replace(own, name=str(keys.pop("name", own.name)))
        if own.source or base.kind is not own.kind:
            base = own
    log = Log()
    law = read_law(Values(log), from_python(keys, "law"), base, Path())
    log.check()
    if law.source:  # a user's parameters may be anything, and stay just as they were given
        own_keys = keys.keys() - {"class", "name", "gain", "price_cap"}
        law = replace(law, parameters=law.parameters | {key: keys[key] for key in own_keys if _is_object(keys[key])})
    return law


def _is_object(value: object) -> bool:
    return not isinstance(value, str | int | float)


def _of_class(kind: type) -> LawSpec:
    if not issubclass(kind, Law):
        raise ValueError(f"{kind.__name__} does not extend Law")
    for name, own in LAWS.items():
        if own is kind:
            return LawSpec(name)
    place = getattr(sys.modules.get(kind.__module__), "__file__", None) or kind.__module__
    return LawSpec(kind.__name__, source=f"{place}:{kind.__name__}", given=kind)


def with_keys(topology: Topology, *, communication: object = None, scenario: object = None) -> Topology:
    """Each is as a file has it, and replaces the file's. A new scenario also does away with the file's duration."""
    log = Log()
    values = Values(log)
    reader = HorizonReader(values, None, topology.horizon, lambda _: None, Start())
    grid = Grid(values, topology, (), reader, partial=False)
    if communication is not None:
        talking = read_communication(values, grid, from_python(_as_keys(communication), "communication"))
        log.check()
        if talking:
            grid.join_islands(talking)
        drafts = grid.drafts
        buses = {name: replace(bus, neighbours=tuple(drafts[name].neighbours)) for name, bus in topology.buses.items()}
        topology = dataclasses.replace(topology, buses=buses, communication=talking, impairments=grid.impairments)
    if scenario is not None:
        steps = Steps(values, grid, [node.name for node in topology.nodes])
        for entry in values.items(from_python(scenario, "scenario"), "the scenario"):
            steps.add(entry)
        played = steps.finish(topology.buses, topology.communication)
        topology = dataclasses.replace(topology, scenario=played, duration=None, rows=())
    log.check()
    return with_caveats(dataclasses.replace(topology, notes=tuple(dict.fromkeys((*topology.notes, *log.notes)))))


def graph_edges(graph: Any) -> list[dict[str, Any]]:
    """The edges of a networkx graph as a file lists them, each with any delay, jitter and loss of its own."""
    return [
        {"from": str(first), "to": str(second)} | {key: data[key] for key in IMPAIRMENTS if key in data}
        for first, second, data in graph.edges(data=True)
        if first != second
    ]


def _as_keys(communication: Any) -> object:
    if hasattr(communication, "is_directed"):
        return {"edges": graph_edges(communication), "directed": communication.is_directed()}
    return communication
