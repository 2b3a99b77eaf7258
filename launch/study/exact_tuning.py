"""The exact law's parameters, from a few numbers that describe an island.

The gain makes each edge's weight match the island's ratio of power to price, and the anchors are set to damp its
slowest wave. That wave's frequency goes with w, the square root of the second eigenvalue of the island's normalised
Laplacian: near 1 for a small and tightly knit grid, and near 0 for a long chain.

Theory gives those proportions. The factors and powers are fitted to `scripts/benchmark laws lines days`.
"""

import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from ...nodes.dispatch.laws.exact.law import USUAL_SPREADS
from ...nodes.dispatch.laws.exact.line_end import gain_share, strength
from ...nodes.dispatch.laws.law import POSITIVE
from ...nodes.dispatch.model.generator import LIMIT
from ...nodes.dispatch.model.lines import Network
from ..model.graphs import Buses, connectivity
from ..model.topology import edges_among, lines_among
from .scale import Scale, scale_of, significant


class _Fit(NamedTuple):
    gain: float  # against the ratio of power to price
    gain_power: float  # a wide grid does best with a little more gain than theory gives, by this power of 1/w
    damping: float  # against the slowest wave's rate
    tracking: float  # likewise
    rate_power: float  # that rate grows with this power of w
    lag: float  # how much each period of delay slows the anchors, which would otherwise feed a late swing
    usual_spreads: float  # of the marginal costs, within which a price is usual and gets the whole gain
    haste: float = 0.0  # how much faster the anchors follow on a grid that is small and tightly knit
    least_w: float = 0.0  # below which `gain_power` stops, since more gain only slows a line's price


_PLAIN = _Fit(
    gain=0.7, gain_power=0.16, damping=0.221, tracking=0.289, rate_power=1.18, lag=0.8, usual_spreads=USUAL_SPREADS
)
# Full lines and empty batteries take prices further from the costs, so more of them count as usual.
_WITH_LINES = _Fit(
    gain=0.5,
    gain_power=0.21,
    damping=0.123,
    tracking=0.18,
    rate_power=1.07,
    lag=1.07,
    usual_spreads=3 * USUAL_SPREADS,
    haste=0.28,
    least_w=0.05,
)
_WITH_DEVICES = _PLAIN._replace(gain=0.5, damping=0.18, tracking=0.3, usual_spreads=3 * USUAL_SPREADS)

_TYPICAL_W = 0.2  # about that of a grid of thirty buses; the powers of w are taken around it
_RELAXATION = 0.93  # 1 is quickest with no loss or delay, but only below 1 is convergence proven
_STIFFNESS = 0.04  # σ's scale at the typical w
_STIFFNESS_POWER = 1.11  # angles must spread as far as prices do, so it falls about as w does
# Devices tie the intervals into a chain, so the slowest wave also runs along the horizon.
_W_LEFT_BY_DEVICES = 0.4
_MOST_W_WITH_DEVICES = 0.2
_MOST_BATTERY_FACTOR = 50.0  # more is no quicker, and a power may only stand in for no limit
_SAMPLES = 24  # intervals of a horizon that set its scale; more would only slow the start
_START_GRID = 16  # the starting price is rounded to about this part of the spread,
_START_OFFSET = 0.47  # and moved by this share of that step, so that it is nobody's cost


def devices_of(buses: Buses) -> int:
    """The number of batteries, deferrable loads and ramped generators, each of which is one more edge to the law."""
    days = [bus.day for bus in buses.values() if bus.day]
    batteries = sum(len(day.batteries) + len(day.deferrable) for day in days)
    return batteries + sum(outlook.ramp is not None for day in days for outlook in day.outlooks)


