"""A `device` or a `meter` in a topology. Only a file that has one imports this."""

from collections.abc import Mapping, Sequence
from typing import Any

from msgspec.structs import replace

from ....broker.topics import check_topic
from ....nodes.devices.mqtt.payloads import PERCENT
from ....nodes.devices.specs import (
    AMPERES,
    PLACEHOLDER,
    Availability,
    Connected,
    Device,
    Keepalive,
    Kind,
    MqttReading,
    MqttSetpoint,
    join_address,
    split_address,
)
from ....nodes.dispatch.model.units import MEGAWATT_HOURS, MEGAWATTS
from ....nodes.framework.text import SECONDS, quoted, suggest, unit_scale
from ..syntax.tree import Item
from ..syntax.values import Fields, Values

_READING = ("mqtt", "path", "unit", "max_age")
_SUNSPEC = ("sunspec", "unit_id", "subdevice", "revert", "rating")
_PRESENCE = ("availability", "keepalive")
_MAPPINGS = ("power", "stored", "setpoint", "connected", *_PRESENCE)
_ANY_DEVICE = ("positive", "deadband", "interval", "patience", "self_consumption")
_DIRECTIONS = ("discharge", "charge")
_METER_SIGNS = ("import", "export", "demand")
_SETS = {"generator": ("limit", "power"), "battery": ("power", "grid"), "deferrable": ("power",)}  # the default first
_SHORTEST_TIMER = 3.0  # seconds; a shorter one could run out between two renewals
_LONGEST_TIMER = 65_534  # the most that its register holds
_MAX_PAYLOAD = 2000  # characters


