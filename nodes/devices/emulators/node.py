"""The node that stands in for all of one bus's devices: it puts that bus's part of a plant behind their ports.

Unless it is given another truth, the demand and the sun are what the bus's own data gives for the present, so that
commands and scenarios change them too, with kettles and clouds on top.
"""

import random
from typing import Any

import msgspec

from ....broker.topics import escape
from ...bus.messages import Amount, BusSetpoint, BusStatus
from ...framework.commands import Refused
from ...framework.node import Node
from ...framework.pubsub import Message
from ..brokers import DeviceBrokerLink
from ..specs import split_address
from ..targets import unwired_intake
from .faults import Distortion, Fault, faults_in
from .machine import Machine, Report
from .mqtt import Speaker, as_bytes
from .plant import Plant
from .quirks import Quirk
from .sunspec import Image
from .truth import Surprises, Truth

_STATE = 0.5  # seconds between two of its states
_KETTLE = 0.2  # of the most that could pass its meter


class _State(msgspec.Struct):
    """As much of another emulator's as a meter needs."""

    intake: Amount = msgspec.field(name="import")


class Emulator(Node):
    def __init__(self, plant: Plant, bus: str, truth: Truth | None = None, step: float = 0.1) -> None:
        """The emulators of one site share its `plant`, which moves every `step` seconds."""
        self._plant = plant
        self._bus = plant.buses[bus]
        self._spec = self._bus.spec
        self._step = step
        self._is_watched = truth is None  # from outside its process
        self._bus.truth = truth or Truth(self._true_demand, self._true_sun, self._is_home)
        self._demand = self._bus.site.demand
        self._available = self._bus.site.available
        self._surprises = Surprises(bus, _KETTLE * self._bus.site.size)
        self._random = random.Random(bus)
        self._shown: dict[Machine, Report] = {}  # the last of each

    def start(self) -> None:
        spec = self._spec
        self._sun = self.declare_parameter("sun", 1.0)  # as a share of the forecast
        self._extra = self.declare_parameter("extra_demand", 0.0)  # MW that no forecast has
        self._has_surprises = self.declare_parameter("surprises", True)
        self._noise = self.declare_parameter("noise", 0.002)  # of each reading, as a standard deviation
        self._deafen(self.declare_parameter("deaf", "", self._deafen).value)
        self._link = DeviceBrokerLink(self.context, None)
        machines = self._bus.machines.values()
        self._speakers = {each: Speaker(each, self._link) for each in machines if not each.wired.device.sunspec}
        self._images = self._serve()
        if faults := self.declare_parameter("faults", "", self._play).value:
            self._play(faults)
        self.create_subscription(f"bus/{escape(spec.bus)}/status", self._on_status, BusStatus)
        self.create_subscription(f"bus/{escape(spec.bus)}/setpoint", self._on_setpoint, BusSetpoint)
        if spec.site and spec.site.bus == spec.bus:
            for other in set(spec.site.others) - self._plant.buses.keys():
                self._listen_to(other)
        self._link.time.every(self._step, self._tick)
        if self._is_watched:
            self._state = self.create_publisher(f"node/{escape(self.name)}/state")
            self._link.time.every(_STATE, self._publish_state)

    def _listen_to(self, bus: str) -> None:
        def hear(message: Message[_State]) -> None:
            self._plant.elsewhere[bus] = message.data.intake

        self.create_subscription(f"node/{escape(f'emulator-{bus}')}/state", hear, _State)

    def _deafen(self, names: str) -> None:
        """Such as `battery 1`, with commas between several."""
        deaf = [name.strip() for name in names.split(",")]
        for name, machine in self._bus.machines.items():
            machine.is_deaf = name in deaf

    def _play(self, text: str) -> None:
        """These faults and no others, such as `meter: stuck, battery 1: blanks`."""
        try:
            played = faults_in(text, self._bus.machines)
        except ValueError as error:
            raise Refused(str(error)) from None
        for name, machine in self._bus.machines.items():
            faults = played[name]
            if faults != set(machine.faults):
                machine.faults = faults
                machine.distort = Distortion(faults, machine.wired.size) if faults else None
                machine.is_eager = Fault.EAGER in faults
                machine.is_silent = Fault.SILENT in faults
        for image, machines in self._images:
            image.play({fault for each in machines for fault in played[each.wired.name] if isinstance(fault, Quirk)})

    def _serve(self) -> list[tuple[Image, list[Machine]]]:
        """One server for each address, with an image for each unit id."""
        servers: dict[str, dict[int, list[Machine]]] = {}
        for machine in self._bus.machines.values():
            device = machine.wired.device
            if device.sunspec:
                servers.setdefault(device.sunspec, {}).setdefault(device.unit_id, []).append(machine)
        served: list[tuple[Image, list[Machine]]] = []
        size = self._bus.site.size + (self._spec.site.size if self._spec.site else 0.0)
        for address, units in servers.items():
            from ..sunspec.modbus import serve  # which needs the extra `devices`

            images = {unit_id: Image(machines, size) for unit_id, machines in units.items()}
            serve(images, split_address(address)[1])
            served += zip(images.values(), units.values(), strict=True)
        return served

    def _on_status(self, message: Message[BusStatus]) -> None:
        status = message.data
        if status.demand is not None and status.generators is not None:
            self._demand = status.demand
            if len(status.generators) == len(self._available):
                self._available = [generator.max for generator in status.generators]

    def _on_setpoint(self, message: Message[BusSetpoint]) -> None:
        self._bus.unwired = unwired_intake(self._spec, message.data) if self._spec.fits(message.data) else 0.0

    def _true_demand(self, bus: str, time: float) -> float:
        kettle = self._surprises.load(time) if self._has_surprises.value else 0.0
        return self._demand + self._extra.value + kettle

    def _true_sun(self, bus: str, place: int, time: float) -> float:
        sky = self._surprises.sky(time) if self._has_surprises.value else 1.0
        return (self._available[place] or 0.0) * self._sun.value * sky

    def _is_home(self, bus: str, place: int, time: float) -> bool:
        """Only a load that can say so is ever away."""
        machine = self._bus.machines[f"deferrable {place + 1}"]
        return not (machine.wired.device.connected and self._has_surprises.value) or self._surprises.is_home(time)

    def _error(self) -> float:
        return self._random.gauss(1.0, self._noise.value)

    def _tick(self) -> None:
        now = self._link.time.now()
        self._plant.run(now, self.now())
        payloads: dict[str, Any] = {}
        for machine in self._bus.machines.values():
            if report := machine.report(now, self._error):
                self._shown[machine] = report
                if machine in self._speakers:
                    self._speakers[machine].add_readings(payloads, report)
        for topic, payload in payloads.items():
            self._link.publish(topic, as_bytes(payload))
        for image, machines in self._images:
            reports = {each.wired.kind: self._shown.get(each, Report(0.0, each.charge)) for each in machines}
            powers: dict[str, float] = {kind: report.power for kind, report in reports.items()}
            if any(each.wired.device.positive == "export" for each in machines):
                powers["meter"] = -powers["meter"]
            image.show(powers, reports["battery"].charge if "battery" in reports else 0.0)

    def _publish_state(self) -> None:
        devices = {
            name: {"power": each.power, "command": each.command, "writes": each.writes}
            | ({"charge": each.charge} if each.wired.energy else {})
            | ({"sunspec": each.wired.device.sunspec} if each.wired.device.sunspec else {})
            for name, each in self._bus.machines.items()
        }
        self._state.publish({"import": self._bus.intake, "demand": self._bus.demand, "devices": devices})
