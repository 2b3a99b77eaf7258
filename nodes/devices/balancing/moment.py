"""A site at one instant, as its balancer sees it. Powers are in MW."""

from typing import NamedTuple

from .merit_order import Limits, Load, Span, Storage, Targets, merit_order
from .observer import Flows


class Moment(NamedTuple):
    """All that the merit order is given."""

    flows: Flows
    window: Span
    limits: Limits
    storage: list[Storage]
    loads: list[Load]
    rising: float = 0.0
    leeway: float = 0.0  # the part of the import limit's margin that the loads may use

    @property
    def load_limit(self) -> float:
        """The import that the loads may cause."""
        return self.limits.imports + self.leeway

    def allowances(self) -> list[float]:
        """What each load may take."""
        return self._replace(limits=Limits(self.load_limit, self.limits.exports)).targets().loads

    def targets(self) -> Targets:
        demand, sun, taking = self.flows
        return merit_order(demand, sun, self.window, self.limits, self.storage, self.loads, taking, self.rising)
