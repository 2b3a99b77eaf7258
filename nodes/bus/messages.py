"""What a bus tells observers. With `telemetry: price`, demands, outputs, costs and limits are left out."""

import math
from typing import Annotated, Literal

import msgspec

from ..dispatch.laws.law import MAX_PERIOD
from ..dispatch.model.generator import Generator, Number
from ..dispatch.model.horizon import MAX_INTERVALS, BusForecast, Horizon, Index, bus_problem
from ..dispatch.model.lines import Line, Network
from ..dispatch.model.problem import BusProblem, BusSchedule
from ..framework.host import Count, Short

MAX_ID = 64  # characters
MAX_NEIGHBOURS = 2000

Amount = Annotated[float, msgspec.Meta(ge=-1e60, le=1e60)]
Time = Annotated[float, msgspec.Meta(ge=0, le=1e12)]
Names = Annotated[list[Annotated[str, msgspec.Meta(max_length=MAX_ID)]], msgspec.Meta(max_length=MAX_NEIGHBOURS + 64)]
Limit = Literal["min", "max", "fixed", "free"]
Amounts = Annotated[list[Amount], msgspec.Meta(max_length=MAX_INTERVALS)]


class BusPlan(msgspec.Struct, omit_defaults=True, gc=False):
    """A value for each interval from `interval` on. `output` includes `battery`, and `stored` is at each one's end."""

    interval: Index
    price: Annotated[list[Number | None], msgspec.Meta(max_length=MAX_INTERVALS)] = msgspec.field(name="lambda")
    demand: Amounts = []
    output: Amounts = []
    loss: Amounts = []
    cost: Amounts = []  # per hour
    battery: Amounts = []
    stored: Amounts = []
    burning: Amount = 0.0  # the most MW that a battery both charges and discharges in one interval

    def __post_init__(self) -> None:
        own = self.demand, self.output, self.loss, self.cost, self.battery, self.stored
        if not self.price or any(len(values) not in (0, len(self.price)) for values in own):
            raise ValueError("a plan's lists have one length")

    @classmethod
    def of(cls, problem: BusProblem, schedule: BusSchedule, count: int | None = None) -> "BusPlan":
        """A schedule as the bus's totals, for its first `count` intervals. A list that does not apply is empty."""
        plan = cls(problem.first, list(schedule.prices[:count]), list(problem.demands[:count]))
        times = range(len(plan.price))
        if problem.generators[0]:
            units = [list(zip(problem.generators[t], schedule.outputs[t], strict=True)) for t in times]
            plan.output = [math.fsum(schedule.outputs[t]) for t in times]
            plan.cost = [math.fsum([generator.cost(x) for generator, x in each]) for each in units]
            plan.loss = [math.fsum([generator.loss(x) for generator, x in each]) for each in units]
        batteries = list(zip(problem.batteries, schedule.batteries, strict=False))
        if batteries:
            plan.battery = [schedule.battery(t) for t in times]
            if plan.output:
                plan.output = [made + given for made, given in zip(plan.output, plan.battery, strict=True)]
            else:
                plan.output = plan.battery
            levels = [battery.stored(outputs, problem.hours)[:count] for battery, outputs in batteries]
            plan.stored = [math.fsum(each) for each in zip(*levels, strict=True)]
            plan.burning = max(battery.burning(outputs, problem.hours) for battery, outputs in batteries)
        return plan


class BusState(msgspec.Struct, omit_defaults=True, gc=False):
    """`F/bus/<id>/state`. Powers are in MW."""

    time: Time
    price: Number = msgspec.field(name="lambda")
    travel: Amount  # Σ|Δλ| since the last state, so that an oscillation cannot hide between two
    links: Names  # the live edges
    ticks: Count
    late: Count
    revision: Count  # of the status that goes with it
    capped: bool = False
    dropped: Count = 0
    heard: Count | None = None  # edge messages; None from an older bus, which does not count them
    output: Amount | None = None
    loss: Amount | None = None
    demand: Amount | None = None
    cost: Amount | None = None
    limit: Limit | None = None
    outputs: list[Amount] | None = None  # where there are several generators
    unrest: Amount | None = None  # the law's own distance from rest, for an observer that sees no powers
    runaway: bool = False
    flows: list[Amount] | None = None  # its export on each of `links`, under `network: dc`
    battery: Amount | None = None  # the part of `output` that batteries give
    batteries: list[Amount] | None = None  # where there are several
    stored: Amount | None = None  # MWh at the start of the interval
    plan: BusPlan | None = None


class BusStatus(msgspec.Struct, omit_defaults=True):
    """`F/bus/<id>/status`, retained."""

    online: bool
    time: Time
    period: Annotated[float, msgspec.Meta(ge=1e-6, le=MAX_PERIOD)]
    neighbours: Names
    process: Short
    instance: Short
    revision: Count
    law: Short
    bounded: bool  # whether the law caps λ
    gain: Number | None = None
    demand: Number | None = None
    generators: list[Generator] | None = None
    agree: bool | None = None  # the law's trait `prices_agree`; None from an older bus
    finite: bool = False  # the law's trait
    network: Network = "none"
    lines: list[Line] = []  # with `telemetry: price`, only their ends and numbers
    horizon: Horizon | None = None
    day: BusForecast | None = None
    carried: BusPlan | None = None  # the last interval that it carried out

    def problem(self) -> BusProblem:
        """The bus's data as a solver takes it. It is empty under `telemetry: price`."""
        return bus_problem(self.demand or 0.0, self.generators or (), self.day)
