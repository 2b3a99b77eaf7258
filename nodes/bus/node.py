"""The bus node. It knows only its own data, never waits for another bus, and holds its output while cut off.

This file owns the timers, and the order in which things happen. The rest is in parts, none of which holds the bus:

- `Inputs` is its data, `Optimiser` its law, `EdgeTopics` its price messages, and `Telemetry` what observers are told.
- With a horizon, `Intervals` is its clock and `EnergyAccount` its books, which with no agreement `Stretches` fills.
- With agreement, `Agreeing` is its rounds, `RoundTopics` their messages, and `Setpoints` what its assets are told.

The parts for a horizon and for agreement are imported only by a process that needs them.
"""

from __future__ import annotations

import contextlib
import math
from typing import TYPE_CHECKING, Any, cast

import msgspec

from ...broker.topics import escape
from ..dispatch.laws.law import Law
from ..dispatch.model.generator import Number
from ..dispatch.model.horizon import Horizon
from ..dispatch.model.lines import Network
from ..framework.node import Node
from ..framework.parsing import Refused, factor_of, is_relative
from ..framework.pubsub import Message, Subscription
from ..framework.timers import Timer
from .commands import commanded, shown_settings
from .data import BusData
from .edge_topics import EdgeTopics
from .inputs import Inputs
from .messages import AgreementTerms
from .optimiser import Optimiser
from .overrides import Overrides
from .peers import RECONNECT_GRACE, REST_PERIOD, REST_TICK
from .progress import advanced, idle_until, progressed
from .saved import saved_bus
from .setting import Setting
from .starting import Start, after_jump, start_of
from .telemetry import Telemetry

if TYPE_CHECKING:
    from collections.abc import Mapping

    from ..dispatch.agreement.rounds import Rounds
    from ..dispatch.laws.exact.horizon.messages import PlanWave
    from .account import EnergyAccount, IntervalBooks
    from .agreeing import Agreeing
    from .interval_clock import IntervalClock
    from .intervals import Intervals, Turn
    from .readings import Reading, Readings
    from .stretches import Stretches

_SAVE_GAP = 60.0  # the most fleet seconds between two saves within a dated interval
# An agreement is renewed every few seconds. One that is older than both of these has not been, as in a shortage.
_OVERDUE = 5.0  # fleet seconds
_OVERDUE_STEPS = 50


