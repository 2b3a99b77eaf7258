"""The books of a bus that has a horizon: its batteries' levels, and what its assets have done in this interval.

Every power is booked for as long as it lasted, at the prices that held then. It does no I/O.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from ..dispatch.model.battery import Battery
from ..dispatch.model.connection import net_import
from ..dispatch.model.problem import BusProblem, BusSchedule
from .data import BusData
from .intervals import Intervals
from .messages import BusPlan
from .progress import Progress

_MOMENT = 1e-9  # hours
_NOTHING = 1e-12  # MWh


class BatteryFlow(NamedTuple):
    battery: Battery
    output: float  # MW at its terminals, positive when discharging
    intake: float  # MWh that an hour of this adds to what it holds
    burnt: float = 0.0  # MW that it both charges and discharges
    is_measured: bool = False  # or else it is taken to stop when it is full or empty

    @classmethod
    def at(cls, battery: Battery, output: float, *, is_measured: bool = False) -> "BatteryFlow":
        return cls(battery, output, battery.intake(output), is_measured=is_measured)


class Flows(NamedTuple):
    """What a bus's assets do for as long as nothing changes, in MW."""

    demand: float  # with the deferrable loads
    outputs: Sequence[float]  # of each generator
    batteries: Sequence[BatteryFlow]
    loads: Sequence[float]
    line_loss: float | None
    loss: float  # of the generators
    cost: float  # of the generators, per hour
    is_whole: bool = True  # or only some assets are known, whose progress counts though the interval's powers cannot

    @classmethod
    def of(
        cls,
        problem: BusProblem,
        demand: float,
        outputs: Sequence[float],
        batteries: Sequence[BatteryFlow],
        loads: Sequence[float],
        line_loss: float | None = None,
    ) -> "Flows":
        """At the costs and losses of the problem's first interval."""
        pairs = list(zip(problem.generators[0], outputs, strict=True))
        loss = math.fsum(generator.loss(output) for generator, output in pairs)
        cost = math.fsum(generator.cost(output) for generator, output in pairs)
        return cls(demand, outputs, batteries, loads, line_loss, loss, cost)

    @classmethod
    def by_plan(cls, problem: BusProblem, schedule: BusSchedule) -> "Flows":
        """Those of a schedule's first interval."""
        hours = problem.lengths
        batteries: list[BatteryFlow] = []
        for battery, outputs in zip(problem.batteries, schedule.batteries, strict=True):
            levels = battery.stored(outputs, hours)
            intake = (levels[0] - battery.initial) / hours[0]
            batteries.append(BatteryFlow(battery, outputs[0], intake, battery.burnt(outputs, hours, levels)[0]))
        loads = [powers[0] for powers in schedule.loads]
        line_loss = schedule.line_losses[0] if schedule.line_losses else None
        demand = problem.demands[0] + schedule.deferred(0)
        return cls.of(problem, demand, schedule.outputs[0], batteries, loads, line_loss)


