"""A bus's `connection`, as the two generators that it stands for."""

from ..syntax.tree import Item
from ..syntax.values import Fields, Values

CONNECTION_KEYS = ("import", "export", "buy", "sell")


def as_generators(values: Values, item: Item, bus: str) -> tuple[Fields, Fields]:
    """The fields of its import and of its export, whose limit is given as `max` and is yet to be turned round."""
    fields = values.fields(item, f"the connection of bus {bus}", CONNECTION_KEYS)
    if "buy" not in fields:
        values.fault(item, "a connection needs a price to buy at, like {import: 17 kW, buy: 0.3 €/kWh}")
    if "sell" in fields and "export" not in fields:
        values.log.note(f"{item.file}: the connection of bus {bus} has no `export`, so it may sell without limit")

    def side(limit: str, price: str, default: str) -> Fields:
        cost = item.with_pairs([(item.with_text("linear"), fields.get(price, item.with_text("0")))])
        return {"max": fields.get(limit, item.with_text(default)), "cost": cost}

    return side("import", "buy", "inf"), side("export", "sell", "inf" if "sell" in fields else "0")
