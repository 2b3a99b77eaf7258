"""A bus with both a horizon and agreement. What it carries out is its setpoints, and not the law's working."""

from collections.abc import Sequence

from ..dispatch.model.problem import BusSchedule
from .agreeing import AgreeingBus
from .data import BusData
from .planning import PlanningBus
from .progress import Progress, progressed
from .setting import Setting

_OVERLAP = 5.0  # fleet seconds for which a setpoint outlasts its interval, so that the next is in time
_DRIFT = 0.005  # of a device's energy: how far it may be from where the plan has it, before it is planned from now


class AgreeingPlanningBus(AgreeingBus, PlanningBus):  # pyright: ignore[reportIncompatibleVariableOverride]
    _measured: int | None = None  # the battery whose energy a command is giving

    def _hours_per_second(self) -> float:
        return self.horizon.hours / self.horizon.pace

    def _valid_for(self, age: float) -> float:
        left = max(self.clock.end - self.now(), 0.0) + min(_OVERLAP, self.horizon.pace / 2)
        return min(super()._valid_for(age), left)

    def on_loaded(self) -> None:
        """After a restart within an interval, the devices are taken to have kept to the last agreement so far.

        Under a dated horizon that is not needed, since the saved data is never more than a minute old.
        """
        follower = self._follower
        since = self.now() if self.horizon.dated else self.clock.began
        follower.restart(self._problem(), since)
        if self._recalled and since < self.now():
            follower.follow(since, self._recalled.plan, self._problem())
            follower.extend(min(self.now(), self.clock.end))
            follower.follow(self.now(), None, self._problem())

    def _tick(self) -> None:
        if self.resting:  # it is running, however seldom it steps
            self.keep_time()
            self._stepped_at = self.now()
        if self.horizon.dated and self._has_drifted():
            self.plan_from_now()
        super()._tick()

    def _has_drifted(self) -> bool:
        """Whether a device is far from where it would be, had it followed its present setpoint since the plan's start.

        That happens when the setpoint changes within an interval. The rest of the plan then rests on a wrong charge.
        """
        follower = self._follower
        follower.accrue(self.now())
        if follower.powers is None or self.data.day is None:
            return False
        hours = max(self._elapsed() - self.horizon.elapsed, 0.0) / 3600
        batteries = zip(self._problem().batteries, follower.levels, follower.powers.batteries, strict=True)
        loads = zip(self.data.day.deferrable, follower.taken, follower.powers.loads, strict=True)
        if follower.powers.cut or self._readings.matter(self._present):  # a new plan is on its way
            return False
        return any(
            abs(level - battery.initial - hours * battery.intake(output)) > _DRIFT * battery.energy
            for battery, level, output in batteries
        ) or any(abs(taken - hours * power) > _DRIFT * load.energy for load, taken, power in loads)

    def _progress(self, elapsed: float) -> Progress:
        self._follower.accrue(self.now())
        return Progress(self._follower.levels, self._follower.taken)

    def plan_from_now(self) -> None:
        data = self.data_now()
        self._follower.begin_plan()
        self._readings.begin_plan()
        self._settings.become(data)

    def _data_at_interval_end(self, *, carried_out: bool) -> BusData:
        return progressed(self.data, self._progress(self.horizon.step), self.horizon.elapsed)

    def _carry_out(self) -> BusSchedule:
        return self._follower.carried_out(self._schedule(), self.horizon.hours * self._first_share)

    def _begin_interval(self, data: BusData) -> None:
        self._follower.begin_interval(self._problem())
        self._readings.begin_interval(self._time())
        super()._begin_interval(data)

    def _on_command(self, setting: Setting) -> None:
        super()._on_command(setting)
        if setting.key == "stored":
            self._measured = setting.place

    def _give_the_law(self, data: BusData, exports: Sequence[float] = ()) -> None:
        assert data.day
        if self._measured is not None:  # it is the energy where the plan starts
            battery = data.day.batteries[self._measured]
            level = battery.initial + self._follower.gained[self._measured]
            self._follower.levels[self._measured] = min(max(level, 0.0), battery.energy)
            self._measured = None
        super()._give_the_law(data, exports)
