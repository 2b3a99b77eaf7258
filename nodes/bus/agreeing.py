"""A bus's part in agreement: its rounds, its silent neighbours, and whether it may rest. It does no I/O.

It joins `Rounds` and `Neighbours` from dispatch/agreement to the bus's inputs and its law.
"""

import math
from collections.abc import Iterator, Mapping, Sequence

from msgspec.structs import replace

from ..dispatch.agreement.messages import RoundMessage, Sums
from ..dispatch.agreement.neighbours import Neighbours
from ..dispatch.agreement.proposal import Agreement, Proposal, total
from ..dispatch.agreement.rounds import Edges, Rounds
from ..dispatch.model.ac_bus import AcData
from ..dispatch.model.ac_lines import AcSite, Boundary
from ..dispatch.model.headroom import UNLIMITED, Headroom, are_narrowed_alike, depends_on_headroom, most_inflow
from ..dispatch.model.lines import LOSSY, Corridor
from ..dispatch.spanning_tree import token_of
from .inputs import Inputs
from .messages import AgreementState, AgreementTerms, Amendments
from .optimiser import Optimiser
from .peers import RECONNECT_GRACE, REST_PERIOD, REST_TICK, Peers, silence_limit

_NOTICE = 0.25  # seconds between the notices that an edge is open


