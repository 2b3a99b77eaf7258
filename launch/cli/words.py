"""Reports in words and tables. All of it is plain text, with control characters spelt out."""

import contextlib
import sys
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any

import msgspec
from rich.cells import cell_len

from ...nodes.dispatch.model.units import megawatts
from ...nodes.framework.text import percent, printable
from ...nodes.monitor.ui.glyphs import SPELL
from .options import INFEASIBLE, UNSETTLED
from .output import unless_unread

Report = dict[str, Any]

_MAX_ROWS = 40
_MAX_SOURCES = 4


def say(*lines: str) -> None:
    with unless_unread():
        for line in lines:
            print(printable(line, 2000))


def show(report: Report, as_json: bool, words: Callable[[Report], Iterable[str]]) -> None:
    if not as_json:
        say(*words(report))
    with unless_unread():
        if as_json:
            sys.stdout.buffer.write(msgspec.json.encode(report) + b"\n")
        sys.stdout.flush()


def exit_code(report: Report) -> int:
    return {"settled": 0, "infeasible": INFEASIBLE}.get(report["state"], UNSETTLED)


@contextlib.contextmanager
def progress(title: str) -> Generator[Callable[[float, float | None], None]]:
    """A bar on standard error, if that is a terminal. The function that it gives takes done and total."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(
        console=console, transient=True, disable=not console.is_terminal, redirect_stdout=sys.stdout.isatty()
    ) as bar:
        task = bar.add_task(title, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def _cell(value: object, digits: int = 3) -> str:
    if isinstance(value, float):
        return f"{round(value, digits) + 0.0:.{digits}f}" if abs(value) < 1e9 else f"{value:.3g}"
    return "–" if value is None else printable(str(value), 64)


def _digits(column: Sequence[object]) -> int:
    """Three decimals, or up to six where the column's largest number needs them to show two digits."""
    largest = max((abs(value) for value in column if isinstance(value, float)), default=0.0)
    return next((digits for digits in range(3, 7) if round(largest, digits) >= 10 ** (1 - digits)), 3)


def table(header: Sequence[str], rows: Sequence[Sequence[object]], limit: int = _MAX_ROWS) -> list[str]:
    digits = [_digits(column) for column in zip(*rows, strict=True)]
    cells = [list(header), *(list(map(_cell, row, digits)) for row in rows[:limit])]
    encoding = sys.stdout.encoding or "utf-8"
    cells = [[cell.encode(encoding, SPELL).decode(encoding) for cell in row] for row in cells]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    lines = ["  ".join(" " * (w - cell_len(c)) + c for c, w in zip(row, widths, strict=True)) for row in cells]
    return ["", *lines, *[f"and {len(rows) - limit} more; --json has them all"] * (len(rows) > limit)] if rows else []


def dispatch(report: Report) -> list[str]:
    buses = report["buses"].items()
    rows = [(name, b["lambda"], b["output"], b["loss"], *_setpoint(b)) for name, b in buses if b["outputs"]]
    return table(("bus", "λ", "output MW", "loss MW", *["setpoint MW"] * ("agreement" in report)), rows)


def _setpoint(bus: Report) -> list[float | None]:
    """A table's cell for it, or no cell in a fleet without agreement."""
    if "setpoint" not in bus:
        return []
    return [bus["setpoint"] and bus["setpoint"].get("output")]


def _agreement(report: Report) -> list[str]:
    agreement = report.get("agreement")
    if not agreement:
        return []
    if agreement["age"] is None:
        return ["Setpoints: not every bus follows an agreement"]
    silent = f"; silent: {_some(agreement['silent'])}" if agreement["silent"] else ""
    return [f"Setpoints: agreed {agreement['age']:.1f} s ago{silent}"]


