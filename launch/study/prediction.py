"""What a fleet will do, worked out before it runs. It never imports a user's code."""

import contextlib
import dataclasses
import itertools
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec import msgpack
from msgspec.structs import replace

from ...nodes.dispatch.central.single_price import Optimum
from ...nodes.dispatch.laws import LAWS, Central, LeeShim, name_of
from ...nodes.dispatch.model.problem import BusSchedule, Solution
from ...nodes.dispatch.model.supply import Supply
from ...nodes.framework.timers import MIN_PERIOD
from ...nodes.monitor.tracking.report import Report
from ...nodes.monitor.tracking.wording import line_remarks
from ..files import load
from ..files.topology.keywords import LawChoice
from ..model.graphs import Buses, cut_buses, islands
from ..model.topology import LawSpec, Topology
from .scale import significant
from .solution import island_optimum, island_solution, loading, plan_of, voltages_in_words
from .stability import Linearised, boundary, slopes, steady_prices
from .tuning import objections, override, plan

_LARGE = 100  # buses


class _Part(NamedTuple):
    """One island at one stage. `prices` are where `lee-shim` settles, if it does."""

    buses: Buses
    best: Optimum
    prices: np.ndarray | None
    solution: Solution

    @property
    def feasible(self) -> bool:
        return self.solution.why is None

    @property
    def optimal_cost(self) -> float:
        return self.solution.costs[0]

    @property
    def expected(self) -> Solution:
        """Where the law settles."""
        if self.prices is None:
            return self.solution
        supplies = {name: Supply(bus.generators) for name, bus in self.buses.items()}
        prices = dict(zip(supplies, self.prices.tolist(), strict=True))
        schedules = {name: BusSchedule([prices[name]], [s.at(prices[name]).outputs]) for name, s in supplies.items()}
        return Solution(
            schedules, [math.fsum(s.cost(schedules[name].outputs[0]) for name, s in supplies.items())], [0.0]
        )

    @property
    def cost(self) -> float:
        return self.expected.costs[0]

    @property
    def highest_price(self) -> float:
        return max(abs(price or 0.0) for schedule in self.expected.buses.values() for price in schedule.prices)

    def linearised(self) -> Linearised:
        # While infeasible, every generator is at a limit and only the coupling is left.
        return Linearised(
            self.buses, np.zeros(len(self.buses)) if self.prices is None else slopes(self.buses, self.prices)
        )


_Stages = list[tuple[float, list[_Part]]]


def _is_known(topology: Topology) -> bool:
    """Whether every bus runs one law of ours, with no parameter of its own but a gain."""
    is_alike = all(not own.name and own.parameters.keys() <= {"gain"} for own in topology.laws.values())
    return topology.law.kind is not None and is_alike


def _is_proven(topology: Topology) -> bool:
    """Whether theory says if the fleet settles. Under `network: ac` the problem is not convex, and none does."""
    return _is_known(topology) and not (topology.network == "ac" and topology.lines)


def _stages(topology: Topology) -> _Stages:
    """The islands from the start, and from each of the scenario's times on."""

    def part(island: Buses) -> _Part:
        best, solution = island_optimum(island), island_solution(island, topology.network)
        settles = topology.law.kind is LeeShim and _is_known(topology) and best.feasible
        return _Part(island, best, steady_prices(island, best.price or 0.0) if settles else None, solution)

    # Over a horizon, each later stage depends on what the fleet has carried out by then.
    stages = itertools.islice(topology.stages(), 1 if topology.horizon else None)
    return [(at, [part(island) for island in islands(buses)]) for at, buses in stages]


def _gap(parts: list[_Part]) -> float | None:
    """How far the law settles above the optimal cost, as a share of it."""
    if not all(part.feasible for part in parts):
        return None
    best = math.fsum(part.optimal_cost for part in parts)
    return max(math.fsum(part.cost for part in parts) - best, 0.0) / abs(best) if best else 0.0


def _worst_cases(topology: Topology) -> list[Linearised]:
    """One system for each distinct island of any stage, with every generator at its steepest."""
    distinct = {
        msgpack.encode([replace(bus, demand=0.0) for bus in island.values()]): island
        for _, buses in topology.stages()
        for island in islands(buses)
    }
    return [Linearised(island, slopes(island, None)) for island in distinct.values()]


