"""Where each setting lives in a bus's data. Commands, saved state and `get` all read and write it through here."""

from typing import Any, NamedTuple, TypeVar

from msgspec.structs import replace

from ..dispatch.model.connection import Connection
from ..dispatch.model.coverage import Coverage
from ..dispatch.model.generator import Cost
from ..dispatch.model.horizon import BusForecast, GeneratorForecast
from ..dispatch.model.lines import Line, by_neighbour, corridor, edge_limit, with_limit
from ..framework.parsing import Refused
from ..framework.text import quoted, suggest
from .data import BusData
from .messages import MAX_NEIGHBOURS
from .setting import ASSET_KEYS, Setting

T = TypeVar("T")


class Value(NamedTuple):
    now: Any
    series: tuple[Any, ...] = ()  # its forecast, if it can have one. That of a cost is of its linear term.
    coverage: Coverage | None = None  # of a dated series that has an end

    def as_forecast(self) -> "Value":
        """With the first value of its series for the present, in place of any measurement."""
        if not self.series:
            return self
        if isinstance(self.now, Cost):
            return self._replace(now=replace(self.now, linear=self.series[0]))
        return self._replace(now=self.series[0])


def every_setting(bus: BusData) -> list[Setting]:
    """All that the bus has, each once, in the form that `Setting.on` gives."""
    settings = [Setting(key) for key in ("online", "period", "gain", "demand")]
    for kind, keys in ASSET_KEYS.items():
        settings += [Setting.of_asset(kind, place, key) for place in range(bus.count(kind)) for key in keys]
    if bus.connection:
        for place, key in zip(bus.connection, ("buy", "sell"), strict=True):
            settings[settings.index(Setting.of_asset("generator", place, "cost"))] = Setting(key)
    settings += [Setting("link", target=name) for name in bus.neighbours + bus.cut]
    return settings + [Setting("limit", target=name) for name in by_neighbour(bus.id, bus.lines)]


def value_of(bus: BusData, setting: Setting) -> Value:
    """With no horizon, a series has the one present value. A link that the bus has never heard of is None."""
    value = _value_of(bus, setting)
    if bus.day and value.series:
        return value._replace(coverage=bus.day.coverage(str(setting)))
    return value


def _value_of(bus: BusData, setting: Setting) -> Value:
    key = setting.key
    if setting.kind == "generator":
        outlook = outlook_of(bus, setting.place)
        series = {"min": outlook.min, "max": outlook.max, "cost": outlook.linear, "loss": ()}
        return Value(getattr(bus.generators[setting.place], key), series[key])
    if setting.kind:
        assert bus.day
        return Value(_of_battery_or_load(bus.day, setting))
    if key == "demand":
        return Value(bus.demand, bus.day.demand if bus.day else (bus.demand,))
    if key in ("buy", "sell"):
        assert bus.connection and bus.sell
        prices = bus.sell if key == "sell" else outlook_of(bus, bus.connection.imported).linear
        return Value(prices[0], prices)
    if key == "link":
        is_named = setting.target in bus.neighbours + bus.cut
        return Value(setting.target in bus.neighbours if is_named else None)
    if key == "limit":
        return Value(edge_limit(_lines_to(bus, setting.target)))
    return Value(getattr(bus, key))


def with_value(bus: BusData, setting: Setting, value: Value) -> BusData:
    """The bus with a setting replaced. Raises Refused for an edge that cannot be; `changes.check` judges the rest."""
    key = setting.key
    if bus.day and value.series and value.coverage != bus.day.coverage(str(setting)):
        bus = replace(bus, day=bus.day.with_coverage(str(setting), value.coverage))
    if setting.kind == "generator":
        return _with_generator_value(bus, setting.place, key, value)
    if setting.kind:
        assert bus.day
        return replace(bus, day=_with_battery_or_load(bus.day, setting, value.now))
    if key == "demand":
        return replace(bus, demand=value.now, day=bus.day and replace(bus.day, demand=value.series))
    if key == "sell":
        return with_export_price(replace(bus, sell=value.series))
    if key == "buy":
        assert bus.connection
        place = bus.connection.imported
        cost = replace(bus.generators[place].cost, linear=value.series[0])
        return with_export_price(_with_generator_value(bus, place, "cost", Value(cost, value.series)))
    if key == "link":
        return _with_link(bus, setting.target, on=value.now)
    if key == "limit":
        return _with_edge_limit(bus, setting.target, value.now)
    return replace(bus, **{key: value.now})


