"""Choosing what a topology leaves open: the period, and each law's parameters.

A bus gets a few numbers that describe the scale of its grid, and never the answer.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from msgspec.structs import replace

from ...nodes.bus.data import BusData, in_range
from ...nodes.dispatch.laws import Central, Exact, Law, LeeShim
from ...nodes.dispatch.laws.law import MAX_PERIOD
from ...nodes.dispatch.model.generator import LIMIT
from ...nodes.dispatch.model.supply import Supply
from ...nodes.framework.timers import MIN_PERIOD
from ..files.topology.keywords import LawChoice, chosen_law
from ..model.assignment import BusAssignment
from ..model.classes import law_class
from ..model.communication import Communication
from ..model.graphs import Buses, diagonal, islands, laplacian, largest_eigenvalue
from ..model.topology import LawSpec, Topology, edges_among, kept_under
from .ac_tuning import ac_parameters
from .exact_tuning import devices_of, exact_parameters
from .own_laws import require_one_language, taken_by
from .scale import significant
from .stability import slopes

# Steps and edge messages a second that one core of a slow laptop carries with room to spare.
_BUDGET = 60_000
_PERIODS = (0.005, 0.01, 0.02, 0.05, 0.1)
_PLANNING_PERIODS = (0.2, 0.5, 1.0)  # a plan has minutes to settle, so it may go slower still
# What things cost, against a plain step or message.
_EFFORTS = {"none": 1.0, "dc": 1.5, "dc-losses": 1.5, "ac": 4.0}  # a step or message under each network model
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
        return BusAssignment(
            data=topology.buses[name],
            law=replace(topology.law_of(name), parameters=self.parameters[name]),
            private=topology.telemetry == "price",
            state_period=self.state_period,
            network=topology.network,
            agreement=topology.agreement,
        )

    def communication_of(self, name: str) -> Communication | None:
        """For a file that holds this bus alone: its edges, if they have directions."""
        if not self.topology.directed:
            return None
        return Communication(tuple(pair for pair in self.topology.edges if name in pair), directed=True)

    def written_out(self) -> Topology:
        """The topology with every tuned parameter in it, so that nothing is left to choose."""
        topology = self.topology
        following = [name for name in topology.buses if name not in topology.laws]
        common = dict(self.parameters[following[0]] if following else topology.law.parameters)
        for name in following:
            own = self.parameters[name]
            common = {key: value for key, value in common.items() if key in own and own[key] is value}
        laws: dict[str, LawSpec] = {}
        for name, own in self.parameters.items():
            if name in topology.laws:
                laws[name] = replace(topology.laws[name], parameters=own)
            elif len(own) > len(common):
                laws[name] = LawSpec("", {key: value for key, value in own.items() if key not in common})
        buses = {name: self._without_the_fleets(bus) for name, bus in topology.buses.items()}
        return dataclasses.replace(topology, buses=buses, law=replace(topology.law, parameters=common), laws=laws)

    def _without_the_fleets(self, bus: BusData) -> BusData:
        """A period or a gain that is not the bus's own stays open to --period and --gain."""
        if bus.period == self.topology.period:
            bus = replace(bus, period=None)
        if bus.gain == self.parameters[bus.id].get("gain"):
            bus = replace(bus, gain=None)
        return bus


def default_period(buses: Buses, effort: float = 1.0) -> float:
    """The shortest round period that one core can keep up. `effort` is what a step costs, against one with no lines."""
    load = effort * (len(buses) + 2 * len(edges_among(buses)))
    periods = _PERIODS
    days = [bus.day for bus in buses.values() if bus.day]
    if days:
        load = days[0].horizon.intervals * (_INTERVAL_EFFORT * load + _DEVICE_EFFORT * devices_of(buses))
        periods += _PLANNING_PERIODS
    return next((period for period in periods if load / period <= _BUDGET), periods[-1])


def override(topology: Topology, law: LawChoice | None, gain: float | None, period: float | None) -> Topology:
    """Apply the command line's choices. Another law keeps none of the file's parameters but the cap."""
    before = topology.law
    spec = before if law is None else chosen_law(law, before)
    if (spec.name, spec.source) != (before.name, before.source):
        cap = {key: value for key, value in before.parameters.items() if key == "price_cap"}
        spec = replace(spec, parameters=cap | spec.parameters)
        buses = {name: replace(bus, gain=None) for name, bus in topology.buses.items()}
        topology = dataclasses.replace(topology, buses=buses, laws=kept_under(spec, topology))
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


