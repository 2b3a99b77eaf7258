"""What each setting does to a bus's data.

`change` is pure, so a scenario is checked and predicted with the very code that a live bus runs.
"""

import math
import re
from typing import Any, cast

import msgspec
from msgspec.structs import replace

from ..dispatch.laws.law import MAX_PERIOD
from ..dispatch.model.generator import LIMIT, Cost, Loss
from ..dispatch.model.lines import Line, corridor, edge_limit, with_limit
from ..dispatch.model.units import MEGAWATTS
from ..framework.parsing import Refused, is_relative, to_flag, to_number
from ..framework.text import SECONDS, quoted, suggest
from ..framework.timers import MIN_PERIOD
from .connection import with_export_price
from .data import GENERATOR_SETTINGS, SETTINGS, BusData, check_id, in_range, to_limit
from .forecasts import is_forecast, outlook_of, revised, with_deferrable, with_generator, with_known, with_stored
from .messages import MAX_NEIGHBOURS

_PRICE_UNITS = {"/MWh": 1.0, "/kWh": 1e3, "ct/kWh": 10.0, "c/kWh": 10.0, "p/kWh": 10.0}


def change(bus: BusData, setting: str, value: Any) -> tuple[BusData, Any]:
    """The bus after a command, and the setting's new value. Raises Refused."""
    bus, new = _change(bus, setting, value)
    bus = with_export_price(with_known(bus, setting, value))
    if bus.day and (why := bus.day.excess()):
        raise Refused(why)
    return bus, new


def _change(bus: BusData, setting: str, value: Any) -> tuple[BusData, Any]:
    group, _, neighbour = setting.partition("/")
    if setting == "demand":
        return _change_demand(bus, value)
    if setting == "stored" or group == "battery":
        return with_stored(bus, setting, value)
    if setting in GENERATOR_SETTINGS or group == "generator":
        return _change_generator(bus, setting, value)
    if setting in ("buy", "sell"):
        return _change_tariff(bus, setting, value)
    if group == "deferrable":
        return with_deferrable(bus, setting, value)
    if group == "link" and neighbour:
        return _change_link(bus, check_id(neighbour), to_flag(value))
    if group == "limit" and neighbour:
        return _change_line_limit(bus, neighbour, value)
    if setting == "online":
        new = to_flag(value)
    elif setting == "period":
        new = in_range(setting, to_number(value, bus.period, SECONDS), MIN_PERIOD, MAX_PERIOD)
    elif setting == "gain":
        new = in_range(setting, to_number(value, bus.gain), 1 / LIMIT)
    else:
        raise Refused(f"no setting {quoted(setting)}; {suggest(setting, SETTINGS)}")
    return replace(bus, **{setting: new}), new


def _change_demand(bus: BusData, value: Any) -> tuple[BusData, Any]:
    demand = revised(bus.day, "demand", value, bus.demand, bus.day.demand if bus.day else (), _demand)
    day = bus.day and replace(bus.day, demand=demand.series)
    return replace(bus, demand=demand.now, day=day), demand.reply


def _demand(value: Any, current: float | None) -> float:
    return in_range("demand", to_number(value, current, MEGAWATTS))


def _change_tariff(bus: BusData, setting: str, value: Any) -> tuple[BusData, Any]:
    """Unlike a measured power, one price holds for every interval."""
    if bus.sell is None:
        raise Refused(f"bus {bus.id} has no connection; to change a generator's price, set its cost")
    place = len(bus.generators) - 2
    generator = bus.generators[place]
    outlook = outlook_of(bus, place)
    before = bus.sell if setting == "sell" else outlook.linear
    _, series, reply = revised(bus.day, setting, value, before[0], before, _price)
    if not (is_forecast(value) or is_relative(value)):
        series = (reply,)
    if setting == "sell":
        return replace(bus, sell=series), reply
    generator = replace(generator, cost=replace(generator.cost, linear=series[0]))
    return with_generator(bus, place, generator, replace(outlook, linear=series)), reply


def _change_link(bus: BusData, other: str, on: bool) -> tuple[BusData, bool]:
    if other == bus.id:
        raise Refused("a bus cannot link to itself")
    neighbours = [name for name in bus.neighbours if name != other]
    cut = [name for name in bus.cut if name != other]
    if len(neighbours) + len(cut) >= MAX_NEIGHBOURS:
        raise Refused(f"a bus may have {MAX_NEIGHBOURS} links at most")
    if on:
        neighbours.append(other)
    else:
        cut.append(other)
    return replace(bus, neighbours=tuple(neighbours), cut=tuple(cut)), on


