"""What each setting does to a bus's data.

`change` is pure, so a scenario is checked and predicted with the very code that a live bus runs.
"""

import math
from typing import Any, cast

import msgspec
from msgspec.structs import replace

from ..dispatch.laws.law import MAX_PERIOD
from ..dispatch.model.generator import LIMIT, Cost, Loss
from ..dispatch.model.lines import Line, corridor, edge_limit, with_limit
from ..dispatch.model.units import MEGAWATTS
from ..framework.parsing import Refused, to_flag, to_number
from ..framework.text import SECONDS, quoted, suggest
from ..framework.timers import MIN_PERIOD
from .data import GENERATOR_SETTINGS, SETTINGS, BusData, check_id, in_range, to_limit
from .forecasts import outlook_of, revised, with_outlook, with_stored
from .messages import MAX_NEIGHBOURS


def change(bus: BusData, setting: str, value: Any) -> tuple[BusData, Any]:
    """The bus after a command, and the setting's new value. Raises Refused."""
    group, _, rest = setting.partition("/")
    if setting == "demand":
        now, series, new = revised(bus.day, setting, value, bus.demand, bus.day.demand if bus.day else (), _demand)
        return replace(bus, demand=now, day=bus.day and replace(bus.day, demand=series)), new
    elif setting == "stored" or group == "battery":
        return with_stored(bus, setting, value)
    elif setting == "online":
        new = to_flag(value)
    elif setting == "period":
        new = in_range(setting, to_number(value, bus.period, SECONDS), MIN_PERIOD, MAX_PERIOD)
    elif setting == "gain":
        new = in_range(setting, to_number(value, bus.gain), 1 / LIMIT)
    elif group == "link" and rest:
        return _link(bus, check_id(rest), to_flag(value)), to_flag(value)
    elif group == "limit" and rest:
        return _limit(bus, rest, value)
    elif setting in GENERATOR_SETTINGS or group == "generator":
        return _change_generator(bus, setting, value)
    else:
        raise Refused(f"no setting {quoted(setting)}; {suggest(setting, SETTINGS)}")
    return replace(bus, **{setting: new}), new


def _demand(value: Any, current: float | None) -> float:
    return in_range("demand", to_number(value, current, MEGAWATTS))


def _link(bus: BusData, other: str, on: bool) -> BusData:
    if other == bus.id:
        raise Refused("a bus cannot link to itself")
    neighbours, cut = (tuple(name for name in names if name != other) for names in (bus.neighbours, bus.cut))
    if len(neighbours) + len(cut) >= MAX_NEIGHBOURS:
        raise Refused(f"a bus may have {MAX_NEIGHBOURS} links at most")
    return replace(bus, neighbours=neighbours + (other,) * on, cut=cut + (other,) * (not on))


def _limit(bus: BusData, other: str, value: Any) -> tuple[BusData, float | None]:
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
    lines = sorted([*(line for line in bus.lines if line not in old), *new], key=lambda line: line.order)
    return replace(bus, lines=tuple(lines)), limit


def _change_generator(bus: BusData, setting: str, value: Any) -> tuple[BusData, Any]:
    count = len(bus.generators)
    if not count:
        raise Refused(f"bus {bus.id} has no generator")
    if setting in GENERATOR_SETTINGS and count > 1:
        raise Refused(f"bus {bus.id} has {count} generators; write generator/<n>/{setting}, with n from 1")
    *where, key = ["generator", "1", setting] if setting in GENERATOR_SETTINGS else setting.split("/")
    if len(where) != 2 or where[1] not in map(str, range(1, count + 1)) or key not in GENERATOR_SETTINGS:
        raise Refused(f"write generator/<n>/min, max, cost or loss, with n from 1 to {count}")
    index = int(where[1]) - 1
    generator, outlook, series = bus.generators[index], outlook_of(bus, index), dict[str, Any]()
    if key in ("min", "max"):

        def limit(value: Any, current: float | None) -> float | None:
            return to_limit(key, to_number(value, current, MEGAWATTS))

        now, series[key], new = revised(bus.day, key, value, getattr(generator, key), getattr(outlook, key), limit)
    else:
        linear: Any = cast(dict[str, Any], value).get("linear") if key == "cost" and isinstance(value, dict) else None
        if isinstance(linear, list):
            first, series["linear"], _ = revised(bus.day, "a cost", linear, 0.0, outlook.linear, _price)
            value = {**cast(dict[str, Any], value), "linear": first}
        now = new = _coefficients(key, value)
        series = series or ({"linear": (now.linear,)} if key == "cost" else {})
    generator = replace(generator, **{key: now})
    if fault := generator.fault():
        raise Refused(fault[1])
    bus = replace(bus, generators=(*bus.generators[:index], generator, *bus.generators[index + 1 :]))
    return with_outlook(bus, index, **series), new


def _price(value: Any, current: float | None) -> float:
    return in_range("a cost", to_number(value, current))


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
