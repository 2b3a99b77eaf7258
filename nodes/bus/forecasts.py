"""What commands and the passing of intervals do to a bus that has a horizon. All of it is pure."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

from msgspec.structs import replace

from ..dispatch.model.generator import Generator
from ..dispatch.model.horizon import BusForecast, GeneratorForecast
from ..dispatch.model.problem import BusSchedule
from ..dispatch.model.units import MEGAWATT_HOURS
from ..framework.parsing import Refused, is_relative, to_number
from .data import BusData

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
        return Revision(forecast[0], tuple(forecast), forecast)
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


def advanced(bus: BusData, count: int, done: BusSchedule | None) -> BusData:
    """The bus `count` intervals on. The first was carried out as `done`; in any other, its devices stood still."""
    assert bus.day
    day = bus.day.shifted(count)
    if done:
        day = _carried_out(day, done)
    generators = tuple(outlook.at(g, 0) for outlook, g in zip(day.outlooks, bus.generators, strict=True))
    return replace(bus, demand=day.demand[0], generators=generators, day=day)


def _carried_out(day: BusForecast, done: BusSchedule) -> BusForecast:
    """Ramps start from the schedule's first outputs, and batteries from what its first interval leaves them."""
    outlooks = [
        outlook if outlook.ramp is None else replace(outlook, initial_output=output)
        for outlook, output in zip(day.outlooks, done.outputs[0], strict=True)
    ]
    batteries = [
        replace(battery, initial=battery.stored(outputs, day.horizon.hours)[0])
        for battery, outputs in zip(day.batteries, done.batteries, strict=True)
    ]
    return replace(day, outlooks=tuple(outlooks), batteries=tuple(batteries))
