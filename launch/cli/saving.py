"""What a site would save, and what it has saved."""

import contextlib
import csv
import os
from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from .options import Force, Json, Source

Report = dict[str, Any]

From = Annotated[str | None, Option("--from", metavar="DATE", help="The first day, such as 2031-05-06.")]
To = Annotated[str | None, Option("--to", metavar="DATE", help="The day after the last.")]

_UNITS = {
    **dict.fromkeys(("buy", "sell"), "per MWh"),
    **dict.fromkeys(("length", "metered", "missing", "estimated", "uncompared"), "s"),
    **dict.fromkeys(("demand", "sun", "stored", "import", "export", "curtailed", "over_limit"), "MWh"),
}


def backtest(
    topology: Source = "household",
    start: From = None,
    end: To = None,
    vary: Annotated[
        list[str] | None, Option(metavar="KEY=A,B", help="Sizes of a battery to try, such as energy=5kWh,10kWh.")
    ] = None,
    fleet: Annotated[
        bool, Option("--fleet", help="Run the real buses and drivers on a simulated plant, which is far slower.")
    ] = False,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="FILE", help="A .png, .svg or .pdf, or a .csv of each interval.")
    ] = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """Run a site through the history in its tables, and show what it would have cost.

    Example: gridfleet backtest household --vary energy=0kWh,5kWh,10kWh
    """
    from ..backtesting import picture, study
    from ..study.varying import parse_vary
    from . import saving_words, words

    sizes = parse_vary(vary or [])
    kind = output.suffix.lower()[1:] if output else None
    if output:
        _check_target(output, force)
    with contextlib.ExitStack() as stack:
        write = stack.enter_context(_rows_to(output)) if output and kind == "csv" else None
        advance = stack.enter_context(words.progress("backtest"))
        on_interval = write if not sizes else None
        report = study.backtest(
            topology, start, end, fleet=fleet, vary=sizes, on_progress=advance, on_interval=on_interval
        )
        for variant in report.get("variants", ()):
            if write:
                write(variant["vary"] | {key: variant[key] for key in saving_words.TOTALS})
    words.show(report, json, saving_words.backtest)
    if output and kind and kind != "csv":
        with _replacing(output) as draft:
            draft.write_bytes(picture.draw(report, kind))
    if output and not json:
        words.say("", f"wrote {output}")


def ledger(
    folder: Annotated[Path, Argument(metavar="DIR", help="The folder that the site runs with, as --state.")],
    start: From = None,
    end: To = None,
    bus: Annotated[str | None, Option(metavar="ID", help="The connection's bus, if there are several sites.")] = None,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="FILE.csv", help="Write a row for each interval.")
    ] = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """Show what a site bought, sold and saved, by day. It may be running.

    Example: gridfleet ledger kept --from 2031-05-01
    """
    from ...nodes.ledger.reading import read_ledger
    from . import saving_words, words

    if output and output.suffix.lower() != ".csv":
        raise ValueError(f"cannot write {output.name}; end its name with .csv")
    if output:
        _check_target(output, force)
    report = read_ledger(folder, bus=bus, start=start, end=end, intervals=output is not None)
    if output:
        with _rows_to(output) as write:
            for row in report.pop("intervals"):
                energies = row.pop("assets")
                for asset in report["assets"]:
                    # The prefix keeps a bus's name from starting a cell, where = would make it a formula.
                    row |= {f"{way} {asset} (MWh)": energies.get(asset, {}).get(way) for way in ("given", "taken")}
                write(row)
    words.show(report, json, saving_words.ledger)
    if output and not json:
        words.say("", f"wrote {output}")


def _check_target(path: Path, force: bool) -> None:
    """What these commands wrote may be replaced, and any other file only on request."""
    from ..recordings.figures import check_target

    is_ours = False
    if path.suffix.lower() == ".csv" and path.is_file():
        with path.open("rb") as file:
            headings = file.readline(10_000)
        is_ours = b"over_limit (MWh)" in headings and b"self_consumption" in headings
    check_target(path, force or is_ours)
    if not path.absolute().parent.is_dir():
        raise ValueError(f"cannot write {path}: there is no folder {path.parent}")


@contextlib.contextmanager
def _replacing(path: Path) -> Generator[Path]:
    """A file to write, which takes the place of `path` only once it is whole."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        yield draft
        draft.replace(path)
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


@contextlib.contextmanager
def _rows_to(path: Path) -> Generator[Callable[[Report], None]]:
    """Gives a function that writes a row. The first one's keys are the headings."""
    from ...nodes.framework.text import printable
    from ..recordings.figures import cell_text

    with _replacing(path) as draft, draft.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file)
        has_headings = False

        def write(row: Report) -> None:
            nonlocal has_headings
            cells = dict(_flat(row))
            if not has_headings:
                writer.writerow(cell_text(printable(f"{k} ({_UNITS[k]})" if k in _UNITS else k, 400)) for k in cells)
                has_headings = True
            writer.writerow(f"{cell + 0.0:.10g}" if isinstance(cell, float) else cell for cell in cells.values())

        yield write


def _flat(row: Report) -> Iterator[tuple[str, Any]]:
    for key, value in row.items():
        if key == "baselines":
            yield from value.items()
        else:
            yield key, value
