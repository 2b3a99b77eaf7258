"""The law of Lee and Shim, "Distributed Algorithm for Economic Dispatch Problem with Separable Losses"."""

from collections.abc import Mapping

from ..model.supply import Dispatch
from .law import POSITIVE, Coupled, Law, Site, Traits


class LeeShim(Law):
    """With period T, gain k, demand d and net output p, a bus steps

        λ ← λ + T·( d − p(λ) + k·Σ_j (λ_j − λ) )

    using its neighbours' prices as they are now. Power balances for any k > 0 (Theorem 2), and the
    cost approaches the optimum as k grows (Theorem 3).
    """

    traits = Traits(parameters={"gain": POSITIVE, "price_cap": POSITIVE}, linear_costs=False)
    message_type = Coupled

    def step(self, site: Site, heard: Mapping[str, Coupled]) -> Dispatch:
        price, gain = self.price, self.gain or 0.0
        rate = site.demand - site.supply.at(price).net
        for edge in heard.values():
            rate += edge.weight(gain) * (edge.price - price)
        return site.supply.at(self.clamp(price + site.period * rate))

    def message(self, neighbour: str) -> Coupled | None:
        return Coupled(self.price, gain=self.gain or 0.0)
