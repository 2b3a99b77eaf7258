"""The central optimum of one island within its lines' limits and over its horizon, or the proof that there is none."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

from ..model.ac_bus import AcData
from ..model.ac_lines import AcSite, ac_sites, is_wire
from ..model.horizon import Horizon
from ..model.lines import LOSSY, BusPair, Corridor, EdgeLoss, Line, Network, corridor, losses_by_pair
from ..model.problem import BusProblem, BusSchedule, Solution, Unsolved
from ..model.units import imbalance, in_interval
from . import infeasibility, short_loads
from .ac_obstacles import binding_voltage, reactive_obstacle, voltage_obstacle
from .conic import SolverResult
from .formulation import Formulation
from .line_losses import LossyIsland

_NAMED = 4  # buses or lines in a sentence
# An interior-point solver leaves a little in every variable, so smaller shortfalls than these are its rounding.
_NO_SHORTFALL = 1e-6  # of the mean demand
_MINOR_INTERVAL = 1e-3  # of the worst interval's shortfall
_MINOR_BUS = 1e-5  # of the interval's shortfall
_NEGATIVE = -1e-6  # of the spread of costs: a lower price is not the solver's rounding
_LOSSES = "as the lines' losses must be supplied too"

Problems = Mapping[str, BusProblem]


def solve_network(
    problems: Problems,
    edges: Mapping[BusPair, Sequence[Line]],
    network: Network,
    ac: Mapping[str, AcData],
    horizon: Horizon | None,
) -> Solution:
    """`solve_island`, with the island's `edges` as a network model sees them. `ac` holds each bus's data for `ac`."""
    if network == "none" or len(problems) == 1:
        return solve_island(problems, None, horizon=horizon)
    sites: dict[str, AcSite] = {}
    if network == "ac":
        sites = ac_sites(ac, edges)
        edges = {pair: lines for pair, lines in edges.items() if not is_wire(lines)}
    corridors = {pair: corridor(pair[0], lines) for pair, lines in edges.items()}
    losses = losses_by_pair(edges) if network in LOSSY else None
    return solve_island(problems, corridors, horizon=horizon, losses=losses, sites=sites)


def solve_island(
    problems: Problems,
    corridors: Mapping[BusPair, Corridor] | None,
    *,
    horizon: Horizon | None = None,
    losses: Mapping[BusPair, EdgeLoss] | None = None,
    sites: Mapping[str, AcSite] | None = None,
) -> Solution:
    """The cheapest dispatch of one island, or the nearest to one and why there is none. Raises Unsolved.

    With no corridors, power moves freely between the buses. Under a `horizon`, a cause names its interval. Where
    `sites` hold the lines of `network: ac`, the corridors and the losses are those of the links alone.
    """
    stuck = infeasibility.stuck_device(problems)

    def island_of(given: Problems) -> LossyIsland:
        return LossyIsland(infeasibility.unramped(given) if stuck else given, corridors, losses or {}, sites)

    island = island_of(problems)
    if island.cheapest()[1].status not in ("solved", "unbounded") and short_loads.have_needs(problems):
        problems, island = short_loads.with_most_given(problems, island_of)  # so the loads are never the cause
    formulation, result = island.cheapest()
    if result.status in ("solved", "unbounded"):
        solution = _optimal(formulation, result)
    elif sites:
        solution = _nearest_in_ac(island, result)
    else:
        solution = _nearest(*island.nearest(), result)
    if not (stuck or solution.why):
        return solution
    only_losses = False
    if losses and not stuck and not sites:
        only_losses = Formulation(problems, corridors).program.solve().status == "solved"
    if horizon is None:
        why = f"{solution.why}, {_LOSSES}" if only_losses else solution.why
        return dataclasses.replace(solution, why=why, interval=None)
    first = next(iter(problems.values())).first
    if stuck:
        interval = first + stuck.interval
        return dataclasses.replace(
            solution, why=in_interval(horizon.name(interval), stuck.words, ""), interval=interval
        )
    if sites:
        interval = first + (solution.interval or 0)
        why = in_interval(horizon.name(interval), solution.why or "", "")
        return dataclasses.replace(solution, why=why, interval=interval)
    t, cause = (
        (solution.interval or 0, _LOSSES) if only_losses else infeasibility.explain(problems, corridors, solution)
    )
    if t == solution.interval and solution.binding:
        why = in_interval(horizon.name(first + t), solution.why or "", cause)
        return dataclasses.replace(solution, why=why, interval=first + t)
    if solution.interval is None:  # a flow round a loop, which is the same in every interval
        return dataclasses.replace(
            solution, why=in_interval(horizon.name(first), solution.why or "", ""), interval=first
        )
    why = in_interval(horizon.name(first + t), imbalance(solution.mismatch[t]), cause)
    return dataclasses.replace(solution, why=why, interval=first + t, cause=cause)


def _optimal(formulation: Formulation, result: SolverResult) -> Solution:
    schedules = formulation.schedules(result, priced=True)
    prices = (price or 0.0 for schedule in schedules.values() for price in schedule.prices)
    earns_by_losses = formulation.losses is not None and min(prices) < _NEGATIVE * formulation.spread
    return Solution(
        schedules,
        _costs(formulation.problems, schedules),
        mismatch=[0.0] * formulation.count,
        bounded=result.status == "solved",
        flows=formulation.flows(result),
        local=earns_by_losses or formulation.ac is not None,
    )


def _costs(problems: Problems, schedules: Mapping[str, BusSchedule]) -> list[float]:
    """The island's cost per hour in each interval."""
    by_bus = [schedules[name].costs(problem) for name, problem in problems.items()]
    return [math.fsum(costs) for costs in zip(*by_bus, strict=True)]


