"""Reports in words and tables. All of it is plain text, with control characters spelt out."""

import contextlib
import sys
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any

import msgspec
from rich.cells import cell_len

from ...nodes.dispatch.model.units import PowerUnit, megawatts
from ...nodes.framework.text import percent, printable
from ...nodes.monitor.ui.glyphs import SPELL
from .options import INFEASIBLE, UNSETTLED
from .output import unless_unread

Report = dict[str, Any]

_MAX_ROWS = 40
_MAX_SOURCES = 4
_MAX_VIOLATIONS = 20
_MAX_BATTERIES = 4  # buses whose batteries get columns of their own


def say(*lines: str) -> None:
    with unless_unread():
        for line in lines:
            print(printable(line, 2000))


def show(report: Report, as_json: bool, words: Callable[[Report], Iterable[str]]) -> None:
    if not as_json:
        say(*words(report), *_ac(report))
    with unless_unread():
        if as_json:
            sys.stdout.buffer.write(msgspec.json.encode(report) + b"\n")
        sys.stdout.flush()


def exit_code(report: Report) -> int:
    return {"settled": 0, "unknown": 0, "infeasible": INFEASIBLE}.get(report["state"], UNSETTLED)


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


def _unit(report: Report) -> PowerUnit:
    demands = [bus["demand"] or 0.0 for bus in report["buses"].values()]
    plans: dict[str, Report] = report["plan"]["buses"] if report.get("plan") else {}
    over_the_day = [bus["demand"] for bus in plans.values() if bus["demand"]]
    return PowerUnit.for_site(max(map(abs, [sum(demands), *_total(over_the_day)])))


def dispatch(report: Report) -> list[str]:
    """A row for each bus that has generators and, under `ac`, for those with the lowest and the highest voltage."""
    unit = _unit(report)
    by_voltage = sorted(report.get("profile", ()), key=lambda row: row["voltage"])
    extremes = {row["bus"] for row in by_voltage[:1] + by_voltage[-1:]}
    rows = [
        (name, bus["lambda"], *map(unit.of, (bus["output"], bus["loss"], *_setpoint(bus))))
        for name, bus in report["buses"].items()
        if bus["outputs"] or name in extremes
    ]
    powers = "output", "loss", *["setpoint"] * ("agreement" in report)
    headings = "bus", "λ", *(f"{power} {unit.name}" for power in powers)
    if report.get("network") == "ac":
        buses = report["buses"]
        headings += f"reactive {unit.name.replace('W', 'var')}", "voltage"
        rows = [(*row, unit.of(buses[row[0]]["reactive"]), buses[row[0]]["voltage"]) for row in rows]
    return table(headings, rows)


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


def _devices(report: Report) -> list[str]:
    """A row for each real device."""
    unit = _unit(report)
    rows = [
        (
            name,
            device.get("label") or device["name"],
            *(unit.of(device.get(key)) for key in ("power", "command")),
            bus["driver"]["mode"],
            device["condition"] if bus["driver"]["heard"] else "no driver",
            device["writes"],
        )
        for name, bus in report["buses"].items()
        for device in (bus["driver"]["devices"] if "driver" in bus else ())
    ]
    return table(("bus", "device", f"measured {unit.name}", f"told {unit.name}", "mode", "condition", "writes"), rows)


def _total(rows: Iterable[Sequence[float]]) -> list[float]:
    return [sum(column) for column in zip(*rows, strict=True)]