def schedule(report: Report) -> list[str]:
    """A row for each interval. The larger sources get a column each."""
    if not (plan := report.get("plan")) or plan["mismatch"] is None:
        return dispatch(report)
    buses: dict[str, Report] = plan["buses"]
    made = {name: [a - b for a, b in zip(bus["output"], bus["battery"], strict=True)] for name, bus in buses.items()}
    makers = sorted((name for name in made if any(made[name])), key=lambda name: -sum(map(abs, made[name])))

    def total(rows: Iterable[Sequence[float]]) -> list[float]:
        return [sum(column) for column in zip(*rows, strict=True)]

    prices = [[p for p in each if p is not None] for each in zip(*(b["lambda"] for b in buses.values()), strict=True)]
    parted = any(each and max(each) - min(each) > 1e-3 * (abs(max(each)) + 1) for each in prices)
    columns: dict[str, Sequence[object]] = {
        "interval": [plan["interval"] + t for t in range(len(prices))],
        "hour": [f"{(plan['interval'] + t) * plan['step'] / 3600:g}" for t in range(len(prices))],
        **({"lowest λ": [min(each, default=None) for each in prices]} if parted else {}),
        "highest λ" if parted else "λ": [max(each, default=None) for each in prices],
        "demand MW": total(bus["demand"] for bus in buses.values()),
        **{f"{name} MW ": made[name] for name in makers[:_MAX_SOURCES]},
        **({"others MW": total(made[name] for name in makers[_MAX_SOURCES:])} if makers[_MAX_SOURCES:] else {}),
    }
    if any(any(bus["stored"]) or any(bus["battery"]) for bus in buses.values()):
        columns["batteries MW"] = total(bus["battery"] for bus in buses.values())
        columns["stored MWh"] = total(bus["stored"] for bus in buses.values())
    if report["state"] == "infeasible":
        columns["short MW"] = plan["mismatch"]
    return table([printable(name.rstrip(), 30) for name in columns], list(zip(*columns.values(), strict=True)), 96)


def solution(report: Report) -> list[str]:
    if "plan" in report:
        return [report["summary"], *schedule(report), *_lines(report)]
    demand = sum(bus["demand"] for bus in report["buses"].values())
    verdict, *remarks = report["summary"].split("; ", 1)
    amount = f"{demand:,.3f} MW" if abs(demand) >= 0.01 else megawatts(demand)
    return ["; ".join([f"{verdict}, for a demand of {amount}", *remarks]), *dispatch(report), *_lines(report)]


def _lines(report: Report) -> list[str]:
    """Those that are at or past their limits."""
    rated = [x for x in report.get("lines", ()) if None not in (x["flow"], x["limit"])]
    full = sorted((x for x in rated if abs(x["flow"]) >= 0.999 * x["limit"]), key=lambda x: x["limit"] - abs(x["flow"]))
    return table(("from", "to", "flow MW", "limit MW"), [(x["from"], x["to"], x["flow"], x["limit"]) for x in full], 10)


def run(report: Report) -> list[str]:
    stages: list[Report] = report.get("stages", [])
    headline = ["", f"At {report['time']:g} s: {report['summary']}", *_agreement(report)]
    if not 1 < len(stages) <= 8 or "plan" in report:
        return [*schedule(report), *_lines(report), *headline]
    rows: list[Sequence[object]] = [
        [title, *(stage[key] for stage in stages)]
        for title, key in (
            ("state", "state"),
            ("cost", "cost"),
            ("optimal cost", "optimal_cost"),
            ("mismatch MW", "mismatch"),
        )
    ]
    rows.append(["dλ/dt", *(_cell(stage["lambda_rate"], 4) for stage in stages)])
    rows += [[f"bus {name} MW", *(stage["outputs"].get(name) for stage in stages)] for name in stages[-1]["outputs"]]
    return [*table(("just before", *(f"{stage['time']:g} s" for stage in stages)), rows), *headline]


def status(report: Report) -> list[str]:
    def milliseconds(period: float | None) -> str:
        return _cell(period and 1e3 * period, 1)

    buses = [
        (
            name,
            b["presence"],
            b["lambda"],
            b["demand"],
            b["output"],
            *_setpoint(b),
            milliseconds(b["period"]),
            milliseconds(b["real_period"]),
            b["late_ticks"],
            b["process"],
        )
        for name, b in report["buses"].items()
    ]
    processes = [
        (name, p["host"], p["pid"], p["buses"], p["late"], milliseconds(p["age"]), p["dropped"], p["errors"])
        for name, p in report["processes"].items()
    ]
    return [
        f"{report['fleet']} at {report['time']:.1f} s, speed {report['timing']['speed']:.2f}×",
        report["summary"],
        *_agreement(report),
        *table(
            (
                "bus",
                "state",
                "λ",
                "demand",
                "output",
                *["setpoint"] * ("agreement" in report),
                "period ms",
                "real ms",
                "late",
                "process",
            ),
            buses,
            len(buses),
        ),
        *table(("node", "process"), [(name, node["process"]) for name, node in report["nodes"].items()]),
        *table(
            ("process", "host", "pid", "buses", "late ticks", "age ms", "dropped", "errors"),
            processes,
            len(processes),
        ),
    ]


