"""The central optimum of a topology, with each island dispatched on its own."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

from ...nodes.bus.data import BusData
from ...nodes.bus.messages import BusPlan
from ...nodes.dispatch.central.link_flows import least_loading
from ...nodes.dispatch.central.single_price import Optimum, optimum
from ...nodes.dispatch.model.ac_bus import AcData, AcState
from ...nodes.dispatch.model.ac_flows import BusVoltage, ac_loading, bus_fields, voltage_profile, voltage_remark
from ...nodes.dispatch.model.ac_lines import ac_sites
from ...nodes.dispatch.model.connection import net_import
from ...nodes.dispatch.model.headroom import crowded_intervals, most_inflow, within_island
from ...nodes.dispatch.model.horizon import Horizon
from ...nodes.dispatch.model.lines import Network, corridors
from ...nodes.dispatch.model.power_flow import Loading, PowerFlow
from ...nodes.dispatch.model.problem import BusProblem, BusSchedule, Solution
from ...nodes.dispatch.model.ties import with_ties_broken
from ...nodes.dispatch.model.units import imbalance
from ...nodes.monitor.tracking.plans import plan_report
from ...nodes.monitor.tracking.report import Report
from ...nodes.monitor.tracking.wording import line_remarks, local_remark, plan_cost, plan_remarks
from ..files import load
from ..model.graphs import Buses, islands
from ..model.topology import Topology, lines_among

Parts = Sequence[tuple[Buses, Solution]]  # each island with its solution

_OFFLINE: Report = {"lambda": None, "output": 0.0, "demand": 0.0, "online": False, "loss": 0.0, "outputs": None}


def _unbounded(island: Buses) -> ValueError:
    return ValueError(
        f"the island of bus {next(iter(island))} has no optimum: a generator with no max is cheaper than "
        "one with no min, so they could trade without end; give one of them a limit"
    )


def island_optimum(island: Buses) -> Optimum:
    """With no regard to lines."""
    return optimum([g for bus in island.values() for g in bus.generators], math.fsum(b.demand for b in island.values()))


def problems(island: Buses, network: Network) -> dict[str, BusProblem]:
    """With each deferrable load held to what the island can give it at any one moment."""

    def inflow(name: str) -> float:
        bus = island[name]
        live = [other for other in bus.neighbours if other in island and other not in bus.cut]
        return most_inflow(None if network == "none" else corridors(name, bus.lines), live)

    return within_island({name: bus.problem() for name, bus in island.items()}, inflow)


def island_solution(island: Buses, network: Network) -> Solution:
    """Raises ValueError where there is no optimum, and Unsolved where the solver finds none."""
    horizon = next((bus.day.horizon for bus in island.values() if bus.day), None)
    wired = network != "none" and len(island) > 1
    given: dict[str, BusProblem] = {}
    if horizon or wired:
        from ...nodes.dispatch.central.optimum import solve_network

        edges = lines_among(island) if wired else {}
        given = problems(island, network)
        solution = solve_network(given, edges, network, _ac_data(island), horizon)
    else:
        solution = _at_one_price(island)
    if not solution.bounded:
        raise _unbounded(island)
    connected = next((name for name, bus in island.items() if bus.connection), None)
    if horizon and horizon.wall_clock and connected is not None and not solution.why:
        pooled = {connected: given[connected]} if wired else given  # so that no line's flow changes
        broken = with_ties_broken(pooled, {name: solution.buses[name] for name in pooled}, connected)
        return dataclasses.replace(solution, buses={**solution.buses, **broken}, costs=_costs(solution, pooled, broken))
    return solution


def _costs(solution: Solution, given: Mapping[str, BusProblem], changed: Mapping[str, BusSchedule]) -> list[float]:
    """In each interval, once some buses' schedules have changed."""
    costs = list(solution.costs)
    for name, problem in given.items():
        rows = zip(costs, solution.buses[name].costs(problem), changed[name].costs(problem), strict=True)
        costs = [total - before + after for total, before, after in rows]
    return costs


def _ac_data(island: Buses) -> dict[str, AcData]:
    return {name: bus.ac for name, bus in island.items() if bus.ac}


def _ac_states(solution: Solution) -> dict[str, AcState]:
    """In the first interval. An infeasible island has no dispatch, and so no voltages."""
    return {name: schedule.ac[0] for name, schedule in solution.buses.items() if schedule.ac and not solution.why}


def profile(parts: Parts) -> list[BusVoltage]:
    """The voltages of each island's solution in its first interval, under `network: ac`."""
    found: list[BusVoltage] = []
    for island, solution in parts:
        if states := _ac_states(solution):
            found += voltage_profile(ac_sites(_ac_data(island), lines_among(island)), states)
    return found


def voltages_in_words(parts: Parts) -> str:
    """The end of a summary, on every interval's voltages."""
    planned = {name: schedule.ac for _, solution in parts for name, schedule in solution.buses.items()}
    return voltage_remark(profile(parts), planned)


def _at_one_price(island: Buses) -> Solution:
    best = island_optimum(island)
    outputs = iter(best.outputs)
    schedules = {
        name: BusSchedule([best.price], [[next(outputs) for _ in bus.generators]]) for name, bus in island.items()
    }
    why = None if best.feasible else imbalance(best.mismatch)
    return Solution(schedules, [best.cost], [best.mismatch], why, best.bounded)


def loading(parts: Parts) -> Loading:
    """The flows that each island's solution causes in its first interval."""
    wired = [(island, solution) for island, solution in parts if any(bus.lines for bus in island.values())]
    return Loading.joined([_island_loading(island, solution) for island, solution in wired])


