"""What really happened at a site, as its topology's tables tell it, interval by interval."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ...nodes.bus.data import BusData
from ...nodes.devices.balancing.merit_order import Limits
from ...nodes.dispatch.central.linear import Array
from ...nodes.dispatch.model.connection import Connection
from ...nodes.dispatch.model.deferrable import Deferrable
from ...nodes.dispatch.model.generator import Generator
from ...nodes.dispatch.model.horizon import BusForecast, Horizon
from ...nodes.dispatch.model.lines import LOSSY, BusPair, Corridor, corridor
from ...nodes.dispatch.model.local_time import DAY, iso
from ...nodes.dispatch.model.spans import Spans
from ...nodes.feeds.learned import LOOK_BACK
from ...nodes.ledger.books import Terms
from ..model.graphs import islands
from ..model.topology import Topology, lines_among

_LEARNED_IN = 3 * DAY  # less history than this is worth a note
_SHORT = 20 * DAY  # and so is one window of a load that is left out of a shorter backtest


class Recorded(NamedTuple):
    """A demand or a sun that was measured, and so must be forecast. It is NaN where the table has no value."""

    before: Array  # in the intervals that lead up to the backtest
    values: Array


class BusPast(NamedTuple):
    """Each array has a column for each interval from the first, and runs on for a horizon after the last."""

    data: BusData
    day: BusForecast
    demands: Array
    lows: Array  # with a row for each generator
    highs: Array
    prices: Array
    is_sunlit: list[bool]  # for each of its own generators: its max is a series
    demand_record: Recorded | None  # None for one that is known ahead, like a daily profile
    sun_records: Mapping[int, Recorded]  # by the generator's place

    def generators(self, t: int) -> list[Generator]:
        """Its own, as they were in one interval."""
        found: list[Generator] = []
        for place, generator in enumerate(self.data.own_generators):
            cost = generator.cost
            if cost.linear != self.prices.item(place, t):
                cost = replace(cost, linear=self.prices.item(place, t))
            found.append(Generator(self.lows.item(place, t), self.highs.item(place, t), cost, generator.loss))
        return found


class Past:
    def __init__(self, topology: Topology, start: float, end: float) -> None:
        """The intervals that begin from the instant `start` until `end`. Raises ValueError."""
        given = topology.horizon
        assert given and given.dated
        self.topology = topology
        first = math.ceil((start - given.begins(given.interval)) / given.step - 1e-6)
        begins = given.begins(given.interval + first)
        self.horizon: Horizon = replace(given, origin=begins, interval=0, elapsed=0.0, wall_clock=False)
        self.count = math.ceil((end - begins) / given.step - 1e-6)
        self._given = given
        self._first = first
        self._length = self.count + given.intervals
        self.is_known = np.full(self.count, True)  # every table has a value for the interval

        online = {name: bus for name, bus in topology.buses.items() if bus.online}
        self.connected = _connected_bus(online)
        self.buses = {name: self._bus(bus, history_of(topology, name)) for name, bus in online.items()}
        bus = self.buses[self.connected]
        assert bus.data.sell
        self.sell = self._series(bus.data.sell, history_of(topology, self.connected).get("sell"))
        prices = Connection.of(list(bus.prices))
        np.minimum(prices.imported, self.sell, out=prices.exported)  # as a plan has it
        self.buy: Array = prices.imported
        self._imports: Array = Connection.of(list(bus.highs)).imported
        self._exports: Array = -Connection.of(list(bus.lows)).exported
        self.batteries = [battery for bus in self.buses.values() for battery in bus.day.batteries]
        self.is_sunlit = [each for bus in self.buses.values() for each in bus.is_sunlit]
        self.corridors: dict[BusPair, Corridor] | None = None
        if topology.network != "none" and len(online) > 1:
            self.corridors = {pair: corridor(pair[0], lines) for pair, lines in lines_among(online).items()}
        self._demands = np.sum([bus.demands for bus in self.buses.values()], axis=0)
        if not self.is_known.any():
            zone = self.horizon.zone
            raise ValueError(f"from {iso(start, zone)} to {iso(end, zone)}, no interval has a value in every table")

    def demand(self, t: int) -> float:
        """Of all the buses together."""
        return self._demands.item(t)

    def terms(self, t: int) -> Terms:
        limits = Limits(self._imports.item(t), self._exports.item(t))
        generators = [generator for bus in self.buses.values() for generator in bus.generators(t)]
        return Terms(self.buy.item(t), self.sell.item(t), limits, generators, self.batteries)

    def notes(self) -> Iterator[str]:
        """What a reader of its costs should know of the tables."""
        yield from self.topology.notes
        missing = int((~self.is_known).sum())
        if missing:
            first = iso(self.horizon.begins(int(self.is_known.argmin())), self.horizon.zone)
            yield f"a table has no value for {counted(missing, 'interval')}, the first at {first}; that is in no cost"
        records = [each for bus in self.buses.values() for each in (bus.demand_record, *bus.sun_records.values())]
        before = [np.count_nonzero(~np.isnan(each.before)) * self.horizon.step for each in records if each]
        if foreseen := [name for bus in self.buses.values() for name in self._foreseen(bus)]:
            yield f"no table with dates gives {' or '.join(foreseen[:4])}, so plans know it ahead, as no real one would"
        if before and min(before) < _LEARNED_IN:
            days = counted(round(float(min(before)) / DAY, 1), "day")
            yield f"the forecasts start from {days} of history, so the first plans are poorer"
        if (self._demands[: self.count] < 0).any() and not self._exports.any():
            yield "the demand is negative at times, but the connection may not export; if it may, give it a `sell`"
        if self.corridors and self.topology.network in LOSSY:
            yield "in a backtest, lines lose nothing"
        loads = [load for bus in self.buses.values() for load in bus.day.deferrable]
        if self.count * self.horizon.step < _SHORT and any(self._cuts_a_window(load) for load in loads):
            yield "a load's window that is open at the start or the end is left out; start and end while it is closed"
        if any(load.min_power for load in loads):
            yield "a load's min_power is left out, so it may follow the sun at less than a real charger can"
        if self.topology.scenario or self.topology.nodes:
            yield "a backtest plays no scenario, and runs none of the topology's own nodes"

    def holds(self, opens: float, closes: float) -> bool:
        """Whether all of a load's window lies in it. Of any other, the ways of running would pay for unequal parts."""
        return self.horizon.begins(0) - 1e-3 <= opens and closes <= self.horizon.begins(self.count) + 1e-3

    def _cuts_a_window(self, load: Deferrable) -> bool:
        ends = self.horizon.begins(0), self.horizon.begins(self.count)
        return any(next(load.windows(end, self.horizon.zone))[0] < end - 1e-3 for end in ends)

    def _foreseen(self, bus: BusPast) -> Iterator[str]:
        """The demand and the suns that would need a forecast, but have no record to learn one from."""
        origin = self.topology.origins.get(bus.data.id, {}).get("demand")
        if bus.demand_record is None and (len(bus.day.demand) > 1 or (origin and origin.learned)):
            yield f"the demand of bus {bus.data.id}"
        for place, is_sunlit in enumerate(bus.is_sunlit):
            if is_sunlit and place not in bus.sun_records:
                yield f"the max of generator {place + 1} of bus {bus.data.id}"

    def _bus(self, bus: BusData, history: Mapping[str, Spans]) -> BusPast:
        day = bus.day
        assert day
        lows, highs, prices = np.zeros((3, len(bus.generators), self._length))
        sun_records: dict[int, Recorded] = {}
        is_sunlit = [len(outlook.max) > 1 for outlook in day.outlooks[: len(bus.own_generators)]]
        for place, outlook in enumerate(day.outlooks):
            name = f"generator/{place + 1}"
            price = "buy" if bus.connection and place == bus.connection.imported else f"{name}/cost"
            lows[place] = self._series(outlook.min, history.get(f"{name}/min"), -math.inf)
            highs[place] = self._series(outlook.max, history.get(f"{name}/max"), math.inf)
            prices[place] = self._series(outlook.linear, history.get(price))
            if place < len(is_sunlit) and f"{name}/max" in history:
                sun_records[place] = self._recorded(history[f"{name}/max"])
                is_sunlit[place] = True
            if place < len(is_sunlit) and not np.isfinite(highs[place]).all():
                sun_records.pop(place, None)
                is_sunlit[place] = False
        np.minimum(lows, highs, out=lows)  # as where an inverter draws power at night
        demands = self._series(day.demand, history.get("demand"))
        demand_record = self._recorded(history["demand"]) if "demand" in history else None
        return BusPast(bus, day, demands, lows, highs, prices, is_sunlit, demand_record, sun_records)

    def _series(self, series: Sequence[float | None], table: Spans | None, unlimited: float = 0.0) -> Array:
        """What a `table` does not give is as a running bus would have it, such as the last day over again."""
        values = np.full(self._length, np.nan)
        if table is not None:
            values = self._means(table, 0, self._length)
            self.is_known &= ~np.isnan(values[: self.count])
        gaps = np.flatnonzero(np.isnan(values))
        if len(series) == 1:
            values[gaps] = unlimited if series[0] is None else series[0]
        else:
            stand_ins = (series[self._given.same_time(self._first + t, len(series))] for t in gaps.tolist())
            values[gaps] = [unlimited if value is None else value for value in stand_ins]
        return values

    def _recorded(self, table: Spans) -> Recorded:
        before = math.ceil(LOOK_BACK / self.horizon.step)
        return Recorded(self._means(table, -before, before), self._means(table, 0, self.count))

    def _means(self, table: Spans, first: int, count: int) -> Array:
        return np.array(table.means(self.horizon.begins(first), self.horizon.step, count), dtype=float)


