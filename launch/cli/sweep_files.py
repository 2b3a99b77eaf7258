"""A sweep's rows as a CSV file, and its runs' errors as a figure."""

import csv
import io
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np

from ...nodes.framework.text import printable
from ..recordings.figures import FORMATS, cell_text
from ..running.sweep import RESULTS
from ..study.convergence import TOLERANCE

Row = Mapping[str, Any]

_MAKER = "gridfleet sweep"
_FLOOR = 1e-12  # below this an error is rounding
_UNLIKE = 20  # if one run is this many times longer than another, the periods get a log scale too
_MAX_NAMED = 20  # lines in the legend


def label(row: Row, varied: Sequence[str]) -> str:
    return ", ".join(f"{name}={row[name]}" for name in varied) or "the run"


def check_target(path: Path, *, overwrite: bool) -> None:
    """Before the runs, which may be long. An earlier sweep's file may be replaced; any other only on request."""
    if path.suffix.lower() not in FORMATS:
        raise ValueError(f"cannot write {path.name}; end its name with {', '.join(FORMATS)}")
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"cannot write {path}; name a file in a folder that exists")
    if path.exists() and not overwrite:
        content = path.read_bytes() if path.is_file() else b""
        if _MAKER.encode() not in content and not content.partition(b"\r\n")[0].endswith(",".join(RESULTS).encode()):
            raise ValueError(f"{path} exists and is not from a sweep; give --force to replace it")


def write(path: Path, rows: Sequence[Row], varied: Sequence[str], columns: Sequence[str]) -> None:
    kind = path.suffix.lower()[1:]
    content = _export(rows, columns) if kind == "csv" else _draw(rows, varied, kind)
    try:
        path.write_bytes(content)
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}") from None


def _export(rows: Sequence[Row], columns: Sequence[str]) -> bytes:
    text = io.StringIO()
    lines = [columns, *([row[name] for name in columns] for row in rows)]
    csv.writer(text).writerows([cell_text(x) if isinstance(x, str) else x for x in line] for line in lines)
    return text.getvalue().encode()


def _draw(rows: Sequence[Row], varied: Sequence[str], kind: str) -> bytes:
    """Error against periods, on a log scale. Runs that differ only in their seed share a colour."""
    from matplotlib.figure import Figure

    figure = cast(Any, Figure(figsize=(8, 4.2), layout="constrained"))
    axis = figure.subplots()
    named = [name for name in varied if name != "seed"]
    styles: dict[str, dict[str, str]] = {}
    spare = itertools.cycle(itertools.product(("-", "--", ":"), range(10)))
    for row in rows:
        if row["trace"] is None:
            continue
        name = printable(label(row, named), 60).replace("$", r"\$")
        is_new = name not in styles
        if is_new:
            dashes, colour = next(spare)
            styles[name] = {"linestyle": dashes, "color": f"C{colour}"}
        is_named = is_new and len(styles) <= _MAX_NAMED
        axis.semilogy(np.maximum(row["trace"], _FLOOR), linewidth=1.1, label=name if is_named else None, **styles[name])
    axis.axhline(TOLERANCE, color="0.4", linestyle=":", label=f"{TOLERANCE:.2%}")
    axis.set(xlabel="periods", ylabel="error in cost or balance", xmargin=0)
    lengths = [len(row["trace"]) for row in rows if row["trace"] is not None]
    if max(lengths) > _UNLIKE * min(lengths):
        axis.set(xscale="log", xlim=(1, max(lengths)))
    axis.grid(alpha=0.25)
    figure.legend(loc="outside right upper", frameon=False, fontsize="small")
    content = io.BytesIO()
    figure.savefig(content, format=kind, dpi=130, metadata={"Software" if kind == "png" else "Creator": _MAKER})
    return content.getvalue()
