"""One bus's part in the rounds by which an island agrees on setpoints. It does no I/O.

1. The root of the spanning tree begins a round. A bus that hears of a newer round, from any neighbour, freezes a
   *proposal*, and shows each neighbour its values for their edge.
2. Once its neighbours are all in that round and its children have reported, it sends its parent the *sums* of its
   subtree (`sums.py`).
3. If the island's sums pass, the root says that the round is agreed, and each bus makes that proposal its setpoint.

Once an agreement is *final*, or a neighbour falls silent, rounds only *renew* it until some bus's data changes. So
devices stay where they are, even if the law is upset and comes back to another dispatch of the same cost.

These hold whatever messages are lost, late or out of order, and whichever buses start again:

- A bus's rounds only rise, so it freezes one proposal for each, and reports it to one parent.
- The root agrees only if the edges' hashes cancel, so the round covers a whole island, each bus once.
- A bus follows a verdict only from a neighbour that follows it and that saw this very start of the bus in that round.
  So no bus follows a proposal that was not counted.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from ..model.ac_lines import AcSite
from ..model.headroom import Headroom
from ..model.lines import Corridor
from ..spanning_tree import SpanningTree
from . import ac_sums
from . import sums as summing
from .messages import HASH_RANGE, RoundMessage, Sums, Verdict
from .proposal import Agreement, Proposal

_MIN_STEPS = 4  # in a round, so that even a lone bus's law has had time to show that it moves
_KEPT = 4  # past rounds whose verdict may still come
_NUMBERS = 2**20  # a round's number ends in its root's token modulo this, so that two islands hardly ever share one
_RENEWAL = 3.0  # seconds between rounds at rest, unless `hold` needs them sooner
_PATIENT_STEPS = 500  # the least for which readings wait for an agreement; most grids need fewer


class Edges(NamedTuple):
    """A bus's edges at one moment, by neighbour."""

    live: Mapping[str, RoundMessage]  # the newest message on each
    held: Mapping[str, Sequence[float]]  # the export to each of the others: held if it is silent, and empty if open
    waiting: bool  # for a neighbour that is in neither


class Participant(Protocol):
    """What the rounds need of their bus."""

    @property
    def data_revision(self) -> int:
        """It rises whenever anything changes that a setpoint depends on."""
        ...

    @property
    def corridors(self) -> Mapping[str, Corridor] | None:
        """None unless the law keeps within lines."""
        ...

    @property
    def ac(self) -> AcSite | None:
        """None unless the law holds voltages."""
        ...

    def propose(self, neighbours: Sequence[str]) -> Proposal: ...

    def describe(self, sums: Sums) -> None:
        """Set the flags on readings, and on the bus's lines and loads."""
        ...

    def headroom(self) -> Headroom: ...

    def hear_headroom(self, elsewhere: Headroom | None, *, is_partial: bool) -> None:
        """That of all the other buses of the island, in a round that was agreed. It `is_partial` if some are silent.

        It is None if it was not counted, as where a bus runs an earlier release.
        """
        ...

    def take_in_readings(self) -> None: ...


@dataclass
class _Round:
    number: int
    origin: int
    renewal: bool
    take_in: bool
    began: float
    # As they were when it was joined.
    working: Proposal
    standing: Agreement | None  # only if it may be renewed
    revision: int
    live: frozenset[str]
    held: Mapping[str, Sequence[float]]
    sums: Sums  # the bus's own, and once it has `summed` its subtree's
    headroom: Headroom | None = None  # the bus's own, if the round counts it
    steps: int = 0
    # From when it has summed.
    summed_at: float | None = None
    parent: str | None = None
    partners: dict[str, int] = field(default_factory=dict[str, int])  # the token at each edge's other end
    exports: dict[str, list[float]] = field(default_factory=dict[str, list[float]])

    @property
    def basis(self) -> int:
        return self.standing.basis if self.standing else 0


