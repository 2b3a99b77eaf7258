"""The central optimum of a topology, with each island dispatched on its own."""

import math
from collections.abc import Sequence
from pathlib import Path

from ...nodes.bus.messages import BusPlan
from ...nodes.dispatch.central.link_flows import least_loading
from ...nodes.dispatch.central.single_price import Optimum, optimum
from ...nodes.dispatch.model.horizon import Horizon
from ...nodes.dispatch.model.lines import Network, corridor
from ...nodes.dispatch.model.power_flow import Loading, PowerFlow
from ...nodes.dispatch.model.problem import BusProblem, BusSchedule, Solution
from ...nodes.dispatch.model.units import imbalance
from ...nodes.monitor.tracking.plans import plan_report
from ...nodes.monitor.tracking.report import Report
from ...nodes.monitor.tracking.wording import burning_remark, line_remarks, plan_cost
from ..files import load
from ..model.graphs import Buses, islands
from ..model.topology import Topology, lines_among


def _unbounded(island: Buses) -> ValueError:
    return ValueError(
        f"the island of bus {next(iter(island))} has no optimum: a generator with no max is cheaper than "
        "one with no min, so they could trade without end; give one of them a limit"
    )


def island_optimum(island: Buses) -> Optimum:
    """With no regard to lines."""
    return optimum([g for bus in island.values() for g in bus.generators], math.fsum(b.demand for b in island.values()))


def problems(island: Buses) -> dict[str, BusProblem]:
    return {name: bus.problem() for name, bus in island.items()}


def island_solution(island: Buses, network: Network) -> Solution:
    """Raises ValueError where there is no optimum, and Unsolved where the solver finds none."""
    planning, wired = any(bus.day for bus in island.values()), network == "dc" and len(island) > 1
    if planning or wired:
        from ...nodes.dispatch.central.optimum import solve_island

        corridors = {pair: corridor(pair[0], x) for pair, x in lines_among(island).items()} if wired else None
        solution = solve_island(problems(island), corridors, planning=planning)
    else:
        best = island_optimum(island)
        outputs = iter(best.outputs)
        schedules = {
            n: BusSchedule([best.price], [[next(outputs) for _ in bus.generators]]) for n, bus in island.items()
        }
        why = None if best.feasible else imbalance(best.mismatch)
        solution = Solution(schedules, [best.cost], [best.mismatch], why, best.bounded)
    if not solution.bounded:
        raise _unbounded(island)
    return solution


def loading(parts: Sequence[tuple[Buses, Solution]]) -> Loading:
    """The flows that each island's solution causes in its first interval."""
    wired = [(island, solution) for island, solution in parts if any(bus.lines for bus in island.values())]
    return Loading.joined([_island_loading(island, solution) for island, solution in wired])


def _island_loading(island: Buses, solution: Solution) -> Loading:
    power_flow = PowerFlow(list(island), lines_among(island))
    injections = [solution.buses[name].net(problem, 0) for name, problem in problems(island).items()]
    if solution.flows is None:
        return least_loading(power_flow, injections)
    return power_flow.loading(injections, solution.flows)


def plan_of(horizon: Horizon, parts: Sequence[tuple[Buses, Solution]]) -> Report:
    plans = {n: BusPlan.of(s, solution.buses[n]) for island, solution in parts for n, s in problems(island).items()}
    report = plan_report(horizon, plans)
    return report | {"optimal_cost": None if any(solution.why for _, solution in parts) else report["cost"]}


def solve(topology: Topology | str | Path, *, network: str | None = None, demand: float | None = None) -> Report:
    """The optimum before any scenario step, as a report."""
    topology = load(topology, network=network, demand=demand)
    parts = [(island, island_solution(island, topology.network)) for island in islands(next(topology.stages())[1])]
    gone: Report = {"lambda": None, "output": 0.0, "demand": 0.0, "online": False, "loss": 0.0, "outputs": None}
    buses = dict.fromkeys(topology.buses, gone)
    for island, solution in parts:
        for name, bus in island.items():
            schedule = solution.buses[name]
            own = list(schedule.outputs[0])
            buses[name] = {
                "lambda": schedule.prices[0],
                "output": math.fsum(own) + schedule.battery(0),
                "demand": bus.demand,
                "online": True,
                "loss": math.fsum(g.loss(x) for g, x in zip(bus.generators, own, strict=True)),
                "outputs": own or None,
            }
    cost = math.fsum(solution.costs[0] for _, solution in parts)
    failing = [(island, solution) for island, solution in parts if solution.why]
    lines = loading(parts) if any(bus.lines for bus in topology.buses.values()) else None
    plan = topology.horizon and plan_of(topology.horizon, parts)
    summary = f"Optimal: {plan_cost(plan) if plan else f'cost {cost:,.2f}'}" + (
        f", in {len(parts)} islands" if len(parts) > 1 else ""
    )
    if failing:
        where = f" (island of bus {next(iter(failing[0][0]))})" if len(parts) > 1 else ""
        more = f", and {len(failing) - 1} more islands" if len(failing) > 1 else ""
        summary = f"Infeasible: {failing[0][1].why}{where}{more}"
    elif plan:
        summary += burning_remark(plan)
    if lines and not (failing and topology.network == "dc"):
        summary += line_remarks(lines, topology.network, [bus["lambda"] for bus in buses.values()])
    return {
        **({"plan": plan} if plan else {}),
        "state": "infeasible" if failing else "settled",
        "time": None,
        "cost": cost,
        "optimal_cost": None if failing else cost,
        "mismatch": math.fsum(solution.mismatch[0] for _, solution in parts),
        "summary": summary,
        "fleet": topology.name,
        "buses": buses,
        "islands": [
            {
                "buses": list(island),
                "state": "infeasible" if solution.why else "settled",
                "mismatch": solution.mismatch[0],
                "cost": solution.costs[0],
                **solution.obstacles(),
            }
            for island, solution in parts
        ],
        "events": [],
        "timing": dict.fromkeys(("speed", "ticks_due", "ticks_run", "edge_messages")),
    } | ({"network": topology.network, **lines.report()} if lines else {})
