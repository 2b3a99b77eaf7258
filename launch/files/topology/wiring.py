"""All of a topology's real devices, with their broker and Home Assistant. Only a file that has one imports this."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from ....broker.endpoint import Credentials, Endpoint
from ....broker.topics import check_topic
from ....nodes.bus.data import BusData
from ....nodes.devices.specs import BusDevices, Device, DeviceBroker, HomeAssistant, Kind, Wiring
from ....nodes.framework.text import SECONDS
from ..syntax.tree import Item
from ..syntax.values import Fields, Values
from .device_keys import DeviceKeys
from .devices import DeviceReader
from .sites import check_behind, find_sites, read_balancing


def read_wiring(
    values: Values, keys: DeviceKeys, fields: Fields, buses: Mapping[str, BusData], base: Wiring | None, folder: Path
) -> Wiring | None:
    """`fields` are the file's top-level ones, and `base` is what its case had."""
    base = base or Wiring()
    broker = _broker(values, fields["device_broker"], folder) if "device_broker" in fields else base.broker
    reader = DeviceReader(values, has_own_broker=broker is not None)
    found: dict[tuple[str, Kind, int], tuple[Device, Item | None]] = {}
    for bus, own in base.buses.items():
        for kind, place, device in own.each():
            if (new := keys.place_now(bus, kind, place)) is not None:
                found[bus, kind, new] = device, None
    at_the_connection: dict[str, Item | None] = dict.fromkeys(base.sites)
    for (bus, kind, place), item in sorted(keys.items.items(), key=lambda each: not _is_false(each[1])):
        if _is_false(item):  # it takes the case's away
            found.pop((bus, "meter" if kind == "connection" else kind, place), None)
        elif kind == "meter" or kind == "connection":
            if found.get((bus, "meter", place), (None, None))[1]:
                why = "since what no other bus accounts for is its demand; remove its own `meter`"
                values.fault(item, f"bus {bus} needs no meter beside its connection's, {why}")
            if kind == "connection":
                at_the_connection[bus] = item
            else:
                at_the_connection.pop(bus, None)
            found[bus, "meter", place] = reader.meter(item, f"the meter of bus {bus}"), item
        else:
            found[bus, kind, place] = reader.device(item, kind, f"the device of {kind} {place + 1} of bus {bus}"), item
    _refuse_twins(values, found)

    wired: dict[str, BusDevices] = {}
    for (bus, kind, place), (device, _) in found.items():
        own = wired.get(bus, BusDevices())
        wired[bus] = replace(own, **{kind: device if kind == "meter" else getattr(own, kind) | {place: device}})
    for name, own in wired.items() if not values.log.faults else ():
        _note_the_unmeasured(values, buses[name], own)
    assistant = _assistant(values, fields["home_assistant"]) if "home_assistant" in fields else base.home_assistant
    balancing, stated = read_balancing(values, fields["balancing"]) if "balancing" in fields else (base.balancing, {})
    wired = {name: wired[name] for name in buses if name in wired}
    sites = {} if values.log.faults else find_sites(values, buses, wired, at_the_connection, stated)
    if stated and not values.log.faults:
        check_behind(values, fields["balancing"], buses, stated, sites)
    if not (wired or assistant or sites):
        return None
    return Wiring(wired, broker, assistant, sites, balancing)


def _is_false(item: Item) -> bool:
    return (item.text or "").strip().lower() == "false"


def _refuse_twins(values: Values, found: Mapping[tuple[str, Kind, int], tuple[Device, Item | None]]) -> None:
    """Two drivers of one device would undo each other's commands, and count its power twice."""
    owners: dict[object, str] = {}
    for (bus, kind, place), (device, item) in found.items():
        what = f"the meter of bus {bus}" if kind == "meter" else f"{kind} {place + 1} of bus {bus}"
        target: object = device.setpoint and device.setpoint.mqtt
        if kind == "meter" and device.power:
            target = frozenset(device.power.mqtt), frozenset(device.power.path)
        if device.sunspec:
            target = kind, device.sunspec, device.unit_id, device.subdevice or 0
        other = owners.setdefault(target, what) if target else what
        if other != what and item:
            fix = "give each its own address, unit_id or topic"
            if kind == "meter":
                fix += ", or name one that sees both buses just once, as `connection.meter`"
            values.fault(item, f"{what} is the same device as {other}; {fix}")


def _note_the_unmeasured(values: Values, bus: BusData, devices: BusDevices) -> None:
    if devices.meter is None or devices.meter.positive == "demand":
        return
    counts = {
        "generator": len(bus.own_generators),
        "battery": bus.count("battery"),
    }
    for kind, count in counts.items():
        for place in sorted(set(range(count)) - getattr(devices, kind).keys())[:1]:
            what = f"{kind} {place + 1} of bus {bus.id} has no device"
            values.log.note(f"{what}, so if it is behind that bus's meter, what it gives will look like less demand")


def _broker(values: Values, item: Item, folder: Path) -> DeviceBroker | None:
    fields = {"url": item} if item.text is not None else values.fields(item, "device_broker", ("url", "credentials"))
    url = values.text(fields["url"], "the device_broker's url") if "url" in fields else None
    try:
        if url is None:
            raise ValueError("it needs a `url`, like mqtt://192.0.2.2")
        if "@" in url:
            raise ValueError(
                "a login in its URL would reach recordings; put it in a file, and name that as `credentials`"
            )
        url = str(Endpoint.parse(url, Credentials()))
    except ValueError as error:
        values.fault(item, f"device_broker: {error}")
    file = values.text(fields["credentials"], "credentials") if "credentials" in fields else None
    return DeviceBroker(url or "", file and os.path.abspath(folder / os.path.expanduser(file)))


def _assistant(values: Values, item: Item) -> HomeAssistant | None:
    if item.pairs is None and not values.flag(item, "home_assistant"):
        return None
    fields = values.fields(item, "home_assistant", HomeAssistant.__struct_fields__) if item.pairs else {}
    given: dict[str, Any] = {"currency": next(iter(values.log.currencies), None)}
    given |= {key: values.text(fields[key], key) for key in fields.keys() - {"every"}}
    given["every"] = values.number(fields.get("every"), "every", SECONDS, 1.0, 3600.0)
    assistant = HomeAssistant(**{key: value for key, value in given.items() if value is not None})
    try:
        check_topic(assistant.prefix, wildcards=False)
    except ValueError as error:
        values.fault(item, f"the prefix of home_assistant: {error}")
    return assistant


def device_fields(device: Device, kind: Kind) -> dict[str, Any]:
    """As a topology file has them."""
    fields: dict[str, Any] = msgspec.to_builtins(device)
    return fields.pop("power", {}) | fields if kind == "meter" else fields


def top_level_fields(wiring: Wiring, folder: Path | None) -> dict[str, Any]:
    """With no `folder` it is for a recording, which is not to say where the credentials are."""
    fields: dict[str, Any] = {}
    if broker := wiring.broker:
        credentials = os.path.relpath(broker.credentials, folder) if folder and broker.credentials else None
        fields["device_broker"] = msgspec.to_builtins(replace(broker, credentials=credentials))
    if wiring.home_assistant:
        fields["home_assistant"] = msgspec.to_builtins(wiring.home_assistant) or True
    if behind := {bus: list(others) for bus, others in wiring.sites.items() if others}:  # which a split file must say
        fields["balancing"] = {"enabled": wiring.balancing, "behind": behind}
    elif not wiring.balancing:
        fields["balancing"] = False
    return fields