class Agreeing:
    def __init__(
        self,
        terms: AgreementTerms,
        inputs: Inputs,
        optimiser: Optimiser,
        peers: Peers,
        token: str,
        last: Agreement | None,
    ) -> None:
        """`token` differs for each bus and each start. `last` is any agreement from before a restart."""
        assert inputs.readings
        self.terms = terms
        self.readings = inputs.readings
        self._inputs = inputs
        self._optimiser = optimiser
        self._peers = peers
        self.rounds = Rounds(
            inputs.data.id, token_of(token), self, tolerance=terms.tolerance, hold=terms.hold, every=terms.every
        )
        self._neighbours = Neighbours(silence_limit, hold_flows=terms.silence == "closed")
        self.edges = Edges({}, {}, waiting=True)
        self.resting = False
        self._expected: set[str] = set()  # the neighbours that the bus named when its data last changed
        self._recalled = last  # from before a restart or a leave; only its flows are used
        self._noticed_at = -math.inf
        self._skipped = 0.0

    def skip(self, seconds: float) -> None:
        """A simulation's clock has jumped over a time in which the rounds would only have renewed the agreement."""
        self._skipped += seconds

    def time(self, now: float) -> float:
        """The fleet's time, less what was skipped. Rounds, silence and readings all go by this."""
        return now - self._skipped

    @property
    def _round_period(self) -> float:
        return REST_TICK if self.resting else self._optimiser.site.period

    # What the rounds ask of their bus.

    @property
    def data_revision(self) -> int:
        return self._inputs.revision

    @property
    def corridors(self) -> Mapping[str, Corridor] | None:
        return self._optimiser.site.lines

    @property
    def ac(self) -> AcSite | None:
        return self._optimiser.site.ac

    def propose(self, neighbours: Sequence[str]) -> Proposal:
        schedule = self._optimiser.schedule()
        if held := self._held_losses():
            schedule = schedule._replace(line_losses=total({"live": schedule.line_losses, "held": held}))
        proposal = Proposal.of(self._inputs.problem, schedule)
        if self.corridors is not None:
            proposal.add_lines(self._optimiser.interval_laws, neighbours)
        if self.ac:
            proposal.add_wires(self.ac, self._held_boundaries())
        return proposal

    def describe(self, sums: Sums) -> None:
        lines = self._inputs.data.lines
        sums.readings = self._inputs.readings_differ
        sums.limits = any((line.limit, line.angle_min, line.angle_max) != (None, None, None) for line in lines)
        sums.reactances = any(line.reactance is not None for line in lines)
        sums.unchecked = sums.limits and self.corridors is None
        sums.counts_losses = self._optimiser.network in LOSSY
        sums.ignores_losses = self._optimiser.network == "dc"
        has_company = bool(self.edges.live or self._inputs.data.neighbours or self._inputs.elsewhere)
        sums.wants_headroom = depends_on_headroom(self._inputs.problem) and has_company

    def headroom(self) -> Headroom:
        return Headroom.of(self._inputs.problem)

    def hear_headroom(self, elsewhere: Headroom | None, *, is_partial: bool) -> None:
        """The bus plans anew if that changes what its loads can be given."""
        inputs = self._inputs
        if not depends_on_headroom(inputs.problem):
            return
        if elsewhere is None:
            elsewhere = UNLIMITED if self.edges.live else inputs.elsewhere_in_use
        else:
            elsewhere = elsewhere.through(most_inflow(self.corridors, self.edges.live))
        if is_partial:  # a held flow must still be taken as it was agreed
            elsewhere = elsewhere.at_least(inputs.elsewhere_in_use)
        if not are_narrowed_alike(inputs.problem, inputs.problem_within(elsewhere)):
            inputs.elsewhere = elsewhere
            self._plan_anew()

    def take_in_readings(self) -> None:
        self.readings.take_in()
        self._plan_anew()

    # Readings.

    def expire_readings(self, now: float) -> None:
        if self.readings.expire(self.time(now)):
            self._plan_anew()

    def _plan_anew(self) -> None:
        self._inputs.revision += 1
        self.rounds.wake()
        self._optimiser.load()

    def readings_are_due(self, now: float) -> bool:
        """Whether some wait that call for a new plan, and the last were taken in long enough ago."""
        waited = self.time(now) - self.rounds.taken_in_at
        return waited >= self.terms.every and self._inputs.readings_differ

    # Neighbours.

    def knows(self, name: str) -> bool:
        """A stranger counts only once its prices are heard."""
        return name in self._peers.all or name in self._inputs.data.neighbours or name in self.edges.held

    def hear(self, now: float, name: str, message: RoundMessage) -> bool:
        """Take a neighbour's message, and say whether it could be used."""
        if not message.fits(len(self._inputs.problem.demands)):
            return False
        return self._neighbours.hear(name, message, self.time(now), self._round_period, self.rounds.number)

    def expect_neighbours(self, now: float) -> None:
        """Begin to wait for those that the bus's data has newly named."""
        data = self._inputs.data
        named = set(data.neighbours if data.online else ())
        for name in named - self._expected:
            self._neighbours.expect(name, self.time(now), self._optimiser.site.period)
        self._expected = named

    def reconnect(self, now: float) -> None:
        """The bus was cut off, so its neighbours' silence has told it nothing."""
        patience = RECONNECT_GRACE + silence_limit(self._optimiser.site.period)
        self._neighbours.give_time(self.time(now) + patience)

    def expire_edges(self, now: float) -> None:
        for name in self._neighbours.expire(self.time(now)):
            self._peers.silence(name)

    def sort_edges(self, now: float) -> None:
        """Find which edges are live, and add the flows of the silent ones to the law's demand."""
        inputs = self._inputs
        before = self.edges
        self.edges = edges = self._neighbours.edges(
            self.time(now),
            named=inputs.data.neighbours,
            cut=inputs.data.cut,
            priced=self._peers.live,
            last=self.rounds.agreement or self._recalled,
            interval=inputs.problem.first,
        )
        if edges.held != before.held:
            if _open(edges) != _open(before):
                inputs.revision += 1
            exports = total({"flows": total(edges.held), "losses": self._held_losses()})
            held_ac = self._held_ac(exports)
            if exports != inputs.held_exports or held_ac != self._optimiser.held_ac:
                inputs.held_exports = exports
                self._optimiser.held_ac = held_ac
                self._optimiser.load()
        if edges.held != before.held or edges.live.keys() != before.live.keys() or edges.waiting:
            self.rounds.wake()

    def _held_losses(self) -> list[float]:
        """This bus's halves of what the lines to silent neighbours lose in each interval, or nothing."""
        losses = self._optimiser.site.line_losses or {}
        held = self.edges.held
        lost = {name: list(map(losses[name].at, flows)) for name, flows in held.items() if name in losses}
        if self.ac:
            for name, boundary in self._held_boundaries().items():
                lost[name] = [self.ac.halves[name].loss(*boundary)] * len(held[name])
        return total(lost)

    def _held_boundaries(self) -> dict[str, Boundary]:
        """Under `network: ac`, this end of each line to a silent neighbour, as it was last agreed."""
        last = self.rounds.agreement or self._recalled
        if not (last and self.ac):
            return {}
        silent = [name for name, flows in self.edges.held.items() if flows and name in self.ac.halves]
        return {name: last.plan.boundaries[name] for name in silent if name in last.plan.boundaries}

    def _held_ac(self, exports: Sequence[float]) -> AcData | None:
        """What the law is to take for the bus's AC data, if it holds any line. `exports` join the law's demand."""
        boundaries = self._held_boundaries()
        data = self._inputs.data.ac
        if not (boundaries and self.ac and data):
            return None
        return self.ac._replace(data=data).holding(boundaries, exports[0])

    def leave(self) -> None:
        """The bus's edges are open from now on, so that is what it will take them to have carried."""
        last = self.rounds.agreement or self._recalled
        self._recalled = last and replace(last, exports={name: [] for name in last.exports})
        self.rounds.withdraw()

    # The rounds.

    def advance(self, now: float, *, stepping: bool) -> bool:
        """Advance the rounds, and say whether the neighbours are to be told. Between steps, that is only for news."""
        if self.resting:
            self.sort_edges(now)
        if stepping:
            self.rounds.step(self.time(now), self.edges)
            return True
        has_news = self.rounds.advance(self.time(now), self.edges)
        return has_news or self.rounds.resting != self.resting

    @property
    def should_rest(self) -> bool:
        # A coordinator sums what it hears in each period, so it would take a bus that rests for one that has gone.
        if self._optimiser.traits.coordinator or not self._inputs.data.online:
            return False
        return self.rounds.resting and self._optimiser.site.period < REST_TICK

    def messages(self) -> Iterator[tuple[str, RoundMessage]]:
        """For each neighbour, where this bus stands in the rounds."""
        for name in self._peers.all:
            message = self.rounds.message(name, self._neighbours.heard.get(name))
            message.period = self._round_period
            yield name, message

    def notices_are_due(self, now: float) -> bool:
        return self.time(now) - self._noticed_at >= _NOTICE

    def notices(self, now: float) -> Iterator[tuple[str, RoundMessage]]:
        """For each neighbour whose edge this bus has opened, word of that, or it would hold the edge's flow."""
        data = self._inputs.data
        self._noticed_at = self.time(now)
        opened = data.cut
        if not data.online:
            opened = dict.fromkeys([*data.cut, *data.neighbours, *self._peers.all, *self.edges.live])
        for name in opened:
            notice = self.rounds.notice()
            notice.open = True
            notice.period = self._round_period
            yield name, notice

    def state(self, *, private: bool) -> AgreementState:
        neighbours = self._neighbours
        state = AgreementState(neighbours.silent, neighbours.mute, neighbours.unheard, self.readings.stale)
        if self.resting:
            state.resting = REST_PERIOD
        amendments = replace(self._inputs.amendments, ac=self._optimiser.held_ac)
        if not private and amendments != Amendments():
            state.amendments = amendments
        return state


def _open(edges: Edges) -> set[str]:
    return {name for name, flows in edges.held.items() if not flows}