def _margin(systems: list[Linearised]) -> float:
    """The largest factor on every period at which all these systems are stable."""
    margin = math.inf
    for system in systems:
        margin = system.margin(margin)
    return margin


def will_diverge(planned: Topology) -> bool:
    """Whether a fleet is unstable at some stage, which only `lee-shim` with too long a period can be."""
    if planned.law.kind is not LeeShim or not _is_known(planned):
        return False
    if all(system.stable() for system in _worst_cases(planned)):
        return False
    return not all(part.linearised().stable() for _, parts in _stages(planned) for part in parts)


def check(
    topology: Topology | str | Path,
    *,
    law: LawChoice | None = None,
    gain: float | None = None,
    period: float | None = None,
    gap: float | None = None,
    network: str | None = None,
    start: str | None = None,
) -> Report:
    """Assumptions, feasibility, stability and the cost gap. `gap` is a share: 0.001 asks for 0.1%."""
    given = override(load(topology, network=network, start=start), law, gain, period)
    planned = plan(given, imports=False).topology
    stages = _stages(planned)
    _, first_parts = stages[0]
    exceptions = objections(planned)
    cap = planned.law.parameters.get("price_cap") or math.inf
    rows = [_describe(at, parts, _is_known(planned), cap) for at, parts in stages]
    stability = _stability(planned, stages)
    extras: Report = {}
    if any(bus.lines for bus in planned.buses.values()):
        extras = _lines(planned, first_parts)
    if planned.horizon:
        extras["plan"] = plan_of(
            planned.horizon, planned.network, [(part.buses, part.solution) for part in first_parts]
        )
        rows[0] |= dict.fromkeys(("margin", "headroom", "footroom"))  # Lemma 1 knows nothing of batteries
    if stability["stable"] is False:
        state = "unstable"
    elif not rows[0]["feasible"]:
        state = "infeasible"
    else:
        state = "settled" if stability["stable"] else "unknown"
    return {
        "state": state,
        "fleet": planned.name,
        "law": planned.law.name,
        "reaches_optimum": planned.law.kind.traits.prices_agree if planned.law.kind and _is_proven(planned) else None,
        "gain": planned.law.parameters.get("gain"),
        "period": planned.period,
        "mixed_periods": len({bus.period for bus in planned.buses.values()}) > 1,
        "bus_count": len(planned.buses),
        "edge_count": len(planned.edges),
        "generator_count": sum(len(bus.generators) for bus in planned.buses.values()),
        "assumptions": {"costs": not exceptions, "connected": len(first_parts) == 1, "exceptions": exceptions},
        "islands": [list(part.buses) for part in first_parts],
        "cut_buses": cut_buses(next(planned.stages())[1]),
        "feasible": rows[0]["feasible"],
        "always_feasible": all(row["feasible"] for row in rows),
        "optimal_cost": rows[0]["optimal_cost"],
        "cost": rows[0]["cost"],
        "gap": rows[0]["gap"],
        "stages": rows,
        **stability,
        **extras,
        "agreement": planned.agreement is not None,
        "quicker_law": _quicker_law(planned),
        "advice": None if gap is None else _advise(override(given, name_of(LeeShim), None, None), gap),
    }


def _lines(planned: Topology, parts: list[_Part]) -> Report:
    """The report's fields on the flows where the law settles."""
    flows = loading([(part.buses, part.expected) for part in parts])
    remarks = ""
    if all(part.feasible for part in parts):
        prices = [schedule.prices[0] for part in parts for schedule in part.solution.buses.values()]
        takes_lines = planned.law.kind is not None and planned.law.kind.traits.lines
        remarks = line_remarks(flows, planned.network, prices, takes_lines)
        remarks += voltages_in_words([(part.buses, part.solution) for part in parts])
    return {"line_summary": remarks.removeprefix("; "), **flows.report(planned.network)}


def _quicker_law(topology: Topology) -> str | None:
    """A law that a large grid could take, and that would settle it in a fraction of the time."""
    if len(topology.buses) < _LARGE or (topology.law.kind and topology.law.kind.traits.finite):
        return None
    for name, kind in LAWS.items():
        with contextlib.suppress(ValueError):
            if kind.traits.finite:
                topology.require(LawSpec(name), kind)
                return name
    return None


