"""Lines under `network: ac`, in MATPOWER's model of a branch.

The lines of an edge act as one series impedance, with a shunt at each end and a transformer at one. Each end holds half
of that impedance, r + jx. Its bus has the squared voltage v, which is u = v/tap² behind the transformer, and exports
p + jq into it. With l = (p² + q²)/u, the middle of the edge then has

    P = p − r·l        Q = q − x·l        V² = u − 2(r·p + x·q) + (r² + x²)·l
    angle = θ − shift − atan2(x·p − r·q, u − r·p − x·q)

A dispatch is an exact AC power flow if the two ends' powers cancel there, and their voltages and angles agree. Powers
are in MW and Mvar and voltages are per unit, so r and x are per unit on a base of 1 MVA.
"""

import math
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from .ac_bus import AcData, AcState
from .lines import TIE, BusPair, Line, by_neighbour

LEAST_SQUARE = 0.04  # of a voltage; a search may pass through lower ones, at which currents would have no bound

_HELD_BAND = 2.5e-4  # per unit, by which a voltage that is held for a silent neighbour may move

Boundary = tuple[float, float, float]  # an end's p, q and v
Slopes = tuple[float, float, float]  # against p, q and v


class Middle(NamedTuple):
    """The middle of an edge, as one end has it."""

    active: float
    reactive: float
    square: float  # of its voltage
    angle: float  # radians

    def gaps(self, other: "Middle") -> "Middle":
        """By how much each value misses that of the edge's other end."""
        return Middle(
            abs(self.active + other.active),
            abs(self.reactive + other.reactive),
            abs(self.square - other.square),
            abs(self.angle - other.angle),
        )


class Terminal(NamedTuple):
    """Where one line meets a bus. The bus puts share·(p + jq) + shunt·v into it."""

    line: Line
    share: complex
    shunt: complex

    def power(self, p: float, q: float, v: float) -> complex:
        return self.share * complex(p, q) + self.shunt * v


class HalfLine(NamedTuple):
    """One end's half of an edge."""

    r: float
    x: float
    turns: float  # 1/tap²
    shift: float  # radians
    shunt: complex  # the MW and Mvar that it takes at 1 per unit, beside the series impedance
    terminals: tuple[Terminal, ...]
    angle_limit: Slopes | None  # its bus leads the other by no more than is allowed while these add up to at most 0

    @property
    def impedance(self) -> float:
        """The size of the whole edge's."""
        return 2 * math.hypot(self.r, self.x)

    def middle(self, p: float, q: float, v: float, angle: float) -> Middle:
        r = self.r
        x = self.x
        u = max(v, LEAST_SQUARE) * self.turns
        current = (p * p + q * q) / u
        drop = r * p + x * q
        return Middle(
            p - r * current,
            q - x * current,
            u - 2 * drop + (r * r + x * x) * current,
            angle - self.angle_drop(p, q, v),
        )

    def angle_drop(self, p: float, q: float, v: float) -> float:
        """The radians by which the middle lags the bus."""
        u = max(v, LEAST_SQUARE) * self.turns
        return self.shift + math.atan2(self.x * p - self.r * q, u - self.r * p - self.x * q)

    def middle_of(self, state: AcState, neighbour: str) -> Middle:
        return self.middle(*state.exports[neighbour], state.voltage**2, math.radians(state.angle))

    def slopes(self, p: float, q: float, v: float) -> tuple[Slopes, Slopes, Slopes, Slopes]:
        """How each value of `middle` changes. The first three are in proportion to p, q and v taken together."""
        r = self.r
        x = self.x
        turns = self.turns
        u = max(v, LEAST_SQUARE) * turns
        size = r * r + x * x
        by_p = 2 * p / u  # the slopes of l
        by_q = 2 * q / u
        by_v = -(p * p + q * q) / (u * u) * turns
        along = u - r * p - x * q
        across = x * p - r * q
        length = along * along + across * across or 1.0
        return (
            (1 - r * by_p, -r * by_q, -r * by_v),
            (-x * by_p, 1 - x * by_q, -x * by_v),
            (size * by_p - 2 * r, size * by_q - 2 * x, turns + size * by_v),
            (-(along * x + across * r) / length, (along * r - across * x) / length, across * turns / length),
        )

    def angle_excess(self, p: float, q: float, v: float) -> float:
        """About the radians by which the angle across the edge is past its limit, which is negative within it."""
        if self.angle_limit is None:
            return -math.inf
        by_p, by_q, by_v = self.angle_limit
        return by_p * p + by_q * q + by_v * v

    def loss(self, p: float, q: float, v: float) -> float:
        """The MW that are lost between the bus and the middle."""
        return self.r * (p * p + q * q) / (max(v, LEAST_SQUARE) * self.turns) + self.shunt.real * v


def half_line(bus: str, lines: Sequence[Line]) -> HalfLine:
    """The half that `bus` holds of an edge whose lines have reactances. Raises ValueError if they make no one edge."""
    first = min(lines, key=lambda line: line.order)  # whose transformer both ends take for the edge's
    near, far = _taps(bus, first)
    if any(abs(_lead(bus, line) - _lead(bus, first)) > 1e-9 for line in lines):
        raise ValueError(f"the parallel lines {first} have different shifts; put a bus in the middle of one")
    ratios = [near * far / line.tap for line in lines]
    own = [line.base / (complex(line.resistance or 0.0, line.reactance or 0.0) or 1j * TIE) for line in lines]
    admittance = sum(each * ratio for each, ratio in zip(own, ratios, strict=True))
    if abs(admittance) <= 1e-9 * sum(map(abs, own)):
        raise ValueError(f"the impedances of the parallel lines {first} cancel; correct one")
    terminals: list[Terminal] = []
    for line, series, ratio in zip(lines, own, ratios, strict=True):
        turns = _taps(bus, line)[0] ** -2
        shunt = series * (turns - ratio * near**-2) + 0.5j * (line.charging or 0.0) * line.base * turns
        terminals.append(Terminal(line, (series * ratio / admittance).conjugate(), shunt.conjugate()))
    impedance = 1 / admittance
    return HalfLine(
        r=impedance.real / 2,
        x=impedance.imag / 2,
        turns=near**-2,
        shift=math.radians(first.shift) if first.start == bus else 0.0,
        shunt=sum((terminal.shunt for terminal in terminals), 0j),
        terminals=tuple(terminals),
        angle_limit=_angle_limit(bus, lines, impedance, near**-2),
    )


