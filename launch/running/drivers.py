"""The drivers, emulators and bridges that go with a topology's buses. Only a fleet that has one imports this."""

import importlib
import importlib.util
import math
import os
import random
import subprocess
import sys
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

from msgspec.structs import replace

from ...broker.endpoint import Credentials, Endpoint, read_credentials
from ...broker.server import free_port
from ...broker.topics import escape
from ...nodes.bus.data import BusData
from ...nodes.devices.emulators.site import EmulatedSite
from ...nodes.devices.home_assistant import object_id, own_topic
from ...nodes.devices.specs import BusDevices, Device, DriverSpec, Kind, MqttReading, SiteSpec, Wired
from ...nodes.devices.targets import charge_range
from ..model.topology import Topology
from .device_guests import DeviceNode

INSTALLER = "GRIDFLEET_INSTALLER"  # `scripts/gridfleet` sets it to the script that adds an extra to its environment
# Below those that a system gives to outgoing connections, one of which could take a port before its emulator starts.
_EMULATOR_PORTS = range(20_000, 32_000)
_PAST_THE_LIMIT = 1.5  # times a connection's limit, which is still usual at its meter
_PAST_THE_FORECAST = 10.0  # and times a bus's demand and devices, where there is no limit to go by


class DeviceNodes(NamedTuple):
    drivers: list[DeviceNode]  # with the bridges to Home Assistant
    balancers: list[DeviceNode]
    emulators: list[DeviceNode]
    warnings: list[str]


def require_modbus() -> None:
    """Raises ValueError if the extra `devices` is missing, and cannot be installed from here."""
    if importlib.util.find_spec("pymodbus") is None and (installer := os.environ.get(INSTALLER)):
        subprocess.run([sys.executable, installer, "devices"], stdout=subprocess.DEVNULL, check=False)
        importlib.invalidate_caches()
    if importlib.util.find_spec("pymodbus") is None:
        raise ValueError("SunSpec needs the extra `devices`; in gridfleet's folder, run: pip install '.[devices]'")


def device_nodes(
    topology: Topology, buses: Collection[str], *, drive: bool, emulate: bool, own_broker: bool, logs_events: bool
) -> DeviceNodes:
    """For these buses. With `own_broker`, the fleet's broker was started just now, so no real device is on it yet."""
    wiring = topology.wiring
    assert wiring
    broker = None
    if wiring.broker and not emulate:
        file = wiring.broker.credentials
        broker = Endpoint.parse(wiring.broker.url, read_credentials(file) if file else Credentials())
    drivers: list[DeviceNode] = []
    balancers: list[DeviceNode] = []
    emulators: list[DeviceNode] = []
    ports = _free_ports()
    for name in (name for name in topology.buses if name in buses):
        spec = replace(driver_spec(topology, name), drive=drive or emulate, broker=broker, logs_events=logs_events)
        if emulate and (spec.wired or spec.site):
            prefix = "" if own_broker else f"{escape(topology.name)}/node/{escape(f'emulator-{name}')}/device/"
            spec = _emulated(spec, prefix, ports)
            emulators.append(DeviceNode("emulator", spec, _site(topology.buses[name], spec)))
        if any(wired.device.sunspec for wired in spec.wired):
            require_modbus()
        if spec.wired or spec.site:  # one with no devices still accounts for its bus at the connection's meter
            drivers.append(DeviceNode("driver", spec))
        if spec.site and spec.site.bus == name:
            balancers.append(DeviceNode("balancer", spec))
        if spec.home_assistant and (spec.wired or spec.generators or spec.batteries or spec.loads):
            drivers.append(DeviceNode("home-assistant", spec))
    has_devices = any(node.role == "driver" for node in drivers)
    warnings = list(_warnings(topology, drive=drive, emulate=emulate)) if has_devices else []
    return DeviceNodes(drivers, balancers, emulators, warnings)


def _warnings(topology: Topology, *, drive: bool, emulate: bool) -> Iterator[str]:
    if not (drive or emulate):
        yield "this is a dry run: devices are read, and nothing is written to them without --drive"
    elif not emulate and topology.horizon and not topology.horizon.wall_clock:
        yield "the horizon has no `start: now`, so devices will follow a plan that is not for this time of day"


