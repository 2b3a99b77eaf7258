"""What a set of generators produces at a price, and the price at which it meets a demand.

At price λ a generator produces the x within its limits that minimises f(x) − λ·(x − φ(x)). The total
of x − φ(x), written p(λ), never falls as λ rises. It is smooth between *corners* and may jump at one,
where a cost is linear.
"""

import bisect
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import msgspec

from .generator import Generator, lower_hull

FAR = 1e12  # MW; stands in for no limit


class Dispatch(msgspec.Struct, frozen=True, gc=False):
    """A price, each generator's output in MW before losses, and their total after losses."""

    price: float
    outputs: Sequence[float]
    net: float


class _Piece(NamedTuple):
    """A stretch of output with marginal cost a + b·x + c·x², and the prices at its ends."""

    start: float
    end: float
    start_price: float
    end_price: float
    a: float
    b: float
    c: float


class _Curve:
    """One generator's response to a price."""

    __slots__ = ("constant", "end_prices", "high", "keep", "low", "pieces", "quadratic")

    def __init__(self, generator: Generator) -> None:
        self.low, self.high = low, high = max(generator.low, -FAR), min(generator.high, FAR)
        cost, loss = generator.cost, generator.loss
        self.constant, self.keep, self.quadratic = loss.constant, 1 - loss.linear, loss.quadratic
        spans = [(low, high, cost.linear, 2 * cost.quadratic, 3 * cost.cubic)]
        if cost.points:
            hull = lower_hull(cost.points)
            slopes = [(y1 - y0) / (x1 - x0) for (x0, y0), (x1, y1) in itertools.pairwise(hull)]
            knots = [low, *(min(max(x, low), high) for x, _ in hull[1:-1]), high]
            spans = [(*ends, a, 0.0, 0.0) for ends, a in zip(itertools.pairwise(knots), slopes, strict=True)]
        self.pieces = [
            _Piece(x0, x1, *((a + x * (b + c * x)) / (1 - loss.slope(x)) for x in (x0, x1)), a=a, b=b, c=c)
            for x0, x1, a, b, c in spans
            if x0 < x1
        ]
        self.end_prices = [piece.end_price for piece in self.pieces]

    def output(self, price: float, upper: bool = False) -> float:
        """Where the price leaves a choice, the least output, or with `upper` the most."""
        index = (bisect.bisect_right if upper else bisect.bisect_left)(self.end_prices, price)
        if index == len(self.pieces):
            return self.high
        start, end, start_price, end_price, a, b, c = self.pieces[index]
        if price <= start_price:
            return start
        if price >= end_price:
            return end
        a, b = a - price * self.keep, b + 2 * price * self.quadratic
        if c:
            root = math.sqrt(max(b * b - 4 * a * c, 0.0))
            x = -2 * a / (b + root) if b > 0 else (root - b) / (2 * c)
        else:
            x = -a / b
        return start if x < start else end if x > end else x

    def net(self, x: float) -> float:
        """The MW that are left of an output `x` after its loss."""
        return x * (self.keep - self.quadratic * x) - self.constant

    def gross(self, net: float) -> float:
        """The output that leaves `net` MW after its loss."""
        total = net + self.constant
        return 2 * total / (self.keep + math.sqrt(max(self.keep**2 - 4 * self.quadratic * total, 0.0)))

    def slope(self, piece: _Piece, price: float, x: float) -> float:
        """How fast its net output rises with the price, on a piece where it makes `x`."""
        bend = piece.b + 2 * piece.c * x + 2 * price * self.quadratic
        return (self.keep - 2 * self.quadratic * x) ** 2 / bend if bend > 0 else math.inf

    def slope_at(self, price: float, x: float) -> float:
        index = bisect.bisect_right(self.end_prices, price)
        if index == len(self.pieces) or price <= self.pieces[index].start_price:
            return 0.0
        return self.slope(self.pieces[index], price, x)