def _taps(bus: str, line: Line) -> tuple[float, float]:
    """At this end, and at the other."""
    if line.start == bus:
        return line.tap, 1.0
    return 1.0, line.tap


def _lead(bus: str, line: Line) -> float:
    """The degrees by which a line's shift puts this bus ahead of the other."""
    return line.shift if line.start == bus else -line.shift


def _angle_limit(bus: str, lines: Sequence[Line], impedance: complex, turns: float) -> Slopes | None:
    """The angle across the impedance is that of u − conj(impedance)·(p + jq), so its limit is linear in p, q and v."""
    limits = [line.angle_max for line in lines if line.start == bus and line.angle_max is not None]
    limits += [-line.angle_min for line in lines if line.start != bus and line.angle_min is not None]
    most = min(limits, default=math.inf) - _lead(bus, lines[0])
    if most >= 90:  # past which a line carries no more
        return None
    sine = math.sin(math.radians(most))
    cosine = math.cos(math.radians(most))
    r = impedance.real
    x = impedance.imag
    return x * cosine + r * sine, x * sine - r * cosine, -turns * sine


def is_wire(lines: Sequence[Line]) -> bool:
    """Whether an edge carries alternating current. Any other is a link, taken for a converter that carries only MW."""
    return bool(lines) and lines[0].reactance is not None


def half_lines(bus: str, lines: Iterable[Line]) -> dict[str, HalfLine]:
    """Each of a bus's edges that is no link, by neighbour."""
    return {other: half_line(bus, group) for other, group in by_neighbour(bus, lines).items() if is_wire(group)}


class AcSite(NamedTuple):
    """One bus with its halves of its lines."""

    data: AcData
    halves: Mapping[str, HalfLine]  # by neighbour

    @classmethod
    def of(cls, bus: str, data: AcData, lines: Iterable[Line]) -> "AcSite":
        return cls(data, half_lines(bus, lines))

    def shunt(self, live: Iterable[str]) -> complex:
        """The MW + j·Mvar that go to earth at 1 per unit: at the bus, and in its lines to these neighbours."""
        own = complex(self.data.conductance, -self.data.susceptance)
        return own + sum(self.halves[name].shunt for name in live)

    def holding(self, boundaries: Mapping[str, Boundary], exported: float) -> AcData:
        """The bus's data while these ends of its lines must stay as they are, so that the far side notices nothing.

        `exported` is the MW that have been added to its demand for them, which bring no reactive load of their own.
        """
        data = self.data
        reactive = sum(q + self.halves[name].shunt.imag * v for name, (_, q, v) in boundaries.items())
        voltage = math.sqrt(max(min(v for _, _, v in boundaries.values()), 0.0))
        voltage = min(max(voltage, data.min_voltage), data.max_voltage)
        return replace(
            data,
            min_voltage=max(data.min_voltage, voltage - _HELD_BAND),
            max_voltage=min(data.max_voltage, voltage + _HELD_BAND),
            reactive_demand=data.reactive_demand + reactive - data.reactive_ratio * exported,
            held_for=min(boundaries),
        )

    def loss(self, state: AcState) -> float:
        """The MW that its halves lose, and that its shunt takes beyond what its demand allows for."""
        v = state.voltage**2
        lost = math.fsum(self.halves[name].loss(p, q, v) for name, (p, q) in state.exports.items())
        return lost + self.data.conductance * (v - 1)


def outwards(neighbours: Mapping[str, Iterable[str]], references: Container[str]) -> dict[str, str | None]:
    """The bus that feeds each bus, along the shortest ways from a reference. Each comes after its feeder.

    Among the buses that are joined, one has None: the first reference or, if they have none, the first bus.
    """
    upstream: dict[str, str | None] = {}
    for first in sorted(neighbours, key=lambda name: name not in references):
        if first in upstream:
            continue
        upstream[first] = None
        order = [first]
        for name in order:
            for other in neighbours[name]:
                if other not in upstream:
                    upstream[other] = name
                    order.append(other)
    return upstream


def upstream_of(sites: Mapping[str, AcSite]) -> dict[str, str | None]:
    """`outwards`, along the lines of these sites."""
    references = {name for name, site in sites.items() if site.data.reference}
    return outwards({name: site.halves for name, site in sites.items()}, references)


def ac_sites(buses: Mapping[str, AcData], edges: Mapping[BusPair, Sequence[Line]]) -> dict[str, AcSite]:
    """The buses of an island that are on a line. One that has only links has no voltage."""
    halves: dict[str, dict[str, HalfLine]] = {name: {} for name in buses}
    for (a, b), lines in edges.items():
        if is_wire(lines):
            halves[a][b] = half_line(a, lines)
            halves[b][a] = half_line(b, lines)
    return {name: AcSite(buses[name], own) for name, own in halves.items() if own}
