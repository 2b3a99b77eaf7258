"""What one SunSpec device is and can do. It only ever reads, and only from the address that it is given."""

import contextlib
from typing import Any

from . import subdevices
from .chain import USUAL_PORTS, USUAL_UNITS
from .controls import controls_of
from .faults import NoAnswer, NotSunSpec, Rejected
from .modbus import Connection
from .points import METERS
from .unit import Unit


def probe(host: str, port: int, unit_id: int) -> dict[str, Any]:
    """Powers are in MW and `stored` in percent. Raises OSError if there is no SunSpec device there."""
    with contextlib.closing(Connection(host, port)) as connection:
        try:
            try:
                return _describe(Unit(connection, unit_id))
            except (NoAnswer, Rejected, NotSunSpec):  # it may pass; and a second connection pauses, as some need
                return _describe(Unit(connection, unit_id))
        except NoAnswer as error:
            if connection.count:
                fix = f"it may take only one client, or have another unit id: {USUAL_UNITS}"
            else:
                fix = f"check the address, and that Modbus TCP is switched on in the device; {USUAL_PORTS}"
            raise OSError(f"{host} does not answer on port {port}: {error}; {fix}") from None
        except (Rejected, NotSunSpec) as error:
            raise OSError(f"{host}, port {port}: {error}") from None


def _describe(unit: Unit) -> dict[str, Any]:
    names = unit.names()
    nameplate = unit.nameplate()
    power, asleep = unit.inverter_power()
    meter, battery = unit.meter_power(), unit.battery_power()
    if not unit.is_inverter:
        power = battery if meter is None else meter
    controls = controls_of(unit)
    timers: dict[str, bool] = {}
    for control in controls:
        block = unit.block(control.model)
        timers.setdefault(control.name, block is not None and block.value(control.timer) is not None)
    report: dict[str, Any] = {
        "manufacturer": names.manufacturer,
        "model": names.model,
        "version": names.version,
        "models": unit.models,
        "power": _mega(power),
        "rating": _mega(nameplate.rating),
        "stored": unit.charge(),
        "controls": [name for name in ("limit", "setpoint", "battery") if name in timers],
        "revert_timers": [name for name, has_one in timers.items() if has_one],
        "is_inverter": unit.is_inverter,
        "is_meter": unit.is_meter,
        "asleep": asleep,
        "battery_rating": _mega(nameplate.most_discharge),
        "energy": _mega(nameplate.energy),
        "may_have_more": unit.may_have_more,
    }
    return report | {"meters": _meters(unit)}


def _meters(unit: Unit) -> list[dict[str, Any]]:
    """Each meter in its chain. This narrows `unit` to the last of them."""
    at_the_grid = subdevices.grid_meter(unit)
    meters: list[dict[str, Any]] = []
    for number in subdevices.holding(unit, METERS):
        unit.choose(number)
        names = unit.names()
        meter = {"subdevice": number, "model": names.model, "option": names.option, "power": _mega(unit.meter_power())}
        meters.append(meter | {"is_at_the_grid": number == at_the_grid})
    return meters


def _mega(value: float | None) -> float | None:
    return None if value is None else value / 1e6
