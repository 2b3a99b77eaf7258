"""The voltages of a run under `network: ac`: over time, and as a profile along the feeder."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from ...nodes.framework.text import printable
from ...nodes.monitor.tracking.series import Run

Row = Mapping[str, Any]  # of a report's `profile`

VOLTAGE = "voltage (per unit)"
_MAX_NAMED = 10  # buses in a legend, or labelled on a profile
_LIMIT: Any = {"color": "k", "linestyle": ":", "linewidth": 0.9}
_LEGEND: Any = {"loc": "upper left", "bbox_to_anchor": (1.005, 1), "frameon": False}


def _say_there_are_none(axis: Any) -> None:
    axis.text(0.5, 0.5, "known only under network: ac, with a dispatch", transform=axis.transAxes, ha="center")


def _free(profile: Sequence[Row]) -> list[Row]:
    """The buses that do not simply hold their voltage."""
    return [row for row in profile if row["min_voltage"] < row["max_voltage"]]


def draw_voltages(axis: Any, runs: Mapping[str, Run], span: tuple[float, float], chosen: Collection[str]) -> None:
    """Each chosen bus over time, with the tightest limits dotted. `runs` are by label."""
    axis.set_ylabel(VOLTAGE)
    named: dict[str, Any] = {}
    for number, (label, run) in enumerate(runs.items()):
        if not run.voltages.size:
            continue
        rows = (run.time >= span[0]) & (run.time <= span[1])
        shown = [n for n, name in enumerate(run.buses) if name in chosen]
        # As in the other panels, colours go to the buses that were chosen, or else to those that generate.
        coloured = shown
        if len(shown) == len(run.buses):
            coloured = [n for n in shown if np.nan_to_num(run.outputs[:, n]).any()]
        for n in shown:
            if len(runs) > 1:
                name = printable(label)
                colour = f"C{number}"
            elif n in coloured and len(coloured) <= _MAX_NAMED:
                name = f"bus {printable(run.buses[n])}"
                colour = f"C{coloured.index(n)}"
            else:
                name = "other buses"
                colour = "0.65"
            named[name] = axis.plot(run.time[rows], run.voltages[rows, n], color=colour, linewidth=0.9)[0]
        if free := _free(run.report["profile"]):
            for limit in max(row["min_voltage"] for row in free), min(row["max_voltage"] for row in free):
                named["limits"] = axis.axhline(limit, **_LIMIT)
    if named:
        axis.legend(named.values(), named, **_LEGEND)
    else:
        _say_there_are_none(axis)


def draw_profile(shared: Any, runs: Mapping[str, Run], when: float) -> None:
    """The voltages at the last sample up to `when`, against the impedance from the reference.

    It takes the place of an axis that shares its time with the other panels.
    """
    axis = shared.figure.add_subplot(shared.get_subplotspec())
    shared.remove()
    axis.set(xlabel="impedance from the reference, as a share of the furthest bus's", ylabel=VOLTAGE)
    axis.margins(x=0.08)
    named: dict[str, Any] = {}
    for number, (label, run) in enumerate(runs.items()):
        profile: list[Row] = run.report.get("profile") or []
        if not (profile and run.voltages.size):
            continue
        sample = max(int(np.searchsorted(run.time, when, side="right")) - 1, 0)
        voltages = dict(zip(run.buses, run.voltages[sample].tolist(), strict=True))
        furthest = max(row["distance"] for row in profile) or 1.0
        places = {row["bus"]: row["distance"] / furthest for row in profile}
        name = printable(label) if len(runs) > 1 else f"at {run.time[sample]:.1f} s"
        for row in profile:
            ends = [bus for bus in (row["upstream"], row["bus"]) if bus in places]
            style: Any = {"color": f"C{number}", "marker": "o", "markersize": 2.5}
            named[name] = axis.plot([places[bus] for bus in ends], [voltages[bus] for bus in ends], **style)[0]
        free = sorted(_free(profile), key=lambda row: row["distance"])
        for key in ("min_voltage", "max_voltage") if free else ():
            limits = [free[0][key], *(row[key] for row in free)]
            along = [0.0, *(places[row["bus"]] for row in free)]
            named["limits"] = axis.plot(along, limits, drawstyle="steps-pre", **_LIMIT)[0]
        if len(runs) == 1:
            for bus in _to_label(profile, voltages):
                place = places[bus], voltages[bus]
                axis.annotate(printable(bus, 20), place, xytext=(0, -11), textcoords="offset points", ha="center")
    if named:
        axis.legend(named.values(), named, **_LEGEND)
    else:
        _say_there_are_none(axis)


def _to_label(profile: Sequence[Row], voltages: Mapping[str, float]) -> set[str]:
    """Every bus of a small feeder, or else the lowest and the highest."""
    known = [row["bus"] for row in profile if np.isfinite(voltages[row["bus"]])]
    if len(known) <= _MAX_NAMED:
        return set(known)
    return {min(known, key=voltages.__getitem__), max(known, key=voltages.__getitem__)}
