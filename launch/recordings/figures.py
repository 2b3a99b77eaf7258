"""The paper's four figures, and the series behind them, from recordings."""

import contextlib
import csv
import functools
import io
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import msgspec
import numpy as np

from ...broker.topics import unescape
from ...nodes.framework.pubsub import BAD_PAYLOAD, decoder
from ...nodes.framework.text import printable
from ...nodes.monitor.tracking.series import Run
from ...nodes.recorder import Entry
from ..running.placement import select
from .labels import place_labels
from .replay import Playback
from .voltages import VOLTAGE, draw_profile, draw_voltages

_PAPERS_PANELS = {"price": "price λ", "cost": "cost per hour", "output": "output (MW)", "mismatch": "mismatch (MW)"}
PANELS = _PAPERS_PANELS | {
    "flow": "flow (MW)",
    "loss": "line loss (MW)",
    "error": "relative error",
    "voltage": VOLTAGE,
    "profile": VOLTAGE,
}
FORMATS = (".png", ".svg", ".pdf", ".csv")
_MAKER = "gridfleet plot"
_CSV_HEAD = ("recording", "time", "cost", "optimal_cost", "mismatch")
DAY_HEAD = ("recording", "kind", "interval", "hour")
_DASHES = ("-", "--", "-.", (0, (1, 1)))
_SETPOINT: Any = {"drawstyle": "steps-post", "linewidth": 2.0, "zorder": 4}
_MAX_NAMED = 10  # lines in a legend
_MAX_LINES = 5  # of the grid, in the flow panel
_MAX_LABELS = 36  # of events; past that, none would be legible
_MAX_UPRIGHTS = 200  # lines at disturbances, across the figure
_VERDICTS = ("settled", "infeasible", "unstable", "split", "merged")
_SECOND_SCALE = 0.5  # inches below the first
_ROUNDING = 1e-16  # where an error of zero is drawn
_STEPS_UP_TO = 2000  # a window of at most this many periods shows every step


class _Price(msgspec.Struct):
    price: float = msgspec.field(name="lambda")


@dataclass
class Trace:
    """One recording, with each bus's every step inside the window where those were kept."""

    label: str
    run: Run
    steps: dict[str, dict[float, float]]
    traced: bool = False  # it has a sample for every period


def read(path: Path, window: tuple[float, float], on_progress: Callable[[int], object]) -> Trace:
    playback = Playback(path)
    steps: dict[str, dict[float, float]] = {}
    first_edge: dict[str, str] = {}
    start = len(playback.tracker.inbox.edge_prefix)

    def on_edge(entry: Entry) -> None:
        source, _, target = entry.topic[start:].partition("/")
        if entry.time <= window[1] and first_edge.setdefault(source, target) == target:
            with contextlib.suppress(*BAD_PAYLOAD):
                own = steps.setdefault(unescape(source), {})
                if entry.time < window[0]:
                    own.clear()
                own[entry.time] = decoder(_Price)(entry.payload).price

    run = playback.collect(on_edge if math.isfinite(window[1]) else None, on_progress)
    if not ((run.time >= window[0]).any() and (run.time[0] <= window[1] or steps)):
        raise ValueError(f"{path} holds nothing in that time window")
    if any(len(own) > _STEPS_UP_TO for own in steps.values()):
        steps = {}
    conditions = playback.recording.conditions
    return Trace(path.stem, run, steps, traced=conditions is not None and conditions.trace)


def usual_panels(traces: Sequence[Trace]) -> list[str]:
    networks = {trace.run.report.get("network", "none") for trace in traces}
    panels = list(_PAPERS_PANELS)
    if networks != {"none"}:
        panels.append("flow")
    if "ac" in networks:
        panels += ["voltage", "profile"]
    if "dc-losses" in networks:
        panels.append("loss")
    if any(trace.traced for trace in traces):
        panels.append("error")
    return panels


