"""What a bus tells observers. With `telemetry: price`, demands, outputs, costs and limits are left out."""

import math
from typing import Annotated, Literal

import msgspec
from msgspec.structs import replace

from ..dispatch.laws.law import MAX_PERIOD
from ..dispatch.model.ac_bus import AcData, AcState
from ..dispatch.model.connection import net_import
from ..dispatch.model.generator import Generator, Loss, Number
from ..dispatch.model.headroom import Headroom, presumed_elsewhere, within_headroom
from ..dispatch.model.horizon import MAX_INTERVALS, BusForecast, Horizon, Index, bus_problem
from ..dispatch.model.lines import Line, Network
from ..dispatch.model.problem import BusProblem, BusSchedule
from ..framework.host import Count, Short

MAX_ID = 64  # characters
MAX_NEIGHBOURS = 2000
_NO_LOSS = Loss()

Amount = Annotated[float, msgspec.Meta(ge=-1e60, le=1e60)]
Time = Annotated[float, msgspec.Meta(ge=0, le=1e12)]
Names = Annotated[list[Annotated[str, msgspec.Meta(max_length=MAX_ID)]], msgspec.Meta(max_length=MAX_NEIGHBOURS + 64)]
Limit = Literal["min", "max", "fixed", "free"]
Amounts = Annotated[list[Amount], msgspec.Meta(max_length=MAX_INTERVALS)]
AssetKind = Literal["generator", "battery", "deferrable"]
# For each kind, its assets' names by their places. None, or a place past the end, has no name.
AssetNames = dict[AssetKind, tuple[Annotated[str, msgspec.Meta(max_length=MAX_ID)] | None, ...]]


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
    deferrable: Amounts = []  # the part of `demand` that deferrable loads take
    connection: Amounts = []  # the part of `output` that comes from the utility; an export is negative
    share: Annotated[float, msgspec.Meta(ge=0, le=1)] = 1.0  # of an interval that was carried out: how much of it was
    unagreed: Annotated[float, msgspec.Meta(ge=0, le=1)] | None = None  # and for how much of that nothing was agreed
    line_loss: Amounts = []  # the bus's halves of what its lines lose, under `dc-losses` and `ac`
    ac: Annotated[list[AcState], msgspec.Meta(max_length=MAX_INTERVALS)] = []  # under `network: ac`

    def __post_init__(self) -> None:
        own = (
            self.demand,
            self.output,
            self.loss,
            self.cost,
            self.battery,
            self.stored,
            self.deferrable,
            self.connection,
            self.line_loss,
            self.ac,
        )
        if not self.price or any(len(values) not in (0, len(self.price)) for values in own):
            raise ValueError("a plan's lists have one length")

    @classmethod
    def of(
        cls, problem: BusProblem, schedule: BusSchedule, count: int | None = None, *, connection: bool = False
    ) -> "BusPlan":
        """A schedule as the bus's totals, for its first `count` intervals. A list that does not apply is empty."""
        plan = cls(problem.first, list(schedule.prices[:count]), list(problem.demands[:count]))
        plan.line_loss = list(schedule.line_losses[:count])
        plan.ac = list(schedule.ac[:count])
        times = range(len(plan.price))
        if problem.generators[0] or any(battery.wear for battery in problem.batteries):
            plan.cost = schedule.costs(problem)[:count]
        if problem.generators[0]:
            plan.output = [math.fsum(schedule.outputs[t]) for t in times]
            plan.loss = [0.0] * len(times)
        if any(generator.loss != _NO_LOSS for generator in problem.generators[0]):
            units = (zip(problem.generators[t], schedule.outputs[t], strict=True) for t in times)
            plan.loss = [math.fsum([generator.loss(x) for generator, x in each]) for each in units]
        if connection:
            plan.connection = [net_import(schedule.outputs[t]) for t in times]
        if schedule.loads:
            plan.deferrable = [schedule.deferred(t) for t in times]
            plan.demand = [fixed + deferred for fixed, deferred in zip(plan.demand, plan.deferrable, strict=True)]
        batteries = list(zip(problem.batteries, schedule.batteries, strict=False))
        if batteries:
            plan.battery = [schedule.battery(t) for t in times]
            if plan.output:
                plan.output = [made + given for made, given in zip(plan.output, plan.battery, strict=True)]
            else:
                plan.output = plan.battery
            hours = problem.lengths
            levels = [battery.stored(outputs, hours) for battery, outputs in batteries]
            plan.stored = [math.fsum(each) for each in zip(*levels, strict=True)][:count]
            for (battery, outputs), own in zip(batteries, levels, strict=True):
                plan.burning = max(plan.burning, *battery.burnt(outputs, hours, own))
        return plan


