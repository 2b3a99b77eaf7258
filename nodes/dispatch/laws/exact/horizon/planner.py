"""The exact law over a horizon: one copy of it for each interval.

A battery or a ramped generator ties the intervals together, so to each copy it is one more neighbour, inside the
bus: sent the wave y, it plans x (`devices.py`) and answers y − 2x/ρ.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Annotated, Any

import msgspec

from ....model.generator import Generator
from ....model.horizon import MAX_INTERVALS, Index
from ....model.problem import BusSchedule
from ....model.supply import Dispatch, Supply
from ...law import Law, Site
from ..adaptive_weights import EVERY, FACTORS, AdaptationRates
from ..law import Exact
from ..messages import MAX_EPOCH, LineWave, bounded
from ..restart import RestartProtocol
from .devices import plan_battery, plan_ramp
from .interval import Interval, IntervalMessage, Size


class PlanWave(LineWave, kw_only=True):
    """The bus fills in where it stands in time, so that a neighbour never pairs different hours."""

    plan: Annotated[list[IntervalMessage], msgspec.Meta(max_length=MAX_INTERVALS)]
    interval: Index
    step: Size
    elapsed: Size = 0.0  # fleet seconds of the interval
    age: Size = 0.0  # fleet seconds for which this count of intervals has been running
    calm: Annotated[int, msgspec.Meta(ge=0, le=MAX_EPOCH)] = 0  # steps since anything changed, anywhere in the island


class Planner(Law):
    traits = Exact.traits
    message_type = PlanWave

    def __init__(self, model: Exact, site: Site) -> None:
        assert site.horizon
        super().__init__(model.gain, model.price_cap)
        self.price, self._problem, self._site = model.price, site.horizon, site
        sites = [Site(0.0, site.supply, site.period, site.lines) for _ in site.horizon.demands]
        self._intervals = [Interval(model.copy_for(each), each) for each in sites]
        self._restarts = RestartProtocol()
        self._steps = self._calm = 0
        self._ramped: dict[int, list[float]] = {}
        self._batteries: list[list[float]] = []
        self.timing = 0.0, 0.0  # elapsed and age
        self.revise()

    @property
    def cap(self) -> float:
        return self._intervals[0].law.cap

    @property
    def capped(self) -> bool:
        return any(abs(interval.law.price) >= interval.law.cap for interval in self._intervals)

    @property
    def runaway(self) -> bool:
        return any(interval.law.runaway for interval in self._intervals)

    def revise(self) -> None:
        """Take the site's new data. An interval that has ended becomes the last, which is a warm start for it."""
        problem = self._site.horizon
        assert problem
        self._calm = 0
        turn, self._problem = (problem.first - self._problem.first) % len(self._intervals), problem
        self._intervals = self._intervals[turn:] + self._intervals[:turn]
        if problem.ramps.keys() != self._ramped.keys():
            for interval in self._intervals:
                interval.heard = {key: part for key, part in interval.heard.items() if isinstance(key, str)}
                interval.outputs = []
        self._ramped = {n: (old := self._ramped.get(n, []))[turn:] + old[:turn] for n in problem.ramps}
        supplies: dict[tuple[Generator, ...], Supply] = {}
        for interval, demand, units in zip(self._intervals, problem.demands, problem.generators, strict=True):
            free, site = tuple(g for n, g in enumerate(units) if n not in problem.ramps), interval.site
            if free != site.supply.generators:
                site.supply = supplies.get(free) or supplies.setdefault(free, Supply(free))
            site.demand, site.lines = demand, self._site.lines
            outputs = interval.outputs or site.supply.at(interval.law.price).outputs
            interval.outputs = [min(max(x, g.low), g.high) for g, x in zip(free, outputs, strict=True)]
        self._plan_devices()

    def step(self, site: Site, heard: Mapping[str, PlanWave]) -> Dispatch:
        intervals, restarts = self._intervals, self._restarts
        self.gain = self.gain or next((edge.gain for edge in heard.values() if edge.gain), None)
        rewired = restarts.edges != set(heard)
        if restart := restarts.restart_due(site.revision, heard):
            for interval in intervals:
                interval.restart()
        self._listen(heard)
        if restart:
            self._plan_devices()
        for interval in intervals:
            interval.step(self.gain)
        self._trim(heard, rewired)
        self._smooth(heard)
        restarts.wound = restarts.wound or any(each.law.is_wild(each.law.price) for each in intervals)
        self._plan_devices()
        return self.dispatch()

    def _trim(self, heard: Mapping[str, PlanWave], rewired: bool) -> None:
        calm = min([self._calm, *(edge.calm for edge in heard.values())])
        self._calm = 0 if rewired else calm + 1
        self._steps += 1
        pace = AdaptationRates.of(self._intervals[0].law.tracking, self._calm)
        for interval in self._intervals[self._steps % EVERY :: EVERY]:
            interval.look(pace)

    def _smooth(self, heard: Mapping[str, PlanWave]) -> None:
        """A slower neighbour gets a mean over about its own period.

        Waves ring between a bus and its devices, and one that sampled every few would keep that up for ever.
        """
        period = self._site.period
        shares = {name: 2 * period / (period + edge.period) for name, edge in heard.items() if edge.period > period}
        for interval in self._intervals:
            interval.smooth(shares)

    def _listen(self, heard: Mapping[str, PlanWave]) -> None:
        """An interval that a neighbour does not hold at the moment keeps the last wave that it had."""
        intervals = self._intervals
        for name in {key for each in (intervals[0], intervals[-1]) for key in each.heard if isinstance(key, str)}:
            for interval in intervals if name not in heard else ():
                interval.heard.pop(name, None)
        for name, edge in heard.items():
            lead, plan = edge.interval - self._problem.first, edge.plan
            if edge.epoch != self._restarts.epoch:  # it has yet to start afresh
                lead, plan = 0, [IntervalMessage(intervals[0].law.start_price)] * len(intervals)
            for interval, part in zip(intervals[max(lead, 0) :], plan[max(-lead, 0) :], strict=False):
                interval.heard[name] = part

    def _plan_devices(self) -> None:
        problem, intervals = self._problem, self._intervals
        count = len(problem.ramps) + len(problem.batteries)
        if not count:
            return
        sent = [interval.outgoing(range(count)) for interval in intervals]
        self._batteries = []
        for device, (place, outgoing) in enumerate(zip([*problem.ramps, *problem.batteries], zip(*sent), strict=True)):  # noqa: B905
            waves, gains = [b.wave for b in outgoing], [(b.gain or 1.0) / FACTORS[b.used] for b in outgoing]
            if isinstance(place, int):
                units = [each[place] for each in problem.generators]
                last = self._ramped[place] or [0.0] * len(units)
                near = [min(max(x, g.low), g.high) for g, x in zip(units, last, strict=True)]
                self._ramped[place] = outputs = plan_ramp(units, problem.ramps[place], waves, gains, near)
                nets = [x - g.loss(x) for g, x in zip(units, outputs, strict=True)]
            else:
                self._batteries.append(nets := plan_battery(place, problem.hours, waves, gains))
            for interval, b, gain, net in zip(intervals, outgoing, gains, nets, strict=True):
                interval.heard[device] = IntervalMessage(
                    bounded(b.wave - 2 * net / gain), b.gain, trim=b.trim, used=b.used
                )

    def _outputs(self, t: int) -> list[float]:
        outputs = self._intervals[t].outputs.copy()
        for place, own in self._ramped.items():
            outputs.insert(place, own[t])
        return outputs

    def dispatch(self) -> Dispatch:
        """Of the generators, in the current interval."""
        outputs = self._outputs(0)
        net = math.fsum(x - g.loss(x) for g, x in zip(self._problem.generators[0], outputs, strict=True))
        return Dispatch(self._intervals[0].law.price, outputs, net)

    def schedule(self) -> BusSchedule:
        prices = [interval.law.price for interval in self._intervals]
        return BusSchedule(prices, [self._outputs(t) for t in range(len(prices))], self._batteries)

    def message(self, neighbour: str) -> PlanWave:
        return next(Planner.messages(self, (neighbour,)))

    def messages(self, neighbours: Iterable[str]) -> Iterator[PlanWave]:
        names, problem, restarts = list(neighbours), self._problem, self._restarts
        rows = [interval.outgoing(names) for interval in self._intervals]
        for n, name in enumerate(names):
            yield PlanWave(
                self.price,
                gain=self.gain or 0.0,
                wave=rows[0][n].wave,
                epoch=restarts.epoch,
                wound=restarts.wound and name in self._intervals[0].heard,
                plan=[row[n] for row in rows],
                interval=problem.first,
                step=round(3600 * problem.hours, 6),
                elapsed=self.timing[0],
                age=self.timing[1],
                calm=self._calm,
            )

    def unrest(self, heard: Mapping[str, Any]) -> float:
        return max(interval.unrest() for interval in self._intervals)

    def flow(self, neighbour: str) -> float | None:
        return self._intervals[0].law.flow(neighbour)
