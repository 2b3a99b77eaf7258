"""What neighbours send on `F/round/<from>/<to>`. Each message holds its sender's whole state, so loss only delays.

Lists have a value for each interval, and powers are in MW.
"""

from typing import Annotated

import msgspec

from ..laws.law import MAX_PERIOD
from ..model.headroom import Headroom
from ..model.horizon import MAX_INTERVALS
from ..spanning_tree import MAX_HOPS, MAX_TOKEN

HASH_RANGE = 2**48
MAX_HELD_VALUES = 4000  # in one bus's sums, which must fit a message

_Amount = Annotated[float, msgspec.Meta(ge=-1e60, le=1e60)]
_Size = Annotated[float, msgspec.Meta(ge=0, le=1e60)]
_Amounts = Annotated[list[_Amount], msgspec.Meta(max_length=MAX_INTERVALS)]
_Sizes = Annotated[list[_Size], msgspec.Meta(max_length=MAX_INTERVALS)]
_Count = Annotated[int, msgspec.Meta(ge=0, le=2**53)]
_Token = Annotated[int, msgspec.Meta(ge=0, le=MAX_TOKEN)]
_Name = Annotated[str, msgspec.Meta(max_length=64)]


class HeldFlow(msgspec.Struct, array_like=True):
    """What `bus` takes its export to `other` to be, where they do not talk. An open edge has no flows."""

    bus: _Name
    other: _Name
    flows: _Amounts


class AcSums(msgspec.Struct, omit_defaults=True):
    """What `network: ac` adds to the sums, whose `gap` then holds Mvar as well as MW."""

    voltage_gap: _Sizes = []  # per unit, by which the two ends of lines disagree
    loop_gap: _Sizes = []  # the MVA that their gaps in voltage and angle would drive round loops
    has_loop: bool = False
    unverified: bool = False  # a bus has a line to a silent neighbour, and cannot hold the voltage for it
    reach: _Size = 0.0  # the most impedance between the receiver and any bus below it, in per unit on 1 MVA


class Sums(msgspec.Struct, omit_defaults=True):
    """What a bus and all below it in the tree report of one round. In a renewal the lists are empty."""

    edge_hash: Annotated[int, msgspec.Meta(ge=0, lt=HASH_RANGE)] = 0
    net: _Amounts = []  # export, after held flows
    gap: _Sizes = []  # by which the two ends of edges disagree
    moved: _Sizes = []  # outputs, since the last round
    demand: _Sizes = []  # Σ|demand|
    room: _Amounts = []  # the least that any line has to spare; empty with no limits
    held: Annotated[list[HeldFlow], msgspec.Meta(max_length=MAX_HELD_VALUES)] = []  # whose other end is not yet seen
    # Over all intervals.
    peak_demand: _Size = 0.0
    peak_output: _Size = 0.0
    peak_moved: _Size = 0.0
    price: _Size = 0.0  # the largest
    price_moved: _Size = 0.0  # the most that any has, since the last round
    saving: _Amount = 0.0  # per hour: how much cheaper the law's working is than the setpoints
    # Each is true if it is so at any bus.
    # It waits for a neighbour, or its edges or data changed during the round.
    invalid: bool = msgspec.field(default=False, name="void")
    # They changed since the round before, so `moved` says nothing.
    inputs_changed: bool = msgspec.field(default=False, name="stirred")
    outdated: bool = False  # its setpoint may not be renewed
    readings: bool = False  # it has some waiting that matter
    silent: bool = False  # it holds a silent edge's flow
    fell_silent: bool = False  # an edge that was live when its setpoint was agreed
    limits: bool = False  # it has a line with a limit
    reactances: bool = False
    unchecked: bool = False  # it has limits that its law does not show to be kept
    counts_losses: bool = False  # it runs under `dc-losses` or `ac`
    ignores_losses: bool = False  # it runs under `dc`; an island with both kinds leaves some losses unsupplied
    wants_headroom: bool = False  # it has a load whose plan depends on what the island can give at any one moment
    ac: AcSums | None = None
    headroom: Headroom | None = None  # in a round that counts it; None too if any bus has left its own out


class Verdict(msgspec.Struct, omit_defaults=True):
    """That a round was agreed."""

    round: _Count
    origin: _Token  # of the root that began it
    final: bool = False  # it is so exact that later rounds need only renew it
    rest: bool = False  # the law has stopped moving too
    lines_checked: bool = True
    headroom: Headroom | None = None  # the whole island's
    partial: bool = False  # that lacks the headroom of a bus that is silent


class RoundMessage(msgspec.Struct, omit_defaults=True):
    token: _Token  # differs for each start of the sender
    count: _Count  # of its messages, to tell a stale one
    period: Annotated[float, msgspec.Meta(ge=0, le=MAX_PERIOD)] = 0.0
    open: bool = False  # it has left, or has switched this edge off; nothing below counts
    # Its place in the spanning tree.
    root: _Token = 0
    beat: _Count = 0
    hops: Annotated[int, msgspec.Meta(ge=0, le=MAX_HOPS)] = 0
    to_parent: bool = False
    # The round that it is in.
    round: _Count = 0
    origin: _Token = 0
    renewal: bool = False  # it proposes the setpoints as they stand
    take_in: bool = False  # each bus takes in its readings as it joins
    counts_headroom: bool = False  # each bus adds its own to the sums
    basis: _Count = 0  # the round that its setpoints come from
    counts_edge: bool = False  # its proposal treats this edge as live
    flows: _Amounts = []  # its proposed export on this edge, with lines
    angles: _Amounts = []  # and the angle at the line's middle
    reactive: _Amounts = []  # under `network: ac`: the Mvar there
    squares: _Amounts = []  # and the squared voltage
    summed: bool = False
    sums: Sums | None = None  # only to its parent
    # The last agreement that it follows.
    agreed: Verdict | None = None
    partner: _Token | None = None  # the token that it saw at this edge's other end, in that round
    alarm: _Count = 0  # the last round in which it knows of anything that changed

    def fits(self, intervals: int) -> bool:
        """Whether its lists are of a horizon of this length."""
        lists = [self.flows, self.angles, self.reactive, self.squares]
        if sums := self.sums:
            lists += [sums.net, sums.gap, sums.moved, sums.demand, sums.room, *(held.flows for held in sums.held)]
            if sums.headroom:
                lists.append(list(sums.headroom.spare))
            if sums.ac:
                lists += [sums.ac.voltage_gap, sums.ac.loop_gap]
        return all(len(values) in (0, intervals) for values in lists)
