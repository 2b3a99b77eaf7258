"""From an agreed plan to the powers that a bus's devices follow now, and the energy that this moves."""

from collections.abc import Sequence
from typing import NamedTuple

from ..model.battery import Battery
from ..model.problem import BusProblem, BusSchedule
from .proposal import Proposal

_NOTABLE = 1e-4  # of a device's agreed power: a smaller cut is rounding


class Powers(NamedTuple):
    """In MW."""

    demand: float  # that they were agreed for
    outputs: list[float]  # of each generator
    batteries: list[float]
    cut: bool  # one of the bus's own limits has overruled the agreement


class Follower:
    """It takes the devices to do as they are told, and the batteries to stand idle when they are told nothing."""

    def __init__(self, problem: BusProblem, now: float, hours_per_second: float) -> None:
        """`hours_per_second` is how much of an interval's time passes in a fleet second."""
        self._hours_per_second = hours_per_second
        self.restart(problem, now)

    def restart(self, problem: BusProblem, now: float) -> None:
        """Start from the bus's data, with no setpoint."""
        self._batteries = problem.batteries
        self.powers: Powers | None = None
        self._since = now
        self._until = now  # past which no driver keeps to them
        self.levels = [battery.initial for battery in problem.batteries]  # MWh now
        self.begin_interval(problem)

    def begin_interval(self, problem: BusProblem) -> None:
        self.intakes = [0.0] * len(problem.batteries)  # MWh so far in this interval
        self._made = [0.0] * len(problem.generators[0])  # MW·s likewise
        self._seconds = 0.0  # for which setpoints were in force

    def accrue(self, now: float) -> None:
        """Count what the setpoints in force have done up to now."""
        seconds = max(min(now, self._until) - self._since, 0.0)
        self._since = max(now, self._since)
        if self.powers is None:
            return
        self._seconds += seconds
        self._made = [made + seconds * x for made, x in zip(self._made, self.powers.outputs, strict=True)]
        for n, (battery, output) in enumerate(zip(self._batteries, self.powers.batteries, strict=True)):
            level = self.levels[n] + seconds * self._hours_per_second * battery.intake(output)
            level = min(max(level, min(battery.min_energy, self.levels[n])), battery.energy)
            self.intakes[n] += level - self.levels[n]
            self.levels[n] = level

    def extend(self, until: float) -> None:
        """The setpoints in force last until then."""
        self._until = until

    def follow(
        self, now: float, plan: Proposal | None, problem: BusProblem, available: Sequence[float | None] = ()
    ) -> None:
        """Take the plan's powers for the current interval, within the bus's own limits as they now are.

        `available` is the newest reading of what each generator can give.
        """
        self.accrue(now)
        if plan is None:
            self.powers = None
            return
        t = (problem.first - plan.first) % len(plan.demands)
        agreed = plan.devices(t)
        outputs = [_within_limits(problem, place, x, available) for place, x in enumerate(plan.outputs[t])]
        batteries = [
            _within_charge(battery, level, own[t])
            for battery, level, own in zip(self._batteries, self.levels, plan.batteries, strict=True)
        ]
        cut = any(abs(x - y) > _NOTABLE * abs(y) + 1e-9 for x, y in zip(outputs + batteries, agreed, strict=True))
        self.powers = Powers(plan.demands[t], outputs, batteries, cut)

    def carried_out(self, working: BusSchedule, hours: float) -> BusSchedule:
        """The interval that is ending, as the steady outputs that would have done the same.

        Generators that had no setpoint at all count at the law's `working`.
        """
        outputs = [made / self._seconds for made in self._made] if self._seconds else working.outputs[0]
        batteries = [
            [_output_for(battery, intake / hours)]
            for battery, intake in zip(self._batteries, self.intakes, strict=True)
        ]
        return BusSchedule(working.prices[:1], [outputs], batteries)


def _within_limits(problem: BusProblem, place: int, output: float, available: Sequence[float | None]) -> float:
    generator = problem.generators[0][place]
    ramp = problem.ramps.get(place)
    if ramp and ramp.start is not None:
        output = min(max(output, ramp.start - ramp.limit), ramp.start + ramp.limit)
    if available and (most := available[place]) is not None:
        output = min(output, most)
    return min(max(output, generator.low), generator.high)


def _within_charge(battery: Battery, level: float, output: float) -> float:
    empty = output > 0 and level <= battery.min_energy
    full = output < 0 and level >= battery.energy
    return 0.0 if empty or full else output


def _output_for(battery: Battery, intake: float) -> float:
    """The output at which an hour adds `intake` MWh."""
    output = -intake / battery.charge_efficiency if intake > 0 else -intake * battery.discharge_efficiency
    return min(max(output, -battery.power), battery.power)
