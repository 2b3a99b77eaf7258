"""A bus that takes part in the rounds, and publishes the setpoints that come of them.

It joins the pieces that do no I/O to the topics and the timers: `Rounds` and `Neighbours` from dispatch/agreement,
the `Follower` that turns an agreed plan into present powers, and the `Readings` that wait.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from msgspec.structs import replace

from ...broker.connection import Sender
from ...broker.topics import escape, unescape
from ..dispatch.agreement.messages import RoundMessage, Sums
from ..dispatch.agreement.neighbours import Neighbours
from ..dispatch.agreement.proposal import Agreement, Proposal, total
from ..dispatch.agreement.rounds import Edges, Rounds
from ..dispatch.agreement.setpoint import Follower
from ..dispatch.laws.law import Law
from ..dispatch.model.generator import Number
from ..dispatch.model.lines import Corridor
from ..dispatch.spanning_tree import token_of
from ..framework.pubsub import BAD_PAYLOAD, Message, Subscription, decoder, encode
from .data import BusData
from .memory import Memory
from .messages import AgreementState, AgreementTerms, Amendments, BusSetpoint, BusState, BusStatus
from .node import RECONNECT_GRACE, Bus
from .peers import silence_limit
from .readings import Reading, Readings
from .setting import Setting

# At rest a bus sends its rounds at the first of these, so that silence shows within six seconds, and steps its law and
# sends its state at the second. Both are in fleet seconds.
_REST_TICK = 0.75
_REST_PERIOD = 2 * _REST_TICK
_REPEAT = 1.2  # seconds after which a setpoint is sent again at the next tick, which is then within 2 s
_NOTICE = 0.25  # seconds between the notices that an edge is open

_decode_round = decoder(RoundMessage)


class AgreeingBus(Bus):
    def __init__(self, data: BusData, law: Law, law_name: str, *, terms: AgreementTerms, **options: Any) -> None:
        super().__init__(data, law, law_name, **options)
        self._terms = terms
        self._readings = Readings(data, terms.every, terms.tolerance)
        self._settings.on_command = self._on_command
        self._neighbours = Neighbours(silence_limit, hold_flows=terms.silence == "closed")
        self._edges = Edges({}, {}, waiting=True)
        self._amendments = Amendments()
        self._senders: dict[str, Sender] = {}
        self._wired: set[str] = set()  # the neighbours that it named when its data last changed
        self._recalled: Agreement | None = None  # from before a restart or a leave; only its flows are used
        self._published: BusSetpoint | None = None
        self._published_at = self._noticed_at = -math.inf
        self._skipped = 0.0  # fleet seconds that a simulation has jumped over
        self.resting = False
        self.data_revision = 0

    def start(self) -> None:
        me = escape(self.name)
        runtime = self.context.runtime
        terms = self._terms
        token = token_of(f"{runtime.instance}/{self.name}")
        self.rounds = Rounds(self.name, token, self, tolerance=terms.tolerance, hold=terms.hold, every=terms.every)
        self._follower = Follower(self._problem(), self.now(), self._hours_per_second())
        self._memory = Memory(runtime.store, self.name, self.log)
        self._recalled = self._memory.recall(self._problem())
        self._setpoints = self.create_publisher(f"bus/{me}/setpoint")
        Subscription(self.context, f"round/+/{me}", self._on_round, bytes, retained=False)
        Subscription(self.context, f"bus/{me}/meter", self._on_meter, Reading | Number, retained=False)
        super().start()
        self.create_timer(_REST_TICK, self._tick)

    def stop(self) -> None:
        """The wires stay where they are, so neighbours hold their flows. Only the devices are let go."""
        self.rounds.withdraw()
        self._update_setpoint()
        super().stop()

    def skip(self, seconds: float) -> None:
        """A simulation's clock has jumped over a time in which the rounds would only have renewed the agreement."""
        self._skipped += seconds
        self._follower.prolong(seconds)

    def _time(self) -> float:
        return self.now() - self._skipped

    def _hours_per_second(self) -> float:
        return 1 / 3600

    # What the rounds ask of the bus.

    @property
    def corridors(self) -> Mapping[str, Corridor] | None:
        return self._site.lines

    def propose(self, neighbours: Sequence[str]) -> Proposal:
        schedule = self._schedule()
        if held := self._held_losses():
            schedule = schedule._replace(line_losses=total({"live": schedule.line_losses, "held": held}))
        proposal = Proposal.of(self._problem(), schedule)
        if self._site.lines is not None:
            proposal.add_lines(self._interval_laws(), neighbours)
        return proposal

    def describe(self, sums: Sums) -> None:
        lines = self.data.lines
        sums.readings = self._readings.matter(self._present)
        sums.limits = any((line.limit, line.angle_min, line.angle_max) != (None, None, None) for line in lines)
        sums.reactances = any(line.reactance is not None for line in lines)
        sums.unchecked = sums.limits and self._site.lines is None
        sums.counts_losses = self._network == "dc-losses"
        sums.ignores_losses = self._network == "dc"

    def take_in_readings(self) -> None:
        self._readings.take_in()
        self._on_new_data()

    # Messages.

    def _on_round(self, message: Message[bytes]) -> None:
        if message.retained:
            return
        name = unescape(message.topic.split("/")[-2])
        if not (name in self._peers.all or name in self.data.neighbours or name in self._edges.held):
            return  # a stranger, which counts only once its prices are heard
        try:
            heard: RoundMessage = _decode_round(message.data)
        except BAD_PAYLOAD:
            self.context.drop()
            return
        period = _REST_TICK if self.resting else self._period
        fits = heard.fits(len(self._problem().demands))
        if not (fits and self._neighbours.hear(name, heard, self._time(), period, self.rounds.number)):
            self.context.drop()
        elif self.resting:  # the next tick is far off
            self._take_part(stepping=False)

    def _on_meter(self, message: Message[Reading | float]) -> None:
        if message.retained:  # it may be of any age
            return
        reading = message.data if isinstance(message.data, Reading) else Reading(demand=message.data)
        follower = self._follower
        follower.accrue(self.now())
        limits = follower.powers.limits if follower.powers else ()
        try:
            self._readings.add(self._time(), reading, self.data, follower.gained, limits)
        except ValueError:
            self.context.drop()
            return
        for n, (level, battery) in enumerate(zip(reading.stored or (), self._problem().batteries, strict=False)):
            if level is not None:
                follower.levels[n] = min(level, battery.energy)
        self._update_setpoint()  # the bus's own limits win at once
        self._wake_for_readings()

    def _send_round(self, neighbour: str, message: RoundMessage) -> None:
        if neighbour not in self._senders:
            if len(self._senders) > 2 * len(self._peers.all) + len(self.data.cut):  # strangers have come and gone
                self._senders.clear()
            topic = self._runtime.resolve(f"round/{escape(self.name)}/{escape(neighbour)}")
            self._senders[neighbour] = self._runtime.connection.sender(topic)
        message.period = _REST_TICK if self.resting else self._period
        self._senders[neighbour](encode(message))

    def _send_rounds(self) -> None:
        """Tell each neighbour where this bus stands in the rounds."""
        for name in self._peers.all:
            self._send_round(name, self.rounds.message(name, self._neighbours.heard.get(name)))

    def _send_notices(self) -> None:
        """Tell the neighbours whose edges this bus has opened, or they would hold their flows."""
        data = self.data
        self._noticed_at = self._time()
        for name in data.cut if data.online else {*data.cut, *data.neighbours, *self._peers.all, *self._edges.live}:
            notice = self.rounds.notice()
            notice.open = True
            self._send_round(name, notice)

    # Each period.

    def _step(self) -> None:
        if not self.connected:
            return
        if not self.resting:
            self._sort_edges()
        super()._step()
        if not self.resting:
            self._take_part(stepping=True)

    def _tick(self) -> None:
        """What is done about once a second, whether the bus rests or not."""
        if self._readings.expire(self._time()):
            self._on_new_data()
        if self.resting and self.connected and not self._was_cut_off:
            self._expire_edges()
            self._take_part(stepping=True)
        self._wake_for_readings()
        self._update_setpoint()
        if self.rounds.agreement:
            self._memory.keep(self._time(), self.rounds.agreement)

    def _keep_house(self) -> None:
        now = self._time()
        if not self.connected:
            self._was_cut_off = True
            self._wake()
            return
        if self._was_cut_off:
            self._neighbours.give_time(now + RECONNECT_GRACE + silence_limit(self._period))
        if now - self._noticed_at >= _NOTICE:
            self._send_notices()
        if self.resting:  # the rounds alone show who is there
            self.publish_state()
        else:
            super()._keep_house()
            self._expire_edges()

    def _expire_edges(self) -> None:
        for name in self._neighbours.expire(self._time()):
            self._peers.silence(name)

    def _sort_edges(self) -> None:
        """Find which edges are live, and add the flows of the silent ones to the law's demand."""
        before = self._edges
        self._edges = self._neighbours.edges(
            self._time(),
            named=self.data.neighbours,
            cut=self.data.cut,
            priced=self._peers.live,
            last=self.rounds.agreement or self._recalled,
            interval=self._problem().first,
        )
        edges = self._edges
        if edges.held != before.held:
            if _open(edges) != _open(before):
                self.data_revision += 1
            if self._held_exports() != self._amendments.exports:
                self._give_the_law(self.data)
        if edges.held != before.held or edges.live.keys() != before.live.keys() or edges.waiting:
            self.rounds.wake()

    def _held_losses(self) -> list[float]:
        """This bus's halves of what the lines to silent neighbours lose in each interval, or nothing."""
        losses = self._site.line_losses or {}
        held = self._edges.held
        return total({name: list(map(losses[name].at, flows)) for name, flows in held.items() if name in losses})

    def _held_exports(self) -> list[float]:
        """What the lines to silent neighbours take from this bus in each interval, or nothing."""
        return total({"flows": total(self._edges.held), "losses": self._held_losses()})

    def _take_part(self, *, stepping: bool) -> None:
        """Advance the rounds. Between steps, neighbours are sent only what is new."""
        rounds = self.rounds
        followed = rounds.agreement
        if self.resting:
            self._sort_edges()
        if stepping:
            rounds.step(self._time(), self._edges)
        elif not rounds.advance(self._time(), self._edges) and rounds.resting == self.resting:
            return
        self._keep_pace()
        self._send_rounds()
        if rounds.agreement is not followed:
            self._update_setpoint()

    # Resting and waking.

    def _keep_pace(self) -> None:
        """Rest or wake, as the rounds have it. The law keeps its own period in `site`, and only skips steps."""
        # A coordinator sums what it hears in each period, so it would take a bus that rests for one that has gone.
        may_rest = self.data.online and self._site.period < _REST_TICK and not self._traits.coordinator
        resting = self.rounds.resting and may_rest
        if resting == self.resting:
            return
        self.resting = resting
        if self.data.online:
            self._step_every(_REST_PERIOD if resting else self._site.period)
        self._housekeeper.cancel()
        self._housekeeper = self.create_timer(_REST_PERIOD if resting else self._state_period, self._keep_house)
        if resting:
            self._send(self._peers.all.values())  # which announces the period
        else:
            self._peers.expire(self.now(), self._period, grace=_REST_TICK)
        self.publish_state()

    def _wake(self) -> None:
        self.rounds.wake()
        if self.resting:
            self._take_part(stepping=False)

    def _wake_for_readings(self) -> None:
        due = self._time() - self.rounds.taken_in_at >= self._terms.every
        if self.resting and due and self._readings.matter(self._present):
            self._wake()

    # Changes.

    def _give_the_law(self, data: BusData, exports: Sequence[float] = ()) -> None:
        amendments = self._readings.amendments()
        amendments.exports = self._held_exports()
        self._amendments = amendments
        demand, generators, day = amendments.apply(data.demand, data.generators, data.day)
        super()._give_the_law(replace(data, demand=demand, generators=generators, day=day), amendments.exports)

    def _on_new_data(self) -> None:
        """The readings in use have changed."""
        self.data_revision += 1
        self.rounds.wake()
        self._give_the_law(self.data)

    def _on_command(self, setting: Setting) -> None:
        self._readings.overrule(setting)

    def _on_change(self, before: BusData) -> None:
        self.data_revision += 1
        self.rounds.wake()
        if before.online and not self.data.online:
            self._leave()
        self._send_notices()  # before the law's goodbye, which alone would look like silence
        self._keep_pace()
        super()._on_change(before)
        self._update_setpoint()
        if self.data.online and self._announced:
            self._sort_edges()
            self._take_part(stepping=False)
            self._send_rounds()  # so that a fleet at rest wakes at once

    def _leave(self) -> None:
        """Its edges are open from now on, so that is what it will take them to have carried."""
        last = self.rounds.agreement or self._recalled
        self._recalled = last and replace(last, exports={name: [] for name in last.exports})
        self.rounds.withdraw()

    def _rewire(self) -> None:
        super()._rewire()
        wired = set(self.data.neighbours) if self.data.online else set[str]()
        for name in wired - self._wired:
            self._neighbours.expect(name, self._time(), self._period)
        self._wired = wired

    # What is published.

    def _valid_for(self, age: float) -> float:
        return self._terms.hold - age

    def _update_setpoint(self) -> None:
        """Publish the setpoint if it has changed, or is due again. A bus that has never agreed says nothing."""
        now = self._time()
        agreement = self.rounds.agreement
        age = max(now - self.rounds.agreed_at, 0.0)
        plan = agreement.plan if agreement and age < self._terms.hold else None
        problem = self._problem()
        follower = self._follower
        follower.follow(self.now(), plan, problem, [channel.latest for channel in self._readings.available])
        powers = follower.powers
        if agreement and powers:
            setpoint = BusSetpoint(
                "agreed",
                round=agreement.verdict.round,
                demand=powers.demand,
                output=math.fsum(powers.outputs + powers.batteries),
                outputs=powers.outputs,
                batteries=powers.batteries,
                deferrable=powers.loads,
                lines_checked=agreement.verdict.lines_checked,
                loss=math.fsum(g.loss(x) for g, x in zip(problem.generators[0], powers.outputs, strict=True)),
                held={name: flows[0] for name, flows in self._edges.held.items() if flows} or None,
                cut=powers.cut,
                line_loss=powers.line_loss,
                limits=powers.limits or None,
            )
        elif self._published:
            setpoint = BusSetpoint("released")
        else:
            return
        if setpoint == self._published and now - self._published_at < _REPEAT:
            return
        self._published = setpoint
        self._published_at = now
        if powers:
            setpoint = replace(setpoint, age=round(age, 3), valid_for=round(self._valid_for(age), 3))
            follower.extend(self.now() + self._valid_for(age))
        self._setpoints.publish(setpoint)

    def _amend_state(self, state: BusState) -> None:
        super()._amend_state(state)
        neighbours = self._neighbours
        state.agreement = AgreementState(neighbours.silent, neighbours.mute, neighbours.unheard, self._readings.stale)
        if self.resting:
            state.agreement.resting = _REST_PERIOD
        if not self._private and self._amendments != Amendments():
            state.agreement.amendments = self._amendments

    def _amend_status(self, status: BusStatus) -> None:
        super()._amend_status(status)
        status.agreement = self._terms


def _open(edges: Edges) -> set[str]:
    return {name for name, flows in edges.held.items() if not flows}
