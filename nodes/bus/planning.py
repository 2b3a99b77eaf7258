"""A bus with a horizon: it carries out each interval as it ends, and moves its plan on."""

import contextlib
import logging
import math
from collections.abc import Callable, Sequence
from typing import Any

from msgspec.structs import replace

from ..dispatch.laws.exact.horizon.messages import PlanWave
from ..dispatch.laws.exact.horizon.planner import Planner
from ..dispatch.laws.exact.law import Exact
from ..dispatch.laws.exact.messages import LineWave, Wave
from ..dispatch.laws.law import Law
from ..dispatch.model.horizon import Horizon
from ..dispatch.model.problem import BusProblem, BusSchedule
from ..framework.parsing import Refused
from ..framework.timers import Timer
from .data import BusData
from .equipment import equipment, re_equipped
from .interval_clock import IntervalClock, WallClock
from .messages import BusPlan, BusState, BusStatus
from .node import Bus
from .progress import Progress, advanced, progressed
from .setting import Setting
from .settings import BusSettings

_log = logging.getLogger("gridfleet.bus")


_STARTING = 1.0  # seconds; a start that is later than the plan's by less than this is not worth a new plan
_SAVE_GAP = 60.0  # the most fleet seconds between two saves within a dated interval


class _Settings(BusSettings):
    """Saved settings also hold when the interval began, so that a bus which is started again keeps its place."""

    bus: "PlanningBus"

    def write(self, name: str, value: Any) -> Any:
        self.bus.keep_time()  # a command that comes just after an interval's end belongs to the next
        if self.bus.horizon.dated and Setting.parse(name).kind in ("battery", "deferrable"):
            self.bus.plan_from_now()  # so that it may be sent at any moment
        return super().write(name, value)

    def dump(self) -> dict[str, Any]:
        changes = super().dump() | {"began": self.bus.clock.began}
        if self.bus.horizon.dated:  # the file gives another present at each start, so none of this may be left to it
            data = self.bus.data_now()
            changes |= {"demand": data.demand, "generators": data.generators, "day": data.day, "sell": data.sell}
            changes["equipment"] = equipment(self._initial)
        return changes

    def load(self, changes: dict[str, Any]) -> None:
        horizon = self.bus.horizon
        saved: dict[str, Any] = changes.get("day", {}).get("horizon", {})
        ours = {"step": horizon.step, "intervals": horizon.intervals, "origin": horizon.origin}
        if saved and any(saved.get(key) != value for key, value in ours.items()):
            raise ValueError("the saved settings are for another horizon; empty the state folder to start afresh")
        saved["pace"] = horizon.pace
        clock = self.bus.clock
        store = self.bus.context.runtime.store
        if not isinstance(clock, WallClock):
            clock.interval = saved.get("interval", clock.interval)
            clock.began = self.bus.now() - saved.get("elapsed", horizon.elapsed) / horizon.step * horizon.pace
            if store and not store.durable:  # under a launcher, the fleet clock has run on
                clock.began = changes.get("began", clock.began)
        super().load(changes)
        if changes.get("equipment", equipment(self._initial)) != equipment(self._initial):
            self.bus.log.warning("its devices have changed in the file, so only their charge is kept from before")
            self.become(re_equipped(self.data, self._initial))
        self.bus.on_loaded()