class Bus(Node):
    topic_root = "bus"

    # Each step reads these. A slot is quicker to read than a dictionary that is as large as a bus's.
    __slots__ = ("_agreeing", "_edges", "_intervals", "_runtime", "_state", "_stepper", "_telemetry", "optimiser")

    def __init__(
        self,
        data: BusData,
        law: Law,
        law_name: str,
        *,
        private: bool = False,
        state_period: float = 0.05,
        network: Network = "none",
        terms: AgreementTerms | None = None,
    ) -> None:
        """A `private` bus publishes its price and nothing of its data. It sends a state each `state_period`.

        With `terms`, it takes part in agreement.
        """
        self._file = data
        self._law = law
        self._law_name = law_name
        self._private = private
        self._state_period = state_period
        self._network: Network = network
        self._terms = terms
        self._intervals: Intervals | None = None
        self._account: EnergyAccount | None = None
        self._stretches: Stretches | None = None
        self._agreeing: Agreeing | None = None
        self._stepper: Timer | None = None  # None while it has left the fleet
        self._alarm: Timer | None = None  # for the interval's end
        self._late = 0  # steps that earlier timers skipped
        self._announced = False
        self._was_cut_off = False

    @property
    def data(self) -> BusData:
        return self._inputs.data

    @property
    def horizon(self) -> Horizon:
        assert self.data.day
        return self.data.day.horizon

    @property
    def interval_end(self) -> float:
        """The fleet time at which the current interval ends. With no horizon it never does."""
        return self._intervals.clock.end if self._intervals else math.inf

    @property
    def clock(self) -> IntervalClock:
        """Of a bus with a horizon."""
        assert self._intervals
        return self._intervals.clock

    @property
    def rounds(self) -> Rounds:
        """Of a bus that takes part in agreement."""
        assert self._agreeing
        return self._agreeing.rounds

    @property
    def resting(self) -> bool:
        """Whether its island has agreed and is quiet, so that it steps only now and then."""
        return self._agreeing is not None and self._agreeing.resting

    # Starting and stopping.

    def start(self) -> None:
        context = self.context
        self._runtime = context.runtime
        start = start_of(self._file, context, self._law.objection)
        self._overrides: Overrides = start.overrides
        self._intervals = start.intervals
        self._inputs = Inputs(start.data, self._new_readings(start.data))
        seed = f"{self._runtime.instance}/{self.name}"
        self.optimiser = Optimiser(self._law, self._law_name, self._inputs, self._network, seed)
        self._edges = EdgeTopics(context, self.optimiser, start.data.day and start.data.day.horizon)
        self._telemetry = Telemetry(context, self._inputs, self.optimiser, self._edges, private=self._private)
        self._state = self.create_publisher(f"{context.base}/state")
        self._status = self.create_publisher(f"{context.base}/status", qos=1, retain=True)
        self._housekeeper = self.create_timer(self._state_period, self._keep_house)
        self._step_every(start.data.period if start.data.online else None)
        self._edges.rewire(start.data)
        if self._intervals:
            self._start_books(self._intervals, start)
        if self._terms:
            self._start_agreeing(self._terms, seed, start)

    def _new_readings(self, data: BusData) -> Readings | None:
        if self._terms is None:
            return None
        from .readings import Readings

        return Readings(data, self._terms.every, self._terms.tolerance)

    def _start_books(self, intervals: Intervals, start: Start) -> None:
        from .account import EnergyAccount
        from .stretches import Stretches

        assert start.books
        self._account = EnergyAccount(start.books, start.carried, intervals, self.now())
        if self._terms is None:
            self._stretches = Stretches(self._account, self._inputs, self.optimiser, intervals, self.now())
        self.call_later(0.0, self._begin_keeping_time)
        if self.horizon.dated and self._runtime.store:
            self.create_timer(min(_SAVE_GAP, self.horizon.pace / 4), self._save)

    def _begin_keeping_time(self) -> None:
        self._keep_time()
        self._save()

    def _start_agreeing(self, terms: AgreementTerms, seed: str, start: Start) -> None:
        from .agreeing import Agreeing
        from .memory import Memory
        from .readings import Reading
        from .round_topics import RoundTopics
        from .setpoints import Setpoints

        self._memory = Memory(self._runtime.store, self.name, self.log)
        last = self._memory.recall(self._inputs.problem, self.data.neighbours + self.data.cut)
        self._agreeing = agreeing = Agreeing(terms, self._inputs, self.optimiser, self._edges.peers, seed, last)
        agreeing.expect_neighbours(self.now())
        self._setpoints = Setpoints(agreeing, self._inputs, self._account, self._intervals)
        if last and start.is_resumed:
            self._setpoints.catch_up(self.now(), last.plan)
        self._round_topics = RoundTopics(self.context, agreeing, self._on_round)
        self._setpoint = self.create_publisher(f"{self.context.base}/setpoint")
        Subscription(self.context, f"bus/{escape(self.name)}/meter", self._on_meter, Reading | Number, retained=False)
        self.create_timer(REST_TICK, lambda: self._tick(agreeing))

    def on_connect(self) -> None:
        self._announced = True
        self._publish_status()
        self._edges.send_now()

    def stop(self) -> None:
        """The wires stay where they are, so neighbours that agree hold their flows. Only the assets are let go."""
        if self._agreeing:
            self._agreeing.rounds.withdraw()
            self._publish_setpoint()
        if self._intervals and self.horizon.dated:
            self._keep_time()
            if self._runtime.store and self._runtime.store.durable:
                self._save()
            else:
                with contextlib.suppress(Refused):  # a launcher's own folder goes as the fleet ends
                    self.save_settings()
        self._edges.send_now(goodbye=True)
        self._publish_status(stopping=True)

    def skip(self, seconds: float) -> None:
        """A simulation's clock has jumped over a time in which nothing would have changed."""
        if self._agreeing:
            self._agreeing.skip(seconds)
        if self._account:
            self._account.prolong(seconds)

    # Each period.

    def _step(self) -> None:
        """Step the law, and send each neighbour its message. While cut off, the bus holds still and keeps time."""
        runtime = self._runtime
        is_connected = runtime.connection.connected and not runtime.stalled
        if self._agreeing or self._intervals:
            self._prepare_step(is_connected=is_connected)
        if not is_connected:
            return
        edges = self._edges
        self.optimiser.step(edges.live)
        edges.send_step()
        if self._agreeing and not self._agreeing.resting:
            self._take_part(self._agreeing, stepping=True)

    def _prepare_step(self, *, is_connected: bool) -> None:
        """Bring the edges that count, the clock and the books up to this moment."""
        now = self.now()
        if self._agreeing and is_connected and not self._agreeing.resting:
            self._agreeing.sort_edges(now)
        if self._intervals:
            heard = cast("Mapping[str, PlanWave]", self._edges.live)
            self._keep_time(heard)
            self._intervals.note_running(now)
            if self._stretches:
                self._stretches.listen(now, heard, self._edges.period)

    def _step_every(self, period: float | None) -> None:
        """Set the timer that steps the law, or with None stop it."""
        if self._stepper and period != self._edges.period:
            self._late += self._stepper.late
            self._stepper.cancel()
            self._stepper = None
        if period:
            self._edges.period = period
            self._stepper = self._stepper or self.create_timer(period, self._step)
        if self.optimiser.planner:
            self.optimiser.planner.period = self._edges.period

    def _next_step(self) -> float:
        """The time of it, or the present for a bus that has left the fleet."""
        if self._stepper is None:
            return self.now()
        return math.ceil(self.now() / self._edges.period) * self._edges.period

    def _keep_house(self) -> None:
        """Each state period: drop the edges that have gone silent, and publish the state."""
        agreeing = self._agreeing
        now = self._runtime.clock.now()
        if not self._runtime.connected:
            self._was_cut_off = True
            if agreeing:
                self._wake(agreeing)
            return
        if agreeing and self._was_cut_off:
            agreeing.reconnect(now)
        if agreeing and agreeing.notices_are_due(now):
            self._round_topics.send(agreeing.notices(now))
        if self._stepper and not (agreeing and agreeing.resting):  # at rest, the rounds alone show who is there
            self._edges.peers.expire(now, self._edges.period, RECONNECT_GRACE if self._was_cut_off else 0.0)
            self._was_cut_off = False
        self.publish_state()
        if agreeing and not agreeing.resting:
            agreeing.expire_edges(now)

    def publish_state(self) -> None:
        if self._stepper is None:
            return
        now = self._runtime.clock.now()
        state = self._telemetry.next_state(now, self._late + self._stepper.late)
        if self._intervals:
            self._intervals.describe(now, state)
        if self._agreeing:
            state.agreement = self._agreeing.state(private=self._private)
        self._state.publish(state)

    def _publish_status(self, *, stopping: bool = False) -> None:
        status = self._telemetry.next_status(self.now(), self._terms, self._account and self._account.carried)
        status.online = status.online and not stopping
        self._status.publish(status)

    # Commands, as the framework's `Settings`.

    def command_target(self) -> Bus:
        return self

    def read(self) -> dict[str, Any]:
        return shown_settings(self.data, self.optimiser.law.gain, private=self._private)

    def write(self, name: str, value: Any) -> Any:
        self._keep_time()  # a command that comes just after an interval's end belongs to the next
        asked = Setting.parse(name)
        # A dated bus is then planned from this moment, so that a battery's energy may be sent at any time.
        from_now = asked.kind in ("battery", "deferrable") and self.data.day is not None and self.horizon.dated
        before = self._data_now() if from_now else self.data
        optimiser = self.optimiser
        data, reply = commanded(before, name, value, optimiser.law.gain, optimiser.objection, private=self._private)

        setting = asked.on(data)
        self._overrides.note(data, setting, factor_of(value) if is_relative(value) else 1.0)
        if from_now:
            self._begin_plan()
        elif self._stretches:
            self._stretches.change(self._next_step())
        if self._inputs.readings:
            self._inputs.readings.overrule(setting)
        if self._account and data.day and setting.key == "stored":
            self._account.restate_initial(self.now(), setting.place, data.day.batteries[setting.place])
        self._become(data)
        return reply

    def dump(self) -> dict[str, Any]:
        """An interval with no date is planned whole, so its progress is saved only in its books."""
        is_dated = self._intervals is not None and self.horizon.dated
        saved = saved_bus(self._overrides, self._data_now() if is_dated else self.data)
        if self._intervals and self._account:
            saved.began = self._intervals.clock.began
            saved.books = msgspec.to_builtins(self._books_now() if is_dated else self._account.books)
        return msgspec.to_builtins(saved)

    def _save(self) -> None:
        try:
            self.save_settings()
        except Refused as error:
            self.log.warning("%s", error)

    def _become(self, data: BusData) -> None:
        """Take new data, and bring the law, the edges, the status and the setpoint into line with it."""
        before = self.data
        agreeing = self._agreeing
        now = self.now()
        self._inputs.data = data
        self._inputs.revision += 1
        if agreeing:
            agreeing.rounds.wake()
            if before.online and not data.online:
                agreeing.leave()
            self._round_topics.send(agreeing.notices(now))  # before the law's goodbye, which alone looks like silence
            self._keep_pace(agreeing)
        self.optimiser.load()
        self._edges.rewire(data)
        self._step_every(data.period if data.online else None)
        if self._announced:
            self._publish_status()
            if (data.online, data.period, data.neighbours) != (before.online, before.period, before.neighbours):
                self._edges.send_now()
        if agreeing:
            agreeing.expect_neighbours(now)
            self._publish_setpoint()
        if agreeing and data.online and self._announced:
            agreeing.sort_edges(now)
            self._take_part(agreeing, stepping=False)
            self._round_topics.send(agreeing.messages())  # so that a fleet at rest wakes at once

    # With a horizon.

    def _keep_time(self, heard: Mapping[str, PlanWave] | None = None) -> None:
        """Move on to the interval that it now is, by the bus's own count and that of any neighbours `heard`."""
        intervals = self._intervals
        if intervals is None:
            return
        now = self.now()
        clock = intervals.clock
        began = clock.began
        if turn := intervals.tick(now, self.horizon.interval, self._edges.period, heard):
            self._turn_interval(intervals, turn)
        if self._alarm is None or clock.began != began:
            if self._alarm:
                self._alarm.cancel()
            self._alarm = self.call_later(clock.end - now, self._keep_time)
        assert self.optimiser.planner
        self.optimiser.planner.timing = intervals.timing(now)

    def _turn_interval(self, intervals: Intervals, turn: Turn) -> None:
        """Close the books of the interval that has ended, and plan from the one that it now is."""
        account = self._account
        assert account
        now = self.now()
        if self._stretches:
            self._stretches.end_interval(turn)
        else:
            account.accrue(intervals.clock.began if turn.on_time else now)
        price = self.optimiser.schedule().prices[0]
        outputs = account.close_interval(self.data, price, was_there=turn.on_time and self.data.online)
        data = progressed(self.data, account.books.progress, self.horizon.elapsed)
        if turn.passed == 1:
            data = advanced(data, 1, outputs)
        elif intervals.follows_wall_clock:  # which may have been wrong, so forecasts are taken anew
            data, self._overrides = after_jump(self._overrides, data, intervals.clock.interval, self.context)
        else:
            data = advanced(data, turn.passed, None)
        if self.horizon.dated and not turn.on_time:
            data = idle_until(data, intervals.elapsed(now))
        account.open_interval(data)
        if self._stretches and not turn.on_time:
            self._stretches.arrive(now)
        if self._agreeing:
            self._agreeing.readings.begin_interval(self._agreeing.time(now))
        self._become(data)
        self._save()

    def _books_now(self) -> IntervalBooks:
        assert self._account
        if self._stretches:
            return self._stretches.books_at(self.now())
        self._account.accrue(self.now())
        return self._account.books

    def _data_now(self) -> BusData:
        """The bus's data, with its plan starting from this moment."""
        assert self._intervals
        return progressed(self.data, self._books_now().progress, self._intervals.elapsed(self.now()))

    def _begin_plan(self) -> None:
        """The bus is about to take data that starts from this moment."""
        assert self._account
        if self._stretches:
            self._stretches.end(self.now())
            self._stretches.change(self.now())
        self._account.books.begin_plan()
        if self._inputs.readings:
            self._inputs.readings.begin_plan()

    # With agreement.

    def _tick(self, agreeing: Agreeing) -> None:
        """What is done about once a second, whether the bus rests or not."""
        now = self.now()
        if self._intervals and agreeing.resting:  # it is running, however seldom it steps
            self._keep_time()
            self._intervals.note_running(now)
        if self._intervals and self.horizon.dated and self._setpoints.has_drifted(now):
            data = self._data_now()
            self._begin_plan()
            self._become(data)
        agreeing.expire_readings(now)
        if agreeing.resting and self.connected and not self._was_cut_off:
            agreeing.expire_edges(now)
            self._take_part(agreeing, stepping=True)
        self._wake_for_readings(agreeing)
        self._publish_setpoint()
        if self._account:
            patience = max(_OVERDUE, _OVERDUE_STEPS * self.optimiser.site.period)
            self._account.is_unagreed = self.data.online and agreeing.time(now) - agreeing.rounds.agreed_at > patience
        if agreeing.rounds.agreement:
            self._memory.keep(agreeing.time(now), agreeing.rounds.agreement, self.data.neighbours + self.data.cut)

    def _on_round(self) -> None:
        if self._agreeing and self._agreeing.resting:  # the next tick is far off
            self._take_part(self._agreeing, stepping=False)

    def _on_meter(self, message: Message[Reading | float]) -> None:
        assert self._agreeing
        if message.retained:  # it may be of any age
            return
        try:
            self._setpoints.add_reading(self.now(), message.data)
        except ValueError:
            self.context.drop()
            return
        self._publish_setpoint()  # the bus's own limits win at once
        self._wake_for_readings(self._agreeing)

    def _take_part(self, agreeing: Agreeing, *, stepping: bool) -> None:
        followed = agreeing.rounds.agreement
        if not agreeing.advance(self.now(), stepping=stepping):
            return
        self._keep_pace(agreeing)
        self._round_topics.send(agreeing.messages())
        if agreeing.rounds.agreement is not followed:
            self._publish_setpoint()

    def _publish_setpoint(self) -> None:
        if setpoint := self._setpoints.update(self.now()):
            self._setpoint.publish(setpoint)

    def _keep_pace(self, agreeing: Agreeing) -> None:
        """Rest or wake, as the rounds have it. The law keeps its own period, and only skips steps."""
        if agreeing.should_rest == agreeing.resting:
            return
        agreeing.resting = resting = agreeing.should_rest
        if self.data.online:
            self._step_every(REST_PERIOD if resting else self.optimiser.site.period)
        self._housekeeper.cancel()
        self._housekeeper = self.create_timer(REST_PERIOD if resting else self._state_period, self._keep_house)
        if resting:
            self._edges.send_now()  # which announces the period
        else:
            self._edges.peers.expire(self.now(), self._edges.period, grace=REST_TICK)
        self.publish_state()

    def _wake(self, agreeing: Agreeing) -> None:
        agreeing.rounds.wake()
        if agreeing.resting:
            self._take_part(agreeing, stepping=False)

    def _wake_for_readings(self, agreeing: Agreeing) -> None:
        if agreeing.resting and agreeing.readings_are_due(self.now()):
            self._wake(agreeing)