def _describe(at: float, parts: list[_Part], known: bool, cap: float) -> Report:
    """One stage of the report. The law's cost is `known` unless it is a user's; `cap` is the fleet's price_cap."""
    feasible = all(part.feasible for part in parts)
    headroom = min((part.best.headroom for part in parts), default=math.inf)
    footroom = min((part.best.footroom for part in parts), default=math.inf)
    needed_cap = max((part.highest_price for part in parts), default=0.0)
    predictable = known and needed_cap <= cap
    return {
        "time": at,
        "feasible": feasible,
        "cause": next((part.solution.why for part in parts if part.solution.why), None),
        "islands": len(parts),
        "margin": _if_finite(min(headroom, footroom)),
        "headroom": _if_finite(headroom),
        "footroom": _if_finite(footroom),
        "optimal_cost": math.fsum(part.optimal_cost for part in parts) if feasible else None,
        "cost": math.fsum(part.cost for part in parts) if feasible and predictable else None,
        "gap": _gap(parts) if predictable else None,
        "price_cap_needed": needed_cap if needed_cap > cap else None,
    }


def _if_finite(value: float) -> float | None:
    """None for no limit, which a division by next to nothing may leave as a huge number."""
    return value if value < 1e100 else None


def _stability(planned: Topology, stages: _Stages) -> Report:
    """The report's fields on it. A margin is the factor on every period at which the fleet turns unstable."""
    assert planned.period
    parts = [part for _, parts in stages for part in parts]
    if not _is_proven(planned):
        stable = None
        local_margin = safe_margin = math.inf
    elif planned.law.kind is Central:  # stable while T·p′ < 2
        supplies = [Supply([g for bus in part.buses.values() for g in bus.generators]) for part in parts]
        at_optimum = [
            supply.slope(part.best.price)
            for supply, part in zip(supplies, parts, strict=True)
            if part.best.price is not None
        ]
        local_margin = 2 / (planned.period * max([1e-300, *at_optimum]))
        safe_margin = 2 / (planned.period * max([1e-300, *(supply.steepest() for supply in supplies)]))
        stable = local_margin > 1
    elif planned.law.kind is LeeShim:
        systems = [part.linearised() for part in parts]
        stable = all(system.stable() for system in systems)
        local_margin = _margin(systems)
        safe_margin = _margin(_worst_cases(planned))
    else:
        stable = True
        local_margin = safe_margin = math.inf
    return {
        "stable": stable,
        "largest_stable_period": _if_finite(local_margin * planned.period),
        "safe_period": _if_finite(min(safe_margin, local_margin) * planned.period),
    }


def _advise(topology: Topology, gap: float) -> Report:
    """The lowest gain that keeps every feasible stage within `gap`, and one period that suits it (Theorem 3)."""
    if not 0 < gap < math.inf:
        raise ValueError("the gap must be above 0%; for the optimum itself, use --law exact")
    buses = {name: replace(bus, period=None, gain=None) for name, bus in topology.buses.items()}
    scenario = tuple(step for step in topology.scenario if step.setting not in ("period", "gain"))
    free = dataclasses.replace(topology, buses=buses, period=None, scenario=scenario, laws={})

    def worst_gap(gain: float) -> float:
        stages = _stages(plan(override(free, None, gain, 1.0)).topology)
        return max(_gap(parts) or 0.0 for _, parts in stages)

    gain = plan(override(free, None, None, None)).topology.law.parameters["gain"]
    while worst_gap(gain) > gap:
        gain *= 4
        if gain > 1e8:
            raise ValueError("no usable gain comes that close; use --law exact")
    gain = significant(boundary(lambda k: worst_gap(k) <= gap, gain, gain / 4, 8), 2, math.ceil)
    planned = plan(override(free, None, gain, None)).topology
    assert planned.period
    period = significant(min(1.0, 0.9 * _margin(_worst_cases(planned))) * planned.period, 2, math.floor)
    if period < MIN_PERIOD:
        raise ValueError(f"that needs a gain of {gain:g} and a period under a microsecond; use --law exact")
    own = any(bus.period or bus.gain for bus in topology.buses.values())
    return {"gain": gain, "period": period, "gap": worst_gap(gain), "replaces_bus_periods": own}
