"""Which lines are at their limits. A swing on the way to rest is no news, so a change must last."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...dispatch.model.lines import Line
from ...dispatch.model.power_flow import OVERLOAD, Loading
from ...dispatch.model.units import megawatts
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
            near = np.flatnonzero(loading.excess >= -OVERLOAD).tolist()
            known = [n for n, line in enumerate(loading.lines) if line.order in self._full] if self._full else []
            for n in dict.fromkeys(near + known):
                line, excess = loading.lines[n], loading.excess[n]
                seen.add(key := line.order)
                if (key in self._full and not excess < -_RELIEF) or not island.nearly_balanced:
                    continue
                changing[key] = since = self._changing.get(key, now)
                if island.verdict != "settled" and now - since < island.window - 1e-6:
                    continue
                del changing[key]
                if self._full.pop(key, None):
                    yield "relieved", f"line {line} is off its limit, with {megawatts(abs(loading.flows[n]))}"
                else:
                    self._full[key] = line
                    yield "congested", f"line {line} is at its limit of {megawatts(loading.limits[n])}"
        for key in sorted(self._full.keys() - seen):
            yield "relieved", f"line {self._full.pop(key)} is open"
        self._changing = changing