class AgreementTerms(msgspec.Struct, frozen=True, omit_defaults=True):
    """A topology's `agreement`. Times are fleet seconds."""

    tolerance: Annotated[float, msgspec.Meta(gt=0, le=1)] = 0.001  # of the island's demand
    silence: Literal["closed", "open"] = "closed"  # what the line to a silent neighbour is taken to be
    hold: Annotated[float, msgspec.Meta(gt=0, le=1e9)] = 3600.0  # for how long setpoints outlive their agreement
    every: Annotated[float, msgspec.Meta(gt=0, le=1e9)] = 30.0  # the least time between two intakes of readings


class BusSetpoint(msgspec.Struct, omit_defaults=True, gc=False):
    """`F/bus/<id>/setpoint`: what the bus's devices may follow. Powers are in MW, and None once it is `released`."""

    mode: Literal["agreed", "released"]
    round: Count | None = None  # the same at every bus that follows one agreement
    age: Time | None = None  # fleet seconds since that agreement
    valid_for: Time | None = None  # fleet seconds for which a driver may keep to this, if no other comes
    demand: Amount | None = None  # that it was agreed for
    output: Amount | None = None  # generators and batteries together
    outputs: list[Amount] | None = None  # each generator's
    batteries: list[Amount] | None = None  # each battery's, positive when discharging
    deferrable: list[Amount] | None = None
    lines_checked: bool | None = None  # whether the agreement shows that every line is within its limit
    loss: Amount | None = None  # of the generators
    held: dict[str, Amount] | None = None  # the export that is held to each silent neighbour
    cut: bool = False  # one of the bus's own limits has overruled the agreement
    limits: list[Amount | None] | None = None  # on each generator; None for one that may give all that it can
    line_loss: Amount | None = None  # the bus's halves of what its lines lose, under `dc-losses` and `ac`
    reactive: list[Amount] | None = None  # under `network: ac`, the Mvar of each generator
    lacking: bool = False  # a deferrable load whose window is open will not have all its energy
    storing: bool = False  # room that a deferrable load leaves at the connection is worth storing in a battery
    early: bool = False  # a measured load may run ahead of `deferrable`, since the bus plans anew as it does


class AssetPowers(msgspec.Struct, omit_defaults=True, forbid_unknown_fields=True):
    """The MW of some of a bus's assets, such as those that are measured, or stuck whatever their setpoints say.

    None stands for each of the others.
    """

    outputs: list[Number | None] = []
    batteries: list[Number | None] = []
    deferrable: list[Number | None] = []

    @property
    def added_demand(self) -> float:
        """What these batteries and loads take together."""
        return math.fsum(filter(None, self.deferrable)) - math.fsum(filter(None, self.batteries))

    def apply(
        self, generators: tuple[Generator, ...], day: BusForecast | None
    ) -> tuple[tuple[Generator, ...], BusForecast | None]:
        """With these assets stuck: generators are held for the present, and the rest left out of the whole plan."""
        if self.outputs:
            pairs = zip(generators, self.outputs, strict=True)
            generators = tuple(g if x is None else replace(g, min=x, max=x) for g, x in pairs)
        if self.batteries and day:
            powers = zip(day.batteries, self.batteries, strict=True)
            batteries = (b if x is None else replace(b, power=0.0, charge_power=None, final=0.0) for b, x in powers)
            day = replace(day, batteries=tuple(batteries))
        if self.deferrable and day:
            loads = zip(day.deferrable, self.deferrable, strict=True)
            day = replace(day, deferrable=tuple(load if x is None else replace(load, power=0.0) for load, x in loads))
        return generators, day


