"""The setpoint that a bus publishes, and what that puts in its books. It does no I/O.

Assets are taken to do as they are told, and to stand idle when they are told nothing, unless their power is measured.
"""

import math
from collections.abc import Sequence

from msgspec.structs import replace

from ..dispatch.agreement.proposal import Proposal
from ..dispatch.model.load_pacing import LoadPacer
from ..dispatch.model.problem import BusProblem
from .account import BatteryFlow, EnergyAccount, Flows
from .agreeing import Agreeing
from .inputs import Inputs
from .intervals import Intervals
from .messages import AssetPowers, BusSetpoint
from .powers import Powers, is_lacking, is_worth_storing, must_lack, paced, present_powers
from .progress import Progress
from .readings import POWERS_LAST, Reading

_REPEAT = 1.2  # seconds after which a setpoint is sent again at the next tick, which is then within 2 s
_DRIFT = 0.005  # of an asset's energy: how far it may be from where the plan has it, before it is planned from now


class Setpoints:
    def __init__(
        self, agreeing: Agreeing, inputs: Inputs, account: EnergyAccount | None, intervals: Intervals | None
    ) -> None:
        """Only a bus with a horizon has an `account` and `intervals`."""
        self._agreeing = agreeing
        self._readings = agreeing.readings
        self._inputs = inputs
        self._account = account
        self._intervals = intervals
        self._powers: Powers | None = None
        self._pacers = [LoadPacer() for _ in inputs.problem.loads]
        self._judged: Proposal | None = None  # the plan, and whether it left a load short when it was new
        self._plan_lacks = False
        self._published: BusSetpoint | None = None
        self._published_at = -math.inf
        self._valid_until = -math.inf  # of the last one published

    def _progress(self, now: float) -> Progress:
        if self._account is None:
            return Progress((), ())
        self._account.accrue(now)
        return self._account.books.progress

    def _hours_passed(self, now: float) -> float:
        """Since the moment that the plan starts from."""
        day = self._inputs.data.day
        assert day and self._intervals
        return max(self._intervals.elapsed(now) - day.horizon.elapsed, 0.0) / 3600

    def catch_up(self, now: float, last_plan: Proposal) -> None:
        """At a start within an interval that has no date, take the assets to have kept to the last agreement so far.

        Under a dated horizon that is not needed, since the saved data is never more than a minute old.
        """
        day = self._inputs.data.day
        if not (self._account and day) or day.horizon.dated:
            return
        powers = present_powers(last_plan, self._inputs.problem, self._account.books.progress, ())
        self._account.catch_up(now, _flows(self._inputs.problem, powers, AssetPowers()))

    def add_reading(self, now: float, reading: Reading | float) -> None:
        """A bare number is the demand. Raises ValueError, and keeps none of it, if it cannot be of this bus."""
        if not isinstance(reading, Reading):
            reading = Reading(demand=reading)
        account = self._account
        gained: Sequence[float] = ()
        if account:
            account.accrue(now)
            gained = account.books.gained
        limits = self._powers.limits if self._powers else ()
        self._readings.add(self._agreeing.time(now), reading, self._inputs.data, gained, limits)
        if account and reading.stored:
            for place, (level, battery) in enumerate(zip(reading.stored, self._inputs.problem.batteries, strict=True)):
                if level is not None:
                    account.measure_level(place, battery, level)

    def update(self, now: float) -> BusSetpoint | None:
        """Work out the present powers, and give the setpoint if it has changed or is due again.

        A bus that has never agreed says nothing.
        """
        agreeing = self._agreeing
        agreement = agreeing.rounds.agreement
        age = max(agreeing.time(now) - agreeing.rounds.agreed_at, 0.0)
        progress = self._progress(now)
        self._powers = None
        if agreement and age < agreeing.terms.hold:
            available = [channel.latest for channel in self._readings.available]
            self._powers = present_powers(agreement.plan, self._inputs.problem, progress, available)
            if self._pacers:
                passed = self._hours_passed(now)
                self._powers = paced(self._powers, self._pacers, agreement.plan, self._inputs.problem, progress, passed)
        setpoint = self._due(now, age)
        if self._account:
            self._book_from(now, self._account)
        return setpoint

    def _due(self, now: float, age: float) -> BusSetpoint | None:
        if self._powers is None and self._published is None:
            return None
        setpoint = self._agreed(self._powers, age) if self._powers else BusSetpoint("released")
        time = self._agreeing.time(now)
        if setpoint == self._published and time - self._published_at < _REPEAT:
            return None
        self._published = setpoint
        self._published_at = time
        if self._powers is None:
            return setpoint
        valid_for = self._agreeing.terms.hold - age
        if self._intervals:
            valid_for = min(valid_for, self._intervals.longest_validity(now))
        self._valid_until = time + valid_for
        return replace(setpoint, age=round(age, 3), valid_for=round(valid_for, 3))

    def _agreed(self, powers: Powers, age: float) -> BusSetpoint:
        agreement = self._agreeing.rounds.agreement
        assert agreement
        generators = zip(self._inputs.problem.generators[0], powers.outputs, strict=True)
        return BusSetpoint(
            "agreed",
            round=agreement.verdict.round,
            demand=powers.demand,
            output=math.fsum(powers.outputs + powers.batteries),
            outputs=powers.outputs,
            batteries=powers.batteries,
            deferrable=powers.loads,
            lines_checked=agreement.verdict.lines_checked,
            loss=math.fsum(generator.loss(output) for generator, output in generators),
            held={name: flows[0] for name, flows in self._agreeing.edges.held.items() if flows} or None,
            cut=powers.cut,
            line_loss=powers.line_loss,
            limits=powers.limits or None,
            reactive=powers.reactive or None,
            lacking=self._is_lacking(agreement.plan),
            storing=bool(self._inputs.data.connection) and is_worth_storing(agreement.plan, self._inputs.problem),
            early=self._may_run_ahead(powers, age),
        )

    def _is_lacking(self, plan: Proposal) -> bool:
        """A plan is judged once. Against a later problem it would seem short whenever a car had been away a while."""
        inputs = self._inputs
        if not any(load.limits[0] for load in inputs.problem.loads):
            return False
        if plan is not self._judged:
            self._judged = plan
            self._plan_lacks = is_lacking(plan, inputs.problem)
        is_alone = not (inputs.data.neighbours or self._agreeing.edges.live)
        return self._plan_lacks or (is_alone and must_lack(inputs.problem))

    def _may_run_ahead(self, powers: Powers, age: float) -> bool:
        """Only a new plan stops a load that has had the interval's energy, so agreements must still be coming."""
        day = self._inputs.data.day
        return bool(day and day.horizon.wall_clock) and any(powers.loads) and age < self._agreeing.terms.every

    def _book_from(self, now: float, account: EnergyAccount) -> None:
        problem = self._inputs.problem
        time = self._agreeing.time(now)
        measured = self._readings.measured_powers(time)
        if self._powers:
            account.follow(now, _flows(problem, self._powers, measured or AssetPowers()))
            account.extend(now + self._valid_until - time)
        elif measured:
            account.follow(now, _flows(problem, _idle(problem), measured)._replace(is_whole=False))
            account.extend(now + POWERS_LAST)
        else:
            account.follow(now, None)

    def has_drifted(self, now: float) -> bool:
        """Whether an asset is far from where it would be, had it followed its present setpoint since the plan's start.

        That happens when the setpoint changes within an interval, or the asset does something else. The rest of the
        plan then rests on a wrong charge.
        """
        day = self._inputs.data.day
        assert day
        progress = self._progress(now)
        powers = self._powers
        if powers is None or powers.cut or self._inputs.readings_differ:  # a new plan is on its way
            return False
        hours = self._hours_passed(now)
        for battery, level, output in zip(
            self._inputs.problem.batteries, progress.levels, powers.batteries, strict=True
        ):
            if abs(level - battery.initial - hours * battery.intake(output)) > _DRIFT * battery.energy:
                return True
        for load, taken, power in zip(day.deferrable, progress.taken, powers.loads, strict=True):
            if abs(taken - hours * power) > _DRIFT * load.energy:
                return True
        return False


