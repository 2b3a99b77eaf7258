"""A site's real buses, drivers and balancer in virtual time, against a simulated plant that has its own truth."""

import dataclasses
from collections.abc import Callable

from msgspec.structs import replace

from ...broker.virtual import Network
from ...nodes.bus.data import BusData
from ...nodes.bus.messages import AgreementTerms
from ...nodes.devices.emulators.machine import USUAL_DELAYS, Delays, Machine
from ...nodes.devices.emulators.node import Emulator
from ...nodes.devices.emulators.truth import Truth
from ...nodes.devices.specs import BusDevices, Device, Kind, MqttReading, MqttSetpoint, Wiring
from ...nodes.framework.host import Guest
from ...nodes.framework.node import Node
from ..model.topology import Topology
from ..study.tuning import plan
from .device_guests import DeviceNode, device_guest, plants_of
from .drivers import device_nodes
from .simulation import Simulation


class ClosedLoop(Simulation):
    """`plant` is that of the first site, and `plants` has each bus's. Devices start at once, as the buses do."""

    def __init__(
        self,
        topology: Topology,
        truth: Truth | None = None,
        *,
        delays: Delays = USUAL_DELAYS,
        step: float = 0.1,
        tick: float | None = None,
        with_twin: bool = True,
    ) -> None:
        """The plant moves every `step` seconds, and drivers look at it every `tick`, which may be up to a second.

        With no `truth` it is that of `--emulate`. Every device must speak MQTT, which `with_devices` sees to.
        """
        if topology.wiring is None:
            raise ValueError("a closed loop needs a topology with a `device` or a `meter`")
        if any(device.sunspec for bus in topology.wiring.buses.values() for _, _, device in bus.each()):
            raise ValueError("SunSpec does not run in virtual time")
        super().__init__(plan(topology), Network())
        made = device_nodes(topology, topology.buses, drive=True, emulate=True, own_broker=True, logs_events=False)
        self.plants = plants_of(made.emulators, with_twins=with_twin)
        self.plant = self.plants[next(iter(topology.wiring.sites or self.plants))]
        self.running: dict[str, Node] = {}  # the nodes of the devices, such as `balancer-house`
        self._makers: dict[str, Callable[[], Guest]] = {}
        for plant in self.plants.values():
            plant.set_delays(delays)
        for node in made.emulators:
            self._attach(Guest(node.name, Emulator(self.plants[node.spec.bus], node.spec.bus, truth, step)))
        for node in made.drivers + made.balancers:
            self._add(replace(node, spec=replace(node.spec, tick=tick or node.spec.tick)))

    def _add(self, node: DeviceNode) -> None:
        self._makers[node.name] = lambda: device_guest(node)
        self.start(node.name)

    def _attach(self, guest: Guest) -> None:
        guest.node.attach(self.runtime, guest.name)
        self.running[guest.name] = guest.node

    def start(self, name: str) -> None:
        """A driver or a balancer, afresh."""
        self._attach(self._makers[name]())

    def kill(self, name: str) -> None:
        """As a signal would: it has no chance to release anything."""
        context = self.running.pop(name).context
        context.running = False
        while context.cleanups:
            context.cleanups.popitem()[1]()

    def machine(self, bus: str, name: str) -> Machine:
        """By its device's name, such as `meter` or `battery 1`."""
        return self.plants[bus].buses[bus].machines[name]


def with_devices(topology: Topology) -> Topology:
    """With a device by MQTT for every asset, in place of any that it has, and the first connection's meter."""
    connected = next((name for name, bus in topology.buses.items() if bus.connection), None)
    if connected is None:
        raise ValueError("no bus has a `connection`, so there is no meter to follow")
    buses = {name: _devices(bus, f"plant/{n}") for n, (name, bus) in enumerate(topology.buses.items())}
    meter = Device(power=MqttReading(("plant/meter",), "W"), positive="import")
    buses[connected] = replace(buses[connected], meter=meter)
    wiring = Wiring(buses, sites={connected: tuple(name for name in buses if name != connected)})
    return dataclasses.replace(topology, wiring=wiring, agreement=topology.agreement or AgreementTerms())


def _devices(bus: BusData, root: str) -> BusDevices:
    def device(kind: Kind, place: int) -> Device:
        topic = f"{root}/{kind}/{place}"
        is_sunlit = kind == "generator" and bus.day is not None and len(bus.day.outlooks[place].max) > 1
        return Device(
            power=MqttReading((f"{topic}/power",), "W"),
            stored=MqttReading((f"{topic}/charge",), "%") if kind == "battery" else None,
            setpoint=MqttSetpoint(f"{topic}/set", "W", "limit" if is_sunlit else "power", release="own", timeout=60.0),
        )

    return BusDevices(
        generator={place: device("generator", place) for place in range(len(bus.own_generators))},
        battery={place: device("battery", place) for place in range(bus.count("battery"))},
        deferrable={place: device("deferrable", place) for place in range(bus.count("deferrable"))},
    )