Stuck = AssetPowers  # the name under which it was released


class Amendments(msgspec.Struct, omit_defaults=True):
    """How what a bus's law works on differs from its status: the readings taken in, and the flows that are held."""

    demand: Number | None = None
    available: list[Number | None] = []  # in place of each generator's present max
    stored: list[Number | None] = []  # in place of each battery's energy at the interval's start
    exports: Amounts = []  # to silent neighbours, in each interval, with its half of those lines' losses
    stuck: AssetPowers | None = None
    ac: AcData | None = None  # with the Mvar to silent neighbours, and the voltage that is held for them
    elsewhere: Headroom | None = None  # what the rest of its island can give its loads

    def apply(
        self, demand: float, generators: tuple[Generator, ...], day: BusForecast | None
    ) -> tuple[float, tuple[Generator, ...], BusForecast | None]:
        """A bus's present demand, generators and forecast, with the readings in their places."""
        if self.available:
            pairs = zip(generators, self.available, strict=True)
            generators = tuple(g if most is None else replace(g, max=max(most, g.low)) for g, most in pairs)
        if self.stored and day:
            levels = zip(day.batteries, self.stored, strict=True)
            day = replace(
                day, batteries=tuple(b if level is None else replace(b, initial=level) for b, level in levels)
            )
        if self.demand is not None:
            demand = self.demand
        if self.stuck:
            return demand + self.stuck.added_demand, *self.stuck.apply(generators, day)
        return demand, generators, day


class AgreementState(msgspec.Struct, omit_defaults=True):
    """The part of a state that comes from the rounds. dispatch/agreement/neighbours.py explains the three lists."""

    silent: Names = []
    mute: Names = []
    unheard: Names = []
    stale: list[Literal["demand", "stored", "available"]] = []  # readings that have stopped coming
    resting: Annotated[float, msgspec.Meta(ge=0, le=MAX_PERIOD)] = 0.0  # the seconds between its steps while it rests
    amendments: Amendments | None = None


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
    agreement: AgreementState | None = None
    deferrable: list[Amount] | None = None  # the MW that each takes, which `demand` includes
    # Under `start: now`: by how many seconds each neighbour's clock is ahead of its own, where that matters.
    clocks_ahead: Annotated[dict[str, Amount], msgspec.Meta(max_length=MAX_NEIGHBOURS + 64)] | None = None
    elapsed: Time | None = None  # under `start`: the seconds of the current interval that have passed
    line_loss: Amount | None = None  # its halves of what its lines lose, under `dc-losses` and `ac`
    observed: dict[Short, float | None] | None = None  # by its law; None is a value that is not finite
    ac: AcState | None = None  # under `network: ac`, while one of its lines is live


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
    agreement: AgreementTerms | None = None
    connection: bool = False  # its last two generators are the import and the export of one meter
    names: AssetNames = {}
    ac: AcData | None = None  # under `network: ac`

    def problem(self, amendments: Amendments | None = None) -> BusProblem:
        """The bus's data as a solver takes it. It is empty under `telemetry: price`."""
        data = self.demand or 0.0, tuple(self.generators or ()), self.day
        amendments = amendments or Amendments()
        problem = bus_problem(*amendments.apply(*data))
        elsewhere = amendments.elsewhere or presumed_elsewhere(is_alone=not self.neighbours)
        return within_headroom(problem, elsewhere).with_exports(amendments.exports)
