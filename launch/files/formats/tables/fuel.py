"""A cost in parts: heat rate × fuel price + variable cost, as RTS-GMLC and many others give it."""

import re

from ...syntax.tree import Item
from ...syntax.values import Fields, Values

PARTS = ("heat_rate", "fuel_price", "cost_om")

_MMBTU = {"btu": 1e-6, "mmbtu": 1.0, "mbtu": 1.0, "kj": 1 / 1_055_056, "mj": 1 / 1055.056, "gj": 1 / 1.055056}
_HEAT = "|".join(_MMBTU)
_HEAT_RATE = re.compile(rf"[\s_(\[,]*({_HEAT})\s*(?:/|_?per_?|_)\s*([km])wh[)\]]?$", re.IGNORECASE)
_FUEL_PRICE = re.compile(rf"[\s_(\[,]+([^\s_(\[/]{{0,4}}?)\s*(?:/|_?per_?|_)\s*({_HEAT})[)\]]?$", re.IGNORECASE)
_PER_KWH = 100  # no plant takes this many units of heat for a MWh, and none so few for a kWh


def without_heat_unit(heading: str) -> str:
    return _FUEL_PRICE.sub("", _HEAT_RATE.sub("", heading))


def add_up(values: Values, cells: Fields, headings: dict[str, str]) -> None:
    """Put a row's parts into its `cost_linear`. `headings` has each part's, with any unit that the user added."""
    rate, price, upkeep = (cells.pop(key, None) for key in PARTS)
    place = rate or price or upkeep
    if place is None:
        return
    if "heat_rate" in headings and (rate is None) != (price is None):
        if values.number(rate or price, "a part of the cost") != 0:
            values.fault(place, "this row needs both a heat rate and a fuel price, or neither")
        rate = price = None
    total = sum(values.money(each, "a variable cost", 1) or 0.0 for each in (upkeep, cells.get("cost_linear")) if each)
    if rate and price:
        total += _fuel_cost(values, rate, price, headings)
    elif price:
        total += values.money(price, "the fuel cost", 1) or 0.0
    cells["cost_linear"] = Item(place.file, place.line, f"{total:.15g} /MWh")


def _fuel_cost(values: Values, rate: Item, price: Item, headings: dict[str, str]) -> float:
    """Per MWh. Where only one of the two names a unit of heat, the other is taken to be in the same."""
    heat = values.number(rate, "the heat rate", low=0.0) or 0.0
    rate_unit = _HEAT_RATE.search(headings["heat_rate"])
    price_unit = _FUEL_PRICE.search(headings["fuel_price"])
    if price_unit:
        price = price.with_text(
            f"{price.text} {price_unit[1]}" if (price.text or "")[-1].isdigit() else price.text or ""
        )
        price.unit = None
    cost = values.money(price, "the fuel price", 0) or 0.0
    if not (rate_unit and price_unit):
        values.log.note(f"{rate.file}: the heat rate and the fuel price were taken to be in the same MMBtu or GJ")
    if rate_unit is None:
        return cost * (heat / 1000 if heat > _PER_KWH else heat)
    heat *= _MMBTU[rate_unit[1].lower()] * (1000 if rate_unit[2].lower() == "k" else 1)
    priced_in = price_unit[2].lower() if price_unit else "gj" if "j" in rate_unit[1].lower() else "mmbtu"
    return cost * heat / _MMBTU[priced_in]
