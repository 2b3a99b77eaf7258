"""What a bus adds to a round's sums, how sums combine on the way up the tree, and the root's test of them.

With no lines, the island balances if the buses' net exports sum to zero. With lines, each bus balances against the
flows that it proposes, so the proposals are a power flow but for the *gaps* between the two ends of each edge. No line
carries more than was proposed for it plus the sum of all gaps.
"""

import hashlib
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..model.lines import Corridor
from . import ac_sums
from .messages import HASH_RANGE, MAX_HELD_VALUES, HeldFlow, RoundMessage, Sums
from .proposal import Proposal, added, least, total

_AC_CREEP = 10  # times as far may outputs still move under `ac`, where they creep along a flat optimum
_LATER = 10  # tolerances for the intervals after the next, which will be agreed again before they come
_FINAL = 1e-5  # of the demand: a tenth of the 0.01% to which a fleet settles
_STILL_PRICE = 1e-5  # of the largest price, likewise
_WORTH_MOVING = 1e-4  # of demand × price: the least saving for which final setpoints are given up
_NO_LIMIT = 1e60
_LINK = Corridor()


def edge_hash(number: int, ours: tuple[str, int], theirs: tuple[str, int], interval: int, basis: int) -> int:
    """One end's term for an edge, whose ends each have a name and a token. The other end's is its negative.

    So the terms cancel only if both ends are counted, in the same round, interval and basis.
    """
    text = repr((number, sorted((ours, theirs)), interval, basis))
    value = int.from_bytes(hashlib.blake2b(text.encode(), digest_size=6).digest())
    return value if ours < theirs else -value % HASH_RANGE


def movement(proposal: Proposal, before: Proposal | None) -> Sums:
    """The sums that say how the law's working has moved since the last round, and how large it is."""
    times = range(len(proposal.demands))
    devices = [proposal.controlled(t) for t in times]
    sums = Sums(
        peak_demand=max(map(abs, proposal.demands)),
        peak_output=max(sum(map(abs, outputs)) for outputs in devices),
        price=max(map(abs, proposal.prices)),
    )
    if before is None or before.first != proposal.first:
        sums.inputs_changed = True
        return sums
    sums.moved = [sum(abs(x - y) for x, y in zip(devices[t], before.controlled(t), strict=True)) for t in times]
    sums.peak_moved = max(sums.moved)
    sums.price_moved = max(abs(a - b) for a, b in zip(proposal.prices, before.prices, strict=True))
    return sums


def add_balance(sums: Sums, bus: str, proposal: Proposal, held: Mapping[str, Sequence[float]]) -> None:
    """Add a bus's demand and its net export, less the flows that it holds."""
    sums.demand = [abs(demand) for demand in proposal.demands]
    sums.net = added(proposal.net, [-flow for flow in total(held)])
    sums.held = [HeldFlow(bus, other, list(flows)) for other, flows in held.items()]


def add_lines(
    sums: Sums, proposal: Proposal, corridors: Mapping[str, Corridor], heard: Mapping[str, RoundMessage]
) -> None:
    """Add a bus's own imbalance, half of each live edge's gap, and the room on its lines. Call `add_balance` first."""
    sums.gap = [abs(rest) for rest in added(sums.net, [-flow for flow in total(proposal.flows)])]
    strengths = {name: abs(corridors.get(name, _LINK).susceptance) for name in proposal.flows}
    for name, flows in proposal.flows.items():
        theirs = heard[name]
        if not theirs.flows:
            sums.invalid = True
            continue
        sums.gap = added(sums.gap, [abs(a + b) / 2 for a, b in zip(flows, theirs.flows, strict=True)])
        if name in proposal.squares:  # `ac_sums.py` has the rest
            continue
        if strengths[name] and name in proposal.angles and theirs.angles:
            # An error in angle drives power round a loop, which must also pass through this bus's other lines.
            others = math.fsum(strength for other, strength in strengths.items() if other != name)
            pairs = zip(proposal.angles[name], theirs.angles, strict=True)
            sums.gap = added(sums.gap, [min(strengths[name], others) * abs(a - b) / 2 for a, b in pairs])
        elif strengths[name]:
            sums.unchecked = True
        corridor = corridors.get(name, _LINK)
        if math.isfinite(corridor.low) or math.isfinite(corridor.high):
            sums.room = least(sums.room, [_room(corridor, flow) for flow in flows])


def _room(corridor: Corridor, flow: float) -> float:
    above = corridor.high + ac_sums.OVERLOAD * abs(corridor.high) - flow
    below = flow - corridor.low + ac_sums.OVERLOAD * abs(corridor.low)
    return min(above, below, _NO_LIMIT)


