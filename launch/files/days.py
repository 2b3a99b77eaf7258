"""Each bus's part of a horizon, gathered as its keys are read and laid over any that its case gave it."""

from collections.abc import Mapping, Sequence

from msgspec.structs import replace

from ...nodes.bus.data import BusData
from ...nodes.dispatch.model.battery import Battery
from ...nodes.dispatch.model.generator import LIMIT, Generator
from ...nodes.dispatch.model.horizon import BusForecast, GeneratorForecast
from .horizon import BATTERY_KEYS, Planning
from .series import Series
from .tree import Item
from .values import Fields, Values


class Days:
    def __init__(self, values: Values, planning: Planning, case: Mapping[str, BusData]) -> None:
        self._values, self._planning = values, planning
        self._inherited = days = {name: bus.day for name, bus in case.items() if bus.day}
        self._demands: dict[str, Series] = {name: day.demand for name, day in days.items() if len(day.demand) > 1}
        self._outlooks = {name: day.outlooks for name, day in days.items()}
        self._batteries: dict[str, list[Battery]] = {name: list(day.batteries) for name, day in days.items()}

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
            for entry in [batteries] if batteries.pairs else self._values.items(batteries, f"batteries of bus {bus}"):
                self.add_battery(bus, entry, self.battery_fields(entry))
        return fields

    def battery_fields(self, entry: Item, *more: str) -> Fields:
        return self._values.fields(entry, "a battery", (*more, *BATTERY_KEYS, "efficiency"))

    def add_battery(self, bus: str, entry: Item, fields: Fields) -> None:
        own = self._batteries.setdefault(bus, [])
        if battery := self._planning.battery(entry, fields, f"battery {len(own) + 1} of bus {bus}"):
            own.append(battery)

    def outlook(self, bus: str, place: int | None) -> GeneratorForecast | None:
        return self._inherited[bus].outlooks[place] if bus in self._inherited and place is not None else None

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
        day = BusForecast(planning.horizon, demand, tuple(map(planning.with_default_ramp, outlooks)), batteries)
        why = f"its demand must stay within ±{LIMIT:g}" if max(map(abs, demand)) > LIMIT else day.fault(bus.generators)
        if why and not log.faults:
            self._values.fault(place or planning.place, f"bus {bus.id}: {why}")
        return replace(bus, demand=demand[0], day=day)
