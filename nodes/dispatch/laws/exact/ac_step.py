"""The exact law's step under `network: ac`: the step with lines, with two more waves on each.

Reactive power and the squared voltage are to each other what active power and the angle are. So a bus keeps a second
`LineEnds` for them, which hears, weighs and trims its waves just as the first does. What differs is the solve. A bus
finds its price λ, its price of reactive power μ, its squared voltage v and its angle θ together, from

    p(λ) − d = Σ p        generators' Mvar − its own = Σ q        min_voltage² ≤ v ≤ max_voltage²

where each end's p and q are the cheapest by `ac_end.py`. Reactive power is free, so μ is 0 unless the generators are
at a limit. Links and devices carry only active power, and take part as they do in `line_step.py`.
"""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from msgspec.structs import astuple

from ...model.ac_bus import AcState
from ...model.ac_lines import LEAST_SQUARE, AcSite
from ...model.supply import Dispatch
from ..law import Site
from .ac_end import AcEnd, BusTerms
from .adaptive_weights import AdaptationRates
from .line_end import Heard, LineEnd
from .line_step import LineEnds
from .messages import AcMessage, IntervalMessage, LineWave, Rates

_AC_TRIM_SPEED = 0.15  # against that of the step with lines
_LIMIT_PASSES = 4  # guesses at which ratings bind; the next step goes on from the last
_QUICK_GUESSES = 3  # at whether v and the reactive power are on a limit, before every case is tried
_WITH_REACTIVE = LineWave, AcMessage
_EVERY_GUESS = list(itertools.product((0, -1, 1), (0, -1, 1)))


class AcTuning(NamedTuple):
    """The law's parameters that count only under `network: ac`."""

    power: float  # MW; σ_V is its square over the gain, on a line that carries the whole island's power
    stiffness: float  # σ_θ, against σ_V
    beyond: float  # the share of the island's power that is at this bus, or further from the reference


