"""Lee and Shim's centralised dual ascent (Theorem 1), as a baseline: λ ← λ + T·Σ(d − p(λ)).

It needs a coordinator that hears every bus at once, so it exists only in simulation.
"""

from collections.abc import Mapping

from ..model.generator import LIMIT
from ..model.supply import Dispatch
from .law import POSITIVE, Edge, Law, Site, Traits


class Coordinator:
    def __init__(self, price_cap: float | None = None) -> None:
        self.price_cap = price_cap
        self.price = self.mismatch = 0.0

    def step(self, period: float) -> None:
        """Move the price by the mismatch that the buses have reported since the last step."""
        cap = self.price_cap or LIMIT
        self.price, self.mismatch = min(max(self.price + period * self.mismatch, -cap), cap), 0.0


class Central(Law):
    traits = Traits(parameters={"price_cap": POSITIVE}, linear_costs=False, prices_agree=True, coordinator=True)

    def __init__(self, coordinator: Coordinator) -> None:
        super().__init__(price_cap=coordinator.price_cap)
        self._coordinator = coordinator

    def step(self, site: Site, heard: Mapping[str, Edge]) -> Dispatch:
        dispatch = site.supply.at(self._coordinator.price)
        self._coordinator.mismatch += site.demand - dispatch.net
        return dispatch