def _idle(problem: BusProblem) -> Powers:
    """No asset gives or takes anything."""
    outputs = [0.0] * len(problem.generators[0])
    return Powers(0.0, outputs, [0.0] * len(problem.batteries), [0.0] * len(problem.loads), False, None, [])


def _flows(problem: BusProblem, powers: Powers, measured: AssetPowers) -> Flows:
    """The powers that were set, with those that are measured in their places.

    What the bus exchanges with the others stays as agreed, so its demand takes up any difference.
    """
    outputs = _in_place_of(powers.outputs, measured.outputs)
    discharges = _in_place_of(powers.batteries, measured.batteries)
    loads = _in_place_of(powers.loads, measured.deferrable)
    are_measured = [each is not None for each in measured.batteries] or [False] * len(discharges)
    batteries = [
        BatteryFlow.at(battery, output, is_measured=is_measured)
        for battery, output, is_measured in zip(problem.batteries, discharges, are_measured, strict=True)
    ]
    surplus = math.fsum(outputs + discharges) - math.fsum(powers.outputs + powers.batteries)
    return Flows.of(problem, powers.demand + surplus, outputs, batteries, loads, powers.line_loss)


def _in_place_of(setpoints: list[float], measured: list[float | None]) -> list[float]:
    if not measured:
        return setpoints
    return [setpoint if power is None else power for setpoint, power in zip(setpoints, measured, strict=True)]