def counted(count: float, noun: str) -> str:
    return f"{count:,.10g} {noun}{'s' * (count != 1)}"


def history_of(topology: Topology, bus: str) -> dict[str, Spans]:
    """A bus's dated tables, by their settings. Raises ValueError if a feed stands where one is needed."""
    origins = topology.origins.get(bus, {})
    for setting, origin in origins.items():
        if origin.feed and origin.history is None:
            raise ValueError(
                f"{setting} of bus {bus} comes from a feed, which does not tell the past; for a backtest, put its "
                "history in the table, and write it like {column: price}"
            )
    return {setting: origin.history for setting, origin in origins.items() if origin.history is not None}


def _connected_bus(buses: Mapping[str, BusData]) -> str:
    """The one bus that has the site's connection. Raises ValueError."""
    connected = [name for name, bus in buses.items() if bus.connection]
    if not connected:
        raise ValueError(
            "a backtest needs a bus with a `connection` to the utility, like {import: 17 kW, buy: 0.30 €/kWh}"
        )
    if len(connected) > 1:
        raise ValueError(
            f"a backtest is of one site behind one meter, but buses {connected[0]} and {connected[1]} both have a "
            "`connection`; give each site a file of its own"
        )
    for island in islands(buses):
        if connected[0] not in island:
            raise ValueError(f"no edge leads from bus {next(iter(island))} to the connection; add one under `edges`")
    return connected[0]
