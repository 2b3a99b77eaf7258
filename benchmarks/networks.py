"""The models of a network against AC, and heavy congestion beside the last release."""

import json
import os
import subprocess
import time
from pathlib import Path

import fleets
import laws
import release
from gridfleet.launch import load, simulate, solve
from gridfleet.nodes.dispatch.model.lines import NETWORKS

GRIDS = (*laws.GRIDS[:8], "30_as__api", "57_ieee__api")
# The AC optima that PGLib-OPF v23.07 publishes in its BASELINE.md.
AC_COSTS = dict(zip(GRIDS, (5812.6, 17552, 2178.1, 63352, 803.13, 37589, 97214, 27558, 4996.2, 36242), strict=True))
T = 0.02
MOST = 15_000  # periods


def against_ac(cases: Path) -> None:
    """For each model: the slack as a share of demand, the cost against the AC optimum, and the worst loading."""
    print("| Grid | Slack: `none`, `dc`, `dc-losses`, `ac` | Cost | Worst line |")
    for name in GRIDS:
        reports = [solve(laws.case(cases, name), network=model, ac=True) for model in NETWORKS]
        demand = sum(bus["demand"] for bus in reports[0]["buses"].values())
        slack = ", ".join(f"{100 * each['ac']['slack'] / demand:.1f}" for each in reports)
        cost = ", ".join(f"{100 * (each['cost'] / AC_COSTS[name] - 1):+.1f}" for each in reports)
        loading = ", ".join(f"{100 * each['ac']['loading']:.0f}" for each in reports)
        print(f"| case{name} | {slack} | {cost} | {loading} |", flush=True)


def with_losses(cases: Path) -> None:
    laws.table([load(laws.case(cases, name), network="dc-losses") for name in GRIDS], laws.FAULTS[:2])
    seconds = []
    for model in ("dc", "dc-losses"):
        topology, runs = load(laws.case(cases, "2000_goc"), network=model), []
        for _ in range(3):
            started = time.process_time()
            solve(topology)
            runs.append(time.process_time() - started)
        seconds.append(min(runs))
    print(f"solving case2000 with losses takes {seconds[1] / seconds[0]:.1f}× its {seconds[0]:.2f} s without")


def congestion(cases: Path) -> None:
    """Periods to the verdict on each feasible grid. The release runs only for as long, to see if it is quicker."""
    old = os.environ | release.released()
    for file in laws.library(cases, 300):
        topology = load(file, network="dc")
        if solve(topology)["state"] != "settled":
            continue
        report = simulate(topology, period=T, duration=MOST * T, until_settled=True, series=False).report
        periods = round(report["time"] / T)
        options = "--network", "dc", "--period", T, "--duration", periods * T, "--until-settled", "--json"
        run = subprocess.run([*fleets.GRIDFLEET, "simulate", file, *map(str, options)], capture_output=True, env=old)
        before = json.loads(run.stdout)
        quicker = f"; {release.RELEASE} takes {round(before['time'] / T)}" * (before["state"] == "settled")
        print(f"{file.stem:36}{report['state']:9}{periods:6}{quicker}", flush=True)


PARTS = {"ac": against_ac, "losses": with_losses, "congestion": congestion}
