"""The time that devices keep: the host's own seconds whatever the fleet's speed, or a simulation's virtual ones."""

import time
from collections.abc import Callable

from ..framework.context import Context


class HostTime:
    def __init__(self, context: Context) -> None:
        runtime = context.runtime
        self._context = context
        self._timers = runtime.real_timers or runtime.timers
        self.now: Callable[[], float] = time.monotonic if runtime.real_timers else runtime.clock.now

    def every(self, period: float, callback: Callable[[], object]) -> None:
        """Call back in each period, for as long as the node runs."""
        self._timers.every(period, callback, owner=self._context)

    def after(self, delay: float, callback: Callable[[], object]) -> None:
        self._timers.at(self.now() + delay, callback, self._context)