def driver_spec(topology: Topology, name: str) -> DriverSpec:
    assert topology.wiring and topology.agreement
    bus = topology.buses[name]
    return DriverSpec(
        bus=name,
        wired=_all_wired(topology, name),
        generators=len(bus.generators),
        batteries=tuple(battery.energy for battery in (bus.day.batteries if bus.day else ())),
        loads=len(bus.day.deferrable) if bus.day else 0,
        has_connection=bus.connection is not None,
        every=topology.agreement.every,
        home_assistant=topology.wiring.home_assistant,
        site=_site_spec(topology, name),
        demand=bus.demand,
        charge_ranges=tuple(map(charge_range, bus.day.batteries if bus.day else ())),
        hours_per_second=bus.day.horizon.hours / bus.day.horizon.pace if bus.day else 1 / 3600,
    )


def _all_wired(topology: Topology, name: str) -> tuple[Wired, ...]:
    assert topology.wiring
    bus = topology.buses[name]
    wired = [_wired(bus, *each) for each in topology.wiring.buses.get(name, BusDevices()).each()]
    others = topology.wiring.sites.get(name, ())
    return tuple(_with_meter_size(bus, each, wired, others) if each.kind == "meter" else each for each in wired)


def _with_meter_size(bus: BusData, meter: Wired, devices: Sequence[Wired], others: Sequence[str]) -> Wired:
    """The most that is usual through it. That is only a guess, unless it is a connection's with limits."""
    demands = bus.day.demand if bus.day else (bus.demand,)
    own = max(map(abs, demands)) + sum(each.size for each in devices)
    limit = 0.0
    if bus.connection:
        limit = max(max(each.high, -each.low) for place, each in bus.every_generator() if place in bus.connection)
    if 0 < limit < math.inf:
        return replace(meter, size=max(_PAST_THE_LIMIT * limit, own))
    return replace(meter, size=0.0 if others else _PAST_THE_FORECAST * own, has_rating=False)


def _site_spec(topology: Topology, name: str) -> SiteSpec | None:
    """That of a bus which is behind a connection's meter, unless a balancer would have nothing to do there."""
    assert topology.wiring
    for head, others in topology.wiring.sites.items():
        if name != head and name not in others:
            continue
        known = [each for each in (head, *others) if each in topology.buses]  # a split file has only its own
        size = sum(wired.size for each in known for wired in _all_wired(topology, each) if wired.sets)
        if not others and not (size and topology.wiring.balancing):
            return None
        limits = _narrowest_limits(topology.buses[head]) if head in known else ()
        return SiteSpec(head, others, topology.wiring.balancing, size, *limits)
    return None


def _narrowest_limits(bus: BusData) -> tuple[float | None, float | None]:
    """Of its connection's import and export, over all of its forecast."""
    assert bus.connection
    imported, exported = bus.connection
    imports = [each.max for place, each in bus.every_generator() if place == imported and each.max is not None]
    exports = [abs(each.min) for place, each in bus.every_generator() if place == exported and each.min is not None]
    return min(imports, default=None), min(exports, default=None)


def _wired(bus: BusData, kind: Kind, place: int, device: Device) -> Wired:
    """A generator's max is its rating, unless it is a forecast."""
    label = None if kind == "meter" else bus.name_of(kind, place)
    wired = Wired(kind, place, device, size=0.0, label=label or "")
    if kind == "generator":
        highs = [generator.max or 0.0 for at, generator in bus.every_generator() if at == place]
        is_forecast = bus.day is not None and len(bus.day.outlooks[place].max) > 1
        rating = device.rating or (device.setpoint and device.setpoint.max) or None
        high = rating if is_forecast else min(filter(None, (bus.generators[place].max, rating)), default=None)
        low = 0.0 if wired.sets == "limit" else bus.generators[place].min
        wired = replace(wired, size=high or max(highs), low=low, high=high, has_rating=high is not None)
        wired = replace(wired, is_sunlit=wired.sets == "limit" or (is_forecast and device.setpoint is None))
    elif kind == "battery":
        assert bus.day
        battery = bus.day.batteries[place]
        size = max(battery.power, battery.most_charge)
        wired = replace(wired, size=size, low=-battery.most_charge, high=battery.power, energy=battery.energy)
        wired = replace(wired, room=(-battery.most_charge, battery.power), charges=charge_range(battery))
    elif kind == "deferrable":
        assert bus.day
        load = bus.day.deferrable[place]
        wired = replace(wired, size=load.power, low=load.min_power or 0.0, high=load.power)
    return _within_its_mapping(bus, wired)


def _within_its_mapping(bus: BusData, wired: Wired) -> Wired:
    """A setpoint's own `min` and `max` narrow the range. One for the grid has no other bounds."""
    setpoint = wired.device.setpoint
    if setpoint is None:
        return wired
    low, high = wired.low, wired.high
    if setpoint.sets == "grid":
        low = high = None
    lows, highs = ([x for x in pair if x is not None] for pair in ((low, setpoint.min), (high, setpoint.max)))
    return replace(wired, low=max(lows, default=None), high=min(highs, default=None))


