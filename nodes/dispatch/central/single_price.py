"""The central optimum of one island: a single price, at which net output equals demand."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..model.generator import Generator
from ..model.supply import FAR, Supply


class Optimum(NamedTuple):
    """For an infeasible island, every generator is at a limit and `mismatch` says how far that falls short.

    `headroom` and `footroom` are the margins of Lee and Shim's Lemma 1, in MW: how far demand may rise
    and fall. One of them is negative exactly when the island is infeasible.
    """

    price: float | None
    outputs: Sequence[float]
    cost: float
    mismatch: float
    headroom: float
    footroom: float

    @property
    def feasible(self) -> bool:
        return self.mismatch == 0

    @property
    def bounded(self) -> bool:
        """False where one generator could sell to another without limit, at a profit."""
        return all(abs(x) < FAR / 1e3 for x in self.outputs)


def optimum(generators: Sequence[Generator], demand: float) -> Optimum:
    """The cheapest way for these generators to meet a demand in MW, with no regard to lines."""
    supply = Supply(generators)
    reachable = min(max(demand, supply.least), supply.most)
    dispatch = supply.solve(reachable)
    mismatch = demand - reachable
    if abs(mismatch) <= 1e-9 * max(abs(demand), 1e-3):  # sums of decimals are not exact
        mismatch = 0.0
    return Optimum(
        price=dispatch.price if math.isfinite(dispatch.price) and not mismatch else None,
        outputs=dispatch.outputs,
        cost=supply.cost(dispatch.outputs),
        mismatch=mismatch,
        headroom=supply.most - demand if supply.most < FAR / 1e3 else math.inf,
        footroom=demand - supply.least if supply.least > -FAR / 1e3 else math.inf,
    )
