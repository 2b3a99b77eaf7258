"""The importers against the programs that they read from, which must be installed in .venv first."""

import collections
import copy
import inspect
import logging
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from gridfleet.launch import TopologyError, from_pandapower, from_pypsa, simulate, solve

MOST_BUSES = 3000
# The networks that take a choice, with each that changes the grid.
CHOICES = {
    "create_cigre_network_mv": [(False,), ("pv_wind",), ("all",)],
    "mv_oberrhein": [("load",), ("generation",)],
    "ieee_european_lv_asymmetric": [("on_peak_566",), ("off_peak_1",), ("off_peak_1440",)],
    "create_synthetic_voltage_control_lv_network": [
        (kind,) for kind in ("rural_1", "rural_2", "village_1", "village_2", "suburb_1")
    ],
}


def bundled() -> Iterator[tuple[str, Callable[[], Any]]]:
    """Each function of pandapower.networks that needs no argument."""
    import pandapower.networks

    for name, make in inspect.getmembers(pandapower.networks, inspect.isfunction):
        needed = [p for p in inspect.signature(make).parameters.values() if p.default is p.empty and p.name != "kwargs"]
        if make.__module__.startswith("pandapower.networks") and not needed:
            for choice in CHOICES.get(name, [()]):
                yield f"{name} {' '.join(map(str, choice))}", lambda make=make, choice=choice: make(*choice)


def their_cost(net: Any) -> float | None:
    import pandapower

    try:
        pandapower.rundcopp(net)
    except Exception:
        return None
    return float(net.res_cost)


def pandapower_networks(cases: Path) -> None:
    logging.disable(logging.ERROR)
    warnings.simplefilter("ignore")
    counts: collections.Counter[str] = collections.Counter()
    print(f"{'pandapower network':56}{'buses':>6}{'rundcopp':>16}{'solve':>16}")
    for name, make in bundled():
        net = make()
        if len(net.bus) > MOST_BUSES:
            continue
        try:
            report = solve(from_pandapower(net))
            ours, remark = report["optimal_cost"], report["summary"]
        except TopologyError as error:
            ours, remark = None, f"refused: {error.faults[0].message}"
        theirs = their_cost(net)
        if theirs is None:
            outcome = "not solved by rundcopp, and " + ("refused" if remark.startswith("refused") else "loaded")
        elif ours is None:
            outcome = "refused" if remark.startswith("refused") else "DIFFERENT"
        elif abs(ours - theirs) <= 1e-4 * abs(theirs) + 1e-9:
            outcome = "within 1e-4"
        else:
            outcome = "with unbalanced loads, which rundcopp leaves out" if len(net.asymmetric_load) else "DIFFERENT"
        counts[outcome] += 1
        costs = "".join(f"{'–' if cost is None else f'{cost:.6g}':>16}" for cost in (theirs, ours))
        print(f"{name:56}{len(net.bus):6}{costs}  {outcome}{'' if ours is not None else f'; {remark}'}", flush=True)
    print("; ".join(f"{count} {outcome}" for outcome, count in counts.most_common()))


def pypsa_days(cases: Path) -> None:
    """Six days of the tests' network, which has transformers, links, storage and 24 snapshots."""
    import pypsa

    sys.path.append(str(Path(__file__).parent.parent / "tests/support"))
    from pypsa_days import day, objective

    logging.disable(logging.ERROR)
    warnings.simplefilter("ignore")
    worst = 0.0
    for seed in range(6):
        network = day(pypsa, seed, hours=(1.0, 0.5, 2.0)[seed % 3], cyclic=seed % 2 == 1)
        worst = max(worst, abs(solve(from_pypsa(network))["plan"]["cost"] / objective(network) - 1))
    print(f"PyPSA {pypsa.__version__}, 6 days: the cost is within {worst:.1e} of its objective")


def simbench_days(cases: Path) -> None:
    """A rural feeder with five batteries over 96 intervals, under flat tariffs."""
    import pandapower
    import simbench

    feeder = simbench.get_simbench_net("1-LV-rural1--2-sw")
    print(f"{'1-LV-rural1--2-sw':24}{'sell':>6}{'verdict':>10}{'periods':>9}{'CPU s':>7}{'gap':>9}")
    for start, sell in (("2016-01-01", 300), ("2016-06-21", 80)):
        net = copy.deepcopy(feeder)
        net.sgen.controllable = True
        net.storage.soc_percent = 50.0
        pandapower.create_pwl_cost(net, 0, "ext_grid", [[-1, 0, sell], [0, 1, 300]])
        topology = from_pandapower(net, start=start)
        began = time.process_time()
        report = simulate(topology, period=0.1, until_settled=True, series=False).report
        gap = report["plan"]["cost"] / report["plan"]["optimal_cost"] - 1
        figures = f"{report['time'] / 0.1:9.0f}{time.process_time() - began:7.0f}{gap:9.0e}"
        print(f"{start:24}{sell:6}{report['state']:>10}{figures}", flush=True)


PARTS = {"pandapower": pandapower_networks, "pypsa": pypsa_days, "simbench": simbench_days}
