"""The scale of an island's powers and prices, which is all that tuning knows of its costs.

Adding a constant to every cost moves the centre and nothing else, so tuning works alike in any currency.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...nodes.dispatch.central.single_price import optimum
from ...nodes.dispatch.model.generator import Generator

_PENALTY = 20  # a cost this many times further above the lowest than the going price is a penalty


class Scale(NamedTuple):
    power: float  # MW
    centre: float  # of the marginal costs
    spread: float
    dearest: float  # the largest marginal cost of either sign, penalties included


def significant(value: float, digits: int, rounding: Callable[[float], int] = round) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) - digits + 1)
    return float(f"{rounding(round(value / unit, 9)) * unit:.{digits}g}")


def scale_of(generators: Sequence[Generator], demands: Sequence[float]) -> Scale:
    """A limit such as 9999 counts only as far as the demand, and a penalty, as on load shedding, not at all."""
    free = [g for g in generators if g.low < g.high]
    power = math.fsum(map(abs, demands)) or sum(min(g.high - g.low, 1e3) for g in free) / 2 or 1.0
    if not free:
        return Scale(power, 0.0, 1.0, 1.0)
    spans = [(min(max(-power, g.low), g.high), max(min(power, g.high), g.low)) for g in free]
    sizes = np.array([max(top - bottom, 1e-9 * power) for bottom, top in spans])
    prices = np.array(
        [
            [_price(g, bottom + share * (top - bottom)) for share in (0.0, 0.25, 0.75, 1.0)]
            for g, (bottom, top) in zip(free, spans, strict=True)
        ]
    )
    dearest, lowest = float(np.abs(prices).max()), float(prices.min())
    above = prices[:, 3] - lowest
    going = optimum(generators, 0.9 * math.fsum(demands)).price
    nearest = float(above[above > 1e-12 * dearest].min(initial=math.inf))
    usual = above <= _PENALTY * max(nearest, float(np.median(above)) if going is None else going - lowest)
    prices, weights = prices[usual], np.repeat(sizes[usual], 2)
    samples = prices[:, 1:3].ravel()
    centre = float(np.average(samples, weights=weights))
    gaps = np.abs(samples - centre)
    # The mean gap heeds the many and the root mean square the few; the range keeps a lone dear one in sight.
    typical = math.sqrt(np.average(gaps, weights=weights) * math.sqrt(np.average(gaps**2, weights=weights)))
    spread = typical**0.9 * (float(np.ptp(prices)) / 4) ** 0.1
    if spread <= 1e-10 * abs(centre) or not spread:  # one price, at which any scale serves
        spread = abs(centre) / 4 or 1.0
    return Scale(power, centre, spread, dearest or 1.0)


def _price(generator: Generator, output: float) -> float:
    return generator.marginal_cost(output) / (1 - generator.loss.slope(output))
