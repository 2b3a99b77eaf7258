"""A bus's `connection`, as the two generators that it stands for."""

from msgspec.structs import replace

from ..syntax.tree import Item
from ..syntax.values import Fields, Values
from .draft import ConnectionDraft, GeneratorDraft
from .generators import read_generator
from .horizon import HorizonReader

CONNECTION_KEYS = ("import", "export", "buy", "sell")


def read_connection(values: Values, reader: HorizonReader, item: Item, fields: Fields, bus: str) -> ConnectionDraft:
    if "buy" not in fields:
        values.fault(item, "a connection needs a price to buy at, like {import: 17 kW, buy: 0.3 €/kWh}")
    if "sell" in fields and "export" not in fields:
        values.log.note(f"{item.file}: the connection of bus {bus} has no `export`, so it may sell without limit")

    def side(limit: str, price: str, default: str) -> GeneratorDraft:
        cost = item.with_pairs([(item.with_text("linear"), fields.get(price, item.with_text("0")))])
        own = {"max": fields.get(limit, item.with_text(default)), "cost": cost}
        draft = read_generator(values, reader, item, own, f"the {limit} of bus {bus}")
        if "max" in draft.origins and draft.origins["max"].is_renewed:
            values.fault(fields[limit], f"the {limit} of bus {bus} cannot be a feed, or learned; give its limit")
        return draft

    bought = side("import", "buy", "inf")
    sold = _reversed(side("export", "sell", "inf" if "sell" in fields else "0"))
    buy = bought.forecast.linear
    sell = sold.forecast.linear
    awaits_a_feed = any(origin.feed for draft in (bought, sold) for origin in draft.origins.values())
    if not awaits_a_feed and any(sell[t % len(sell)] > buy[t % len(buy)] for t in range(max(len(sell), len(buy)))):
        how = "`sell` is above `buy`, plans take it for `buy`, since one meter cannot do both at once"
        values.log.note(f"{item.file}: where bus {bus}'s {how}")
    return ConnectionDraft(bought, sold, sell)


def _reversed(export: GeneratorDraft) -> GeneratorDraft:
    """An export is read as if it gave power up to its limit. It takes that power."""
    lows = tuple(None if high is None else 0.0 - high for high in export.forecast.max)
    now = replace(export.now, min=lows[0], max=0.0)
    origins = dict(export.origins)
    if "max" in origins:
        origins["min"] = origins.pop("max").scaled(-1)
    return export._replace(now=now, forecast=replace(export.forecast, min=lows, max=(0.0,)), origins=origins)