class Supply:
    """The generators of one bus, or of a whole island. `least` and `most` bound p(λ)."""

    def __init__(self, generators: Sequence[Generator]) -> None:
        self.generators = tuple(generators)
        self._curves = curves = [_Curve(generator) for generator in generators]
        ends = {price for c in curves for piece in c.pieces for price in (piece.start_price, piece.end_price)}
        self.corners = sorted(ends)
        self._lows, self._highs = [c.low for c in curves], [c.high for c in curves]
        self.least, self.most = self._net(self._lows), self._net(self._highs)
        self._jumps: dict[int, tuple[list[float], float, list[float], float]] = {}
        self._last = Dispatch(math.nan, (), 0.0)

    def _net(self, outputs: Sequence[float]) -> float:
        return math.fsum(map(_Curve.net, self._curves, outputs))

    def at(self, price: float) -> Dispatch:
        """The response to a price. On a jump, it is the least output."""
        if not self.corners or price <= self.corners[0]:
            return Dispatch(price, self._lows, self.least)
        if price > self.corners[-1]:
            return Dispatch(price, self._highs, self.most)
        if price != self._last.price:
            outputs = [curve.output(price) for curve in self._curves]
            self._last = Dispatch(price, outputs, self._net(outputs))
        return self._last

    def span(self, price: float) -> tuple[float, float]:
        """The least and the most p(λ), which differ only on a jump."""
        index = bisect.bisect_left(self.corners, price)
        if self.corners[index : index + 1] == [price]:
            _, least, _, most = self._jump(index)
            return least, most
        net = self.at(price).net
        return net, net

    def slope(self, price: float) -> float:
        """p′(λ), in MW per unit of price."""
        return sum(map(_Curve.slope_at, self._curves, itertools.repeat(price), self.at(price).outputs))

    def steepest(self) -> float:
        """A bound on p′(λ) over all prices."""
        return sum(
            max(
                (c.slope(p, price, x) for p in c.pieces for price in (p.start_price, p.end_price) for x in p[:2]),
                default=0.0,
            )
            for c in self._curves
        )

    def solve(self, demand: float, weight: float = 0.0) -> Dispatch:
        """Solve weight·λ + p(λ) = demand. With no weight, a demand out of reach gives an infinite price."""
        corners = self.corners
        if weight and not corners:  # most buses have nothing to dispatch
            return Dispatch((demand - self.least) / weight, self._lows, self.least)
        jumps = self._jumps
        low = 0
        high = len(corners)
        while low < high:
            middle = (low + high) // 2
            jump = jumps.get(middle) or self._jump(middle)
            if weight * corners[middle] + jump[3] >= demand:
                high = middle
            else:
                low = middle + 1
        if low < len(corners):
            if weight * corners[low] + jumps[low][1] <= demand:
                return self._share(low, demand - weight * corners[low])
            if low:
                return self._between(corners[low - 1], corners[low], demand, weight)
        outputs, net = (self._highs, self.most) if low else (self._lows, self.least)
        rest = demand - net
        return Dispatch(rest / weight if weight else math.copysign(math.inf, rest), outputs, net)

    def _jump(self, index: int) -> tuple[list[float], float, list[float], float]:
        """The outputs and their net total just below a corner, and just above it."""
        if (jump := self._jumps.get(index)) is None:
            below = [curve.output(self.corners[index]) for curve in self._curves]
            above = [curve.output(self.corners[index], upper=True) for curve in self._curves]
            jump = self._jumps[index] = below, self._net(below), above, self._net(above)
        return jump

    def _share(self, index: int, target: float) -> Dispatch:
        """Tied generators start nearest to zero output, and share the rest by the room that each has."""
        below, _, above, _ = self._jump(index)
        outputs = [min(max(0.0, low), high) for low, high in zip(below, above, strict=True)]
        rest = target - self._net(outputs)
        limits = above if rest > 0 else below
        rooms = [c.net(limit) - c.net(x) for c, limit, x in zip(self._curves, limits, outputs, strict=True)]
        if total := math.fsum(rooms):
            for n, (curve, room) in enumerate(zip(self._curves, rooms, strict=True)):
                if room:
                    x = curve.gross(curve.net(outputs[n]) + rest * room / total)
                    outputs[n] = min(max(x, below[n]), above[n])
        return Dispatch(self.corners[index], outputs, target)

    def _between(self, low: float, high: float, demand: float, weight: float) -> Dispatch:
        """Newton's method from the last answer, falling back on bisection when it leaves the bracket."""
        price = self._last.price
        if not low < price < high:
            price = min(max(0.0, low + 1e-9 * min(high - low, 1.0)), high - 1e-9 * min(high - low, 1.0))
        for _ in range(200):
            if not low < price < high:
                price = (low + high) / 2
            dispatch = self.at(price)
            error = weight * price + dispatch.net - demand
            if abs(error) <= 1e-13 * (abs(demand) + abs(dispatch.net)) or not low < price < high:
                break
            low, high = (low, price) if error > 0 else (price, high)
            slope = weight + self.slope(price)
            step = error / slope if slope else math.inf
            if 0 < abs(step) <= 2e-16 * abs(price):
                break
            price -= step
        return self.at(price)

    def cost(self, outputs: Sequence[float]) -> float:
        """The cost per hour of these outputs, one for each generator."""
        return math.fsum([generator.cost(x) for generator, x in zip(self.generators, outputs, strict=True)])

    def loss(self, outputs: Sequence[float]) -> float:
        """The MW lost at these outputs, one for each generator."""
        return math.fsum([generator.loss(x) for generator, x in zip(self.generators, outputs, strict=True)])
