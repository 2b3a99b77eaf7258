"""The report that `--json` prints, made from what the buses published."""

from typing import Any

import msgspec

from ...framework.text import natural
from .tracker import Tracker
from .view import BusView

Report = dict[str, Any]


def _bus(bus: BusView) -> Report:
    gone = None if bus.status.demand is None else 0.0  # a bus that leaves takes its demand with it
    state = bus.state if bus.live else None
    return {
        "lambda": state and state.price,
        "output": state.output if state else gone,
        "demand": state.demand if state else gone,
        "online": bus.presence == "online",
        "presence": bus.presence,
        "loss": state.loss if state else gone,
        "limit": state and state.limit,
        "outputs": state and (state.outputs or ([state.output] if bus.status.generators else None)),
        "lambda_rate": state and bus.rate,
        "links": sorted(state.links, key=natural) if state else [],
        "period": bus.status.period,
        "real_period": state and bus.real_period,
        "late_ticks": bus.latest and bus.latest.late,
        "dropped": bus.latest and bus.latest.dropped,
        "process": bus.status.process,
    }


def summary(tracker: Tracker) -> Report:
    return {
        "state": tracker.verdict,
        "time": round(tracker.time, 3),
        "cost": tracker.cost,
        "optimal_cost": tracker.optimal_cost,
        "mismatch": tracker.mismatch,
        "summary": tracker.headline(),
    } | (loading.summary() if (loading := tracker.loading) else {})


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
    lines: Report = {"network": tracker.network, **loading.report()} if (loading := tracker.loading) else {}
    if plan := tracker.plan():
        lines["plan"] = plan | {"carried_out": tracker.history.report(plan["step"] / 3600)}
    return summary(tracker) | {
        **lines,
        "fleet": tracker.fleet,
        "law": buses[0].status.law if buses else None,
        "buses": {bus.id: _bus(bus) for bus in buses},
        "islands": [
            {
                "buses": sorted((b.id for b in i.buses), key=natural),
                "state": i.verdict,
                "mismatch": i.mismatch,
                **(i.target.solution.obstacles() if i.target.solution else {}),
            }
            for i in tracker.islands
        ],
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
