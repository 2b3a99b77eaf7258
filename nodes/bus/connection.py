"""A bus's one meter to a utility, which is its last two generators: the import, and then the export."""

from msgspec.structs import replace

from .data import BusData


def with_export_price(bus: BusData) -> BusData:
    """The bus with its export paid `sell`, or the buying price where that is lower.

    One meter cannot import and export at once, which two generators would do for a profit.
    """
    if bus.sell is None:
        return bus
    *own, bought, sold = bus.generators
    sold = replace(sold, cost=replace(sold.cost, linear=min(bus.sell[0], bought.cost.linear)))
    bus = replace(bus, generators=(*own, bought, sold))
    if bus.day is None:
        return bus
    assert bus.sell
    *outlooks, export = bus.day.outlooks
    buy = outlooks[-1].linear
    count = max(len(buy), len(bus.sell))
    buy, sell = (bus.day.horizon.lengthened(series, count) for series in (buy, bus.sell))
    export = replace(export, linear=tuple(map(min, buy, sell)))
    return replace(bus, day=replace(bus.day, outlooks=(*outlooks, export)))
