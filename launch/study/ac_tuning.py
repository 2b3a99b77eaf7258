"""The exact law's parameters under `network: ac`.

Voltage limits take prices far from the spread of the costs, so the weights go by the size of the costs, C, and by the
island's power, U: all its demand, and all the generation that is not at the reference. With m lines and w as in
`exact_tuning.py`, a line with the share s of U beyond it has

    ρ_P = ρ_Q = U·√s / (C·m·w)        σ_V = 100·C²·ρ_P

on a tree. The factors are fitted to `scripts/benchmark feeders looped-feeders ac-grids`.
"""

import math
import statistics
from typing import NamedTuple

from ...nodes.bus.data import BusData
from ...nodes.dispatch.laws.law import POSITIVE
from ...nodes.dispatch.model.ac_lines import is_wire, outwards
from ..model.graphs import Buses, connectivity
from ..model.topology import lines_among
from .scale import Scale, scale_of, significant


class _Fit(NamedTuple):
    voltage_gain: float  # against U/(m·w)
    damping: float  # against w
    by_share: bool  # whether s counts; on a mesh no line has a share of its own


# Less damping leaves a feeder at a negative price ringing under unequal periods.
_TREE = _Fit(voltage_gain=10.0, damping=1.5, by_share=True)
_MESH = _Fit(voltage_gain=4.0, damping=0.4, by_share=False)

_LOOP_STIFFNESS = 4.0  # σ_θ against σ_V
_TREE_STIFFNESS = 1e-4  # on a tree any angles can be met, so their wave must not hold the others back
_MOST_TRACKING = 0.2
_LEAST_BEYOND = 1e-4
_USUAL_PRICE = 24.0  # against C
_SAMPLES = 8  # intervals of a horizon


def ac_parameters(island: Buses, with_lines: dict[str, float], delay: float) -> dict[str, dict[str, float]]:
    """Each bus's parameters, from those that the island would have under `dc`. Messages are `delay` seconds late."""
    edges = lines_among(island)
    if not any(map(is_wire, edges.values())):
        return dict.fromkeys(island, with_lines)
    scale = _scale(island)
    w = min(math.sqrt(connectivity(island)), 1.0)
    periods_late = delay / min(bus.period or math.inf for bus in island.values())
    sizes = {name: _size(bus, scale.power) for name, bus in island.items()}
    usual_size = statistics.median([size for size in sizes.values() if size] or [scale.power])
    for name, bus in island.items():
        if bus.generators and not sizes[name] and not (bus.ac and bus.ac.reference):  # such as panels at night
            sizes[name] = usual_size
    power = math.fsum(sizes.values()) or scale.power
    per_line = power / (len(edges) * w)
    # A line that is switched off may be closed later, so it counts towards a loop.
    every_pair = {frozenset((line.start, line.end)) for bus in island.values() for line in bus.lines}
    may_loop = len(every_pair) >= len(island)
    fit = _MESH if len(edges) >= len(island) else _TREE
    chosen = {
        "gain": per_line / scale.size,
        "voltage_gain": fit.voltage_gain * per_line,
        "stiffness": _LOOP_STIFFNESS if may_loop else _TREE_STIFFNESS,
        "damping": fit.damping * w,
        "tracking": min(w, _MOST_TRACKING) / (1 + periods_late),
        "usual_price": _USUAL_PRICE * scale.size,
    }
    low, high = POSITIVE
    shared = with_lines | {name: significant(min(max(value, low), high), 3) for name, value in chosen.items()}
    shared.pop("susceptance", None)
    if not fit.by_share:
        return dict.fromkeys(island, shared)
    shares = {name: min(max(size / power, _LEAST_BEYOND), 1.0) for name, size in _beyond(island, sizes).items()}
    return {name: shared | {"beyond": significant(share, 2)} for name, share in shares.items()}


def _scale(island: Buses) -> Scale:
    """Over a horizon, that of the interval whose costs are largest, among a few."""
    problems = [bus.problem() for bus in island.values()]
    count = len(problems[0].demands)
    scales: list[Scale] = []
    for t in sorted({n * count // _SAMPLES for n in range(_SAMPLES)}):
        generators = [generator for problem in problems for generator in problem.generators[t]]
        scales.append(scale_of(generators, [problem.demands[t] for problem in problems]))
    return max(scales, key=lambda scale: scale.size)


def _size(bus: BusData, most: float) -> float:
    """A bus's demand in MW and Mvar and, unless it is a reference, what it can generate. `most` is for no limit."""
    assert bus.ac
    problem = bus.problem()
    size = max(abs(demand) + abs(bus.ac.reactive_load(demand)) for demand in problem.demands)
    size += sum(max(load.limits) for load in problem.loads)
    if not bus.ac.reference:
        ranges = ([max(-g.low, g.high) for g in generators] for generators in problem.generators)
        size += max(sum(x if math.isfinite(x) else most for x in each) for each in ranges)
        size += sum(battery.power for battery in problem.batteries)
    return size


def _beyond(island: Buses, sizes: dict[str, float]) -> dict[str, float]:
    """Each bus's size with those of all that it feeds, along the shortest ways from the reference."""
    neighbours: dict[str, list[str]] = {name: [] for name in island}
    for a, b in lines_among(island):
        neighbours[a].append(b)
        neighbours[b].append(a)
    references = {name for name, bus in island.items() if bus.ac and bus.ac.reference}
    beyond = dict(sizes)
    for name, upstream in reversed(outwards(neighbours, references).items()):
        if name in references:  # all the power may come from any one of them
            beyond[name] = math.inf
        if upstream is not None:
            beyond[upstream] += beyond[name]
    return beyond
