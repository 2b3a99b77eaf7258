"""The plans of devices that tie intervals together, each exact by one pass forward and one back.

Given a wave y and a gain ρ for each interval, a device takes the outputs x, after losses, that minimise
cost − Σ y·x + Σ x²/(2ρ) within its own constraints. The split is that of Kraning, Chu, Lavaei and Boyd, "Dynamic
Network Energy Management via Proximal Message Passing" (2014).
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from ....model.battery import Battery
from ....model.deferrable import LoadProblem
from ....model.generator import Generator, lower_hull
from ....model.polyline import Curve, price_for, span
from ....model.problem import Ramp


def plan_battery(
    battery: Battery, hours: Sequence[float], waves: Sequence[float], gains: Sequence[float]
) -> list[float]:
    """A battery's output in each interval, in MW.

    Let v be the value of a stored MWh. The higher v is, the more the battery takes in, so its energy at an interval's
    end is a rising polyline in v. Going forward, add each interval's intake to that polyline, and clip it to the
    battery's size, noting the two values at which the clipping starts. After the last interval energy is worth
    nothing, so going back, start from v = 0, and hold v between each interval's two values.

    The polyline is kept as its level far to the left and a sorted list of *bends*: at the value v its slope changes by
    `slope`, and it jumps by `jump`. This loop is a large part of a planning bus's work, so it is written for speed.
    """
    terms = _BatteryTerms.of(battery)
    top = battery.top
    bends: list[tuple[float, float, float]] = []
    lowest = highest = battery.initial  # far to the left, and far to the right
    bounds: list[tuple[float, float]] = []
    for wave, gain, length, floor in zip(waves, gains, hours, battery.floors(hours), strict=True):
        bends += terms.bends(wave, gain, length)
        bends.sort()
        lowest -= length * terms.drawn
        highest += length * terms.filled
        least_value, most_value = -math.inf, math.inf
        if lowest < floor:
            least_value = _clip_left(bends, floor - lowest)
            lowest = floor
        if highest > top:
            most_value = _clip_right(bends, highest - top)
            highest = top
        bounds.append((least_value, most_value))

    value = 0.0
    outputs: list[float] = []
    for (least_value, most_value), wave, gain in zip(bounds[::-1], waves[::-1], gains[::-1], strict=True):
        if value < least_value:
            value = least_value
        if value > most_value:
            value = most_value
        outputs.append(terms.output(wave, gain, value))
    return outputs[::-1]


def _clip_left(bends: list[tuple[float, float, float]], rise: float) -> float:
    """Flatten a polyline up to where it has risen by `rise` from its left end, and return that value."""
    slope = 0.0
    at = bends[0][0] if bends else 0.0
    for n, (value, change, jump) in enumerate(bends):
        gained = slope * (value - at)
        if gained >= rise:
            at += rise / slope
            bends[:n] = [(at if at <= value else value, slope, 0.0)]
            return at
        rise -= gained + jump
        at = value
        slope += change
        if rise <= 0.0:
            bends[: n + 1] = [(at, slope, -rise)]
            return at
    bends.clear()
    return at


def _clip_right(bends: list[tuple[float, float, float]], fall: float) -> float:
    """Flatten a polyline from where it is `fall` below its right end, and return that value."""
    slope = 0.0
    at = bends[-1][0] if bends else 0.0
    for n in range(len(bends) - 1, -1, -1):
        value, change, jump = bends[n]
        lost = slope * (at - value)
        if lost >= fall:
            at -= fall / slope
            bends[n + 1 :] = [(at if at >= value else value, -slope, 0.0)]
            return at
        fall -= lost + jump
        at = value
        slope -= change
        if fall <= 0.0:
            bends[n:] = [(at, -slope, -fall)]
            return at
    bends.clear()
    return at


class _BatteryTerms(NamedTuple):
    """A battery's numbers, as its step uses them."""

    discharge: float  # the most MW
    charge: float
    given: float  # MWh drawn for each one discharged
    taken: float  # MWh stored for each one charged
    wear: float
    drawn: float  # MWh in an hour at full discharge
    filled: float  # and at full charge
    burns_below: float  # the value of energy below which it charges and discharges by turns, at full power
    burning_slope: float  # its marginal cost while it does is burning_wear + burning_slope·v
    burning_wear: float

    @classmethod
    def of(cls, battery: Battery) -> "_BatteryTerms":
        discharge, charge, wear = battery.power, battery.most_charge, battery.wear or 0.0
        given = 1 / battery.discharge_efficiency
        taken = battery.charge_efficiency
        burns_below = -wear / (given - taken) if given > taken and discharge and charge else -math.inf
        discharging = discharge / (discharge + charge or 1.0)
        slope = discharging * given + (1 - discharging) * taken
        full = discharge * given, charge * taken
        return cls(discharge, charge, given, taken, wear, *full, burns_below, slope, discharging * wear)

    def output(self, wave: float, gain: float, value: float) -> float:
        """Its best output in one interval, where a stored MWh has this value."""
        if value < self.burns_below:
            marginal_cost = self.burning_wear + self.burning_slope * value
        else:  # it is idle while the wave is between the worth of charging and the cost of discharging
            if wave > self.wear + value * self.given and self.discharge:
                output = gain * (wave - self.wear - value * self.given)
                return output if output < self.discharge else self.discharge
            marginal_cost = value * self.taken
            if marginal_cost <= wave:
                return 0.0
        output = gain * (wave - marginal_cost)
        if output < -self.charge:
            return -self.charge
        return output if output < self.discharge else self.discharge

    def bends(self, wave: float, gain: float, hours: float) -> list[tuple[float, float, float]]:
        """Those of the MWh that it takes in during one interval, against the value of energy."""
        discharge, charge, given, taken, wear, _, _, burns_below, burning_slope, burning_wear = self
        full_discharge = wave - discharge / gain  # the marginal cost below which it gives all that it can
        full_charge = wave + charge / gain
        bends: list[tuple[float, float, float]] = []
        discharging_from = (full_discharge - wear) / given
        charging_from = wave / taken
        if discharging_from < burns_below:  # burning could pay before it is at full discharge
            discharging_from = burns_below
            charging_from = charging_from if charging_from > burns_below else burns_below
            output = self.output(wave, gain, burns_below)
            may_burn = self.most_burnt(output)
            bends.append((burns_below, 0.0, hours * may_burn if may_burn > 0 else 0.0))
            start = (full_discharge - burning_wear) / burning_slope
            end = (full_charge - burning_wear) / burning_slope
            end = end if end < burns_below else burns_below
            if start < end:
                slope = hours * gain * burning_slope * burning_slope
                bends += (start, slope, 0.0), (end, -slope, 0.0)
        end = (wave - wear) / given
        if discharging_from < end:
            slope = hours * gain * given * given
            bends += (discharging_from, slope, 0.0), (end, -slope, 0.0)
        end = full_charge / taken
        if charging_from < end:
            slope = hours * gain * taken * taken
            bends += (charging_from, slope, 0.0), (end, -slope, 0.0)
        return bends

    def most_burnt(self, output: float) -> float:
        """The MW that it loses by spending the whole interval on charging and discharging, for this net output."""
        if output > 0:
            return (self.given - self.taken) * (self.discharge - output) * self.charge / (self.discharge + self.charge)
        return (self.given - self.taken) * (self.charge + output) * self.discharge / (self.discharge + self.charge)