def exact_parameters(island: Buses, network: Network, delay: float) -> dict[str, float]:
    """The keyword arguments of `Exact` for every bus of an island whose messages are `delay` seconds late."""
    scale = _scale(island)
    devices = devices_of(island)
    # A power of two, so that the cap on the wire is not a cost.
    cap = _in_range(2.0 ** math.ceil(math.log2(2 * max(scale.dearest, _dearest_wear(island)))))
    if len(island) == 1 and not devices:
        return {"initial_cap": cap}

    susceptances: list[float] = []  # of each edge; 0 for a link
    if network != "none":
        susceptances = [sum(line.susceptance for line in lines) for lines in lines_among(island).values()]
    w = min(math.sqrt(connectivity(island)), 1.0) if len(island) > 1 else 1.0
    if any(susceptances):
        fit = _WITH_LINES
    elif devices:
        fit = _WITH_DEVICES
        w = min(_W_LEFT_BY_DEVICES * w, _MOST_W_WITH_DEVICES)
    else:
        fit = _PLAIN

    edges = len(edges_among(island)) + devices / 2
    width_factor = (max(w, fit.least_w) / _TYPICAL_W) ** fit.gain_power
    gain = fit.gain * _battery_factor(island, scale.power) * scale.power / (scale.spread * 2 * edges * w * width_factor)
    parameters: dict[str, float] = {}
    if any(susceptances):
        typical = _typical_susceptance(susceptances)
        gain /= statistics.fmean(gain_share(each, typical) for each in susceptances)
        parameters["susceptance"] = typical
        parameters["stiffness"] = _rounded(_STIFFNESS * (w / _TYPICAL_W) ** _STIFFNESS_POWER)

    rate = _TYPICAL_W * (w / _TYPICAL_W) ** fit.rate_power
    periods_late = delay / min(bus.period or math.inf for bus in island.values())
    return parameters | {
        "gain": _rounded(gain),
        "relaxation": _RELAXATION,
        "damping": significant(fit.damping * rate, 3),
        "tracking": _rounded(fit.tracking * rate * (1 + fit.haste * w**4) / (1 + fit.lag * periods_late)),
        "initial_cap": cap,
        "usual_price": _rounded(fit.usual_spreads * scale.spread),
        "start_price": _start_price(scale),
    }


def _battery_factor(island: Buses, demand: float) -> float:
    """How much more gain an island needs whose batteries' power is above its demand.

    In a step, a battery's plan moves by the gain times a difference of price. Under a flat tariff the only difference
    is the round trip's loss, so at a gain that suits a small demand, plans creep for thousands of steps. The square is
    fitted to `scripts/benchmark simbench`. A lone bus, whose batteries have no edge to work through, is no quicker.
    """
    if len(island) == 1:
        return 1.0
    power = math.fsum(battery.power for bus in island.values() if bus.day for battery in bus.day.batteries)
    return min(max(power / demand, 1.0) ** 2, _MOST_BATTERY_FACTOR)


def _dearest_wear(island: Buses) -> float:
    """Where there are deferrable loads, since the cap sets the most that they pay."""
    days = [bus.day for bus in island.values() if bus.day]
    if not any(day.deferrable for day in days):
        return 0.0
    return max((battery.wear or 0.0 for day in days for battery in day.batteries), default=0.0)


def _scale(island: Buses) -> Scale:
    """Of a horizon, that of its intervals taken together, with their mean demand."""
    problems = [bus.problem() for bus in island.values()]
    count = len(problems[0].demands)
    times = sorted({n * count // _SAMPLES for n in range(_SAMPLES)})
    scale = scale_of(
        [generator for problem in problems for t in times for generator in problem.generators[t]],
        [problem.demands[t] for problem in problems for t in times],
    )
    return scale._replace(power=scale.power / len(times))


def _typical_susceptance(susceptances: Sequence[float]) -> float:
    """Their geometric mean, in which ties and stubs count only so far."""
    lines = [each for each in susceptances if each]
    middle = statistics.median_low(map(abs, lines))
    return _rounded(middle * statistics.geometric_mean(strength(each, middle) for each in lines))


def _start_price(scale: Scale) -> float:
    step = significant(scale.spread / _START_GRID, 1)
    price = float(f"{(math.floor(scale.centre / step) + _START_OFFSET) * step:.15g}")
    return min(max(price, -LIMIT), LIMIT)


def _in_range(value: float) -> float:
    low, high = POSITIVE
    return min(max(value, low), high)


def _rounded(value: float) -> float:
    """To three digits, which keeps files and messages short."""
    return significant(_in_range(value), 3)
