"""The bids law: supply curves summed up a spanning tree, and awards handed down it."""

import hashlib
import math
import zlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Annotated

import msgspec

from ...model import polyline
from ...model.polyline import MAX_POINTS, Curve
from ...model.supply import Dispatch, Supply
from ...spanning_tree import MAX_HOPS, MAX_TOKEN, SpanningTree
from ..law import POSITIVE, Edge, Law, Site, Traits

_FAR = 1e40
_STRIKES = 4  # older messages in a row, after which the sender must have started again

Value = Annotated[float, msgspec.Meta(ge=-_FAR, le=_FAR)]
Count = Annotated[int, msgspec.Meta(ge=0, le=2**53)]


def digest(curve: Curve) -> int:
    """It names a curve by its content, so a false one is never taken for the one that was acknowledged."""
    return zlib.crc32(msgspec.msgpack.encode(curve)) or 1 if curve else 0


class Bid(Edge, kw_only=True):
    root: Annotated[int, msgspec.Meta(ge=0, le=MAX_TOKEN)]
    beat: Count
    hops: Annotated[int, msgspec.Meta(ge=0, le=MAX_HOPS)]
    step: Count  # the sender's, to tell a stale message
    load: Value | None = None  # to the parent: the subtree's demand, less what it cannot help making
    award: Value | None = None  # to a child: what its subtree is to export
    digest: Count = 0  # of the curve: the subtree's to the parent, and the one that is held to a child
    curve: Annotated[list[tuple[Value, Value]], msgspec.Meta(max_length=MAX_POINTS)] | None = None

    def __post_init__(self) -> None:
        if self.curve and not (polyline.is_rising(self.curve) and digest(self.curve) == self.digest):
            raise ValueError("not a supply curve")


class Bids(Law):
    """A bus sends its parent the demand and the whole supply curve of its subtree, and is awarded an export; the
    root's is zero. It finds the price at which that curve gives demand + export, and awards each child, and its
    own generators, their part at that price. A curve travels only when it has changed, until it is acknowledged.
    """

    traits = Traits(parameters={"price_cap": POSITIVE}, prices_agree=True, reveals_costs=True, finite=True)
    message_type = Bid

    def __init__(self, price_cap: float | None = None) -> None:
        super().__init__(None, price_cap)
        self.tree = SpanningTree(0)
        self._steps = 0
        self._heard: dict[str, Bid] = {}
        self._stale: dict[str, tuple[Bid, int]] = {}
        self._supply: Supply | None = None
        self._own: Curve = ()
        self._held: dict[str, tuple[int, Curve]] = {}  # the children's curves, with their digests
        self._curve: Curve = ()
        self._offer: Curve = ()  # the same, thinned to fit a message
        self._digest = 0
        self._loads: dict[str, float] = {}
        self._load = 0.0
        self._awards: dict[str, float] = {}
        self._cleared: tuple[object, Dispatch] | None = None

    def begin(self, site: Site) -> None:
        self.tree = SpanningTree(int.from_bytes(hashlib.sha256(site.seed.encode()).digest()[:5]))

    def step(self, site: Site, heard: Mapping[str, Bid]) -> Dispatch:
        self._steps += 1
        heard = self._newest(heard)
        self.tree.choose(heard)
        loads = self._gather(site.supply, heard)
        above = heard[self.tree.parent] if self.tree.parent else None
        export, near = (above.award, above.price) if above else (0.0, self.price)
        inputs = site.demand, loads, export, near
        if not self._cleared or self._cleared[0] != inputs:
            self._cleared = inputs, self._clear(site, loads, export, near)
        return self._cleared[1]

    def _newest(self, heard: Mapping[str, Bid]) -> Mapping[str, Bid]:
        before, self._heard = self._heard, dict(heard)
        for name, bid in heard.items():
            if (last := before.get(name)) and bid.step < last.step:
                previous, strikes = self._stale.get(name, (None, 0))
                self._stale[name] = bid, strikes + (bid is not previous)
                if strikes < _STRIKES:
                    self._heard[name] = last
        if self._stale:
            self._stale = {n: s for n, s in self._stale.items() if n in heard and self._heard[n] is not heard[n]}
        return self._heard

    def _gather(self, supply: Supply, heard: Mapping[str, Bid]) -> dict[str, float]:
        """The loads of the children whose curves are in."""
        held, loads, changed = self._held, dict[str, float](), supply is not self._supply
        for name, bid in heard.items():
            if bid.load is not None:
                if (bid.curve or not bid.digest) and (name not in held or held[name][0] != bid.digest):
                    held[name], changed = (bid.digest, bid.curve or ()), True
                if name in held:
                    loads[name] = bid.load
        if len(held) > len(loads):
            self._held, changed = {name: held[name] for name in loads}, True
        if changed:
            if supply is not self._supply:
                self._supply, self._own = supply, polyline.curve_of(supply)
            self._curve = polyline.total([c for c in (self._own, *(self._held[n][1] for n in sorted(loads))) if c])
            self._offer = polyline.thinned(self._curve)
            self._digest, self._cleared = digest(self._offer), None
        return loads

    def _clear(self, site: Site, loads: dict[str, float], export: float | None, near: float) -> Dispatch:
        """With no `export`, the parent has not yet counted this bus, which follows its price."""
        supply, curve = site.supply, self._curve
        load = math.fsum([site.demand, 0.0 if self._own else -supply.least, *loads.values()])
        self._load, self._awards = _bounded(load), {name: -each for name, each in loads.items()}
        if not curve:
            return supply.at(self.clamp(near))
        net = load + (export or 0.0)
        price = self.clamp(near if export is None else polyline.price_for(curve, net, near))
        sellers = [name for name in loads if self._held[name][1]]
        parts = polyline.shares([self._held[name][1] for name in sellers] + [self._own] * bool(self._own), price, net)
        for name, part in zip(sellers, parts, strict=False):
            self._awards[name] = _bounded(part - loads[name])
        if not self._own:
            return supply.at(price)
        own = supply.solve(min(max(parts[-1], supply.least), supply.most))
        return Dispatch(price, own.outputs, own.net)

    def message(self, neighbour: str) -> Bid:
        return next(Bids.messages(self, (neighbour,)))

    def messages(self, neighbours: Iterable[str]) -> Iterator[Bid]:
        tree, awards = self.tree, self._awards
        bid = Bid(self.price, root=tree.root, beat=tree.beat, hops=tree.hops, step=self._steps)
        for name in neighbours:
            bid.load = bid.award = bid.curve = None
            bid.digest = 0
            if name == tree.parent:
                bid.load, bid.digest = self._load, self._digest
                if self._heard[name].digest != self._digest:
                    bid.curve = list(self._offer)
            elif name in awards:
                bid.award, bid.digest = awards[name], self._held[name][0]
            yield bid


def _bounded(power: float) -> float:
    return min(max(power, -_FAR), _FAR)
