"""The plans of devices that tie intervals together, each exact by one pass forward and one back.

Given a wave y and a gain ρ for each interval, a device takes the outputs x, after losses, that minimise
cost − Σ y·x + Σ x²/(2ρ) within its own constraints. The split is that of Kraning, Chu, Lavaei and Boyd, "Dynamic
Network Energy Management via Proximal Message Passing" (2014).
"""

import bisect
import itertools
from collections.abc import Sequence

from ....model.battery import Battery
from ....model.generator import Generator, Point, lower_hull
from ....model.polyline import Curve, price_for, span, total
from ....model.problem import Ramp


def plan_battery(battery: Battery, hours: float, waves: Sequence[float], gains: Sequence[float]) -> list[float]:
    """The stored energy is kept as a rising polyline in its value v: add each interval's intake, and clip."""
    level: Curve = [(0.0, battery.initial)]
    sums: list[tuple[Curve, Curve, Curve]] = []
    for wave, gain, floor in zip(waves, gains, battery.floors(len(waves), hours), strict=True):
        intake = _intake(battery, hours, wave, gain)
        sums.append((level, intake, both := total([level, intake])))
        level = _held_within(both, floor, battery.energy)
    value, energy, outputs = 0.0, span(level, 0.0)[1], list[float]()
    for (before, intake, both), wave, gain in zip(sums[::-1], waves[::-1], gains[::-1], strict=True):
        value = price_for(both, energy, value)
        least, most = span(before, value)
        energy = min(max(energy - span(intake, value)[1], least), most)
        outputs.append(_output(battery, wave, gain, value))
    return outputs[::-1]


def _output(battery: Battery, wave: float, gain: float, value: float) -> float:
    """Where energy is worth less than nothing, it charges and discharges by turns at full power."""
    taken, given = battery.charge_efficiency, 1 / battery.discharge_efficiency
    worth = value * (taken + given) / 2 if value < 0 else min(max(wave, value * taken), value * given)
    return min(max(gain * (wave - worth), -battery.power), battery.power)


def _intake(battery: Battery, hours: float, wave: float, gain: float) -> Curve:
    """The MWh that it takes in during an interval, against the value of energy."""
    power, taken, given = battery.power, battery.charge_efficiency, 1 / battery.discharge_efficiency
    low, high, middle = wave - power / gain, wave + power / gain, (taken + given) / 2
    free = min(max(gain * wave, -power), power)
    burning = [(low / middle, power), (high / middle, -power)]
    plain = [(low / given, power), (wave / given, 0.0), (wave / taken, 0.0), (high / taken, -power)]
    return [
        *((v, hours * battery.least_intake(x)) for v, x in burning if v < 0),
        (0.0, hours * min(battery.least_intake(free), battery.intake(free))),
        (0.0, hours * battery.intake(free)),
        *((v, hours * battery.intake(x)) for v, x in plain if v > 0),
    ]


def _second(point: Point) -> float:
    return point[1]


def _held_within(curve: Curve, low: float, high: float) -> Curve:
    """With its second coordinate clipped."""
    first, last = bisect.bisect_right(curve, low, key=_second), bisect.bisect_left(curve, high, key=_second)
    if low >= high or first == len(curve) or not last:
        return [(0.0, low if first == len(curve) else high)]
    start = [_crossing(curve, first, low)] if first else []
    return [*start, *curve[first:last], *([_crossing(curve, last, high)] if last < len(curve) else [])]


def _crossing(curve: Curve, after: int, level: float) -> Point:
    (a, x), (b, y) = curve[after - 1], curve[after]
    return min(a + (b - a) * (level - x) / (y - x), b), level


def plan_ramp(
    units: Sequence[Generator], ramp: Ramp, waves: Sequence[float], gains: Sequence[float], near: Sequence[float]
) -> list[float]:
    """A generator's outputs before losses. Where its limits move faster than it can, the limits win.

    It keeps the marginal cost of arriving at each output, parts that curve at its zero by the ramp each way, and
    adds the next interval's own. A cubic cost or a quadratic loss is taken as it is at `near`, the last plan.
    """
    knots = _knots(units[0])
    lines = [_marginal(*each) for each in zip(units, waves, gains, near, strict=True)]
    # No output is beyond all that each interval would choose alone, which keeps the curve finite and short.
    rise = sum(jump for _, jump in knots)
    alone = [min(max(-(a + r) / b, g.low), g.high) for g, (a, b) in zip(units, lines, strict=True) for r in (0.0, rise)]
    alone += [] if ramp.start is None else [ramp.start]
    bottom, top, limit = min(alone), max(alone), ramp.limit
    curve: Curve = [(bottom, 0.0), (top, 0.0)]
    if ramp.start is not None:
        curve = [(ramp.start - limit, 0.0), (ramp.start + limit, 0.0)]
    choices: list[tuple[float, float, float]] = []
    for unit, (a, b) in zip(units, lines, strict=True):
        low, high = max(unit.low, bottom), min(unit.high, top)
        low, high = min(max(curve[0][0], low), high), max(min(curve[-1][0], high), low)
        ends = (low, span(curve, low)[1]), (high, span(curve, high)[0])
        curve = [(x, m + a + b * x) for x, m in (ends[0], *(p for p in curve if low < p[0] < high), ends[1])]
        for knot, jump in knots:
            curve = _raised(curve, knot, jump)
        best = min(max(price_for(curve, 0.0, low), low), high) if low < high else low
        choices.append((best, low, high))
        left, right = [(x - limit, m) for x, m in curve if m < 0], [(x + limit, m) for x, m in curve if m > 0]
        curve = [*left, (best - limit, 0.0), (best + limit, 0.0), *right]
    outputs = [choices.pop()[0]]
    for best, low, high in choices[::-1]:
        outputs.append(min(max(min(max(best, outputs[-1] - limit), outputs[-1] + limit), low), high))
    return outputs[::-1]


def _slopes(generator: Generator) -> list[tuple[float, float]]:
    hull = lower_hull(generator.cost.points)
    return [(x0, (y1 - y0) / (x1 - x0)) for (x0, y0), (x1, y1) in itertools.pairwise(hull)]


def _knots(generator: Generator) -> list[tuple[float, float]]:
    """Where a piecewise cost's slope jumps, and by how much."""
    return [(x, after - before) for (_, before), (x, after) in itertools.pairwise(_slopes(generator))]


def _marginal(unit: Generator, wave: float, gain: float, near: float) -> tuple[float, float]:
    """The slope of an interval's objective as a + b·x, less any jumps."""
    keep, price = 1 - unit.loss.slope(near), wave - (near - unit.loss(near)) / gain
    b = unit.curvature(near) + keep * keep / gain + 2 * unit.loss.quadratic * abs(price)
    own = _slopes(unit)[0][1] if unit.cost.points else unit.marginal_cost(near)
    return own - keep * price - b * near, b


def _raised(curve: Curve, knot: float, jump: float) -> Curve:
    if knot >= curve[-1][0]:
        return curve
    if knot <= curve[0][0]:
        return [(x, m + jump) for x, m in curve]
    below, above = span(curve, knot)
    left, right = [p for p in curve if p[0] < knot], [(x, m + jump) for x, m in curve if x > knot]
    return [*left, (knot, below), (knot, above + jump), *right]
