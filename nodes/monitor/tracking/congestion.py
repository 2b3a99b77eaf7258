"""Which lines are at their limits. A swing on the way to rest is no news, so a change must last."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...dispatch.model.lines import Line
from ...dispatch.model.power_flow import OVERLOAD, Loading
from .island import Island

_RELIEF = 5 * OVERLOAD  # how far under its limit a congested line must fall

LineKey = tuple[float, str, str]


class Congestion:
    def __init__(self) -> None:
        self._full: dict[LineKey, Line] = {}
        self._changing: dict[LineKey, float] = {}  # since when

    def update(self, now: float, islands: Sequence[tuple[Island, Loading]]) -> Iterator[tuple[str, str]]:
        """The kind and the text of each event."""
        changing: dict[LineKey, float] = {}
        seen: set[LineKey] = set()
        for island, loading in islands:
            for n in self._of_interest(loading):
                key = loading.lines[n].order
                seen.add(key)
                still_full = key in self._full and not loading.excess[n] < -_RELIEF
                if still_full or not island.nearly_balanced:
                    continue
                since = self._changing.get(key, now)
                if island.verdict == "settled" or now - since >= island.window - 1e-6:
                    yield self._change(loading, n)
                else:
                    changing[key] = since
        for key in sorted(self._full.keys() - seen):
            yield "relieved", f"line {self._full.pop(key)} is open"
        self._changing = changing

    def _of_interest(self, loading: Loading) -> list[int]:
        """The places of the lines that are at their limits now, or were when last announced."""
        places: list[int] = np.flatnonzero(loading.excess >= -OVERLOAD).tolist()
        if self._full:
            places += [n for n, line in enumerate(loading.lines) if line.order in self._full]
        return list(dict.fromkeys(places))

    def _change(self, loading: Loading, n: int) -> tuple[str, str]:
        line = loading.lines[n]
        if self._full.pop(line.order, None):
            return "relieved", f"line {line} is off its limit, with {loading.in_words(loading.loads[n])}"
        self._full[line.order] = line
        return "congested", f"line {line} is at its limit of {loading.in_words(loading.limits[n])}"
