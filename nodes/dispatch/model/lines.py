"""Lines in MATPOWER's DC model, where a branch carries b·(θ_from − θ_to − shift) with b = base / (x·tap)."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Literal, NamedTuple

import msgspec
from msgspec.structs import replace

from .generator import LIMIT, Number

Network = Literal["none", "dc", "dc-losses", "ac"]
NETWORKS: tuple[Network, ...] = ("none", "dc", "dc-losses", "ac")
LOSSY: tuple[Network, ...] = ("dc-losses", "ac")  # those in which lines lose power
BusPair = tuple[str, str]

DEFAULT_BASE = 100.0  # MVA
TIE = 1e-7  # per unit; stands in for a reactance of zero, which ties its two angles

_End = Annotated[str, msgspec.Meta(max_length=64)]


def fullest(networks: Iterable[Network]) -> Network:
    """Of several network models, the one that leaves out least."""
    return NETWORKS[max(map(NETWORKS.index, networks), default=0)]


class Line(msgspec.Struct, frozen=True, omit_defaults=True, gc=False):
    """With no reactance it is a link, whose flow is free to choose. Angles are in degrees, and None is no limit."""

    start: _End = msgspec.field(name="from")
    end: _End = msgspec.field(name="to")
    reactance: Number | None = None  # per unit on `base`
    limit: Number | None = None  # MW; under `network: ac`, MVA at either end
    tap: Number = 1.0
    shift: Number = 0.0
    angle_min: Number | None = None
    angle_max: Number | None = None
    base: Number = DEFAULT_BASE
    number: Annotated[int, msgspec.Meta(ge=0, le=10**9)] = 0  # its place in the input, from 1
    resistance: Number | None = None  # per unit on `base`; it counts under `dc-losses` and `ac`, and in the AC check
    charging: Number | None = None  # its whole susceptance to earth, likewise; `dc-losses` leaves it out

    def __str__(self) -> str:
        return f"{self.start}–{self.end}"

    def other(self, bus: str) -> str:
        return self.end if bus == self.start else self.start

    @property
    def susceptance(self) -> float:
        """MW for each radian, or 0 for a link."""
        return 0.0 if self.reactance is None else self.base / ((self.reactance or TIE) * self.tap)

    @property
    def loss_factor(self) -> float:
        """It loses this many MW for each MW² at its middle. A negative resistance counts as none."""
        return max(self.resistance or 0.0, 0.0) / self.base

    @property
    def order(self) -> tuple[float, str, str]:
        """A key that tells it from every other line, and sorts lines as the input had them."""
        return self.number or math.inf, self.start, self.end

    def fault(self) -> tuple[str, str] | None:
        """The key at fault and why, with the fix."""
        if self.start == self.end:
            return "to", f"it joins bus {self.start} to itself; name another bus, or remove it"
        for key in ("reactance", "limit", "tap", "shift", "angle_min", "angle_max", "base", "resistance", "charging"):
            if not abs(getattr(self, key) or 0.0) <= LIMIT:
                return key, f"its {key} is {getattr(self, key):g}; give a number"
        if (self.limit or 0.0) < 0:
            return "limit", f"its limit is {self.limit:g} MW; a limit holds both ways, so give it with no sign"
        if min(self.tap, self.base) < 1 / LIMIT:
            return "tap" if self.tap < self.base else "base", "its tap and base must be above 0"
        if self.reactance is None:
            if (self.tap, self.shift, self.angle_min, self.angle_max) != (1.0, 0.0, None, None):
                return "reactance", "a tap, a shift or an angle limit needs a reactance; give one"
        elif not 1 / LIMIT <= abs(self.susceptance) <= 1e6 * LIMIT:
            return "reactance", f"its reactance of {self.reactance:g} is out of range; write 0 for a tie"
        if self.angle_min is not None and self.angle_max is not None and self.angle_min > self.angle_max:
            return "angle_min", "its angle_min is above its angle_max; swap them"
        return None


class Corridor(NamedTuple):
    """All the lines of one edge, from one end: it exports susceptance·(θ − θ_other) + offset, from low to high MW."""

    susceptance: float = 0.0
    offset: float = 0.0
    low: float = -math.inf
    high: float = math.inf


def corridor(bus: str, lines: Sequence[Line]) -> Corridor:
    """The lines of one edge taken together, as `bus` sees them. Raises ValueError if they cannot share an edge."""
    links = [line for line in lines if line.reactance is None]
    if len(links) == len(lines):
        limit = math.fsum(math.inf if line.limit is None else line.limit for line in links) if links else math.inf
        return Corridor(0.0, 0.0, -limit, limit)
    if links:
        raise ValueError("a link with no reactance cannot share an edge with a line; put a bus in the middle of it")
    total = offset = size = 0.0
    least, most = -math.inf, math.inf  # of θ − θ_other
    for line in lines:
        b, sign = line.susceptance, 1.0 if line.start == bus else -1.0
        shift = sign * math.radians(line.shift)
        total, offset, size = total + b, offset - b * shift, size + abs(b)
        if line.limit is not None:
            least, most = max(least, shift - line.limit / abs(b)), min(most, shift + line.limit / abs(b))
        low = -math.inf if line.angle_min is None else math.radians(line.angle_min)
        high = math.inf if line.angle_max is None else math.radians(line.angle_max)
        least, most = max(least, low if sign > 0 else -high), min(most, high if sign > 0 else -low)
    if abs(total) <= 1e-9 * size:
        raise ValueError("the reactances of these parallel lines cancel; correct one")
    if least > most:
        raise ValueError("no angle across this edge keeps within all its ratings and angle limits; loosen one")
    return Corridor(total, offset, *sorted((total * least + offset, total * most + offset)))


class EdgeLoss(NamedTuple):
    """One end's half of what an edge's lines lose: k·(f − centre)² + least MW, while it exports f.

    `centre` and `least` are zero unless parallel lines have different shifts, which drive a flow round them.
    """

    k: float
    centre: float = 0.0
    least: float = 0.0

    def at(self, flow: float) -> float:
        return self.k * (flow - self.centre) ** 2 + self.least

    def slope(self, flow: float) -> float:
        return 2 * self.k * (flow - self.centre)


def edge_loss(bus: str, lines: Sequence[Line]) -> EdgeLoss | None:
    """The loss of one edge's lines as `bus` sees it, or None if they lose nothing."""
    if not any(line.loss_factor for line in lines):
        return None
    shifted = [-line.susceptance * math.radians(line.shift) * (1 if line.start == bus else -1) for line in lines]
    # Each line carries its share of the edge's flow, and a flow round the others that does not depend on that.
    terms = [
        (line.loss_factor / 2, share, own - share * math.fsum(shifted))
        for line, share, own in zip(lines, shares(lines), shifted, strict=True)
    ]
    k = math.fsum(factor * share**2 for factor, share, _ in terms)
    if not k:
        return None
    centre = -math.fsum(factor * share * circling for factor, share, circling in terms) / k
    least = math.fsum(factor * (share * centre + circling) ** 2 for factor, share, circling in terms)
    return EdgeLoss(k, centre + 0.0, least)


