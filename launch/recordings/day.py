"""A horizon's day from a recording: what was carried out, and the plan as it stood at the end."""

import csv
import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...nodes.dispatch.model.local_time import iso, parse_instant, zone_named
from ...nodes.dispatch.model.units import PowerUnit
from ...nodes.framework.text import printable
from ...nodes.monitor.tracking.plans import Array, Timeline, clock_times
from ..running.placement import select
from .figures import DAY_HEAD, Trace, cell_text, picture

_MAX_SOURCES = 7
_CLOCK_TICKS = 12
_COLUMNS = ("lambda", "demand", "output", "battery", "stored")
_BESIDE: Any = {"loc": "upper left", "bbox_to_anchor": (1.005, 1), "frameon": False}


def _timeline(trace: Trace, buses: str | None) -> tuple[Timeline, float]:
    """With the hours in an interval."""
    if not (plan := trace.run.report.get("plan")):
        raise ValueError(f"{trace.label} has no horizon, so it has no day to draw")
    line = Timeline.of(plan, plan["carried_out"])
    wanted = select(line.buses, buses) if buses else set(line.buses)
    rows = [n for n, name in enumerate(line.buses) if name in wanted]
    tables = {key: table[rows] for key, table in line.tables.items()}
    return line._replace(buses=[line.buses[n] for n in rows], tables=tables), plan["step"] / 3600


def _start_of(interval: float, plan: dict[str, Any]) -> str:
    zone = zone_named(plan["timezone"])
    return iso(parse_instant(plan["start"], zone) + (interval - plan["interval"]) * plan["step"], zone)


def export(traces: Sequence[Trace], buses: str | None) -> bytes:
    lines = [_timeline(trace, buses) for trace in traces]
    names = list(dict.fromkeys(name for line, _ in lines for name in line.buses))
    plans = [trace.run.report["plan"] for trace in traces]
    headings = [*DAY_HEAD, "start"] if any("start" in plan for plan in plans) else DAY_HEAD
    text = io.StringIO()
    writer = csv.DictWriter(text, [*headings, *(f"{key} {printable(name)}" for key in _COLUMNS for name in names)])
    writer.writeheader()
    for trace, plan, (line, hours) in zip(traces, plans, lines, strict=True):
        for t, number in enumerate(line.intervals.tolist()):
            kind = "plan" if t >= line.present else "carried_out"
            row = {"recording": cell_text(trace.label), "kind": kind, "interval": int(number), "hour": number * hours}
            if "start" in plan:  # its intervals are numbered from long ago
                row |= {"hour": (number - line.intervals[0]) * hours, "start": _start_of(number, plan)}
            for key in _COLUMNS:
                column = zip(line.buses, line.tables[key][:, t].tolist(), strict=True)
                row |= {f"{key} {printable(name)}": value for name, value in column if not math.isnan(value)}
            writer.writerow(row)
    return text.getvalue().encode("utf-8-sig")


def draw(traces: Sequence[Trace], buses: str | None, kind: str) -> bytes:
    if len(traces) > 1:
        raise ValueError("a day is drawn from one recording; to overlay several, give --panels price,cost")
    line, hours = _timeline(traces[0], buses)
    plan = traces[0].run.report["plan"]
    unit = PowerUnit.for_site(float(np.nan_to_num(line.total("demand")).max()))
    tables = {key: table * (1 if key == "lambda" else unit.per_megawatt) for key, table in line.tables.items()}
    line = line._replace(tables=tables)
    edges = np.append(line.intervals, line.intervals[-1] + 1) * hours
    storing = [n for n, row in enumerate(line.tables["stored"]) if np.nan_to_num(row).any()]

    def fill(axes: Any) -> None:
        _supply(axes[0], line, edges, unit)
        low, high = line.price_range()
        axes[1].stairs(high, edges, baseline=low, fill=True, color="C0", alpha=0.2)
        for prices in (low, high):
            axes[1].stairs(prices, edges, baseline=None, color="C0", linewidth=1.2)
        axes[1].set_ylabel("price λ")
        axes[1].use_sticky_edges = False
        if storing:
            for n in storing[:_MAX_SOURCES]:
                axes[2].plot(edges[1:], line.tables["stored"][n], label=f"bus {printable(line.buses[n])}")
            axes[2].set(ylabel=f"stored ({unit.name}h)", ylim=(0, None))
            axes[2].legend(**_BESIDE)
        now = edges[line.present]
        for axis in axes if line.present else ():
            axis.axvline(now, color="0.3", linewidth=0.8, linestyle="--")
        for words, side in (("carried out ", "right"), (" plan", "left"))[not line.present :]:
            axes[0].text(now, 1.02, words, transform=axes[0].get_xaxis_transform(), ha=side, va="bottom")
        axes[-1].set(xlabel="hours from the start", xlim=(edges[0], edges[-1]))
        if "start" in plan:
            marked = line.intervals[:: -(-len(line.intervals) // _CLOCK_TICKS)]
            axes[-1].set_xticks(marked * hours, clock_times(plan, marked.tolist()))
            axes[-1].set_xlabel(f"local time; the plan starts at {plan['start']}")

    return picture(2 + bool(storing), kind, fill)


def _supply(axis: Any, line: Timeline, edges: Array, unit: PowerUnit) -> None:
    """What is taken, as by charging or exporting, is stacked below zero."""
    made = np.nan_to_num(line.tables["output"] - line.tables["loss"] - line.tables["battery"])
    made -= np.nan_to_num(line.tables["connection"])
    sizes: list[float] = np.abs(made).sum(axis=1).tolist()
    order = sorted((n for n, size in enumerate(sizes) if size > 1e-6 * max(sizes)), key=lambda n: -sizes[n])
    layers = {f"bus {printable(line.buses[n])}": made[n] for n in order[:_MAX_SOURCES]}
    layers |= {"other buses": made[order[_MAX_SOURCES:]].sum(axis=0), "batteries": np.nan_to_num(line.total("battery"))}
    layers["import, export"] = np.nan_to_num(line.total("connection"))
    above = below = np.zeros(made.shape[1])
    for number, (label, power) in enumerate(layer for layer in layers.items() if layer[1].any()):
        style: Any = {"fill": True, "color": f"C{number}", "alpha": 0.75, "linewidth": 0}
        axis.stairs(top := above + np.maximum(power, 0), edges, baseline=above, label=label, **style)
        axis.stairs(bottom := below + np.minimum(power, 0), edges, baseline=below, **style)
        above = top
        below = bottom
    if (curtailed := np.nan_to_num(line.total("curtailed"))).max() > 1e-4 * above.max():
        unused: Any = {"fill": True, "facecolor": "none", "edgecolor": "0.5", "hatch": "///", "linewidth": 0}
        axis.stairs(above + curtailed, edges, baseline=above, label="curtailed", **unused)
    axis.stairs(line.total("demand"), edges, baseline=None, color="k", linewidth=1.4, label="demand")
    if np.isnan(line.tables["demand"]).all():
        axis.text(0.5, 0.5, "not published (telemetry: price)", transform=axis.transAxes, ha="center")
    axis.set_ylabel(f"supply ({unit.name})")
    axis.use_sticky_edges = False
    axis.legend(**_BESIDE)
