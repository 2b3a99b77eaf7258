"""The exact law with no lines, for every bus at once. `laws/exact/law.py` explains each part."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....nodes.dispatch.laws import Exact
from ....nodes.dispatch.laws.exact.messages import WAVE_LIMIT
from ....nodes.dispatch.model.generator import LIMIT
from ..tuning import TunedFleet
from .graph import Array, Graph, Mask
from .law import ArrayLaw
from .mail import Mail, Messages
from .supply import Dispatches


class Rates(NamedTuple):
    """For each end: α, g and β."""

    relaxation: Array
    pull: Array
    tracking: Array


@dataclass
class Waves:
    """The wave y that each end keeps, and its anchor a."""

    value: Array
    anchor: Array

    def start(self, ends: Mask, value: Array) -> None:
        self.value = np.where(ends, value, self.value)
        self.anchor = np.where(ends, value, self.anchor)

    def hear(self, heard: Array, rates: Rates) -> Array:
        y = self.value + rates.relaxation * (heard - self.value)
        y = y + rates.pull * (self.anchor - y)
        self.anchor = self.anchor + rates.tracking * (y - self.anchor)
        self.value = y
        return y


@dataclass
class Levels:
    """What each bus keeps of its own price."""

    cap: Array
    stray: Array  # λ − start_price, smoothed
    distance: Array  # |λ − start_price|, smoothed
    gain: Array  # as it was eased in the last step


@dataclass
class Known:
    """The ends that were live in their bus's last step."""

    ends: Mask


def bounded(waves: Array) -> Array:
    return np.minimum(np.maximum(waves, -WAVE_LIMIT), WAVE_LIMIT)


class ExactBase(ArrayLaw[Messages]):
    """What is the same with lines and without: the cap on λ, and the gain that eases as λ strays."""

    def __init__(self, planned: TunedFleet, graph: Graph, headroom: float) -> None:
        """λ may pass a cap that the user has not fixed by the factor `headroom`."""
        super().__init__(planned, graph, Exact)
        self.gain = self.each(lambda law: law.gain or 1.0)
        self.tracking = self.each(lambda law: law.tracking)
        self.start_price = self.each(lambda law: law.start_price)
        self.usual_price = self.each(lambda law: law.usual_price)
        self.rates = Rates(
            self.each(lambda law: law.relaxation)[graph.bus],
            self.each(lambda law: law.damping / (1 + law.damping))[graph.bus],
            self.tracking[graph.bus],
        )
        self._cap_is_free = self.each(lambda law: not law.price_cap) > 0
        self._headroom = np.where(self._cap_is_free, headroom, 1.0)
        zeros = np.zeros(graph.size)
        self.levels = Levels(self.each(lambda law: law.cap), zeros, zeros, self.gain)
        self.known = Known(np.zeros(len(graph.ends), dtype=bool))
        self.bus_states.append(self.levels)
        self.end_states.append(self.known)
        given = self.dispatch.price
        self.adopt(self.supplies.at(np.where(given != 0, given, self.each(lambda law: law.clamp(law.start_price)))))

    def begin_step(self, heard_caps: Array, live: Mask) -> None:
        """Ease the gain, and take up the highest cap that is heard."""
        levels = self.levels
        usual = self.usual_price
        levels.gain = self.gain * (usual / np.maximum(usual, np.maximum(np.abs(levels.stray), levels.distance - usual)))
        highest = self.graph.highest(levels.cap, live * heard_caps)
        levels.cap = np.where(self._cap_is_free, highest, levels.cap)

    def end_step(self, dispatch: Dispatches) -> None:
        self.adopt(self.limit(dispatch))
        levels = self.levels
        offset = self.dispatch.price - self.start_price
        levels.stray = levels.stray + self.tracking * (offset - levels.stray)
        levels.distance = levels.distance + self.tracking * (np.abs(offset) - levels.distance)

    def clamp(self, price: Array) -> Array:
        cap = np.minimum(self.levels.cap * self._headroom, LIMIT / 2)
        return np.minimum(np.maximum(price, -cap), cap)

    def limit(self, dispatch: Dispatches) -> Dispatches:
        """Hold each price to its cap, which is first doubled if the bus's own generators need that."""
        levels = self.levels
        high = np.abs(dispatch.price) > levels.cap / 2
        if not high.any():
            return dispatch
        nothing_to_decide = np.isinf(dispatch.price) & (np.abs(dispatch.net - self.demand) < 1e-9)
        furthest_response = np.where(dispatch.price > 0, self.supplies.highest_corner, -self.supplies.lowest_corner)
        doubles = high & ~nothing_to_decide & self._cap_is_free & (furthest_response > levels.cap / 2)
        levels.cap = np.where(doubles, np.minimum(2 * levels.cap, LIMIT / 2), levels.cap)

        price = self.clamp(dispatch.price)
        clamped = (price != dispatch.price) & ~nothing_to_decide
        dispatch = self.supplies.at(price).where(clamped, dispatch)
        dispatch.price = np.where(nothing_to_decide, self.dispatch.price, price)
        return dispatch

    def sent_caps(self) -> Array:
        return (self.levels.cap * self._cap_is_free)[self.graph.bus]


class PlainWaves(NamedTuple):
    wave: Array
    gain: Array
    cap: Array


class ExactArrays(ExactBase[PlainWaves]):
    """y_j ← y_j + α·(w_j − y_j)
    y_j ← y_j + g·(a_j − y_j)
    a_j ← a_j + β·(y_j − a_j)
    solve  Σ ρ_j·(λ − y_j) + p(λ) = d   for λ, and clamp it to ±cap
    send the wave 2λ − y_j
    """

    def __init__(self, planned: TunedFleet, graph: Graph) -> None:
        super().__init__(planned, graph, headroom=1.0)
        self._waves = Waves(np.zeros(len(graph.ends)), np.zeros(len(graph.ends)))
        self.end_states.append(self._waves)

    def step(self, mail: Mail[PlainWaves]) -> None:
        graph = self.graph
        heard = mail.heard
        self.begin_step(heard.cap, mail.live)
        if not self.known.ends.all():
            self._waves.start(~self.known.ends, self.dispatch.price[graph.bus])
            self.known.ends = mail.live
        y = self._waves.hear(heard.wave, self.rates)
        rho: Array = np.sqrt(self.levels.gain[graph.bus] * heard.gain) * mail.live
        self.end_step(self.supplies.solve(self.demand + graph.sum(rho * y), graph.sum(rho)))

    def messages(self) -> PlainWaves:
        price = self.dispatch.price[self.graph.bus]
        wave = np.where(self.known.ends, bounded(2 * price - self._waves.value), price)
        return PlainWaves(wave, self.levels.gain[self.graph.bus], self.sent_caps())