def check_target(path: Path, overwrite: bool) -> None:
    """An earlier plot or export may be replaced; any other file only on request."""
    if path.suffix.lower() not in FORMATS:
        raise ValueError(f"cannot write {path.name}; end its name with {', '.join(FORMATS)}")
    if path.exists() and not overwrite:
        content = path.read_bytes() if path.is_file() else b""
        if _MAKER.encode() not in content and not any(
            ",".join(h).encode() in content[:100] for h in (_CSV_HEAD, DAY_HEAD)
        ):
            raise ValueError(f"{path} exists and is not a gridfleet plot; give --force to replace it")


def export(traces: Sequence[Trace], window: tuple[float, float], buses: str | None) -> bytes:
    names = list(dict.fromkeys(name for trace in traces for name in _chosen(trace.run, buses)))
    text = io.StringIO()
    writer = csv.writer(text)
    # A prefix keeps each bus's name from starting a cell, where = would make it a formula.
    headings = [f"{kind} {printable(name)}" for kind in ("lambda", "output") for name in names]
    wires = list(dict.fromkeys(w for trace in traces for w in _wires(trace.run) if set(w[:2]).intersection(names)))
    headings += [printable(f"flow {a} to {b}") + _nth(count) for a, b, count in wires]
    agreeing = any(trace.run.setpoints.size for trace in traces)
    if agreeing:
        headings += [f"setpoint {printable(name)}" for name in names]
    lossy = any(trace.run.losses.size for trace in traces)
    if lossy:
        headings += [printable(f"loss {a} to {b}") + _nth(count) for a, b, count in wires]
    has_voltages = any(trace.run.voltages.size for trace in traces)
    if has_voltages:
        headings += [f"voltage {printable(name)}" for name in names]
    writer.writerow([*_CSV_HEAD, *headings])
    for trace in traces:
        run = trace.run
        label = cell_text(trace.label)
        index = {name: number for number, name in enumerate(run.buses)}
        columns = [index.get(name, -1) for name in names]
        blank = np.full((len(run.time), 1), np.nan)
        parts = [np.hstack([table, blank])[:, columns] for table in (run.prices, run.outputs)]
        index = {wire: number for number, wire in enumerate(_wires(run))}
        parts.append(np.hstack([run.flows, blank])[:, [index.get(wire, -1) for wire in wires]])
        if agreeing:
            setpoints = run.setpoints if run.setpoints.size else np.full(run.outputs.shape, np.nan)
            parts.append(np.hstack([setpoints, blank])[:, columns])
        if lossy:
            losses = run.losses if run.losses.size else np.full(run.flows.shape, np.nan)
            parts.append(np.hstack([losses, blank])[:, [index.get(wire, -1) for wire in wires]])
        if has_voltages:
            voltages = run.voltages if run.voltages.size else np.full(run.prices.shape, np.nan)
            parts.append(np.hstack([voltages, blank])[:, columns])
        table = np.column_stack([run.time.round(4), run.cost, run.optimal_cost, run.mismatch, *parts])
        for row in table[(table[:, 0] >= window[0]) & (table[:, 0] <= window[1])].tolist():
            writer.writerow([label, *("" if math.isnan(value) else value for value in row)])
    return text.getvalue().encode("utf-8-sig")  # the mark tells a spreadsheet that it is UTF-8


def cell_text(text: str) -> str:
    """Text that a spreadsheet will not take for a formula."""
    return "'" * text.lstrip().startswith(("=", "+", "-", "@")) + printable(text)


def _which(trace: Trace, traces: Sequence[Trace]) -> str:
    """The end of a label, which names the recording where there are several."""
    return f" ({printable(trace.label)})" if len(traces) > 1 else ""


def _nth(earlier: int) -> str:
    """The end of a line's heading, where parallel lines come before it."""
    return f" ({earlier + 1})" if earlier else ""


def _wires(run: Run) -> list[tuple[str, str, int]]:
    """Each line's ends, and how many parallel ones come before it."""
    counts = {pair: itertools.count() for pair in run.lines}
    return [(*pair, next(counts[pair])) for pair in run.lines]


