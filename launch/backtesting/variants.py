"""A site with another battery, for the question of which to buy."""

import dataclasses
import math
from collections.abc import Mapping

from msgspec.structs import replace

from ...nodes.bus.data import BusData
from ...nodes.bus.setting_values import with_item
from ...nodes.dispatch.model.battery import Battery
from ...nodes.dispatch.model.generator import LIMIT
from ...nodes.dispatch.model.units import MEGAWATT_HOURS, MEGAWATTS, PowerUnit
from ...nodes.framework.text import parse_number, quoted, suggest
from ..model.topology import Topology

KEYS = {"energy": MEGAWATT_HOURS, "power": MEGAWATTS}
_UNLIKELY = 100  # times the file's own size: a bare number that makes it this large was meant in another unit


def varied(topology: Topology, choice: Mapping[str, object]) -> Topology:
    """With each name's value, such as `energy` or `house/battery/2/power`. Raises ValueError."""
    buses = dict(topology.buses)
    for name, value in choice.items():
        *path, key = name.split("/")
        if key not in KEYS:
            raise ValueError(f"a backtest varies a battery's energy or power, not {quoted(name)}; {suggest(key, KEYS)}")
        bus, place = _battery_named(buses, "/".join(path), key)
        assert bus.day
        battery = bus.day.batteries[place]
        size = _size(name, value, key, getattr(battery, key))
        batteries = with_item(bus.day.batteries, place, _resized(battery, key, size))
        buses[bus.id] = replace(bus, day=replace(bus.day, batteries=batteries))
    return dataclasses.replace(topology, buses=buses)


def _battery_named(buses: Mapping[str, BusData], path: str, key: str) -> tuple[BusData, int]:
    """A path may leave out whatever is not needed to tell one battery from the others."""
    every = [(bus, place) for bus in buses.values() for place in range(bus.count("battery"))]
    if not every:
        raise ValueError("this site has no battery to vary; add one, like `batteries: [{power: 5 kW, energy: 10 kWh}]`")
    found: list[tuple[BusData, int]] = []
    for bus, place in every:
        own = ["", "battery", f"battery/{place + 1}"]
        if name := bus.name_of("battery", place):
            own += [name, f"battery/{name}"]
        if path in own or path in [f"{bus.id}/{each}".removesuffix("/") for each in own]:
            found.append((bus, place))
    if len(found) != 1:
        names = " or ".join(f"{bus.id}/battery/{place + 1}/{key}" for bus, place in (found or every)[:4])
        raise ValueError(f"{quoted(f'{path}/{key}'.lstrip('/'))} does not name one battery; write {names}")
    return found[0]


def _size(name: str, value: object, key: str, given: float) -> float:
    """In MWh or MW."""
    try:
        size = parse_number(str(value), KEYS[key])
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    if not 0 <= size <= LIMIT:
        raise ValueError(f"{name} must be from 0 to {LIMIT:g}, not {value}")
    if str(value).strip()[-1].isdigit() and size >= _UNLIKELY * given > 0:
        unit = PowerUnit.for_site(given).name + "h" * (key == "energy")
        read = "MWh" if key == "energy" else "MW"
        raise ValueError(f"{name}: {value} has no unit, so it would be {value} {read}; write it like {value}{unit}")
    return size


def _resized(battery: Battery, key: str, size: float) -> Battery:
    """Its reserve, its ceiling and its charge keep their shares of its energy, and its charging power of its power."""
    before: float = getattr(battery, key)
    share = size / before if before else math.nan

    def scaled(value: float | None) -> float | None:
        return None if value is None or not before else min(value * share, size if key == "energy" else math.inf)

    if key == "power":
        return replace(battery, power=size, charge_power=scaled(battery.charge_power))
    if not before:
        return replace(battery, energy=size, initial=size / 2, final=size / 2, max_energy=None)
    levels = {name: scaled(getattr(battery, name)) for name in ("initial", "final", "min_energy", "max_energy")}
    return replace(battery, energy=size, **levels)