def _island_loading(island: Buses, solution: Solution) -> Loading:
    edges = lines_among(island)
    if data := _ac_data(island):
        found = ac_loading(ac_sites(data, edges), edges, _ac_states(solution), solution.flows or {})
        return found.unknown() if solution.why else found
    power_flow = PowerFlow(list(island), edges)
    injections = [solution.buses[name].net(bus.problem(), 0) for name, bus in island.items()]
    if solution.why:
        return power_flow.loading(injections).unknown()
    if solution.flows is None:
        return least_loading(power_flow, injections)
    return power_flow.loading(injections, solution.flows)


def plan_of(horizon: Horizon, network: Network, parts: Parts) -> Report:
    """The report's `plan`."""
    data = {name: problem for island, _ in parts for name, problem in problems(island, network).items()}
    plans = {
        name: BusPlan.of(data[name], solution.buses[name], connection=bus.sell is not None)
        for island, solution in parts
        for name, bus in island.items()
    }
    report = plan_report(horizon, plans, data.__getitem__)
    if not any(solution.why for _, solution in parts):
        report["optimal_cost"] = report["cost"]
    return report


def solve(
    topology: Topology | str | Path,
    *,
    network: str | None = None,
    demand: float | None = None,
    start: str | None = None,
    ac: bool = False,
) -> Report:
    """The optimum before any scenario step, as a report. With `ac`, an AC power flow checks it."""
    topology = load(topology, network=network, demand=demand, start=start, ac=ac)
    _, online = next(topology.stages())
    parts = [(island, island_solution(island, topology.network)) for island in islands(online)]
    feasible = not any(solution.why for _, solution in parts)
    cost = math.fsum(solution.costs[0] for _, solution in parts)
    buses = {name: dict(_OFFLINE) for name in topology.buses}
    for island, solution in parts:
        for name, bus in island.items():
            buses[name] = _bus_report(bus, solution.buses[name])
    if topology.network == "ac":
        states = {name: state for _, solution in parts for name, state in _ac_states(solution).items()}
        for name, entry in buses.items():
            entry |= bus_fields(states.get(name))

    report: Report = {}
    if topology.network == "ac":
        report["profile"] = [each.row() for each in profile(parts)]
    if topology.horizon:
        report["plan"] = plan_of(topology.horizon, topology.network, parts)
    report |= {
        "state": "settled" if feasible else "infeasible",
        "time": None,
        "cost": cost,
        "optimal_cost": cost if feasible else None,
        "mismatch": math.fsum(solution.mismatch[0] for _, solution in parts),
        "summary": _optimal_summary(parts, cost, report.get("plan")) if feasible else _infeasible_summary(parts),
        "fleet": topology.name,
        "buses": buses,
        "islands": [_island_report(island, solution) for island, solution in parts],
        "events": [],
        "timing": dict.fromkeys(("speed", "ticks_due", "ticks_run", "edge_messages")),
    }
    if feasible and topology.horizon:
        report["summary"] += _crowding_remark(parts, topology.network)
    if any(bus.lines for bus in topology.buses.values()):
        lines = loading(parts)
        report |= lines.report(topology.network)
        if feasible:
            report["summary"] += line_remarks(lines, topology.network, [bus["lambda"] for bus in buses.values()])
            report["summary"] += voltages_in_words(parts)
            report["summary"] += local_remark(solution for _, solution in parts)
    if ac:
        from .ac_check import ac_check

        report["ac"] = ac_check(topology, report)
    return report


def _bus_report(bus: BusData, schedule: BusSchedule) -> Report:
    outputs = list(schedule.outputs[0])
    if bus.connection:  # at equal prices the solver may import and export at once, which nets out
        net = net_import(outputs)
        outputs[bus.connection.imported] = max(net, 0.0)
        outputs[bus.connection.exported] = min(net, 0.0)
    return {
        "lambda": schedule.prices[0],
        "output": math.fsum(outputs) + schedule.battery(0),
        "demand": bus.demand + schedule.deferred(0),
        "online": True,
        "loss": math.fsum(generator.loss(x) for generator, x in zip(bus.generators, outputs, strict=True)),
        "outputs": outputs or None,
    }


def _island_report(island: Buses, solution: Solution) -> Report:
    return {
        "buses": list(island),
        "state": "infeasible" if solution.why else "settled",
        "mismatch": solution.mismatch[0],
        "cost": solution.costs[0],
        **solution.obstacles(),
    }


def _optimal_summary(parts: Parts, cost: float, plan: Report | None) -> str:
    count = f", in {len(parts)} islands" if len(parts) > 1 else ""
    if plan:
        return f"Optimal: {plan_cost(plan)}{count}{plan_remarks(plan)}"
    return f"Optimal: cost {cost:z,.2f}{count}"


def _crowding_remark(parts: Parts, network: Network) -> str:
    crowded: set[int] = set()
    for island, solution in parts:
        if sum(bus.count("deferrable") for bus in island.values()) > 1:
            crowded.update(crowded_intervals(problems(island, network), solution.buses))
    if not crowded:
        return ""
    return (
        f"; but in {len(crowded)} of its intervals it needs two loads at once whose min_powers do not fit together, "
        "so they may get less than is planned"
    )


def _infeasible_summary(parts: Parts) -> str:
    (island, solution), *others = [(island, solution) for island, solution in parts if solution.why]
    where = f" (island of bus {next(iter(island))})" if len(parts) > 1 else ""
    more = f", and {len(others)} more islands" if others else ""
    return f"Infeasible: {solution.why}{where}{more}"
