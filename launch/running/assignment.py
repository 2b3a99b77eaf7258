"""What one process is given: its own buses' data and nothing of the others', made into nodes."""

from typing import Any

import msgspec

from ...broker.endpoint import Endpoint
from ...nodes.bus.node import Bus
from ...nodes.dispatch import Law
from ...nodes.framework.host import Guest
from ...nodes.framework.node import Node
from ..model.assignment import BusAssignment
from ..model.classes import instance, law_class, load_class
from ..model.topology import NodeSpec, Topology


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
    forecasts: list[Any] = []  # the nodes of feeds and of tables, which `forecast_nodes.py` reads
    companions: list["Assignment"] = []  # processes that a worker with no launcher starts and keeps going

    @property
    def name(self) -> str:
        if self.buses:
            return f"bus-{self.buses[0].data.id}"
        if self.nodes:
            return f"node-{self.nodes[0].name}"
        if self.forecasts:
            return f"node-{self.forecasts[0]['role']}-{self.forecasts[0]['bus']}"
        return f"node-{self.devices[0]['role']}-{self.devices[0]['spec']['bus']}"

    def guests(self) -> list[Guest]:
        guests = [*map(bus_guest, self.buses), *map(node_guest, self.nodes)]
        if self.devices:
            from .device_guests import device_guest

            guests += map(device_guest, self.devices)
        if self.forecasts:
            from .forecast_nodes import forecast_guest

            guests += map(forecast_guest, self.forecasts)
        return guests


def require_devices(topology: Topology, *, drive: bool, emulate: bool) -> None:
    """Raises ValueError if --drive or --emulate would have nothing to act on."""
    if (drive or emulate) and not (topology.wiring and topology.wiring.buses):
        raise ValueError(f"--{'emulate' if emulate else 'drive'} is for a topology with a `device` or a `meter`")


def bus_guest(given: BusAssignment, law: Law | None = None) -> Guest:
    spec = given.law
    data = given.data
    if law is None and spec.kind:
        spec.require_no_coordinator()
        law = spec.kind(**spec.parameters)
    law = law or instance(law_class(spec), spec.source or spec.name, spec.parameters)
    for place, generator in data.every_generator():
        if why := law.objection(generator):
            raise ValueError(f"{spec.name} cannot dispatch generator {place + 1} of bus {data.id}: {why}")
    spec.require(type(law), given.network, private=given.private, planning=data.day is not None)
    bus = Bus(
        data,
        law,
        spec.name,
        private=given.private,
        state_period=given.state_period,
        network=given.network,
        terms=given.agreement,
    )
    return Guest(data.id, bus)


def node_guest(spec: NodeSpec) -> Guest:
    return Guest(spec.name, instance(load_class(spec.source, Node), spec.source, {}), spec.parameters)
