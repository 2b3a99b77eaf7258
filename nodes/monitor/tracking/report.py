"""The report that `--json` prints, made from what the buses published."""

import statistics
from typing import Any

import msgspec

from ...dispatch.model.ac_flows import bus_fields
from ...framework.text import natural
from .island import Island
from .tracker import Tracker
from .view import BusView

Report = dict[str, Any]


def _bus(bus: BusView) -> Report:
    """An absent bus has no price. It takes its demand with it, so its powers are zero unless they are private."""
    state = bus.state if bus.live else None
    gone = None if bus.status.demand is None else 0.0
    outputs = None
    if state and (state.outputs or bus.status.generators):
        outputs = state.outputs or [state.output]
    return {
        "lambda": state and state.price,
        "output": state.output if state else gone,
        "demand": state.demand if state else gone,
        "online": bus.presence == "online",
        "presence": bus.presence,
        "loss": state.loss if state else gone,
        "limit": state and state.limit,
        "outputs": outputs,
        "lambda_rate": state and bus.rate,
        "links": sorted(state.links, key=natural) if state else [],
        "period": bus.status.period,
        "real_period": state and bus.real_period,
        "late_ticks": bus.latest and bus.latest.late,
        "dropped": bus.latest and bus.latest.dropped,
        "process": bus.status.process,
    }


def _island(island: Island) -> Report:
    solution = island.target.solution
    return {
        "buses": sorted((bus.id for bus in island.buses), key=natural),
        "state": island.verdict,
        "mismatch": island.mismatch,
        **(solution.obstacles() if solution else {}),
    }


def summary(tracker: Tracker) -> Report:
    """The fields that the report shares with each of its stages."""
    loading = tracker.loading
    return {
        "state": tracker.verdict,
        "time": round(tracker.time, 3),
        "cost": tracker.cost,
        "optimal_cost": tracker.optimal_cost,
        "mismatch": tracker.mismatch,
        "summary": tracker.headline(),
    } | (loading.summary() if loading else {})


def stage(tracker: Tracker, time: float) -> Report:
    """The fleet just before a scenario step."""
    buses = sorted(tracker.buses.values(), key=lambda bus: natural(bus.id))
    prices = [bus.state.price for bus in buses if bus.live]
    rates = [bus.rate for bus in buses if bus.live and bus.rate is not None]
    return summary(tracker) | {
        "time": time,
        "outputs": {
            b.id: b.state.output if b.live else 0.0 for b in buses if b.status.generators and b.presence != "unseen"
        },
        "lambda_range": [min(prices), max(prices)] if prices else None,
        "lambda_rate": sum(rates) / len(rates) if rates else None,
    }


def report(tracker: Tracker, speed: float | None) -> Report:
    buses = sorted((b for b in tracker.buses.values() if b.presence != "unseen"), key=lambda b: natural(b.id))
    states = [bus.latest for bus in buses if bus.latest]
    processes = sorted(tracker.processes.values(), key=lambda process: process[0])
    tracker.adopt_solutions()
    extras: Report = {}
    if loading := tracker.loading:
        extras = loading.report(tracker.network)
    if plan := tracker.plan(detailed=True):
        extras["plan"] = plan | {"carried_out": tracker.history.report(plan["step"] / 3600)}
    entries = {bus.id: _bus(bus) for bus in buses}
    if tracker.network == "ac":
        profile = tracker.profile
        extras["profile"] = [each.row() for each in profile]
        known = {each.bus for each in profile}
        for bus in buses:
            entries[bus.id] |= bus_fields(bus.state.ac if bus.id in known else None)
    if tracker.terms:
        extras["agreement"] = tracker.setpoints.report()
        for bus in buses:
            entries[bus.id]["setpoint"] = tracker.setpoints.bus_report(bus)
    for bus in buses:
        if bus.driver:
            heard = bus.driver_is_heard(tracker.time, tracker.speed)
            entries[bus.id]["driver"] = msgspec.to_builtins(bus.driver) | {"heard": heard}
    return summary(tracker) | {
        **extras,
        "fleet": tracker.fleet,
        "law": statistics.mode(bus.status.law for bus in buses) if buses else None,
        "buses": entries,
        "islands": [_island(island) for island in tracker.islands],
        "nodes": {node: {"process": name} for name, beat, _ in processes for node in beat.nodes},
        "processes": {name: msgspec.to_builtins(beat) for name, beat, _ in processes},
        "events": msgspec.to_builtins(list(tracker.events)),
        "timing": {
            "speed": speed,
            "ticks_due": sum(state.ticks + state.late for state in states),
            "ticks_run": sum(state.ticks for state in states),
            "edge_messages": tracker.edge_messages,
        },
    }