def edge_losses(bus: str, lines: Iterable[Line]) -> dict[str, EdgeLoss]:
    """Each of a bus's edges that loses power, by neighbour."""
    return {other: loss for other, group in by_neighbour(bus, lines).items() if (loss := edge_loss(bus, group))}


def losses_by_pair(edges: Mapping[BusPair, Sequence[Line]]) -> dict[BusPair, EdgeLoss]:
    """Each edge that loses power, as the first of its two buses sees it."""
    return {pair: loss for pair, lines in edges.items() if (loss := edge_loss(pair[0], lines))}


def by_neighbour(bus: str, lines: Iterable[Line]) -> dict[str, list[Line]]:
    groups: dict[str, list[Line]] = {}
    for line in lines:
        groups.setdefault(line.other(bus), []).append(line)
    return groups


def corridors(bus: str, lines: Iterable[Line]) -> dict[str, Corridor]:
    """Each of a bus's edges that has lines, by neighbour."""
    return {other: corridor(bus, group) for other, group in by_neighbour(bus, lines).items()}


def shares(lines: Sequence[Line]) -> list[float]:
    """The share of an edge's flow that each of its lines takes, shifts aside."""
    sizes = [line.susceptance for line in lines]
    if not any(sizes):
        unlimited = [float(line.limit is None) for line in lines]
        sizes = unlimited if any(unlimited) else [line.limit or 1e-300 for line in lines]
    return [size / sum(sizes) for size in sizes]


def edge_limit(lines: Sequence[Line]) -> float | None:
    """The flow on an edge at which its first line reaches its limit."""
    pairs = zip(lines, shares(lines), strict=True)
    return min((line.limit / abs(share) for line, share in pairs if line.limit is not None and share), default=None)


def with_limit(lines: Sequence[Line], limit: float | None) -> list[Line]:
    """An edge's lines under a limit on their total, which they share as they do its flow."""
    return [
        replace(line, limit=None if limit is None else limit * abs(share))
        for line, share in zip(lines, shares(lines), strict=True)
    ]


def in_service(known: Mapping[str, Sequence[Line]], edges: Iterable[BusPair]) -> dict[BusPair, list[Line]]:
    """Each edge's lines, from what its two ends know. The tighter limit holds, and a plain edge has none."""
    groups = {bus: by_neighbour(bus, lines) for bus, lines in known.items()}
    found: dict[BusPair, list[Line]] = {}
    for a, b in edges:
        first, second = groups[a].get(b, []), groups[b].get(a, [])
        if first != second and first and second:
            if len(first) == len(second) and (first[0].reactance is None) == (second[0].reactance is None):
                first = [min(pair, key=_room) for pair in zip(first, second, strict=True)]
            else:  # one end knows no more than a limit
                first, second = sorted((first, second), key=lambda lines: lines[0].reactance is None)
                limits = [limit for limit in map(edge_limit, (first, second)) if limit is not None]
                first = with_limit(first, min(limits, default=None))
        found[a, b] = first or second
    return found


def _room(line: Line) -> float:
    return math.inf if line.limit is None else line.limit


def groups_of(count: int, pairs: Iterable[tuple[int, int]]) -> list[int]:
    """For each of `count` items, the first of those that `pairs` join it to."""
    first = list(range(count))

    def find(item: int) -> int:
        while first[item] != item:
            first[item] = item = first[first[item]]
        return item

    for a, b in pairs:
        a, b = find(a), find(b)
        first[max(a, b)] = min(a, b)
    return [find(item) for item in range(count)]
