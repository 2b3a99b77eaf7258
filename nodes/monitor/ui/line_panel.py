"""The monitor's table of the most loaded lines."""

import math

from rich.cells import cell_len
from rich.text import Text

from ...dispatch.model.lines import LOSSY
from ...dispatch.model.power_flow import OVERLOAD
from ...framework.text import printable
from ..tracking.tracker import Tracker
from .chart import short
from .panels import BAD, NOTE, fit, rule

_LOSS_WIDTH = 7


def _flag(excess: float) -> tuple[str, str]:
    """The word and the style for a line that is over its limit by this share."""
    if excess > OVERLOAD:
        return "OVER", BAD
    if excess >= -OVERLOAD:
        return "FULL", NOTE
    return "", "blue"


def line_panel(tracker: Tracker, width: int, height: int) -> list[Text]:
    """Each line is named in the direction of its flow."""
    loading = tracker.loading
    if loading is None or not loading.lines or tracker.cost is None:
        return []
    shown = loading.ranked()[: height - 1]
    note = tracker.unit.name
    if loading.overloads and tracker.network == "none":
        note = f"{loading.overloads} over · use --network dc"
    losses = loading.losses if tracker.network in LOSSY else None
    if losses is not None:
        apparent = note.replace("W", "VA")
        note = f"{apparent}, limit, loss {note}" if loading.is_ac else f"flow, limit, loss {note}"
        width -= _LOSS_WIDTH
    if len(shown) < len(loading.lines):  # first, since a narrow heading loses its end
        note = f"{len(shown)} of {len(loading.lines)} · {note}"
    pairs = [(loading.lines[n].start, loading.lines[n].end)[:: -1 if loading.flows[n] < 0 else 1] for n in shown]
    names = [printable("→".join(pair)) for pair in pairs]
    longest = min(max(map(cell_len, names), default=1), max(width - 22, 3))
    bar = max(width - longest - 20, 0)
    rows = [rule("Lines", width if losses is None else width + _LOSS_WIDTH, note)]
    for n, name in zip(shown, names, strict=True):
        excess, limit = float(loading.excess[n]), float(loading.limits[n]) * tracker.unit.per_megawatt
        flag, style = _flag(excess)
        filled = round(bar * min(1 + excess, 1.0)) if math.isfinite(excess) else 0
        rows.append(
            Text.assemble(
                fit(name, longest),
                " ",
                ("━" * filled, style),
                ("·" * (bar - filled), "dim"),
                f" {short(tracker.unit.of(float(loading.loads[n]))):>6} ",
                (f"{f'{limit:.5g}' if math.isfinite(limit) else '∞':>6} ", "dim"),
                "" if losses is None else f"{short(tracker.unit.of(float(losses[n]))):>{_LOSS_WIDTH - 1}} ",
                (flag, style),
            )
        )
    return rows
