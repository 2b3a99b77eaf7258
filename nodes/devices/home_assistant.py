"""One bus as a device in Home Assistant, by MQTT discovery, in kW and at a calm rate.

The templates name only keys of our own making. A user's names appear in plain fields, which are never evaluated.
"""

import hashlib
import math
import re
import time
from collections.abc import Iterator
from typing import Any

from ...broker.topics import escape
from ..bus.messages import BusSetpoint, BusState
from ..framework.node import Helper
from ..framework.pubsub import Message, Subscription, encode
from .brokers import DeviceBrokerLink
from .messages import DriverState
from .specs import DriverSpec
from .targets import agreed_power, planned_import

_KILO = 1e3
_TICK = 1.0  # seconds
_FRESH = 6.0  # seconds; a bus at rest speaks every second or two
_MISSED = 3  # states, after which Home Assistant shows an entity as unavailable
_POWER = {"device_class": "power", "state_class": "measurement", "unit_of_measurement": "kW"}
_CHARGE = {"device_class": "battery", "state_class": "measurement", "unit_of_measurement": "%"}


def object_id(fleet: str, bus: str) -> str:
    """Only letters, digits, - and _ are allowed. The hash keeps apart the names that this would make alike."""
    digest = hashlib.sha256(encode([fleet, bus])).hexdigest()[:8]
    return re.sub(r"[^a-zA-Z0-9_-]", "_", f"gridfleet_{fleet}_{bus}_{digest}")


def own_topic(fleet: str, bus: str) -> str:
    """Its state is here, and its switch's commands under `/set`."""
    return f"{escape(fleet)}/bus/{escape(bus)}/home-assistant"


def _devices(spec: DriverSpec) -> Iterator[tuple[str, int]]:
    counts = spec.generators - 2 * spec.has_connection, len(spec.batteries), spec.loads
    for kind, count in zip(("generator", "battery", "deferrable"), counts, strict=True):
        yield from ((kind, place) for place in range(count))


def _sensors(spec: DriverSpec) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each one's key in the state, and what kind of quantity it is."""
    assert spec.home_assistant
    yield "price", {"state_class": "measurement", "unit_of_measurement": f"{spec.home_assistant.currency or '¤'}/kWh"}
    yield "demand", _POWER
    yield "import_setpoint", _POWER
    measured = {(wired.kind, wired.place) for wired in spec.wired}
    if ("meter", 0) in measured:
        yield "meter_power", _POWER
    for kind, place in _devices(spec):
        yield f"{kind}_{place + 1}_setpoint", _POWER
        if (kind, place) in measured:
            yield f"{kind}_{place + 1}_power", _POWER
        if kind == "battery" and ((kind, place) in measured or len(spec.batteries) == 1):
            yield f"{kind}_{place + 1}_charge", _CHARGE


def discovery(fleet: str, spec: DriverSpec) -> dict[str, Any]:
    """The one message that creates all of a bus's entities."""
    assert spec.home_assistant
    identifier = object_id(fleet, spec.bus)
    expiry = {"expire_after": math.ceil(_MISSED * spec.home_assistant.every + _TICK)}
    components = {key: {"platform": "sensor", **kind, **expiry} for key, kind in _sensors(spec)}
    components["agreed"] = {"platform": "binary_sensor", **expiry}
    if spec.wired:
        components["drive_devices"] = {"platform": "switch", "command_topic": f"{own_topic(fleet, spec.bus)}/set"}
    for key, component in components.items():
        component["name"] = key.replace("_", " ").capitalize()
        component["unique_id"] = f"{identifier}_{key}"
        component["value_template"] = f"{{{{ value_json.{key} }}}}"
    return {
        "device": {"identifiers": [identifier], "name": f"{fleet} {spec.bus}", "manufacturer": "gridfleet"},
        "origin": {"name": "gridfleet"},
        "state_topic": own_topic(fleet, spec.bus),
        "components": components,
    }


def _kilowatts(power: float | None) -> float | None:
    return None if power is None else round(_KILO * power, 3) + 0.0