def plan_load(
    load: LoadProblem, hours: Sequence[float], waves: Sequence[float], gains: Sequence[float], worth: float = math.inf
) -> list[float]:
    """The MW that a deferrable load takes in each interval.

    In a window it takes power wherever the wave is below some value v, the more the further below. Its energy is a
    rising polyline in v. It takes v = 0 if that gives it enough and not too much, and otherwise the v that just does.
    But v never passes `worth`, so where the site cannot give enough at any price, the load goes without the rest.
    """
    powers = [0.0] * len(hours)
    for window in load.windows:
        bends: list[tuple[float, float, float]] = []
        for t in window.intervals:
            slope = hours[t] * gains[t]
            bends += [(waves[t], slope, 0.0), (waves[t] + load.limits[t] / gains[t], -slope, 0.0)]
        bends.sort()
        least_value = _clip_left(bends.copy(), window.least) if window.least > 0 else -math.inf
        most_value = _clip_left(bends, window.most) if window.most > 0 else -math.inf
        value = min(max(0.0, least_value), most_value, worth)
        for t in window.intervals:
            powers[t] = min(max(gains[t] * (value - waves[t]), 0.0), load.limits[t])
    return powers


def plan_ramp(
    units: Sequence[Generator],
    ramp: Ramp,
    waves: Sequence[float],
    gains: Sequence[float],
    near: Sequence[float],
    share: float = 1.0,
) -> list[float]:
    """A ramped generator's output in each interval, before losses. Where its limits move faster than it can, they win.

    Going forward, keep the marginal cost of arriving at each output, as a rising polyline. Its zero is the best
    output so far. Part it there by the ramp each way, and add the next interval's own marginal cost. Going back, take
    each best output, held to within a ramp of the one after it.

    `units` is the generator in each interval. A cubic cost or a quadratic loss is linearised at `near`, the last plan.
    The first interval counts only for its `share`.
    """
    knots = _knots(units[0])
    marginals = [_marginal(*each) for each in zip(units, waves, gains, near, strict=True)]
    bottom, top = _output_range(units, marginals, sum(jump for _, jump in knots), ramp.start)
    limit = ramp.limit
    curve: Curve = [(bottom, 0.0), (top, 0.0)]
    if ramp.start is not None:
        curve = [(ramp.start - limit, 0.0), (ramp.start + limit, 0.0)]
    choices: list[tuple[float, float, float]] = []  # each interval's best, lowest and highest output
    for t, (unit, (a, b)) in enumerate(zip(units, marginals, strict=True)):
        weight = 1.0 if t else share
        high = min(unit.high, top)
        low = max(unit.low, bottom)
        low, high = min(max(curve[0][0], low), high), max(min(curve[-1][0], high), low)  # what it can ramp to
        inside = [point for point in curve if low < point[0] < high]
        points = (low, span(curve, low)[1]), *inside, (high, span(curve, high)[0])
        curve = [(x, marginal + weight * a + weight * b * x) for x, marginal in points]
        for knot, jump in knots:
            curve = _raised(curve, knot, weight * jump)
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