class PlanningBus(Bus):
    settings_type = _Settings
    _settings: _Settings  # pyright: ignore[reportIncompatibleVariableOverride]

    def __init__(self, data: BusData, law: Law, law_name: str, **options: Any) -> None:
        super().__init__(data, law, law_name, **options)
        assert self._site.horizon
        self._own_problem = self._site.horizon
        self._settings.bus = self
        self._dispatch = self._planner.dispatch()
        self._decode = self._checked(self._decode)
        self._alarm: Timer | None = None  # for the interval's end
        self._carried: BusPlan | None = None  # the last interval that it carried out
        self._stepped_at = -math.inf

    def _to_step(self, law: Law, law_name: str) -> Law:
        if not isinstance(law, Exact):
            raise ValueError(f"the {law_name} law cannot plan over a horizon; extend Exact")
        if law.message_type not in (Wave, LineWave):
            _log.warning("over a horizon only the exact law's own fields are sent, and not those of %s", law_name)
        self._planner = Planner(law, self._site)
        return self._planner

    @property
    def horizon(self) -> Horizon:
        assert self.data.day
        return self.data.day.horizon

    @property
    def interval_end(self) -> float:
        return self.clock.end

    def _checked(self, decode: Callable[[bytes], PlanWave]) -> Callable[[bytes], PlanWave]:
        """`decode`, made to refuse a message whose intervals differ from ours in number or length."""
        shape = self.horizon.intervals, round(self.horizon.step, 6)

        def checked(payload: bytes) -> PlanWave:
            edge = decode(payload)
            if (len(edge.plan), edge.step) != shape:
                raise ValueError("its horizon is not ours")
            return edge

        return checked

    def start(self) -> None:
        horizon = self.horizon
        wall = self.context.runtime.wall
        if horizon.wall_clock and wall:
            self.clock: IntervalClock = WallClock(wall, horizon.begins(0), horizon.step, horizon.interval, self.now())
        else:
            self.clock = IntervalClock(horizon.pace, horizon.interval, self.now())
            self.clock.began -= horizon.elapsed / horizon.step * horizon.pace
        self._first_share = horizon.share  # of the current interval, that the bus has been there for
        super().start()
        self.call_later(0.0, self._begin)  # by then any saved settings are loaded
        if horizon.dated and self.context.runtime.store and (self._own_problem.batteries or self._own_problem.loads):
            self.create_timer(min(_SAVE_GAP, horizon.pace / 4), self._save)

    def stop(self) -> None:
        if self.horizon.dated:
            self.keep_time()
            store = self.context.runtime.store
            if store and store.durable:
                self._save()
            else:
                with contextlib.suppress(Refused):  # a launcher's own folder goes as the fleet ends
                    self.save_settings()
        super().stop()

    def on_loaded(self) -> None:
        """Saved settings have replaced the file's."""

    def _begin(self) -> None:
        self.keep_time()
        if (
            self.horizon.dated and self._elapsed() > self.horizon.elapsed + _STARTING
        ):  # its devices stood idle meanwhile
            idle = Progress(
                [battery.initial for battery in self._own_problem.batteries], [0.0] * len(self._own_problem.loads)
            )
            self._settings.become(progressed(self.data, idle, self._elapsed()))
        self._first_share = self.horizon.share
        self._save()

    def _elapsed(self) -> float:
        """The seconds of the current interval that have passed."""
        return (self.now() - self.clock.began) / self.clock.pace * self.horizon.step

    def _progress(self, elapsed: float) -> Progress:
        """What the devices have done from the plan's start until that many seconds into the interval."""
        horizon = self.horizon
        share = min(max((elapsed - horizon.elapsed) / (horizon.share * horizon.step), 0.0), 1.0)
        running = self.data.online and self._ticks > 0
        return Progress.by_plan(self._own_problem, self._planner.schedule(), share * running)

    def data_now(self) -> BusData:
        """The bus's data, with its plan starting from this moment."""
        if self.clock.interval != self.horizon.interval:
            return self.data
        return progressed(self.data, self._progress(self._elapsed()), self._elapsed())

    def plan_from_now(self) -> None:
        self._settings.become(self.data_now())

    def _save(self) -> None:
        try:
            self.save_settings()
        except Refused as error:
            self.log.warning("%s", error)

    def keep_time(self, *, listening: bool = False) -> None:
        """Move on to the interval that it now is, by the bus's own count and, if `listening`, its neighbours'."""
        clock = self.clock
        now = self.now()
        began = clock.began
        clock.tick(now)
        if listening:
            live: Any = self._peers.live
            clock.listen(now, live)
        passed = clock.interval - self.horizon.interval
        if passed:
            # An interval was carried out only if the bus was running in the second half of it, cut off or not.
            ran_late_in_it = self._stepped_at >= began + clock.pace / 2 - self._period
            self._advance(passed, carried_out=passed == 1 and ran_late_in_it and self.data.online)
        if self._alarm is None or clock.began != began:
            if self._alarm:
                self._alarm.cancel()
            self._alarm = self.call_later(clock.end - now, self.keep_time)
        self._planner.timing = round(max(now - clock.began, 0.0), 6), round(now - clock.born, 6)

    def _advance(self, count: int, *, carried_out: bool) -> None:
        data = self._data_at_interval_end(carried_out=carried_out)
        outputs = None
        if carried_out:
            done = self._carry_out()
            outputs = done.outputs[0]
            self._carried = BusPlan.of(self._own_problem, done, 1, connection=data.sell is not None)
            self._carried.share = self._first_share
            if data.day and data.day.batteries:
                self._carried.stored = [math.fsum(battery.initial for battery in data.day.batteries)]
        self._stepped_at = -math.inf
        data = advanced(data, count, outputs)
        assert data.day
        if data.day.horizon.dated and not carried_out:  # it has come in the middle of an interval
            data = replace(
                data, day=replace(data.day, horizon=replace(data.day.horizon, elapsed=max(self._elapsed(), 0.0)))
            )
        assert data.day
        self._first_share = data.day.horizon.share
        self._begin_interval(data)
        self._save()

    def _data_at_interval_end(self, *, carried_out: bool) -> BusData:
        if not carried_out:
            return self.data
        return progressed(self.data, self._progress(self.horizon.step), self.horizon.elapsed)

    def _carry_out(self) -> BusSchedule:
        """A schedule whose first interval is what the bus's devices did in the one that has just ended."""
        return self._planner.schedule()

    def _begin_interval(self, data: BusData) -> None:
        self._settings.become(data)

    def _step(self) -> None:
        self.keep_time(listening=True)
        self._stepped_at = self.now()
        super()._step()

    def _problem(self) -> BusProblem:
        return self._own_problem

    def _schedule(self) -> BusSchedule:
        return self._planner.schedule()

    def _interval_laws(self) -> Sequence[Law]:
        return self._planner.laws

    def _step_every(self, period: float | None) -> None:
        super()._step_every(period)
        self._planner.period = self._period

    def _give_the_law(self, data: BusData, exports: Sequence[float] = ()) -> None:
        super()._give_the_law(data, exports)
        self._own_problem = data.problem()
        self._site.horizon = self._own_problem.with_exports(exports)
        self._planner.revise()
        self._dispatch = self._planner.dispatch()
        self._planner.price = self._dispatch.price

    def _amend_state(self, state: BusState) -> None:
        problem = self._own_problem
        schedule = self._planner.schedule()
        state.capped = self._planner.capped
        if self.horizon.dated:
            state.elapsed = round(max(self._elapsed(), 0.0), 3)
        if isinstance(self.clock, WallClock):
            state.clocks_ahead = self.clock.ahead or None
        if self._private:
            state.plan = BusPlan(problem.first, list(schedule.prices))
            return
        state.plan = BusPlan.of(problem, schedule, connection=self.data.sell is not None)
        state.demand = state.plan.demand[0]
        if problem.loads:
            state.deferrable = [powers[0] for powers in schedule.loads]
        if any(battery.wear for battery in problem.batteries):
            state.cost = state.plan.cost[0]
        if problem.batteries:
            state.battery = state.plan.battery[0]
            state.output = state.plan.output[0]
            state.outputs = list(schedule.outputs[0]) or None
            state.stored = math.fsum(battery.initial for battery in problem.batteries)
        if len(problem.batteries) > 1:
            state.batteries = [outputs[0] for outputs in schedule.batteries]

    def _amend_status(self, status: BusStatus) -> None:
        assert self.data.day
        status.horizon = self.horizon
        status.carried = self._carried
        if not self._private:
            status.day = self.data.day.shifted(0, keep=self.horizon.intervals)
        elif self._carried:
            status.carried = BusPlan(self._carried.interval, self._carried.price)
