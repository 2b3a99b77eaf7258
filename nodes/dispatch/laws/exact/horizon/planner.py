"""The exact law over a horizon: one copy of it for each interval.

A battery, a deferrable load or a ramped generator ties the intervals together, so to each copy it is one more
neighbour, inside the bus. Sent the wave y, such a *device* plans its outputs x (`devices.py`) and
answers y − 2x/ρ.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from ....model.ac_bus import AcState
from ....model.battery import Battery
from ....model.deferrable import WORTH_IN_CAPS
from ....model.generator import Generator
from ....model.problem import BusProblem, BusSchedule
from ....model.supply import Dispatch, Supply
from ...law import Law, Site
from ..adaptive_weights import FACTORS, STEPS_PER_SAMPLE, AdaptationRates
from ..law import Exact
from ..messages import WAVE_LIMIT, IntervalMessage, bounded
from ..restart import RestartProtocol
from .devices import plan_battery, plan_load, plan_ramp
from .interval import Interval
from .messages import PlanWave

_WORTH_UNDER_A_FIXED_CAP = 0.9  # of it, since no price can pass it


class Planner(Law):
    """What a bus with a horizon steps in place of its law. `site.horizon` holds the data of every interval."""

    traits = Exact.traits
    message_type = PlanWave

    def __init__(self, model: Exact, site: Site) -> None:
        """Each interval gets a copy of `model`."""
        super().__init__(model.gain, model.price_cap)
        self.price = model.price
        self._site = site
        self._first = self._problem.first  # the number of the interval at the head of `_intervals`
        sites = [Site(0.0, site.supply, site.period, site.lines, ac=site.ac) for _ in self._problem.demands]
        self._intervals = [Interval(model.copy_for(each), each) for each in sites]
        self._restarts = RestartProtocol()
        self._steps = 0
        self._smoothing = False  # at the last step, some neighbour was slower
        self._ramped: dict[int, list[float]] = {}  # each ramped generator's outputs, by its place on the bus
        self._batteries: list[list[float]] = []  # each battery's outputs
        self._loads: list[list[float]] = []  # what each deferrable load takes
        self.period = site.period  # at which the bus steps it
        self.timing = 0.0, 0.0  # the `elapsed` and `age` to send, which the bus keeps
        self.revise()

    @property
    def _problem(self) -> BusProblem:
        assert self._site.horizon
        return self._site.horizon

    def begin(self, site: Site) -> None:
        """Each interval's copy begins on its own, so what a law makes there is not shared between intervals."""
        for interval in self._intervals:
            interval.site.seed = site.seed
            interval.law.begin(interval.site)

    @property
    def laws(self) -> list[Exact]:
        """Each interval's copy."""
        return [interval.law for interval in self._intervals]

    @property
    def cap(self) -> float:
        return self._intervals[0].law.cap

    @property
    def capped(self) -> bool:
        """Whether any interval's price is on its cap."""
        return any(abs(interval.law.price) >= interval.law.cap for interval in self._intervals)

    @property
    def runaway(self) -> bool:
        return any(interval.law.runaway for interval in self._intervals)

    def revise(self) -> None:
        """Take the site's new data. An interval that has ended becomes the last, which is a warm start for it."""
        problem = self._problem
        ended = (problem.first - self._first) % len(self._intervals)
        self._first = problem.first
        self._intervals = self._intervals[ended:] + self._intervals[:ended]
        if problem.ramps.keys() != self._ramped.keys():  # the devices' numbers have changed
            for interval in self._intervals:
                interval.heard = {key: part for key, part in interval.heard.items() if isinstance(key, str)}
                interval.outputs = []
        earlier = {place: self._ramped.get(place, []) for place in problem.ramps}
        self._ramped = {place: outputs[ended:] + outputs[:ended] for place, outputs in earlier.items()}

        supplies: dict[tuple[Generator, ...], Supply] = {}  # intervals with the same generators share one
        for interval, demand, generators in zip(self._intervals, problem.demands, problem.generators, strict=True):
            site = interval.site
            unramped = tuple(g for place, g in enumerate(generators) if place not in problem.ramps)
            if unramped != site.supply.generators:
                if unramped not in supplies:
                    supplies[unramped] = Supply(unramped)
                site.supply = supplies[unramped]
            site.demand = demand
            site.lines = self._site.lines
            site.line_losses = self._site.line_losses
            site.ac = self._site.ac
            site.period = self._site.period
            site.revision = self._site.revision
            interval.outputs = _within_limits(unramped, interval.outputs or site.supply.at(interval.law.price).outputs)
        self._plan_devices()

    def step(self, site: Site, heard: Mapping[str, PlanWave]) -> Dispatch:
        intervals = self._intervals
        restarts = self._restarts
        if not self.gain:  # a newcomer that was tuned for no grid takes a neighbour's
            self.gain = next((edge.gain for edge in heard.values() if edge.gain), None)
        restart = restarts.restart_due(site.revision, heard)
        if restart:
            for interval in intervals:
                interval.restart()
        self._listen(heard)
        if restart:
            self._plan_devices()
        for interval in intervals:
            interval.step(self.gain)
        self._sample(heard)
        self._smooth(heard)
        self._plan_devices()
        return self.dispatch()

    def _sample(self, heard: Mapping[str, PlanWave]) -> None:
        """Look for wild prices, and adapt the weights. The intervals take turns, so that steps cost about the same."""
        restarts = self._restarts
        restarts.calm = min([restarts.calm, *(edge.calm for edge in heard.values())]) + 1
        self._steps += 1
        rates = AdaptationRates.of(self._intervals[0].law.tracking, restarts.calm)
        for interval in self._intervals[self._steps % STEPS_PER_SAMPLE :: STEPS_PER_SAMPLE]:
            law = interval.law
            if law.is_wild(law.price):
                restarts.wound = True
            if law.adaptive:
                law.adapt_weights(rates)

    def _smooth(self, heard: Mapping[str, PlanWave]) -> None:
        """A slower neighbour gets a mean over about its own period.

        Waves ring between a bus and its devices, and one that sampled every few would keep that up for ever.
        """
        period = self.period
        shares = {name: 2 * period / (period + edge.period) for name, edge in heard.items() if edge.period > period}
        if shares or self._smoothing:
            for interval in self._intervals:
                interval.smooth(shares)
        self._smoothing = bool(shares)

    def _listen(self, heard: Mapping[str, PlanWave]) -> None:
        """Hand each interval its part of each message. One that a neighbour does not hold keeps its last wave."""
        intervals = self._intervals
        known = {key for end in (intervals[0], intervals[-1]) for key in end.heard if isinstance(key, str)}
        for dead in known - heard.keys():
            for interval in intervals:
                interval.heard.pop(dead, None)
        for name, edge in heard.items():
            lead = edge.interval - self._first  # by how many intervals the neighbour is ahead
            plan = edge.plan
            if edge.epoch != self._restarts.epoch:  # it has yet to start afresh
                lead = 0
                plan = [IntervalMessage(intervals[0].law.start_price)] * len(intervals)
            for interval, part in zip(intervals[max(lead, 0) :], plan[max(-lead, 0) :], strict=False):
                interval.heard[name] = part

    def _plan_devices(self) -> None:
        """Let each device answer the waves that the intervals have sent it. Ramped generators are numbered first."""
        problem = self._problem
        devices = [*problem.ramps, *problem.batteries, *problem.loads]
        if not devices:
            return
        self._batteries = []
        self._loads = []
        for number, device in enumerate(devices):
            messages = self._outgoing(number)
            waves = [sent.wave for sent in messages]
            weights = [(sent.gain or 1.0) / FACTORS[sent.used] for sent in messages]
            if isinstance(device, int):
                injections = self._plan_ramped(device, waves, weights)
            elif isinstance(device, Battery):
                injections = plan_battery(device, problem.lengths, waves, weights)
                self._batteries.append(injections)
            else:
                self._loads.append(plan_load(device, problem.lengths, waves, weights, self._worth()))
                injections = [-power for power in self._loads[-1]]
            for interval, sent, weight, injection in zip(self._intervals, messages, weights, injections, strict=True):
                wave = sent.wave - 2.0 * injection / weight
                wave = wave if abs(wave) < WAVE_LIMIT else bounded(wave)
                interval.heard[number] = IntervalMessage(wave, sent.gain, 0.0, 0.0, 0.0, sent.trim, sent.used)

    def _worth(self) -> float:
        """The most that a deferrable load pays for a MWh. It follows the cap, so it is above every generator's cost."""
        if self.price_cap:
            return _WORTH_UNDER_A_FIXED_CAP * self.price_cap
        return WORTH_IN_CAPS * max(interval.law.usual_cap for interval in self._intervals)

    def _outgoing(self, key: str | int) -> list[IntervalMessage]:
        """What each interval sends to one neighbour or device, whether or not that edge is live."""
        return [interval.outgoing.get(key) or interval.opening(key) for interval in self._intervals]

    def _plan_ramped(self, place: int, waves: Sequence[float], weights: Sequence[float]) -> list[float]:
        """Plan the ramped generator at this place on the bus, and return its outputs after losses."""
        generators = [each[place] for each in self._problem.generators]
        last_plan = _within_limits(generators, self._ramped[place] or [0.0] * len(generators))
        outputs = plan_ramp(generators, self._problem.ramps[place], waves, weights, last_plan, self._problem.share)
        self._ramped[place] = outputs
        return [x - g.loss(x) for g, x in zip(generators, outputs, strict=True)]

    def _outputs(self, t: int) -> list[float]:
        """Every generator's output, `t` intervals from now."""
        outputs = list(self._intervals[t].outputs)
        for place, own in self._ramped.items():
            outputs.insert(place, own[t])
        return outputs

    def dispatch(self) -> Dispatch:
        """The price and the generators' outputs in the current interval."""
        outputs = self._outputs(0)
        net = math.fsum(x - g.loss(x) for g, x in zip(self._problem.generators[0], outputs, strict=True))
        return Dispatch(self._intervals[0].law.price, outputs, net)

    def schedule(self) -> BusSchedule:
        """The whole plan as it stands."""
        prices = [interval.law.price for interval in self._intervals]
        outputs = [self._outputs(t) for t in range(len(prices))]
        lost: list[float] = []
        if self._site.line_losses or self._site.ac:
            lost = [each.law.line_loss(each.site) for each in self._intervals]
        states = [state for law in self.laws if (state := law.ac_state())] if self._site.ac else []
        # While a new neighbour is an interval ahead, some intervals have no line yet.
        return BusSchedule(
            prices, outputs, self._batteries, self._loads, lost, states if len(states) == len(prices) else ()
        )

    def message(self, neighbour: str) -> PlanWave:
        return next(Planner.messages(self, (neighbour,)))

    def messages(self, neighbours: Iterable[str]) -> Iterator[PlanWave]:
        elapsed, age = self.timing
        step = round(3600 * self._problem.hours, 6)
        for name in neighbours:
            plan = self._outgoing(name)
            live = name in self._intervals[0].heard
            yield PlanWave(
                self.price,
                gain=self.gain or 0.0,
                wave=plan[0].wave,
                epoch=self._restarts.epoch,
                wound=(self._restarts.wound and live) or None,
                plan=plan,
                interval=self._first,
                step=step,
                elapsed=elapsed,
                age=age,
                calm=self._restarts.calm,
            )

    def unrest(self, heard: Mapping[str, Any]) -> float:
        return max(interval.law.unrest(interval.heard) for interval in self._intervals)

    def flow(self, neighbour: str) -> float | None:
        return self._intervals[0].law.flow(neighbour)

    def line_loss(self, site: Site) -> float:
        return self._intervals[0].law.line_loss(site)

    def ac_state(self) -> AcState | None:
        return self._intervals[0].law.ac_state()


def _within_limits(generators: Sequence[Generator], outputs: Sequence[float]) -> list[float]:
    return [min(max(x, g.low), g.high) for g, x in zip(generators, outputs, strict=True)]
