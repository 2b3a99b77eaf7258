"""A bus's `ac` key and a generator's reactive limits: the data that only an AC power flow reads."""

import math
from typing import Any

from ....nodes.dispatch.model.ac_bus import BUS_TYPES, MAX_VOLTAGE, AcBus
from ....nodes.dispatch.model.units import MEGAWATTS
from ....nodes.framework.text import quoted, suggest
from ..syntax.tree import Item
from ..syntax.values import Fields, Values

REACTIVE_KEYS = ("reactive_min", "reactive_max")
BUS_AC_KEYS = tuple(key for key in AcBus._fields if key != "reactive_limits")
_MEGAVARS = {"Mvar": 1.0, "kvar": 1e-3, "var": 1e-6}
_PER_UNIT = {"pu": 1.0, "%": 0.01}
_UNITS = dict.fromkeys(("reactive_demand", "reactive_output", "susceptance"), _MEGAVARS) | {
    "conductance": dict(MEGAWATTS)
}

ReactiveLimits = tuple[float | None, float | None]  # Mvar; None is no limit


def read_reactive_limits(
    values: Values, fields: Fields, what: str, inherited: ReactiveLimits | None
) -> ReactiveLimits | None:
    """A limit that is left out is that of the case's generator, or else it mirrors the one that is given.

    Only a range round zero has a mirror, so a `reactive_min` of 0 or more needs its partner, as does a negative max.
    """
    low = values.number(fields.get("reactive_min"), f"reactive_min of {what}", _MEGAVARS, infinite=-math.inf)
    high = values.number(fields.get("reactive_max"), f"reactive_max of {what}", _MEGAVARS, infinite=math.inf)
    if low is None and high is None:
        return inherited
    if not inherited and high is None and low is not None and low >= 0:
        values.fault(fields["reactive_min"], f"{what} needs a reactive_max too, which may be .inf")
    if not inherited and low is None and high is not None and high < 0:
        values.fault(fields["reactive_max"], f"{what} needs a reactive_min too, which may be -.inf")
    if low is None:
        low = inherited[0] if inherited else -abs(high or 0.0)
    elif high is None:
        high = inherited[1] if inherited else abs(low)
    if low is not None and high is not None and low > high:
        place = fields.get("reactive_min") or fields["reactive_max"]
        values.fault(place, f"the reactive_min of {what} is above its reactive_max; swap them")
    return None if low == -math.inf else low, None if high == math.inf else high


def read_ac_bus(values: Values, item: Item, what: str, inherited: AcBus | None) -> AcBus:
    """`inherited` is what a case gave, which these keys amend."""
    given: dict[str, Any] = {}
    for key, value in values.fields(item, f"the AC data of {what}", BUS_AC_KEYS).items():
        name = f"{key} of {what}"
        if key == "type":
            given[key] = (values.text(value, name) or "load").lower()
            if given[key] not in BUS_TYPES:
                values.fault(value, f"{name}: {quoted(given[key])} is not known; {suggest(given[key], BUS_TYPES)}")
        elif key == "adjustable":
            given[key] = values.flag(value, name)
        elif key == "voltage":
            given[key] = values.number(value, f"{name}, per unit", _PER_UNIT, 1e-3, MAX_VOLTAGE)
        elif key.endswith("voltage"):
            given[key] = values.number(value, f"{name}, per unit", _PER_UNIT, 0.0, MAX_VOLTAGE)
        else:
            given[key] = values.number(value, name, _UNITS.get(key))
    bus = (inherited or AcBus())._replace(**{key: value for key, value in given.items() if value is not None})
    if bus.min_voltage > bus.max_voltage:
        values.fault(item, f"the min_voltage of {what} is above its max_voltage; swap them")
    return bus
