"""Each bus's part of a horizon, gathered as its keys are read and laid over any that its case gave it."""

from collections.abc import Mapping, Sequence

from msgspec.structs import replace

from ....nodes.bus.data import BusData
from ....nodes.dispatch.model.battery import Battery
from ....nodes.dispatch.model.deferrable import Deferrable
from ....nodes.dispatch.model.generator import LIMIT, Generator
from ....nodes.dispatch.model.horizon import BusForecast, GeneratorForecast
from ....nodes.dispatch.model.units import megawatts
from ..syntax.tree import Item
from ..syntax.values import Fields, Values
from .device_keys import DeviceKeys
from .horizon import BATTERY_KEYS, DEFERRABLE_KEYS, Planning
from .series import Series


class Days:
    def __init__(self, values: Values, planning: Planning, case: Mapping[str, BusData], devices: DeviceKeys) -> None:
        self._devices = devices
        self._values, self._planning = values, planning
        self._inherited = days = {name: bus.day for name, bus in case.items() if bus.day}
        self._demands: dict[str, Series] = {name: day.demand for name, day in days.items() if len(day.demand) > 1}
        self._outlooks = {name: day.outlooks for name, day in days.items()}
        self._batteries: dict[str, list[Battery]] = {name: list(day.batteries) for name, day in days.items()}
        self._loads: dict[str, list[Deferrable]] = {name: list(day.deferrable) for name, day in days.items()}

    @property
    def has_forecasts(self) -> bool:
        return bool(self._demands)

    def take(self, bus: str, fields: Fields) -> Fields:
        """A bus's fields, less a demand that is a series. Its own list of batteries replaces the case's."""
        if demand := fields.get("demand"):
            self._demands.pop(bus, None)
            if series := self._planning.series(demand, "demand", f"demand of bus {bus}"):
                self._demands[bus] = series
                fields = {key: item for key, item in fields.items() if key != "demand"}
        if batteries := fields.get("batteries"):
            self._batteries[bus] = []
            self._devices.relist(bus, "battery", {})
            for entry in [batteries] if batteries.pairs else self._values.items(batteries, f"batteries of bus {bus}"):
                self.add_battery(bus, entry, self.battery_fields(entry))
        if loads := fields.get("deferrable"):
            self._loads[bus] = []
            self._devices.relist(bus, "deferrable", {})
            for entry in [loads] if loads.pairs else self._values.items(loads, f"deferrable of bus {bus}"):
                self.add_load(bus, entry, self.load_fields(entry))
        return fields

    def load_fields(self, entry: Item, *more: str) -> Fields:
        return self._values.fields(entry, "a deferrable load", (*more, *DEFERRABLE_KEYS, "device"))

    def add_load(self, bus: str, entry: Item, fields: Fields) -> None:
        own = self._loads.setdefault(bus, [])
        self._devices.add(bus, "deferrable", len(own), fields.pop("device", None))
        if load := self._planning.deferrable(entry, fields, f"deferrable load {len(own) + 1} of bus {bus}"):
            own.append(load)

    def _known(self, bus: BusData) -> dict[str, int]:
        """For each series of a bus from a dated table, by its setting: the interval past the table's end."""
        names = {"demand": (f"demand of bus {bus.id}", "demand_factor", "the demand")[: 3 if bus.demand else 1]}
        for number in range(1, len(bus.generators) + 1):
            for setting, key in (("min", "min"), ("max", "max"), ("cost", "linear")):
                names[f"generator/{number}/{setting}"] = (f"{key} of generator {number} of bus {bus.id}",)
        if bus.sell is not None:
            count = len(bus.generators)
            for number, setting in ((count - 1, "buy"), (count, "sell")):
                names[setting] = names.pop(f"generator/{number}/cost")
        known = dict(self._inherited[bus.id].known) if bus.id in self._inherited else {}
        found = self._planning.known
        return known | {key: max(found[name], 0) for key, own in names.items() for name in own if name in found}

    def battery_fields(self, entry: Item, *more: str) -> Fields:
        return self._values.fields(entry, "a battery", (*more, *BATTERY_KEYS, "efficiency", "device"))

    def add_battery(self, bus: str, entry: Item, fields: Fields) -> None:
        own = self._batteries.setdefault(bus, [])
        self._devices.add(bus, "battery", len(own), fields.pop("device", None))
        if battery := self._planning.battery(entry, fields, f"battery {len(own) + 1} of bus {bus}"):
            own.append(battery)

    def outlook(self, bus: str, place: int | None) -> GeneratorForecast | None:
        return self._inherited[bus].outlooks[place] if bus in self._inherited and place is not None else None

    def pairs(self, bus: BusData) -> list[tuple[Generator, GeneratorForecast]]:
        """A bus's generators so far, each with its forecast."""
        outlooks = self._outlooks.get(bus.id) or map(GeneratorForecast.steady, bus.generators)
        return list(zip(bus.generators, outlooks, strict=True))

    def set_generators(self, bus: str, pairs: Sequence[tuple[Generator, GeneratorForecast]]) -> tuple[Generator, ...]:
        self._outlooks[bus] = tuple(outlook for _, outlook in pairs)
        return tuple(generator for generator, _ in pairs)

    def finish(self, bus: BusData, place: Item | None) -> BusData:
        planning, log = self._planning, self._values.log
        if planning.horizon is None:
            return bus
        plain = tuple(float(f"{bus.demand * factor:.15g}") for factor in planning.factor) if bus.demand else (0.0,)
        demand = self._demands.get(bus.id) or (plain if planning.factor != (1.0,) else (bus.demand,))
        outlooks = self._outlooks.get(bus.id) or map(GeneratorForecast.steady, bus.generators)
        batteries = tuple(self._batteries.get(bus.id, ()))
        horizon = planning.horizon
        if any(self._loads.values()) and not horizon.dated:
            horizon = replace(horizon, clock=planning.clock)
        outlooks = tuple(map(planning.with_default_ramp, outlooks))
        day = BusForecast(horizon, demand, outlooks, batteries, tuple(self._loads.get(bus.id, ())), self._known(bus))
        why = f"its demand must stay within ±{LIMIT:g}" if max(map(abs, demand)) > LIMIT else day.fault(bus.generators)
        if why and not log.faults:
            self._values.fault(place or planning.place, f"bus {bus.id}: {why}")
        bus = replace(bus, demand=demand[0], day=day)
        for number, load in enumerate(bus.problem().loads if day.deferrable and not log.faults else (), 1):
            if load.short > 1e-9:
                what = f"a window of deferrable load {number} of bus {bus.id} is too short for its energy"
                log.note(f"{what}, so it takes all that it can, and lacks {megawatts(load.short)}h")
        return bus
