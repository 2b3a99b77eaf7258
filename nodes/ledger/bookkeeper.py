"""From a site's readings and prices to its books. It does no I/O, and takes the time as an argument.

A reading holds until the next one, or until it is too old. Time in which the connection's meter has none is in no sum.

Beside the site runs a *twin*: the same demand and sun, with batteries that only follow the meter. Whatever the twin
cannot know is taken as it really was, so that it claims no saving for it. That goes for when the loads ran, for the
generators that burn fuel, and for what a battery did while it was not measured.

Sun that was held back is estimated, since the twin may have had room for it. That estimate never makes the twin dearer.
"""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple, cast

import msgspec
from msgspec.structs import replace

from ..bus.messages import AssetKind, BusStatus
from ..devices.balancing.merit_order import Limits
from ..devices.messages import DeviceState, DriverState
from ..dispatch.model.battery import Battery
from ..dispatch.model.connection import Connection
from ..dispatch.model.generator import Cost, Generator
from ..dispatch.model.local_time import HOUR
from .books import Books, Powers, Terms
from .entries import Entries, Entry
from .spec import LedgerSpec
from .steady import Intent, SteadySite


class TwinBattery(msgspec.Struct):
    level: float  # MWh
    real_charge: float | None = None  # of the real one when the two last ran side by side, from 0 to 1


class MeteredAsset(NamedTuple):
    """A generator, battery or deferrable load that has a device."""

    bus: str
    kind: AssetKind
    place: int

    @property
    def key(self) -> str:
        """As the ledger names it, such as `house/battery/1`."""
        return f"{self.bus}/{self.kind}/{self.place + 1}"


class _Heard(NamedTuple):
    grid: float | None  # what its meter shows
    devices: dict[MeteredAsset, DeviceState]
    valid_until: float


