"""From an agreed plan to the powers that a bus's devices follow now, and the energy that this moves."""

from collections.abc import Sequence
from typing import NamedTuple

from ..model.battery import Battery
from ..model.deferrable import LoadProblem
from ..model.problem import BusProblem, BusSchedule
from .proposal import Proposal

_NOTABLE = 1e-4  # of a device's agreed power: a smaller cut is rounding


class Powers(NamedTuple):
    """In MW."""

    demand: float  # that they were agreed for, with the deferrable loads
    outputs: list[float]  # of each generator
    batteries: list[float]
    loads: list[float]  # what each deferrable load takes
    cut: bool  # one of the bus's own limits has overruled the agreement
    line_loss: float | None  # that they were agreed for
    limits: list[float | None]  # on each generator, as agreed; None where it may give all that it can


class Follower:
    """It takes the devices to do as they are told, and to stand idle when they are told nothing."""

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
        # MWh in this interval.
        self._intakes = [0.0] * len(problem.batteries)
        self._made = [0.0] * len(problem.generators[0])
        self._served = [0.0] * len(problem.loads)
        self._hours = 0.0  # for which setpoints were in force
        self.begin_plan()

    def begin_plan(self) -> None:
        """The bus's data now starts from this moment."""
        self.gained = [0.0] * len(self._intakes)  # MWh since, by each battery
        self.taken = [0.0] * len(self._served)  # and by each deferrable load

    def accrue(self, now: float) -> None:
        """Count what the setpoints in force have done up to now."""
        hours = max(min(now, self._until) - self._since, 0.0) * self._hours_per_second
        self._since = max(now, self._since)
        if self.powers is None:
            return
        self._hours += hours
        self._made = [made + hours * x for made, x in zip(self._made, self.powers.outputs, strict=True)]
        for n, power in enumerate(self.powers.loads):
            self._served[n] += hours * power
            self.taken[n] += hours * power
        for n, (battery, output) in enumerate(zip(self._batteries, self.powers.batteries, strict=True)):
            before = self.levels[n]
            level = before + hours * battery.intake(output)
            self.levels[n] = min(max(level, min(battery.min_energy, before)), max(battery.ceiling, before))
            self._intakes[n] += self.levels[n] - before
            self.gained[n] += self.levels[n] - before

    def extend(self, until: float) -> None:
        """The setpoints in force last until then."""
        self._until = until

    def prolong(self, seconds: float) -> None:
        """The setpoints in force last that much longer."""
        self._until += seconds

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
        outputs = [_within_limits(problem, place, x, available) for place, x in enumerate(plan.outputs[t])]
        batteries = [
            _within_charge(battery, level, own[t])
            for battery, level, own in zip(self._batteries, self.levels, plan.batteries, strict=True)
        ]
        loads = [
            _within_need(load, taken, own[t])
            for load, taken, own in zip(problem.loads, self.taken, plan.loads, strict=True)
        ]
        pairs = zip(outputs + batteries + loads, plan.controlled(t), strict=True)
        line_loss = plan.line_losses[t] if plan.line_losses else None
        # A reading of what is available never lowers a limit, or that would then hold the next reading down.
        limits = plan.limits(t)
        cut = any(abs(x - agreed) > _NOTABLE * abs(agreed) + 1e-9 for x, agreed in pairs)
        self.powers = Powers(plan.demands[t], outputs, batteries, loads, cut, line_loss, limits)

    def carried_out(self, working: BusSchedule, hours: float) -> BusSchedule:
        """The interval that is ending, as the steady powers that would have done the same in these hours.

        Generators that had no setpoint at all count at the law's `working`.
        """
        outputs = [made / self._hours for made in self._made] if self._hours else working.outputs[0]
        intakes = zip(self._batteries, self._intakes, strict=True)
        batteries = [[_output_for(battery, intake / hours)] for battery, intake in intakes]
        loads = [[served / hours] for served in self._served]
        return BusSchedule(working.prices[:1], [outputs], batteries, loads, working.line_losses[:1])


def _within_need(load: LoadProblem, taken: float, power: float) -> float:
    has_had_enough = not load.windows or taken >= load.windows[0].most
    return 0.0 if has_had_enough else min(power, load.limits[0])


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
    full = output < 0 and level >= battery.ceiling
    return 0.0 if empty or full else output


def _output_for(battery: Battery, intake: float) -> float:
    """The output at which an hour adds `intake` MWh."""
    output = -intake / battery.charge_efficiency if intake > 0 else -intake * battery.discharge_efficiency
    return min(max(output, -battery.most_charge), battery.power)
