"""Backtests: the time and memory of a year, and the real fleet against the quick way.

They run on the bundled `household`, or on the topology that GRIDFLEET_BACKTEST names.
"""

import os
import time
import tracemalloc
from datetime import date, timedelta
from pathlib import Path

from gridfleet.launch import backtest
from gridfleet.launch.backtesting.study import read_site
from gridfleet.nodes.dispatch.central.replanning import Replanner

SITE = os.environ.get("GRIDFLEET_BACKTEST")
SITE = Path(SITE).absolute() if SITE else "household"  # now, before the benchmarks move to a folder of their own


def timed(*arguments: object, **options: object) -> tuple[dict, float]:
    started = time.process_time()
    report = backtest(*arguments, **options)
    return report, time.process_time() - started


def days_from(first: str, count: int, skip: int = 0) -> tuple[str, str]:
    start = date.fromisoformat(first[:10]) + timedelta(skip)
    return start.isoformat(), (start + timedelta(count)).isoformat()


def year(cases: Path) -> None:
    site = read_site(SITE)
    report, seconds = timed(site)
    print(
        f"{report['days']} days with their baselines: {seconds:.1f} s; cost {report['cost']:.2f}, {report['baselines']}"
    )

    week = days_from(report["from"], 7)
    _, kept = timed(site, *week)
    plan = Replanner.plan
    Replanner.plan = Replanner._plan_anew
    try:
        _, anew = timed(site, *week)
    finally:
        Replanner.plan = plan
    print(f"a week with the program kept in the solver: {anew / kept:.0f}× as fast as formulating it for each plan")

    sizes: list[int] = []
    tracemalloc.start()
    backtest(
        site, *days_from(report["from"], 60), on_progress=lambda *_: sizes.append(tracemalloc.get_traced_memory()[0])
    )
    tracemalloc.stop()
    print(
        f"Python's memory after 20 days and after 60: {sizes[len(sizes) // 3] / 1e6:.1f} and {sizes[-1] / 1e6:.1f} MB"
    )


def fleet_week(cases: Path) -> None:
    site = read_site(SITE)
    first = site.horizon.begins(site.horizon.interval)
    week = days_from(date.fromtimestamp(first).isoformat(), 7, skip=151)
    quick, _ = timed(site, *week)
    fleet, seconds = timed(site, *week, fleet=True)
    gap = quick["baselines"]["no_battery"] - quick["baselines"]["foresight"]
    print(
        f"seven days from {week[0]}: {quick['cost']:.2f} the quick way, and {fleet['cost']:.2f} by the fleet in "
        f"{seconds:.0f} s; they differ by {(fleet['cost'] - quick['cost']) / gap:+.1%} of the gap of {gap:.2f}"
    )


PARTS = {"backtest": year, "backtest-fleet": fleet_week}
