"""What a command's value means for each setting, and whether the bus can take it.

`change` is pure, so a scenario is checked and predicted with the very code that a live bus runs.
"""

import math
from collections.abc import Callable
from typing import Any, cast

import msgspec

from ..dispatch.laws.law import MAX_PERIOD
from ..dispatch.model.connection import connection_fault
from ..dispatch.model.deferrable import clock_text, time_of_day
from ..dispatch.model.generator import LIMIT, Cost, Generator, Loss
from ..dispatch.model.units import MEGAWATT_HOURS, MEGAWATTS, PowerUnit
from ..dispatch.model.written_units import parse_money
from ..framework.parsing import Refused, is_relative, to_flag, to_number
from ..framework.text import SECONDS, quoted, suggest
from ..framework.timers import MIN_PERIOD
from .data import BusData, in_range, to_limit
from .forecasts import Convert, is_forecast, revised
from .setting import Setting
from .setting_values import Value, outlook_of, value_of, with_item, with_value

Objection = Callable[[Generator], str | None]  # says why the fleet's law cannot take a generator, if it cannot

_COST_ORDERS = {"constant": 0, "linear": 1, "quadratic": 2, "cubic": 3}


def change(bus: BusData, name: str, value: Any, objection: Objection | None = None) -> tuple[BusData, Any]:
    """The bus after a command, and what the sender is told that the setting now is. Raises Refused."""
    asked = Setting.parse(name)
    setting = asked.on(bus)
    if asked.key in _CONVERTERS:
        new, reply = _new_quantity(bus, asked.key, value, value_of(bus, setting))
    elif asked.key == "cost":
        new = _new_cost(bus, setting, value)
        reply = new.now
    else:
        new = Value(_new_plain_value(bus, setting, value))
        reply = clock_text(new.now) if asked.key == "by" else new.now
    changed = with_value(bus, setting, new)
    check(changed, setting, bus, objection)
    return changed, reply


def check(bus: BusData, setting: Setting, before: BusData, objection: Objection | None = None) -> None:
    """Raises Refused if a change to this setting has left the bus with data that cannot be dispatched."""
    if bus.day and (why := bus.day.excess()):
        raise Refused(why)
    if setting.kind == "generator":
        _check_generator(bus, setting.place, before, objection)
    elif setting.key in ("buy", "sell"):
        for place in bus.connection or ():
            _check_generator(bus, place, before, objection)
    elif setting.kind == "battery":
        assert bus.day
        if fault := bus.day.batteries[setting.place].fault():
            raise Refused(fault[1])


def _check_generator(bus: BusData, place: int, before: BusData, objection: Objection | None) -> None:
    """As it is now, and as it is forecast to be in each interval that the change has touched."""
    present = bus.generators[place]
    variants = {"": present}
    if bus.day:
        checked = outlook_of(before, place) if _same_curves(present, before.generators[place]) else None
        for t, generator in bus.day.outlooks[place].variants(present, checked):
            variants[f"generator {place + 1} in interval {bus.day.horizon.interval + t}: "] = generator
    is_connection = place in (bus.connection or ())
    for where, generator in variants.items():
        if is_connection and (why := connection_fault(with_item(bus.generators, place, generator))):
            raise Refused(why)
        if fault := generator.fault():
            raise Refused(where + fault[1])
        if objection and (why := objection(generator)):
            raise Refused(f"this fleet's law cannot take that generator: {why}; use --law exact")


def _same_curves(first: Generator, second: Generator) -> bool:
    """Whether they differ only in what a forecast gives: the limits and the linear cost."""
    return first.loss == second.loss and msgspec.structs.replace(first.cost, linear=second.cost.linear) == second.cost


def _new_quantity(bus: BusData, key: str, value: Any, old: Value) -> tuple[Value, Any]:
    """Of a setting that can have a forecast: its new value, and the reply."""
    new, reply = revised(bus.day, key, value, old, _CONVERTERS[key])
    is_one_number = not (is_forecast(value) or is_relative(value))
    if is_one_number and key in ("buy", "sell", "import", "export"):  # unlike a measurement, it holds from now on
        new = Value(new.now, (new.now,))
    if key == "export":
        reply = list(map(negated, cast(list[Any], reply))) if isinstance(reply, list) else negated(reply)
    return new, reply


