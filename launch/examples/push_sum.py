"""A law for a graph whose edges carry messages only one way."""

from collections.abc import Mapping

from gridfleet.nodes.dispatch import Dispatch, Edge, Law, Number, Site, Traits

Triple = tuple[Number, Number, Number]  # a value x, a weight w and a mismatch y


class Shares(Edge, kw_only=True):
    total: Triple  # of all the shares that the sender has ever pushed, so the next message makes up for a lost one


class PushSum(Law):
    """Push-sum, with the fleet's mismatch tracked. A bus adds up the shares of x, w and y that it was sent, steps

        x ← x + step·y,    λ = x / w,    y ← y + (the change in its own d − p(λ))

    and splits all three evenly among itself and those that it sends to. No share is ever lost, so Σy stays the fleet's
    mismatch, and the weights undo the graph's lopsidedness. A bus that leaves or restarts does take shares with it.
    """

    traits = Traits(directed=True, linear_costs=False, prices_agree=True)
    message_type = Shares

    def __init__(self, step: float = 0.015) -> None:
        super().__init__()
        self.step_size = step

    def begin(self, site: Site) -> None:
        self.share: Triple = (self.price, 1.0, 0.0)
        self.pushed: Triple = (0.0, 0.0, 0.0)
        self.counted: dict[str, Triple] = {}
        self.mismatch = 0.0

    def step(self, site: Site, heard: Mapping[str, Shares]) -> Dispatch:
        held = self.share
        for name, edge in heard.items():
            held = plus(held, plus(edge.total, self.counted.get(name, (0.0, 0.0, 0.0)), times=-1))
            self.counted[name] = edge.total
        x, w, y = held
        x += self.step_size * y
        dispatch = site.supply.at(x / w)
        y += site.demand - dispatch.net - self.mismatch
        self.mismatch = site.demand - dispatch.net
        parts = len(site.receivers) + 1
        self.share = (x / parts, w / parts, y / parts)
        self.pushed = plus(self.pushed, self.share)
        return dispatch

    def message(self, neighbour: str) -> Shares:
        return Shares(self.price, total=self.pushed)

    def observe(self) -> dict[str, float]:
        return {"weight": self.share[1], "tracked_mismatch": self.share[2]}


def plus(a: Triple, b: Triple, times: float = 1) -> Triple:
    return a[0] + times * b[0], a[1] + times * b[1], a[2] + times * b[2]
