"""A fleet as a file describes it, and as its scenario changes it."""

import bisect
import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import msgspec

from ...nodes.bus.changes import change
from ...nodes.bus.data import BusData
from ...nodes.bus.messages import AgreementTerms
from ...nodes.bus.setting import Setting
from ...nodes.dispatch.laws import DEFAULT_LAW, LAWS, Law
from ...nodes.dispatch.model.horizon import Horizon
from ...nodes.dispatch.model.lines import BusPair, Line, Network, in_service
from .communication import Communication, Impairments

if TYPE_CHECKING:
    from ...nodes.devices.specs import Wiring
    from ...nodes.dispatch.model.ac_bus import AcBus
    from ...nodes.feeds.origin import Origins

FORMAT = 1


class LawSpec(msgspec.Struct, frozen=True, omit_defaults=True):
    """`source` is `file.py:Class` or `module:Class`, for a user's own law.

    A bus's own law that has no `name` is the fleet's, with these parameters.
    """

    name: str = DEFAULT_LAW
    parameters: dict[str, Any] = {}
    source: str | None = None
    given: Any = None  # the class itself, if a program gave it and not its source

    @property
    def kind(self) -> type[Law] | None:
        """The class of one of gridfleet's own laws. A user's may have any name, and is loaded only to run it."""
        return None if self.source else LAWS.get(self.name)

    def require_no_coordinator(self) -> None:
        if self.kind and self.kind.traits.coordinator:
            raise ValueError(f"the {self.name} law needs a coordinator, so it runs only in `simulate`")

    def require(self, kind: type[Law], network: Network, *, private: bool, planning: bool) -> None:
        """Refuse a fleet that this law, whose class is `kind`, cannot run."""
        if planning and not kind.traits.horizon:
            raise ValueError(f"the {self.name} law cannot plan over a horizon; use --law {DEFAULT_LAW}")
        if private and kind.traits.reveals_costs:
            raise ValueError(
                f"the {self.name} law shows costs to a neighbour, which `telemetry: price` forbids; "
                f"use --law {DEFAULT_LAW}"
            )
        if network != "none" and not kind.traits.lines:
            raise ValueError(
                f"the {self.name} law cannot keep within line limits; use --law {DEFAULT_LAW}, or --network none"
            )
        if network == "ac" and not kind.traits.ac:
            raise ValueError(f"the {self.name} law cannot hold voltages; use --law {DEFAULT_LAW}, or --network dc")
        if network == "dc-losses" and not kind.traits.line_losses:
            raise ValueError(f"the {self.name} law cannot count line losses; use --law {DEFAULT_LAW}, or --network dc")


class NodeSpec(msgspec.Struct, frozen=True):
    name: str
    source: str
    parameters: dict[str, Any] = {}


class Step(NamedTuple):
    """One command of a scenario. An edge's runs from `target` to `other`, and with neither it is for every edge."""

    at: float
    kind: Literal["bus", "node", "edge"]
    target: str
    setting: str
    value: Any
    other: str = ""


class Caveats(NamedTuple):
    """What a reader found in a case's lines, which counts only where the lines do."""

    faults: tuple[tuple[str, int | None, str], ...] = ()  # file, line and message
    notes: tuple[str, ...] = ()
    resistances: tuple[tuple[str, int | None, str], ...] = ()  # faults that count under `dc-losses` and in AC
    ac: tuple[tuple[str, int | None, str], ...] = ()  # and those that count only in AC


