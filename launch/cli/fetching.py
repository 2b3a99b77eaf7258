"""`gridfleet fetch`: what a topology's feeds send."""

import math
import sys
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from .options import FAILED, Json, Source

if TYPE_CHECKING:
    from ...nodes.dispatch.model.local_time import Zone
    from ...nodes.feeds.provider import Sent
    from ...nodes.feeds.spec import FedSeries

_BARS = " ▁▂▃▄▅▆▇█"
_CHART_ROWS = 4
_MAX_VALUES = 50_000


def fetch(
    topology: Source,
    *,
    start: Annotated[
        str | None, Option(metavar="now|TIME", help="The time to ask for, in place of the horizon's start.")
    ] = None,
    json: Json = False,
) -> int:
    """Ask each of a topology's feeds once, and show what it sent. Exit 1 if one fails.

    Example: gridfleet fetch home.yaml
    """
    import msgspec

    from ...nodes.feeds.records import Records, request_id
    from ...nodes.framework.text import printable
    from ..files import load
    from ..files.fetching import ask_once, fed_series, why_nothing

    given = load(topology, partial=True, start=start, stand_ins=True, feeds=False)
    fed = fed_series(given)
    if given.horizon is None or not fed:
        raise ValueError(f"{topology} has no feed; give one like `buy: {{feed: awattar, country: de}}`")
    records = Records((series.feed for series in fed), None)
    answers = ask_once(records, given.horizon)
    listed: dict[str, Any] = {}
    for series in fed:
        key = request_id(series.feed)
        why = why_nothing(series, records[key])
        if why:
            print(f"error: {printable(why, 1000)}", file=sys.stderr)
        elif sent := answers[key].sent:
            listed[series.name] = _listed(series, sent)
            if not json:
                print("\n".join(_described(series, sent, listed[series.name], given.horizon.zone)), end="\n\n")
    if json:
        print(msgspec.json.encode(listed).decode())
    return FAILED if len(listed) < len(fed) else 0


def _listed(series: "FedSeries", sent: "Sent") -> dict[str, Any]:
    """As a dated list, at the longest step, of an hour at most, at which every value begins and ends."""
    import datetime

    from ...nodes.dispatch.model.local_time import iso

    spans = sent.spans.scaled(series.feed.times, series.feed.plus)
    edges = {round(time - spans.start) for span in spans for time in span[:2]}
    step = round(sent.step or math.gcd(3600, *edges)) or 1
    if (spans.end - spans.start) / step > _MAX_VALUES:
        step = 3600
    values = spans.means(spans.start, step, round((spans.end - spans.start) / step))
    return {"start": iso(spans.start, datetime.UTC), "step": step, "values": values}


def _described(series: "FedSeries", sent: "Sent", listed: dict[str, Any], zone: "Zone") -> list[str]:
    """In kW, or per kWh. A terminal also gets a chart."""
    import datetime
    import shutil

    from ...nodes.feeds.providers import PROVIDERS
    from ...nodes.framework.text import printable

    scale, unit = (1e3, "kW") if sent.quantity == "power" else (1e-3, f"{series.feed.currency or sent.currency}/kWh")
    values: list[float | None] = [value and value * scale for value in listed["values"]]
    known = [value for value in values if value is not None] or [math.nan]
    start, end = (
        f"{datetime.datetime.fromtimestamp(t, zone):%a %Y-%m-%d %H:%M}" for t in (sent.spans.start, sent.spans.end)
    )
    missing = f", {values.count(None)} missing" * (None in values)
    lines = [
        printable(f"{series.name} from {PROVIDERS[series.feed.provider].title}", 200),
        f"  {start} to {end}, {len(values)} values of {listed['step'] / 60:g} min{missing}",
        printable(
            f"  lowest {min(known):.4g}, mean {sum(known) / len(known):.4g}, highest {max(known):.4g} {unit}", 200
        ),
    ]
    if sys.stdout.isatty():
        lines += chart(values, shutil.get_terminal_size().columns - 12, start, end, sys.stdout.encoding)
    return lines


def chart(values: list[float | None], width: int, left: str, right: str, encoding: str) -> list[str]:
    """Bars from the lowest value or zero. A column is the mean of the values that it holds, and `?` a gap."""
    bars = _BARS if encoding.lower().startswith("utf") else " ...:::##"
    group = math.ceil(len(values) / max(width, 10))
    groups = [[each for each in values[n : n + group] if each is not None] for n in range(0, len(values), group)]
    repeats = max(min(width // len(groups), 3), 1)
    columns = [sum(each) / len(each) if each else None for each in groups for _ in range(repeats)]
    known = [0.0, *(column for column in columns if column is not None)]
    low = min(known)
    high = max(known)
    lines: list[str] = []
    for row in reversed(range(_CHART_ROWS)):
        cells = ""
        for column in columns:
            if column is None:
                cells += " " if row else "?"
            else:
                eighths = round((column - low) / (high - low or 1.0) * 8 * _CHART_ROWS) - 8 * row
                cells += bars[min(max(eighths, 0), 8)]
        label = {0: f"{low:.3g}", _CHART_ROWS - 1: f"{high:.3g}"}.get(row, "")
        lines.append(f"{label:>9} |{cells}".rstrip())
    if len(columns) > len(left) + len(right):
        lines.append(" " * 11 + left + right.rjust(len(columns) - len(left)))
    return lines
