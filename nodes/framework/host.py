"""A process that hosts nodes: its claim to their names, its heartbeat, its will and its pace.

Two processes that want one name both see both claims and order them the same way, so exactly one
gives way: one that is running beats one that is not, and then the earlier start wins.
"""

import math
import os
import socket
import time
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, NamedTuple, Self

import msgspec

from ...broker.endpoint import BrokerError, Endpoint
from ...broker.topics import escape
from .loop import Loop
from .node import Helper, Node
from .pubsub import Message, Subscription, encode

HEARTBEAT = 0.25  # wall seconds
_CLAIM_WAIT = 0.3  # for a running holder to answer, once the broker has our claim
_HOLD = 0.05  # the longest that timers wait for the broker to return the last batch
_STALL = 0.5  # with no echo for this long, the process is cut off
_PROBES = 4
_MANY = 100  # buses

Short = Annotated[str, msgspec.Meta(max_length=1024)]
Count = Annotated[int, msgspec.Meta(ge=0, le=2**53)]


class Heartbeat(msgspec.Struct):
    """`F/process/<name>/state`. `age` is the time that a message takes through the broker, in wall seconds."""

    instance: Short
    host: Short
    pid: Count
    time: Annotated[float, msgspec.Meta(ge=0, le=1e12)]
    buses: Count
    nodes: Annotated[list[Short], msgspec.Meta(max_length=1000)]
    ticks: Count
    late: Count
    age: Annotated[float, msgspec.Meta(ge=0, le=1e12)]
    dropped: Count
    errors: Count


class Farewell(msgspec.Struct):
    """`F/process/<name>/status`: the will, or word of an orderly end."""

    instance: Short
    online: bool
    lost: bool = True


class Claim(msgspec.Struct, order=True):
    waiting: bool
    since: float
    instance: Short


class Duplicate(Exception):
    """Another process runs a node of the same name."""


class Guest(NamedTuple):
    name: str
    node: Node
    parameters: Mapping[str, Any] = {}


