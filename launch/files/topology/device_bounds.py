"""A setpoint's `min` and `max` bound what its device can be told, so they bound its asset in the plan too."""

import math
from collections.abc import Callable, Mapping
from typing import TypeVar

from msgspec.structs import replace

from ....nodes.bus.data import BusData
from ....nodes.devices.specs import BusDevices, Device, MqttSetpoint
from ....nodes.dispatch.model.battery import Battery
from ....nodes.dispatch.model.deferrable import Deferrable
from ....nodes.dispatch.model.units import megawatts
from ..syntax.values import Values

Asset = TypeVar("Asset")

_LEAST_AMPERES = 6  # that a car takes, by IEC 61851


def within_setpoints(
    values: Values, buses: Mapping[str, BusData], wired: Mapping[str, BusDevices]
) -> dict[str, BusData]:
    """The buses, with their batteries and loads narrowed to what can be commanded."""
    narrowed = dict(buses)
    for name, devices in wired.items():
        bus = buses[name]
        if bus.day is None:
            continue
        batteries = _each_narrowed(bus.day.batteries, devices.battery, _battery)
        loads = _each_narrowed(bus.day.deferrable, devices.deferrable, _load)
        for place, device in devices.deferrable.items():
            _review(values, loads[place], device.setpoint, f"deferrable load {place + 1} of bus {name}")
        narrowed[name] = replace(bus, day=replace(bus.day, batteries=batteries, deferrable=loads))
    return narrowed


def _each_narrowed(
    assets: tuple[Asset, ...], devices: Mapping[int, Device], narrow: Callable[[Asset, MqttSetpoint], Asset]
) -> tuple[Asset, ...]:
    narrowed = list(assets)
    for place, device in devices.items():
        if device.setpoint and device.setpoint.sets == "power":
            narrowed[place] = narrow(assets[place], device.setpoint)
    return tuple(narrowed)


def _battery(battery: Battery, setpoint: MqttSetpoint) -> Battery:
    discharge = battery.power if setpoint.max is None else min(battery.power, max(setpoint.max, 0.0))
    charge = battery.most_charge if setpoint.min is None else min(battery.most_charge, max(-setpoint.min, 0.0))
    if (discharge, charge) == (battery.power, battery.most_charge):
        return battery
    return replace(battery, power=discharge, charge_power=None if charge == discharge else charge)


def _load(load: Deferrable, setpoint: MqttSetpoint) -> Deferrable:
    most = load.power if setpoint.max is None else min(load.power, max(setpoint.max, 0.0))
    least = max(load.min_power or 0.0, setpoint.min or 0.0)
    if step := setpoint.step:
        most = min(most, math.floor(round(most / step, 2)) * step)
        meant = round(least / step) * step  # 4.1 kW on three phases is meant for 6 A, and not for 5
        least = max(least, meant)
        if 0 < meant <= most and (setpoint.min or 0.0) <= most:  # and 3.7 kW for 16 A, if it can be told no more
            least = min(least, most)
    return replace(load, power=most, min_power=least or None, step=step or None)


def _review(values: Values, load: Deferrable, setpoint: MqttSetpoint | None, what: str) -> None:
    if load.min_power and load.min_power > load.power * (1 + 1e-9):
        least, most = megawatts(load.min_power), megawatts(load.power)
        values.log.note(
            f"{what} takes at least {least} but can be told at most {most}, so it will never start; "
            "check its `power` and its setpoint's bounds"
        )
    elif setpoint and setpoint.ampere and not load.min_power:
        least = megawatts(_LEAST_AMPERES * setpoint.ampere)
        values.log.note(
            f"{what} is set in amperes, and a car takes at least 6 A; if it is one, add `min_power: {least}`"
        )
