"""A broker in virtual time, for repeatable simulations.

A message is never delivered from inside `publish`, so all timers due at one instant run before any of
their messages arrive. Messages on one topic keep their order, as they do over TCP.
"""

import heapq
import itertools
import math
import random
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from .connection import Connection, Handler, Sender
from .topics import FilterTree


@dataclass(frozen=True)
class Network:
    """The faults of the topics that start with `prefix`. Times are in seconds."""

    delay: float = 0.0
    jitter: float = 0.0
    loss: float = 0.0
    seed: int = 0
    prefix: str | tuple[str, ...] = ""
    adjustable: bool = False  # `impair` may give a topic other faults, at any time


class _Outlet:
    """One sender's topic. It keeps its route, which spares a large fleet a look-up for each message."""

    __slots__ = ("deliver", "queue", "topic")

    def __init__(self, topic: str, queue: list[Any]) -> None:
        self.topic = topic
        self.queue = queue
        self.deliver: Handler | None = None  # to every subscriber; None until its route is looked up

    def send(self, payload: bytes) -> None:
        queue = self.queue
        queue.append(self)
        queue.append(payload)


class VirtualBroker(Connection):
    def __init__(self, now: Callable[[], float], network: Network | None = None) -> None:
        super().__init__()
        self.connected = True
        self._now = now
        self._network = network or Network()
        self._faults: dict[str, Network] = {}  # of each topic that can have any
        self._random = random.Random(self._network.seed)
        self._ready: list[Any] = []  # outlet, payload, outlet, …: flat, to give the collector nothing to do
        self._delayed: list[tuple[float, int, _Outlet, bytes]] = []
        self._routed: list[_Outlet] = []
        self._order = itertools.count()
        self._retained: dict[str, bytes] = {}
        self._storing: list[tuple[str, bytes]] = []
        self._replaying: list[tuple[Handler, str, bytes]] = []

    def sender(self, topic: str, qos: int = 0, retain: bool = False) -> Sender:
        outlet = _Outlet(topic, self._ready)
        network = self._network
        has_faults = network.delay or network.jitter or network.loss or network.adjustable
        if has_faults and not retain and topic.startswith(network.prefix):
            return self._faulty_sender(outlet)

        def store(payload: bytes) -> None:
            outlet.send(payload)
            self._storing.append((topic, payload))

        return store if retain else outlet.send

    def _faulty_sender(self, outlet: _Outlet) -> Sender:
        faults = self._faults
        topic = outlet.topic
        faults.setdefault(topic, self._network)
        draw = self._random.random
        arrival = 0.0

        def send(payload: bytes) -> None:
            nonlocal arrival
            network = faults[topic]
            if draw() < network.loss:
                return
            arrival = max(arrival, round(self._now() + network.delay + network.jitter * draw(), 9))
            heapq.heappush(self._delayed, (arrival, next(self._order), outlet, payload))

        return send

    def impair(self, topic: str | None, fault: str, value: float) -> None:
        """Set the `delay`, `jitter` or `loss` of one topic, or with None of all, on a network that is `adjustable`."""
        change: dict[str, Any] = {fault: value}
        for each in list(self._faults) if topic is None else [topic]:
            self._faults[each] = replace(self._faults.get(each, self._network), **change)
        if topic is None:
            self._network = replace(self._network, **change)

    def subscribe(self, pattern: str, handler: Handler, qos: int = 0, retained: bool = True) -> None:
        super().subscribe(pattern, handler)
        if retained and self._retained:
            tree: FilterTree[str] = FilterTree()
            tree.add(pattern, pattern)
            self._replaying += [(handler, *kept) for kept in self._retained.items() if tree.find(kept[0])]

    def _forget_routes(self) -> None:
        super()._forget_routes()
        while self._routed:
            self._routed.pop().deliver = None

    def _connect(self, outlet: _Outlet) -> Handler:
        if len(self._routed) >= self.route_room:
            self._forget_routes()
        self._routed.append(outlet)
        outlet.deliver = _as_one(tuple(self._route(outlet.topic.encode())[1]))
        return outlet.deliver

    @property
    def next_arrival(self) -> float:
        return self._delayed[0][0] if self._delayed else math.inf

    def drain(self) -> None:
        """Deliver all that has arrived by now, and all that is published in answer."""
        delayed = self._delayed
        now = self._now()
        for _ in range(100_000):
            while delayed and delayed[0][0] <= now:
                self._ready += heapq.heappop(delayed)[2:]
            if not self._ready and not self._replaying:
                return
            for topic, payload in self._storing:
                if payload:
                    self._retained[topic] = payload
                else:
                    self._retained.pop(topic, None)
            ready = iter(self._ready.copy())
            replaying = self._replaying
            self._ready.clear()
            self._replaying = []
            self._storing = []
            for handler, topic, payload in replaying:
                handler(topic, payload, True)
            for outlet, payload in zip(ready, ready, strict=True):
                deliver = outlet.deliver or self._connect(outlet)
                deliver(outlet.topic, payload, False)
        raise RuntimeError("nodes answer each other for ever with no time passing; publish from a timer")


def _as_one(handlers: tuple[Handler, ...]) -> Handler:
    """A handler that calls each of these. Nearly every topic has just one."""
    if len(handlers) == 1:
        return handlers[0]

    def deliver(topic: str, payload: bytes, retained: bool) -> None:
        for handler in handlers:
            handler(topic, payload, retained)

    return deliver
