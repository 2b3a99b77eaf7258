"""Why a horizon has no plan, and in which interval."""

import math
from collections.abc import Mapping

from msgspec.structs import replace

from ..model.lines import Corridor, Pair
from ..model.problem import Answer, Station
from ..model.units import imbalance, megawatts
from .formulation import Formulation

Stations = Mapping[str, Station]
Cause = tuple[int, str]


def unramped(stations: Stations) -> Stations:
    return {name: station._replace(ramps={}) for name, station in stations.items()}


def stuck_device(stations: Stations) -> Cause | None:
    """A device whose own constraints clash, whatever the others do."""
    for name, station in stations.items():
        for place, ramp in station.ramps.items():
            low, high = (-math.inf, math.inf) if ramp.start is None else (ramp.start, ramp.start)
            for t, units in enumerate(station.generators):
                low, high = max(low - ramp.limit, units[place].low), min(high + ramp.limit, units[place].high)
                if low > high + 1e-9 * (abs(low) + 1e-3):
                    gap = megawatts(low - high)
                    return t, f"the ramp of generator {place + 1} of bus {name} leaves it {gap} outside its limits"
        for battery in station.batteries:
            count = len(station.demands)
            if (reach := battery.reach(count * station.hours)) < battery.final * (1 - 1e-9):
                why = f"the battery of bus {name} reaches only {reach:g} MWh of its final energy of {battery.final:g}"
                return count - 1, why
    return None


def _out_of_reach(stations: Stations) -> Cause | None:
    power = math.fsum(battery.power for station in stations.values() for battery in station.batteries)
    for t in range(len(next(iter(stations.values())).demands)):
        demand = math.fsum(station.demands[t] for station in stations.values())
        units = [g for station in stations.values() for g in station.generators[t]]
        most = sum(g.high - g.loss(g.high) if g.max is not None else math.inf for g in units) + power
        least = sum(g.low - g.loss(g.low) if g.min is not None else -math.inf for g in units) - power
        if abs(gap := demand - min(max(demand, least), most)) > 1e-9 * (abs(demand) + 1e-3):
            everything = "every generator and battery" if power else "every generator"
            return t, f"{imbalance(gap)}, with {everything} at its {'maximum' if gap > 0 else 'minimum'}"
    return None


def explain(stations: Stations, corridors: Mapping[Pair, Corridor] | None, nearest: Answer) -> Cause:
    """The cause is the kind of constraint without which there would be a plan."""
    if cause := _out_of_reach(stations):
        return cause

    def feasible(relaxed: Stations) -> bool:
        return relaxed != stations and Formulation(relaxed, corridors).program.solve().status == "solved"

    t, why = nearest.interval or 0, nearest.why or ""
    spendable = {
        n: s._replace(batteries=tuple(replace(b, final=0.0) for b in s.batteries)) for n, s in stations.items()
    }
    if feasible(spendable):
        return t, f"{why}, as the batteries must keep their final energy"
    if feasible(unramped(stations)):
        return t, f"{why}, as the generators' ramps are too slow"
    if nearest.binding or nearest.interval is None:
        return t, why
    if any(station.batteries for station in stations.values()):
        return t, f"{why}, as the batteries are {'empty' if nearest.mismatch[t] > 0 else 'full'}"
    return t, why
