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
    """A battery's output in each interval, in MW.

    Let v be the value of a stored MWh. The higher v is, the more the battery keeps, so its energy at each interval's
    end is a rising polyline in v. Going forward, add each interval's intake to that polyline, and clip it to the
    battery's size. After the last interval energy is worth nothing, so going back, start from v = 0. Then v changes
    only where the battery is full or at its floor.
    """
    level: Curve = [(0.0, battery.initial)]
    history: list[tuple[Curve, Curve, Curve]] = []
    for wave, gain, floor in zip(waves, gains, battery.floors(len(waves), hours), strict=True):
        intake = _intake(battery, hours, wave, gain)
        unclipped = total([level, intake])
        history.append((level, intake, unclipped))
        level = _held_within(unclipped, floor, battery.energy)

    value = 0.0
    energy = span(level, value)[1]
    outputs: list[float] = []
    for (before, intake, unclipped), wave, gain in zip(history[::-1], waves[::-1], gains[::-1], strict=True):
        value = price_for(unclipped, energy, value)
        least, most = span(before, value)
        energy = min(max(energy - span(intake, value)[1], least), most)
        outputs.append(_output(battery, wave, gain, value))
    return outputs[::-1]


def _output(battery: Battery, wave: float, gain: float, value: float) -> float:
    """Its best output in one interval, where a stored MWh has this value."""
    taken = battery.charge_efficiency  # MWh stored for each one charged
    given = 1 / battery.discharge_efficiency  # MWh drawn for each one discharged
    if value < 0:  # energy is worth less than nothing, so it charges and discharges by turns at full power
        marginal_cost = value * (taken + given) / 2
    else:  # it is idle while the wave is between the worth of charging and the cost of discharging
        marginal_cost = min(max(wave, value * taken), value * given)
    return min(max(gain * (wave - marginal_cost), -battery.power), battery.power)


def _intake(battery: Battery, hours: float, wave: float, gain: float) -> Curve:
    """The MWh that it takes in during an interval, against the value of energy. The corners are those of `_output`."""
    power = battery.power
    taken = battery.charge_efficiency
    given = 1 / battery.discharge_efficiency
    middle = (taken + given) / 2
    low = wave - power / gain  # the marginal cost at which it discharges at full power
    high = wave + power / gain  # and at which it charges at full power
    burning = [(low / middle, power), (high / middle, -power)]
    plain = [(low / given, power), (wave / given, 0.0), (wave / taken, 0.0), (high / taken, -power)]
    at_zero = min(max(gain * wave, -power), power)  # where energy is free, it may burn any amount
    return [
        *((value, hours * battery.least_intake(output)) for value, output in burning if value < 0),
        (0.0, hours * min(battery.least_intake(at_zero), battery.intake(at_zero))),
        (0.0, hours * battery.intake(at_zero)),
        *((value, hours * battery.intake(output)) for value, output in plain if value > 0),
    ]


def _second(point: Point) -> float:
    return point[1]


def _held_within(curve: Curve, low: float, high: float) -> Curve:
    """A rising polyline with its second coordinate clipped to these bounds."""
    first = bisect.bisect_right(curve, low, key=_second)
    last = bisect.bisect_left(curve, high, key=_second)
    if first == len(curve):  # all of it is below
        return [(0.0, low)]
    if low >= high or not last:  # all of it is above
        return [(0.0, high)]
    clipped = list(curve[first:last])
    if first:
        clipped.insert(0, _crossing(curve, first, low))
    if last < len(curve):
        clipped.append(_crossing(curve, last, high))
    return clipped


def _crossing(curve: Curve, after: int, level: float) -> Point:
    """Where the stretch that ends at point `after` reaches `level`."""
    (a, x), (b, y) = curve[after - 1], curve[after]
    return min(a + (b - a) * (level - x) / (y - x), b), level