def _nearest_in_ac(island: LossyIsland, first_try: SolverResult) -> Solution:
    """What is short whatever the voltages, if anything is. Otherwise it is a voltage that no dispatch holds."""
    elastic, result = island.nearest()
    assert elastic.ac
    if result.status != "solved":
        return _nearest(elastic, result, first_try)
    if island.shortfall(elastic, result, reactive=False):
        within = island.nearest_within_voltages()
        if within[1].status == "solved":
            return _nearest_within_voltages(*within, first_try)
        return _nearest(elastic, result, first_try)
    obstacle = reactive_obstacle(elastic.ac, result, island.rounding(elastic)) or voltage_obstacle(elastic.ac, result)
    if obstacle is None:
        raise Unsolved(f"the solver stopped with {first_try.detail}, although the grid seems feasible")
    schedules = elastic.schedules(result, priced=False)
    return Solution(
        schedules,
        _costs(elastic.problems, schedules),
        mismatch=[0.0] * elastic.count,
        why=obstacle.words,
        flows=elastic.flows(result),
        interval=obstacle.interval,
        voltage=obstacle.voltage,
    )


def _nearest_within_voltages(elastic: Formulation, result: SolverResult, first_try: SolverResult) -> Solution:
    """What is short while the voltages are held, and any voltage limit that adds to it."""
    assert elastic.ac
    solution = _nearest(elastic, result, first_try)
    t = solution.interval or 0
    held = binding_voltage(elastic.ac, result, t, is_short=solution.mismatch[t] > 0)
    if held is None:
        return solution
    return dataclasses.replace(solution, why=f"{solution.why}, {held.words}", voltage=held.voltage)


def _nearest(elastic: Formulation, result: SolverResult, first_try: SolverResult) -> Solution:
    """The dispatch that falls least short. If even that one does, no dispatch is feasible."""
    problems = elastic.problems
    if result.status == "infeasible":
        return _forced_round_a_loop(problems, elastic.count)
    if result.status != "solved":
        raise Unsolved(f"the solver stopped with {result.detail}, and so cannot say whether the grid is feasible")
    shortfalls = {name: elastic.shortfalls(result, name) for name in problems}
    by_interval = list(zip(*shortfalls.values(), strict=True))
    sizes = [math.fsum(map(abs, each)) for each in by_interval]
    if first_try.status == "failed" and max(sizes) <= _NO_SHORTFALL * elastic.unit:
        raise Unsolved(f"the solver stopped with {first_try.detail}, although the grid seems feasible")

    t = next(t for t, size in enumerate(sizes) if size >= _MINOR_INTERVAL * max(sizes))
    short = {name: own[t] for name, own in shortfalls.items() if abs(own[t]) > _MINOR_BUS * sizes[t]}
    short = dict(sorted(short.items(), key=lambda pair: -abs(pair[1])))
    binding = elastic.binding(result, t)
    if elastic.ac:
        binding += elastic.ac.full(result, t)
    schedules = elastic.schedules(result, priced=False)
    return Solution(
        schedules,
        _costs(problems, schedules),
        mismatch=[math.fsum(each) for each in by_interval],
        why=_describe(short, binding),
        flows=elastic.flows(result),
        short=short,
        binding=binding,
        interval=t,
    )


def _forced_round_a_loop(problems: Problems, count: int) -> Solution:
    """Where no shedding of load helps, every generator is left as near to zero as it can be."""
    idle: dict[str, BusSchedule] = {}
    for name, problem in problems.items():
        outputs = [[min(max(0.0, g.low), g.high) for g in generators] for generators in problem.generators]
        idle[name] = BusSchedule([None] * count, outputs)
    mismatch = [-math.fsum(idle[name].net(problem, t) for name, problem in problems.items()) for t in range(count)]
    why = "the lines' shifts and angle limits force a flow round a loop that is past a limit, whatever is generated"
    return Solution(idle, _costs(problems, idle), mismatch, why)


def _listed(singular: str, plural: str, names: Sequence[str]) -> str:
    word = singular if len(names) == 1 else plural
    more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return f"{word} {', '.join(names[:_NAMED])}{more}"


def _describe(short: Mapping[str, float], binding: Sequence[BusPair]) -> str:
    """Such as `5.0 MW short at bus c, behind line a–c`."""
    if not binding:
        return imbalance(math.fsum(short.values()))
    parts: list[str] = []
    for sign in (1, -1):  # shortages, and then surpluses
        side = {name: power for name, power in short.items() if power * sign > 0}
        if side:
            parts.append(f"{imbalance(math.fsum(side.values()))} at {_listed('bus', 'buses', list(side))}")
    lines = _listed("line", "lines", [f"{a}–{b}" for a, b in binding])
    return f"{' and '.join(parts)}, behind {lines}"