def combined(a: Sums, b: Sums) -> Sums:
    """The sums of two subtrees together. Where they hold the two ends of one edge, any difference is a gap."""
    gap = added(a.gap, b.gap)
    held = {(each.bus, each.other): each for each in a.held}
    for each in b.held:
        if other_end := held.pop((each.other, each.bus), None):
            gap = added(gap, [abs(difference) for difference in added(each.flows, other_end.flows)])
        else:
            held[each.bus, each.other] = each
    fits = sum(len(each.flows) or 1 for each in held.values()) <= MAX_HELD_VALUES
    return Sums(
        edge_hash=(a.edge_hash + b.edge_hash) % HASH_RANGE,
        net=added(a.net, b.net),
        gap=gap,
        moved=added(a.moved, b.moved),
        demand=added(a.demand, b.demand),
        room=least(a.room, b.room),
        held=list(held.values()) if fits else [],
        peak_demand=a.peak_demand + b.peak_demand,
        peak_output=a.peak_output + b.peak_output,
        peak_moved=a.peak_moved + b.peak_moved,
        price=max(a.price, b.price),
        price_moved=max(a.price_moved, b.price_moved),
        saving=a.saving + b.saving,
        invalid=a.invalid or b.invalid or not fits,
        inputs_changed=a.inputs_changed or b.inputs_changed,
        outdated=a.outdated or b.outdated,
        readings=a.readings or b.readings,
        silent=a.silent or b.silent,
        fell_silent=a.fell_silent or b.fell_silent,
        limits=a.limits or b.limits,
        reactances=a.reactances or b.reactances,
        unchecked=a.unchecked or b.unchecked,
        counts_losses=a.counts_losses or b.counts_losses,
        ignores_losses=a.ignores_losses or b.ignores_losses,
        wants_headroom=a.wants_headroom or b.wants_headroom,
        ac=ac_sums.combined(a.ac, b.ac),
        headroom=a.headroom and b.headroom and a.headroom.plus(b.headroom),
    )


class Findings(NamedTuple):
    """What the root makes of the whole island's sums."""

    sound: bool  # every bus was counted once, and none was waiting for a neighbour
    safe: bool  # the proposals balance, keep within the lines, and have nearly stopped moving
    final: bool  # they do all that a hundred times more exactly
    quiet: bool  # the law's outputs and prices are still
    renewable: bool  # the setpoints that stand are as good as they were, and the law has found none better
    lines_checked: bool


def is_complete(sums: Sums) -> bool:
    """Whether both ends of every live edge were counted, so that no bus was left out."""
    return sums.edge_hash == 0


def judge(sums: Sums, tolerance: float, *, wired: bool, stands_final: bool) -> Findings:
    """`tolerance` is a share of the island's demand. In a `wired` island the gaps include the net export.

    Once an edge has fallen silent the law sees only part of the grid, so a saving that it finds may overload a line.
    """
    # An island with next to no demand is measured by the power that passes through it.
    passing = max(sums.peak_output, sum(max(map(abs, each.flows), default=0.0) for each in sums.held)) / 100
    scale = max(max(sums.demand, default=sums.peak_demand), passing, 1e-6)
    if sums.silent:  # each side of a silent edge agrees by itself, and their errors add up
        tolerance /= 2
    final = min(_FINAL, tolerance / 10) * scale

    imbalance = [abs(net) for net in sums.net]
    gaps = ac_sums.power_gaps(sums)
    errors = added(gaps, imbalance) if not wired else list(map(max, gaps, imbalance))
    safe = bool(errors) and not sums.inputs_changed and ac_sums.holds_voltages(sums)
    creep = _AC_CREEP if sums.ac else 1
    for t, (error, moved) in enumerate(zip(errors, sums.moved, strict=False)):
        allowed = tolerance * scale * (1 if t < 2 else _LATER)
        safe = safe and error <= allowed and moved <= allowed * creep
        if sums.room:  # a limit of zero leaves no room at all, so rounding is let through
            safe = safe and gaps[t] <= sums.room[t] + final / 100
    # Errors of one sign in many intervals would add up to an error in the plan's cost.
    safe = safe and abs(math.fsum(sums.net)) <= tolerance * max(math.fsum(sums.demand), scale)

    prices_still = sums.price_moved <= _STILL_PRICE * max(sums.price, 1e-3)
    quiet = not sums.inputs_changed and prices_still and sums.peak_moved <= final
    better = quiet and sums.saving > _WORTH_MOVING * sums.price * scale + 1e-9
    return Findings(
        sound=is_complete(sums) and not sums.invalid and not (sums.counts_losses and sums.ignores_losses),
        safe=safe,
        final=safe and quiet and max(errors) <= final,
        quiet=quiet,
        renewable=not sums.outdated and (sums.fell_silent or (stands_final and not better)),
        lines_checked=not (sums.unchecked or (sums.silent and sums.limits and sums.reactances)),
    )
