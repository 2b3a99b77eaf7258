"""A bus's `ac` key: the data that only the AC check reads."""

from typing import Any

from ....nodes.dispatch.model.ac_bus import BUS_TYPES, AcBus
from ....nodes.dispatch.model.units import MEGAWATTS
from ....nodes.framework.text import quoted, suggest
from ..syntax.tree import Item
from ..syntax.values import Values

_MEGAVARS = {"Mvar": 1.0, "kvar": 1e-3, "var": 1e-6}
_PER_UNIT = {"pu": 1.0, "%": 0.01}
_UNITS = {"reactive_demand": _MEGAVARS, "susceptance": _MEGAVARS, "conductance": dict(MEGAWATTS)}
MAX_VOLTAGE = 10.0  # per unit; more is surely in kV or in volts


def read_ac_bus(values: Values, item: Item, what: str, inherited: AcBus | None) -> AcBus:
    """`inherited` is what a case gave, which these keys amend."""
    given: dict[str, Any] = {}
    for key, value in values.fields(item, f"the AC data of {what}", AcBus._fields).items():
        name = f"{key} of {what}"
        if key == "type":
            given[key] = (values.text(value, name) or "load").lower()
            if given[key] not in BUS_TYPES:
                values.fault(value, f"{name}: {quoted(given[key])} is not known; {suggest(given[key], BUS_TYPES)}")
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