class Bookkeeper:
    def __init__(self, spec: LedgerSpec, entries: Entries, twins: Mapping[str, TwinBattery]) -> None:
        """`twins` are its twin's batteries as they were saved, by their assets' keys."""
        self._spec = spec
        self._entries = entries
        self.twins = dict(twins)
        self.labels: dict[str, str] = {}  # the names that the topology gives assets, likewise
        self._side_by_side: set[str] = set()  # the batteries that have been measured without a break
        self._statuses: dict[str, BusStatus] = {}
        self._earlier: dict[str, BusStatus] = {}  # each bus's last of the interval before, as its clock may be ahead
        self._heard: dict[str, _Heard] = {}
        self._free_sun: dict[MeteredAsset, float] = {}  # each generator's last output that no limit held down
        self._selling_prices: dict[int, float] = {}  # by interval, where the bus has been asked
        self._counted_until: float | None = None
        self.books = Books()  # since these two were last replaced
        self.self_consumption = Books()

    def hear_status(self, bus: str, status: BusStatus) -> None:
        """The last one that has prices stands, since a tariff outlives its bus."""
        generators = status.generators or []
        if status.day and len(status.day.outlooks) == len(generators) >= 2 * status.connection:
            last = self._statuses.get(bus, status)
            if last.day and last.day.horizon.interval < status.day.horizon.interval:
                self._earlier[bus] = last
            if len(last.generators or ()) != len(generators):
                self._earlier.pop(bus, None)
            self._statuses[bus] = status

    def hear_devices(self, bus: str, state: DriverState, valid_until: float) -> None:
        grid = next((device.power for device in state.devices if device.name == "meter"), None)
        devices: dict[MeteredAsset, DeviceState] = {}
        for device in state.devices:
            if name := re.fullmatch(r"(generator|battery|deferrable) ([1-9][0-9]*)", device.name):
                asset = MeteredAsset(bus, cast(AssetKind, name[1]), int(name[2]) - 1)
                devices[asset] = device
                if asset.kind == "generator" and not device.curtailed:
                    self._free_sun[asset] = device.power or 0.0
                if device.label:
                    self.labels[asset.key] = device.label
        self._heard[bus] = _Heard(grid, devices, valid_until)

    def may_sell_dearer(self) -> bool:
        """A status caps the selling price at the buying price, so where they are equal the true one may be higher."""
        status = self._statuses.get(self._spec.bus)
        if not (status and status.day and status.connection):
            return False
        bought, sold = Connection.of(status.generators or ())
        return sold.cost.linear >= bought.cost.linear

    def hear_selling_price(self, interval: int, price: float) -> None:
        self._selling_prices = {interval: price}

    def count_until(self, now: float) -> None:
        """Count the readings that it holds. Call it before each new one."""
        start = now if self._counted_until is None else self._counted_until
        self._counted_until = now
        if now < start:  # the clock has been put back, so the readings' ages are not known
            self._heard.clear()
        ends = {heard.valid_until for heard in self._heard.values() if start < heard.valid_until < now}
        for end in sorted({*ends, now}):
            self._count(start, end)
            start = end

    def _count(self, start: float, end: float) -> None:
        fresh = {bus: heard for bus, heard in self._heard.items() if start < heard.valid_until}
        own = fresh.get(self._spec.bus)
        status = self._statuses.get(self._spec.bus)
        if own is None or own.grid is None or not (status and status.connection):
            self._side_by_side.clear()
            return
        measured = {
            asset: device
            for heard in fresh.values()
            for asset, device in heard.devices.items()
            if device.power is not None and self._is_known(asset)
        }
        self._side_by_side &= {asset.key for asset in measured}
        for interval, entry, seconds in self._entries.parts(start, end):
            self._enter(entry, interval, own.grid, measured, seconds)

    def _is_known(self, asset: MeteredAsset) -> bool:
        """Whether its bus has told of it."""
        status = self._statuses.get(asset.bus)
        if not (status and status.day):
            return False
        own = {"generator": status.day.outlooks, "battery": status.day.batteries, "deferrable": status.day.deferrable}
        return asset.place < len(own[asset.kind])

    def _enter(
        self, entry: Entry, interval: int, grid: float, measured: Mapping[MeteredAsset, DeviceState], seconds: float
    ) -> None:
        powers = {asset: device.power or 0.0 for asset, device in measured.items()}
        generators = [asset for asset in measured if asset.kind == "generator"]
        batteries = [asset for asset in measured if asset.kind == "battery"]
        terms = self._terms(interval, {asset: powers[asset] for asset in generators}, batteries)
        real = Powers(grid, [powers[asset] for asset in generators], [powers[asset] for asset in batteries], ())

        twins = [self._twin(asset, measured[asset].charge) for asset in batteries]
        site = SteadySite([twin.level for twin in twins], [self._is_sunlit(asset) for asset in generators])
        demand = grid + sum(real.generators) + sum(real.batteries)
        twin_terms = self._with_all_the_sun(terms, demand, {asset: measured[asset] for asset in generators}, interval)
        imagined = site.carry_out(twin_terms, demand, Intent([None] * len(generators), ()), seconds / HOUR)
        for twin, level in zip(twins, site.levels, strict=True):
            twin.level = level

        for books in entry.books, self.books:
            books.enter(terms, real, seconds)
        for books in entry.self_consumption, self.self_consumption:
            books.enter(terms, imagined, seconds)
        entry.buy += terms.buy * seconds
        entry.sell += terms.sell * seconds
        if not self._has_true_prices(interval):
            entry.estimated += seconds
        if len(batteries) < sum(len(status.day.batteries) for status in self._statuses.values() if status.day):
            entry.uncompared += seconds
        for asset, power in powers.items():
            entry.assets[asset.key].enter(-power if asset.kind == "deferrable" else power, seconds)

    def _with_all_the_sun(
        self, terms: Terms, demand: float, devices: Mapping[MeteredAsset, DeviceState], interval: int
    ) -> Terms:
        """Panels that are held back could give their last free output or their forecast, whichever is more."""
        generators = list(terms.generators)
        for n, (asset, device) in enumerate(devices.items()):
            if device.curtailed:
                forecast = self._generators(asset.bus, interval)[asset.place].max or 0.0
                sun = max(generators[n].high, self._free_sun.get(asset, 0.0), forecast)
                generators[n] = replace(generators[n], max=sun)
        limits = terms.limits
        if terms.sell < 0:  # so it pays for no export that was only estimated
            surplus = sum(generator.high for generator in terms.generators) - demand
            limits = Limits(limits.imports, min(limits.exports, max(surplus, 0.0)))
        return terms._replace(generators=generators, limits=limits)

    def _twin(self, asset: MeteredAsset, charge: float | None) -> TwinBattery:
        """It starts as full as the real one, and gains whatever that gained while it was not measured."""
        battery = self._battery(asset)
        level = battery.initial if charge is None else charge * battery.energy
        twin = self.twins.setdefault(asset.key, TwinBattery(level))
        if asset.key not in self._side_by_side and charge is not None and twin.real_charge is not None:
            twin.level += (charge - twin.real_charge) * battery.energy
        twin.level = min(max(twin.level, 0.0), battery.energy)
        twin.real_charge = charge
        self._side_by_side.add(asset.key)
        return twin

    def _is_sunlit(self, asset: MeteredAsset) -> bool:
        """Of a generator: its max is a forecast, or its power is free."""
        status = self._statuses[asset.bus]
        assert status.day and status.generators
        return len(status.day.outlooks[asset.place].max) > 1 or status.generators[asset.place].cost == Cost()

    def _battery(self, asset: MeteredAsset) -> Battery:
        day = self._statuses[asset.bus].day
        assert day
        return day.batteries[asset.place]

    def _terms(self, interval: int, outputs: Mapping[MeteredAsset, float], batteries: list[MeteredAsset]) -> Terms:
        """Each generator can give what it was measured to give, and only panels can give less."""
        bought, sold = Connection.of(self._generators(self._spec.bus, interval))
        sell = sold.cost.linear
        if sell >= bought.cost.linear:
            sell = max(sell, self._selling_prices.get(interval, -math.inf))
        generators: list[Generator] = []
        for asset, output in outputs.items():
            cost = self._generators(asset.bus, interval)[asset.place].cost
            generators.append(Generator(min(output, 0.0) if self._is_sunlit(asset) else output, output, cost))
        limits = Limits(bought.high, -sold.low)
        return Terms(bought.cost.linear, sell, limits, generators, [self._battery(asset) for asset in batteries])

    def _generators(self, bus: str, interval: int) -> list[Generator]:
        """As they are in an interval, which need not be that of the bus's last status."""
        status = self._statuses[bus]
        if status.day and interval < status.day.horizon.interval:
            status = self._earlier.get(bus, status)
        assert status.day and status.generators
        ahead = interval - status.day.horizon.interval
        if ahead <= 0:
            return status.generators
        horizon = status.day.horizon
        generators: list[Generator] = []
        for outlook, generator in zip(status.day.outlooks, status.generators, strict=True):
            low, high, price = (series[horizon.same_time(ahead, len(series))] for series in outlook.series)
            generators.append(Generator(low, high, replace(generator.cost, linear=price)))
        return generators

    def _has_true_prices(self, interval: int) -> bool:
        day = self._statuses[self._spec.bus].day
        assert day
        if interval >= day.horizon.interval + day.horizon.intervals:  # its bus has long been silent
            return False
        coverages = day.coverage("buy"), day.coverage("sell")
        return all(coverage is None or coverage.covers(interval) for coverage in coverages)
