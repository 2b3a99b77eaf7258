"""Where the `lee-shim` law settles on one island, and whether its periods are stable.

About a point, the law is λ ← λ − T·M·λ with M = k·L + diag p′. With one period it is stable exactly
when T·λmax(M) < 2. With several, a bound for each bus is wrong, as fast neighbours follow a slow bus, so the
linear system is stepped through the buses' real schedule.
"""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from ...nodes.dispatch.model.supply import Supply
from ..model.graphs import Buses, diagonal, laplacian, largest_eigenvalue

_MAX_INSTANTS = 20_000  # of a schedule of mixed periods, which bounds the time that `check` takes
_FASTEST_STEPS = 600  # that schedule is run for this many steps of the fastest bus,
_SLOWEST_STEPS = 60  # or this many of the slowest; either is enough for a slight growth to show


def steady_prices(island: Buses, optimal_price: float) -> np.ndarray:
    """Solve d − p(λ) − k·L·λ = 0 on a feasible island, by Newton's method on its convex potential."""
    import scipy.sparse.linalg

    coupling = laplacian(island, weighted=True)
    demand = np.array([bus.demand for bus in island.values()])
    supplies = {n: Supply(bus.generators) for n, bus in enumerate(island.values()) if bus.generators}
    ridge = 1e-10 * max(float(coupling.diagonal().max()), 1.0)

    def residual(prices: np.ndarray) -> np.ndarray:
        rest = demand - coupling @ (prices - prices.mean())
        for n, supply in supplies.items():
            rest[n] -= supply.at(float(prices[n])).net
        return rest

    prices = np.full(len(island), optimal_price)
    for _ in range(200):
        rest = residual(prices)
        if np.abs(rest).sum() <= 1e-8 * max(float(np.abs(demand).sum()), 1e-3):
            break
        jacobian = coupling + diagonal(slopes(island, prices) + ridge)
        step: np.ndarray = cast(Any, scipy.sparse.linalg).spsolve(jacobian.tocsc(), rest)
        share = 1.0
        if residual(prices + step) @ step < 0:  # past the potential's minimum along this line
            while share > 1e-15 and residual(prices + share / 2 * step) @ step < 0:
                share /= 2
            share = boundary(lambda s, p=prices, d=step: residual(p + s * d) @ d >= 0, share / 2, share, 12)
        prices = prices + share * step
    return prices


def slopes(island: Buses, prices: np.ndarray | None) -> np.ndarray:
    """Each bus's p′ at its price or, with no prices, the steepest that it can be."""
    values = np.zeros(len(island))
    for n, bus in enumerate(island.values()):
        if bus.generators:
            supply = Supply(bus.generators)
            values[n] = supply.steepest() if prices is None else supply.slope(float(prices[n]))
    return np.minimum(values, 1e12)


def boundary(holds: Callable[[float], Any], good: float, bad: float, steps: int) -> float:
    """Bisect to the last value for which `holds` is true."""
    for _ in range(steps):
        middle = (good + bad) / 2
        good, bad = (middle, bad) if holds(middle) else (good, middle)
    return good


class Linearised:
    """An island under `lee-shim` about a point at which its buses' supplies have these slopes p′."""

    def __init__(self, island: Buses, slopes: np.ndarray) -> None:
        matrix = (laplacian(island, weighted=True) + diagonal(slopes)).tocsr()
        self._periods = np.array([bus.period for bus in island.values()], dtype=float)
        self._mixed = bool(np.ptp(self._periods))
        self._top = largest_eigenvalue(matrix)
        self._matrix = matrix.toarray() if len(island) <= 100 else matrix

    def stable(self, scale: float = 1.0) -> bool:
        """Whether the law is stable with every period multiplied by `scale`."""
        if scale * float(self._periods.max()) * self._top < 2:
            return True
        return self._mixed and not self._grows(scale)

    def margin(self, at_most: float = math.inf) -> float:
        """The largest factor on every period that is stable."""
        if not self._top or (at_most < math.inf and self.stable(at_most)):
            return at_most
        sure = 2 / (float(self._periods.max()) * self._top)
        if not self._mixed:
            return sure
        while 2 * sure < at_most and self.stable(2 * sure):
            sure *= 2
        return boundary(self.stable, sure, min(2 * sure, at_most), 9)

    def _grows(self, scale: float) -> bool:
        """Whether a random disturbance grows, with every period multiplied by `scale`."""
        periods = np.unique(self._periods)
        horizon = min(
            max(_FASTEST_STEPS * periods[0], _SLOWEST_STEPS * periods[-1]), _MAX_INSTANTS / float((1 / periods).sum())
        )
        instants: dict[int, list[int]] = {}
        for number, period in enumerate(periods.tolist()):
            for count in range(1, int(horizon / period) + 1):
                instants.setdefault(round(count * period * 1e9), []).append(number)
        steps = np.array([np.where(self._periods == period, period * scale, 0.0) for period in periods])
        state = np.random.default_rng(0).standard_normal(len(self._periods))
        sizes: list[float] = []
        for _, due in sorted(instants.items()):
            state = state - (steps[due[0]] if len(due) == 1 else steps[due].sum(axis=0)) * (self._matrix @ state)
            sizes.append(float(state @ state))
            if sizes[-1] > 1e30:
                return True
        third = len(sizes) // 3
        return max(sizes[2 * third :]) > 4 * max(sizes[third : 2 * third]) + 1e-20
