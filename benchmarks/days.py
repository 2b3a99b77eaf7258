"""Plans over a horizon: periods to settle, cold and warm, and how the work grows with its length."""

import json
import multiprocessing
import shutil
import time
import tracemalloc
from pathlib import Path

import fleets
import numpy as np
from gridfleet.broker.virtual import Network
from gridfleet.launch import Topology, load
from gridfleet.launch.model.topology import paced
from gridfleet.launch.running.simulation import Simulation
from gridfleet.launch.study.tuning import override, plan

INPUTS = Path(__file__).parent.parent / "tests/inputs/day"
NAMES = "village", "negative_noon", "ramps", "behind_a_line"
T = 0.02


def inputs(cases: Path) -> dict[str, Topology]:
    shutil.copytree(INPUTS, "day", dirs_exist_ok=True)
    for case in ("pglib_opf_case30_as.m", "api/pglib_opf_case30_as__api.m"):
        shutil.copy(cases / case, "day")
    return {name: load(f"day/{name}.yaml") for name in NAMES}


def periods(fleet: Simulation, most: int = 4000) -> tuple[int, int]:
    """From now until the plan stays within 0.01% in cost and in each interval's balance, and until its verdict."""
    start, wrong = fleet.clock.time, 0
    for count in range(5, most, 5):
        fleet.advance(start + count * T + 1e-5)
        now = fleet.tracker.plan()
        demand = np.abs([bus["demand"] for bus in now["buses"].values()]).sum(axis=0).max()
        if (
            abs(now["cost"] / (now["optimal_cost"] or np.inf) - 1) > 1e-4
            or np.abs(now["mismatch"]).max() > 1e-4 * demand
        ):
            wrong = count
        elif fleet.tracker.verdict == "settled" and count > 25:
            break
    return wrong + 5, count


def start(topology: Topology, loss: float = 0.0, pace: float = 1000.0) -> Simulation:
    return Simulation(plan(override(paced(topology, pace), None, None, T)), Network(loss=loss))


def table(cases: Path) -> None:
    print(f"{'periods (to the verdict)':26}{'cold':>14}{'30% loss':>14}{'an interval':>14}{'a forecast':>14}")
    for name, topology in inputs(cases).items():
        fleet = start(topology, pace=60.0)
        counts = [periods(fleet), periods(start(topology, 0.3))]
        fleet.advance(60.0)
        counts.append(periods(fleet))
        bus = max(topology.buses.values(), key=lambda bus: bus.demand)
        fleet.scenario.set_parameter(f"bus/{bus.id}", "demand", "+10%")
        counts.append(periods(fleet))
        print(f"{name:26}" + "".join(f"{f'{a} ({b})':>14}" for a, b in counts), flush=True)


_settled: list[Simulation] = []


def _after(change: tuple[list[str], str]) -> tuple[int, int]:
    fleet, (names, share) = _settled[-1], change
    for name in names:
        fleet.scenario.set_parameter(f"bus/{name}", "demand", share)
    return periods(fleet)


def forecasts(cases: Path) -> None:
    """Each demand, and all of them, 10% up and down. Each change is made in a fork of the settled fleet."""
    print(f"{'periods (to the verdict)':26}{'changes':>8}{'sooner than cold':>18}{'median':>14}{'slowest':>14}")
    for name, topology in inputs(cases).items():
        _settled.append(start(topology))
        cold = periods(_settled[-1])
        names = [bus.id for bus in topology.buses.values() if bus.demand]
        changes = [(some, share) for some in (*([x] for x in names), names) for share in ("+10%", "-10%")]
        with multiprocessing.get_context("fork").Pool(maxtasksperchild=1) as pool:
            warm = np.array(pool.map(_after, changes, chunksize=1))
        sooner, median, slowest = (
            f"{a:.0f} ({b:.0f})" for a, b in ((warm < cold).sum(axis=0), np.median(warm, axis=0), warm.max(axis=0))
        )
        print(f"{name:26}{len(changes):8}{sooner:>18}{median:>14}{slowest:>14}", flush=True)


def growth(cases: Path) -> None:
    inputs(cases)
    costs = []
    for count in (24, 24, 240):  # the first only loads the solver
        Path("long.yaml").write_text(f"case: day/village.yaml\nhorizon: {{intervals: {count}}}\n")
        tracemalloc.start()
        fleet = start(load("long.yaml"))
        fleet.advance(5 * T)
        memory = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        started = time.process_time()
        fleet.advance(205 * T)
        costs.append(((time.process_time() - started) / 200, memory))
    (a, b), (c, d) = costs[1:]
    print(f"from 24 to 240 intervals: a step from {1e3 * a:.1f} ms by {c / a:.1f}×, and memory by {d / b:.1f}×")


def live(cases: Path) -> None:
    inputs(cases)
    battery = {"power": 100, "energy": 400, "round_trip_efficiency": 0.9}
    day = {
        "case": str(cases / "pglib_opf_case118_ieee.m"),
        "horizon": {"step": "1 h", "forecast": "day/day.csv", "demand_factor": {"column": "load"}, "ramp": "20%"},
        "buses": {name: {"batteries": [battery]} for name in ("15", "42", "59", "80", "116")},
    }
    Path("day118.json").write_text(json.dumps(day))
    print(f"case118 over a day: {fleets.verdict(*fleets.settle('day118.json'))}", flush=True)
    with fleets.drawing("village", "--duration", 120.5, "--record", "village.mcap") as up:
        fleets.finish(up)
    report = fleets.read_recording("village.mcap").report
    ends = [event["text"] for event in report["events"] if event["kind"] == "advanced"]
    late = sum("before" in text for text in ends)
    print(f"up village, drawing and recording: speed {report['timing']['speed']:.2f}; {late} of {len(ends)} unsettled")


PARTS = {"days": table, "forecasts": forecasts, "growth": growth, "live-days": live}
