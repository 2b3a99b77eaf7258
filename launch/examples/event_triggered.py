"""A law that speaks only when it has something to say."""

import math
from collections.abc import Mapping

from gridfleet.nodes.dispatch import Coupled, Dispatch, LeeShim, Site


class EventTriggered(LeeShim):
    """Lee and Shim's law, coupled by the prices ℓ that the buses last sent:

        λ ← λ + T·( d − p(λ) + k·Σ_j (ℓ_j − ℓ) )

    A bus sends λ once it is more than threshold·exp(−decay·t) from ℓ. Both ends of an edge use the same two numbers,
    so power still balances.
    """

    def __init__(self, threshold: float = 0.5, decay: float = 0.7, **parameters: float) -> None:
        super().__init__(**parameters)
        self.threshold = threshold
        self.decay = decay

    def begin(self, site: Site) -> None:
        self.last_sent = self.price
        self.triggered = True  # so that the neighbours hear of it at all
        self.events = 0

    def step(self, site: Site, heard: Mapping[str, Coupled]) -> Dispatch:
        rate = site.demand - site.supply.at(self.price).net
        for edge in heard.values():
            rate += edge.weight(self.gain or 0.0) * (edge.price - self.last_sent)
        dispatch = site.supply.at(self.clamp(self.price + site.period * rate))
        self.threshold *= math.exp(-self.decay * site.period)
        self.triggered = abs(dispatch.price - self.last_sent) > self.threshold
        if self.triggered:
            self.last_sent = dispatch.price
            self.events += 1
        return dispatch

    def message(self, neighbour: str) -> Coupled | None:
        return Coupled(self.last_sent, gain=self.gain or 0.0) if self.triggered else None

    def observe(self) -> dict[str, float]:
        return {"events": self.events}