class Rounds:
    def __init__(self, name: str, token: int, bus: Participant, *, tolerance: float, hold: float, every: float) -> None:
        self._name = name
        self._bus = bus
        self._tolerance = tolerance
        self._renewal_gap = min(_RENEWAL, hold / 4)
        self._every = every
        self.tree = SpanningTree(token)
        self.agreement: Agreement | None = None
        self.agreed_at = 0.0
        self.taken_in_at = -every  # when readings last were
        self._rounds: list[_Round] = []  # the newest last
        self._agreed_round: _Round | None = None
        self._basis_round: _Round | None = None  # the one that `agreement.plan` was proposed in
        self._alarm = 0
        self._count = 0
        # What only a root uses.
        self._findings: summing.Findings | None = None  # of its last round
        self._unagreed_steps = 0
        self._longest_wait = 0  # in steps, that has ever ended in an agreement

    @property
    def number(self) -> int:
        """Of the round that the bus is in."""
        return self._rounds[-1].number if self._rounds else 0

    @property
    def resting(self) -> bool:
        return self.agreement is not None and self.agreement.verdict.rest and self.agreement.verdict.round > self._alarm

    def wake(self) -> None:
        """Something has changed here, so the island is not to rest on any round so far."""
        self._alarm = max(self._alarm, self.number)

    def withdraw(self) -> None:
        """The bus has left the fleet, so it follows no agreement, and will take up no verdict that is on its way."""
        self.agreement = self._agreed_round = self._basis_round = None
        for past in self._rounds:
            past.partners = {}

    def step(self, now: float, edges: Edges) -> None:
        """Call this once a period."""
        self.tree.choose(edges.live)
        self._unagreed_steps += 1
        if self._rounds:
            self._rounds[-1].steps += 1
        self.advance(now, edges)

    def advance(self, now: float, edges: Edges) -> bool:
        """Do all that the newest messages allow, and say whether the neighbours have anything new to hear."""
        before = self._progress()
        for name, message in edges.live.items():
            self._alarm = max(self._alarm, min(message.alarm, message.round))
            self._follow(name, message)
        newest = max(edges.live.values(), key=lambda message: (message.round, message.origin), default=None)
        if newest and newest.round > self.number:
            self._join(now, edges, newest.round, newest.origin, renewal=newest.renewal, take_in=newest.take_in)
            if newest.counts_headroom:
                self._count_headroom()
        current = self._rounds[-1] if self._rounds else None
        ours = current is not None and current.origin == self.tree.token
        if current and current.summed_at is None and self._may_sum(current, edges):
            self._sum(now, current, edges)
            if ours and self.tree.parent is None:
                self._conclude(current)
        if self.tree.parent is None:
            # Two roots may for a moment have given two rounds one number, and neither round could then end.
            clash = current and any(
                m.round == current.number and m.origin != current.origin for m in edges.live.values()
            )
            if current is None or not ours or clash or self._next_is_due(now, current):
                self._begin(now, edges, current if ours else None)
        return self._progress() != before

    def _progress(self) -> object:
        current = self._rounds[-1] if self._rounds else None
        return current and (current.number, current.summed_at), self.agreed_at, self.resting

    # Each bus.

    def _join(self, now: float, edges: Edges, number: int, origin: int, *, renewal: bool, take_in: bool) -> None:
        bus = self._bus
        if take_in:
            self.taken_in_at = now
            bus.take_in_readings()
        before = self._rounds[-1] if self._rounds else None
        working = bus.propose(list(edges.live))
        live = frozenset(edges.live)
        sums = summing.movement(working, before and before.working)
        if before and (before.revision, before.live, before.held) != (bus.data_revision, live, edges.held):
            sums.inputs_changed = True
        standing = self.agreement if self._may_renew(live) else None
        joined = _Round(
            number, origin, renewal, take_in, now, working, standing, bus.data_revision, live, edges.held, sums
        )
        self._rounds = [*self._rounds[1 - _KEPT :], joined]
        if not renewal:
            self.wake()

    def _count_headroom(self) -> None:
        """In the round that it has just joined."""
        current = self._rounds[-1]
        current.headroom = current.sums.headroom = self._bus.headroom()

    def _may_renew(self, live: frozenset[str]) -> bool:
        """Whether the bus's setpoint stands as agreed: nothing has happened since but that neighbours fell silent."""
        basis = self._basis_round
        if self.agreement is None or basis is None:
            return False
        return basis.revision == self._bus.data_revision and live <= basis.live

    def _may_sum(self, current: _Round, edges: Edges) -> bool:
        return all(
            message.round == current.number and (message.summed or not message.to_parent)
            for message in edges.live.values()
        )

    def _sum(self, now: float, current: _Round, edges: Edges) -> None:
        sums = current.sums
        heard = {name: m for name, m in edges.live.items() if m.origin == current.origin and m.counts_edge}
        unchanged = current.revision == self._bus.data_revision and current.held == edges.held
        same_neighbours = current.live == frozenset(edges.live)
        all_took_part = current.live == frozenset(heard)
        sums.invalid = edges.waiting or not (unchanged and same_neighbours and all_took_part)
        sums.outdated = current.standing is None or any(message.basis != current.basis for message in heard.values())
        sums.silent = any(current.held.values())
        self._bus.describe(sums)
        if current.standing and self._basis_round:
            sums.fell_silent = current.live < self._basis_round.live
            sums.saving = current.standing.plan.cost - current.working.cost
        for name, message in heard.items():
            ends = (self._name, self.tree.token), (name, message.token)
            basis = current.basis if current.renewal else 0
            sums.edge_hash += summing.edge_hash(current.number, *ends, current.working.first, basis)
        sums.edge_hash %= HASH_RANGE
        if current.renewal or sums.invalid:
            sums.moved = []
        else:
            summing.add_balance(sums, self._name, current.working, current.held)
            if self._bus.corridors is not None:
                summing.add_lines(sums, current.working, self._bus.corridors, heard)
            if self._bus.ac:
                tree_edges = [name for name, message in heard.items() if message.to_parent or name == self.tree.parent]
                ac_sums.add_wires(sums, current.working, self._bus.ac, heard, current.held, tree_edges)

        children = {name: m.sums for name, m in edges.live.items() if m.sums and m.origin == current.origin}
        for child in children.values():
            sums = summing.combined(sums, child)
        parent = self.tree.parent
        if sums.ac and self._bus.ac and parent is not None and parent in self._bus.ac.halves:
            sums.ac.reach += self._bus.ac.halves[parent].impedance
        current.sums = sums
        current.summed_at = now
        current.parent = self.tree.parent
        current.partners = {name: message.token for name, message in heard.items()}
        current.exports = self._exports(current, children)

    def _exports(self, current: _Round, children: Mapping[str, Sums]) -> dict[str, list[float]]:
        """The flow on each edge, for which both ends have the same figure.

        With no lines, power is taken to flow along the tree, so an edge carries the net export of all below it.
        """
        exports = {name: list(flows) for name, flows in current.held.items()}
        if self._bus.corridors is not None:
            return exports | current.working.flows
        exports |= {name: [0.0] * len(current.working.net) for name in current.live}
        exports |= {name: [-net for net in child.net] for name, child in children.items()}
        if current.parent:
            exports[current.parent] = current.sums.net
        return exports

    def _follow(self, neighbour: str, message: RoundMessage) -> None:
        verdict = message.agreed
        if verdict is None or message.partner != self.tree.token:
            return
        if self._agreed_round and verdict.round <= self._agreed_round.number:
            return
        for past in self._rounds:
            counted = past.partners.get(neighbour) == message.token
            if (past.number, past.origin) == (verdict.round, verdict.origin) and counted:
                self._adopt(past, verdict)

    def _adopt(self, agreed: _Round, verdict: Verdict) -> None:
        assert agreed.summed_at is not None
        if not agreed.renewal:
            self.agreement = Agreement(verdict, agreed.number, agreed.working, agreed.exports)
            self._basis_round = agreed
        elif standing := agreed.standing:
            if self.agreement is None or self.agreement.basis != standing.basis:
                self._basis_round = None  # a late verdict has come between, so the next round proposes afresh
            self.agreement = Agreement(verdict, standing.basis, standing.plan, standing.exports)
        else:
            return
        self._agreed_round = agreed
        self.agreed_at = agreed.summed_at
        self._longest_wait = max(self._longest_wait, min(self._unagreed_steps, 10 * _PATIENT_STEPS))
        self._unagreed_steps = 0
        if verdict.headroom and agreed.headroom:
            self._bus.hear_headroom(verdict.headroom.minus(agreed.headroom), is_partial=verdict.partial)
        elif not agreed.renewal:
            self._bus.hear_headroom(None, is_partial=False)

    # The root.

    def _conclude(self, current: _Round) -> None:
        wired = self._bus.corridors is not None
        stands_final = current.standing is not None and current.standing.verdict.final
        found = self._findings = summing.judge(current.sums, self._tolerance, wired=wired, stands_final=stands_final)
        if current.renewal:
            agreed = found.sound and found.renewable
        else:
            agreed = found.sound and found.safe and not found.renewable  # final setpoints are not moved for nothing
            agreed = agreed and (current.headroom is not None or not current.sums.wants_headroom)
        if agreed:
            verdict = Verdict(
                current.number,
                current.origin,
                final=current.renewal or found.final,
                rest=current.renewal and found.quiet,
                lines_checked=found.lines_checked,
                headroom=current.sums.headroom,
                partial=current.sums.headroom is not None and current.sums.silent,
            )
            self._adopt(current, verdict)
        else:
            self.wake()

    def _next_is_due(self, now: float, current: _Round) -> bool:
        if current.summed_at is None:
            return False
        if self.resting:
            return now - current.began >= self._renewal_gap
        return current.steps >= _MIN_STEPS

    def _begin(self, now: float, edges: Edges, last: _Round | None) -> None:
        """`last` is the round before, if that was this bus's own."""
        found = self._findings if last and last.summed_at is not None else None
        take_in = last is not None and last.sums.readings and self._readings_are_due(now, last)
        renewal = not take_in and self._may_renew(frozenset(edges.live))
        if found is None or last is self._basis_round:  # there are no findings on the setpoints that now stand
            renewal = renewal and self.agreement is not None and self.agreement.verdict.final
        else:
            renewal = renewal and found.renewable
        number = (self.number // _NUMBERS + 1) * _NUMBERS + self.tree.token % _NUMBERS
        self._join(now, edges, number, self.tree.token, renewal=renewal, take_in=take_in)
        if last and last.sums.wants_headroom and not renewal:
            self._count_headroom()

    def _readings_are_due(self, now: float, last: _Round) -> bool:
        """After an agreement, at most once in `every`. If none comes, new readings may be just what it needs."""
        waited = now - self.taken_in_at
        if last is self._agreed_round:
            return waited >= self._every
        if waited >= 2 * self._every and self._unagreed_steps >= max(_PATIENT_STEPS, 2 * self._longest_wait):
            self._unagreed_steps = 0
            return True
        return False

    # Messages.

    def message(self, neighbour: str, heard: RoundMessage | None) -> RoundMessage:
        """What to send a neighbour, whose newest message is `heard`. Lists that it has finished with are left out."""
        tree = self.tree
        message = self.notice()
        message.root, message.beat, message.hops = tree.root, tree.beat, tree.hops
        message.to_parent = neighbour == tree.parent
        message.alarm = self._alarm
        if self.agreement and self._agreed_round:
            message.agreed = self.agreement.verdict
            message.partner = self._agreed_round.partners.get(neighbour)
        if not self._rounds:
            return message
        current = self._rounds[-1]
        message.round, message.origin = current.number, current.origin
        message.renewal = current.renewal
        message.take_in = current.take_in
        message.counts_headroom = current.headroom is not None
        message.basis = current.basis
        message.counts_edge = neighbour in current.live
        message.summed = current.summed_at is not None
        if heard and heard.round == current.number and heard.summed:
            return message
        if not current.renewal:
            message.flows = current.working.flows.get(neighbour, [])
            message.angles = current.working.angles.get(neighbour, [])
            message.reactive = current.working.reactive.get(neighbour, [])
            message.squares = current.working.squares.get(neighbour, [])
        if neighbour == current.parent:
            message.sums = current.sums
        return message

    def notice(self) -> RoundMessage:
        """A message that says nothing yet."""
        self._count += 1
        return RoundMessage(self.tree.token, self._count)