def _powers(plan: Report) -> dict[str, list[float]]:
    """A schedule's columns of MW and MWh, with `{}` for the unit. The larger sources get a column each."""
    buses: dict[str, Report] = plan["buses"]
    nothing = [0.0] * plan["intervals"]
    made: dict[str, list[float]] = {
        name: [a - b - c for a, b, c in zip(bus["output"], bus["battery"], bus.get("connection", nothing), strict=True)]
        for name, bus in buses.items()
    }
    makers = [name for name in made if max(map(abs, made[name])) > 1e-12]
    makers.sort(key=lambda name: -sum(map(abs, made[name])))

    def column(key: str, title: str) -> dict[str, list[float]]:
        rows = [bus[key] for bus in buses.values() if key in bus]
        return {title: _total(rows)} if rows and (key != "curtailed" or max(_total(rows)) > 1e-7) else {}

    columns = column("demand", "demand {}") | column("deferrable", "deferred {}") | column("connection", "import {}")
    columns |= {f"{name} {{}} ": made[name] for name in makers[:_MAX_SOURCES]}  # the space keeps a bus's name apart
    if makers[_MAX_SOURCES:]:
        columns["others {}"] = _total(made[name] for name in makers[_MAX_SOURCES:])
    columns |= column("curtailed", "curtailed {}")
    storing = [name for name, bus in buses.items() if any(bus["stored"]) or any(bus["battery"])]
    if 1 < len(storing) <= _MAX_BATTERIES and "start" in plan:
        for name in storing:
            columns |= {f"{name} battery {{}}": buses[name]["battery"], f"{name} {{}}h": buses[name]["stored"]}
    elif storing:
        columns |= column("battery", "batteries {}") | column("stored", "stored {}h")
    return columns


def schedule(report: Report) -> list[str]:
    """A row for each interval."""
    if not (plan := report.get("plan")) or plan["mismatch"] is None:
        return dispatch(report)
    by_bus: list[list[float | None]] = [bus["lambda"] for bus in plan["buses"].values()]
    prices = [[price for price in each if price is not None] for each in zip(*by_bus, strict=True)]
    parted = any(each and max(each) - min(each) > 1e-3 * (abs(max(each)) + 1) for each in prices)
    numbers = range(plan["interval"], plan["interval"] + len(prices))
    columns: list[tuple[str, Sequence[object]]]
    if "start" in plan:
        from ...nodes.monitor.tracking.plans import clock_times

        columns = [("from", clock_times(plan, numbers))]
    else:
        columns = [("interval", numbers), ("hour", [f"{number * plan['step'] / 3600:g}" for number in numbers])]
    if parted:
        columns.append(("lowest λ", [min(each, default=None) for each in prices]))
    columns.append(("highest λ" if parted else "λ", [max(each, default=None) for each in prices]))
    powers = _powers(plan)
    if report["state"] == "infeasible":
        powers["short {}"] = plan["mismatch"]
    unit = _unit(report)
    for title, values in powers.items():
        name, _, hours = title.rpartition("{}")
        columns.append((printable(name, 24) + unit.name + hours.rstrip(), list(map(unit.of, values))))
    voltages = list(zip(*(bus["voltage"] for bus in plan["buses"].values() if "voltage" in bus), strict=True))
    if voltages and report["state"] != "infeasible":
        columns += ("lowest voltage", list(map(min, voltages))), ("highest voltage", list(map(max, voltages)))
    titles, cells = zip(*columns, strict=True)
    return table(titles, list(zip(*cells, strict=True)), 96)


def solution(report: Report) -> list[str]:
    if "plan" in report:
        return [report["summary"], *schedule(report), *_lines(report)]
    demand = sum(bus["demand"] for bus in report["buses"].values())
    verdict, *remarks = report["summary"].split("; ", 1)
    amount = f"{demand:,.3f} MW" if abs(demand) >= 1 else megawatts(demand)
    return ["; ".join([f"{verdict}, for a demand of {amount}", *remarks]), *dispatch(report), *_lines(report)]