def outlook_of(bus: BusData, place: int) -> GeneratorForecast:
    """A generator's forecast. With no horizon, it stays as it is."""
    if bus.day:
        return bus.day.outlooks[place]
    return GeneratorForecast.steady(bus.generators[place])


def with_export_price(bus: BusData) -> BusData:
    """The bus with its export paid `sell`, or the buying price where that is lower.

    One meter cannot import and export at once, which two generators would do for a profit.
    """
    if not (bus.connection and bus.sell):
        return bus
    imported, exported = Connection.of(bus.generators)
    cost = replace(exported.cost, linear=min(bus.sell[0], imported.cost.linear))
    prices = (cost.linear,)
    if bus.day:
        buy = Connection.of(bus.day.outlooks).imported.linear
        count = max(len(buy), len(bus.sell))
        lengthened = bus.day.horizon.lengthened
        prices = tuple(map(min, lengthened(buy, count), lengthened(bus.sell, count)))
    return _with_generator_value(bus, bus.connection.exported, "cost", Value(cost, prices))


def with_item(items: tuple[T, ...], place: int, item: T) -> tuple[T, ...]:
    return (*items[:place], item, *items[place + 1 :])


def _with_generator_value(bus: BusData, place: int, key: str, value: Value) -> BusData:
    generator = replace(bus.generators[place], **{key: value.now})
    bus = replace(bus, generators=with_item(bus.generators, place, generator))
    if bus.day is None or key == "loss":
        return bus
    field = "linear" if key == "cost" else key
    outlook = replace(bus.day.outlooks[place], **{field: value.series})
    return replace(bus, day=replace(bus.day, outlooks=with_item(bus.day.outlooks, place, outlook)))


def _of_battery_or_load(day: BusForecast, setting: Setting) -> float:
    if setting.kind == "battery":
        battery = day.batteries[setting.place]
        return battery.initial if setting.key == "stored" else battery.min_energy
    load = day.deferrable[setting.place]
    if setting.key == "by":
        return load.by
    opens, _ = day.window_of(load)
    return load.need(opens)


def _with_battery_or_load(day: BusForecast, setting: Setting, value: float) -> BusForecast:
    """A load's `energy` is what it has still to take in its present or next window."""
    place = setting.place
    if setting.kind == "battery":
        field = "initial" if setting.key == "stored" else setting.key
        battery = replace(day.batteries[place], **{field: value})
        return replace(day, batteries=with_item(day.batteries, place, battery))
    load = day.deferrable[place]
    if setting.key == "by":
        load = replace(load, by=value)
    else:
        opens, _ = day.window_of(load)
        load = replace(load, left=value, window=opens)
    return replace(day, deferrable=with_item(day.deferrable, place, load))


def _with_link(bus: BusData, other: str, *, on: bool) -> BusData:
    if other == bus.id:
        raise Refused("a bus cannot link to itself")
    neighbours = [name for name in bus.neighbours if name != other]
    cut = [name for name in bus.cut if name != other]
    if len(neighbours) + len(cut) >= MAX_NEIGHBOURS:
        raise Refused(f"a bus may have {MAX_NEIGHBOURS} links at most")
    if on:
        neighbours.append(other)
    else:
        cut.append(other)
    return replace(bus, neighbours=tuple(neighbours), cut=tuple(cut))


def _lines_to(bus: BusData, other: str) -> list[Line]:
    """A plain edge counts as one line with no reactance and no limit."""
    return [line for line in bus.lines if line.other(bus.id) == other] or [Line(bus.id, other)]


def _with_edge_limit(bus: BusData, other: str, limit: float | None) -> BusData:
    """Parallel lines take the edge's limit in the shares in which they carry its flow."""
    if other not in bus.neighbours + bus.cut:
        raise Refused(f"bus {bus.id} has no edge to {quoted(other)}; {suggest(other, bus.neighbours + bus.cut)}")
    old = _lines_to(bus, other)
    new = with_limit(old, limit)
    try:
        corridor(bus.id, new)
    except ValueError as error:
        raise Refused(str(error)) from None
    others = [line for line in bus.lines if line not in old]
    return replace(bus, lines=tuple(sorted(others + new, key=lambda line: line.order)))
