"""Why a horizon has no plan, and in which interval."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from msgspec.structs import replace

from ..model.generator import Generator
from ..model.lines import BusPair, Corridor
from ..model.problem import BusProblem, Ramp, Solution
from ..model.units import megawatts
from .formulation import Formulation

Problems = Mapping[str, BusProblem]

_SAME = 1e-4  # the share by which two powers or energies may differ, given the solver's rounding


class Cause(NamedTuple):
    interval: int  # counted from the current one
    words: str


def unramped(problems: Problems) -> Problems:
    return {name: problem._replace(ramps={}) for name, problem in problems.items()}


def stuck_device(problems: Problems) -> Cause | None:
    """A device whose own constraints clash, whatever the others do."""
    for name, problem in problems.items():
        count = len(problem.demands)
        for place, ramp in problem.ramps.items():
            if clash := _ramp_clash([generators[place] for generators in problem.generators], ramp):
                t, gap = clash
                what = f"the ramp of generator {place + 1} of bus {name}"
                return Cause(t, f"{what} leaves it {megawatts(gap)} outside its limits")
        for battery in problem.batteries:
            reach = battery.reach(math.fsum(problem.lengths))
            if reach < battery.final * (1 - 1e-9):
                what = f"the battery of bus {name}"
                return Cause(count - 1, f"{what} reaches only {reach:g} MWh of its final energy of {battery.final:g}")
    return None


def _ramp_clash(generators: list[Generator], ramp: Ramp) -> tuple[int, float] | None:
    """The first interval whose limits a generator cannot ramp to, and the MW by which it misses them."""
    low = -math.inf if ramp.start is None else ramp.start
    high = math.inf if ramp.start is None else ramp.start
    for t, generator in enumerate(generators):
        low = max(low - ramp.limit, generator.low)
        high = min(high + ramp.limit, generator.high)
        if low > high + 1e-9 * (abs(low) + 1e-3):
            return t, low - high
    return None


def _out_of_reach(problems: Problems, nearest: Solution) -> Cause | None:
    """An interval that is short with everything at its limit, and by no more than that explains."""
    batteries = [battery for problem in problems.values() for battery in problem.batteries]
    battery_power = math.fsum(battery.power for battery in batteries)
    charge_power = math.fsum(battery.most_charge for battery in batteries)
    for t, mismatch in enumerate(nearest.mismatch):
        demand = math.fsum(problem.demands[t] for problem in problems.values())
        generators = [g for problem in problems.values() for g in problem.generators[t]]
        most = sum(g.high - g.loss(g.high) if g.max is not None else math.inf for g in generators) + battery_power
        least = sum(g.low - g.loss(g.low) if g.min is not None else -math.inf for g in generators) - charge_power
        gap = demand - min(max(demand, least), most)
        if abs(gap) > 1e-9 * (abs(demand) + 1e-3) and abs(mismatch - gap) <= _SAME * abs(gap) + 1e-7 * abs(demand):
            everything = "every generator and battery" if battery_power else "every generator"
            return Cause(t, f"with {everything} at its {'maximum' if gap > 0 else 'minimum'}")
    return None


def explain(problems: Problems, corridors: Mapping[BusPair, Corridor] | None, nearest: Solution) -> Cause:
    """What keeps an island from a plan, as the end of a sentence that gives its shortfall. It may be empty.

    The cause is the kind of constraint without which there would be a plan. `nearest` falls least short.
    """
    if cause := _out_of_reach(problems, nearest):
        return cause

    def feasible(relaxed: Problems) -> bool:
        return relaxed != problems and Formulation(relaxed, corridors).program.solve().status == "solved"

    t = nearest.interval or 0
    spendable = {
        name: problem._replace(batteries=tuple(replace(battery, final=0.0) for battery in problem.batteries))
        for name, problem in problems.items()
    }
    if feasible(spendable):
        return Cause(t, "as the batteries must keep their final energy")
    if feasible(unramped(problems)):
        return Cause(t, "as the generators' ramps are too slow")
    if nearest.binding or nearest.interval is None or not any(problem.batteries for problem in problems.values()):
        return Cause(t, "")
    return Cause(t, _battery_cause(problems, nearest, t))


def _battery_cause(problems: Problems, nearest: Solution, t: int) -> str:
    shortage = nearest.mismatch[t] > 0
    exhausted = True
    for name, problem in problems.items():
        for battery, outputs in zip(problem.batteries, nearest.buses[name].batteries, strict=True):
            level = battery.stored(outputs, problem.lengths)[t]
            left = level - battery.min_energy if shortage else battery.top - level
            exhausted = exhausted and left <= _SAME * battery.energy
    if exhausted:
        return f"as the batteries are {'empty' if shortage else 'full'}"
    return f"as there is too {'little' if shortage else 'much'} energy over the horizon, even with the batteries"
