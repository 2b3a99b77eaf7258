"""Doubts about a command's numbers that have no unit, where they look as if they were meant in kW or per kWh."""

import math
from collections.abc import Mapping
from typing import Any, cast

from ...nodes.dispatch.model.units import megawatts

_FAR_OUT_OF_SCALE = 30  # times; kW taken for MW is a thousand
_SMALL = 0.1  # MW; a setting below this is doubted by itself, if it is to grow by the next factor
_SLIP = 100
_LEAST_PRICE = 5.0  # per MWh; on a site in kW, one below this is far more often meant per kWh
_ENERGIES = ("stored", "energy", "min_energy")
_POWERS = ("demand", "min", "max", "import", "export", *_ENERGIES)
_PRICES = ("buy", "sell", "cost")


def _key(setting: str) -> str:
    """Such as `max`. What follows `limit/` or `link/` is a neighbour's name, and no key."""
    if setting.startswith("limit/"):
        return "max"
    if setting.startswith("link/"):
        return "link"
    return setting.rpartition("/")[2]


def largest_bare_number(setting: str, value: Any) -> float | None:
    """Of a value for a power, an energy or a price. It may be a list, a dated list or a cost."""
    if _key(setting) not in _POWERS + _PRICES:
        return None
    return max(_bare_numbers(value), key=abs, default=None)


def _bare_numbers(value: Any) -> list[float]:
    if isinstance(value, dict):
        keys = cast(dict[str, Any], value)
        return [] if "unit" in keys else _bare_numbers(keys.get("linear", keys.get("values")))
    if isinstance(value, list):
        return [number for each in cast(list[Any], value) for number in _bare_numbers(each)]
    try:
        number = float(value)
    except (TypeError, ValueError):
        return []
    return [number] if math.isfinite(number) else []


def doubt(setting: str, number: float, settings: Mapping[str, Any]) -> str | None:
    """A warning about this bare number, if it does not fit the bus's `settings` before the command."""
    largest_power = _largest(settings, _POWERS)
    own = settings.get(setting)
    is_own_slip = isinstance(own, float) and 0 < abs(own) < min(_SMALL, abs(number) / _SLIP)
    if is_own_slip and largest_power >= 1 and _key(setting) in _POWERS:  # another may be in MW by mistake already
        return _in_megawatts(setting, number, f"it was {megawatts(cast(float, own))}")
    is_in_kilowatts = 0 < largest_power < 1
    if _key(setting) in _PRICES:
        is_tiny = abs(number) < _LEAST_PRICE and is_in_kilowatts
        is_far_below = _FAR_OUT_OF_SCALE * abs(number) < _largest(settings, ("buy", "sell")) and largest_power < 1
        if number and (is_tiny or is_far_below):
            return f"a bare price is for each MWh; if you meant each kWh, write `{number:g}/kWh`"
        return None
    if not is_in_kilowatts or abs(number) < _FAR_OUT_OF_SCALE * largest_power:
        return None
    return _in_megawatts(setting, number, f"nothing at this bus was above {megawatts(largest_power)}")


def _in_megawatts(setting: str, number: float, evidence: str) -> str:
    hours = "h" if _key(setting) in _ENERGIES else ""
    return f"a bare number is in MW{hours}, and {evidence}; if you meant kW{hours}, send `{number:g} kW{hours}`"


def _largest(settings: Mapping[str, Any], keys: tuple[str, ...]) -> float:
    sizes = [abs(size) for name, size in settings.items() if _key(name) in keys and isinstance(size, float)]
    return max(filter(math.isfinite, sizes), default=0.0)
