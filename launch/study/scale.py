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
_MOST_OF_DEMAND = 0.9  # sets the going price, which is then not a penalty even where a little load is shed
_RANGE_WEIGHT = 0.1  # of the costs' whole range in their spread, which keeps a lone dear generator in sight
_LARGE_UNIT = 1e3  # MW; what a generator with no limit counts as


class Scale(NamedTuple):
    power: float  # MW
    centre: float  # of the marginal costs
    spread: float
    dearest: float  # the largest marginal cost of either sign, penalties included
    size: float = 1.0  # the same without them


def significant(value: float, digits: int, rounding: Callable[[float], int] = round) -> float:
    """A positive number with this many significant digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - digits + 1)
    return float(f"{rounding(round(value / unit, 9)) * unit:.{digits}g}")


def scale_of(generators: Sequence[Generator], demands: Sequence[float]) -> Scale:
    """A limit such as 9999 counts only as far as the demand, and a penalty, as on load shedding, not at all."""
    free = [g for g in generators if g.low < g.high]
    power = math.fsum(map(abs, demands))
    if not power:  # generators only trade with each other
        power = sum(min(g.high - g.low, _LARGE_UNIT) for g in free) / 2 or 1.0
    if not free:
        return Scale(power, 0.0, 1.0, 1.0)
    spans = [(min(max(-power, g.low), g.high), max(min(power, g.high), g.low)) for g in free]
    sizes = np.array([max(top - bottom, 1e-9 * power) for bottom, top in spans])
    # A row for each generator: its price at the bottom of its span, at the two quartiles, and at the top.
    prices = np.array(
        [
            [_price(g, bottom + share * (top - bottom)) for share in (0.0, 0.25, 0.75, 1.0)]
            for g, (bottom, top) in zip(free, spans, strict=True)
        ]
    )
    dearest = float(np.abs(prices).max())
    going_price = optimum(generators, _MOST_OF_DEMAND * math.fsum(demands)).price
    usual = _not_penalties(prices, going_price)
    centre, spread = _centre_and_spread(prices[usual], sizes[usual])
    return Scale(power, centre, spread, dearest or 1.0, float(np.abs(prices[usual]).max()) or dearest or 1.0)


def _not_penalties(prices: np.ndarray, going_price: float | None) -> np.ndarray:
    """Which rows of `prices` are those of ordinary generators."""
    lowest = float(prices.min())
    above = prices[:, -1] - lowest
    second_cheapest = float(above[above > 1e-12 * float(np.abs(prices).max())].min(initial=math.inf))
    typical = float(np.median(above)) if going_price is None else going_price - lowest
    return above <= _PENALTY * max(second_cheapest, typical)


def _centre_and_spread(prices: np.ndarray, sizes: np.ndarray) -> tuple[float, float]:
    """Of the generators' quartile prices, each weighted by its generator's size."""
    samples = prices[:, 1:3].ravel()
    weights = np.repeat(sizes, 2)
    centre = float(np.average(samples, weights=weights))
    gaps = np.abs(samples - centre)
    # The mean gap heeds the many and the root mean square the few, so take the geometric mean of the two.
    typical = math.sqrt(np.average(gaps, weights=weights) * math.sqrt(np.average(gaps**2, weights=weights)))
    spread = typical ** (1 - _RANGE_WEIGHT) * (float(np.ptp(prices)) / 4) ** _RANGE_WEIGHT
    if spread <= 1e-10 * abs(centre) or not spread:  # one price, at which any scale serves
        spread = abs(centre) / 4 or 1.0
    return centre, spread


def _price(generator: Generator, output: float) -> float:
    """The price at which a generator makes this output, losses included."""
    return generator.marginal_cost(output) / (1 - generator.loss.slope(output))
