"""From a bus's setpoint to what each of its devices is to be told, in MW."""

import math

from ..bus.messages import BusSetpoint
from .specs import DriverSpec, Wired


def agreed_power(setpoint: BusSetpoint, kind: str, place: int) -> float:
    """What a generator or a battery is to give, or a deferrable load to take."""
    powers = {"generator": setpoint.outputs, "battery": setpoint.batteries, "deferrable": setpoint.deferrable}
    return (powers[kind] or ())[place]


def planned_import(spec: DriverSpec, setpoint: BusSetpoint) -> float:
    """Into the bus, from its lines and its connection together."""
    bought = math.fsum((setpoint.outputs or ())[-2:]) if spec.has_connection else 0.0
    return (setpoint.demand or 0.0) + (setpoint.loss or 0.0) - (setpoint.output or 0.0) + bought


def target_of(spec: DriverSpec, wired: Wired, setpoint: BusSetpoint) -> float | None:
    """None for a generator that is to have no limit, so that sun above the forecast is not thrown away."""
    if wired.sets == "grid":
        return planned_import(spec, setpoint)
    power = agreed_power(setpoint, wired.kind, wired.place)
    if wired.sets != "limit":
        return power
    limit = setpoint.limits[wired.place] if setpoint.limits else power
    battery = spec.sharing_an_inverter(wired)
    if limit is None or battery is None:
        return limit
    return limit + agreed_power(setpoint, "battery", battery.place)  # an inverter's limit is on both together
