"""What the bids law sends on an edge."""

import zlib
from typing import Annotated

import msgspec

from ...model.polyline import MAX_POINTS, Curve, is_rising
from ...spanning_tree import MAX_HOPS, MAX_TOKEN
from ..law import Edge

MAX_VALUE = 1e40  # a curve's ends stand in for no limit, and their sums are far past any real power

_Value = Annotated[float, msgspec.Meta(ge=-MAX_VALUE, le=MAX_VALUE)]
_Count = Annotated[int, msgspec.Meta(ge=0, le=2**53)]


def digest(curve: Curve) -> int:
    """A curve's name, from its content, so that a false one is never taken for the one that was acknowledged.

    It is 0 only for the empty curve.
    """
    if not curve:
        return 0
    return zlib.crc32(msgspec.msgpack.encode(curve)) or 1


class Bid(Edge, kw_only=True):
    """`root`, `beat` and `hops` are the sender's place in the spanning tree."""

    root: Annotated[int, msgspec.Meta(ge=0, le=MAX_TOKEN)]
    beat: _Count
    hops: Annotated[int, msgspec.Meta(ge=0, le=MAX_HOPS)]
    step: _Count  # the sender's count of steps, to tell a stale message
    load: _Value | None = None  # to the parent: the subtree's demand, less what it cannot help making
    award: _Value | None = None  # to a child: what its subtree is to export
    digest: _Count = 0  # to the parent, of the subtree's curve; to a child, of the curve that is held for it
    curve: Annotated[list[tuple[_Value, _Value]], msgspec.Meta(max_length=MAX_POINTS)] | None = None

    def __post_init__(self) -> None:
        if self.curve and not (is_rising(self.curve) and digest(self.curve) == self.digest):
            raise ValueError("not a supply curve")

    @property
    def to_parent(self) -> bool:
        return self.load is not None
