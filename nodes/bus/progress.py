"""What the passing of time does to the data of a bus that has a horizon. All of it is pure."""

from collections.abc import Sequence
from typing import NamedTuple

from msgspec.structs import replace

from ..dispatch.model.deferrable import Deferrable
from .data import BusData
from .setting_values import with_export_price


class Progress(NamedTuple):
    """What a bus's assets have done since the moment that its plan starts from."""

    levels: Sequence[float]  # the MWh that each battery now holds
    taken: Sequence[float]  # and that each deferrable load has had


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
        if taken:
            opens, _ = day.window_of(load)
            load = replace(load, left=max(load.need(opens) - taken, 0.0), window=opens)
        loads.append(load)
    horizon = replace(day.horizon, elapsed=round(min(max(elapsed, 0.0), day.horizon.step), 6))
    return replace(bus, day=replace(day, horizon=horizon, batteries=tuple(batteries), deferrable=tuple(loads)))


def idle_until(bus: BusData, elapsed: float) -> BusData:
    """The bus with its plan starting from `elapsed` seconds into the current interval, and its assets as they were."""
    assert bus.day
    levels = [battery.initial for battery in bus.day.batteries]
    return progressed(bus, Progress(levels, [0.0] * len(bus.day.deferrable)), elapsed)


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
