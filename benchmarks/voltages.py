"""The fleet and the solver under `network: ac`, each judged by PYPOWER's power flow of the dispatch.

`named-feeders` and `agreed-voltages` take the MATPOWER cases in the folder that `--feeders` names.
"""

import dataclasses
import json
import random
import re
import statistics
import sys
import time
from collections import defaultdict
from pathlib import Path

import laws
from gridfleet.broker.virtual import Network
from gridfleet.launch import load, solve
from gridfleet.launch.running.simulation import Simulation
from gridfleet.launch.study.tuning import override, plan
from gridfleet.nodes.monitor.tracking.report import report
from msgspec.structs import replace

sys.path.append(str(Path(__file__).absolute().parents[1] / "tests" / "support"))

T = 0.01
SAMPLE = 50  # periods between two power flows
FOLDERS: list[Path] = []


def trial(path: Path, fault: str = "clean", most: int = 3_000) -> tuple[int | None, int | None]:
    """The period from which the dispatch meets the targets, and that of the verdict. A fault's run needs no verdict."""
    from feeders import Judge, meets_targets

    judge = Judge(path)
    topology = load(path, network="ac")
    solved = solve(topology)
    best = judge.optimum() or solved["cost"]  # PYPOWER's own solver fails on a few
    if not meets_targets(judge.of_report(solved), best):
        print(f"solve misses the targets on {path.stem}")
    if fault == "slow quarter":
        rng = random.Random(0)
        buses = {name: replace(bus, period=T * rng.choice([1, 1, 1, 10])) for name, bus in topology.buses.items()}
        topology = dataclasses.replace(topology, buses=buses)
    fleet = Simulation(plan(override(topology, None, None, T)), Network(loss=0.3 * (fault == "30% loss")))
    since = None
    for period in range(SAMPLE, most + 1, SAMPLE):
        fleet.advance(period * T)
        now = report(fleet.tracker, None)
        is_whole = len(now["profile"]) == len(topology.buses)
        since = (since or period) if is_whole and meets_targets(judge.of_report(now), best) else None
        if now["state"] == "settled":
            return since, period
        if fault != "clean" and since and period >= since + max(500, since // 2):
            break
    return since, None


def named(cases: Path) -> None:
    """Periods to the targets, and in brackets to the verdict."""
    for path in (path for folder in FOLDERS for path in sorted(folder.glob("*.m"))):
        within, verdict = trial(path)
        faults = {fault: trial(path, fault, 10_000)[0] for fault in ("30% loss", "slow quarter")}
        print(f"{path.stem:20} {within} ({verdict}) {faults}", flush=True)


def agreed_rounds(path: Path) -> None:
    """Every round that is agreed from a cold start, and after a step from half the sun or 70% of the load.

    Each of the two stages lasts 800 periods, or until its first agreement if that is later.
    """
    from feeders import Judge

    topology = load(path, network="ac", agree=True)
    buses = dict(topology.buses)
    steps: dict[str, float] = {}  # by topic
    for name, bus in topology.buses.items():
        panels = bus.generators[0] if len(bus.generators) == 1 else None
        if panels and panels.low == 0 and panels.cost.linear <= 0:
            buses[name] = replace(bus, generators=(replace(panels, max=panels.high / 2),))
            steps[f"bus/{name}/set/max"] = panels.high
    if not steps:
        buses = {name: replace(bus, demand=0.7 * bus.demand) for name, bus in buses.items()}
        steps = {f"bus/{name}/set/demand": bus.demand for name, bus in topology.buses.items() if bus.demand}
    topology = dataclasses.replace(topology, buses=buses)
    fleet = Simulation(plan(override(topology, None, None, T)), Network())
    rounds = defaultdict(dict)
    periods = {}

    def hear(topic: str, payload: bytes, retained: bool) -> None:
        setpoint = json.loads(payload)
        if setpoint["mode"] == "agreed":
            rounds[setpoint["round"]].setdefault(topic.split("/")[2], setpoint)
            periods.setdefault(setpoint["round"], round(fleet.clock.time / T))

    def stage() -> int | None:
        """The periods to its first agreement, leaving out one that was already on its way."""
        start = round(fleet.clock.time / T)
        first = None
        for period in range(800, 4_001, SAMPLE):
            fleet.advance((start + period) * T)
            first = min((each - start for each in periods.values() if each > start + 20), default=None)
            if first and period >= first + SAMPLE:
                break
        return first

    fleet.broker.subscribe("+/bus/+/setpoint", hear)
    cold = stage()
    for topic, value in steps.items():
        fleet.broker.deliver(f"{fleet.runtime.fleet}/{topic}".encode(), str(value).encode(), False)
    fleet.broker.drain()
    after = stage()
    judge = Judge(path)
    whole = [each for each in rounds.values() if len(each) == len(buses)]
    keys = "outputs", "reactive", "demand"
    truths = [judge.flow(*({name: own.get(key) for name, own in each.items()} for key in keys)) for each in whole]
    if not truths:
        print(f"{path.stem:20} nothing was agreed", flush=True)
        return
    print(
        f"{path.stem:20} {len(whole)} rounds, the first in period {cold} and {after} after the step; "
        f"{max(each.outside for each in truths):.5f} per unit outside, loading {max(t.loading for t in truths):.4f}",
        flush=True,
    )


def agreed(cases: Path) -> None:
    for folder in FOLDERS:
        for path in sorted(folder.glob("*.m")):
            agreed_rounds(path)


def at_random(cases: Path, faults: tuple[str, ...] = ("clean",), seeds: range = range(50), loops: int = 0) -> None:
    from feeders import write_feeder

    for fault in faults:
        runs = {}
        for seed in seeds:
            path = write_feeder(Path(f"feeder{seed}.m"), seed, (8, 40), loops=loops)
            runs[seed] = trial(path, fault, 6_000 if fault == "clean" else 10_000)
        for column, what in enumerate(("met the targets", "settled")[: 2 if fault == "clean" else 1]):
            periods = [run[column] for run in runs.values() if run[column]]
            missed = [seed for seed, run in runs.items() if not run[column]]
            figures = f"median {statistics.median(periods):.0f}, most {max(periods)}"
            print(f"{fault}: {len(periods)} of {len(runs)} {what}, {figures}; missed {missed}", flush=True)


def meshed(cases: Path) -> None:
    """PGLib's grids against the published AC optima: the solver's cost, and the fleet's verdict and cost."""
    published = dict(re.findall(r"\| (pglib\S+) \| \d+ \| \d+ \| \S+ \| (\S+)", (cases / "BASELINE.md").read_text()))
    files = laws.library(cases, 118, ("", "api", "sad"))
    gaps = [abs(solve(file, network="ac")["cost"] / float(published[file.stem]) - 1) for file in files]
    print(f"solve is within {max(gaps):.4%} of the published optimum on all {len(files)}")
    for file in laws.library(cases, 118, ("",)):
        fleet_on_a_grid(file, float(published[file.stem]))


def fleet_on_a_grid(file: Path, best: float) -> None:
    fleet = Simulation(plan(override(load(file, network="ac"), None, None, T)), Network())
    fleet.advance(2_000 * T, lambda: fleet.tracker.verdict == "settled")
    gap = fleet.tracker.cost / best - 1
    print(f"{file.stem:28}{fleet.tracker.verdict:9}{fleet.clock.time / T:6.0f}  cost {gap:+.3%}", flush=True)


def step(cases: Path) -> None:
    """A period's CPU against that under `dc-losses`. The two take turns, so that they see the same machine."""
    from feeders import write_feeder

    path = write_feeder(Path("feeder.m"), 4, (60, 61))
    fleets = [Simulation(plan(override(load(path, network=n), None, None, T)), Network()) for n in ("dc-losses", "ac")]
    seconds = [0.0, 0.0]
    for turn in range(1, 61):
        for n, fleet in enumerate(fleets):
            started = time.process_time()
            fleet.advance(10 * T * turn)
            seconds[n] += (time.process_time() - started) * (turn > 10)  # the first turns load the solver
    print(f"a period under ac takes {seconds[1] / seconds[0]:.2f}× the CPU of one under dc-losses")


PARTS = {
    "named-feeders": named,
    "agreed-voltages": agreed,
    "feeders": at_random,
    "feeder-faults": lambda cases: at_random(cases, ("30% loss", "slow quarter")),
    "looped-feeders": lambda cases: at_random(cases, seeds=range(20), loops=3),
    "ac-grids": meshed,
    "ac-step": step,
}
