"""A third price law, to compare with and to copy."""

from collections.abc import Mapping

from gridfleet.nodes.dispatch import Dispatch, Edge, Law, Site


class DualSubgradient(Law):
    """At its n-th step a bus mixes its price with its neighbours', and then follows its own mismatch:

        λ ← λ + mixing·Σ_j (λ_j − λ) + (step / n^0.6)·(d − p(λ))

    It tends to the optimum, but ever more slowly, so it is slow to answer a late change.
    """

    def __init__(self, step: float = 0.05, mixing: float = 0.3) -> None:
        super().__init__()
        self.first_step, self.mixing = step, mixing  # mixing must stay below 1 / the largest degree
        self.count = 0

    def step(self, site: Site, heard: Mapping[str, Edge]) -> Dispatch:
        self.count += 1
        pull = sum(edge.price - self.price for edge in heard.values())
        mismatch = site.demand - site.supply.at(self.price).net
        return site.supply.at(self.price + self.mixing * pull + self.first_step / self.count**0.6 * mismatch)
