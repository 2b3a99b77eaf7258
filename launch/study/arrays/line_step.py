"""Solving for every bus's price, angle and flows. `laws/exact/line_step.py` has the equations and their letters."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....nodes.dispatch.laws.exact.line_step import CREEP, MAX_PASSES, QUICK_PASSES
from ....nodes.dispatch.model.generator import LIMIT
from .graph import Array, Graph, Mask
from .supply import Dispatches, Supplies


class Halves(NamedTuple):
    """Each end's half of its line in this step. An end that is not live has no h, no σ and no limits."""

    x: Array
    offset: Array  # f₀
    low: Array
    high: Array
    h: Array
    sigma: Array
    rest: Array  # y + σx·(x·f₀ − u)
    u: Array

    def flows(self, price: Array | float, angle: Array | float) -> tuple[Array, Array]:
        """f = clip( h·(y − λ + σx·(θ − u + x·f₀)) ), and what it would be with no limits."""
        free = self.h * (self.rest - price + self.sigma * self.x * angle)
        held = np.minimum(np.maximum(free, self.low), self.high)
        return held + CREEP * (free - held), free

    def sides(self, free: Array) -> Array:
        """1 where a flow is past its high limit, −1 past its low one, and otherwise 0."""
        return (free > self.high).astype(np.float64) - (free < self.low)

    def limits_on(self, side: Array) -> Array:
        return np.where(side > 0, self.high, self.low)


class Balance(NamedTuple):
    dispatch: Dispatches
    angle: Array
    flow: Array
    side: Array


class LineSolver:
    """It guesses which ends are on a limit, starting from the last step's, until each bus's guess holds."""

    def __init__(
        self, graph: Graph, supplies: Supplies, demand: Array, limit: Callable[[Dispatches, Mask], Dispatches]
    ) -> None:
        """`limit` holds prices to their caps, and may raise the caps of the buses that it is given."""
        self._graph = graph
        self._supplies = supplies
        self._demand = demand
        self._limit = limit

    def solve(self, halves: Halves, side: Array, angle: Array) -> Balance:
        graph = self._graph
        searching = np.ones(graph.size, dtype=bool)
        brackets: dict[int, list[float]] = {}
        found, wrong = self._try(halves, side, angle, searching)
        for passes in range(1, MAX_PASSES):
            if not wrong.any():
                break
            searching = searching & graph.any(wrong)
            side = found.side.copy()
            if passes >= QUICK_PASSES:  # guesses can go round in a circle
                for bus in np.flatnonzero(searching).tolist():
                    ends = graph.bus == bus
                    own = Halves(*(column[ends] for column in halves))
                    side[ends] = self._bisect(bus, own, brackets.setdefault(bus, [-LIMIT, LIMIT]))
            again, wrong = self._try(halves, side, found.angle, searching)
            ends = searching[graph.bus]
            wrong = wrong & ends
            found = Balance(
                again.dispatch.where(searching, found.dispatch),
                np.where(searching, again.angle, found.angle),
                np.where(ends, again.flow, found.flow),
                np.where(ends, again.side, found.side),
            )
        return found

    def _try(self, halves: Halves, side: Array, angle: Array, searching: Mask) -> tuple[Balance, Mask]:
        """Solve under one guess, in which each flow is a − k·λ + k·σx·θ, and say at which ends that was wrong."""
        graph = self._graph
        x, offset, _, _, k, sigma, rest, u = halves
        a = k * rest
        full = np.flatnonzero(side)
        if len(full):
            k = k.copy()
            k[full] *= CREEP
            a[full] = (1 - CREEP) * halves.limits_on(side)[full] + k[full] * rest[full]

        # Σ σ·(θ − x·(f − f₀) − u) = 0 is then stiff·θ = turn − cross·λ.
        k_sigma_x = k * sigma * x
        cross = graph.sum(k_sigma_x)
        stiff = graph.sum(sigma * (1 - k_sigma_x * x))
        turn = graph.sum(sigma * (u + x * (a - offset)))
        has_angle = stiff > 0  # or it has links alone
        stiff = np.where(has_angle, stiff, 1.0)
        # And p(λ) − d = Σ f is weight·λ + p(λ) = d + drive.
        weight = graph.sum(k) + cross * cross / stiff
        drive = graph.sum(a) + cross * turn / stiff
        dispatch = self._limit(self._supplies.solve(self._demand + drive, weight), searching)
        angle = np.where(has_angle, turn / stiff - cross / stiff * dispatch.price, angle)

        flow, free = halves.flows(dispatch.price[graph.bus], angle[graph.bus])
        new_side = halves.sides(free)
        wrong = new_side != side
        if wrong.any():  # on the very limit both guesses are right, and rounding would flip between them
            bound = halves.limits_on(np.where(new_side, new_side, side))
            wrong &= (new_side * side != 0) | (np.abs(free - bound) > 1e-9 * np.abs(bound) + 1e-12)
        return Balance(dispatch, angle, flow, new_side), wrong

    def _bisect(self, bus: int, own: Halves, bracket: list[float]) -> Array:
        """Halve the digits of a bracket on one bus's λ, and return its ends' sides at the middle."""
        price = float(np.sinh(np.arcsinh(bracket).mean()))
        flow, free = own.flows(price, _angle_at(own, price))
        surplus = self._supplies.each[bus].at(price).net - self._demand[bus] - flow.sum()
        bracket[int(surplus > 0)] = price
        return own.sides(free)


def _angle_at(own: Halves, price: float) -> float:
    """The θ that goes with one bus's price. Its equation is a rising polyline, so find the stretch that crosses 0."""
    if not own.sigma.any():
        return 0.0
    corners = (np.array([own.low, own.high]) / own.h + price - own.rest) / (own.sigma * own.x)
    corners = np.unique(np.append(corners[np.isfinite(corners)], 0.0))
    angles = np.concatenate([[2 * corners[0] - 1], corners, [2 * corners[-1] + 1]])[:, np.newaxis]
    flow, _ = own.flows(price, angles)
    residuals = (own.sigma * (angles - own.x * (flow - own.offset) - own.u)).sum(axis=1)
    above = min(max(int((residuals <= 0).sum()), 1), len(angles) - 1)
    first, second = angles[above - 1 : above + 1, 0]
    return float(first - residuals[above - 1] * (second - first) / (residuals[above] - residuals[above - 1]))