def _chosen(run: Run, buses: str | None) -> list[str]:
    wanted = select(run.buses, buses) if buses else set(run.buses)
    return [name for name in run.buses if name in wanted]


def picture(count: int, kind: str, fill: Callable[[Any], object]) -> bytes:
    """`fill` draws on `count` axes, one above the other."""
    import matplotlib
    from matplotlib.figure import Figure

    style: Any = {
        "text.parse_math": False,
        "font.size": 9,
        "axes.grid": True,
        "grid.alpha": 0.25,
        "lines.linewidth": 1.2,
    }
    with cast(Any, matplotlib).rc_context(style):
        figure: Any = Figure(figsize=(8, 1.0 + 2.2 * count), layout="constrained")
        fill(figure.subplots(count, sharex=True, squeeze=False)[:, 0])
        image = io.BytesIO()
        figure.savefig(image, format=kind, dpi=150, metadata={"Creator": _MAKER})
    return image.getvalue()


def draw(
    traces: Sequence[Trace], window: tuple[float, float], buses: str | None, panels: Sequence[str], kind: str
) -> bytes:
    def fill(axes: Any) -> None:
        start = max(window[0], min(0.0 if t.run.time[0] <= 0.11 else float(t.run.time[0]) for t in traces))
        span = start, min(window[1], max(float(t.run.time[-1]) for t in traces))
        runs = {trace.label: trace.run for trace in traces}
        over_time = [panel for panel in panels if panel != "profile"]
        for axis in axes[len(over_time) :]:  # last, since the other panels share the time
            draw_profile(axis, runs, span[1])
        axes = axes[: len(over_time)]
        if not over_time:
            return
        for axis, panel in zip(axes, over_time, strict=True):
            if panel == "voltage":
                draw_voltages(axis, runs, span, {name for run in runs.values() for name in _chosen(run, buses)})
            elif panel == "flow":
                _draw_flows(axis, traces, span, buses)
            elif panel == "loss":
                _draw_losses(axis, traces, span, buses)
            elif panel == "error":
                _draw_errors(axis, traces, span)
            else:
                _draw_panel(axis, panel, traces, span, buses)
        axes[-1].set(xlabel="time (s)", xlim=span)
        axes[-1].tick_params(labelbottom=True)
        if "error" in panels:
            _count_periods(axes[-1], traces)
        _mark_events(axes, traces, span)

    return picture(len(panels), kind, fill)


def _draw_panel(axis: Any, panel: str, traces: Sequence[Trace], span: tuple[float, float], buses: str | None) -> None:
    named: dict[str, Any] = {}
    for number, trace in enumerate(traces):
        run = trace.run
        label = printable(trace.label)
        first, last = np.searchsorted(run.time, span)
        rows = slice(max(int(first) - 1, 0), int(last) + 1)
        dashes = _DASHES[number % len(_DASHES)]
        times = run.time[rows]
        if panel in ("cost", "mismatch"):
            values = (run.cost if panel == "cost" else run.mismatch)[rows]
            named[label] = axis.plot(times, values, color=f"C{number}", linestyle=dashes)[0]
            if panel == "mismatch" and run.setpoint_mismatch.size:
                named["law's working" if len(traces) == 1 else label] = named.pop(label)
                named["setpoints"] = axis.plot(times, run.setpoint_mismatch[rows], color="k", **_SETPOINT)[0]
            if panel == "cost":
                named["optimum"] = axis.plot(times, run.optimal_cost[rows], "k:", zorder=3)[0]
            continue
        makers = [name for name, output in zip(run.buses, run.outputs.T, strict=True) if np.nan_to_num(output).any()]
        shown = _chosen(run, buses) if buses or panel == "price" else makers
        picked = shown if buses else makers
        for name in shown:
            x = times
            y = (run.prices if panel == "price" else run.outputs)[rows, run.buses.index(name)]
            stepped = panel == "price" and name in trace.steps
            if stepped:
                x = [*trace.steps[name], span[1]]
                y = list(trace.steps[name].values())
                y.append(y[-1])
            own = name in picked and len(picked) <= _MAX_NAMED and len(traces) == 1
            colour = f"C{picked.index(name)}" if own else f"C{number}" if len(traces) > 1 else "0.65"
            line = axis.plot(
                x,
                y,
                color=colour,
                linestyle=dashes,
                linewidth=1.2 if own else 0.6,
                zorder=2 + own,
                drawstyle="steps-post" if stepped else "default",
            )[0]
            if panel == "output" and run.setpoints.size:
                line.set(linewidth=0.7, alpha=0.6)
                axis.plot(times, run.setpoints[rows, run.buses.index(name)], color=colour, **_SETPOINT)
                named["setpoints"] = axis.plot([], [], color="k", **_SETPOINT)[0]
            named[f"bus {printable(name)}" if own else label if len(traces) > 1 else "other buses"] = line
    if panel != "price" and all(np.isnan(trace.run.cost).all() for trace in traces):
        axis.text(0.5, 0.5, "not published (telemetry: price)", transform=axis.transAxes, ha="center")
    axis.set_ylabel(PANELS[panel])
    if len(named) > 1:
        order = sorted(named, key=lambda name: name in ("other buses", "optimum", "setpoints"))
        axis.legend([named[name] for name in order], order, loc="upper left", bbox_to_anchor=(1.005, 1), frameon=False)


