"""The messages on every edge: how they are delayed and lost, and how an edge comes to count.

A bus greets each neighbour as it starts, and answers at once when it first hears one. An edge is *live* at an end
once a message has arrived there that says that the sender hears this end too.
"""

import collections
import random
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from .graph import Graph, Mask, Whole

Messages = TypeVar("Messages", bound=tuple[Any, ...])  # a NamedTuple of arrays, with an entry for each end

_DRAWS_AT_ONCE = 1 << 14


class _Losses:
    """Which messages are lost: the very ones that the virtual broker loses with this seed.

    It draws once for each message, and once more, for the jitter, if that is not lost. So the draw after one that is
    below the loss always decides a message, and from there on every second draw does.
    """

    def __init__(self, loss: float, seed: int) -> None:
        self._loss = loss
        *key, position = random.Random(seed).getstate()[1]
        self._source = np.random.RandomState()
        self._source.set_state(("MT19937", np.array(key, dtype=np.uint32), position, 0, 0.0))
        self._ahead = np.zeros(0, dtype=bool)

    def next(self, count: int) -> Mask:
        while len(self._ahead) < count:
            self._ahead = np.concatenate([self._ahead, self._draw()])
        lost = self._ahead[:count]
        self._ahead = self._ahead[count:]
        return lost

    def _draw(self) -> Mask:
        below = self._source.random_sample(_DRAWS_AT_ONCE) < self._loss
        places = np.arange(_DRAWS_AT_ONCE)
        afresh = np.maximum.accumulate(places * np.roll(below, 1))
        decides = (places - afresh) & 1 == 0
        if decides[-1] and not below[-1]:
            self._source.random_sample()
        return below[decides]


class _Batch(NamedTuple):
    """Messages that were sent together."""

    arrival: int
    senders: Whole  # the ends whose message will arrive, in order
    messages: Any
    hears: Mask  # whether each end had heard its neighbour


class Mail(Generic[Messages]):
    """`heard` holds the newest message at each end, which counts where `live`. Times are in nanoseconds."""

    def __init__(self, graph: Graph, messages: Callable[[], Messages], delay: int, loss: float, seed: int) -> None:
        """`messages` gives what each end would send now."""
        count = len(graph.ends)
        self._graph = graph
        self._messages = messages
        self._delay = delay
        self._losses = _Losses(loss, seed) if loss else None
        self._on_the_way: collections.deque[_Batch] = collections.deque()
        self._all_live = not count
        self.hears = np.zeros(count, dtype=bool)
        self.live = np.zeros(count, dtype=bool)
        self.live_order: list[int] = []  # the ends, as they became live
        self.last_arrival = np.zeros(count, dtype=np.int64)  # kept only where messages may be lost
        self.arrived = 0
        self.heard = messages()

    def send(self, now: int, senders: Whole) -> None:
        if self._losses:
            senders = senders[~self._losses.next(len(senders))]
        self._on_the_way.append(_Batch(now + self._delay, senders, self._messages(), self.hears))

    def deliver(self, now: int) -> None:
        """All that has arrived by now, and all that is sent in answer and has no delay."""
        while self._on_the_way and self._on_the_way[0].arrival <= now:
            batch = self._on_the_way.popleft()
            self._take(batch)
            if not self._all_live:
                self._introduce(batch)

    def _take(self, batch: _Batch) -> None:
        opposite = self._graph.opposite
        fields: list[Any] = [field[opposite] for field in batch.messages]
        if len(batch.senders) < len(opposite):
            reached = np.zeros(len(opposite), dtype=bool)
            reached[opposite[batch.senders]] = True
            fields = [np.where(reached, new, old) for new, old in zip(fields, self.heard, strict=True)]
        if self._losses:
            self.last_arrival[opposite[batch.senders]] = batch.arrival
        self.heard = type(self.heard)(*fields)
        self.arrived += len(batch.senders)

    def _introduce(self, batch: _Batch) -> None:
        receivers = self._graph.opposite[batch.senders]
        now_live = receivers[batch.hears[batch.senders] & ~self.live[receivers]]
        self.live = _with(self.live, now_live)
        self.live_order += now_live.tolist()
        self._all_live = bool(self.live.all())
        first_heard = receivers[~self.hears[receivers]]
        if len(first_heard):
            self.hears = _with(self.hears, first_heard)
            self.send(batch.arrival, first_heard)


def _with(flags: Mask, places: Whole) -> Mask:
    flags = flags.copy()
    flags[places] = True
    return flags
