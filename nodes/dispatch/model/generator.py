"""A generator's data, and the conditions under which dispatching it is a convex problem."""

import bisect
import itertools
import math
from typing import Annotated

import msgspec

LIMIT = 1e9  # no power, price or coefficient is larger; it keeps every sum finite
Number = Annotated[float, msgspec.Meta(ge=-LIMIT, le=LIMIT)]
Point = tuple[float, float]

# A point may lie this far above a convex curve, as a share of the largest cost, and count as rounding.
_ROUNDING = 1e-4


class Cost(msgspec.Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """Cost per hour at x MW: a polynomial, or straight lines through `points` that run on past both ends."""

    constant: Number = 0.0
    linear: Number = 0.0
    quadratic: Number = 0.0
    cubic: Number = 0.0
    points: tuple[tuple[Number, Number], ...] = ()

    def __call__(self, x: float) -> float:
        if not self.points:
            return self.constant + x * (self.linear + x * (self.quadratic + x * self.cubic))
        return _interpolate(lower_hull(self.points), x)


class Loss(msgspec.Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """MW lost at an output of x MW."""

    constant: Number = 0.0
    linear: Number = 0.0
    quadratic: Number = 0.0

    def __call__(self, x: float) -> float:
        return self.constant + x * (self.linear + x * self.quadratic)

    def slope(self, x: float) -> float:
        return self.linear + 2 * self.quadratic * x if self.quadratic else self.linear


class Generator(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Limits are in MW before losses. None is no limit."""

    min: Number | None = 0.0
    max: Number | None = None
    cost: Cost = Cost()
    loss: Loss = Loss()

    @property
    def low(self) -> float:
        return -math.inf if self.min is None else self.min

    @property
    def high(self) -> float:
        return math.inf if self.max is None else self.max

    def marginal_cost(self, x: float) -> float:
        """The cost's slope at x, from the right at a corner unless x is the maximum."""
        cost = self.cost
        if cost.points:
            (x0, y0), (x1, y1) = _segment(lower_hull(cost.points), x, right=x < self.high)
            return (y1 - y0) / (x1 - x0)
        if cost.cubic:
            return cost.linear + x * (2 * cost.quadratic + 3 * cost.cubic * x)
        return cost.linear + 2 * cost.quadratic * x if cost.quadratic else cost.linear

    def curvature(self, x: float) -> float:
        """The cost's second derivative at x."""
        return 2 * self.cost.quadratic + (6 * self.cost.cubic * x if self.cost.cubic else 0.0)

    def outside_assumptions(self) -> str | None:
        """Why it breaks Lee and Shim's Assumption 1 or 2, if it does. A fixed generator never does."""
        if self.low == self.high:
            return None
        if self.cost.points or max(self.curvature(self.low), self.curvature(self.high)) <= 0:
            return "its cost is not strictly convex"
        if self.marginal_cost(self.low) < 0:
            return "its cost falls as its output rises"
        return None

    def fault(self) -> tuple[str, str] | None:
        """The key at fault and why, with the fix, or None for a generator that can be dispatched."""
        low, high, cost, loss = self.low, self.high, self.cost, self.loss
        if low > high:
            return "min", f"min {low:g} MW is above max {high:g} MW; lower min or raise max"
        if cost.points and (why := _points_fault(cost)):
            return "cost", why
        if (slope := max(loss.slope(low), loss.slope(high))) >= 1:
            return "loss", (
                f"the loss slope reaches {slope:g}, so more output would deliver no more power; "
                "it must stay below 1, so lower the loss coefficients or max"
            )
        if low == high:
            return None
        if min(self.curvature(low), self.curvature(high)) < 0:
            return "cost", "the cost is concave between min and max; use a quadratic coefficient of 0 or more"
        if loss.quadratic < 0:
            return "loss", "the loss is concave; use a quadratic coefficient of 0 or more"
        if loss.quadratic and math.isinf(low):
            return "loss", "a quadratic loss needs finite limits; give a min"
        if loss.quadratic and self.marginal_cost(low) < 0:
            return "cost", (
                "a lossy generator with a negative marginal cost earns by wasting power, so the problem is "
                "not convex; remove the quadratic loss, or raise min or the linear cost"
            )
        return None


def lower_hull(points: tuple[Point, ...]) -> list[Point]:
    """The points that are left when those above the convex curve through the others are dropped."""
    hull: list[Point] = []
    for x, y in points:
        while len(hull) > 1 and (hull[-1][1] - hull[-2][1]) * (x - hull[-1][0]) >= (y - hull[-1][1]) * (
            hull[-1][0] - hull[-2][0]
        ):
            hull.pop()
        hull.append((x, y))
    return hull


def _segment(hull: list[Point], x: float, right: bool = True) -> tuple[Point, Point]:
    """The two points of a hull that `x` lies between. At a corner, `right` chooses the segment that starts there."""
    index = (bisect.bisect_right if right else bisect.bisect_left)(hull, x, 1, len(hull) - 1, key=lambda p: p[0])
    return hull[index - 1], hull[index]


def _interpolate(hull: list[Point], x: float) -> float:
    (x0, y0), (x1, y1) = _segment(hull, x)
    return y0 + (y1 - y0) * (x - x0) / (x1 - x0)


def _points_fault(cost: Cost) -> str | None:
    points = cost.points
    if cost.constant or cost.linear or cost.quadratic or cost.cubic:
        return "a cost has either points or coefficients; remove one kind"
    if len(points) < 2 or any(b[0] - a[0] < 1e-9 for a, b in itertools.pairwise(points)):
        return "a cost needs two or more points, in order of rising MW"
    hull, allowed = lower_hull(points), _ROUNDING * max(abs(y) for _, y in points)
    for x, y in points:
        if y - _interpolate(hull, x) > allowed:
            return f"the cost is concave at {x:g} MW; each segment must be at least as steep as the one before"
    return None
