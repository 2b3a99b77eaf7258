"""Supply curves as polylines of price against net MW. Both only rise, and a curve is flat beyond its ends."""

import bisect
import heapq
import itertools
import math
from collections.abc import Sequence

from .generator import Point
from .supply import Supply

Curve = Sequence[Point]

MAX_POINTS = 4000  # what fits a message
_BENT_POINTS = 256  # for one bus
_ACCURACY = 2e-5  # of the price, on a bent stretch


def curve_of(supply: Supply) -> Curve:
    """A bus's supply curve. It is empty where there is nothing to dispatch."""
    generators = supply.generators
    # A point at zero output keeps the middle exact, where both ends are nearly endless.
    zeros = (g.marginal_cost(0.0) / (1 - g.loss.linear) for g in generators if g.low < 0 < g.high)
    prices = sorted({*supply.corners, *zeros})
    if any(g.loss.quadratic or g.cost.cubic for g in generators):
        prices = _refined(supply, prices)
    return _rising([(price, net) for price in prices for net in supply.span(price)])


def _refined(supply: Supply, prices: list[float]) -> list[float]:
    """Halve the stretch whose chord is furthest off, until all are close."""
    heap: list[tuple[float, float, float, float]] = []

    def measure(low: float, high: float) -> None:
        middle = math.sinh((math.asinh(low) + math.asinh(high)) / 2)
        first, last = supply.span(low)[1], supply.span(high)[0]
        if low < middle < high and first < last:
            guess = _between((first, low), (last, high), supply.at(middle).net)
            heapq.heappush(heap, (-abs(guess - middle) / (abs(middle) + 1e-9), low, middle, high))

    for stretch in itertools.pairwise(prices):
        measure(*stretch)
    added: list[float] = []
    while heap and -heap[0][0] > _ACCURACY and len(added) < _BENT_POINTS:
        _, low, middle, high = heapq.heappop(heap)
        added.append(middle)
        measure(low, middle)
        measure(middle, high)
    return sorted(prices + added)


def _rising(points: list[Point]) -> list[Point]:
    """These points without repeats, and without any fall that rounding has caused."""
    kept: list[Point] = []
    for price, net in points:
        if not kept or net > kept[-1][1]:
            kept.append((price, net))
        elif price > kept[-1][0]:
            kept.append((price, kept[-1][1]))
    return kept


def is_rising(curve: Curve) -> bool:
    return all(p <= q and x <= y for (p, x), (q, y) in itertools.pairwise(curve))


def _between(first: Point, second: Point, at: float) -> float:
    """The second coordinate at `at` on a line between two points, from the nearer, since the other may be far off."""
    (a, x), (b, y) = (first, second) if at - first[0] <= second[0] - at else (second, first)
    return x + (y - x) * ((at - a) / (b - a))


def span(curve: Curve, price: float) -> tuple[float, float]:
    """The least and the most MW at a price."""
    first = bisect.bisect_left(curve, (price, -math.inf))
    if first == len(curve):
        return curve[-1][1], curve[-1][1]
    if curve[first][0] == price:
        return curve[first][1], curve[bisect.bisect_right(curve, (price, math.inf), first) - 1][1]
    net = _between(curve[first - 1], curve[first], price) if first else curve[0][1]
    return net, net


def total(curves: Sequence[Curve]) -> Curve:
    """The sum of several curves: at each price, the sum of their MW."""
    if len(curves) < 2:
        return curves[0] if curves else ()
    prices = sorted({price for curve in curves for price, _ in curve})
    least, most = [0.0] * len(prices), [0.0] * len(prices)
    for curve in curves:
        ahead, count, net = 0, len(curve), curve[0][1]
        for n, price in enumerate(prices):
            if ahead < count and curve[ahead][0] == price:
                least[n] += curve[ahead][1]
                while ahead < count and curve[ahead][0] == price:
                    net, ahead = curve[ahead][1], ahead + 1
                most[n] += net
            else:
                flat = not ahead or ahead == count or curve[ahead][1] == net
                here = net if flat else _between(curve[ahead - 1], curve[ahead], price)
                least[n] += here
                most[n] += here
    return _rising([(price, net) for price, *nets in zip(prices, least, most, strict=True) for net in nets])


def thinned(curve: Curve) -> Curve:
    """A curve that fits a message, less the points that bend it least.

    Thinning around the present price instead can cycle for ever.
    """
    while (excess := len(curve) - MAX_POINTS) > 0:
        bends: dict[int, float] = {}
        for n in range(1, len(curve) - 1, 2):
            (p, x), (q, y), (r, z) = curve[n - 1 : n + 2]
            bends[n] = abs((q - p) * (z - y) - (r - q) * (y - x))
        dropped = set(heapq.nsmallest(min(excess, len(bends) // 2 + 1), bends, key=bends.__getitem__))
        curve = [point for n, point in enumerate(curve) if n not in dropped]
    return curve


def price_for(curve: Curve, net: float, near: float) -> float:
    """The price at which a curve gives `net` MW, or comes closest. Of several, the one nearest to `near`."""
    net = min(max(net, curve[0][1]), curve[-1][1])
    slack = 1e-11 * (abs(net) + 1e-3)  # so that rounding cannot move a price along a flat stretch
    first = bisect.bisect_left(curve, net - slack, key=_net)
    last = bisect.bisect_right(curve, net + slack, key=_net) - 1
    if first > last:
        (p, x), (q, y) = curve[last], curve[first]
        return p if p == q else _between((x, p), (y, q), net)
    lowest = curve[first][0] if first else -math.inf
    return min(max(near, lowest), curve[last][0] if last < len(curve) - 1 else math.inf)


def _net(point: Point) -> float:
    return point[1]


def shares(curves: Sequence[Curve], price: float, net: float) -> list[float]:
    """Each curve's part of `net` MW at a price. Ties start nearest to zero, and share the rest by their room."""
    spans = [span(curve, price) for curve in curves]
    parts = [min(max(0.0, low), high) for low, high in spans]
    rest = net - math.fsum(parts)
    rooms = [(high if rest > 0 else low) - part for (low, high), part in zip(spans, parts, strict=True)]
    share = min(rest / room, 1.0) if (room := math.fsum(rooms)) else 0.0
    return [part + share * each for part, each in zip(parts, rooms, strict=True)]
