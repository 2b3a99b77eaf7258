"""The node that balances one site. It hears each driver's `measured`, and answers on `balance`."""

import functools

from ....broker.topics import escape
from ...bus.messages import BusState
from ...framework.node import Helper
from ...framework.pubsub import Message, Subscription
from ..host_time import HostTime
from ..specs import SiteSpec
from .messages import Measured
from .site import Site


class Balancer(Helper):
    def __init__(self, spec: SiteSpec) -> None:
        self._buses = spec.bus, *spec.others
        self._reads_plans = spec.steers and bool(spec.others)
        self._site = Site(spec.bus, spec.others, steers=spec.steers)

    def start(self) -> None:
        self._time = HostTime(self.context)
        self._balances = self.create_publisher(f"bus/{escape(self._buses[0])}/balance")
        for bus in self._buses:
            hear = functools.partial(self._hear, bus)
            Subscription(self.context, f"bus/{escape(bus)}/measured", hear, Measured, retained=False)
            if self._reads_plans:
                hear = functools.partial(self._hear_state, bus)
                Subscription(self.context, f"bus/{escape(bus)}/state", hear, BusState, retained=False)

    def _hear_state(self, bus: str, message: Message[BusState]) -> None:
        if message.data.plan and not message.retained:
            self._site.hear_plan(self._time.now(), bus, message.data.plan)

    def _hear(self, bus: str, message: Message[Measured]) -> None:
        if message.retained:  # it may be of any age
            return
        if balance := self._site.hear(self._time.now(), bus, message.data):
            self._balances.publish(balance)
