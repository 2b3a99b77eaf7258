"""What one SunSpec device is and can do. It only ever reads, and only from the address that it is given."""

import contextlib
from typing import Any

from .controls import controls_of
from .modbus import Connection, NoAnswer, Rejected
from .unit import USUAL_UNITS, NotSunSpec, Unit


def probe(host: str, port: int, unit_id: int) -> dict[str, Any]:
    """Powers are in MW and `stored` in percent. Raises OSError if there is no SunSpec device there."""
    with contextlib.closing(Connection(host, port)) as connection:
        try:
            try:
                return _describe(Unit(connection, unit_id))
            except NoAnswer:  # the second connection pauses first, as some devices need
                return _describe(Unit(connection, unit_id))
        except NoAnswer as error:
            if connection.count:
                fix = f"it may take only one client, or have another unit id: {USUAL_UNITS}"
            else:
                fix = "check the address, and that Modbus TCP is switched on in the device"
            raise OSError(f"{host} does not answer on port {port}: {error}; {fix}") from None
        except (Rejected, NotSunSpec) as error:
            raise OSError(f"{host}, port {port}: {error}") from None


def _describe(unit: Unit) -> dict[str, Any]:
    manufacturer, model, version = unit.names()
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
    return {
        "manufacturer": manufacturer,
        "model": model,
        "version": version,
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
    }


def _mega(value: float | None) -> float | None:
    return None if value is None else value / 1e6