@dataclass(frozen=True)
class Topology:
    """Make one with `load` or `from_networkx`. `notes` holds what the reader assumed or left out."""

    name: str
    buses: Mapping[str, BusData]
    law: LawSpec = field(default_factory=LawSpec)
    period: float | None = None
    scenario: tuple[Step, ...] = ()
    nodes: tuple[NodeSpec, ...] = ()
    telemetry: Literal["full", "price"] = "full"
    duration: float | None = None
    notes: tuple[str, ...] = field(default=(), compare=False)
    network: Network = "none"
    caveats: Caveats = field(default=Caveats(), compare=False)
    rows: tuple[float, ...] = field(default=(), compare=False)  # the times of a demand profile's
    agreement: AgreementTerms | None = None
    forecast_files: tuple[str, ...] = field(default=(), compare=False)
    ac: Mapping[str, "AcBus"] = field(default_factory=dict[str, "AcBus"])  # by bus, for `network: ac` and the AC check
    wiring: "Wiring | None" = None  # its real devices, and Home Assistant
    origins: Mapping[str, "Origins"] = field(default_factory=dict[str, "Origins"], compare=False)  # by bus
    laws: Mapping[str, LawSpec] = field(default_factory=dict[str, LawSpec])  # of the buses that have their own
    communication: Communication | None = None  # who talks, if not the buses that edges and lines join
    impairments: Impairments = field(default_factory=dict[BusPair, Mapping[str, float]])

    def __repr__(self) -> str:
        return f"<Topology {self.name!r}: {len(self.buses)} buses, {len(self.edges)} edges>"

    @property
    def edges(self) -> list[tuple[str, str]]:
        """The pairs of buses that talk."""
        if self.communication:
            return self.communication.pairs(list(self.buses))
        return edges_among(self.buses)

    @property
    def directed(self) -> bool:
        return self.communication is not None and self.communication.directed

    def both_ways(self, needed_by: str) -> "Topology":
        """The topology without its directions, and with a note of that, if they are optional."""
        if not (self.communication and self.communication.optional):
            return self
        note = f"the graph's directions are left out, since {needed_by} needs every edge to carry messages both ways"
        return dataclasses.replace(self, communication=None, notes=(*self.notes, note))

    @property
    def has_impaired_edges(self) -> bool:
        """Whether the file or its scenario gives an edge a delay or a loss."""
        return bool(self.impairments) or any(step.kind == "edge" for step in self.scenario)

    def law_of(self, bus: str) -> LawSpec:
        own = self.laws.get(bus)
        if own is None:
            return self.law
        if own.name:
            return own
        return msgspec.structs.replace(self.law, parameters=self.law.parameters | own.parameters)

    @property
    def horizon(self) -> Horizon | None:
        """Every bus holds the same one, or none does."""
        return next((bus.day and bus.day.horizon for bus in self.buses.values()), None)

    def require(self, law: LawSpec, kind: type[Law]) -> None:
        law.require(kind, self.network, private=self.telemetry == "price", planning=self.horizon is not None)
        if self.directed and not kind.traits.directed:
            raise ValueError(
                f"the {law.name} law needs every edge to carry messages both ways; make the graph undirected, or use a "
                "law with the trait `directed`, such as that of `gridfleet example push-sum`"
            )

    @property
    def lines(self) -> list[Line]:
        """In the input's order, with any that lead to a bus which runs elsewhere."""
        buses = self.buses
        own = (x for name, bus in buses.items() for x in bus.lines if name == x.start or x.start not in buses)
        return sorted(own, key=lambda line: line.order)

    def stages(self) -> Iterator[tuple[float, dict[str, BusData]]]:
        """The buses that are online at the start, and from each of the scenario's times on."""
        buses = dict(self.buses)
        yield 0.0, {name: bus for name, bus in buses.items() if bus.online}
        for at, steps in itertools.groupby((s for s in self.scenario if s.kind == "bus"), lambda s: s.at):
            for step in steps:
                buses[step.target] = after(buses[step.target], step)
            yield at, {name: bus for name, bus in buses.items() if bus.online}


def kept_under(law: LawSpec, topology: Topology) -> dict[str, LawSpec]:
    """The buses' own laws once the fleet's is `law`. Mere parameters of the fleet's former law go with it."""
    is_the_same = (law.name, law.source) == (topology.law.name, topology.law.source)
    return {name: own for name, own in topology.laws.items() if own.name or is_the_same}


