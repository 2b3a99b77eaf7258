"""A bus while its file is being read. It starts as its case left it, and the file's keys are laid over that."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from msgspec.structs import replace

from ....nodes.bus.data import BusData
from ....nodes.bus.messages import AssetKind
from ....nodes.bus.setting import Setting
from ....nodes.bus.setting_values import outlook_of
from ....nodes.dispatch.model.ac_bus import AcBus
from ....nodes.dispatch.model.battery import Battery
from ....nodes.dispatch.model.connection import Connection, without_connection
from ....nodes.dispatch.model.deferrable import Deferrable
from ....nodes.dispatch.model.generator import Generator
from ....nodes.dispatch.model.horizon import BusForecast, GeneratorForecast, Horizon
from ....nodes.feeds.origin import Origin, Origins
from ..syntax.tree import Item
from .ac import ReactiveLimits
from .horizon import HorizonReader
from .series import Series

T = TypeVar("T")


class GeneratorDraft(NamedTuple):
    now: Generator
    forecast: GeneratorForecast
    origins: Origins  # by `min`, `max` and `cost`
    reactive: ReactiveLimits | None = None
    priced_as: int | None = None  # the place in the case of the generator whose cost it still has


class ConnectionDraft(NamedTuple):
    bought: GeneratorDraft
    sold: GeneratorDraft
    sell: Series


@dataclass(slots=True)
class BusDraft:
    data: BusData  # its single values, such as `period`; `build` adds the rest
    place: Item | None = None  # where this file names it
    neighbours: dict[str, None] = field(default_factory=dict[str, None])  # a set that keeps its order
    law: Item | None = None  # unread, until the fleet's is known
    ac: AcBus | None = None
    demand: Series | None = None  # if it has a forecast of its own
    demand_origin: Origin = field(default_factory=Origin)
    generators: list[GeneratorDraft] = field(default_factory=list[GeneratorDraft])
    connection: ConnectionDraft | None = None
    batteries: list[Battery] = field(default_factory=list[Battery])
    loads: list[Deferrable] = field(default_factory=list[Deferrable])
    names: dict[AssetKind, list[str | None]] = field(default_factory=dict[AssetKind, list[str | None]])

    @classmethod
    def from_case(cls, bus: BusData, ac: AcBus | None, origins: Origins) -> "BusDraft":
        data = replace(bus, generators=(), day=None, sell=None, names={})
        draft = cls(data, neighbours=dict.fromkeys(bus.neighbours), ac=ac)
        reactive = dict(enumerate(ac.reactive_limits if ac else ()))
        for place, generator in enumerate(bus.generators):
            own = {key: origins[name] for key, name in _settings(bus, place).items() if name in origins}
            draft.generators.append(GeneratorDraft(generator, outlook_of(bus, place), own, reactive.get(place), place))
        if bus.sell is not None:
            ends = Connection.of(draft.generators)
            draft.connection = ConnectionDraft(ends.imported, ends.exported, bus.sell)
            draft.generators = list(without_connection(draft.generators, connected=True))
        draft.names = {kind: list(names) for kind, names in bus.names.items()}
        if bus.day:
            draft.batteries = list(bus.day.batteries)
            draft.loads = list(bus.day.deferrable)
            draft.demand_origin = origins.get("demand", Origin())
            if len(bus.day.demand) > 1 or draft.demand_origin.is_renewed:
                draft.demand = bus.day.demand
        return draft

    def build_ac(self) -> AcBus | None:
        limits = _up_to_the_last([generator.reactive for generator in self.generators])
        if self.ac is None and not limits:
            return None
        return (self.ac or AcBus())._replace(reactive_limits=limits)

    def build(self, horizon: Horizon | None, reader: HorizonReader) -> tuple[BusData, Origins]:
        generators = self.generators
        names = {kind: _up_to_the_last(names) for kind, names in self.names.items() if any(names)}
        bus = replace(self.data, neighbours=tuple(self.neighbours), names=names)
        if self.connection:
            generators = [*generators, self.connection.bought, self.connection.sold]
            bus = replace(bus, sell=self.connection.sell)
        bus = replace(bus, generators=tuple(generator.now for generator in generators))
        if horizon is None:
            return bus, {}

        origins = {"demand": self.demand_origin}
        if bus.demand and not self.demand:
            origins["demand"] = reader.factor_origin.scaled(bus.demand)
        for place, generator in enumerate(generators):
            settings = _settings(bus, place)
            origins |= {settings[key]: origin for key, origin in generator.origins.items()}
        demand = self.demand or _scaled(bus.demand, reader.factor)
        outlooks = tuple(reader.with_default_ramp(generator.forecast) for generator in generators)
        forecast = BusForecast(horizon, demand, outlooks, tuple(self.batteries), tuple(self.loads))
        for setting, origin in origins.items():
            if origin.coverage:
                forecast = forecast.with_coverage(setting, origin.coverage)
        return replace(bus, demand=demand[0], day=forecast), reader.finished(origins)


def _settings(bus: BusData, place: int) -> dict[str, str]:
    """The setting that changes each of a generator's series."""
    names = {key: str(Setting.of_asset("generator", place, key)) for key in ("min", "max", "cost")}
    if bus.connection and place in bus.connection:
        names["cost"] = "buy" if place == bus.connection.imported else "sell"
    return names


def _up_to_the_last(items: Sequence[T | None]) -> tuple[T | None, ...]:
    """Without any None at the end."""
    kept = list(items)
    while kept and kept[-1] is None:
        kept.pop()
    return tuple(kept)


def _scaled(demand: float, factors: Series) -> Series:
    if not demand or factors == (1.0,):
        return (demand,)
    return tuple(float(f"{demand * factor:.15g}") for factor in factors)