class IntervalBooks(msgspec.Struct):
    """One interval so far. Times are hours, energies are MWh, and each list has a value for each asset."""

    levels: list[float]  # what each battery now holds
    generated: list[float]
    discharged: list[float]  # at the terminals, less what was charged
    served: list[float]  # to each deferrable load
    gained: list[float]  # by each battery, since the moment that the plan starts from
    taken: list[float]  # by each load, likewise
    missed: float = 0.0  # the start of a dated interval that the bus came too late for
    passed: float = 0.0  # up to where in the interval they are kept
    running: float = 0.0  # the time for which its assets had powers to keep to; the rest counts at no power
    unagreed: float = 0.0  # for which its island could not agree
    demand: float = 0.0
    loss: float = 0.0
    charged: dict[int, float] = {}  # at the terminals, by the place of each battery that has taken any
    line_loss: float | None = None
    cost: float = 0.0

    @classmethod
    def opened(cls, data: BusData) -> "IntervalBooks":
        """Empty ones, from the moment that the bus's plan starts."""
        assert data.day
        batteries = len(data.day.batteries)
        loads = len(data.day.deferrable)
        missed = data.day.horizon.elapsed / 3600
        return cls(
            levels=[battery.initial for battery in data.day.batteries],
            generated=[0.0] * len(data.generators),
            discharged=[0.0] * batteries,
            served=[0.0] * loads,
            gained=[0.0] * batteries,
            taken=[0.0] * loads,
            missed=missed,
            passed=missed,
        )

    def resumed(self, data: BusData) -> "IntervalBooks":
        """These from before a restart, for a dated bus whose data has their progress in it already."""
        fresh = IntervalBooks.opened(data)
        passed = max(self.passed, fresh.passed)
        return replace(self, levels=fresh.levels, gained=fresh.gained, taken=fresh.taken, passed=passed)

    @property
    def progress(self) -> Progress:
        return Progress(self.levels, self.taken)

    def begin_plan(self) -> None:
        """The bus's data now starts from this moment."""
        self.gained = [0.0] * len(self.gained)
        self.taken = [0.0] * len(self.taken)

    def book_until(self, passed: float, flows: Flows | None) -> None:
        """Keep them up to that many hours into the interval. With no flows, the assets were idle."""
        if passed <= self.passed:
            return
        if flows:
            self.book(passed - self.passed, flows)
        self.passed = passed

    def book(self, hours: float, flows: Flows) -> None:
        for place, power in enumerate(flows.loads):
            self.taken[place] += hours * power
        battery_hours = [self._charge(place, hours, flow) for place, flow in enumerate(flows.batteries)]
        if not flows.is_whole:
            return
        self.running += hours
        self.demand += hours * flows.demand
        self.loss += hours * flows.loss
        self.cost += hours * flows.cost
        if flows.line_loss is not None:
            self.line_loss = (self.line_loss or 0.0) + hours * flows.line_loss
        for place, output in enumerate(flows.outputs):
            self.generated[place] += hours * output
        for place, power in enumerate(flows.loads):
            self.served[place] += hours * power
        for place, (ran, flow) in enumerate(zip(battery_hours, flows.batteries, strict=True)):
            self.discharged[place] += ran * flow.output
            if flow.output < 0:
                self.charged[place] = self.charged.get(place, 0.0) - ran * flow.output
            self.cost += ran * (flow.battery.wear or 0.0) * (max(flow.output, 0.0) + flow.burnt)

    def _charge(self, place: int, hours: float, flow: BatteryFlow) -> float:
        """Move a battery's level, and give the hours for which it ran."""
        battery = flow.battery
        before = self.levels[place]
        unbounded = before + hours * flow.intake
        if flow.is_measured:
            level = min(max(unbounded, 0.0), battery.energy)
        else:
            level = min(max(unbounded, min(battery.min_energy, before)), max(battery.ceiling, before))
            if level != unbounded:  # it ran only until it was full or empty
                hours = (level - before) / flow.intake
        self.levels[place] = level
        self.gained[place] += level - before
        return hours

    def last_outputs(self) -> list[float] | None:
        """Each generator's mean MW while it ran, from which its ramp starts. None if nothing ran."""
        if not self.running:
            return None
        return [energy / self.running for energy in self.generated]

    def _cycling_loss(self, place: int, battery: Battery) -> float:
        """The MWh by which a battery that ran both ways gave less than a steady one that ends as it did."""
        charged = self.charged.get(place, 0.0)
        given = self.discharged[place] + charged
        if min(charged, given) <= _NOTHING:
            return 0.0
        intake = battery.intake(given) + battery.intake(-charged)
        if intake > 0:
            return -intake / battery.charge_efficiency - self.discharged[place]
        return -intake * battery.discharge_efficiency - self.discharged[place]

    def carried_out(self, data: BusData, price: float | None) -> BusPlan:
        """The interval as mean powers, over the `share` of it that the bus was there for. That is 0 if nothing ran."""
        assert data.day
        horizon = data.day.horizon
        hours = max(horizon.hours - self.missed, self.running, _MOMENT)
        plan = BusPlan(horizon.interval, [price], [self.demand / hours])
        plan.share = min(hours / horizon.hours, 1.0) if self.running else 0.0
        if self.unagreed:
            plan.unagreed = min(self.unagreed / hours, 1.0)
        if data.generators or any(battery.wear for battery in data.day.batteries):
            plan.cost = [self.cost / hours]
        cycling = math.fsum(self._cycling_loss(place, battery) for place, battery in enumerate(data.day.batteries))
        if data.generators or data.day.batteries:
            plan.output = [math.fsum([*self.generated, *self.discharged, cycling]) / hours]
        if data.generators or cycling:
            plan.loss = [(self.loss + cycling) / hours]
        if data.connection:
            plan.connection = [net_import(self.generated) / hours]
        if data.day.batteries:
            plan.battery = [(math.fsum(self.discharged) + cycling) / hours]
            plan.stored = [math.fsum(self.levels)]
        if data.day.deferrable:
            plan.deferrable = [math.fsum(self.served) / hours]
        if self.line_loss is not None:
            plan.line_loss = [self.line_loss / hours]
        return plan


class EnergyAccount:
    """The books, kept up to the moment from the flows that are in force. Times are fleet seconds."""

    def __init__(self, books: IntervalBooks, carried: BusPlan | None, intervals: Intervals, now: float) -> None:
        self.books = books
        self.carried = carried  # the last interval that was carried out
        self.is_unagreed = False  # so that the flows in force are for older data
        self._intervals = intervals
        self._flows: Flows | None = None
        self._since = now  # up to which the books are kept
        self._until = now  # past which nothing keeps to the flows

    def follow(self, now: float, flows: Flows | None) -> None:
        """These flows hold from now on, for as long as `extend` says. With None, the assets are idle."""
        self.accrue(now)
        self._flows = flows

    def extend(self, until: float) -> None:
        self._until = until

    def prolong(self, seconds: float) -> None:
        self._until += seconds

    def accrue(self, now: float) -> None:
        """Bring the books up to now."""
        if now <= self._since:
            return
        hours_per_second = self._intervals.hours_per_second
        if self.is_unagreed:
            self.books.unagreed += (now - self._since) * hours_per_second
        if self._flows and self._until > self._since:
            self.books.book((min(now, self._until) - self._since) * hours_per_second, self._flows)
        self.books.passed = self._intervals.hours_at(now)
        self._since = now

    def catch_up(self, now: float, flows: Flows | None) -> None:
        """Take these flows to have held for all the time that the books lack."""
        self.books.book_until(self._intervals.hours_at(now), flows)

    def measure_level(self, place: int, battery: Battery, level: float) -> None:
        self.books.levels[place] = min(max(level, 0.0), battery.energy)

    def restate_initial(self, now: float, place: int, battery: Battery) -> None:
        """A command has said what this battery held where the plan starts."""
        if self._flows:
            self.accrue(now)
        self.measure_level(place, battery, battery.initial + self.books.gained[place])

    def close_interval(self, data: BusData, price: float | None, *, was_there: bool) -> list[float] | None:
        """Give the outputs from which ramps start, if any. A bus that `was_there` says so even if nothing ran."""
        if self.books.running or was_there:
            self.carried = self.books.carried_out(data, price)
        return self.books.last_outputs()

    def open_interval(self, data: BusData) -> None:
        self.books = IntervalBooks.opened(data)
