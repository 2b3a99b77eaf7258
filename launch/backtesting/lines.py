"""How far a site's lines are loaded past their limits. Only plans heed those, and the merit order does not."""

import math
from collections.abc import Mapping

import numpy as np

from ...nodes.dispatch.model.lines import BusPair, Corridor
from ...nodes.ledger.books import Powers
from .past import Past


class LineLimits:
    def __init__(self, past: Past, corridors: Mapping[BusPair, Corridor]) -> None:
        """Flows are those of the DC model. A link counts as a line, which is exact unless it lies in a loop."""
        self._past = past
        names = list(past.buses)
        incidence = np.zeros((len(corridors), len(names)))
        for row, (start, end) in enumerate(corridors):
            incidence[row, names.index(start)] = 1.0
            incidence[row, names.index(end)] = -1.0
        incidence[:, names.index(past.connected)] = 0.0  # the connection takes up whatever is left
        typical = max(abs(each.susceptance) for each in corridors.values()) or 1.0
        weighted = incidence * np.array([[each.susceptance / typical or 1.0] for each in corridors.values()])
        self._shares = weighted @ np.linalg.pinv(incidence.T @ weighted)  # of each bus's surplus, on each line
        self._lows = np.array([each.low for each in corridors.values()])
        self._highs = np.array([each.high for each in corridors.values()])

    def excess(self, t: int, powers: Powers) -> float:
        """The MW by which the worst line is overloaded."""
        generators = iter(powers.generators)
        batteries = iter(powers.batteries)
        loads = iter(powers.loads)
        surpluses: list[float] = []
        for bus in self._past.buses.values():
            given = math.fsum(next(generators) for _ in bus.is_sunlit)
            given += math.fsum(next(batteries, 0.0) for _ in bus.day.batteries)  # one baseline has none
            taken = bus.demands.item(t) + math.fsum(next(loads) for _ in bus.day.deferrable)
            surpluses.append(given - taken)
        flows = self._shares @ np.array(surpluses)
        excess = float(np.maximum(flows - self._highs, self._lows - flows).max())
        return excess if excess > 1e-5 * float(np.abs(flows).max()) else 0.0
