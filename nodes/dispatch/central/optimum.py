"""The central optimum of one island within its lines' limits and over its horizon, or the proof that there is none."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

from ..model.lines import Corridor, Pair
from ..model.problem import Answer, Course, Station, Unsolved
from ..model.units import imbalance
from . import infeasibility
from .conic import Outcome
from .formulation import Formulation

_NAMED = 4  # buses or lines in a sentence


def schedule(
    stations: Mapping[str, Station], corridors: Mapping[Pair, Corridor] | None, *, planning: bool = False
) -> Answer:
    """With no corridors, power moves freely. Where it is `planning`, a cause names its interval. Raises Unsolved."""
    first = next(iter(stations.values())).first
    stuck = infeasibility.stuck_device(stations)
    problem = Formulation(infeasibility.unramped(stations) if stuck else stations, corridors)
    outcome = problem.program.solve()
    if outcome.status in ("solved", "unbounded"):
        courses = {
            n: Course(problem.prices(outcome, n), problem.outputs(outcome, n), problem.batteries(outcome, n))
            for n in stations
        }
        costs, bounded = _costs(stations, courses), outcome.status == "solved"
        answer = Answer(courses, costs, [0.0] * len(costs), bounded=bounded, flows=problem.flows(outcome))
    else:
        answer = _nearest(Formulation(problem.stations, corridors, elastic=True), outcome)
    if not (stuck or answer.why):
        return answer
    if not planning:
        return dataclasses.replace(answer, interval=None)
    t, why = stuck or infeasibility.explain(stations, corridors, answer)
    return dataclasses.replace(answer, why=f"in interval {first + t}, {why}", interval=first + t)


def _costs(stations: Mapping[str, Station], courses: Mapping[str, Course]) -> list[float]:
    rows = [
        [math.fsum(g.cost(x) for g, x in zip(*pair, strict=True)) for pair in zip(s.generators, c.outputs, strict=True)]
        for s, c in zip(stations.values(), courses.values(), strict=True)
    ]
    return list(map(math.fsum, zip(*rows, strict=True)))


def _nearest(problem: Formulation, first: Outcome) -> Answer:
    """The dispatch that falls least short. If even that one does, no dispatch is feasible."""
    stations, outcome = problem.stations, problem.program.solve()
    if outcome.status == "infeasible":
        idle = {
            name: Course([None] * problem.count, [[min(max(0.0, g.low), g.high) for g in gs] for gs in s.generators])
            for name, s in stations.items()
        }
        mismatch = [-math.fsum(idle[n].net(s, t) for n, s in stations.items()) for t in range(problem.count)]
        why = "the lines' shifts and angle limits force a flow round a loop that is past a limit, whatever is generated"
        return Answer(idle, _costs(stations, idle), mismatch, why)
    if outcome.status != "solved":
        raise Unsolved(f"the solver stopped with {first.detail}, and so cannot say whether the grid is feasible")
    shortfalls = {name: problem.shortfalls(outcome, name) for name in stations}
    sizes = [math.fsum(map(abs, column)) for column in zip(*shortfalls.values(), strict=True)]
    if first.status == "failed" and max(sizes) <= 1e-6 * problem.unit:
        raise Unsolved(f"the solver stopped with {first.detail}, although the grid seems feasible")
    t = next(n for n, size in enumerate(sizes) if size >= 1e-3 * max(sizes))
    short = {name: row[t] for name, row in shortfalls.items() if abs(row[t]) > 1e-5 * sizes[t]}
    short = dict(sorted(short.items(), key=lambda pair: -abs(pair[1])))
    binding = problem.binding(outcome, t)
    unpriced = [None] * problem.count
    courses = {n: Course(unpriced, problem.outputs(outcome, n), problem.batteries(outcome, n)) for n in stations}
    mismatch = list(map(math.fsum, zip(*shortfalls.values(), strict=True)))
    why = _describe(short, binding)
    return Answer(courses, _costs(stations, courses), mismatch, why, True, problem.flows(outcome), short, binding, t)


def _some(word: str, plural: str, names: Sequence[str]) -> str:
    more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return f"{word if len(names) == 1 else plural} {', '.join(names[:_NAMED])}{more}"


def _describe(short: Mapping[str, float], binding: Sequence[Pair]) -> str:
    if not binding:
        return imbalance(math.fsum(short.values()))
    sides = [{name: power for name, power in short.items() if power * sign > 0} for sign in (1, -1)]
    parts = [f"{imbalance(math.fsum(side.values()))} at {_some('bus', 'buses', list(side))}" for side in sides if side]
    return f"{' and '.join(parts)}, behind {_some('line', 'lines', [f'{a}–{b}' for a, b in binding])}"


def least_overload(injections: Mapping[str, float], corridors: Mapping[Pair, Corridor]) -> dict[Pair, float]:
    """The flows with the fewest MW past their limits, for injections that balance."""
    free = {pair: each._replace(low=-math.inf, high=math.inf) for pair, each in corridors.items()}
    problem = Formulation({name: Station([-power], [[]]) for name, power in injections.items()}, free)
    for pair, each in corridors.items():
        problem.charge_excess(pair, each.low, each.high)
    outcome = problem.program.solve()
    return problem.flows(outcome) if outcome.status == "solved" else {}