def paced(topology: Topology, pace: float) -> Topology:
    """Each row of the profile, or else each time of the scenario, lasts `pace`. Other steps keep their places."""
    if horizon := topology.horizon:
        return _repaced(topology, horizon, pace)
    rows = sorted({0.0, *(topology.rows or (step.at for step in topology.scenario))})
    if len(rows) < 2:
        return topology

    def moved(at: float) -> float:
        n = min(bisect.bisect_right(rows, at), len(rows) - 1)
        return round(pace * (n - 1 + (at - rows[n - 1]) / (rows[n] - rows[n - 1])), 9)

    scenario = tuple(step._replace(at=moved(step.at)) for step in topology.scenario)
    return dataclasses.replace(topology, scenario=scenario, duration=topology.duration and moved(topology.duration))


def _repaced(topology: Topology, horizon: Horizon, pace: float) -> Topology:
    """A scenario that was written for the file's own pace keeps to its intervals."""
    replace = msgspec.structs.replace
    scale = 1.0 if horizon.pace == horizon.step else pace / horizon.pace
    horizon = replace(horizon, pace=pace)
    return dataclasses.replace(
        topology,
        buses={n: replace(bus, day=bus.day and replace(bus.day, horizon=horizon)) for n, bus in topology.buses.items()},
        scenario=tuple(step._replace(at=round(step.at * scale, 9)) for step in topology.scenario),
        duration=topology.duration and round(topology.duration * scale, 9),
    )


def weights(buses: Mapping[str, BusData], *, evenly: bool = False) -> dict[str, float]:
    """By which the buses share a total demand: their own demands, or `evenly` where they have none."""
    demands = {name: bus.demand for name, bus in buses.items() if bus.demand and bus.online}
    if not demands and (evenly or len(buses) == 1):
        return dict.fromkeys(buses, 1.0)
    return demands if math.fsum(demands.values()) > 0 else {}


def shared_out(buses: Mapping[str, BusData], total: float, *, evenly: bool = False) -> dict[str, BusData]:
    if any(bus.day for bus in buses.values()):
        raise ValueError("a total demand cannot be shared out among forecasts; change them, or horizon.demand_factor")
    if not (shares := weights(buses, evenly=evenly)):
        raise ValueError("a total demand is shared out by the buses' own demands, which must add up to more than 0")
    whole = math.fsum(shares.values())
    return {
        name: change(bus, "demand", total * shares[name] / whole)[0] if name in shares else bus
        for name, bus in buses.items()
    }


def after(bus: BusData, step: Step) -> BusData:
    """A bus after a step. Raises Refused. A period or gain that is not yet chosen stays so."""
    if step.setting in ("period", "gain") and isinstance(step.value, str) and getattr(bus, step.setting) is None:
        change(msgspec.structs.replace(bus, **{step.setting: 1.0}), step.setting, step.value)
        return bus
    return change(bus, step.setting, step.value)[0]


def edges_among(buses: Mapping[str, BusData]) -> list[tuple[str, str]]:
    """Each edge once: one end names the other, and neither has switched it off."""
    edges: dict[tuple[str, str], None] = {}
    for name, bus in buses.items():
        for other in bus.neighbours:
            if other in buses and name not in buses[other].cut and (other, name) not in edges:
                edges[name, other] = None
    return list(edges)


def channels_of(
    buses: Mapping[str, BusData], communication: Communication | None, scenario: Sequence[Step]
) -> set[BusPair]:
    """Each sender and receiver between which messages may pass, at the start or once a step has linked them."""
    both_ways = [(name, other) for name, bus in buses.items() for other in bus.neighbours]
    one_way: list[BusPair] = []
    if communication and communication.directed:
        both_ways = []
        one_way = communication.pairs(list(buses))
    elif communication:
        both_ways = communication.pairs(list(buses))
    for step in scenario:
        if step.kind == "bus" and step.value is True and (setting := Setting.parse(step.setting)).key == "link":
            both_ways.append((step.target, setting.target))
    return {*one_way, *both_ways, *((second, first) for first, second in both_ways)}


def lines_among(buses: Mapping[str, BusData]) -> dict[BusPair, list[Line]]:
    return in_service({name: bus.lines for name, bus in buses.items()}, edges_among(buses))