def _ac(report: Report) -> list[str]:
    """The AC check, if one was asked for."""
    if "ac" not in report:
        return []
    ac = report["ac"]
    if ac is None:
        return ["", "AC check: there is no dispatch of the whole grid to check"]
    title = "AC check"
    if "interval" in ac:
        from ...nodes.monitor.tracking.plans import clock_times

        plan = report["plan"]
        when = f"from {clock_times(plan, [ac['interval']])[0]}" if "start" in plan else ac["interval"]
        title += f" of interval {when}, the worst of {len(ac['intervals'])}"
    notes = [f"  note: {note}" for note in ac["notes"]]
    if not ac["converged"]:
        return ["", f"{title}: no AC power flow was found, so the grid may not be able to carry this dispatch", *notes]
    slack = f"must {'add' if ac['slack'] >= 0 else 'take'} {megawatts(abs(ac['slack']))}"
    texts = [f"  {violation['text']}" for violation in ac["violations"]]
    if len(texts) > _MAX_VIOLATIONS:
        texts[_MAX_VIOLATIONS:] = [f"  and {len(texts) - _MAX_VIOLATIONS} more; --json has them all"]
    return [
        "",
        f"{title}: the reference bus {slack}, and the lines lose {megawatts(ac['losses'])}",
        f"  voltages run from {ac['low']:.3f} to {ac['high']:.3f} per unit",
        *(texts or ["  no line is past its limit in MVA, and no voltage is outside its limits"]),
        *notes,
    ]


def _lines(report: Report) -> list[str]:
    """Those that are at or past their limits."""
    rated = [x for x in report.get("lines", ()) if None not in (x["flow"], x["limit"])]
    full = sorted((x for x in rated if abs(x["flow"]) >= 0.999 * x["limit"]), key=lambda x: x["limit"] - abs(x["flow"]))
    unit = _unit(report)
    rows = [(line["from"], line["to"], unit.of(line["flow"]), unit.of(line["limit"])) for line in full]
    return table(("from", "to", f"flow {unit.name}", f"limit {unit.name}"), rows, 10)


def run(report: Report) -> list[str]:
    stages: list[Report] = report.get("stages", [])
    headline = [*_devices(report), "", f"At {report['time']:g} s: {report['summary']}", *_agreement(report)]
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
        *_devices(report),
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


def _stage(stage: Report, network: str | None) -> str:
    head, foot = stage["headroom"], stage["footroom"]
    start = f"  from {stage['time']:g} s: " + (f"{stage['islands']} islands, " if stage["islands"] > 1 else "")
    if not stage["feasible"]:
        return f"{start}infeasible, {stage['cause']}"
    up, down = ("without limit" if room is None else megawatts(room) for room in (head, foot))
    room = f"demand may rise {up} or fall {down}"
    if network == "ac":
        room = f"by the generators' limits alone, {room}"
    text = f"{start}feasible; {room}; optimum {stage['optimal_cost']:,.2f}"
    if stage["price_cap_needed"]:
        return f"{text}; but price_cap must be at least {stage['price_cap_needed']:.3g}"
    return text + (
        f"; expect {stage['cost']:,.2f}, a gap of {percent(stage['gap'])}" if (stage["gap"] or 0) > 1e-9 else ""
    )


def _stability(report: Report) -> str:
    largest, safe, period = report["largest_stable_period"], report["safe_period"], report["period"]
    if report.get("network") == "ac":
        return "Stability: not proven under ac, and a large meshed grid may not settle; try `gridfleet simulate`."
    if report["stable"] is None:
        return "Stability: not known for your own law, or where buses have laws of their own; try `gridfleet simulate`."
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


def _feasible_plan(plan: Report) -> str:
    from ...nodes.monitor.tracking.wording import lacking_remark

    return f"  over the horizon: feasible; optimum {plan['cost']:,.2f}{lacking_remark(plan)}"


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
            f"the paper's do not hold, so lee-shim and central do not apply ({_some(exceptions, 2)})."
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
            [_feasible_plan(report["plan"])]
            if "plan" in report and report["feasible"]
            else (_stage(stage, report.get("network")) for stage in shown)
        ),
        *[f"  and {len(stages) - len(shown)} more stages; --json has them all"] * (len(shown) < len(stages)),
        _stability(report),
    ]
    if report.get("line_summary"):
        lines.insert(-1, f"Lines: {report['line_summary'].replace('but it', 'this dispatch', 1)}.")
    if report["agreement"]:
        lines.append(
            "Agreement: a shortage is never agreed, so devices would keep their last setpoints through one, "
            "except where a balancer holds them to a connection's limits. "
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