def _new_cost(bus: BusData, setting: Setting, value: Any) -> Value:
    """A cost is replaced whole. A list for its linear term is a tariff."""
    if setting.place in (bus.connection or ()):
        raise Refused("that generator is part of the connection; set `buy` or `sell` instead")
    terms = _coefficients("cost", value, Cost)
    tariff = None
    if is_forecast(terms.get("linear")):
        old = value_of(bus, setting)
        tariff, _ = revised(bus.day, "a cost", terms["linear"], old._replace(now=old.series[0]), _price)
        terms["linear"] = tariff.now
    for term, order in _COST_ORDERS.items():
        if isinstance(terms.get(term), str):
            terms[term] = _money(terms[term], order)
    cost = _convert("cost", terms, Cost)
    return tariff._replace(now=cost) if tariff else Value(cost, (cost.linear,))


def _new_plain_value(bus: BusData, setting: Setting, value: Any) -> Any:
    """Of a setting that has no forecast."""
    key = setting.key
    old = value_of(bus, setting).now
    if key in ("online", "link"):
        return to_flag(value)
    if key == "period":
        return in_range(key, to_number(value, old, SECONDS), MIN_PERIOD, MAX_PERIOD)
    if key == "gain":
        return in_range(key, to_number(value, old), 1 / LIMIT)
    if key == "limit":
        limit = to_number(value, old, MEGAWATTS)
        return None if limit == math.inf else in_range("a limit", limit, 0.0)
    if key == "loss":
        return _convert(key, _coefficients(key, value, Loss), Loss)
    if key == "energy":
        return in_range("the energy", to_number(value, old, MEGAWATT_HOURS), 0.0)
    if key == "by":
        return _time_of_day(value)
    assert bus.day and setting.kind == "battery"
    return _battery_energy(value, old, bus.day.batteries[setting.place].energy)


def _battery_energy(value: Any, current: float, size: float) -> float:
    """In MWh. A percentage with no sign is of the battery's size."""
    if isinstance(value, str) and value.strip().endswith("%") and not is_relative(value):
        energy = size * (to_number(value.strip()[:-1], None) / 100)
    else:
        energy = to_number(value, current, MEGAWATT_HOURS)
    if not 0 <= energy <= size:
        unit = PowerUnit.for_site(size)
        raise Refused(f"the battery holds from 0 to {unit.of(size):g} {unit.name}h, not {unit.of(energy):g}")
    return energy


def _time_of_day(value: Any) -> float:
    try:
        return time_of_day(str(value))
    except ValueError as error:
        raise Refused(str(error)) from None


def _coefficients(key: str, value: Any, kind: type[Cost | Loss]) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise Refused(f'{key} takes named coefficients, such as {{"linear": 0.02, "quadratic": 0.0001}}')
    terms = dict(cast(dict[str, Any], value))
    for name in terms:
        if name not in kind.__struct_fields__:
            raise Refused(f"{key} has no {quoted(name)}; {suggest(name, kind.__struct_fields__)}")
    return terms


def _convert(key: str, terms: dict[str, Any], kind: type[Any]) -> Any:
    try:
        return msgspec.convert(terms, kind)
    except msgspec.ValidationError as error:
        raise Refused(f"{key}: {error}") from None


def _money(text: str, order: int) -> float:
    """A cost's term as a file writes it, such as `$0.30/kWh`. A fleet has one currency, so its name is passed over."""
    try:
        return parse_money(text.strip(), order, None)[0]
    except ValueError as error:
        raise Refused(str(error)) from None


def negated(limit: float | None) -> float | None:
    """The limit on an export as the min of its generator, or the other way round. None is no limit."""
    return None if limit is None else 0.0 - limit


# From a command's value and the present one to the new one, for each setting that can have a forecast.


def _demand(value: Any, current: float | None) -> float:
    return in_range("demand", to_number(value, current, MEGAWATTS))


def _price(value: Any, current: float | None) -> float:
    if isinstance(value, str) and not value.strip().endswith("%"):
        return in_range("a cost", _money(value, 1))
    return in_range("a cost", to_number(value, current))


def _min(value: Any, current: float | None) -> float | None:
    return to_limit("min", to_number(value, current, MEGAWATTS))


def _max(value: Any, current: float | None) -> float | None:
    return to_limit("max", to_number(value, current, MEGAWATTS))


def _import(value: Any, current: float | None) -> float | None:
    limit = to_number(value, current, MEGAWATTS)
    return None if limit == math.inf else in_range("a connection's limit", limit, 0.0)


def _export(value: Any, current: float | None) -> float | None:
    return negated(_import(value, negated(current)))


_CONVERTERS: dict[str, Convert] = {
    "demand": _demand,
    "min": _min,
    "max": _max,
    "buy": _price,
    "sell": _price,
    "import": _import,
    "export": _export,
}
