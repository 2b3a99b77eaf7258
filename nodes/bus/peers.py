"""Which edges of a bus count.

An edge counts only while each end hears the other, since a one-way edge would break the power
balance. A bus keeps calling the neighbours that it names, and answers strangers while they call.

On a directed graph the law looks after the balance itself, so an edge that is meant to go one way counts while it is
heard.
"""

import functools
from collections.abc import Callable

from ...broker.connection import Sender
from ..dispatch.laws.law import Edge

MAX_STRANGERS = 64
RECONNECT_GRACE = 2.5  # seconds; neighbours come back after their own backoff
# At rest a bus sends its rounds at the first of these, so that silence shows within six seconds, and steps its law and
# sends its state at the second. Both are in fleet seconds.
REST_TICK = 0.75
REST_PERIOD = 2 * REST_TICK
_INTRODUCTIONS = 3  # messages from a stranger before its edge counts, so a stray one moves no price


@functools.lru_cache(64)
def silence_limit(period: float) -> float:
    """How long a bus with this period may be silent before it is taken for dead, in fleet seconds.

    Twenty periods outlast any likely run of lost messages, and a second outlasts a busy host's pause. A slow bus gets
    five periods and two seconds, or its death would go unseen for too long.
    """
    return max(1.0, min(20 * period, 5 * period + 2))


class Peer:
    """A bus's end of one edge."""

    __slots__ = ("checked", "heard_at", "hears", "latest", "name", "named", "owed", "quiet", "send", "sent")

    def __init__(self, name: str, send: Sender, named: bool) -> None:
        self.name = name
        self.send = send
        self.named = named  # by the bus's own data, or else it is a stranger
        self.latest: Edge | None = None  # None while silent
        self.owed = 0 if named else _INTRODUCTIONS  # messages still to come before it counts
        self.hears = 0  # 1 once it is heard and introduced, as the neighbour is told
        self.checked: Edge | None = None  # what was the latest at the last check for silence
        self.heard_at = 0.0  # the check that first found that message; its silence counts from here
        self.sent = b""  # the last message that the law had for it
        self.quiet = 0  # steps since it was sent anything


class Peers:
    """`all` are the buses that this one talks with, and `receivers` those of them that it sends to.

    `live` holds the newest message on each edge that counts.
    """

    def __init__(self, open_edge: Callable[[str], Sender]) -> None:
        self.all: dict[str, Peer] = {}
        self.receivers: dict[str, Peer] = {}
        self.live: dict[str, Edge] = {}
        self._open_edge = open_edge

    def name(self, neighbour: str, *, sends: bool = True, listens: bool = True) -> None:
        """Keep calling this neighbour, whether or not it answers. On an edge that goes one way, it does only one."""
        if neighbour not in self.all:
            self.all[neighbour] = Peer(neighbour, self._open_edge(neighbour), named=True)
        peer = self.all[neighbour]
        peer.named = True
        if sends:
            self.receivers[neighbour] = peer
        if not listens:
            peer.hears = 1  # or the other end would wait for that

    def admit(self, stranger: str) -> Peer | None:
        """Start answering a bus that has called, unless too many have."""
        if sum(not peer.named for peer in self.all.values()) >= MAX_STRANGERS:
            return None
        self.all[stranger] = self.receivers[stranger] = Peer(stranger, self._open_edge(stranger), named=False)
        return self.all[stranger]

    def remove(self, name: str) -> None:
        del self.all[name]
        self.receivers.pop(name, None)
        self.live.pop(name, None)

    def hear(self, peer: Peer, edge: Edge) -> bool:
        """Take a message, and say whether it ends a silence."""
        was_silent = peer.latest is None
        peer.latest = edge
        if peer.owed:
            peer.owed -= 1
        peer.hears = int(not peer.owed)
        if edge.hears and peer.hears:
            self.live[peer.name] = edge
        else:
            self.live.pop(peer.name, None)
        return was_silent

    def expire(self, now: float, own_period: float, grace: float = 0.0) -> None:
        """Drop the edges that have been silent too long. With `grace`, they all get that many more seconds instead."""
        for peer in list(self.all.values()):
            latest = peer.latest
            if latest is None:
                continue
            if latest is not peer.checked or grace:
                peer.checked = latest
                peer.heard_at = now + grace
            elif now > peer.heard_at + silence_limit(latest.period or own_period):
                self.silence(peer.name)

    def silence(self, name: str) -> None:
        """Count an edge as dead until its neighbour is heard again."""
        self.live.pop(name, None)
        if peer := self.all.get(name):
            peer.latest = None
            peer.hears = 0
            if not peer.named:
                self.remove(name)
