"""What is wrong with a finished bus, or likely to surprise its author, though each of its keys is sound."""

import math

from ....nodes.bus.data import BusData
from ....nodes.dispatch.model.generator import LIMIT
from ....nodes.dispatch.model.units import megawatts

MAX_PLAN = 1_000_000  # buses and assets together, times intervals
_STORE = 3  # what a battery or a deferrable load counts as, since it ties the intervals together


def oversize(buses: int, generators: int, stores: int, intervals: int) -> str | None:
    """Why a plan is too large to work out, if it is. `stores` are its batteries and deferrable loads."""
    width = buses + generators + _STORE * stores
    if width * intervals <= MAX_PLAN:
        return None
    fewer = MAX_PLAN // width
    fix = f"plan {fewer:,} intervals or fewer, or merge" if fewer else "merge"
    return (
        f"a plan for {intervals:,} intervals (buses: {buses:,}; generators: {generators:,}; batteries and loads: "
        f"{stores:,}) has {width * intervals:,} values, past the limit of {MAX_PLAN:,}; {fix} those that are alike"
    )


def forecast_fault(bus: BusData) -> str | None:
    if bus.day is None:
        return None
    if max(map(abs, bus.day.demand)) > LIMIT:
        return f"its demand must stay within ±{LIMIT:g}"
    return bus.day.fault(bus.generators)


def short_windows(bus: BusData) -> list[str]:
    if not (bus.day and bus.day.deferrable):
        return []
    return [
        f"a window of deferrable load {number} of bus {bus.id} is too short for its energy, "
        f"so it takes all that it can, and lacks at least {megawatts(load.short)}h"
        for number, load in enumerate(bus.problem().loads, 1)
        if load.short > 1e-9
    ]


def trades_with_itself(bus: BusData) -> bool:
    """Whether in some interval one of its generators only takes power, at more than another is paid to give it."""
    if len(bus.generators) < 2 or not any(generator.low < 0 for generator in bus.generators):
        return False
    for generators in bus.problem().generators:
        flat = [g for g in generators if not (g.cost.quadratic or g.cost.points)]
        selling = max((g.cost.linear for g in flat if g.low < 0 and g.high <= 0), default=-math.inf)
        buying = [g.cost.linear for g in flat if g.low == 0 and g.high > 0 and g.cost.linear]
        if any(price < selling for price in buying):
            return True
    return False
