"""Every bus's p(λ) in one table, which is filled in from the buses' own `Supply`.

A bus's curve is cut into *regions*: the stretches between its corners, and the corners themselves, where p may jump.
On each, net output is a straight line in λ, and cost is its integral. A quadratic loss or a cubic cost bends a
stretch, and there the bus's own `Supply` is asked.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....nodes.dispatch.model.generator import Generator
from ....nodes.dispatch.model.supply import Supply
from .graph import Array, Mask, Whole


@dataclass
class Dispatches:
    """Each bus's price, its MW after losses, and the region of its curve that those are in."""

    price: Array
    net: Array
    region: Whole

    def where(self, buses: Mask, others: "Dispatches") -> "Dispatches":
        """These at the given buses, and `others` elsewhere."""
        return Dispatches(
            np.where(buses, self.price, others.price),
            np.where(buses, self.net, others.net),
            np.where(buses, self.region, others.region),
        )


class _Region(NamedTuple):
    """One point of it, and the MW by which net output rises for each unit of price."""

    price: float
    net: float
    cost: float
    slope: float = 0.0
    is_bent: bool = False
    least: float = math.inf  # of a corner: the MW just below it
    most: float = math.inf  # and just above it


@functools.lru_cache(4096)  # a sweep's runs mostly have the same generators
def _regions(generators: tuple[Generator, ...]) -> list[_Region]:
    """Stretches and corners in turn. One more corner, which is never reached, ends the last stretch."""
    supply = Supply(generators)
    may_bend = any(each.loss.quadratic or each.cost.cubic for each in generators)
    regions: list[_Region] = []
    for low, high in itertools.pairwise([-math.inf, *supply.corners, math.inf]):
        # The points are as near to zero as they can be, since the ends of an unlimited generator are far off.
        margin = min((high - low) / 2, 1.0)
        point = supply.at(min(max(0.0, low + margin), high - margin))
        slope = supply.slope(point.price)
        regions.append(_Region(point.price, point.net, supply.cost(point.outputs), slope, may_bend and slope > 0))
        if high == math.inf:
            regions.append(_Region(0.0, 0.0, 0.0))
            break
        least, most = supply.span(high)
        point = supply.solve(min(max(0.0, least), most) + high, 1.0)
        regions.append(_Region(high, point.net, supply.cost(point.outputs), least=least, most=most))
    return regions


class Supplies:
    def __init__(self, supplies: Sequence[Supply]) -> None:
        self.each = supplies
        self.lowest_corner = np.array([min(each.corners, default=math.inf) for each in supplies])
        self.highest_corner = np.array([max(each.corners, default=-math.inf) for each in supplies])
        regions = [_regions(supply.generators) for supply in supplies]
        self._first = np.cumsum([0, *map(len, regions)])[:-1]
        table = np.array([region for own in regions for region in own]).T.copy()
        self._price, self._net, self._cost, self._slope, is_bent, self._least, most = table
        self._intercept = self._net - self._slope * self._price
        self._is_bent = is_bent > 0
        self._any_bent = bool(self._is_bent.any())
        corners = np.flatnonzero(np.isfinite(most))
        self._corner_bus = np.searchsorted(self._first, corners, side="right") - 1
        self._corner_price = self._price[corners]
        self._corner_most = most[corners]

    def _stretch_after(self, passed: Mask) -> Whole:
        """Each bus's stretch beyond those of its corners that are passed."""
        return self._first + 2 * np.bincount(self._corner_bus[passed], minlength=len(self.each))

    def _bent(self, region: Whole) -> list[int]:
        """The buses that are on a bent stretch."""
        if not self._any_bent:
            return []
        return np.flatnonzero(self._is_bent[region]).tolist()

    def at(self, price: Array) -> Dispatches:
        """The response to a price. On a jump, it is the least output."""
        region = self._stretch_after(self._corner_price < price[self._corner_bus])
        net = self._intercept[region] + self._slope[region] * price
        for bus in self._bent(region):
            net[bus] = self.each[bus].at(price.item(bus)).net
        return Dispatches(price, net, region)

    def solve(self, demand: Array, weight: Array) -> Dispatches:
        """Solve weight·λ + p(λ) = demand. With no weight, a demand out of reach gives an infinite price."""
        buses = self._corner_bus
        stretch = self._stretch_after(weight[buses] * self._corner_price + self._corner_most < demand[buses])
        corner = stretch + 1
        corner_price = self._price[corner]
        on_corner: Mask = weight * corner_price + self._least[corner] <= demand
        intercept: Array = self._intercept[stretch]
        price: Array = (demand - intercept) / (weight + self._slope[stretch])
        price[on_corner] = corner_price[on_corner]
        net = demand - weight * price
        if not weight.all():
            out_of_reach = ~np.isfinite(price)
            price = np.where(out_of_reach, np.copysign(np.inf, demand - intercept), price)
            net = np.where(out_of_reach, intercept, net)
        region = stretch + on_corner
        for bus in self._bent(region):
            own = self.each[bus].solve(demand.item(bus), weight.item(bus))
            price[bus] = own.price
            net[bus] = own.net
        return Dispatches(price, net, region)

    def cost(self, dispatches: Dispatches) -> float:
        """The whole fleet's, per hour. The marginal cost of net output is λ."""
        region = dispatches.region
        costs = self._cost[region] + (dispatches.net - self._net[region]) * (dispatches.price + self._price[region]) / 2
        for bus in self._bent(region):
            supply = self.each[bus]
            costs[bus] = supply.cost(supply.at(dispatches.price.item(bus)).outputs)
        return float(costs.sum())
