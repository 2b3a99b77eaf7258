"""What commands and the passing of intervals do to a bus that has a horizon. All of it is pure."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar, cast

from msgspec.structs import replace

from ..dispatch.model.deferrable import Deferrable, clock_text, time_of_day
from ..dispatch.model.generator import Generator
from ..dispatch.model.horizon import BusForecast, GeneratorForecast
from ..dispatch.model.problem import BusProblem, BusSchedule
from ..dispatch.model.units import MEGAWATT_HOURS
from ..framework.parsing import Refused, is_relative, to_number
from .connection import with_export_price
from .data import GENERATOR_SETTINGS, BusData, in_range
from .dated import DatedList, laid_over

T = TypeVar("T")
Convert = Callable[[Any, Any], Any]  # from a command's value and the present one, to the new one


class Revision(NamedTuple):
    """A quantity after a command."""

    now: Any  # in the current interval
    series: tuple[Any, ...]  # its forecast
    reply: Any  # what the sender is told


def revised(
    day: BusForecast | None, name: str, value: Any, now: Any, series: tuple[Any, ...], convert: Convert
) -> Revision:
    """Apply a command's `value` to the quantity `name`, which is at `now` and is forecast as `series`.

    A list is a new forecast, a number is a measurement of the current interval, and a percentage changes both.
    """
    if isinstance(value, list):
        forecast = _forecast(day, name, cast(list[Any], value), len(series), convert)
        if day and day.horizon.dated:
            return Revision(forecast[0], laid_over(day.horizon, series, 0, forecast), forecast)
        return Revision(forecast[0], tuple(forecast), forecast)
    if is_forecast(value):
        if day is None or not day.horizon.dated:
            raise Refused(f"a dated forecast for {name} needs a horizon with a `start`; send a plain list")
        dated = DatedList.of(value, day.horizon)
        first, forecast = dated.by_interval(day.horizon, _numbers(dated.values, convert))
        series = laid_over(day.horizon, series, first, forecast)
        return Revision(now if first else series[0], series, forecast)
    new = convert(value, now)
    if is_relative(value):
        series = tuple(convert(value, each) for each in series)
    return Revision(new, series, new)


def _forecast(day: BusForecast | None, name: str, values: list[Any], length: int, convert: Convert) -> list[Any]:
    """A list has a value for each interval, or else the `length` of the series that it replaces."""
    if day is None:
        raise Refused(f"a list for {name} is a forecast, which needs a horizon; give one number")
    if len(values) != day.horizon.intervals and not len(values) == length > 1:
        raise Refused(f"a forecast has a value for each of the {day.horizon.intervals} intervals, not {len(values)}")
    return _numbers(values, convert)


def is_forecast(value: Any) -> bool:
    """Whether a command's value is a list, or a dated one."""
    return isinstance(value, list) or (isinstance(value, dict) and "values" in value)


def with_known(bus: BusData, setting: str, value: Any) -> BusData:
    """The bus after a command that it has taken, with how far its dated series are now known."""
    day = bus.day
    if day is None or not day.known:
        return bus
    if setting in GENERATOR_SETTINGS:
        setting = f"generator/1/{setting}"
    if setting.endswith("/cost"):
        value = value.get("linear")
    if setting not in day.known or is_relative(value):
        return bus
    known = dict(day.known)
    if isinstance(value, list):
        known[setting] = max(known[setting], day.horizon.interval + len(cast(list[Any], value)))
    elif is_forecast(value):
        known[setting] = max(known[setting], DatedList.of(value, day.horizon).end(day.horizon))
    elif setting in ("buy", "sell") or setting.endswith("/cost"):  # one price for every interval
        del known[setting]
    bus = replace(bus, day=replace(day, known=known))
    if known.get(setting, 0) > day.known[setting]:
        return _with_last_day_repeated(bus, setting, known[setting] - day.horizon.interval)
    return bus


def _with_last_day_repeated(bus: BusData, setting: str, count: int) -> BusData:
    """Past the `count` intervals that are now known, a series follows its new last day and not the one before."""
    day = bus.day
    assert day
    if setting == "demand":
        return replace(bus, day=replace(day, demand=day.horizon.repeated_from(day.demand, count)))
    if setting == "sell":
        return replace(bus, sell=bus.sell and day.horizon.repeated_from(bus.sell, count))
    if setting == "buy":
        setting = f"generator/{len(bus.generators) - 1}/cost"
    _, number, key = setting.replace("cost", "linear").split("/")
    place = int(number) - 1
    outlook = day.outlooks[place]
    outlook = replace(outlook, **{key: day.horizon.repeated_from(getattr(outlook, key), count)})
    return with_generator(bus, place, bus.generators[place], outlook)


def _numbers(values: list[Any], convert: Convert) -> list[Any]:
    forecast: list[Any] = []
    for number, value in enumerate(values, 1):
        try:
            if is_relative(value):
                raise Refused("a forecast holds numbers, and no percentages")
            forecast.append(convert(value, None))
        except Refused as error:
            raise Refused(f"value {number} of the forecast: {error}") from None
    return forecast


def _with_item(items: tuple[T, ...], place: int, item: T) -> tuple[T, ...]:
    return (*items[:place], item, *items[place + 1 :])


def outlook_of(bus: BusData, place: int) -> GeneratorForecast:
    """A generator's forecast. With no horizon, it stays as it is."""
    if bus.day:
        return bus.day.outlooks[place]
    return GeneratorForecast.steady(bus.generators[place])


