"""What `network: ac` adds to a round: the ends of each line must agree in reactive power and voltage too.

Every proposed voltage is within its limits. The proposals would be an exact power flow but for the gaps at the middles
of the lines, so a real voltage differs from the proposed one by at most

    the sum of the gaps in voltage  +  the longest path's impedance × the sum of the gaps in power

to first order. A round is agreed only if that is small.
"""

import math
from collections.abc import Collection, Mapping, Sequence

from ..model.ac_lines import AcSite, Middle
from .messages import AcSums, RoundMessage, Sums
from .proposal import Proposal, added, least

OVERLOAD = 0.004  # the share by which an agreement may pass a line's limit; the manual promises 0.5%
_VOLTAGE_ERROR = 0.0015  # per unit; the manual promises 0.002


def add_wires(
    sums: Sums,
    proposal: Proposal,
    site: AcSite,
    heard: Mapping[str, RoundMessage],
    held: Mapping[str, Sequence[float]],
    tree_edges: Collection[str],
) -> None:
    """Add half of each live line's gaps in reactive power, voltage and angle, and the room under its ratings."""
    silent = {name for name, flows in held.items() if flows and name in site.halves}
    can_hold = len(proposal.ac) == 1 and silent <= proposal.boundaries.keys()  # one voltage cannot serve a whole plan
    ac = sums.ac = AcSums(unverified=bool(silent) and not can_hold)
    for name in proposal.flows.keys() & site.halves.keys():
        half = site.halves[name]
        theirs = heard[name]
        if name not in proposal.squares or not (theirs.flows and theirs.reactive and theirs.squares and theirs.angles):
            sums.invalid = True
            continue
        own_middles = map(
            Middle, proposal.flows[name], proposal.reactive[name], proposal.squares[name], proposal.angles[name]
        )
        their_middles = map(Middle, theirs.flows, theirs.reactive, theirs.squares, theirs.angles)
        gaps = list(map(Middle.gaps, own_middles, their_middles))
        sums.gap = added(sums.gap, [gap.reactive / 2 for gap in gaps])
        # A voltage moves half as far as its square.
        ac.voltage_gap = added(ac.voltage_gap, [gap.square / 4 for gap in gaps])
        # Power that is driven round a loop must also pass through another of this bus's lines.
        others = math.fsum(1 / each.impedance for other, each in site.halves.items() if other != name)
        admittance = min(1 / half.impedance, others)
        ac.loop_gap = added(ac.loop_gap, [admittance * (gap.angle + gap.square / 2) / 2 for gap in gaps])
        ac.has_loop = ac.has_loop or name not in tree_edges
        for terminal in half.terminals:
            if terminal.line.limit is not None:
                loads = (abs(terminal.power(*state.exports[name], state.voltage**2)) for state in proposal.ac)
                sums.room = least(sums.room, [(1 + OVERLOAD) * terminal.line.limit - load for load in loads])


def combined(a: AcSums | None, b: AcSums | None) -> AcSums | None:
    """The sums of two subtrees together."""
    if not (a and b):
        return a or b
    return AcSums(
        voltage_gap=added(a.voltage_gap, b.voltage_gap),
        loop_gap=added(a.loop_gap, b.loop_gap),
        has_loop=a.has_loop or b.has_loop,
        unverified=a.unverified or b.unverified,
        reach=max(a.reach, b.reach),
    )


def power_gaps(sums: Sums) -> list[float]:
    """The island's gaps in each interval, with the power that its errors in voltage would drive round any loop."""
    if sums.ac and sums.ac.has_loop:
        return added(sums.gap, sums.ac.loop_gap)
    return sums.gap


def holds_voltages(sums: Sums) -> bool:
    """Whether every real voltage is near enough to the proposed one, in every interval."""
    if sums.ac is None:
        return True
    longest_path = 2 * sums.ac.reach  # up to the root, and down again
    errors = added(sums.ac.voltage_gap, [longest_path * gap for gap in sums.gap])
    allowed = _VOLTAGE_ERROR / 3 if sums.silent else _VOLTAGE_ERROR  # each side agrees by itself, and errors add up
    return not sums.ac.unverified and max(errors, default=0.0) <= allowed
