"""The exact law: edge-based relaxed ADMM on the dual problem, with an anchor on each wave.

The ADMM is that of Bastianello, Carli, Schenato and Todescato (arXiv 1901.09252). docs/laws.md proves that the
anchor keeps it convergent.
"""

import copy
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from ...model.generator import LIMIT
from ...model.supply import Dispatch
from ..law import POSITIVE, Law, Site, Traits
from .line_step import LineEnds
from .messages import WAVE_LIMIT, Anchored, LineWave, Rates, Wave, bounded
from .restart import RestartProtocol

USUAL_SPREADS = 8  # `usual_price`, in spreads of the grid's marginal costs
# Congestion takes prices outside the range of costs, so there λ may pass the cap by these factors.
_RUNAWAY, _HEADROOM = 8, 512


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

    With no `price_cap`, the cap starts at `initial_cap`. A bus doubles it while its own generators could
    still respond beyond half of it, and the highest cap spreads along the edges. So the cap bounds λ in
    a shortage, yet never keeps a dear generator from running.

    Under `network: dc` the last line of the step is that of `halves.py`, and over a horizon `planner.py` runs
    one copy of the law for each interval.
    """

    traits = Traits(
        parameters={
            **dict.fromkeys(("gain", "price_cap", "initial_cap", "usual_price"), POSITIVE),
            "start_price": (-LIMIT, LIMIT),
            **dict.fromkeys(("susceptance", "stiffness"), POSITIVE),
            "relaxation": (1e-6, 1.0),
            "damping": (0.0, 100.0),
            "tracking": (1e-9, 1.0),
        },
        lines=True,
        horizon=True,
        prices_agree=True,
    )
    message_type = Wave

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
    ) -> None:
        super().__init__(gain, price_cap)
        self.relaxation, self.damping, self.tracking = relaxation, damping, tracking
        self.start_price, self.usual_price = start_price, usual_price
        self._rates = Rates(relaxation, damping / (1 + damping), tracking)
        self._line_tuning = susceptance, stiffness
        self._cap, self._headroom = price_cap or initial_cap, 1
        self._easing = 1.0
        self._stray = 0.0  # λ − start_price, smoothed
        self.waves: dict[str, Anchored] = {}
        self.line_ends: LineEnds | None = None
        self._restarts: RestartProtocol | None = None

    def place(self, site: Site) -> Law:
        self.price = self.price or self.clamp(self.start_price)
        if site.horizon:
            from .horizon.planner import Planner

            return Planner(self, site)
        if site.lines is not None:
            self.line_ends, self._restarts, self.message_type = (
                LineEnds(site, *self._line_tuning),
                RestartProtocol(),
                LineWave,
            )
            self._headroom = 1 if self.price_cap else _HEADROOM
        return self

    def copy_for(self, site: Site) -> "Exact":
        """For one interval of a horizon, whose planner decides when to start afresh."""
        law = copy.copy(self)
        law.waves = {}
        law.place(site)
        law._restarts, law._headroom = None, 1 if self.price_cap else _HEADROOM
        return law

    @property
    def cap(self) -> float:
        return min(self._cap * self._headroom, LIMIT / 2)

    def is_wild(self, price: float) -> bool:
        cap = 0.99 * self._cap
        return not -cap < self._stray + self.start_price < cap or not -cap < price / _RUNAWAY < cap

    @property
    def runaway(self) -> bool:
        return abs(self.price) > _RUNAWAY * self._cap

    def restart(self) -> None:
        self.price, self._stray, self._easing, self.waves = self.clamp(self.start_price), 0.0, 1.0, {}
        if self.line_ends:
            self.line_ends.forget()

    def step(self, site: Site, heard: Mapping[str, Any]) -> Dispatch:
        if not self.gain:  # a newcomer that was tuned for no grid takes a neighbour's
            self.gain = next((edge.gain for edge in heard.values() if edge.gain), None)
        if restarts := self._restarts:
            if restarts.restart_due(site.revision, heard):
                self.restart()
            heard = restarts.current(heard, self.price)
        stray, usual = self._stray, self.usual_price
        self._easing = 1.0 if -usual <= stray <= usual else usual / abs(stray)
        gain, cap, rates = (self.gain or 1.0) * self._easing, self._cap, self._rates
        waves, weight, drive = self.waves, 0.0, site.demand
        for neighbour, edge in heard.items():
            if edge.cap > cap and not self.price_cap:
                cap = self._cap = edge.cap
            if not self.line_ends:
                if (wave := waves.get(neighbour)) is None:
                    wave = waves[neighbour] = Anchored(self.price)
                rho = gain if edge.gain == gain else edge.weight(gain)
                weight += rho
                drive += rho * wave.hear(edge.wave, rates)
        if len(waves) > len(heard):
            self.waves = {neighbour: waves[neighbour] for neighbour in heard}
        if self.line_ends:
            dispatch = self.line_ends.balance(heard, self.price, gain, rates, self._limit)
        else:
            dispatch = site.supply.solve(drive, weight)
        if not -cap <= 2 * dispatch.price <= cap:
            dispatch = self._limit(dispatch, site)
        self._stray = stray + self.tracking * (dispatch.price - self.start_price - stray)
        if restarts and not restarts.wound:
            restarts.wound = self.is_wild(dispatch.price)
        return dispatch

    def _limit(self, dispatch: Dispatch, site: Site) -> Dispatch:
        if abs(dispatch.price) <= self._cap / 2:
            return dispatch
        if math.isinf(dispatch.price) and abs(dispatch.net - site.demand) < 1e-9:
            return Dispatch(self.price, dispatch.outputs, dispatch.net)  # alone, with nothing to decide
        if not self.price_cap and (corners := site.supply.corners):
            reach = corners[-1] if dispatch.price > 0 else -corners[0]
            if reach > self._cap / 2:
                self._cap = min(2 * self._cap, LIMIT / 2)
        price = self.clamp(dispatch.price)
        return dispatch if price == dispatch.price else site.supply.at(price)

    def message(self, neighbour: str) -> Wave:
        return next(Exact.messages(self, (neighbour,)))

    def messages(self, neighbours: Iterable[str]) -> Iterator[Wave]:
        price, gain, cap = self.price, (self.gain or 0.0) * self._easing, 0.0 if self.price_cap else self._cap
        if self.line_ends:
            epoch, wound = (self._restarts.epoch, self._restarts.wound) if self._restarts else (0, False)
            fresh = self.clamp(self.start_price) if wound else price
            line = LineWave(price, wave=price, cap=cap, epoch=epoch)
            for neighbour in neighbours:
                line.wound = self.line_ends.fill_message(neighbour, line, fresh, gain) and wound
                yield line
            return
        message, waves = Wave(price, 0.0, 1, gain, wave=price, cap=cap), self.waves
        for neighbour in neighbours:
            wave = 2 * price - waves[neighbour].value if neighbour in waves else price
            message.wave = wave if -WAVE_LIMIT < wave < WAVE_LIMIT else bounded(wave)
            yield message

    def unrest(self, heard: Mapping[str, Any]) -> float:
        gaps = (abs(heard[name].wave - wave.value) for name, wave in self.waves.items() if name in heard)
        gap = self.line_ends.unrest(heard) if self.line_ends else max(gaps, default=0.0)
        return gap * self._easing * USUAL_SPREADS / self.usual_price

    def flow(self, neighbour: str) -> float | None:
        end = self.line_ends and self.line_ends.all.get(neighbour)
        return end.flow if end else None
