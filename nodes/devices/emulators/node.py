"""The node that stands in for all of one bus's devices, and for the demand and the sun that they meet.

The true demand and sun are what the bus's own data gives for the present, so commands and scenarios change them too.
"""

import random
import time
from typing import Any

from ....broker.topics import escape
from ...bus.messages import BusSetpoint, BusStatus
from ...framework.node import Node
from ...framework.pubsub import Message
from ..brokers import DeviceBrokerLink
from ..specs import DriverSpec, split_address
from .machine import Machine
from .mqtt import Speaker, as_bytes
from .site import EmulatedSite
from .sunspec import Image

_TICK = 0.1  # seconds
_TICKS_PER_REPORT = 5


class Emulator(Node):
    def __init__(self, spec: DriverSpec, site: EmulatedSite) -> None:
        self._spec = spec
        self._site = site
        self._demand = site.demand
        self._available = site.available
        self._unwired_loads = 0.0  # which follow their setpoints
        self._random = random.Random(spec.bus)
        self._ticks = 0

    def start(self) -> None:
        spec, site = self._spec, self._site
        self._sun = self.declare_parameter("sun", 1.0)  # as a share of the forecast
        self._extra = self.declare_parameter("extra_demand", 0.0)  # MW that no forecast has
        self._noise = self.declare_parameter("noise", 0.002)  # of each reading, as a standard deviation
        self._deaf = self.declare_parameter("deaf", "")  # such as `battery 1`, with commas between several
        self._machines = [
            Machine(wired, site.charges[wired.place], site.efficiencies[wired.place])
            if wired.kind == "battery"
            else Machine(wired)
            for wired in spec.wired
        ]
        self._link = DeviceBrokerLink(self.context, None)
        self._speakers = {each: Speaker(each, self._link) for each in self._machines if not each.wired.device.sunspec}
        self._images = self._serve()
        self._truth = self.create_publisher(f"node/{escape(self.name)}/state")
        self.create_subscription(f"bus/{escape(spec.bus)}/status", self._on_status, BusStatus)
        self.create_subscription(f"bus/{escape(spec.bus)}/setpoint", self._on_setpoint, BusSetpoint)
        self._last = time.monotonic(), self.now()
        assert self.context.runtime.real_timers
        self.context.runtime.real_timers.every(_TICK, self._tick, owner=self.context)

    def _serve(self) -> list[tuple[Image, list[Machine]]]:
        """One server for each address, with an image for each unit id."""
        servers: dict[str, dict[int, list[Machine]]] = {}
        for machine in self._machines:
            device = machine.wired.device
            if device.sunspec:
                servers.setdefault(device.sunspec, {}).setdefault(device.unit_id, []).append(machine)
        served: list[tuple[Image, list[Machine]]] = []
        for address, units in servers.items():
            from ..sunspec.modbus import serve  # which needs the extra `devices`

            images = {unit_id: Image(machines, self._site.size) for unit_id, machines in units.items()}
            serve(images, split_address(address)[1])
            served += zip(images.values(), units.values(), strict=True)
        return served

    def _on_status(self, message: Message[BusStatus]) -> None:
        status = message.data
        if (
            status.demand is not None
            and status.generators is not None
            and len(status.generators) == len(self._available)
        ):
            self._demand = status.demand
            self._available = [generator.max for generator in status.generators]

    def _on_setpoint(self, message: Message[BusSetpoint]) -> None:
        wired = {each.place for each in self._spec.wired if each.kind == "deferrable"}
        self._unwired_loads = sum(power for n, power in enumerate(message.data.deferrable or ()) if n not in wired)

    def _tick(self) -> None:
        now = time.monotonic()
        seconds = now - self._last[0]
        hours = (self.now() - self._last[1]) * self._site.hours_per_second
        self._last = now, self.now()
        deaf = [name.strip() for name in self._deaf.value.split(",")]
        for machine in self._machines:
            machine.is_deaf = machine.wired.name in deaf
            if machine.wired.kind != "meter":
                self._run(machine, now, seconds, hours)
        for meter in (each for each in self._machines if each.wired.kind == "meter"):
            meter.power = self._fixed_demand() if meter.wired.device.positive == "demand" else self._import()
        self._ticks += 1
        self._report(speaking=not self._ticks % _TICKS_PER_REPORT)

    def _run(self, machine: Machine, now: float, seconds: float, hours: float) -> None:
        wired = machine.wired
        sun = offset = 0.0
        if wired.kind == "generator":
            sun = min(max(self._available[wired.place] or 0.0, 0.0) * self._sun.value, wired.high or 2 * wired.size)
            if battery := self._spec.sharing_an_inverter(wired):  # its limit is on both together
                offset = -next(each.power for each in self._machines if each.wired is battery)
        if wired.sets == "grid" and machine.command is not None:
            offset = self._import() + machine.power - 2 * machine.command  # so that it makes up the difference
        machine.run(now, seconds, hours, sun, offset)

    def _fixed_demand(self) -> float:
        return self._demand + self._extra.value

    def _import(self) -> float:
        """The true balance: the MW that come into the bus."""
        signs = {"meter": 0.0, "generator": -1.0, "battery": -1.0, "deferrable": 1.0}
        own = sum(signs[machine.wired.kind] * machine.power for machine in self._machines)
        return self._fixed_demand() + self._unwired_loads + own

    def _measured(self, machine: Machine) -> float:
        return machine.power * self._random.gauss(1.0, self._noise.value)

    def _report(self, *, speaking: bool) -> None:
        for image, machines in self._images:
            powers: dict[str, float] = {each.wired.kind: self._measured(each) for each in machines}
            if any(each.wired.device.positive == "export" for each in machines):
                powers["meter"] = -powers["meter"]
            image.show(powers)
        if not speaking:
            return
        payloads: dict[str, Any] = {}
        for machine, speaker in self._speakers.items():
            speaker.add_readings(payloads, self._measured(machine))
        for topic, payload in payloads.items():
            self._link.publish(topic, as_bytes(payload))
        devices = {
            each.wired.name: {"power": each.power, "command": each.command, "writes": each.writes}
            | ({"charge": each.charge} if each.wired.energy else {})
            | ({"sunspec": each.wired.device.sunspec} if each.wired.device.sunspec else {})
            for each in self._machines
        }
        self._truth.publish({"import": self._import(), "demand": self._fixed_demand(), "devices": devices})
