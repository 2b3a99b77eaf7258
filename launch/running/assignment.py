"""What one process is given: its own buses' data and nothing of the others', made into nodes."""

import importlib
import importlib.util
import os
import sys
import traceback
from typing import Any, TypeVar

import msgspec

from ...broker.endpoint import Endpoint
from ...nodes.bus.node import Bus
from ...nodes.dispatch import Law
from ...nodes.framework.host import Guest
from ...nodes.framework.node import Node
from ..model.assignment import BusAssignment
from ..model.topology import NodeSpec, Topology

T = TypeVar("T")


class Assignment(msgspec.Struct, frozen=True):
    endpoint: Endpoint
    fleet: str
    buses: list[BusAssignment] = []
    nodes: list[NodeSpec] = []
    state_folder: str | None = None
    supervised: bool = True  # by a launcher, on standard input and output
    first: bool = False  # on a broker that has only just started
    keeps_state: bool = False  # its launcher's state folder is the user's, and outlasts the run
    devices: list[Any] = []  # drivers and the like, which `device_guests.py` reads

    @property
    def name(self) -> str:
        if self.buses:
            return f"bus-{self.buses[0].data.id}"
        if self.nodes:
            return f"node-{self.nodes[0].name}"
        return f"node-{self.devices[0]['role']}-{self.devices[0]['spec']['bus']}"

    def guests(self) -> list[Guest]:
        guests = [*map(bus_guest, self.buses), *map(node_guest, self.nodes)]
        if self.devices:
            from .device_guests import device_guest

            guests += map(device_guest, self.devices)
        return guests


def require_devices(topology: Topology, *, drive: bool, emulate: bool) -> None:
    """Raises ValueError if --drive or --emulate would have nothing to act on."""
    if (drive or emulate) and not (topology.wiring and topology.wiring.buses):
        raise ValueError(f"--{'emulate' if emulate else 'drive'} is for a topology with a `device` or a `meter`")


def bus_guest(given: BusAssignment, law: Law | None = None) -> Guest:
    spec, data = given.law, given.data
    if law is None and spec.kind:
        spec.require_no_coordinator()
        law = spec.kind(**spec.parameters)
    law = law or _make(spec.source or spec.name, Law, spec.parameters)
    for place, generator in data.every_generator():
        if why := law.objection(generator):
            raise ValueError(f"{spec.name} cannot dispatch generator {place + 1} of bus {data.id}: {why}")
    spec.require(type(law), given.network, private=given.private, planning=data.day is not None)
    options: dict[str, Any] = {"private": given.private, "state_period": given.state_period, "network": given.network}
    if given.agreement:
        options["terms"] = given.agreement
    return Guest(data.id, _bus_class(given)(data, law, spec.name, **options))


def _bus_class(given: BusAssignment) -> type[Bus]:
    """Each is imported only by a process that needs it."""
    if given.data.day and given.agreement:
        from ...nodes.bus.agreeing_planning import AgreeingPlanningBus

        return AgreeingPlanningBus
    if given.data.day:
        from ...nodes.bus.planning import PlanningBus

        return PlanningBus
    if given.agreement:
        from ...nodes.bus.agreeing import AgreeingBus

        return AgreeingBus
    return Bus


def node_guest(spec: NodeSpec) -> Guest:
    return Guest(spec.name, _make(spec.source, Node, {}), spec.parameters)


def explain(error: Exception) -> str:
    """An error in a user's code, with the line of theirs that raised it."""
    own = os.path.dirname(os.path.dirname(os.path.dirname(os.path.abspath(__file__))))
    ours = tuple(os.path.join(own, folder, "") for folder in ("broker", "nodes"))
    frames = [
        f for f in traceback.extract_tb(error.__traceback__)[1:] if not f.filename.startswith((*ours, "<", __file__))
    ]
    place = f" ({frames[-1].filename}:{frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{place}"


def _make(source: str, base: type[T], parameters: dict[str, Any]) -> T:
    """An instance of a user's class. This is the only place that runs their files."""
    place, _, name = source.rpartition(":")
    try:
        kind = getattr(_import(place), name, None)
        if isinstance(kind, type) and issubclass(kind, base):
            return kind(**parameters)
    except Exception as error:
        raise ValueError(f"cannot load {source}: {explain(error)}") from error
    raise ValueError(f"{place} has no class {name} that extends {base.__name__}")


def _import(place: str) -> object:
    if not place.endswith(".py"):
        return importlib.import_module(place)
    # The time is in the name, so that a notebook sees an edit.
    key = f"gridfleet_user_{abs(hash((place, os.stat(place).st_mtime_ns)))}"
    if key not in sys.modules:
        if (folder := os.path.dirname(place)) not in sys.path:
            sys.path.append(folder)
        spec = importlib.util.spec_from_file_location(key, place)
        assert spec and spec.loader
        module = sys.modules[key] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules[key]
            raise
    return sys.modules[key]
