"""One bus as a device in Home Assistant, by MQTT discovery, in kW and at a calm rate.

The templates name only keys of our own making. A user's names appear in plain fields, which are never evaluated.
"""

import hashlib
import math
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any, get_args

import msgspec

from ...broker.topics import escape
from ..bus.messages import Amount, AssetKind, AssetNames, BusPlan, BusSetpoint, BusState, BusStatus
from ..dispatch.model.horizon import Horizon
from ..framework.node import Node
from ..framework.pubsub import BAD_PAYLOAD, Message, Subscription, decoder, encode
from .brokers import DeviceBrokerLink
from .messages import Activity, DriverState
from .specs import DriverSpec
from .targets import agreed_power, planned_import

Components = dict[str, dict[str, Any]]

_KILO = 1e3
_TICK = 1.0  # seconds
_FRESH = 6.0  # seconds; a bus at rest speaks every second or two
_MISSED = 3  # states, after which Home Assistant shows an entity as unavailable
_PLAN_EVERY = 6  # states; Home Assistant stores each change of an attribute
_MOST_INTERVALS = 200  # of a plan, which then fits the 16 kB of attributes that it stores
_BIRTH = "homeassistant/status"  # whatever the prefix
_OWN_CONTROL = "own control"
_POWER = {"device_class": "power", "state_class": "measurement", "unit_of_measurement": "kW"}
_CHARGE = {"device_class": "battery", "state_class": "measurement", "unit_of_measurement": "%"}
_ACTIVITY = {"device_class": "enum", "options": [*get_args(Activity), _OWN_CONTROL]}


class _Today(msgspec.Struct):
    """As much of the ledger's message as is shown."""

    cost: Amount
    saving: Amount


class _Announced(msgspec.Struct):
    components: Components


def object_id(fleet: str, bus: str) -> str:
    """Only letters, digits, - and _ are allowed. The hash keeps apart the names that this would make alike."""
    digest = hashlib.sha256(encode([fleet, bus])).hexdigest()[:8]
    return re.sub(r"[^a-zA-Z0-9_-]", "_", f"gridfleet_{fleet}_{bus}_{digest}")


def own_topic(fleet: str, bus: str) -> str:
    """Its state is here, its plan under `/plan`, and its switch's commands under `/set`."""
    return f"{escape(fleet)}/bus/{escape(bus)}/home-assistant"


def _assets(spec: DriverSpec) -> Iterator[tuple[AssetKind, int]]:
    generators = spec.generators - 2 * spec.has_connection
    counts: dict[AssetKind, int] = {"generator": generators, "battery": len(spec.batteries), "deferrable": spec.loads}
    for kind, count in counts.items():
        for place in range(count):
            yield kind, place


def _sensors(spec: DriverSpec, names: AssetNames) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each one's key in the state, and what kind of quantity it is."""
    assert spec.home_assistant
    yield "price", {"state_class": "measurement", "unit_of_measurement": f"{spec.home_assistant.currency or '¤'}/kWh"}
    yield "demand", _POWER
    yield "import_setpoint", _POWER
    wired = {(each.kind, each.place): each for each in spec.wired}
    if ("meter", 0) in wired:
        yield "meter_power", _POWER
    for kind, place in _assets(spec):
        device = wired.get((kind, place))
        quantities: Components = {"setpoint": _POWER}
        if device:
            quantities["power"] = _POWER
        if kind == "battery" and (device or len(spec.batteries) == 1):
            quantities["charge"] = _CHARGE
        if kind == "battery" and device and device.sets:
            quantities["activity"] = _ACTIVITY
        label = dict(enumerate(names.get(kind, ()))).get(place)
        for quantity, sensor in quantities.items():
            yield f"{kind}_{place + 1}_{quantity}", {**sensor, "name": label and f"{label} {quantity}"}


def _components(fleet: str, process: str, spec: DriverSpec, names: AssetNames, *, has_ledger: bool) -> Components:
    """`process` is the one that the bridge runs in."""
    assert spec.home_assistant
    topic = own_topic(fleet, spec.bus)
    expiry = {"expire_after": math.ceil(_MISSED * spec.home_assistant.every + _TICK)}
    sensors = dict(_sensors(spec, names))
    money = {"device_class": "monetary", "unit_of_measurement": spec.home_assistant.currency or "¤"}
    if spec.batteries or spec.loads:
        sensors["planned_cost"] = {**money, "json_attributes_topic": f"{topic}/plan"}
    if has_ledger:
        sensors["cost_today"] = sensors["saving_today"] = money
    components: Components = {key: {"platform": "sensor", **kind, **expiry} for key, kind in sensors.items()}
    components["agreed"] = {"platform": "binary_sensor", **expiry}
    if spec.site and spec.site.steers and spec.site.bus == spec.bus:
        components["limited"] = {"platform": "binary_sensor", **expiry}
    if spec.wired:
        # A switch cannot expire. It goes with its driver's state, and with the will of the bridge's own connection.
        availability = [{"topic": topic, "value_template": "{{ 'online' if value_json.drive_devices else 'offline' }}"}]
        if spec.broker is None:
            will = f"{escape(fleet)}/process/{escape(process)}/status"
            availability.append({"topic": will, "value_template": "{{ 'offline' }}"})
        switch = {"platform": "switch", "command_topic": f"{topic}/set"}
        components["drive_devices"] = {**switch, "availability": availability}
    for key, component in components.items():
        component["name"] = component.get("name") or key.replace("_", " ").capitalize()
        component["unique_id"] = f"{object_id(fleet, spec.bus)}_{key}"
        component["value_template"] = f"{{{{ value_json.{key} }}}}"
    return components


