"""Telling when a bus's devices were edited in its file while saved settings still describe the old ones."""

import hashlib

import msgspec
from msgspec.structs import replace

from .data import BusData
from .progress import advanced


def equipment(bus: BusData) -> str:
    """A digest of what a dated bus's file says of its devices, leaving out all that depends on when it is read."""
    day = bus.day
    assert day
    constants = [series[0] if len(series) == 1 else "forecast" for series in (*day.series, bus.sell or ())]
    curves = [(replace(generator.cost, linear=0.0), generator.loss) for generator in bus.generators]
    ramps = [outlook.ramp for outlook in day.outlooks]
    return hashlib.sha256(msgspec.json.encode([constants, curves, ramps, day.batteries, day.deferrable])).hexdigest()


def re_equipped(saved: BusData, file: BusData) -> BusData:
    """The saved bus with its file's devices and forecasts. Batteries keep their charge, and loads their progress."""
    assert saved.day and file.day
    file = advanced(file, max(saved.day.horizon.interval - file.day.horizon.interval, 0), None)
    assert file.day
    batteries, loads = list(file.day.batteries), list(file.day.deferrable)
    for place, (new, old) in enumerate(zip(batteries, saved.day.batteries, strict=False)):
        batteries[place] = replace(new, initial=min(old.initial, new.energy))
    for place, (new, old) in enumerate(zip(loads, saved.day.deferrable, strict=False)):
        if old.left is not None:
            loads[place] = replace(new, left=max(old.left + new.energy - old.energy, 0.0), window=old.window)
    day = replace(file.day, batteries=tuple(batteries), deferrable=tuple(loads))
    return replace(saved, demand=file.demand, generators=file.generators, day=day, sell=file.sell)