def plan(topology: Topology, delay: float = 0.0, *, imports: bool = True) -> TunedFleet:
    """Choose all that a topology leaves open. `delay` is how late messages are expected to be, in seconds.

    A user's law is tuned as the law that it extends. Without `imports` it is not loaded, and so not tuned.
    """
    fleet_kind = _class_of(topology.law, imports)
    kinds = dict.fromkeys(topology.buses, fleet_kind)
    kinds |= {name: _class_of(topology.law_of(name), imports) for name in topology.laws}
    for name, kind in kinds.items():
        if topology.directed and kind and not kind.traits.directed:
            topology = topology.both_ways(f"the {topology.law_of(name).name} law")
    if topology.communication:
        topology = dataclasses.replace(topology, buses=topology.communication.laid_over(topology.buses))
    _require(topology, kinds)
    topology = _with_gains(topology, {name: own.parameters for name, own in topology.laws.items()})

    planned = _tuned(topology, fleet_kind, delay)
    parameters = dict(planned.parameters)
    by_ancestor = {_ancestor(fleet_kind): planned}
    for name, kind in kinds.items():
        law = topology.law_of(name)
        if kind is None:
            parameters[name] = law.parameters
        elif law.source or name in topology.laws:
            ancestor = _ancestor(kind)
            if ancestor not in by_ancestor:
                by_ancestor[ancestor] = _tuned(dataclasses.replace(planned.topology, law=LawSpec()), kind, delay)
            inherited = _inherited(kind, fleet_kind, topology.law.parameters)
            tuned = by_ancestor[ancestor].parameters[name]
            left_open = {key: tuned[key] for key in tuned if key not in topology.law.parameters | law.parameters}
            parameters[name] = taken_by(kind, left_open, tuned=True) | inherited | law.parameters
    return TunedFleet(_with_gains(planned.topology, parameters), parameters)


def _class_of(law: LawSpec, imports: bool) -> type[Law] | None:
    return law_class(law) if imports else law.kind or law.given


def _ancestor(kind: type[Law] | None) -> type[Law] | None:
    """The law of ours whose tuning it gets."""
    return next((each for each in _TUNINGS if kind and issubclass(kind, each)), None)


def _tuned(topology: Topology, kind: type[Law] | None, delay: float) -> TunedFleet:
    ancestor = _ancestor(kind)
    return _TUNINGS[ancestor](topology, delay) if ancestor else _untuned(topology, delay)


def _inherited(kind: type[Law], fleet_kind: type[Law] | None, given: dict[str, Any]) -> dict[str, Any]:
    """The fleet's own parameters that mean the same to a bus's law."""
    ancestor = _ancestor(kind)
    shared = {"price_cap"}
    if fleet_kind and issubclass(kind, fleet_kind):
        shared |= given.keys()
    elif ancestor and ancestor is _ancestor(fleet_kind):
        shared |= ancestor.traits.parameters.keys()
    return taken_by(kind, {key: value for key, value in given.items() if key in shared}, tuned=False)


def _with_gains(topology: Topology, parameters: Mapping[str, Mapping[str, Any]]) -> Topology:
    """Each of these buses that has no gain of its own takes that of its law."""
    buses = dict(topology.buses)
    for name, own in parameters.items():
        buses[name] = replace(buses[name], gain=buses[name].gain or own.get("gain"))
    return dataclasses.replace(topology, buses=buses)


def _require(topology: Topology, kinds: Mapping[str, type[Law] | None]) -> None:
    """Refuse a fleet that its laws cannot run."""
    for kind, name in {kind: name for name, kind in kinds.items()}.items():
        if kind:
            topology.require(topology.law_of(name), kind)
    law = topology.law
    if law.kind and not law.kind.traits.linear_costs and not topology.laws and (found := objections(topology)):
        more = f" (and {len(found) - 1} more)" if len(found) > 1 else ""
        raise ValueError(f"{law.name} cannot dispatch {found[0]}{more}; use --law exact")
    if topology.laws and law.kind and law.kind.traits.coordinator:
        raise ValueError(f"the {law.name} law has one price for every bus, so no bus can have a law of its own")
    if topology.laws:
        require_one_language(topology, kinds)


def _untuned(topology: Topology, delay: float) -> TunedFleet:
    """Every bus gets a period, and the law's parameters as the topology gives them."""
    period = topology.period or default_period(topology.buses, _EFFORTS[topology.network])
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
        by_bus = ac_parameters(island, chosen, delay) if topology.network == "ac" else dict.fromkeys(island, chosen)
        planned.parameters.update({name: own | topology.law.parameters for name, own in by_bus.items()})
    return planned


_TUNINGS: dict[type[Law], Callable[[Topology, float], TunedFleet]] = {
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
