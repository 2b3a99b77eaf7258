"""The exact law: edge-based relaxed ADMM on the dual problem, with an anchor on each wave.

The ADMM is that of Bastianello, Carli, Schenato and Todescato (arXiv 1901.09252). docs/laws.md proves that the
anchor keeps it convergent.
"""

import copy
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from ...model.ac_bus import AcState
from ...model.generator import LIMIT
from ...model.supply import Dispatch
from ..law import POSITIVE, Law, Site, Traits
from .adaptive_weights import STEPS_PER_SAMPLE, AdaptationRates
from .line_step import LineEnds
from .messages import WAVE_LIMIT, AcMessage, Anchored, IntervalMessage, LineWave, Rates, Wave, bounded
from .restart import RestartProtocol

if TYPE_CHECKING:
    from .ac_step import AcStep

USUAL_SPREADS = 8  # `usual_price`, in spreads of the grid's marginal costs
# Congestion takes prices outside the range of costs, so with lines or a horizon λ may pass the cap.
RUNAWAY = 8.0  # past this many caps, λ is taken for a sign of a shortage
HEADROOM = 512  # and at this many it is clamped
NEAR_CAP = 0.99  # a smoothed λ only nears its cap, so this share of it counts as reached
NOISE = 4e-8  # of the usual price; to the adaptive weights, a wave that moves less is at rest
_HIGHEST_CAP = LIMIT / 2
_NO_RESTARTS = RestartProtocol()  # of an interval's copy, whose planner has the real one