def _free_ports() -> Iterator[int]:
    """On loopback, and no two the same. The order is random, so that fleets which start together do not collide."""
    for port in random.SystemRandom().sample(_EMULATOR_PORTS, len(_EMULATOR_PORTS)):
        if free_port(port=port):
            yield port
    raise ValueError("no port on loopback is free for an emulator")


def _emulated(spec: DriverSpec, prefix: str, ports: Iterator[int]) -> DriverSpec:
    """With every address on loopback and every topic under `prefix`, so that no real device can be reached."""
    addresses = {wired.device.sunspec: "" for wired in spec.wired if wired.device.sunspec}
    addresses = {address: f"127.0.0.1:{next(ports)}" for address in addresses}

    def topic(name: str) -> str:
        return prefix + name.replace(" ", "%20")

    def moved(part: Any) -> Any:
        if isinstance(part, MqttReading):
            return replace(part, mqtt=tuple(map(topic, part.mqtt)))
        return part and replace(part, mqtt=topic(part.mqtt))

    def emulated(device: Device) -> Device:
        parts = {
            key: moved(getattr(device, key)) for key in ("power", "stored", "setpoint", "availability", "connected")
        }
        sunspec = device.sunspec and addresses[device.sunspec]
        return replace(device, sunspec=sunspec, keepalive=tuple(map(moved, device.keepalive)), **parts)

    return replace(spec, wired=tuple(replace(wired, device=emulated(wired.device)) for wired in spec.wired))


def _site(bus: BusData, spec: DriverSpec) -> EmulatedSite:
    batteries = bus.day.batteries if bus.day else ()
    peak = max(map(abs, bus.day.demand)) if bus.day else abs(bus.demand)
    return EmulatedSite(
        demand=bus.demand,
        available=[generator.max for generator in bus.generators],
        charges=[battery.initial / battery.energy if battery.energy else 0.0 for battery in batteries],
        efficiencies=[(battery.charge_efficiency, battery.discharge_efficiency) for battery in batteries],
        size=peak + sum(wired.size for wired in spec.wired if wired.kind != "meter"),
        hours_per_second=spec.hours_per_second,
    )


def rights(topology: Topology, name: str) -> tuple[list[str], list[str]]:
    """The topics that a bus's login must also publish on and listen to, for the nodes of its devices."""
    spec = driver_spec(topology, name)
    assert topology.wiring
    root = escape(topology.name)
    bus = f"{root}/bus/{escape(name)}"
    nodes = [f"{role}-{name}" for role in ("driver", "balancer", "home-assistant", "emulator")]
    both = [
        topic
        for node in nodes
        for topic in (f"{root}/node/{escape(node)}/#", f"{root}/process/{escape(f'node-{node}')}/+")
    ]
    written = [*both, f"{bus}/meter", f"{bus}/devices"]
    read = [*both, *(f"{bus}/{level}" for level in ("setpoint", "state", "status", "devices"))]
    if spec.site:
        head = f"{root}/bus/{escape(spec.site.bus)}"
        written.append(f"{bus}/measured")
        read.append(f"{head}/balance")
        behind = spec.site.bus, *spec.site.others
        read += [f"{root}/bus/{escape(each)}/{level}" for each in behind for level in ("measured", "setpoint")]
    if spec.site and spec.site.bus == name:
        written.append(f"{bus}/balance")
        levels = "state", "status", "devices"  # for the balancer
        read += [f"{root}/bus/{escape(each)}/{level}" for each in (name, *spec.site.others) for level in levels]
        read += [f"{root}/node/{escape(f'emulator-{each}')}/state" for each in spec.site.others]
    if spec.has_connection and spec.home_assistant:
        read.append(f"{bus}/ledger")
    if spec.home_assistant:  # which is on the fleet's broker under --emulate, wherever it otherwise is
        prefix, own = spec.home_assistant.prefix, own_topic(topology.name, name)
        config = f"{prefix}/device/{object_id(topology.name, name)}/config"
        written += [config, own, f"{own}/plan"]
        read += [f"{prefix}/status", "homeassistant/status", f"{own}/set", config]
    for wired in spec.wired if topology.wiring.broker is None else ():
        written += wired.device.topics()[0]
        read += wired.device.topics()[1]
    return list(dict.fromkeys(written)), list(dict.fromkeys(read))