class AcStep:
    """A bus's ends of its live lines, with its voltage and its reactive power."""

    def __init__(self, site: Site, active: LineEnds, reactive: LineEnds, tuning: AcTuning) -> None:
        self._site = site
        self._tuning = tuning
        self.active = active
        self.reactive = reactive  # whose `angle` is v
        self._lines_as_one = LineEnd(0.0, 0.0)  # to the search for λ, they are one more link
        self.forget()

    @property
    def _ac(self) -> AcSite:
        assert self._site.ac
        return self._site.ac

    def forget(self) -> None:
        self.reactive.forget()
        self.reactive_price = 0.0
        self._ends: dict[Any, AcEnd] = {}
        self._links: list[LineEnd] = []
        self._fitted_to: AcSite | None = None
        self._generated = 0.0  # Mvar
        self._guess = 0, 0  # for v and for the reactive power: −1 on its low limit, 1 on its high limit, otherwise 0
        self._fit({})
        self.reactive.angle = self._within_limits(1.0)

    def _within_limits(self, square: float) -> float:
        low, high = self._squares
        return min(max(square, low), high)

    def _fit(self, heard: Mapping[Any, Heard]) -> None:
        """Take the bus's limits, and weigh each line by the root of the share of the island's power beyond it."""
        data, halves = self._ac
        self._squares = max(data.min_voltage**2, LEAST_SQUARE), max(data.max_voltage**2, LEAST_SQUARE)
        self._reactive_range = data.reactive_range
        power, stiffness, beyond = self._tuning
        self.active.wires = {}
        self.reactive.wires = {}
        for name in halves:
            edge = heard.get(name)
            theirs = edge.beyond if isinstance(edge, _WITH_REACTIVE) else 0.0
            share = math.sqrt(min(beyond, theirs or beyond))
            self.active.wires[name] = share, share * power**2 * stiffness
            self.reactive.wires[name] = share, share * power**2

    def _rewire(self, heard: Mapping[Any, Heard], price: float) -> None:
        ac = self._fitted_to = self._ac
        self._fit(heard)
        wires = [name for name in heard if name in ac.halves]
        self.active.rewire(heard, price)
        unheard = dict.fromkeys(wires, IntervalMessage(0.0))
        self.reactive.rewire(unheard | _reactive_waves(heard, wires), self.reactive_price)
        self.reactive.angle = self._within_limits(self.reactive.angle)
        ends: dict[Any, AcEnd] = {}
        for name in wires:
            active = self.active.all[name]
            reactive = self.reactive.all[name]
            ends[name] = self._ends.get(name) or AcEnd(ac.halves[name], active, reactive)
            if ends[name].half != ac.halves[name]:
                ends[name].fit(ac.halves[name])
            active.sent = self.active.sent[name] = self._joined(active.sent, reactive.sent)
        self._ends = ends
        self._links = [end for key, end in self.active.all.items() if key not in ends]
        self._shunt = ac.shunt(ends)

    def _joined(self, active: IntervalMessage, reactive: IntervalMessage) -> AcMessage:
        """One message for all four waves."""
        fields = astuple(active)[: len(IntervalMessage.__struct_fields__)]
        return AcMessage(*fields, reactive=reactive, beyond=self._tuning.beyond)

    def balance(self, heard: Mapping[Any, Heard], price: float, gain: float, rates: Rates) -> Dispatch:
        """One step: hear each edge's waves, solve the bus's problem, and form the waves to send."""
        active = self.active
        reactive = self.reactive
        if heard.keys() != active.all.keys() or self._site.ac is not self._fitted_to:
            self._rewire(heard, price)
        if not self._ends:
            return active.balance(heard, price, gain, rates)
        demand = active.hear(heard, price, gain, rates) - self._ac.data.conductance
        waves = _reactive_waves(heard, self._ends)
        if len(waves) < len(self._ends):  # a neighbour is starting afresh, or runs another network model
            waves = reactive.sent | waves
        reactive.hear(waves, self.reactive_price, gain, rates)

        ends = self._ends.values()
        last_square = reactive.angle
        passes = 0
        while True:
            terms = BusTerms(self._shunt)
            for end in ends:
                end.add_to(terms, last_square)
            terms.eliminate_angle()
            dispatch = self._solve(terms, demand)
            angle = terms.angle(dispatch.price, self.reactive_price, reactive.angle)
            guess_held = True
            for end in ends:
                guess_held &= end.respond(dispatch.price, self.reactive_price, reactive.angle, angle)
            passes += 1
            if guess_held or passes == _LIMIT_PASSES:
                break

        active.angle = angle
        for end in ends:
            end.send(reactive.angle, angle)
        for link in self._links:
            link.answer(link.flow, angle)
        return dispatch

    def _solve(self, terms: BusTerms, demand: float) -> Dispatch:
        """Guess whether v and the reactive power are on a limit, starting from the last step's, until that holds."""
        terms.q += self._ac.data.reactive_load(self._site.demand)
        for _ in range(_QUICK_GUESSES):
            guess = self._guess
            dispatch, self._guess = self._solve_for(guess, terms, demand)
            if self._guess == guess:
                return dispatch
        for guess in _EVERY_GUESS:
            dispatch, self._guess = self._solve_for(guess, terms, demand)
            if self._guess == guess:
                return dispatch
        # On the very limit, rounding can refuse both guesses, and either is right.
        dispatch, self._guess = self._solve_for(self._guess, terms, demand)
        return dispatch

    def _solve_for(self, guess: tuple[int, int], terms: BusTerms, demand: float) -> tuple[Dispatch, tuple[int, int]]:
        """Set v, μ and the reactive power under one guess. Return the dispatch, and the guess that they point to."""
        voltage_side, reactive_side = guess
        low, high = self._squares
        least, most = self._reactive_range
        pv = terms.pv
        qv = terms.qv
        if voltage_side or low == high:
            square = high if voltage_side > 0 else low
            give = 0.0  # how far v yields to the prices
        else:
            give = 1 / terms.vv
            square = terms.v_drive * give
        # Now Σp = p − pp·λ − pq·μ, and the generators must give q − pq·λ − qq·μ.
        p = terms.p - pv * square
        q = terms.q - qv * square
        pp = terms.pp + pv * pv * give
        pq = terms.pq + pv * qv * give
        qq = terms.qq + qv * qv * give
        generated = most if reactive_side > 0 else least
        is_held = least == most or (reactive_side != 0 and math.isfinite(generated))
        if is_held:
            p -= pq * (q - generated) / qq
            pp -= pq * pq / qq

        if self._links:
            self._lines_as_one.h = pp
            self._lines_as_one.rest = p / pp
            dispatch = self.active.solve([*self._links, self._lines_as_one], demand)
        else:
            dispatch = self.active.limit(self._site.supply.solve(demand + p, pp), self._site)

        wanted = q - pq * dispatch.price  # the Mvar at which μ would be 0
        self.reactive_price = (wanted - generated) / qq if is_held else 0.0
        self._generated = generated if is_held else min(max(wanted, least), most)
        free_square = (terms.v_drive + pv * dispatch.price + qv * self.reactive_price) / terms.vv
        self.reactive.angle = min(max(free_square, low), high)
        return dispatch, (_side(free_square, low, high), _side(wanted, least, most))

    def adapt_weights(self, rates: AdaptationRates, noise: float) -> None:
        """After a step, sample all four waves and move their trims."""
        rates = AdaptationRates(rates.mean, rates.trim * _AC_TRIM_SPEED)
        self.active.adapt_weights(rates, noise)
        self.reactive.adapt_weights(rates, noise)

    def opening(self, key: Any, price: float, gain: float) -> IntervalMessage:
        """What to send on an edge that is not live yet."""
        if self._site.ac is not self._fitted_to:
            self._fit({})
        message = self.active.opening(key, price, gain)
        if key in self._ac.halves:
            return self._joined(message, self.reactive.opening(key, self.reactive_price, gain))
        return message

    def unrest(self, heard: Mapping[Any, Heard]) -> float:
        """The widest gap between any wave that is kept and the one that is heard, in units of price."""
        return max(self.active.unrest(heard), self.reactive.unrest(_reactive_waves(heard, self._ends)))

    def loss(self) -> float:
        """The MW that its halves of its live lines lose, and that its shunt takes beyond what its demand allows for."""
        state = self.state()
        if not (state and self._fitted_to):
            return 0.0
        return self._fitted_to.loss(state)

    def state(self) -> AcState | None:
        if not self._ends:
            return None
        return AcState(
            voltage=math.sqrt(self.reactive.angle),
            angle=math.degrees(self.active.angle),
            reactive=self._ac.data.share_reactive(self._generated),
            reactive_price=self.reactive_price,
            exports={name: (end.p, end.q) for name, end in self._ends.items()},
        )


def _reactive_waves(heard: Mapping[Any, Heard], names: Iterable[Any]) -> dict[Any, IntervalMessage]:
    """The waves of reactive power and voltage from each of these neighbours that has sent them."""
    waves: dict[Any, IntervalMessage] = {}
    for name in names:
        edge = heard.get(name)
        if isinstance(edge, _WITH_REACTIVE) and edge.reactive:
            waves[name] = edge.reactive
    return waves


def _side(value: float, low: float, high: float) -> int:
    """−1 below `low`, 1 above `high`, and 0 between them or where they leave no choice."""
    if low == high:
        return 0
    return (value > high) - (value < low)