class Exact(Law):
    """A bus keeps y_j and its anchor a_j for each live edge. With w_j the newest wave on the edge, ρ_j the
    geometric mean of its two ends' gains, and g = damping / (1 + damping), it steps

        y_j ← y_j + relaxation·(w_j − y_j)
        y_j ← y_j + g·(a_j − y_j)
        a_j ← a_j + tracking·(y_j − a_j)
        solve  Σ ρ_j·(λ − y_j) + p(λ) = d   for λ, and clamp it to ±cap

    and sends the wave 2λ − y_j. The edge carries ρ_j·(y_j − λ) MW. Waves are in units of price, so the
    fixed point stays right when buses have different gains.

    A gain is a ratio of power to price, so where λ has strayed more than `usual_price` from `start_price`, the
    gain falls in proportion. The price then climbs to a distant penalty by equal factors, and not by equal steps.
    A price that swings far to both sides has strayed too, although its mean has not. Otherwise the gain would leap
    each time that the mean passed `start_price`, and that would feed the swing for ever.

    With no `price_cap`, the cap starts at `initial_cap`. A bus doubles it while its own generators could
    still respond beyond half of it, and the highest cap spreads along the edges. So the cap bounds λ in
    a shortage, yet never keeps a dear generator from running.

    With lines, the last line of the step is that of `line_step.py`, which `ac_step.py` extends with voltages and
    reactive power. Over a horizon, `horizon/planner.py` runs one copy of the law for each interval. In all of these,
    the weights adapt as in `adaptive_weights.py` unless `adaptive` is 0.
    """

    traits = Traits(
        parameters={
            **dict.fromkeys(("gain", "price_cap", "initial_cap", "usual_price"), POSITIVE),
            "start_price": (-LIMIT, LIMIT),
            **dict.fromkeys(("susceptance", "stiffness"), POSITIVE),
            "voltage_gain": POSITIVE,
            "beyond": (1e-9, 1.0),
            "relaxation": (1e-6, 1.0),
            "damping": (0.0, 100.0),
            "tracking": (1e-9, 1.0),
            "adaptive": (0.0, 1.0),
        },
        lines=True,
        horizon=True,
        line_losses=True,
        ac=True,
        prices_agree=True,
    )
    message_type = Wave

    # A step reads most of these, and slots are quicker to read than the dictionary of an interval's copy.
    __slots__ = (
        *("relaxation", "damping", "tracking", "start_price", "usual_price", "adaptive", "line_tuning", "_ac_tuning"),
        *("_rates", "_beyond", "_cap", "_headroom", "_stray", "_distance", "_easing", "_steps", "_restarts"),
        *("waves", "line_ends", "ac_step"),
    )

    def __init__(
        self,
        gain: float | None = None,
        price_cap: float | None = None,
        relaxation: float = 0.8,
        damping: float = 0.05,
        tracking: float = 0.075,
        initial_cap: float = 1.0,
        usual_price: float = LIMIT,
        start_price: float = 0.0,
        susceptance: float | None = None,
        stiffness: float = 0.04,
        adaptive: float = 1.0,
        voltage_gain: float = 1.0,
        beyond: float = 1.0,
    ) -> None:
        super().__init__(gain, price_cap)
        # These two are the class's until the bus starts. If they first appeared then, every step would be slower.
        self.price = self.price
        self.message_type = self.message_type
        self.relaxation = relaxation
        self.damping = damping
        self.tracking = tracking
        self.start_price = start_price
        self.usual_price = usual_price
        self.adaptive = bool(adaptive)
        self._rates = Rates(relaxation, damping / (1 + damping), tracking)
        self.line_tuning = susceptance, stiffness
        self._ac_tuning = voltage_gain, stiffness
        self._beyond = beyond
        self._cap = price_cap or initial_cap
        self._headroom = 1  # the factor by which λ may pass `_cap`
        self._stray = 0.0  # λ − start_price, smoothed
        self._distance = 0.0  # |λ − start_price|, smoothed
        self._easing = 1.0  # the share of the gain that is in use
        self.waves: dict[str, Anchored] = {}  # y_j by neighbour, where there are no lines and no horizon
        self.line_ends: LineEnds | None = None  # what takes their place otherwise
        self.ac_step: AcStep | None = None  # which steps those under `network: ac`
        self._steps = 0
        self._restarts: RestartProtocol | None = None

    def place(self, site: Site) -> Law:
        self.price = self.price or self.clamp(self.start_price)
        if site.lines is not None:
            self.message_type = LineWave
            self._make_ends(site)
            self._restarts = RestartProtocol()
            self._allow_congestion_prices()
        return self

    def copy_for(self, site: Site) -> "Exact":
        """A copy for one interval of a horizon, whose planner decides when to start afresh."""
        law = copy.copy(self)
        law.place(site)
        law._make_ends(site)  # with no lines, every edge is a link
        law._restarts = None
        law._allow_congestion_prices()
        return law

    def _make_ends(self, site: Site) -> None:
        self.line_ends = LineEnds(site, *self.line_tuning, self._limit)
        if site.ac:
            from .ac_step import AcStep, AcTuning

            reactive = LineEnds(site, *self.line_tuning, self._limit)
            self.ac_step = AcStep(site, self.line_ends, reactive, AcTuning(*self._ac_tuning, self._beyond))

    def _allow_congestion_prices(self) -> None:
        self._headroom = 1 if self.price_cap else HEADROOM

    @property
    def cap(self) -> float:
        cap = self._cap * self._headroom
        return cap if cap < _HIGHEST_CAP else _HIGHEST_CAP

    @property
    def usual_cap(self) -> float:
        """The cap without the headroom that congestion is given. It is at least twice every cost that has mattered."""
        return self._cap

    def is_wild(self, price: float) -> bool:
        """Whether λ has stayed near the cap, or jumped far past it, so that its waves are winding up."""
        cap = NEAR_CAP * self._cap
        if self.ac_step and abs(self.ac_step.reactive_price) > RUNAWAY * cap:
            return True
        smoothed = self._stray + self.start_price
        return not (abs(smoothed) < cap and abs(price) < RUNAWAY * cap)

    @property
    def runaway(self) -> bool:
        if self.ac_step and abs(self.ac_step.reactive_price) > RUNAWAY * self._cap:
            return True
        return abs(self.price) > RUNAWAY * self._cap

    def restart(self) -> None:
        """Forget every wave, and go back to the starting price."""
        self.price = self.clamp(self.start_price)
        self._stray = 0.0
        self._distance = 0.0
        self._easing = 1.0
        self.waves = {}
        if self.line_ends:
            self.line_ends.forget()
        if self.ac_step:
            self.ac_step.forget()

    def step(self, site: Site, heard: Mapping[str, Any]) -> Dispatch:
        gain = self.gain or self._adopt_gain(heard)
        restarts = self._restarts
        if restarts:
            if restarts.restart_due(site.revision, heard):
                self.restart()
            if restarts.epoch:
                heard = restarts.current(heard, self.price)

        if self._distance <= self.usual_price:
            self._easing = 1.0
        else:
            usual = self.usual_price
            self._easing = usual / max(usual, abs(self._stray), self._distance - usual)
            gain *= self._easing
        cap = self._cap
        ends = self.line_ends
        if ends:
            for edge in heard.values():
                if edge.cap > cap and not self.price_cap:
                    cap = self._cap = edge.cap
            dispatch = (self.ac_step or ends).balance(heard, self.price, gain, self._rates)
        else:
            waves = self.waves
            weight = 0.0  # Σ ρ_j
            drive = site.demand  # d + Σ ρ_j·y_j
            for neighbour, edge in heard.items():
                if edge.cap > cap and not self.price_cap:  # as above; a loop of its own would slow every step
                    cap = self._cap = edge.cap
                wave = waves.get(neighbour)
                if wave is None:
                    wave = waves[neighbour] = Anchored(self.price)
                rho = gain if edge.gain == gain else edge.weight(gain)
                weight += rho
                drive += rho * wave.hear(edge.wave, self._rates)
            if len(waves) > len(heard):  # an edge has died
                self.waves = {neighbour: waves[neighbour] for neighbour in heard}
            dispatch = site.supply.solve(drive, weight)

        if not abs(2.0 * dispatch.price) <= cap:
            dispatch = self._limit(dispatch, site)
        offset = dispatch.price - self.start_price
        self._stray += self.tracking * (offset - self._stray)
        self._distance += self.tracking * (abs(offset) - self._distance)
        if ends and ends.cap != self._cap and not self.price_cap:
            ends.send_cap(self._cap)
        if restarts:
            restarts.wound = restarts.wound or self.is_wild(dispatch.price)
            self._steps += 1
            if self.adaptive and not self._steps % STEPS_PER_SAMPLE:
                self._sample(restarts, heard)
        return dispatch

    def _adopt_gain(self, heard: Mapping[str, Any]) -> float:
        """A newcomer that was tuned for no grid takes a neighbour's gain, and steps with 1 until it hears one."""
        self.gain = next((edge.gain for edge in heard.values() if edge.gain), None)
        return self.gain or 1.0

    def _sample(self, restarts: RestartProtocol, heard: Mapping[str, LineWave]) -> None:
        """Every few steps of a single interval: find who reads trims, count the calm, and adapt the weights."""
        assert self.line_ends
        calm = restarts.calm
        for name, end in self.line_ends.all.items():
            edge = heard[name]
            end.takes_trims = edge.trim is not None or edge.wound is False
            if edge.calm < calm and edge.trim is not None:
                calm = edge.calm
        restarts.calm = calm + STEPS_PER_SAMPLE
        self.adapt_weights(AdaptationRates.of(self.tracking, calm))

    def adapt_weights(self, rates: AdaptationRates) -> None:
        """After a step, sample the waves and move the trims."""
        assert self.line_ends
        noise = (self.gain or 1.0) * (NOISE * self.usual_price) ** 2
        if self.ac_step:
            self.ac_step.adapt_weights(rates, noise)
        else:
            self.line_ends.adapt_weights(rates, noise)

    def _limit(self, dispatch: Dispatch, site: Site) -> Dispatch:
        """Hold a dispatch's price to the cap, which is first doubled if the bus's own generators need that."""
        if abs(dispatch.price) <= 0.5 * self._cap:
            return dispatch
        if math.isinf(dispatch.price) and abs(dispatch.net - site.demand) < 1e-9:
            return Dispatch(self.price, dispatch.outputs, dispatch.net)  # alone, with nothing to decide
        corners = site.supply.corners
        if corners and not self.price_cap:
            furthest_response = corners[-1] if dispatch.price > 0 else -corners[0]
            if furthest_response > self._cap / 2:
                self._cap = min(2 * self._cap, _HIGHEST_CAP)
        price = self.clamp(dispatch.price)
        if price == dispatch.price:
            return dispatch
        return site.supply.at(price)

    def message(self, neighbour: str) -> Wave:
        return next(Exact.messages(self, (neighbour,)))

    def messages(self, neighbours: Iterable[str]) -> Iterator[Wave]:
        if self.line_ends:
            return self._line_messages(self.line_ends, neighbours)
        return self._plain_messages(neighbours)

    def _plain_messages(self, neighbours: Iterable[str]) -> Iterator[Wave]:
        price = self.price
        waves = self.waves
        gain = (self.gain or 0.0) * self._easing
        message = Wave(price, 0.0, 1, gain, wave=price, cap=0.0 if self.price_cap else self._cap)
        for neighbour in neighbours:
            wave = 2.0 * price - waves[neighbour].value if neighbour in waves else price
            message.wave = wave if abs(wave) < WAVE_LIMIT else bounded(wave)
            yield message

    def _line_messages(self, ends: LineEnds, neighbours: Iterable[str]) -> Iterator[LineWave]:
        """A message is made whole, since setting one field costs as much as giving it four."""
        restarts = self._restarts or _NO_RESTARTS
        price = self.price
        cap = 0.0 if self.price_cap else self._cap
        for neighbour in neighbours:
            end = ends.all.get(neighbour)
            sent = end.sent if end else self.opening(neighbour)
            if end and (end.takes_trims or sent.used or sent.angle_used):
                message = LineWave(
                    price,
                    gain=sent.gain,
                    wave=sent.wave,
                    cap=cap,
                    angle=sent.angle,
                    stiffness=sent.stiffness,
                    epoch=restarts.epoch,
                    trim=sent.trim,
                    used=sent.used,
                    angle_trim=sent.angle_trim,
                    angle_used=sent.angle_used,
                    calm=restarts.calm,
                )
            else:
                message = LineWave(
                    price,
                    gain=sent.gain,
                    wave=sent.wave,
                    cap=cap,
                    angle=sent.angle,
                    stiffness=sent.stiffness,
                    epoch=restarts.epoch,
                    wound=False if self.adaptive else None,  # saying so invites trims
                )
            if self.ac_step:
                message.reactive = sent.reactive if isinstance(sent, AcMessage) else None
                message.beyond = self._beyond
            if restarts.wound and end:  # a neighbour that is not yet live has not been wound by this bus
                message.wound = True
            yield message

    def opening(self, key: Any) -> IntervalMessage:
        """With lines or a horizon, what to send on an edge that is not live yet."""
        assert self.line_ends
        wound = self._restarts is not None and self._restarts.wound
        price = self.clamp(self.start_price) if wound else self.price
        message = (self.ac_step or self.line_ends).opening(key, price, (self.gain or 0.0) * self._easing)
        message.cap = 0.0 if self.price_cap else self._cap
        return message

    def unrest(self, heard: Mapping[str, Any]) -> float:
        if self.line_ends:
            gap = (self.ac_step or self.line_ends).unrest(heard)
        else:
            gaps = (abs(heard[name].wave - wave.value) for name, wave in self.waves.items() if name in heard)
            gap = max(gaps, default=0.0)
        return gap * self._easing * USUAL_SPREADS / self.usual_price

    def flow(self, neighbour: str) -> float | None:
        end = self.line_ends and self.line_ends.all.get(neighbour)
        return end.flow if end else None

    def line_loss(self, site: Site) -> float:
        in_links = super().line_loss(site)
        return in_links + self.ac_step.loss() if self.ac_step else in_links

    def ac_state(self) -> AcState | None:
        return self.ac_step and self.ac_step.state()

    def middle_angle(self, neighbour: str) -> float | None:
        if self.line_ends and neighbour in self.line_ends.all:
            end = self.line_ends.all[neighbour]
            return self.line_ends.angle - end.x * (end.flow - end.offset)
        return None
