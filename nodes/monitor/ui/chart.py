"""Line charts in braille dots: two across and four down in each character."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from rich.text import Text

from ..tracking.series import Array

_DOTS = np.array([[0x01, 0x08], [0x02, 0x10], [0x04, 0x20], [0x40, 0x80]])
_LABEL = 7  # characters for a number on the vertical axis, and the axis


class Trace(NamedTuple):
    """A line, or with `top` a band from `values` up to it."""

    values: Array
    style: str
    dashed: bool = False
    top: Array | None = None


def short(value: float | None, width: int = 6) -> str:
    """A number in at most `width` characters."""
    if value is None or math.isnan(value):
        return "–"
    for scale, suffix in ((1, ""), (1e3, "k"), (1e6, "M"), (1e9, "G")):
        for decimals in (3, 2, 1, 0) if abs(value) < 10 * scale else (2, 1, 0):
            if len(text := f"{round(value / scale, decimals) + 0.0:.{decimals}f}{suffix}") <= width:
                return text
    return f"{value:.0e}".replace("e+", "e")


def chart(
    times: Array,
    traces: Sequence[Trace],
    span: tuple[float, float],
    width: int,
    height: int,
    zero: bool = False,
    present: float | None = None,
) -> list[Text]:
    """`height` lines of `width` characters. Later traces are drawn over earlier ones."""
    columns = width - _LABEL
    every = np.concatenate([np.zeros(0), *(v for t in traces for v in (t.values, t.top) if v is not None)])
    every = every[np.isfinite(every)]
    if not every.size or columns < 2:
        return [Text(" " * (_LABEL - 1) + "│", "dim") for _ in range(height)]
    low, high = float(every.min()), float(every.max())
    if zero:
        low, high = min(low, 0.0), max(high, 0.0)
        traces = [Trace(np.zeros(len(times)), "dim", dashed=True), *traces]
    spare = max(max(abs(low), abs(high)) * 0.01, 0.01) - (high - low)
    if spare > 0:  # or rounding noise would fill the chart
        low, high = low - spare / 2, high + spare / 2
    rows = np.arange(4 * height)[::-1, None]
    bounds = np.linspace(*span, 2 * columns + 1)
    starts = np.searchsorted(times, bounds[:-1]).clip(0, len(times) - 1)
    has_samples = np.diff(np.searchsorted(times, bounds)) > 0

    def extent(values: Array, pick: np.ufunc) -> Array:
        """The highest or lowest dot that a line touches in each column, so that no spike is missed."""
        ends = np.interp(bounds, times, values, left=np.nan, right=np.nan)
        inside = np.where(has_samples, pick.reduceat(values, starts), np.nan)
        return np.rint((pick(pick(ends[:-1], ends[1:]), inside) - low) / (high - low) * (4 * height - 1))

    dots = np.zeros((4 * height, 2 * columns), bool)
    owner = np.full((height, columns), -1)
    if present is not None:  # a dotted upright, under everything
        dots[::2, min(int((present - span[0]) / (span[1] - span[0]) * 2 * columns), 2 * columns - 1)] = True
    for number, trace in enumerate(traces):
        top = trace.values if trace.top is None else trace.top
        mask = (rows >= extent(trace.values, np.fmin)) & (rows <= extent(top, np.fmax))
        if trace.dashed:
            mask &= np.arange(2 * columns) % 4 == 0
        dots |= mask
        owner[mask.reshape(height, 4, columns, 2).any(axis=(1, 3))] = number
    cells = (dots.reshape(height, 4, columns, 2) * _DOTS[None, :, None, :]).sum(axis=(1, 3))
    labels = {height - 1: low, 0: high}
    if zero:
        labels.setdefault(round(high / (high - low) * (4 * height - 1)) // 4, 0.0)
    elif height >= 7:
        labels[height // 2] = high - (high - low) * (4 * (height // 2) + 1.5) / (4 * height - 1)
    lines, styles = list[Text](), [*(trace.style for trace in traces), "dim"]
    for row in range(height):
        line = Text()
        line.append(f"{short(labels[row]) if labels[row] else 0:>6}┤" if row in labels else "      │", "dim")
        pairs: Iterable[tuple[int, int]] = zip(owner[row].tolist(), cells[row].tolist(), strict=True)
        for number, run in itertools.groupby(pairs, key=lambda pair: pair[0]):
            line.append("".join(chr(0x2800 + c) if c else " " for _, c in run), styles[number])
        lines.append(line)
    return lines


def time_axis(
    span: tuple[float, float], marks: Sequence[float], width: int, label: Callable[[float], str] = "{:.0f} s".format
) -> Text:
    """The axis under a chart, with a ▲ at each mark and a `label` at each end."""
    columns = max(width - _LABEL, 1)
    cells = ["─"] * columns
    for mark in marks:
        if span[0] <= mark <= span[1]:
            cells[min(int((mark - span[0]) / (span[1] - span[0]) * columns), columns - 1)] = "▲"
    end = f" {label(span[1])}"
    return Text(f"{label(span[0])}└".rjust(_LABEL) + "".join(cells[: -len(end)]) + end, "dim")
