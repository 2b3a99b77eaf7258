"""Choosing what a topology leaves open: the period, and each law's parameters.

A bus gets a few numbers that describe the scale of its grid, and never the answer.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from msgspec.structs import replace

from ...nodes.bus.data import in_range
from ...nodes.dispatch.laws import LAWS, Central, Exact, Law, LeeShim
from ...nodes.dispatch.laws.law import MAX_PERIOD
from ...nodes.dispatch.model.generator import LIMIT
from ...nodes.dispatch.model.supply import Supply
from ...nodes.framework.text import quoted, suggest
from ...nodes.framework.timers import MIN_PERIOD
from ..model.assignment import BusAssignment
from ..model.graphs import Buses, diagonal, islands, laplacian, largest_eigenvalue
from ..model.topology import LawSpec, Topology, edges_among
from .exact_tuning import devices_of, exact_parameters
from .scale import significant
from .stability import slopes

# Steps and edge messages a second that one core of a slow laptop carries with room to spare.
_BUDGET = 60_000
_PERIODS = (0.005, 0.01, 0.02, 0.05, 0.1)
_PLANNING_PERIODS = (0.2, 0.5, 1.0)  # a plan has minutes to settle, so it may go slower still
# What things cost, against a plain step or message.
_LINE_EFFORT = 1.5  # a step or message with lines
_INTERVAL_EFFORT = 0.5  # each interval's part of one, since the intervals share a message
_DEVICE_EFFORT = 4.0  # a battery or a ramp, in each interval
_SAFETY = 0.8  # of the largest stable period


@dataclass(frozen=True)
class TunedFleet:
    """A topology in which every bus has its period, and each bus's law parameters."""

    topology: Topology
    parameters: dict[str, dict[str, Any]]

    @property
    def state_period(self) -> float:
        """A state costs as much as three steps, so a very large fleet, or one with plans, sends one in five periods."""
        count = len(self.topology.buses)
        if self.topology.horizon or count > 1000:
            return min(max(5 * (self.topology.period or 0), 0.1), 0.5)
        return 0.05 if count <= 100 else 0.1

    def assignment(self, name: str) -> BusAssignment:
        topology = self.topology
        law = replace(topology.law, parameters=self.parameters[name])
        private = topology.telemetry == "price"
        return BusAssignment(
            topology.buses[name], law, private, self.state_period, topology.network, topology.agreement
        )


def default_period(buses: Buses, effort: float = 1.0) -> float:
    """The shortest round period that one core can keep up. `effort` is what a step costs, against one with no lines."""
    load = effort * (len(buses) + 2 * len(edges_among(buses)))
    periods = _PERIODS
    days = [bus.day for bus in buses.values() if bus.day]
    if days:
        load = days[0].horizon.intervals * (_INTERVAL_EFFORT * load + _DEVICE_EFFORT * devices_of(buses))
        periods += _PLANNING_PERIODS
    return next((period for period in periods if load / period <= _BUDGET), periods[-1])


def override(topology: Topology, law: str | None, gain: float | None, period: float | None) -> Topology:
    """Apply the command line's choices. Another law keeps none of the file's parameters but the cap."""
    spec = topology.law
    if law is not None and law != spec.name:
        if law not in LAWS:
            raise ValueError(f"no law {quoted(law)}; {suggest(law, LAWS)}")
        spec = LawSpec(law, {key: value for key, value in spec.parameters.items() if key == "price_cap"})
        topology = dataclasses.replace(topology, buses={n: replace(b, gain=None) for n, b in topology.buses.items()})
    if gain is not None:
        if spec.kind and "gain" not in spec.kind.traits.parameters:
            raise ValueError(f"the {spec.name} law has no gain")
        spec = replace(spec, parameters=spec.parameters | {"gain": in_range("the gain", gain, 1 / LIMIT)})
    if period is not None:
        in_range("the period", period, MIN_PERIOD, MAX_PERIOD)
    return dataclasses.replace(topology, law=spec, period=period or topology.period)


