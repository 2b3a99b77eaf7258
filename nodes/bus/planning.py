"""A bus with a horizon: it carries out each interval as it ends, and moves its plan on."""

import math
from collections.abc import Callable
from typing import Any

from ..dispatch.laws.exact.horizon.messages import PlanWave
from ..dispatch.laws.exact.horizon.planner import Planner
from ..dispatch.laws.exact.law import Exact
from ..dispatch.laws.law import Law
from ..framework.parsing import Refused
from ..framework.timers import Timer
from .data import BusData
from .forecasts import advanced
from .interval_clock import IntervalClock
from .messages import BusPlan, BusState, BusStatus
from .node import Bus
from .settings import BusSettings


class _Settings(BusSettings):
    bus: "PlanningBus"

    def write(self, name: str, value: Any) -> Any:
        self.bus.keep_time()  # a command that comes just after an interval's end belongs to the next
        return super().write(name, value)

    def dump(self) -> dict[str, Any]:
        return super().dump() | {"began": self.bus.clock.began}

    def load(self, changes: dict[str, Any]) -> None:
        assert self.data.day
        horizon, store = self.data.day.horizon, self.bus.context.runtime.store
        saved: dict[str, Any] = changes.get("day", {}).get("horizon", {})
        if any(
            saved.get(key, ours) != ours for key, ours in (("step", horizon.step), ("intervals", horizon.intervals))
        ):
            raise ValueError("the saved settings are for another horizon; empty the state folder to start afresh")
        saved["pace"] = horizon.pace
        clock = self.bus.clock
        clock.interval = saved.get("interval", 0)
        if store and not store.durable:  # under a launcher, the fleet clock has run on
            clock.began = changes.get("began", clock.began)
        super().load(changes)

    def move(self, data: BusData) -> None:
        self._become(data)


class PlanningBus(Bus):
    settings_type = _Settings
    _settings: _Settings  # pyright: ignore[reportIncompatibleVariableOverride]

    def __init__(self, data: BusData, law: Law, law_name: str, **options: Any) -> None:
        super().__init__(data, law, law_name, **options)
        self._settings.bus = self
        self._dispatch = self._planner.dispatch()
        self._decode = self._checked(self._decode)
        self._alarm: Timer | None = None
        self._carried: BusPlan | None = None
        self._stepped_at = -math.inf

    def _place(self, law: Law, law_name: str) -> Law:
        model = law.place(self._site)
        if not isinstance(model, Exact):
            raise ValueError(f"the {law_name} law cannot plan over a horizon; extend Exact")
        self._planner = Planner(model, self._site)
        return self._planner

    def _checked(self, decode: Callable[[bytes], PlanWave]) -> Callable[[bytes], PlanWave]:
        assert self.data.day
        shape = self.data.day.horizon.intervals, round(self.data.day.horizon.step, 6)

        def checked(payload: bytes) -> PlanWave:
            if (len((edge := decode(payload)).plan), edge.step) != shape:
                raise ValueError("its horizon is not ours")
            return edge

        return checked

    def start(self) -> None:
        assert self.data.day
        horizon = self.data.day.horizon
        self.clock = IntervalClock(horizon.pace, horizon.interval, self.now())
        super().start()
        self.call_later(0.0, self._begin)

    def _begin(self) -> None:
        self.keep_time()
        self._save()

    def _save(self) -> None:
        try:
            self.save_settings()
        except Refused as error:
            self.log.warning("%s", error)

    def keep_time(self, *, listening: bool = False) -> None:
        assert self.data.day
        clock, now, before = self.clock, self.now(), self.clock.began
        clock.tick(now)
        if listening:
            live: Any = self._peers.live
            clock.listen(now, live)
        if count := clock.interval - self.data.day.horizon.interval:
            # An interval was carried out only if the bus was running in the second half of it, cut off or not.
            running = count == 1 and self._stepped_at >= before + clock.pace / 2 - self._site.period
            self._advance(count, running and self.data.online)
        if self._alarm is None or clock.began != before:
            if self._alarm:
                self._alarm.cancel()
            self._alarm = self.call_later(clock.end - now, self.keep_time)
        self._planner.timing = round(max(now - clock.began, 0.0), 6), round(now - clock.born, 6)

    def _advance(self, count: int, running: bool) -> None:
        assert self._site.horizon
        done = self._planner.schedule() if running else None
        if done:
            self._carried = BusPlan.of(self._site.horizon, done, 1)
        self._stepped_at = -math.inf
        self._settings.move(advanced(self.data, count, done))
        self._save()

    def _step(self) -> None:
        self.keep_time(listening=True)
        self._stepped_at = self.now()
        super()._step()

    def _on_change(self, before: BusData) -> None:
        super()._on_change(before)
        self._site.horizon = self.data.problem()
        self._planner.revise()
        self._dispatch = self._planner.dispatch()
        self._planner.price = self._dispatch.price

    def _amend_state(self, state: BusState) -> None:
        problem, schedule = self._site.horizon, self._planner.schedule()
        assert problem
        state.capped = self._planner.capped
        if self._private:
            state.plan = BusPlan(problem.first, list(schedule.prices))
            return
        state.plan = BusPlan.of(problem, schedule)
        if problem.batteries:
            state.battery, state.output = state.plan.battery[0], state.plan.output[0]
            state.batteries = [own[0] for own in schedule.batteries] if len(problem.batteries) > 1 else None
            state.stored = math.fsum(battery.initial for battery in problem.batteries)
            state.outputs = list(schedule.outputs[0]) or None

    def _amend_status(self, status: BusStatus) -> None:
        day = self.data.day
        assert day
        status.horizon, status.carried = day.horizon, self._carried
        if not self._private:
            status.day = day.shifted(0, day.horizon.intervals)
        elif self._carried:
            status.carried = BusPlan(self._carried.interval, self._carried.price)
