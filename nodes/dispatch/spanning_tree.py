"""One bus's place in a spanning tree that mends itself, with no timer and no chosen leader.

Each bus draws a random *token* as it starts. The bus with the lowest token is the *root*, and adds one to its *beat*
each period. Every bus tells its neighbours the lowest token that it knows of, the newest beat that it has of that
root, and its *hops* from it.

A bus remembers the best beat and hops that it has had under each root. It takes a neighbour as its parent only if
that one has a newer beat, or the same beat and fewer hops. Its own descendants never have, so no loop can form. When
a root dies its beat stops, so soon no neighbour qualifies, and the next lowest token takes over.
"""

import hashlib
from collections.abc import Mapping
from typing import Protocol

MAX_TOKEN = 2**40
MAX_HOPS = 1_000_000
_REMEMBERED = 64  # roots, which bounds memory against a flood of false ones
_LOYALTY = 0.6  # a change of parent upsets the dispatch, so it must shorten the way to the root to this share
_PATIENCE = 8  # beats of a root that is plainly alive, after which what was remembered of it must have been false


class Position(Protocol):
    """What a neighbour's message says of its place in the tree."""

    @property
    def root(self) -> int: ...
    @property
    def beat(self) -> int: ...
    @property
    def hops(self) -> int: ...
    @property
    def to_parent(self) -> bool:
        """Whether the sender takes the receiver for its parent."""
        ...


def token_of(seed: str) -> int:
    return int.from_bytes(hashlib.sha256(seed.encode()).digest()[:5])


class SpanningTree:
    __slots__ = ("_best", "_doubts", "_own_beat", "beat", "hops", "parent", "root", "token")

    def __init__(self, token: int) -> None:
        self.token = token
        self.root = token
        self.beat = 0
        self.hops = 0
        self.parent: str | None = None
        self._own_beat = 0
        self._best: dict[int, tuple[int, int]] = {}  # by root: the newest beat, and the fewest hops at it
        self._doubts: dict[str, tuple[int, int, int]] = {}  # by neighbour: its root and beat, and how often that rose

    def choose(self, heard: Mapping[str, Position]) -> None:
        """Once a period, choose a parent from the newest message on each live edge, or else be the root."""
        root = self.token
        parent: str | None = None
        nearest = 0.0
        for name, other in heard.items():
            if other.root > root or other.root == self.token or other.to_parent:
                continue
            distance: float = other.hops
            if name == self.parent and other.root == self.root:
                distance = _LOYALTY * other.hops - 0.5
            if other.root == root and distance >= nearest:
                continue
            best = self._best.get(other.root)
            if not best or other.beat > best[0] or (other.beat == best[0] and other.hops < best[1]):
                root, parent, nearest = other.root, name, distance
            elif other.root < self.root:
                self._doubt(name, other)

        if parent is None:
            self._own_beat += 1
            self.beat = self._own_beat
            self.hops = 0
        else:
            self.beat = heard[parent].beat
            self.hops = min(heard[parent].hops + 1, MAX_HOPS)
            self._remember(root)
        if root != self.root:
            self._doubts = {name: doubt for name, doubt in self._doubts.items() if doubt[0] < root and name in heard}
        self.root = root
        self.parent = parent

    def _remember(self, root: int) -> None:
        if root != self.root:  # so that the least recent is the first to be forgotten
            self._best.pop(root, None)
        self._best[root] = self.beat, self.hops
        if len(self._best) > _REMEMBERED:
            del self._best[next(iter(self._best))]

    def _doubt(self, name: str, other: Position) -> None:
        """A neighbour offers a better root with a beat that seems old. If that keeps rising, believe it."""
        root, beat, rises = self._doubts.pop(name, (other.root, other.beat, 0))
        if root != other.root:
            rises = 0
        elif other.beat > beat:
            rises += 1
        if rises >= _PATIENCE:
            del self._best[root]
        elif len(self._doubts) < _REMEMBERED:
            self._doubts[name] = other.root, other.beat, rises
