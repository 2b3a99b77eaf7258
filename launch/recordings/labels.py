"""Labels along a figure's time axis that never print over each other."""

from collections.abc import Sequence
from typing import Any

_ROWS = 4  # a label that finds no room in these is left out, and its mark stays
_GAP = 4.0  # points between two labels of a row
_FONT = 7.5  # points
_ROW_HEIGHT = 1.25 * _FONT


def place_labels(axis: Any, labels: Sequence[tuple[float, str]]) -> None:
    """Write each text at its time, in the first row that has room above the axis.

    The figure must have been laid out, with its time axis set.
    """
    pixels = axis.figure.dpi / 72  # to a point
    box = axis.get_window_extent()
    taken: list[list[tuple[float, float]]] = [[] for _ in range(_ROWS)]  # each row's spans, in pixels
    for time, text in labels:
        label = axis.annotate(
            text,
            (time, 1.0),
            xycoords=axis.get_xaxis_transform(),
            xytext=(0, 0),
            textcoords="offset points",
            ha="center",
            va="bottom",
            fontsize=_FONT,
        )
        extent = label.get_window_extent()
        shift = max(box.x0 - extent.x0, 0.0) + min(box.x1 - extent.x1, 0.0)  # to keep it over the axis
        left = extent.x0 + shift - _GAP * pixels / 2
        right = extent.x1 + shift + _GAP * pixels / 2
        free = (row for row, spans in enumerate(taken) if all(right <= start or end <= left for start, end in spans))
        row = next(free, None)
        if row is None:
            label.remove()
            continue
        taken[row].append((left, right))
        label.xyann = shift / pixels, _GAP + row * _ROW_HEIGHT
