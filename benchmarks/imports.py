"""The importers against the programs that they read from."""

import collections
import inspect
import logging
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from gridfleet.launch import TopologyError, from_pandapower, solve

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
        else:
            outcome = "within 1e-4" if abs(ours - theirs) <= 1e-4 * abs(theirs) + 1e-9 else "DIFFERENT"
        counts[outcome] += 1
        costs = "".join(f"{'–' if cost is None else f'{cost:.6g}':>16}" for cost in (theirs, ours))
        print(f"{name:56}{len(net.bus):6}{costs}  {outcome}{'' if ours is not None else f'; {remark}'}", flush=True)
    print("; ".join(f"{count} {outcome}" for outcome, count in counts.most_common()))


PARTS = {"pandapower": pandapower_networks}