class DeviceReader:
    def __init__(self, values: Values, *, has_own_broker: bool) -> None:
        """The fleet's broker takes no topic with a space, which a `device_broker` may."""
        self._values = values
        self._has_own_broker = has_own_broker

    def meter(self, item: Item, what: str) -> Device:
        fields = self._values.fields(item, what, (*_READING, "positive", *_SUNSPEC[:3], *_PRESENCE))
        positive = self._word(fields, "positive", _METER_SIGNS, what)
        if "positive" not in fields and item.pairs is not None:
            fix = "add `positive: import`, `export`, or `demand` for one that measures the load alone"
            self._values.fault(item, f"{what} must say which way it counts, since makers differ; {fix}")
        if "sunspec" in fields:
            self._only(fields, (*_SUNSPEC, "positive"), what)
            return replace(self._sunspec(fields, what), positive=positive)
        self._only(fields, (*_READING, *_PRESENCE, "positive"), what)
        power = self._reading(item, {key: fields[key] for key in fields.keys() & set(_READING)}, what, MEGAWATTS)
        return Device(power=power, positive=positive, **self._presence(fields, what))

    def device(self, item: Item, kind: Kind, what: str) -> Device:
        values = self._values
        fields = values.fields(item, what, (*_SUNSPEC, *_MAPPINGS, *_ANY_DEVICE))
        given = _known(
            positive=self._word(fields, "positive", _DIRECTIONS, what),
            deadband=values.number(fields.get("deadband"), f"deadband of {what}", dict(MEGAWATTS), low=0),
            interval=self._seconds(fields, "interval", what, 0.0),
            patience=self._seconds(fields, "patience", what, 1.0),
        )
        if part := fields.get("self_consumption"):
            given["self_consumption"] = bool(values.flag(part, f"self_consumption of {what}"))
            if kind != "battery":
                values.fault(part, f"{what} is no battery, so it has no `self_consumption`; remove that")
        if "sunspec" in fields:
            self._only(fields, (*_SUNSPEC, *_ANY_DEVICE), what)
            if kind == "deferrable":
                values.fault(item, f"{what}: SunSpec has no model of a load; give `power` and `setpoint` by MQTT")
            return replace(self._sunspec(fields, what), **given)
        self._only(fields, (*_MAPPINGS, *_ANY_DEVICE), what)
        if item.pairs is not None and not fields.keys() & {"power", "stored", "setpoint"}:
            values.fault(item, f"{what} needs a `sunspec` address, or `power`, `stored` or `setpoint` by MQTT")
        if "stored" in fields and kind != "battery":
            values.fault(fields["stored"], f"{what} is no battery, so it has nothing `stored`; remove that")
        for key, units in (("power", MEGAWATTS), ("stored", PERCENT | MEGAWATT_HOURS)):
            if part := fields.get(key):
                own = values.fields(part, f"`{key}` of {what}", (*_READING, "positive")[: 5 if key == "power" else 4])
                given[key] = self._reading(part, own, f"`{key}` of {what}", units)
        if part := fields.get("setpoint"):
            given["setpoint"] = self._setpoint(part, kind, f"`setpoint` of {what}")
        if part := fields.get("connected"):
            given["connected"] = self._connected(part, f"`connected` of {what}")
            if kind != "deferrable":
                values.fault(part, f"{what} is no load, so it is never `connected`; use `availability`")
        device = Device(**given, **self._presence(fields, what))
        self._check(item, device, kind, what)
        return device

    def _check(self, item: Item, device: Device, kind: Kind, what: str) -> None:
        setpoint = device.setpoint
        signed = [part for part in (device.power, setpoint if setpoint and setpoint.sets == "power" else None) if part]
        if kind == "battery" and device.positive is None and any(part.positive is None for part in signed):
            fix = "add `positive: discharge` or `positive: charge`"
            self._values.fault(item, f"{what} must say which way its power counts, since makers differ; {fix}")
        if device.self_consumption and setpoint and setpoint.release is None:
            fix = "give its setpoint the `release` payload that does so"
            self._values.fault(item, f"{what} has `self_consumption`, but cannot be handed back at once; {fix}")
        if setpoint and setpoint.mqtt in (*(each.mqtt for each in device.keepalive), *device.topics()[1]):
            self._values.fault(
                item, f"{what} reads from the topic of its own setpoint, or keeps alive on it; name another"
            )

    def _only(self, fields: Fields, allowed: Sequence[str], what: str) -> None:
        for key in fields.keys() - set(allowed):
            which = "by MQTT, and this one has `sunspec`" if "sunspec" in fields else "with a `sunspec` address"
            self._values.fault(fields[key], f"`{key}` of {what} is for a device {which}; remove one or the other")

    def _sunspec(self, fields: Fields, what: str) -> Device:
        values = self._values
        try:
            host, port = split_address(values.text(fields["sunspec"], f"the address of {what}") or "")
        except ValueError as error:
            values.fault(fields["sunspec"], f"{what}: {error}")
            return Device("")
        is_off = "revert" in fields and (fields["revert"].text or "").strip().lower() in (
            "false",
            "off",
            "no",
            "0",
            "0.0",
        )
        revert = 0.0 if is_off else self._seconds(fields, "revert", what, _SHORTEST_TIMER, _LONGEST_TIMER)
        given = _known(
            unit_id=self._whole(fields, "unit_id", what, 0, 255),
            subdevice=self._whole(fields, "subdevice", what, 0, 99),
            revert=revert and float(round(revert)),
            rating=values.number(fields.get("rating"), f"rating of {what}", MEGAWATTS, low=1e-6),
        )
        return Device(join_address(host, port), **given)

    def _reading(self, item: Item, fields: Fields, what: str, units: Mapping[str, float]) -> MqttReading:
        if "mqtt" not in fields and item.pairs is not None:
            self._values.fault(item, f"{what} needs a topic, like {{mqtt: solar/roof/power, unit: W}}")
        topics = tuple(self._topic(each, what) for each in _listed(fields.get("mqtt")))
        paths = tuple(self._values.text(each, f"a path of {what}") or "" for each in _listed(fields.get("path")))
        if ("mqtt" in fields and not topics) or len(set(topics)) < len(topics) or len(set(paths)) < len(paths):
            self._values.fault(item, f"{what} is the sum of its topics and paths, so name each of them once")
        given = _known(
            max_age=self._seconds(fields, "max_age", what, 1.0),
            positive=self._word(fields, "positive", _DIRECTIONS, what),
        )
        return MqttReading(topics, self._unit(item, fields, what, units), paths, **given)

    def _setpoint(self, item: Item, kind: Kind, what: str) -> MqttSetpoint:
        values = self._values
        fields = values.fields(item, what, MqttSetpoint.__struct_fields__)
        if "mqtt" not in fields and item.pairs is not None:
            values.fault(item, f'{what} needs a topic, like {{mqtt: inverter/limit, unit: W, release: "6000"}}')
        units = MEGAWATTS | {AMPERES: 1.0} if kind == "deferrable" else MEGAWATTS
        unit = self._unit(item, fields, what, units)
        current = self._current(item, fields, what, unit)
        ampere = MqttSetpoint("", unit, "power", **current).ampere
        bounds = MEGAWATTS | {AMPERES: ampere} if ampere else MEGAWATTS
        decimals = values.number(fields.get("decimals"), f"decimals of {what}", low=-6, high=9)
        given = _known(
            sets=self._word(fields, "sets", _SETS[kind], what) or _SETS[kind][0],
            payload=self._payload(fields, "payload", what),
            release=self._payload(fields, "release", what),
            stop=self._payload(fields, "stop", what),
            decimals=None if decimals is None else round(decimals),
            min=values.number(fields.get("min"), f"min of {what}", bounds),
            max=values.number(fields.get("max"), f"max of {what}", bounds),
            timeout=self._seconds(fields, "timeout", what, _SHORTEST_TIMER),
            repeat=self._seconds(fields, "repeat", what, 0.5),
            positive=self._word(fields, "positive", _DIRECTIONS, what),
        )
        topic = self._topic(fields["mqtt"], what) if "mqtt" in fields else ""
        setpoint = MqttSetpoint(topic, unit, **given, **current)
        if item.pairs is not None and (why := _setpoint_fault(setpoint)):
            values.fault(item, f"{what}: {why}")
        return setpoint

    def _current(self, item: Item, fields: Fields, what: str, unit: str) -> dict[str, Any]:
        """`phases` and `volts`, which turn amperes into power."""
        if unit != AMPERES:
            for key in sorted(fields.keys() & {"phases", "volts"}):
                self._values.fault(fields[key], f"`{key}` of {what} is for `unit: A`; remove it")
            return {}
        if "phases" not in fields:
            self._values.fault(item, f"{what} is in amperes, so it needs its phases; add `phases: 1` or `phases: 3`")
        volts = self._values.number(fields.get("volts"), f"volts of {what}", {"V": 1.0}, low=12, high=1000)
        phases = self._whole(fields, "phases", what, 1, 3)
        if phases == 3 and volts and 380 <= volts <= 415:
            self._values.fault(fields["volts"], f"volts of {what} is from each phase to neutral; for 400 V, write 230")
        return _known(phases=phases, volts=volts)

    def _connected(self, item: Item, what: str) -> Connected:
        topic, fields = self._topic_with(item, what, ("mqtt", "is", "path"))
        words = tuple(self._values.text(each, f"`is` of {what}") or "" for each in _listed(fields.get("is")))
        if "is" in fields and not words:
            self._values.fault(fields["is"], f'`is` of {what} is empty; give the payload that says so, like "true"')
        path = self._values.text(fields["path"], f"path of {what}") if "path" in fields else None
        return Connected(topic, **_known(words=words or None, path=path))

    def _presence(self, fields: Fields, what: str) -> dict[str, Any]:
        """`availability` and `keepalive`, each of which may be just a topic."""
        keepalives: list[Keepalive] = []
        for item in _listed(fields.get("keepalive")):
            topic, own = self._topic_with(item, f"`keepalive` of {what}", Keepalive.__struct_fields__)
            given = _known(
                payload=self._payload(own, "payload", what),
                first=self._payload(own, "first", what),
                every=self._seconds(own, "every", what, 1.0),
            )
            keepalives.append(Keepalive(topic, **given))
        availability = None
        if item := fields.get("availability"):
            topic, own = self._topic_with(item, f"`availability` of {what}", Availability.__struct_fields__)
            texts = {key: self._values.text(own[key], f"{key} of {what}") for key in own.keys() - {"mqtt"}}
            availability = Availability(topic, **_known(**texts))
        return {"keepalive": tuple(keepalives), "availability": availability}

    def _topic_with(self, item: Item, what: str, keys: Sequence[str]) -> tuple[str, Fields]:
        fields = {"mqtt": item} if item.text is not None else self._values.fields(item, what, keys)
        if "mqtt" not in fields:
            self._values.fault(item, f"{what} needs its topic under `mqtt`")
        return self._topic(fields["mqtt"], what) if "mqtt" in fields else "", fields

    def _topic(self, item: Item, what: str) -> str:
        topic = self._values.text(item, f"the topic of {what}")
        try:
            if topic and ("+" in topic or "#" in topic):
                raise ValueError(f"{quoted(topic)} has a wildcard, which could match other devices; write it out")
            if topic and " " in topic and not self._has_own_broker:
                raise ValueError(f"{quoted(topic)} has a space; rename it, or name its broker as `device_broker`")
            if topic is not None:
                check_topic(topic.replace(" ", "_"), wildcards=False)
        except ValueError as error:
            self._values.fault(item, f"{what}: {error}")
        return topic or ""

    def _unit(self, item: Item, fields: Fields, what: str, units: Mapping[str, float]) -> str:
        text = self._values.text(fields["unit"], f"the unit of {what}") if "unit" in fields else None
        unit = next((name for name in units if text and unit_scale(text, {name: 1.0})), None)
        if unit is None and item.pairs is not None:
            problem = f"has the unit {quoted(text)}" if text else "needs a `unit`"
            self._values.fault(fields.get("unit", item), f"{what} {problem}; use one of: {', '.join(units)}")
        return unit or "W"

    def _payload(self, fields: Fields, key: str, what: str) -> str | None:
        """Exactly as it was written."""
        item = fields.get(key)
        if item and (item.text is None or len(item.text) > _MAX_PAYLOAD or not _is_unicode(item.text)):
            self._values.fault(item, f"{key} of {what} is a short text; put it in quotes, like '{{\"value\": 0}}'")
            return PLACEHOLDER if key == "payload" else ""
        return item and item.text

    def _whole(self, fields: Fields, key: str, what: str, low: int, high: int) -> int | None:
        number = self._values.number(fields.get(key), f"{key} of {what}", low=low, high=high)
        if number is None:
            return None
        if not number.is_integer():
            self._values.fault(fields[key], f"{key} of {what} must be a whole number")
        return int(number)

    def _seconds(self, fields: Fields, key: str, what: str, low: float, high: float = 1e6) -> float | None:
        return self._values.number(fields.get(key), f"{key} of {what}", SECONDS, low, high)

    def _word(self, fields: Fields, key: str, choices: Sequence[str], what: str) -> Any:
        text = self._values.text(fields[key], f"{key} of {what}") if key in fields else None
        if text is None or text.lower() in choices:
            return text and text.lower()
        self._values.fault(fields[key], f"{key} of {what} cannot be {quoted(text)}; {suggest(text, choices)}")
        return choices[0]


