"""The exact law's parameters: each edge's weight matches the grid's ratio of power to price, and the anchors
damp its slowest wave. The constants are fitted to the PGLib grids of `scripts/benchmark laws lines`."""

import math
import statistics
from typing import NamedTuple

from ...nodes.dispatch.laws.exact.law import USUAL_SPREADS
from ...nodes.dispatch.laws.exact.line_step import gain_share, strength
from ...nodes.dispatch.laws.law import POSITIVE
from ...nodes.dispatch.model.generator import LIMIT
from ...nodes.dispatch.model.lines import Network
from ..model.graphs import Buses, connectivity
from ..model.topology import edges_among, lines_among
from .scale import Scale, scale_of, significant


class _Fit(NamedTuple):
    gain: float
    gain_power: float
    damping: float
    tracking: float
    rate_power: float
    lag: float
    usual: float
    haste: float  # how much faster the anchors follow on a grid that is small and tightly knit
    least: float = 0.0  # the w below which `gain_power` stops, since more gain only slows a line's price


_PLAIN = _Fit(0.7, 0.16, 0.221, 0.289, 1.18, 0.8, USUAL_SPREADS, 0.0)
_WITH_LINES = _Fit(0.5, 0.21, 0.123, 0.18, 1.07, 1.07, 3 * USUAL_SPREADS, 0.28, 0.05)
_WITH_DEVICES = _Fit(0.5, 0.16, 0.18, 0.3, 1.18, 0.8, 3 * USUAL_SPREADS, 0.0)
_ALONG_THE_DAY, _WIDEST = 0.4, 0.2  # where there are devices: the share of w that is left, and the most
_SAMPLES = 24  # intervals of a horizon


def devices_of(buses: Buses) -> int:
    """Batteries and ramped generators, each of which is one more edge."""
    days = (bus.day for bus in buses.values() if bus.day)
    return sum(len(day.batteries) + sum(o.ramp is not None for o in day.outlooks) for day in days)


def _scale(island: Buses) -> Scale:
    """Of a horizon, that of its intervals taken together, with their mean demand."""
    problems = [bus.problem() for bus in island.values()]
    count = len(problems[0].demands)
    times = sorted({n * count // _SAMPLES for n in range(_SAMPLES)})
    scale = scale_of(
        [g for problem in problems for t in times for g in problem.generators[t]],
        [problem.demands[t] for problem in problems for t in times],
    )
    return scale._replace(power=scale.power / len(times))


def exact_parameters(island: Buses, network: Network, delay: float) -> dict[str, float]:
    scale, devices = _scale(island), devices_of(island)
    # A power of two, and a start that is off the centre, so that no number on the wire is a cost.
    cap = min(max(2.0 ** math.ceil(math.log2(2 * scale.dearest)), POSITIVE[0]), POSITIVE[1])
    if len(island) == 1 and not devices:
        return {"initial_cap": cap}
    step = significant(scale.spread / 16, 1)
    start = float(f"{(math.floor(scale.centre / step) + 0.47) * step:.15g}")
    sizes = [sum(x.susceptance for x in lines) for lines in lines_among(island).values()] if network == "dc" else []
    fit = _WITH_LINES if any(sizes) else _WITH_DEVICES if devices else _PLAIN
    w = min(math.sqrt(connectivity(island)) if len(island) > 1 else 1.0, 1.0)
    if fit is _WITH_DEVICES:  # they tie the intervals into a chain, so the slowest wave also runs along the horizon
        w = min(_ALONG_THE_DAY * w, _WIDEST)
    edges = len(edges_among(island)) + devices / 2
    lag = delay / min(bus.period or math.inf for bus in island.values())
    rate = 0.2 * (w / 0.2) ** fit.rate_power
    gain = fit.gain * scale.power / (scale.spread * 2 * edges * w * (max(w, fit.least) / 0.2) ** fit.gain_power)
    lines: dict[str, float] = {}
    if any(sizes):
        middle = statistics.median_low(abs(size) for size in sizes if size)
        typical = _positive(middle * statistics.geometric_mean(strength(size, middle) for size in sizes if size))
        gain /= statistics.fmean(gain_share(size, typical) for size in sizes)
        lines = {"susceptance": typical, "stiffness": _positive(0.04 * (w / 0.2) ** 1.11)}
    return lines | {
        "gain": _positive(gain),
        "relaxation": 0.93,
        "damping": significant(fit.damping * rate, 3),
        "tracking": _positive(fit.tracking * rate * (1 + fit.haste * w**4) / (1 + fit.lag * lag)),
        "initial_cap": cap,
        "usual_price": _positive(fit.usual * scale.spread),
        "start_price": min(max(start, -LIMIT), LIMIT),
    }


def _positive(value: float) -> float:
    return significant(min(max(value, POSITIVE[0]), POSITIVE[1]), 3)