def _draw_flows(axis: Any, traces: Sequence[Trace], span: tuple[float, float], buses: str | None) -> None:
    """The most loaded lines, each in the direction that it mostly carries, with its limit dotted."""
    named: dict[str, Any] = {}
    for number, trace in enumerate(traces):
        run = trace.run
        chosen = set(_chosen(trace.run, buses))
        rows = (run.time >= span[0]) & (run.time <= span[1])
        flows = run.flows[rows]
        limits = run.limits[rows]
        loads = np.nan_to_num(np.abs(flows) / np.maximum(limits, 1e-9)).clip(max=1.0).sum(axis=0)
        ranking: list[int] = np.argsort(-loads, kind="stable").tolist()
        order = [n for n in ranking if chosen.intersection(run.lines[n])]
        for rank, n in enumerate(n for n in order[:_MAX_LINES] if np.isfinite(flows[:, n]).any()):
            sign = -1 if np.nansum(flows[:, n]) < 0 else 1
            style: Any = {"color": f"C{rank}", "linestyle": _DASHES[number % len(_DASHES)]}
            label = printable("→".join(run.lines[n][::sign])) + _which(trace, traces)
            named[label + " " * (label in named)] = axis.plot(run.time[rows], sign * flows[:, n], **style)[0]
            axis.plot(run.time[rows], limits[:, n], color=f"C{rank}", linestyle=":", linewidth=0.9)
    axis.set_ylabel(PANELS["flow"])
    if named:
        named["limit"] = axis.plot([], [], "k:", linewidth=0.9)[0]
        axis.legend(named.values(), named, loc="upper left", bbox_to_anchor=(1.005, 1), frameon=False)
    else:
        axis.text(0.5, 0.5, "no lines, or not published", transform=axis.transAxes, ha="center")


def _draw_losses(axis: Any, traces: Sequence[Trace], span: tuple[float, float], buses: str | None) -> None:
    """What all the lines lose, and the few that lose most."""
    named: dict[str, Any] = {}
    for number, trace in enumerate(each for each in traces if each.run.losses.size):
        run = trace.run
        chosen = set(_chosen(trace.run, buses))
        rows = (run.time >= span[0]) & (run.time <= span[1])
        losses = run.losses[rows]
        which = _which(trace, traces)
        dashes = _DASHES[number % len(_DASHES)]
        named[f"all lines{which}"] = axis.plot(run.time[rows], np.nansum(losses, axis=1), "k", linestyle=dashes)[0]
        ranking: list[int] = np.argsort(-np.nansum(losses, axis=0), kind="stable").tolist()
        for rank, n in enumerate([n for n in ranking if chosen.intersection(run.lines[n])][:_MAX_LINES]):
            label = printable("–".join(run.lines[n])) + which
            curve = axis.plot(run.time[rows], losses[:, n], color=f"C{rank}", linestyle=dashes)[0]
            named[label + " " * (label in named)] = curve
    axis.set_ylabel(PANELS["loss"])
    if named:
        axis.legend(named.values(), named, loc="upper left", bbox_to_anchor=(1.005, 1), frameon=False)
    else:
        axis.text(0.5, 0.5, "counted only under dc-losses and ac", transform=axis.transAxes, ha="center")