def _setpoint_fault(setpoint: MqttSetpoint) -> str | None:
    if setpoint.ampere and (setpoint.decimals or 0) < 0:
        return "it is in whole amperes, so its decimals cannot be negative; remove them"
    if setpoint.payload.count(PLACEHOLDER) != 1:
        return f"its payload needs {PLACEHOLDER} once, where the number goes"
    if PLACEHOLDER in (setpoint.release or ""):
        return f"its release is sent as it stands, so it cannot hold {PLACEHOLDER}; write the number"
    if PLACEHOLDER in (setpoint.stop or ""):
        return f"its stop is sent as it stands, so it cannot hold {PLACEHOLDER}; write the number"
    if setpoint.release is None and setpoint.timeout is None and setpoint.sets != "power":
        return "nothing would ever end its command; add the payload that does as `release`, or the device's `timeout`"
    if setpoint.min is not None and setpoint.max is not None and setpoint.min > setpoint.max:
        return "its min is above its max; swap them"
    if setpoint.timeout and (setpoint.repeat or 0.0) > setpoint.timeout / 2:
        return "its repeat must be at most half of its timeout, or a command could run out; shorten it"
    return None


def _is_unicode(text: str) -> bool:
    return not any("\ud800" <= character <= "\udfff" for character in text)


def _listed(item: Item | None) -> list[Item]:
    if item is None:
        return []
    return [item] if item.items is None else item.items


def _known(**values: Any) -> dict[str, Any]:
    """Those that were given, so that the rest take their defaults."""
    return {key: value for key, value in values.items() if value is not None}