class Host:
    def __init__(self, endpoint: Endpoint, fleet: str, guests: Sequence[Guest]) -> None:
        self._guests = guests
        self._buses = sum(guest.node.topic_root == "bus" for guest in guests)
        name, instance = f"{guests[0].node.topic_root}-{guests[0].name}", os.urandom(6).hex()
        self._base = f"process/{escape(name)}"
        will = f"{escape(fleet)}/{self._base}/status", encode(Farewell(instance, False)), False
        self.loop = Loop(endpoint, fleet, will)
        self.loop.runtime.process, self.loop.runtime.instance = name, instance
        self._claim = Claim(True, time.time(), instance)
        self._attached: list[Node] = []
        self._rival: str | None = None
        self._unreturned = {n for n, guest in enumerate(guests) if guest.node.topic_root == "bus"}  # claims
        self._echo, self._echo_sent, self._age = b"", 0.0, 0.0
        self._unanswered = self._echoes = 0
        self._helper = helper = Helper()
        helper.attach(self.loop.runtime, name)
        self._ping = helper.create_publisher(f"{self._base}/echo")
        self._heartbeat = helper.create_publisher(f"{self._base}/state")
        self._claims = [helper.create_publisher(f"{g.node.topic_root}/{escape(g.name)}/claim") for g in guests]
        Subscription(helper.context, f"{self._base}/echo", self._on_echo, bytes, retained=False)
        # Thousands of subscriptions take a broker seconds, so wide ones stand for those that carry little.
        for topic in ("bus/+/claim", "bus/+/get", "bus/+/set/#") if self._buses > _MANY else ():
            Subscription(helper.context, topic, lambda message: None, bytes)
        for index, claim in enumerate(self._claims):
            helper.create_subscription(f"/{claim.topic}", lambda m, i=index: self._on_claim(i, m), Claim)
        self.loop.connection.on_connect.append(self._on_connect)

    def __enter__(self) -> Self:
        self.loop.__enter__()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if kind is None and self._attached:
                for node in self._attached:
                    node.detach()
                farewell = Farewell(self._claim.instance, False, lost=False)
                self._helper.create_publisher(f"{self._base}/status", qos=1).publish(farewell)
        finally:
            self.loop.__exit__()

    def claim(self, patience: float, *, first: bool = False) -> None:
        """Connect, and make sure that no other process has our names. Raises Duplicate if one has.

        The `first` on a broker that has only just started has nobody to wait for.
        """
        self.loop.connect(patience, self._helper.log.warning)
        self.loop.wall.every(HEARTBEAT, self._beat)
        self._prove_rights()
        self.loop.wait(lambda: not self._echo, 5.0)
        if self.loop.wait(lambda: self._rival, 0.0 if first else _CLAIM_WAIT):
            raise Duplicate(self._rival)

    def _prove_rights(self) -> None:
        """Mosquitto drops in silence what a user may not publish, so each bus's claim must come back to it.

        A claim counts as dropped only where the broker has since confirmed something else, so it is not just slow.
        """
        loop, connection, misses = self.loop, self.loop.connection, 0
        while not loop.wait(lambda: not self._unreturned or self._rival, 0.5):
            if misses == _PROBES:
                name, user = self._guests[min(self._unreturned)].name, connection.endpoint.credentials.username
                fix = f"user {user!r} may not run it, so give the bus's own credentials" if user else "check its rights"
                dots = "; or, if it is RabbitMQ, use names with no dot" * ("." in loop.runtime.fleet + name)
                raise BrokerError(f"{connection.endpoint} drops what bus {name} publishes; {fix}{dots}")
            for index in self._unreturned:
                self._claims[index].publish(self._claim)
            connection.service()
            probe = Subscription(self._helper.context, f"{self._base}/echo", lambda message: None, bytes)
            loop.wait(lambda: connection.synced, math.inf)
            probe.cancel()
            misses += 1

    def attach(self) -> None:
        """Buses come last. NATS may give a retained status to nobody who subscribes just after it was published."""
        self._claim.waiting = False
        for name, node, parameters in sorted(self._guests, key=lambda guest: guest.node.topic_root == "bus"):
            node.attach(self.loop.runtime, name, parameters)
            self._attached.append(node)
        if self._buses > 1:
            self.loop.after_timers = self._keep_step

    def run(self) -> None:
        self.loop.run(lambda: self._rival)
        if self._rival:
            raise Duplicate(self._rival)

    def _on_connect(self) -> None:
        for claim in self._claims:
            claim.publish(self._claim)
        self._send_echo()

    def _on_claim(self, index: int, message: Message[Claim]) -> None:
        other, guest = message.data, self._guests[index]
        if message.retained or other.instance == self._claim.instance:
            self._unreturned.discard(index)
            return
        if other < self._claim:
            self._rival = f"{guest.node.topic_root} {guest.name} is already running in fleet {self.loop.runtime.fleet}"
            return
        self._claims[index].publish(self._claim)
        if self._attached and not other.waiting:  # it will have overwritten what our node retains
            guest.node.context.guard(guest.node.on_connect)()

    def _send_echo(self) -> None:
        self._echoes += 1
        self._echo, self._echo_sent = f'"{self._claim.instance}-{self._echoes}"'.encode(), time.monotonic()
        self._ping.publish(self._echo)

    def _on_echo(self, message: Message[bytes]) -> None:
        if message.data[1:13] == self._echo[1:13]:  # even an old one shows that the broker is there
            self._unanswered, self.loop.runtime.stalled = 0, False
        if message.data == self._echo:
            self._age = max(self._age, time.monotonic() - self._echo_sent)
            self._echo, self.loop.hold_until = b"", 0.0

    def _keep_step(self) -> None:
        """Hold the next tick until the broker has returned this one's messages, so no backlog can build."""
        if not self._echo:
            self._send_echo()
            self.loop.hold_until = self._echo_sent + _HOLD

    def _beat(self) -> None:
        runtime = self.loop.runtime
        # Counted in beats, so that a process which was itself frozen does not blame the broker.
        waited = time.monotonic() - self._echo_sent if self._echo else 0.0
        self._unanswered += waited > HEARTBEAT / 2
        runtime.stalled = self._unanswered * HEARTBEAT >= _STALL
        if not self._echo or waited > _STALL:
            self._send_echo()
        if self._attached:
            self._heartbeat.publish(
                Heartbeat(
                    instance=runtime.instance,
                    host=socket.gethostname(),
                    pid=os.getpid(),
                    time=round(runtime.clock.now(), 6),
                    buses=self._buses,
                    nodes=[guest.name for guest in self._guests if guest.node.topic_root != "bus"],
                    ticks=runtime.timers.ticks,
                    late=runtime.timers.late,
                    age=round(self._age, 6),
                    dropped=runtime.dropped + runtime.connection.dropped,
                    errors=runtime.errors + len(runtime.connection.refused),
                )
            )
        self._age = 0.0