def _some(names: Sequence[str], limit: int = 12) -> str:
    return ", ".join(names[:limit]) + (f" and {len(names) - limit} more" if len(names) > limit else "")


def _stage(stage: Report) -> str:
    head, foot = stage["headroom"], stage["footroom"]
    start = f"  from {stage['time']:g} s: " + (f"{stage['islands']} islands, " if stage["islands"] > 1 else "")
    if not stage["feasible"]:
        return f"{start}infeasible, {stage['cause']}"
    up, down = ("without limit" if room is None else megawatts(room) for room in (head, foot))
    text = f"{start}feasible; demand may rise {up} or fall {down}; optimum {stage['optimal_cost']:,.2f}"
    if stage["price_cap_needed"]:
        return f"{text}; but price_cap must be at least {stage['price_cap_needed']:.3g}"
    return text + (
        f"; expect {stage['cost']:,.2f}, a gap of {percent(stage['gap'])}" if (stage["gap"] or 0) > 1e-9 else ""
    )


def _stability(report: Report) -> str:
    largest, safe, period = report["largest_stable_period"], report["safe_period"], report["period"]
    if report["stable"] is None:
        return "Stability: not known for your own law; try `gridfleet simulate`."
    if largest is None:
        return "Stability: stable at any period" + (
            ", and it reaches the optimum." if report["reaches_optimum"] else "."
        )
    scaled = ", with the buses' own periods scaled alike" if report["mixed_periods"] else ""
    verdict = "stable" if report["stable"] else "UNSTABLE"
    text = f"Stability: {verdict}. The largest stable period is {largest:.3g} s{scaled}."
    if report["stable"] and safe < period:
        text += f" Only below {safe:.3g} s is it sure to settle from any start."
    return text


def prediction(report: Report) -> list[str]:
    exceptions, islands, cuts = report["assumptions"]["exceptions"], report["islands"], report["cut_buses"]
    gain = f", gain {report['gain']:g}" if report["gain"] else ""
    stages: list[Report] = report["stages"]
    shown = (
        stages if len(stages) <= _MAX_ROWS else [stages[0], *(s for s in stages[1:] if not s["feasible"])][:_MAX_ROWS]
    )
    lines = [
        f"{report['fleet']}: {report['bus_count']} buses, {report['edge_count']} edges, {report['generator_count']} "
        f"generators; {report['law']} law{gain}, period {report['period']:g} s",
        "Assumptions: "
        + (
            f"the paper's do not hold, so only the exact law applies ({_some(exceptions, 2)})."
            if exceptions
            else "the paper's hold: costs are strictly convex and increasing, and loss slopes are below 1."
        ),
        "Graph: "
        + (
            "connected. "
            if len(islands) == 1
            else f"{len(islands)} islands, around bus {_some([i[0] for i in islands])}. "
        )
        + (f"Losing any of bus {_some(cuts)} would split it." if cuts else "No single bus's loss would split it."),
        "Feasibility:",
        *(
            [f"  over the horizon: feasible; optimum {report['plan']['cost']:,.2f}"]
            if "plan" in report and report["feasible"]
            else map(_stage, shown)
        ),
        *[f"  and {len(stages) - len(shown)} more stages; --json has them all"] * (len(shown) < len(stages)),
        _stability(report),
    ]
    if report.get("line_summary"):
        lines.insert(-1, f"Lines: {report['line_summary'].replace('but it', 'this dispatch', 1)}.")
    if report["agreement"]:
        lines.append(
            "Agreement: a shortage is never agreed, so devices would keep their last setpoints through one. "
            "To shed load instead, give it a generator with a very high cost."
        )
    if law := report["quicker_law"]:
        lines.append(f"A grid this large settles far sooner with --law {law}, which shows costs to a neighbour.")
    if advice := report["advice"]:
        lines.append(
            f"For a gap of {percent(advice['gap'])} at most: "
            f"--law lee-shim --gain {advice['gain']:g} --period {advice['period']:g}"
        )
        lines += ["  That is for every bus, so remove their own periods and gains from the file."] * advice[
            "replaces_bus_periods"
        ]
    return lines
