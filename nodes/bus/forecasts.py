"""What commands and the passing of intervals do to a bus that has a horizon. All of it is pure."""

from collections.abc import Callable
from typing import Any, cast

from msgspec.structs import replace

from ..dispatch.model.generator import Generator
from ..dispatch.model.horizon import BusForecast, GeneratorForecast
from ..dispatch.model.problem import BusSchedule
from ..dispatch.model.units import MEGAWATT_HOURS
from ..framework.parsing import Refused, is_relative, to_number
from .data import BusData

Convert = Callable[[Any, Any], Any]  # a command's value and the present one, to the new one


def revised(
    day: BusForecast | None, name: str, value: Any, now: Any, series: tuple[Any, ...], convert: Convert
) -> tuple[Any, tuple[Any, ...], Any]:
    """The current value, the series, and what to reply.

    A list is a new forecast, a number a measurement of the current interval, and a percentage is for all.
    """
    if not isinstance(value, list):
        new = convert(value, now)
        return new, tuple(convert(value, each) for each in series) if is_relative(value) else series, new
    values = cast(list[Any], value)
    if day is None:
        raise Refused(f"a list for {name} is a forecast, which needs a horizon; give one number")
    if len(values) not in (day.horizon.intervals, len(series) if len(series) > 1 else -1):
        raise Refused(f"a forecast has a value for each of the {day.horizon.intervals} intervals, not {len(values)}")
    forecast: list[Any] = []
    for t, each in enumerate(values):
        try:
            if is_relative(each):
                raise Refused("a forecast holds numbers, and no percentages")
            forecast.append(convert(each, None))
        except Refused as error:
            raise Refused(f"value {t + 1} of the forecast: {error}") from None
    return forecast[0], tuple(forecast), forecast


def with_outlook(bus: BusData, index: int, **series: Any) -> BusData:
    if (day := bus.day) is None:
        return bus
    outlooks = (*day.outlooks[:index], replace(day.outlooks[index], **series), *day.outlooks[index + 1 :])
    day = replace(day, outlooks=outlooks)
    if why := day.fault(bus.generators):
        raise Refused(why)
    return replace(bus, day=day)


def outlook_of(bus: BusData, index: int) -> GeneratorForecast:
    return bus.day.outlooks[index] if bus.day else GeneratorForecast.steady(bus.generators[index])


def with_stored(bus: BusData, setting: str, value: Any) -> tuple[BusData, float]:
    """A percentage with no sign is one of the battery's size."""
    count = len(bus.day.batteries) if bus.day else 0
    if not (bus.day and count):
        raise Refused(f"bus {bus.id} has no battery")
    names = ["stored"] * (count == 1) + [f"battery/{n}/stored" for n in range(1, count + 1)]
    if setting not in names:
        raise Refused(f"write battery/<n>/stored, with n from 1 to {count}")
    index = max(names.index(setting) - (count == 1), 0)
    battery = bus.day.batteries[index]
    if isinstance(value, str) and value.strip().endswith("%") and not is_relative(value):
        energy = battery.energy * (to_number(value.strip()[:-1], None) / 100)
    else:
        energy = to_number(value, battery.initial, MEGAWATT_HOURS)
    if not 0 <= energy <= battery.energy:
        raise Refused(f"the battery holds from 0 to {battery.energy:g} MWh, not {energy:g}")
    batteries = (*bus.day.batteries[:index], replace(battery, initial=energy), *bus.day.batteries[index + 1 :])
    return replace(bus, day=replace(bus.day, batteries=batteries)), energy


def advanced(bus: BusData, count: int, done: BusSchedule | None) -> BusData:
    """`count` intervals on. The first is carried out as `done`; in any other, its devices stand as they are."""
    assert bus.day
    day, hours = bus.day.shifted(count), bus.day.horizon.hours
    if done:
        outputs = zip(day.outlooks, done.outputs[0], strict=True)
        flows = zip(day.batteries, done.batteries, strict=True)
        day = replace(
            day,
            outlooks=tuple(o if o.ramp is None else replace(o, initial_output=x) for o, x in outputs),
            batteries=tuple(replace(battery, initial=battery.stored(own, hours)[0]) for battery, own in flows),
        )
    generators: tuple[Generator, ...] = tuple(o.at(g, 0) for o, g in zip(day.outlooks, bus.generators, strict=True))
    return replace(bus, demand=day.demand[0], generators=generators, day=day)