def _change_line_limit(bus: BusData, other: str, value: Any) -> tuple[BusData, float | None]:
    """Parallel lines take the edge's limit in the shares in which they carry its flow."""
    if other not in bus.neighbours + bus.cut:
        raise Refused(f"bus {bus.id} has no edge to {quoted(other)}; {suggest(other, bus.neighbours + bus.cut)}")
    old = [line for line in bus.lines if line.other(bus.id) == other] or [Line(bus.id, other)]
    number = to_number(value, edge_limit(old), MEGAWATTS)
    limit = None if number == math.inf else in_range("a limit", number, 0.0)
    new = with_limit(old, limit)
    try:
        corridor(bus.id, new)
    except ValueError as error:
        raise Refused(str(error)) from None
    others = [line for line in bus.lines if line not in old]
    lines = sorted(others + new, key=lambda line: line.order)
    return replace(bus, lines=tuple(lines)), limit


def _generator_setting(bus: BusData, setting: str) -> tuple[int, str]:
    """The place and the key that `max` or `generator/2/max` stands for."""
    count = len(bus.generators)
    if not count:
        raise Refused(f"bus {bus.id} has no generator")
    if setting in GENERATOR_SETTINGS:
        if count > 1:
            raise Refused(f"bus {bus.id} has {count} generators; write generator/<n>/{setting}, with n from 1")
        return 0, setting
    number, _, key = setting.removeprefix("generator/").partition("/")
    if number not in map(str, range(1, count + 1)) or key not in GENERATOR_SETTINGS:
        raise Refused(f"write generator/<n>/min, max, cost or loss, with n from 1 to {count}")
    return int(number) - 1, key


def _change_generator(bus: BusData, setting: str, value: Any) -> tuple[BusData, Any]:
    place, key = _generator_setting(bus, setting)
    generator = bus.generators[place]
    outlook = outlook_of(bus, place)
    if key == "cost" and bus.sell is not None and place >= len(bus.generators) - 2:
        raise Refused("that generator is part of the connection; set `buy` or `sell` instead")
    if key in ("min", "max"):

        def to_megawatts(value: Any, current: float | None) -> float | None:
            return to_limit(key, to_number(value, current, MEGAWATTS))

        now, series, reply = revised(bus.day, key, value, getattr(generator, key), getattr(outlook, key), to_megawatts)
        outlook = replace(outlook, **{key: series})
    elif key == "cost":
        now, series = _cost(bus, value, outlook.linear)
        reply = now
        outlook = replace(outlook, linear=series)
    else:
        now = reply = _coefficients(key, value)
    generator = replace(generator, **{key: now})
    if fault := generator.fault():
        raise Refused(fault[1])
    return with_generator(bus, place, generator, outlook), reply


def _cost(bus: BusData, value: Any, series: tuple[float, ...]) -> tuple[Cost | Loss, tuple[float, ...]]:
    """A generator's present cost, and the series of its linear term. A list for that term is a tariff."""
    terms = cast(dict[str, Any], value) if isinstance(value, dict) else {}
    if is_forecast(terms.get("linear")):
        tariff = revised(bus.day, "a cost", terms["linear"], series[0], series, _price)
        return _coefficients("cost", terms | {"linear": tariff.now}), tariff.series
    cost = _coefficients("cost", value)
    return cost, (cost.linear,)


def _price(value: Any, current: float | None) -> float:
    """Per MWh, or with a unit such as `0.3 €/kWh`. A fleet has one currency, so its name is passed over."""
    if isinstance(value, str):
        value = re.sub(r"(?:[$€£]|\b[A-Z]{3})\s*(?=/)", "", value)
    return in_range("a cost", to_number(value, current, _PRICE_UNITS))


def _coefficients(key: str, value: Any) -> Cost | Loss:
    kind = Cost if key == "cost" else Loss
    if not isinstance(value, dict):
        raise Refused(f'{key} takes named coefficients, such as {{"linear": 0.02, "quadratic": 0.0001}}')
    for name in cast(dict[str, Any], value):
        if name not in kind.__struct_fields__:
            raise Refused(f"{key} has no {quoted(name)}; {suggest(name, kind.__struct_fields__)}")
    try:
        return msgspec.convert(value, kind)
    except msgspec.ValidationError as error:
        raise Refused(f"{key}: {error}") from None