def _kilowatts(power: float | None) -> float | None:
    return None if power is None else round(_KILO * power, 3) + 0.0


def _price(price: float | None) -> float | None:
    """For each kWh."""
    return None if price is None else float(f"{price / _KILO:.4g}")


def plan_attributes(plan: BusPlan, horizon: Horizon) -> dict[str, Any]:
    """A list has a value for each interval, in kW, kWh or the price of a kWh."""
    attributes: dict[str, Any] = {"step": horizon.step, "price": list(map(_price, plan.price[:_MOST_INTERVALS]))}
    if horizon.dated:
        attributes["start"] = datetime.fromtimestamp(horizon.begins(plan.interval), UTC).isoformat()
    lists = {"demand": plan.demand, "import": plan.connection, "battery": plan.battery, "stored": plan.stored}
    for key, values in (lists | {"deferrable": plan.deferrable}).items():
        if values:
            attributes[key] = list(map(_kilowatts, values[:_MOST_INTERVALS]))
    return attributes


class Bridge(Node):
    def __init__(self, spec: DriverSpec) -> None:
        assert spec.home_assistant
        self._spec = spec
        self._settings = spec.home_assistant
        self._latest: dict[type, tuple[Any, float]] = {}  # of each kind of message, with when it came
        self._status: BusStatus | None = None
        self._plan: BusPlan | None = None
        self._today: _Today | None = None
        self._has_ledger = False
        self._on_the_broker: Components = {}  # as last announced, perhaps by an earlier run
        self._announced: Components | None = None  # since Home Assistant or our connection last began
        self._announce_at = -math.inf
        self._sent: dict[str, Any] = {}
        self._sent_at = -math.inf
        self._plan_sent_at = -math.inf

    def start(self) -> None:
        fleet, bus = self.context.runtime.fleet, f"bus/{escape(self._spec.bus)}"
        self._shown = self.declare_parameter("shown", True)
        self._topic = own_topic(fleet, self._spec.bus)
        self._config = f"{self._settings.prefix}/device/{object_id(fleet, self._spec.bus)}/config"
        for level, kind in (("state", BusState), ("setpoint", BusSetpoint), ("devices", DriverState)):
            Subscription(self.context, f"{bus}/{level}", self._hear, kind, retained=False)
        self.create_subscription(f"{bus}/status", self._on_status, BusStatus)
        if self._spec.has_connection:
            self.create_subscription(f"{bus}/ledger", self._on_ledger, bytes)
        nothing = dict.fromkeys(self._components(has_ledger=True))
        self._link = DeviceBrokerLink(self.context, self._spec.broker, (self._topic, encode(nothing), False))
        for topic in {_BIRTH, f"{self._settings.prefix}/status"}:
            self._link.subscribe(topic, self._on_birth)
        self._link.subscribe(f"{self._topic}/set", self._on_switch)
        self._link.subscribe(self._config, self._on_config)
        self._link.on_connect.append(self._announce_soon)
        self._announce_soon()
        self._link.time.every(_TICK, self._tick)

    def stop(self) -> None:
        self._latest.clear()
        self._today = None
        self._link.publish(self._topic, encode(self._state()), qos=1)
        self._link.close()

    # Discovery.

    def _components(self, *, has_ledger: bool) -> Components:
        runtime = self.context.runtime
        names = self._status.names if self._status else {}
        return _components(runtime.fleet, runtime.process, self._spec, names, has_ledger=has_ledger)

    def _announce_soon(self) -> None:
        """Once the broker has had time to say what it retains."""
        self._announced = None
        self._announce_at = self._link.time.now() + _TICK / 2

    def _announce(self) -> None:
        """An entity goes only if it is sent with nothing but its platform, and all go with an empty message."""
        components = self._components(has_ledger=self._has_ledger) if self._shown.value else {}
        if components == self._announced:
            return
        fleet, bus = self.context.runtime.fleet, self._spec.bus
        device = {"identifiers": [object_id(fleet, bus)], "name": f"{fleet} {bus}", "manufacturer": "gridfleet"}
        config = {"device": device, "origin": {"name": "gridfleet"}, "state_topic": self._topic}
        gone = {key: {"platform": old.get("platform")} for key, old in self._on_the_broker.items()}
        if components and gone.keys() - components.keys():
            self._link.publish(self._config, encode(config | {"components": gone | components}), qos=1, retain=True)
        payload = encode(config | {"components": components}) if components else b""
        if self._link.publish(self._config, payload, qos=1, retain=True):
            self._announced = self._on_the_broker = components
            self._sent_at = self._plan_sent_at = -math.inf

    def _on_config(self, topic: str, payload: bytes, retained: bool) -> None:
        try:
            if retained and payload:
                self._on_the_broker = decoder(_Announced)(payload).components
                self._has_ledger = self._has_ledger or "cost_today" in self._on_the_broker
        except BAD_PAYLOAD:
            self.context.drop()

    def _on_birth(self, topic: str, payload: bytes, retained: bool) -> None:
        if payload == b"online" and not retained:
            self._announced = None

    # What it hears.

    def _on_switch(self, topic: str, payload: bytes, retained: bool) -> None:
        if payload in (b"ON", b"OFF") and not retained and self._spec.wired:
            self.set_parameter(f"node/{self._spec.driver_name}", "enabled", payload == b"ON")

    def _on_status(self, message: Message[BusStatus]) -> None:
        self._status = message.data

    def _on_ledger(self, message: Message[bytes]) -> None:
        try:
            self._today = decoder(_Today)(message.data) if message.data else None
        except BAD_PAYLOAD:
            self.context.drop()
        self._has_ledger = self._has_ledger or self._today is not None

    def _hear(self, message: Message[Any]) -> None:
        if message.retained:
            return
        self._latest[type(message.data)] = message.data, self._link.time.now()
        if isinstance(message.data, BusState) and message.data.plan:
            self._plan = message.data.plan

    def _fresh(self, kind: type) -> Any:
        message, at = self._latest.get(kind, (None, -math.inf))
        return message if self._link.time.now() - at <= _FRESH else None

    # What it sends.

    def _tick(self) -> None:
        """Numbers wait for their turn, and words do not."""
        now = self._link.time.now()
        if now < self._announce_at:
            return
        self._announce()
        if not self._announced:
            return
        state = self._state()
        words = [key for key, value in state.items() if isinstance(value, str) or isinstance(self._sent.get(key), str)]
        is_due = now - self._sent_at >= self._settings.every or any(state[key] != self._sent.get(key) for key in words)
        if is_due and self._link.publish(self._topic, encode(state)):
            self._sent = state
            self._sent_at = now
        horizon = self._status and self._status.horizon
        is_plan_due = now - self._plan_sent_at >= _PLAN_EVERY * self._settings.every
        if is_plan_due and self._plan and horizon and state["agreed"] == "ON" and "planned_cost" in state:
            self._link.publish(f"{self._topic}/plan", encode(plan_attributes(self._plan, horizon)))
            self._plan_sent_at = now

    def _state(self) -> dict[str, Any]:
        values = self._of_the_bus() | self._of_the_setpoint() | self._of_the_driver()
        if self._today:
            values["cost_today"] = round(self._today.cost, 2) + 0.0
            values["saving_today"] = round(self._today.saving, 2) + 0.0
        return {key: values.get(key) for key in self._announced or ()}

    def _of_the_bus(self) -> dict[str, Any]:
        bus: BusState | None = self._fresh(BusState)
        if bus is None:
            return {}
        values = {"price": _price(bus.price), "demand": _kilowatts(bus.demand)}
        batteries = self._spec.batteries
        if bus.stored is not None and len(batteries) == 1 and batteries[0]:
            values["battery_1_charge"] = round(100 * bus.stored / batteries[0], 1)
        horizon = self._status and self._status.horizon
        if self._plan and horizon:
            passed = min((bus.elapsed or 0.0) / horizon.step, 1.0)
            costs = self._plan.cost or [0.0]
            values["planned_cost"] = round(horizon.hours * (math.fsum(costs) - passed * costs[0]), 2) + 0.0
        return values

    def _of_the_setpoint(self) -> dict[str, Any]:
        spec = self._spec
        setpoint: BusSetpoint | None = self._fresh(BusSetpoint)
        if not (setpoint and setpoint.mode == "agreed" and spec.fits(setpoint)):
            return {"agreed": "OFF"}
        values: dict[str, Any] = {"agreed": "ON", "import_setpoint": _kilowatts(planned_import(spec, setpoint))}
        for kind, place in _assets(spec):
            values[f"{kind}_{place + 1}_setpoint"] = _kilowatts(agreed_power(setpoint, kind, place))
        return values

    def _of_the_driver(self) -> dict[str, Any]:
        driver: DriverState | None = self._fresh(DriverState)
        if driver is None:
            return {}
        values: dict[str, Any] = {"drive_devices": "OFF" if driver.mode == "switched off" else "ON"}
        values["limited"] = "ON" if driver.balancing and driver.balancing.limited else "OFF"
        for device in driver.devices:
            key = device.name.replace(" ", "_")
            values[f"{key}_power"] = _kilowatts(device.power)
            values[f"{key}_charge"] = None if device.charge is None else round(100 * device.charge, 1)
            is_driven = driver.mode == "driving" and device.activity
            values[f"{key}_activity"] = device.activity if is_driven else _OWN_CONTROL
        return values