def objections(topology: Topology) -> list[str]:
    """The generators that are outside the paper's assumptions at some stage."""
    found: dict[tuple[str, int], str] = {}
    for buses in (topology.buses, *(stage for _, stage in topology.stages())):
        for name, bus in buses.items():
            for number, generator in enumerate(bus.generators, 1):
                if why := generator.outside_assumptions():
                    found.setdefault((name, number), f"generator {number} of bus {name}: {why}")
    return list(found.values())


def plan(topology: Topology, delay: float = 0.0) -> TunedFleet:
    """Choose all that a topology leaves open. `delay` is how late messages are expected to be, in seconds."""
    law = topology.law
    if law.kind:
        topology.require(law, law.kind)
    if law.kind and not law.kind.traits.linear_costs and (found := objections(topology)):
        more = f" (and {len(found) - 1} more)" if len(found) > 1 else ""
        raise ValueError(f"{law.name} cannot dispatch {found[0]}{more}; use --law exact")
    planned = _TUNINGS.get(law.kind, _untuned)(topology, delay)
    topology, parameters = planned.topology, planned.parameters
    buses = {name: replace(bus, gain=bus.gain or parameters[name].get("gain")) for name, bus in topology.buses.items()}
    return TunedFleet(dataclasses.replace(topology, buses=buses), parameters)


def _untuned(topology: Topology, delay: float) -> TunedFleet:
    """Every bus gets a period, and the law's parameters as the topology gives them."""
    period = topology.period or default_period(topology.buses, 1.0 if topology.network == "none" else _LINE_EFFORT)
    buses = {name: replace(bus, period=bus.period or period) for name, bus in topology.buses.items()}
    return TunedFleet(
        dataclasses.replace(topology, buses=buses, period=period), dict.fromkeys(buses, topology.law.parameters)
    )


def _plan_lee_shim(topology: Topology, delay: float) -> TunedFleet:
    law = topology.law
    gain, period = _tune_lee_shim(topology.buses, law.parameters.get("gain"), topology.period)
    law = replace(law, parameters=law.parameters | {"gain": gain})
    return _untuned(dataclasses.replace(topology, law=law, period=period), delay)


def _plan_central(topology: Topology, delay: float) -> TunedFleet:
    buses = {name: replace(bus, period=None) for name, bus in topology.buses.items()}
    if len(islands(buses)) > 1:
        raise ValueError("the central law has one price, so it needs a connected grid; use --law exact")
    steepest = Supply([g for bus in buses.values() for g in bus.generators]).steepest()
    period = topology.period or _round_period(min(default_period(buses), 1 / max(steepest, 1e-9)))
    return _untuned(dataclasses.replace(topology, buses=buses, period=period), delay)


def _plan_exact(topology: Topology, delay: float) -> TunedFleet:
    planned = _untuned(topology, delay)
    for island in islands(planned.topology.buses):
        chosen = exact_parameters(island, topology.network, delay)
        planned.parameters.update(dict.fromkeys(island, chosen | topology.law.parameters))
    return planned


_TUNINGS: dict[type[Law] | None, Callable[[Topology, float], TunedFleet]] = {
    LeeShim: _plan_lee_shim,
    Central: _plan_central,
    Exact: _plan_exact,
}


def _round_period(period: float) -> float:
    return max(significant(period, 2, math.floor), MIN_PERIOD)


def _tune_lee_shim(buses: Buses, gain: float | None, period: float | None) -> tuple[float, float]:
    """The highest gain, or the longest period, that is stable whatever the generators are doing."""
    steepest = slopes(buses, None)
    longest = max((bus.period or 0.0 for bus in buses.values()), default=0.0)
    if gain is None:
        period = period or _round_period(min(default_period(buses), _SAFETY / max(float(steepest.max()), 1e-9)))
        allowed = 2 * _SAFETY / max(period, longest)
        room = max(allowed - float(steepest.max()), allowed / 10)
        gain = significant(room / max(largest_eigenvalue(laplacian(buses, weighted=False)), 1.0), 2, math.floor)
    if period is None:
        coupled = {name: replace(bus, gain=bus.gain or gain) for name, bus in buses.items()}
        top = largest_eigenvalue(laplacian(coupled, weighted=True) + diagonal(steepest))
        period = _round_period(min(default_period(buses), 2 * _SAFETY / max(top, 1e-9)))
    return gain, period


Plan = TunedFleet
