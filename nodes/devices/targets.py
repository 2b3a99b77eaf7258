"""From a bus's setpoint to what each of its devices is to be told, in MW."""

import math

from ..bus.messages import BusSetpoint
from ..dispatch.model.battery import Battery
from ..dispatch.model.connection import net_import, without_connection
from .specs import DriverSpec, Wired


def agreed_power(setpoint: BusSetpoint, kind: str, place: int) -> float:
    """What a generator or a battery is to give, or a deferrable load to take."""
    powers = {"generator": setpoint.outputs, "battery": setpoint.batteries, "deferrable": setpoint.deferrable}
    return (powers[kind] or ())[place]


def agreed_limit(setpoint: BusSetpoint, place: int) -> float | None:
    """None for a generator that is to have no limit, so that sun above the forecast is not thrown away."""
    return setpoint.limits[place] if setpoint.limits else agreed_power(setpoint, "generator", place)


def planned_import(spec: DriverSpec, setpoint: BusSetpoint) -> float:
    """What the bus's meter is to show. Unless it is the connection's, that comes from lines and connection together."""
    bought = net_import(setpoint.outputs or ()) if spec.has_connection else 0.0
    if spec.site and spec.site.bus == spec.bus:
        return bought
    return (setpoint.demand or 0.0) + (setpoint.loss or 0.0) - (setpoint.output or 0.0) + bought


def unwired_intake(spec: DriverSpec, setpoint: BusSetpoint) -> float:
    """What the assets with no device take, if they follow the setpoint.

    Behind a bus's own meter only loads count, since what the others give looks like less demand.
    """
    wired = {(each.kind, each.place) for each in spec.wired}

    def unwired(kind: str, powers: list[float] | None) -> float:
        return math.fsum(power for place, power in enumerate(powers or ()) if (kind, place) not in wired)

    taken = unwired("deferrable", setpoint.deferrable)
    if ("meter", 0) in wired:
        return taken
    outputs = list(without_connection(setpoint.outputs or (), spec.has_connection))
    return taken - unwired("generator", outputs) - unwired("battery", setpoint.batteries)


def target_of(spec: DriverSpec, wired: Wired, setpoint: BusSetpoint) -> float | None:
    """None for a generator that is to have no limit."""
    if wired.sets == "grid":
        return planned_import(spec, setpoint)
    if wired.sets != "limit":
        return agreed_power(setpoint, wired.kind, wired.place)
    limit = agreed_limit(setpoint, wired.place)
    battery = spec.sharing_an_inverter(wired)
    if limit is None or battery is None:
        return limit
    return limit + agreed_power(setpoint, "battery", battery.place)  # an inverter's limit is on both together


def charge_range(battery: Battery) -> tuple[float, float]:
    """The least and the most that it is to hold, from 0 to 1."""
    if not battery.energy:
        return 0.0, 1.0
    return battery.min_energy / battery.energy, battery.ceiling / battery.energy
