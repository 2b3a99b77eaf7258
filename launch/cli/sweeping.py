"""The command that runs many simulations."""

import contextlib
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from .options import BAD_INPUT, Agree, Ending, Force, Json, Model, Simulated, Source, Tuning

Row = dict[str, Any]


def sweep(
    topology: Source = "ieee30",
    *,
    vary: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUES", help="An option of simulate or a law's parameter: gain=10,20 or seed=0..9."),
    ] = None,
    tuning: Tuning,
    model: Model,
    ending: Ending,
    agree: Agree = False,
    simulated: Simulated,
    engine: Annotated[
        str | None, Option(metavar="arrays|nodes", help="By default the arrays, wherever they can run it.")
    ] = None,
    workers: Annotated[int | None, Option(min=1, metavar="N", help="How many processes; by default all cores.")] = None,
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="FILE", help="The table as .csv, or each run's error as .png, .svg or .pdf."),
    ] = None,
    force: Force = False,
    json: Json = False,
) -> int:
    """Simulate every combination of some values, and print a row for each.

    Example: gridfleet sweep ieee30 --no-scenario --vary law=exact,lee-shim --vary loss=0,30%
    """
    import dataclasses

    from ...nodes.framework.text import printable
    from ..running.sweep import Sweep
    from ..study.varying import parse_vary
    from . import sweep_files, words

    given: Row = dataclasses.asdict(tuning) | dataclasses.asdict(model) | simulated.options()
    given |= {"duration": ending.duration, "pace": ending.pace}
    given |= {"agree": agree or None, "until_settled": ending.until_settled or None}
    if ending.no_scenario:
        given["scenario"] = False
    if simulated.no_skip:
        given["skip"] = False
    fixed = {name: value for name, value in given.items() if value is not None}
    if output:
        sweep_files.check_target(output, overwrite=force)
    draws = output is not None and output.suffix.lower() != ".csv"
    study = Sweep(topology, parse_vary(vary or []), fixed, engine=engine, trace=draws)

    # What a user's law prints must not end up in the table. After Ctrl-C, the finished rows are still given.
    with contextlib.redirect_stdout(sys.stderr), contextlib.suppress(KeyboardInterrupt):
        study.run(workers, progress=True)
    slow = [f"the arrays engine cannot run {what}, so the nodes did" for what in study.why_nodes]
    for note in (*study.topology.notes, *study.notes, *slow):
        print(f"note: {printable(note, 4000)}", file=sys.stderr)
    rows = study.rows
    columns = [name for name in study.columns if name != "trace"]
    report = {"fleet": study.topology.name, "rows": [{name: row[name] for name in columns} for row in rows]}
    words.show(report, json, lambda report: _table(report["rows"], study.varied))
    if output and not all(row["error"] for row in rows):
        sweep_files.write(output, rows, study.varied, columns)
        print(f"wrote {printable(str(output))}", file=sys.stderr)
    if len(rows) < len(study.combinations):
        print(f"stopped after {len(rows)} of {len(study.combinations)} runs", file=sys.stderr)
        return 130
    if all(row["error"] for row in rows):
        print(f"error: every run failed; {printable(rows[0]['error'], 4000)}", file=sys.stderr)
        return BAD_INPUT
    return 0


def _table(rows: list[Row], varied: list[str]) -> list[str]:
    """The rows, and below them each reason for which some failed."""
    from . import words
    from .sweep_files import label

    formats = {"periods": "{:,}", "seconds": "{:g}", "gap": "{:.1e}", "mismatch": "{:.1e}", "messages": "{:,}"}
    formats = dict.fromkeys(varied, "{}") | formats | {"state": "{}", "engine": "{}"}
    cells = [[None if row[name] is None else form.format(row[name]) for name, form in formats.items()] for row in rows]
    lines = words.table(list(formats), cells, len(rows))[1:]
    failures: dict[str, list[Row]] = {}
    for row in rows:
        if row["error"]:
            failures.setdefault(row["error"], []).append(row)
    for error, (first, *others) in failures.items():
        more = f" and {len(others)} more" if others else ""
        lines += ["", f"{label(first, varied)}{more} failed:", *error.splitlines()]
    return lines
