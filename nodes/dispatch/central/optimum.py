"""The central optimum of one island within its lines' limits and over its horizon, or the proof that there is none."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

from ..model.lines import BusPair, Corridor
from ..model.problem import BusProblem, BusSchedule, Solution, Unsolved
from ..model.units import imbalance
from . import infeasibility
from .conic import SolverResult
from .formulation import Formulation

_NAMED = 4  # buses or lines in a sentence


def solve_island(
    problems: Mapping[str, BusProblem], corridors: Mapping[BusPair, Corridor] | None, *, planning: bool = False
) -> Solution:
    """With no corridors, power moves freely. Where it is `planning`, a cause names its interval. Raises Unsolved."""
    first = next(iter(problems.values())).first
    stuck = infeasibility.stuck_device(problems)
    formulation = Formulation(infeasibility.unramped(problems) if stuck else problems, corridors)
    result = formulation.program.solve()
    if result.status in ("solved", "unbounded"):
        schedules = {
            n: BusSchedule(
                formulation.prices(result, n), formulation.outputs(result, n), formulation.batteries(result, n)
            )
            for n in problems
        }
        costs, bounded = _costs(problems, schedules), result.status == "solved"
        solution = Solution(schedules, costs, [0.0] * len(costs), bounded=bounded, flows=formulation.flows(result))
    else:
        solution = _nearest(Formulation(formulation.problems, corridors, elastic=True), result)
    if not (stuck or solution.why):
        return solution
    if not planning:
        return dataclasses.replace(solution, interval=None)
    t, why = stuck or infeasibility.explain(problems, corridors, solution)
    return dataclasses.replace(solution, why=f"in interval {first + t}, {why}", interval=first + t)


def _costs(problems: Mapping[str, BusProblem], schedules: Mapping[str, BusSchedule]) -> list[float]:
    rows = [
        [math.fsum(g.cost(x) for g, x in zip(*pair, strict=True)) for pair in zip(s.generators, c.outputs, strict=True)]
        for s, c in zip(problems.values(), schedules.values(), strict=True)
    ]
    return list(map(math.fsum, zip(*rows, strict=True)))


def _nearest(formulation: Formulation, first: SolverResult) -> Solution:
    """The dispatch that falls least short. If even that one does, no dispatch is feasible."""
    problems, result = formulation.problems, formulation.program.solve()
    if result.status == "infeasible":
        idle = {
            name: BusSchedule(
                [None] * formulation.count, [[min(max(0.0, g.low), g.high) for g in gs] for gs in s.generators]
            )
            for name, s in problems.items()
        }
        mismatch = [-math.fsum(idle[n].net(s, t) for n, s in problems.items()) for t in range(formulation.count)]
        why = "the lines' shifts and angle limits force a flow round a loop that is past a limit, whatever is generated"
        return Solution(idle, _costs(problems, idle), mismatch, why)
    if result.status != "solved":
        raise Unsolved(f"the solver stopped with {first.detail}, and so cannot say whether the grid is feasible")
    shortfalls = {name: formulation.shortfalls(result, name) for name in problems}
    sizes = [math.fsum(map(abs, column)) for column in zip(*shortfalls.values(), strict=True)]
    if first.status == "failed" and max(sizes) <= 1e-6 * formulation.unit:
        raise Unsolved(f"the solver stopped with {first.detail}, although the grid seems feasible")
    t = next(n for n, size in enumerate(sizes) if size >= 1e-3 * max(sizes))
    short = {name: row[t] for name, row in shortfalls.items() if abs(row[t]) > 1e-5 * sizes[t]}
    short = dict(sorted(short.items(), key=lambda pair: -abs(pair[1])))
    binding = formulation.binding(result, t)
    unpriced = [None] * formulation.count
    schedules = {
        n: BusSchedule(unpriced, formulation.outputs(result, n), formulation.batteries(result, n)) for n in problems
    }
    mismatch = list(map(math.fsum, zip(*shortfalls.values(), strict=True)))
    why = _describe(short, binding)
    return Solution(
        schedules, _costs(problems, schedules), mismatch, why, True, formulation.flows(result), short, binding, t
    )


def _some(word: str, plural: str, names: Sequence[str]) -> str:
    more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return f"{word if len(names) == 1 else plural} {', '.join(names[:_NAMED])}{more}"


def _describe(short: Mapping[str, float], binding: Sequence[BusPair]) -> str:
    if not binding:
        return imbalance(math.fsum(short.values()))
    sides = [{name: power for name, power in short.items() if power * sign > 0} for sign in (1, -1)]
    parts = [f"{imbalance(math.fsum(side.values()))} at {_some('bus', 'buses', list(side))}" for side in sides if side]
    return f"{' and '.join(parts)}, behind {_some('line', 'lines', [f'{a}–{b}' for a, b in binding])}"


def least_overload(injections: Mapping[str, float], corridors: Mapping[BusPair, Corridor]) -> dict[BusPair, float]:
    """The flows with the fewest MW past their limits, for injections that balance."""
    free = {pair: each._replace(low=-math.inf, high=math.inf) for pair, each in corridors.items()}
    formulation = Formulation({name: BusProblem([-power], [[]]) for name, power in injections.items()}, free)
    for pair, each in corridors.items():
        formulation.charge_excess(pair, each.low, each.high)
    result = formulation.program.solve()
    return formulation.flows(result) if result.status == "solved" else {}
