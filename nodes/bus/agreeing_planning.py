"""A bus with both a horizon and agreement. What it carries out is its setpoints, and not the law's working."""

from collections.abc import Sequence

from msgspec.structs import replace

from ..dispatch.model.problem import BusSchedule
from .agreeing import AgreeingBus
from .data import BusData
from .planning import PlanningBus

_OVERLAP = 5.0  # fleet seconds for which a setpoint outlasts its interval, so that the next is in time


class AgreeingPlanningBus(AgreeingBus, PlanningBus):  # pyright: ignore[reportIncompatibleVariableOverride]
    _measured: int | None = None  # the battery whose energy a command is giving

    def _hours_per_second(self) -> float:
        return self.horizon.hours / self.horizon.pace

    def _valid_for(self, age: float) -> float:
        left = max(self.clock.end - self.now(), 0.0) + min(_OVERLAP, self.horizon.pace / 2)
        return min(super()._valid_for(age), left)

    def _begin(self) -> None:
        """After a restart within an interval, the devices are taken to have kept to the last agreement so far."""
        follower = self._follower
        follower.restart(self._problem(), self.clock.began)
        if self._recalled and self.clock.began < self.now():
            follower.follow(self.clock.began, self._recalled.plan, self._problem())
            follower.extend(min(self.now(), self.clock.end))
            follower.follow(self.now(), None, self._problem())
        super()._begin()

    def _tick(self) -> None:
        if self.resting:  # it is running, however seldom it steps
            self.keep_time()
            self._stepped_at = self.now()
        super()._tick()

    def _carry_out(self) -> BusSchedule:
        self._follower.accrue(self.now())
        return self._follower.carried_out(self._schedule(), self.horizon.hours)

    def _data_after(self, count: int, done: BusSchedule | None) -> BusData:
        follower = self._follower
        follower.accrue(self.now())
        follower.begin_interval(self._problem())
        self._readings.begin_interval(self._time())
        data = super()._data_after(count, done)
        assert data.day
        levels = zip(data.day.batteries, follower.levels, strict=True)
        batteries = tuple(replace(battery, initial=level) for battery, level in levels)
        return replace(data, day=replace(data.day, batteries=batteries))

    def _on_command(self, setting: str) -> None:
        super()._on_command(setting)
        if setting.endswith("stored"):
            self._measured = int(setting.split("/")[1]) - 1 if "/" in setting else 0

    def _give_the_law(self, data: BusData, exports: Sequence[float] = ()) -> None:
        assert data.day
        if self._measured is not None:  # it is the energy at the interval's start
            battery = data.day.batteries[self._measured]
            level = battery.initial + self._follower.intakes[self._measured]
            self._follower.levels[self._measured] = min(max(level, 0.0), battery.energy)
            self._measured = None
        super()._give_the_law(data, exports)