def plan_ramp(
    units: Sequence[Generator], ramp: Ramp, waves: Sequence[float], gains: Sequence[float], near: Sequence[float]
) -> list[float]:
    """A ramped generator's output in each interval, before losses. Where its limits move faster than it can, they win.

    Going forward, keep the marginal cost of arriving at each output, as a rising polyline. Its zero is the best
    output so far. Part it there by the ramp each way, and add the next interval's own marginal cost. Going back, take
    each best output, held to within a ramp of the one after it.

    `units` is the generator in each interval. A cubic cost or a quadratic loss is linearised at `near`, the last plan.
    """
    knots = _knots(units[0])
    marginals = [_marginal(*each) for each in zip(units, waves, gains, near, strict=True)]
    bottom, top = _output_range(units, marginals, sum(jump for _, jump in knots), ramp.start)
    limit = ramp.limit
    curve: Curve = [(bottom, 0.0), (top, 0.0)]
    if ramp.start is not None:
        curve = [(ramp.start - limit, 0.0), (ramp.start + limit, 0.0)]
    choices: list[tuple[float, float, float]] = []  # each interval's best, lowest and highest output
    for unit, (a, b) in zip(units, marginals, strict=True):
        high = min(unit.high, top)
        low = max(unit.low, bottom)
        low, high = min(max(curve[0][0], low), high), max(min(curve[-1][0], high), low)  # what it can ramp to
        inside = [point for point in curve if low < point[0] < high]
        points = (low, span(curve, low)[1]), *inside, (high, span(curve, high)[0])
        curve = [(x, marginal + a + b * x) for x, marginal in points]
        for knot, jump in knots:
            curve = _raised(curve, knot, jump)
        best = min(max(price_for(curve, 0.0, low), low), high) if low < high else low
        choices.append((best, low, high))
        below = [(x - limit, marginal) for x, marginal in curve if marginal < 0]
        above = [(x + limit, marginal) for x, marginal in curve if marginal > 0]
        curve = [*below, (best - limit, 0.0), (best + limit, 0.0), *above]

    outputs = [choices.pop()[0]]
    for best, low, high in choices[::-1]:
        within_ramp = min(max(best, outputs[-1] - limit), outputs[-1] + limit)
        outputs.append(min(max(within_ramp, low), high))
    return outputs[::-1]


def _output_range(
    units: Sequence[Generator], marginals: Sequence[tuple[float, float]], jumps: float, start: float | None
) -> tuple[float, float]:
    """No output is beyond all that each interval would choose alone. That keeps the polyline finite and short."""
    alone = [
        min(max(-(a + rise) / b, unit.low), unit.high)
        for unit, (a, b) in zip(units, marginals, strict=True)
        for rise in (0.0, jumps)
    ]
    if start is not None:
        alone.append(start)
    return min(alone), max(alone)


def _slopes(generator: Generator) -> list[tuple[float, float]]:
    """Where each segment of a piecewise cost starts, and its slope."""
    hull = lower_hull(generator.cost.points)
    return [(x0, (y1 - y0) / (x1 - x0)) for (x0, y0), (x1, y1) in itertools.pairwise(hull)]


def _knots(generator: Generator) -> list[tuple[float, float]]:
    """Where a piecewise cost's slope jumps, and by how much."""
    return [(x, after - before) for (_, before), (x, after) in itertools.pairwise(_slopes(generator))]


def _marginal(unit: Generator, wave: float, gain: float, near: float) -> tuple[float, float]:
    """The slope of an interval's objective as a + b·x, less any jumps."""
    keep = 1 - unit.loss.slope(near)  # MW delivered for each one more that is made
    price = wave - (near - unit.loss(near)) / gain
    b = unit.curvature(near) + keep * keep / gain + 2 * unit.loss.quadratic * abs(price)
    own = _slopes(unit)[0][1] if unit.cost.points else unit.marginal_cost(near)
    return own - keep * price - b * near, b


def _raised(curve: Curve, knot: float, jump: float) -> Curve:
    """A marginal cost, with `jump` added from the output `knot` on."""
    if knot >= curve[-1][0]:
        return curve
    if knot <= curve[0][0]:
        return [(x, m + jump) for x, m in curve]
    below, above = span(curve, knot)
    left = [(x, m) for x, m in curve if x < knot]
    right = [(x, m + jump) for x, m in curve if x > knot]
    return [*left, (knot, below), (knot, above + jump), *right]
