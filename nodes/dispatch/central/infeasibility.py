"""Why a horizon has no plan, and in which interval."""

import math
from collections.abc import Mapping

from msgspec.structs import replace

from ..model.lines import BusPair, Corridor
from ..model.problem import BusProblem, Solution
from ..model.units import imbalance, megawatts
from .formulation import Formulation

Problems = Mapping[str, BusProblem]
Cause = tuple[int, str]


def unramped(problems: Problems) -> Problems:
    return {name: problem._replace(ramps={}) for name, problem in problems.items()}


def stuck_device(problems: Problems) -> Cause | None:
    """A device whose own constraints clash, whatever the others do."""
    for name, problem in problems.items():
        for place, ramp in problem.ramps.items():
            low, high = (-math.inf, math.inf) if ramp.start is None else (ramp.start, ramp.start)
            for t, units in enumerate(problem.generators):
                low, high = max(low - ramp.limit, units[place].low), min(high + ramp.limit, units[place].high)
                if low > high + 1e-9 * (abs(low) + 1e-3):
                    gap = megawatts(low - high)
                    return t, f"the ramp of generator {place + 1} of bus {name} leaves it {gap} outside its limits"
        for battery in problem.batteries:
            count = len(problem.demands)
            if (reach := battery.reach(count * problem.hours)) < battery.final * (1 - 1e-9):
                why = f"the battery of bus {name} reaches only {reach:g} MWh of its final energy of {battery.final:g}"
                return count - 1, why
    return None


def _out_of_reach(problems: Problems) -> Cause | None:
    power = math.fsum(battery.power for problem in problems.values() for battery in problem.batteries)
    for t in range(len(next(iter(problems.values())).demands)):
        demand = math.fsum(problem.demands[t] for problem in problems.values())
        units = [g for problem in problems.values() for g in problem.generators[t]]
        most = sum(g.high - g.loss(g.high) if g.max is not None else math.inf for g in units) + power
        least = sum(g.low - g.loss(g.low) if g.min is not None else -math.inf for g in units) - power
        if abs(gap := demand - min(max(demand, least), most)) > 1e-9 * (abs(demand) + 1e-3):
            everything = "every generator and battery" if power else "every generator"
            return t, f"{imbalance(gap)}, with {everything} at its {'maximum' if gap > 0 else 'minimum'}"
    return None


def explain(problems: Problems, corridors: Mapping[BusPair, Corridor] | None, nearest: Solution) -> Cause:
    """The cause is the kind of constraint without which there would be a plan."""
    if cause := _out_of_reach(problems):
        return cause

    def feasible(relaxed: Problems) -> bool:
        return relaxed != problems and Formulation(relaxed, corridors).program.solve().status == "solved"

    t, why = nearest.interval or 0, nearest.why or ""
    spendable = {
        n: s._replace(batteries=tuple(replace(b, final=0.0) for b in s.batteries)) for n, s in problems.items()
    }
    if feasible(spendable):
        return t, f"{why}, as the batteries must keep their final energy"
    if feasible(unramped(problems)):
        return t, f"{why}, as the generators' ramps are too slow"
    if nearest.binding or nearest.interval is None:
        return t, why
    if any(problem.batteries for problem in problems.values()):
        return t, f"{why}, as the batteries are {'empty' if nearest.mismatch[t] > 0 else 'full'}"
    return t, why