class Bridge(Helper):
    def __init__(self, spec: DriverSpec) -> None:
        assert spec.home_assistant
        self._spec = spec
        self._settings = spec.home_assistant
        self._latest: dict[type, tuple[Any, float]] = {}  # of each kind of message, with when it came
        self._sent: dict[str, Any] = {}
        self._sent_at = -math.inf

    def start(self) -> None:
        runtime = self.context.runtime
        assert runtime.real_timers
        self._topic = own_topic(runtime.fleet, self._spec.bus)
        for level, kind in (("state", BusState), ("setpoint", BusSetpoint), ("devices", DriverState)):
            Subscription(self.context, f"bus/{escape(self._spec.bus)}/{level}", self._hear, kind, retained=False)
        self._link = DeviceBrokerLink(self.context, self._spec.broker)
        self._link.subscribe(f"{self._settings.prefix}/status", self._on_birth)
        self._link.subscribe(f"{self._topic}/set", self._on_switch)
        self._link.on_connect.append(self._announce)
        self._announce()
        runtime.real_timers.every(_TICK, self._tick, owner=self.context)

    def stop(self) -> None:
        self._latest.clear()
        self._link.publish(self._topic, encode(self._state()), qos=1)
        self._link.close()

    def _announce(self) -> None:
        fleet = self.context.runtime.fleet
        topic = f"{self._settings.prefix}/device/{object_id(fleet, self._spec.bus)}/config"
        self._link.publish(topic, encode(discovery(fleet, self._spec)), qos=1, retain=True)
        self._sent_at = -math.inf

    def _on_birth(self, topic: str, payload: bytes, retained: bool) -> None:
        if payload == b"online" and not retained:
            self._announce()

    def _on_switch(self, topic: str, payload: bytes, retained: bool) -> None:
        if payload in (b"ON", b"OFF") and not retained and self._spec.wired:
            self.set_parameter(f"node/{self._spec.driver_name}", "enabled", payload == b"ON")

    def _hear(self, message: Message[Any]) -> None:
        if not message.retained:
            self._latest[type(message.data)] = message.data, time.monotonic()

    def _fresh(self, kind: type) -> Any:
        message, at = self._latest.get(kind, (None, -math.inf))
        return message if time.monotonic() - at <= _FRESH else None

    def _tick(self) -> None:
        """Numbers wait for their turn, and the two flags do not."""
        now = time.monotonic()
        state = self._state()
        flipped = any(state.get(key) != self._sent.get(key) for key in ("agreed", "drive_devices"))
        if (flipped or now - self._sent_at >= self._settings.every) and self._link.publish(self._topic, encode(state)):
            self._sent = state
            self._sent_at = now

    def _state(self) -> dict[str, Any]:
        spec = self._spec
        values: dict[str, Any] = {}
        bus: BusState | None = self._fresh(BusState)
        if bus:
            values["price"] = float(f"{bus.price / _KILO:.4g}")
            values["demand"] = _kilowatts(bus.demand)
            if bus.stored is not None and len(spec.batteries) == 1 and spec.batteries[0]:
                values["battery_1_charge"] = round(100 * bus.stored / spec.batteries[0], 1)
        setpoint: BusSetpoint | None = self._fresh(BusSetpoint)
        is_agreed = setpoint is not None and setpoint.mode == "agreed" and spec.fits(setpoint)
        if setpoint and is_agreed:
            for kind, place in _devices(spec):
                values[f"{kind}_{place + 1}_setpoint"] = _kilowatts(agreed_power(setpoint, kind, place))
            values["import_setpoint"] = _kilowatts(planned_import(spec, setpoint))
        driver: DriverState | None = self._fresh(DriverState)
        for device in driver.devices if driver else ():
            key = device.name.replace(" ", "_")
            values[f"{key}_power"] = _kilowatts(device.power)
            values[f"{key}_charge"] = None if device.charge is None else round(100 * device.charge, 1)
        state = {key: values.get(key) for key, _ in _sensors(spec)} | {"agreed": "ON" if is_agreed else "OFF"}
        if spec.wired:
            state["drive_devices"] = driver and ("OFF" if driver.mode == "switched off" else "ON")
        return state
