"""The law of Lee and Shim, for every bus at once."""

from typing import NamedTuple

import numpy as np

from ....nodes.dispatch.laws import LeeShim
from ....nodes.dispatch.model.generator import LIMIT
from ..tuning import TunedFleet
from .graph import Array, Graph
from .law import ArrayLaw
from .mail import Mail


class Prices(NamedTuple):
    price: Array


class LeeShimArrays(ArrayLaw[Prices]):
    """λ ← λ + T·( d − p(λ) + k·Σ_j (λ_j − λ) )"""

    def __init__(self, planned: TunedFleet, graph: Graph) -> None:
        super().__init__(planned, graph, LeeShim)
        gain = self.each(lambda law: law.gain)[graph.bus]
        self._k = np.sqrt(gain * gain[graph.opposite])
        self._period = np.array([bus.period for bus in planned.topology.buses.values()], dtype=float)
        self._cap = self.each(lambda law: law.price_cap or LIMIT)

    def step(self, mail: Mail[Prices]) -> None:
        price = self.dispatch.price
        coupling = self.graph.sum(mail.live * self._k * (mail.heard.price - price[self.graph.bus]))
        price = price + self._period * (self.demand - self.dispatch.net + coupling)
        self.adopt(self.supplies.at(np.minimum(np.maximum(price, -self._cap), self._cap)))

    def messages(self) -> Prices:
        return Prices(self.dispatch.price[self.graph.bus])
