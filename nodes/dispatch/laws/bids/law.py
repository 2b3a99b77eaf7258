"""The bids law: supply curves summed up a spanning tree, and awards handed down it."""

import math
from collections.abc import Iterable, Iterator, Mapping

from ...model import polyline
from ...model.polyline import Curve
from ...model.supply import Dispatch, Supply
from ...spanning_tree import SpanningTree, token_of
from ..law import POSITIVE, Law, Site, Traits
from .messages import MAX_VALUE, Bid, digest

_STRIKES = 4  # older messages in a row, after which the sender must have started again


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
        self._heard: dict[str, Bid] = {}  # the newest on each edge
        self._stale: dict[str, tuple[Bid, int]] = {}  # by neighbour: its last older message, and how many there were
        self._supply: Supply | None = None  # from which `_own` was made
        self._own: Curve = ()  # this bus's supply curve
        self._held: dict[str, tuple[int, Curve]] = {}  # the children's curves, with their digests
        self._curve: Curve = ()  # the subtree's, which is the sum of those
        self._offer: Curve = ()  # the same, thinned to fit a message
        self._digest = 0  # of the offer
        self._load = 0.0  # the subtree's
        self._awards: dict[str, float] = {}
        self._cleared: tuple[object, Dispatch] | None = None  # the last step's inputs and result

    def begin(self, site: Site) -> None:
        self.tree = SpanningTree(token_of(site.seed))

    def step(self, site: Site, heard: Mapping[str, Bid]) -> Dispatch:
        self._steps += 1
        heard = self._newest(heard)
        self.tree.choose(heard)
        loads = self._gather(site.supply, heard)
        if self.tree.parent:
            from_parent = heard[self.tree.parent]
            export, near = from_parent.award, from_parent.price
        else:
            export, near = 0.0, self.price
        inputs = site.demand, loads, export, near
        if not self._cleared or self._cleared[0] != inputs:
            self._cleared = inputs, self._clear(site, loads, export, near)
        return self._cleared[1]

    def _newest(self, heard: Mapping[str, Bid]) -> Mapping[str, Bid]:
        """`heard`, with any message that has been overtaken on its way replaced by the one that overtook it."""
        before = self._heard
        self._heard = newest = dict(heard)
        for name, bid in heard.items():
            last = before.get(name)
            if last and bid.step < last.step:
                previous, strikes = self._stale.get(name, (None, 0))
                self._stale[name] = bid, strikes + (bid is not previous)
                if strikes < _STRIKES:
                    newest[name] = last
        if self._stale:
            self._stale = {n: stale for n, stale in self._stale.items() if n in heard and newest[n] is not heard[n]}
        return newest

    def _gather(self, supply: Supply, heard: Mapping[str, Bid]) -> dict[str, float]:
        """Take in the children's curves, and return the loads of those whose curves are in."""
        held = self._held
        loads: dict[str, float] = {}
        changed = supply is not self._supply
        for name, bid in heard.items():
            if bid.load is None:
                continue
            complete = bid.curve or not bid.digest  # it holds its curve, or has none
            if complete and (name not in held or held[name][0] != bid.digest):
                held[name] = bid.digest, bid.curve or ()
                changed = True
            if name in held:
                loads[name] = bid.load
        if len(held) > len(loads):  # a child has gone
            self._held = {name: held[name] for name in loads}
            changed = True
        if changed:
            self._sum_curves(supply)
        return loads

    def _sum_curves(self, supply: Supply) -> None:
        if supply is not self._supply:
            self._supply = supply
            self._own = polyline.curve_of(supply)
        curves = self._own, *(self._held[name][1] for name in sorted(self._held))
        self._curve = polyline.total([curve for curve in curves if curve])
        self._offer = polyline.thinned(self._curve)
        self._digest = digest(self._offer)
        self._cleared = None

    def _clear(self, site: Site, loads: dict[str, float], export: float | None, near: float) -> Dispatch:
        """Find the price at which the subtree exports `export`, and award each child its part.

        Of several such prices it takes the nearest to `near`. With no `export`, the parent has not yet counted this
        bus, which follows its price.
        """
        supply = site.supply
        fixed_output = 0.0 if self._own else supply.least
        load = math.fsum([site.demand, -fixed_output, *loads.values()])
        self._load = _bounded(load)
        self._awards = {name: -each for name, each in loads.items()}
        if not self._curve:
            return supply.at(self.clamp(near))
        net = load + (export or 0.0)
        price = self.clamp(near if export is None else polyline.price_for(self._curve, net, near))
        sellers = [name for name in loads if self._held[name][1]]
        curves = [self._held[name][1] for name in sellers]
        if self._own:
            curves.append(self._own)
        parts = polyline.shares(curves, price, net)
        for name, part in zip(sellers, parts, strict=False):
            self._awards[name] = _bounded(part - loads[name])
        if not self._own:
            return supply.at(price)
        own = supply.solve(min(max(parts[-1], supply.least), supply.most))
        return Dispatch(price, own.outputs, own.net)

    def message(self, neighbour: str) -> Bid:
        return next(Bids.messages(self, (neighbour,)))

    def messages(self, neighbours: Iterable[str]) -> Iterator[Bid]:
        tree = self.tree
        awards = self._awards
        bid = Bid(self.price, root=tree.root, beat=tree.beat, hops=tree.hops, step=self._steps)
        for name in neighbours:
            if name == tree.parent:
                bid.load = self._load
                bid.digest = self._digest
                if self._heard[name].digest != self._digest:
                    bid.curve = list(self._offer)
                yield bid
                bid.load = bid.curve = None
                bid.digest = 0
            elif name in awards:
                bid.award = awards[name]
                bid.digest = self._held[name][0]
                yield bid
                bid.award = None
                bid.digest = 0
            else:
                yield bid


def _bounded(power: float) -> float:
    return min(max(power, -MAX_VALUE), MAX_VALUE)