def with_generator(bus: BusData, place: int, generator: Generator, outlook: GeneratorForecast) -> BusData:
    """The bus with one generator and its forecast replaced. Raises Refused."""
    bus = replace(bus, generators=_with_item(bus.generators, place, generator))
    if bus.day is None:
        return bus
    day = replace(bus.day, outlooks=_with_item(bus.day.outlooks, place, outlook))
    if why := day.fault(bus.generators):
        raise Refused(why)
    return replace(bus, day=day)


def with_stored(bus: BusData, setting: str, value: Any) -> tuple[BusData, float]:
    """The bus after a battery's energy is measured, and that energy. A percentage with no sign is of its size."""
    if not (bus.day and bus.day.batteries):
        raise Refused(f"bus {bus.id} has no battery")
    batteries = bus.day.batteries
    places = {f"battery/{place + 1}/stored": place for place in range(len(batteries))}
    if len(batteries) == 1:
        places["stored"] = 0
    if setting not in places:
        raise Refused(f"write battery/<n>/stored, with n from 1 to {len(batteries)}")
    battery = batteries[places[setting]]
    if isinstance(value, str) and value.strip().endswith("%") and not is_relative(value):
        energy = battery.energy * (to_number(value.strip()[:-1], None) / 100)
    else:
        energy = to_number(value, battery.initial, MEGAWATT_HOURS)
    if not 0 <= energy <= battery.energy:
        raise Refused(f"the battery holds from 0 to {battery.energy:g} MWh, not {energy:g}")
    batteries = _with_item(batteries, places[setting], replace(battery, initial=energy))
    return replace(bus, day=replace(bus.day, batteries=batteries)), energy


def with_deferrable(bus: BusData, setting: str, value: Any) -> tuple[BusData, float | str]:
    """The bus after a change to a deferrable load's `by`, or to the `energy` left in its present or next window."""
    if not (bus.day and bus.day.deferrable):
        raise Refused(f"bus {bus.id} has no deferrable load")
    loads = bus.day.deferrable
    number, _, key = setting.removeprefix("deferrable/").partition("/")
    if number not in map(str, range(1, len(loads) + 1)) or key not in ("energy", "by"):
        raise Refused(f"write deferrable/<n>/energy or deferrable/<n>/by, with n from 1 to {len(loads)}")
    load = loads[int(number) - 1]
    if key == "by":
        try:
            load = replace(load, by=time_of_day(str(value)))
        except ValueError as error:
            raise Refused(str(error)) from None
        reply = clock_text(load.by)
    else:
        opens, need = present_need(load, bus.day)
        reply = in_range("the energy", to_number(value, need, MEGAWATT_HOURS), 0.0)
        load = replace(load, left=reply, window=opens)
    return replace(bus, day=replace(bus.day, deferrable=_with_item(loads, int(number) - 1, load))), reply


def present_need(load: Deferrable, day: BusForecast) -> tuple[float, float]:
    """The instant at which a load's present or next window opens, and the MWh still to take in it."""
    opens, _ = next(load.windows(day.horizon.plan_start, day.horizon.zone))
    return opens, load.need(opens)


class Progress(NamedTuple):
    """What a bus's devices have done since the moment that its plan starts from."""

    levels: Sequence[float]  # the MWh that each battery now holds
    taken: Sequence[float]  # and that each deferrable load has had

    @classmethod
    def by_plan(cls, problem: BusProblem, schedule: BusSchedule, share: float) -> "Progress":
        """If they have kept to `schedule` for this share of what was left of its first interval."""
        levels = [
            battery.initial * (1 - share) + share * battery.stored(outputs, problem.lengths)[0]
            for battery, outputs in zip(problem.batteries, schedule.batteries, strict=True)
        ]
        return cls(levels, [share * problem.lengths[0] * powers[0] for powers in schedule.loads])


def progressed(bus: BusData, progress: Progress, elapsed: float) -> BusData:
    """The bus with its plan starting from `elapsed` seconds into the current interval, after this progress."""
    day = bus.day
    assert day
    batteries = [
        replace(battery, initial=min(level, battery.energy))
        for battery, level in zip(day.batteries, progress.levels, strict=True)
    ]
    loads: list[Deferrable] = []
    for load, taken in zip(day.deferrable, progress.taken, strict=True):
        opens, need = present_need(load, day)
        loads.append(replace(load, left=max(need - taken, 0.0), window=opens) if taken else load)
    horizon = replace(day.horizon, elapsed=round(min(max(elapsed, 0.0), day.horizon.step), 6))
    return replace(bus, day=replace(day, horizon=horizon, batteries=tuple(batteries), deferrable=tuple(loads)))


def advanced(bus: BusData, count: int, outputs: Sequence[float] | None) -> BusData:
    """The bus `count` intervals on. Ramps start from the generators' last `outputs`, if those are known."""
    assert bus.day
    sell = bus.sell and bus.day.horizon.shifted(bus.sell, count)
    day = bus.day.shifted(count)
    if outputs is not None:
        outlooks = [
            outlook if outlook.ramp is None else replace(outlook, initial_output=output)
            for outlook, output in zip(day.outlooks, outputs, strict=True)
        ]
        day = replace(day, outlooks=tuple(outlooks))
    generators = tuple(outlook.at(g, 0) for outlook, g in zip(day.outlooks, bus.generators, strict=True))
    return with_export_price(replace(bus, demand=day.demand[0], generators=generators, day=day, sell=sell))
