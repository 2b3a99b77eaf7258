"""A bus's price messages, on one topic for each edge and direction.

These are the hot path, so they trade bytes straight with the connection, past the framework's publishers. Two more
things are done for speed: a message's field is compared before it is set, and a stored function is named before it is
called.
"""

from collections.abc import Callable, Iterable
from typing import Any

from ...broker.connection import Sender
from ...broker.topics import escape, unescape
from ..dispatch.laws.law import Edge
from ..dispatch.model.horizon import Horizon
from ..framework.context import Context
from ..framework.parsing import Refused
from ..framework.pubsub import BAD_PAYLOAD, decoder, encode
from .data import BusData, check_id
from .optimiser import Optimiser
from .peers import Peer, Peers, silence_limit

_REPEATS = 5  # of the last message within the silence limit, while the law has nothing to send


class EdgeTopics:
    def __init__(self, context: Context, optimiser: Optimiser, horizon: Horizon | None) -> None:
        self._context = context
        self._law = optimiser.law
        self._law_name = optimiser.law_name
        self._decode = decoder(self._law.message_type)
        if horizon:
            self._decode = _for_horizon(self._decode, horizon)
        self.peers = Peers(self._open_edge)
        self.live = self.peers.live
        self.period = optimiser.site.period  # at which the bus now sends, as its neighbours are told
        self.heard = 0  # good messages
        self._online = False
        self._cut: tuple[str, ...] = ()
        self._only_to: tuple[str, ...] = ()
        self._by_topic: dict[str, Peer] = {}
        connection = context.runtime.connection
        inbox = context.runtime.resolve(f"edge/+/{escape(context.name)}", wildcards=True)
        connection.subscribe(inbox, self._on_message, retained=False)
        context.cleanups[inbox] = lambda: connection.unsubscribe(inbox, self._on_message)

    def _open_edge(self, neighbour: str) -> Sender:
        runtime = self._context.runtime
        return runtime.connection.sender(runtime.resolve(f"edge/{escape(self._context.name)}/{escape(neighbour)}"))

    @property
    def links(self) -> list[str]:
        """The live edges, and those on which it only sends, since it cannot tell whether they are."""
        links = list(self.live)
        if self._only_to:
            links += [name for name in self._only_to if name in self.peers.all]
        return links

    def rewire(self, data: BusData) -> None:
        """Say goodbye on the edges that the bus no longer has, and call on its new ones."""
        for peer in list(self.peers.all.values()):
            if peer.name in data.cut or not data.online:
                self._send([peer], goodbye=True)
                self.peers.remove(peer.name)
        self._by_topic.clear()
        self._cut = data.cut
        self._only_to = data.only_to
        self._online = data.online
        if data.online:
            for neighbour in data.neighbours:
                self.peers.name(neighbour, sends=neighbour not in data.only_from, listens=neighbour not in data.only_to)

    def send_step(self) -> None:
        """Send each neighbour the message of the step that the law has just taken."""
        period = self.period
        peers = self.peers.receivers
        for peer, edge in zip(peers.values(), self._law.messages(peers)):  # noqa: B905 - strict costs a call
            if edge is None:
                peer.quiet += 1
                if (peer.quiet + 0.5) * period * _REPEATS > silence_limit(period):
                    self._repeat(peer, peer.hears)
                continue
            if edge.period != period:
                edge.period = period
            if edge.hears != peer.hears:
                edge.hears = peer.hears
            peer.sent = payload = encode(edge)
            peer.quiet = 0
            send = peer.send
            send(payload)

    def send_now(self, *, goodbye: bool = False) -> None:
        """Send each neighbour a message between steps. A `goodbye` ends the edge at once."""
        self._send(self.peers.all.values(), goodbye=goodbye)

    def _send(self, peers: Iterable[Peer], goodbye: bool = False) -> None:
        for peer in peers:
            if peer.name not in self.peers.receivers:
                continue
            hears = 0 if goodbye else peer.hears
            edge = self._law.message(peer.name)
            if edge is None:
                self._repeat(peer, hears)
                continue
            edge.period = self.period
            edge.hears = hears
            peer.sent = encode(edge)
            peer.send(peer.sent)

    def _repeat(self, peer: Peer, hears: int) -> None:
        """Send the law's last message again, so that its silence is not taken for the bus's death."""
        peer.quiet = 0
        if peer.sent:
            peer.send(encode(decoder(dict)(peer.sent) | {"period": self.period, "hears": hears}))

    def _on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        if retained or not self._online:
            return
        decode = self._decode
        try:
            edge: Edge = decode(payload)
        except BAD_PAYLOAD:
            self._reject(topic)
            return
        self.heard += 1
        peer = self._by_topic.get(topic)
        if peer and peer.hears and edge.hears:  # nearly every message: one more on a live edge
            peer.latest = self.live[peer.name] = edge
            return
        peer = peer or self._find_peer(topic)
        if peer and self.peers.hear(peer, edge):
            self._context.guard(self._send)([peer])  # answering at once makes a new edge live before the next step

    def _reject(self, topic: str) -> None:
        self._context.drop()
        if self._context.dropped == 1:
            self._context.log.warning("dropped a message on %s that is not in %s's format", topic, self._law_name)

    def _find_peer(self, topic: str) -> Peer | None:
        """The peer that an edge's topic names, which may be a new stranger. None if it is not to be answered."""
        level = topic.split("/")[-2]
        name = unescape(level)
        if name in self._cut or name in self._only_to:
            return None
        peer = None
        if _is_id(name) and escape(name) == level and name != self._context.name:
            peer = self.peers.all.get(name) or self.peers.admit(name)
        if peer is None:
            self._context.drop()
        elif peer.named:
            self._by_topic[topic] = peer
        return peer


def _is_id(name: str) -> bool:
    try:
        check_id(name)
    except Refused:
        return False
    return True


def _for_horizon(decode: Callable[[bytes], Any], horizon: Horizon) -> Callable[[bytes], Any]:
    """`decode`, made to refuse a message whose intervals differ from ours in number or length."""
    shape = horizon.intervals, round(horizon.step, 6)

    def checked(payload: bytes) -> Any:
        edge = decode(payload)
        if (len(edge.plan), edge.step) != shape:
            raise ValueError("its horizon is not ours")
        return edge

    return checked
