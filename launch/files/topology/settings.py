"""The value of one key of a bus or of a generator, as a file or a scenario's step writes it."""

import math
from collections.abc import Mapping
from typing import Any

from ....nodes.dispatch.laws.law import MAX_PERIOD
from ....nodes.dispatch.model.generator import LIMIT, Cost, Loss
from ....nodes.dispatch.model.units import MEGAWATTS
from ....nodes.framework.text import SECONDS
from ....nodes.framework.timers import MIN_PERIOD
from ..syntax.tree import Item
from ..syntax.values import Values

ORDERS = ("constant", "linear", "quadratic", "cubic")
_NUMBERS: dict[str, tuple[Mapping[str, float] | None, float, float]] = {  # units, and range
    "demand": (MEGAWATTS, -LIMIT, LIMIT),
    "period": (SECONDS, MIN_PERIOD, MAX_PERIOD),
    "gain": (None, 1 / LIMIT, LIMIT),
    "initial_lambda": (None, -LIMIT, LIMIT),
}
NO_LIMIT = {"min": -math.inf, "max": math.inf}
_LOSS_UNITS = {"constant": MEGAWATTS, "linear": {"%": 0.01}}


def read_setting(values: Values, key: str, item: Item, owner: str, name: str | None = None) -> Any:
    """None if it is at fault. A fault calls it `name`, or else `key`, of its `owner`."""
    what = f"{name or key} of {owner}"
    if key in _NUMBERS:
        return values.number(item, what, *_NUMBERS[key])
    if key in NO_LIMIT:
        return values.number(item, what, MEGAWATTS, infinite=NO_LIMIT[key])
    if key not in ("cost", "loss"):
        return values.flag(item, what)
    if item.pairs is None:
        values.fault(item, f"the {what} takes named coefficients, like {{linear: 0.02, quadratic: 0.0001}}")
        return None
    if key == "cost":
        return _cost(values, item, what)
    terms = values.fields(item, f"the {what}", Loss.__struct_fields__)
    return Loss(**{k: values.number(term, f"{k} {what}", _LOSS_UNITS.get(k)) or 0.0 for k, term in terms.items()})


def read_impairment(values: Values, key: str, item: Item) -> float:
    """The `delay`, `jitter` or `loss` of an edge's messages."""
    if key == "loss":
        return values.share(item, "the share of messages that are lost, such as 0.3 or 30%", 0.0, 1.0) or 0.0
    return values.number(item, f"the {key}", SECONDS, low=0.0) or 0.0


def _cost(values: Values, item: Item, what: str) -> Cost:
    terms: dict[str, Any] = {}
    for name, term in values.fields(item, f"the {what}", Cost.__struct_fields__).items():
        if name == "points":
            terms[name] = _points(values, term)
        else:
            terms[name] = values.money(term, f"{name} {what}", ORDERS.index(name)) or 0.0
        if name == "linear":
            values.weigh(term, f"{name} {what}", "price", terms[name])
    return Cost(**terms)


def _points(values: Values, item: Item) -> tuple[tuple[float, float], ...]:
    points: list[tuple[float, float]] = []
    for point in values.items(item, "points"):
        if point.items is None or len(point.items) != 2:
            values.fault(point, "a point is [MW, cost], with a decimal point in each number")
            continue
        power = values.number(point.items[0], "a point's MW", MEGAWATTS)
        cost = values.money(point.items[1], "a point's cost", 0)
        points.append((power or 0.0, cost or 0.0))
    if item.items == []:
        values.fault(item, "a cost needs two or more points")
    return tuple(points)
