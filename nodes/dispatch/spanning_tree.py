"""One bus's place in a spanning tree that mends itself, with no timer and no chosen leader.

Each bus draws a token, and the lowest is the root, which counts a beat each period. A neighbour may be the parent
only if it is fresher, or as fresh and nearer, than this bus has ever been under that root. That rules out loops,
and a dead root's token dies out, since its beat no longer moves.
"""

from collections.abc import Mapping
from typing import Protocol

MAX_TOKEN = 2**40
MAX_HOPS = 1_000_000
_REMEMBERED = 64  # roots
_LOYALTY = 0.6  # a change of parent upsets the dispatch, so it must shorten the way to the root by a good share
_PATIENCE = 8  # beats of a root that is plainly alive, after which what was seen of it must have been false


class Position(Protocol):
    root: int
    beat: int
    hops: int
    load: float | None  # sent only to the parent


class SpanningTree:
    __slots__ = ("_beats", "_doubts", "_seen", "beat", "hops", "parent", "root", "token")

    def __init__(self, token: int) -> None:
        self.token = self.root = token
        self.beat = self.hops = self._beats = 0
        self.parent: str | None = None
        self._seen: dict[int, tuple[int, int]] = {}  # by root: the best beat, and the fewest hops at it
        self._doubts: dict[str, tuple[int, int, int]] = {}  # by neighbour: its root and beat, and how often that rose

    def choose(self, heard: Mapping[str, Position]) -> None:
        root, hops, parent, beat, best = self.token, 0, None, 0, 0.0
        for name, other in heard.items():
            if other.root > root or other.root == self.token or other.load is not None:
                continue
            distance = _LOYALTY * other.hops - 0.5 if (name, other.root) == (self.parent, self.root) else other.hops
            if other.root == root and distance >= best:
                continue
            seen = self._seen.get(other.root)
            if not seen or other.beat > seen[0] or (other.beat == seen[0] and other.hops < seen[1]):
                root, hops, parent, beat, best = other.root, other.hops, name, other.beat, distance
            elif other.root < self.root:
                self._doubt(name, other)
        if parent is None:
            beat = self._beats = self._beats + 1
        else:
            hops = min(hops + 1, MAX_HOPS)
            if root != self.root:  # the least recent goes first
                self._seen.pop(root, None)
            self._seen[root] = beat, hops
            if len(self._seen) > _REMEMBERED:
                del self._seen[next(iter(self._seen))]
        if root != self.root:
            self._doubts = {name: doubt for name, doubt in self._doubts.items() if doubt[0] < root and name in heard}
        self.root, self.hops, self.parent, self.beat = root, hops, parent, beat

    def _doubt(self, name: str, other: Position) -> None:
        root, beat, rises = self._doubts.pop(name, (other.root, other.beat, 0))
        rises = rises + (other.beat > beat) if root == other.root else 0
        if rises >= _PATIENCE:
            del self._seen[root]
        elif len(self._doubts) < _REMEMBERED:
            self._doubts[name] = other.root, other.beat, rises
