"""Periods that a law takes, in simulation, to bring cost and balance within 0.01% for good."""

import dataclasses
import random
import re
import time
from pathlib import Path

import networkx as nx
import numpy as np
from gridfleet.launch import Run, Topology, load, simulate, solve
from gridfleet.launch.model.topology import Step
from msgspec.structs import replace

T = 0.005
GRIDS = "3_lmbd", "5_pjm", "14_ieee", "24_ieee_rts", "30_as", "57_ieee", "118_ieee", "200_activ", "300_ieee", "2000_goc"
CONGESTED = "24_ieee_rts__api", "30_as__api", "57_ieee__api"
FAULTS = "clean", "30% loss", "delay of 5", "slow quarter", "wild start"


def case(cases: Path, name: str) -> Path:
    return cases / ("api" if name.endswith("__api") else "") / f"pglib_opf_case{name}.m"


def close(run: Run, topology: Topology) -> np.ndarray:
    """For each sample, whether it is there. With lines, that includes none that is more than 0.1% over."""
    demand = sum(abs(bus.demand) for bus in topology.buses.values())
    there = (np.abs(run.cost / solve(topology)["cost"] - 1) <= 1e-4) & (np.abs(run.mismatch) <= 1e-4 * demand)
    return there & (np.abs(run.flows) <= 1.001 * run.limits).all(axis=1) if topology.network != "none" else there


def periods(topology: Topology, fault: str = "clean", law: str = "exact", most: int = 60_000) -> int | None:
    """None if it is not there within `most` periods."""
    rng, buses = random.Random(0), dict(topology.buses)
    slow = np.random.default_rng(0).random(len(buses)) < 0.25
    for (name, bus), is_slow in zip(buses.items(), slow, strict=True):
        if fault == "slow quarter":
            buses[name] = replace(bus, period=10 * T if is_slow else T)
        elif fault == "wild start":
            buses[name] = replace(bus, initial_lambda=rng.uniform(-1e4, 1e4))
    run = simulate(
        dataclasses.replace(topology, buses=buses),
        law=law,
        period=T,
        scenario=False,
        duration=most * T,
        until_settled=True,
        loss=0.3 * (fault == "30% loss"),
        delay=5 * T * (fault == "delay of 5"),
    )
    there = close(run, topology)
    return round(run.time[np.flatnonzero(~there)[-1] + 1] / T) if there[-1] else None


def table(topologies: list[Topology], faults: tuple[str, ...]) -> None:
    print(f"{'':32}" + "".join(f"{fault:>14}" for fault in faults))
    for topology in topologies:
        counts = [periods(topology, fault) for fault in (faults if len(topology.buses) <= 300 else faults[:1])]
        print(f"{topology.name:32}" + "".join(f"{count or 'more':>14}" for count in counts), flush=True)


def plain(cases: Path) -> None:
    table([load("ieee30"), *(load(case(cases, name)) for name in GRIDS)], FAULTS)


def with_lines(cases: Path) -> None:
    table([load(case(cases, name), network="dc") for name in (*GRIDS[:6], *CONGESTED, *GRIDS[6:])], FAULTS[:4])


def library(cases: Path, most: int, folders: tuple[str, ...] = ("", "api")) -> list[Path]:
    """PGLib's grids of up to `most` buses, smallest first."""
    files = [file for folder in folders for file in (cases / folder).glob("pglib_opf_case*.m")]
    sized = sorted((int(re.findall(r"case(\d+)", file.name)[0]), file.name, file) for file in files)
    return [file for size, _, file in sized if size <= most]


def every_grid(cases: Path) -> None:
    """`solve` up to 3,000 buses, and the fleet up to 300."""
    for file in library(cases, 3000):
        topology, started = load(file, network="dc"), time.monotonic()
        report = solve(topology)
        line = f"{file.stem:36}{report['state']:11}{report['cost']:16,.2f}{time.monotonic() - started:6.2f} s"
        if report["state"] == "settled" and len(topology.buses) <= 300:
            line += f"{periods(topology, most=30_000) or 'more than 30,000':>18} periods"
        print(line, f"  {report['overloads']} overloads" * bool(report["overloads"]), flush=True)


def bids(cases: Path) -> None:
    """Every step is sampled, or over 1,000 buses every fifth. The step in demand is 3% less on every bus."""
    print(f"{'':32}{'diameter':>9}{'cold':>6}{'30% loss':>10}{'step':>6}")
    for file in library(cases, 3000, ("",)):
        topology = load(file)
        diameter, period = nx.diameter(nx.Graph(topology.edges), usebounds=True), 0.1
        at = (3 * diameter + 12) * period
        steps = tuple(Step(at, "bus", name, "demand", "-3%") for name, bus in topology.buses.items() if bus.demand)
        stepped = simulate(dataclasses.replace(topology, scenario=steps), law="bids", period=period)
        lossy = simulate(topology, law="bids", period=period, loss=0.3)
        later = load(topology, demand=0.97 * sum(bus.demand for bus in topology.buses.values()))
        assert stepped.report["time"] > at and lossy.report["state"] == "settled"
        counts = []
        for run, goal, start, end in ((stepped, topology, 0, at), (lossy, topology, 0, 1e9), (stepped, later, at, 1e9)):
            wrong = run.time[~close(run, goal) & (run.time < end)]
            counts.append(round((run.time[run.time > wrong.max(initial=start)][0] - start) / period))
        limits = 3 * diameter + 10, 6 * diameter + 20, 2 * diameter + 5
        over = "  over the target" * any(count > limit for count, limit in zip(counts, limits, strict=True))
        print(f"{file.stem:32}{diameter:9}{counts[0]:6}{counts[1]:10}{counts[2]:6}{over}", flush=True)


def figure(cases: Path) -> None:
    """The three laws' errors against periods, as docs/images/errors.png."""
    from matplotlib.figure import Figure

    topology = load("ieee30")
    best, demand = solve(topology)["cost"], sum(bus.demand for bus in topology.buses.values())
    picture = Figure(figsize=(8, 3.2), layout="constrained")
    axis = picture.subplots()
    for law in ("lee-shim", "exact", "bids"):
        period = 0.005 if law == "lee-shim" else 0.05  # only that law depends on it
        run = simulate(topology, law=law, period=period, scenario=False, duration=2000 * period, skip=False)
        error = np.maximum(np.abs(run.cost / best - 1), np.abs(run.mismatch) / demand)
        axis.loglog(run.time[1:] / period, np.maximum(error[1:], 1e-8), label=law)
    axis.axhline(1e-4, color="0.4", linestyle=":", label="0.01%")
    axis.set(xlabel="periods", ylabel="error in cost or balance", xlim=(1, 2000), ylim=(1e-7, 3))
    axis.grid(alpha=0.25)
    axis.legend(loc="upper left", bbox_to_anchor=(1.005, 1), frameon=False)
    picture.savefig(Path(__file__).parent.parent / "docs/images/errors.png", dpi=130)


PARTS = {"laws": plain, "lines": with_lines, "pglib": every_grid, "bids": bids, "figure": figure}
