"""The instant of a site's day, for a node beside its bus. It does no I/O, and takes the fleet's time as an argument."""

import math
from collections.abc import Callable

from ..bus.messages import BusState
from ..dispatch.model.horizon import Horizon

_SLACK = 1.0  # fleet seconds by which two claims may differ and still agree


class SiteClock:
    """It is the wall clock where the horizon keeps to that. Otherwise the bus has a calendar of its own, and tells."""

    def __init__(self, horizon: Horizon, wall: Callable[[], float] | None) -> None:
        self._horizon = horizon
        self._wall = wall if horizon.wall_clock else None
        self.hurry = horizon.step / horizon.pace  # the seconds of the site's day in each of the fleet's
        self._origin: float | None = None  # the instant at fleet time 0
        self._last_claim = math.inf  # of the bus, to that instant

    @property
    def follows_the_wall(self) -> bool:
        return self._wall is not None

    def instant(self, fleet_time: float) -> float | None:
        """None until the bus has told."""
        if self._wall:
            return self._wall()
        if self._origin is None:
            return None
        return self._origin + fleet_time * self.hurry

    def hear(self, fleet_time: float, state: BusState) -> None:
        """Two states must agree, since the one at an interval's very end may still carry that interval's plan."""
        if state.plan is None or state.elapsed is None:
            return
        claim = self._horizon.begins(state.plan.interval) + state.elapsed - fleet_time * self.hurry
        slack = _SLACK * self.hurry
        if abs(claim - self._last_claim) <= slack and (self._origin is None or abs(claim - self._origin) > slack):
            self._origin = claim
        self._last_claim = claim