def _draw_errors(axis: Any, traces: Sequence[Trace], span: tuple[float, float]) -> None:
    """The cost's gap to the optimum, and the mismatch against the demand, on a log scale."""
    named: dict[str, Any] = {}
    for number, trace in enumerate(traces):
        run = trace.run
        rows = (run.time >= span[0]) & (run.time <= span[1])
        which = _which(trace, traces)
        for name, errors, style in (("cost gap", run.gap, "-"), ("mismatch", run.imbalance, ":")):
            if np.isfinite(errors[rows]).any():
                drawn = np.maximum(errors[rows], _ROUNDING)
                named[name + which] = axis.plot(run.time[rows], drawn, color=f"C{number}", linestyle=style)[0]
    axis.set_ylabel(PANELS["error"])
    if not named:
        axis.text(0.5, 0.5, "not published (telemetry: price)", transform=axis.transAxes, ha="center")
        return
    axis.set_yscale("log")
    axis.yaxis.set_major_formatter("{x:.0e}")
    axis.yaxis.set_minor_formatter("")
    axis.legend(named.values(), named, loc="upper left", bbox_to_anchor=(1.005, 1), frameon=False)


def _count_periods(axis: Any, traces: Sequence[Trace]) -> None:
    """A second scale under the time, if every bus of every run has one period."""
    periods = {bus["period"] for trace in traces for bus in trace.run.report["buses"].values()}
    if len(periods) == 1:
        (period,) = periods
        height = axis.get_position().height * axis.figure.get_figheight()
        to_and_fro = functools.partial(np.multiply, 1 / period), functools.partial(np.multiply, period)
        scale = axis.secondary_xaxis(-_SECOND_SCALE / height, to_and_fro)
        scale.set_xlabel(f"periods of {period:g} s")


def _mark_events(axes: Any, traces: Sequence[Trace], span: tuple[float, float]) -> None:
    """A line for each disturbance and, for a single run, a mark for each verdict."""
    events = [event for event in traces[0].run.report["events"] if span[0] <= event["time"] <= span[1]]
    disturbances = [event for event in events if event["bus"] is not None and event["kind"] != "refused"]
    verdicts = [event for event in events if event["kind"] in _VERDICTS and len(traces) == 1]
    marked = -math.inf
    for event in disturbances:
        if event["time"] - marked > (span[1] - span[0]) / _MAX_UPRIGHTS:
            marked = event["time"]
            for axis in axes:
                axis.axvline(marked, color="0.5", linewidth=0.6, linestyle="--", zorder=1)
    axes[0].figure.draw_without_rendering()
    labels: dict[Any, list[tuple[float, str]]] = {axes[0]: [], axes[-1]: []}
    if len(disturbances) <= _MAX_LABELS:
        labels[axes[0]] += [(each["time"], f"bus {printable(each['bus'], 20)} {each['kind']}") for each in disturbances]
    if len(verdicts) <= _MAX_LABELS:
        times = [event["time"] for event in verdicts]
        top = axes[-1].get_xaxis_transform()
        axes[-1].plot(times, [1.0] * len(times), "v", transform=top, color="0.3", markersize=4, clip_on=False)
        labels[axes[-1]] += [(event["time"], event["kind"]) for event in verdicts]
    for axis, own in labels.items():
        place_labels(axis, list(dict.fromkeys(own)))
