"""The exact law within line limits, for every bus at once.

Each bus's step is that of `Exact.step`, in the same order: start afresh if that is due (`restart.py`), weigh each edge
and hear its waves (`line_end.py`), solve (`line_step.py`), and every few steps adapt the weights.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....nodes.dispatch.laws.exact import law as nodes
from ....nodes.dispatch.laws.exact.adaptive_weights import ANGLE_RANGE, PRICE_RANGE, STEPS_PER_SAMPLE
from ....nodes.dispatch.laws.exact.line_end import LineEnd
from ....nodes.dispatch.model.generator import LIMIT
from ....nodes.dispatch.model.lines import Corridor, corridors
from ..tuning import TunedFleet
from .exact import ExactBase, bounded
from .graph import Array, Graph, Mask, Whole
from .line_step import Halves, LineSolver
from .mail import Mail
from .supply import Dispatches
from .trims import FACTORS, TrimmedWaves, adaptation_rates


class LineWaves(NamedTuple):
    """The fields of a `LineWave`. Its `trim`, `angle_trim` and `calm` count only where it `has_trim`."""

    wave: Array
    gain: Array
    cap: Array
    angle: Array
    stiffness: Array
    epoch: Whole
    wound: Mask
    has_trim: Mask
    trim: Whole
    used: Whole
    angle_trim: Whole
    angle_used: Whole
    calm: Whole


@dataclass
class _Buses:
    angle: Array  # θ
    epoch: Whole
    wound: Mask
    calm: Whole
    steps: Whole


@dataclass
class _Ends:
    side: Array
    takes_trims: Mask


class ExactLineArrays(ExactBase[LineWaves]):
    """With h = 1/(1/ρ + σx²), each bus solves

        f = clip( h·(y − λ + σx·(θ − u + x·f₀)) )
        Σ σ·(θ − x·(f − f₀) − u) = 0
        p(λ) − d = Σ f

    and sends y − 2f/ρ and 2·(θ − x·(f − f₀)) − u.
    """

    def __init__(self, planned: TunedFleet, graph: Graph) -> None:
        super().__init__(planned, graph, nodes.HEADROOM)
        self._fit_lines(planned)
        self._adaptive = self.each(lambda law: law.adaptive) > 0
        self._noise = self.gain * (nodes.NOISE * self.usual_price) ** 2
        self._solver = LineSolver(graph, self.supplies, self.demand, self._limit_among)
        self._prices = TrimmedWaves(graph, PRICE_RANGE)
        self._angles = TrimmedWaves(graph, ANGLE_RANGE)
        zeros = np.zeros(graph.size, dtype=np.intp)
        self._buses = _Buses(np.zeros(graph.size), zeros, zeros > 0, zeros, zeros)
        self._ends = _Ends(np.zeros(len(graph.ends)), np.zeros(len(graph.ends), dtype=bool))
        self.bus_states += self._buses, self._prices.trims, self._angles.trims
        self.end_states += self._ends, self._prices.kept, self._prices.ends, self._angles.kept, self._angles.ends

    def _fit_lines(self, planned: TunedFleet) -> None:
        lines = {name: corridors(name, bus.lines) for name, bus in planned.topology.buses.items()}
        ends: list[LineEnd] = []
        for (name, neighbour), bus in zip(self.graph.ends, self.graph.bus.tolist(), strict=True):
            ends.append(LineEnd(0.0, 0.0))
            ends[-1].fit(lines[name].get(neighbour, Corridor()), *self.laws[bus].line_tuning)
        self._x = np.array([0.5 / end.susceptance if end.susceptance else 0.0 for end in ends])
        self._offset = np.array([end.offset for end in ends])
        self._low = np.array([end.low for end in ends])
        self._high = np.array([end.high for end in ends])
        self._share = np.array([end.share for end in ends])
        self._stiffness = np.array([end.own_stiffness for end in ends])
        self._is_line = self._stiffness > 0

    def step(self, mail: Mail[LineWaves]) -> None:
        heard = self._restart_where_due(mail.heard, mail.live)
        self.begin_step(heard.cap, mail.live)
        if not self.known.ends.all():
            self._start_ends(heard, mail)
        rho, halves = self._hear(heard)
        if not mail.live.all():
            halves = _leaving_out(halves, ~mail.live)

        balance = self._solver.solve(halves, self._ends.side, self._buses.angle)
        self._buses.angle = balance.angle
        self._ends.side = balance.side
        middle_angle = balance.angle[self.graph.bus] - self._x * (balance.flow - self._offset)
        self._prices.ends.sent = bounded(self._prices.kept.value - 2 * balance.flow / rho)
        self._angles.ends.sent = bounded(2 * middle_angle - halves.u)
        self.end_step(balance.dispatch)

        self._buses.wound = self._buses.wound | self._is_wild()
        self._buses.steps = self._buses.steps + 1
        sampling = self._adaptive & (self._buses.steps % STEPS_PER_SAMPLE == 0)
        if sampling.any():
            with self.graph.only(sampling, self.bus_states, self.end_states):
                self._sample(heard, mail.live)

    def _own_weights(self) -> tuple[Array, Array]:
        """Each end's own part of ρ and of σ, before trimming."""
        gain = self.levels.gain[self.graph.bus]
        return np.minimum(gain * self._share, LIMIT), self._stiffness / gain

    def _hear(self, heard: LineWaves) -> tuple[Array, Halves]:
        """Weigh each edge by the mean of its ends' gains and the sum of their trims, and hear its two waves."""
        bus = self.graph.bus
        used = (self._prices.trims.notches[bus] + heard.trim) * (heard.has_trim & (heard.gain > 0))
        angle_used = (self._angles.trims.notches[bus] + heard.angle_trim) * (heard.has_trim & self._is_line)
        y = self._prices.hear(heard.wave, heard.used, used, self.rates)
        u = self._angles.hear(heard.angle, heard.angle_used, angle_used, self.rates)

        gain, stiffness = self._own_weights()
        rho = np.where(heard.gain > 0, np.sqrt(gain * (heard.gain * FACTORS[2 * (used - heard.used)])), gain)
        sigma = np.sqrt(stiffness * (heard.stiffness * FACTORS[2 * (angle_used - heard.angle_used)]))
        x = self._x
        sigma_x = sigma * x
        h = 1 / (1 / rho + sigma_x * x)
        return rho, Halves(x, self._offset, self._low, self._high, h, sigma, y + sigma_x * (x * self._offset - u), u)

    def _limit_among(self, dispatch: Dispatches, buses: Mask) -> Dispatches:
        with self.graph.only(buses, [self.levels], []):
            return self.limit(dispatch)

    def _is_wild(self) -> Mask:
        cap = nodes.NEAR_CAP * self.levels.cap
        smoothed = self.levels.stray + self.start_price
        return (np.abs(smoothed) >= cap) | (np.abs(self.dispatch.price / nodes.RUNAWAY) >= cap)

    def _restart_where_due(self, heard: LineWaves, live: Mask) -> LineWaves:
        """Follow the restart protocol. In what it returns, a neighbour in an older epoch has started afresh."""
        graph = self.graph
        buses = self._buses
        known = self.known.ends
        news = (live != known) | (heard.wound & ~buses.wound[graph.bus]) | (heard.epoch != buses.epoch[graph.bus])
        if not news.any():
            return heard
        rewired = graph.any(live != known)
        restarting = rewired & buses.wound
        epoch = graph.highest(buses.epoch + (restarting & graph.any(known)), live * heard.epoch)
        restarting = restarting | (epoch != buses.epoch)
        is_current = heard.epoch == epoch[graph.bus]
        buses.wound = graph.any(live & heard.wound & is_current) | (buses.wound & ~restarting)
        buses.epoch = epoch
        buses.calm = buses.calm * ~rewired
        if restarting.any():
            self._restart(restarting)
        return heard._replace(
            wave=np.where(is_current, heard.wave, self.dispatch.price[graph.bus]),
            angle=heard.angle * is_current,
            gain=heard.gain * is_current,
            used=heard.used * is_current,
        )

    def _restart(self, buses: Mask) -> None:
        self.dispatch.price = np.where(buses, self.clamp(self.start_price), self.dispatch.price)
        self.levels.stray = self.levels.stray * ~buses
        self.levels.distance = self.levels.distance * ~buses
        self._buses.angle = self._buses.angle * ~buses
        self.known.ends = self.known.ends & ~buses[self.graph.bus]
        self._prices.forget_trims(buses)
        self._angles.forget_trims(buses)

    def _start_ends(self, heard: LineWaves, mail: Mail[LineWaves]) -> None:
        """A new end starts from its bus's price and angle. A bus that was alone first takes the angle that it finds."""
        graph = self.graph
        new = ~self.known.ends
        offers = (self._is_line & ~graph.any(self.known.ends)[graph.bus])[mail.live_order]
        offering = np.array(mail.live_order, dtype=np.intp)[offers]
        takers, earliest = np.unique(graph.bus[offering], return_index=True)
        self._buses.angle = self._buses.angle.copy()
        self._buses.angle[takers] = heard.angle[offering[earliest]]

        self._prices.start(new, self.dispatch.price[graph.bus])
        self._angles.start(new, self._buses.angle[graph.bus])
        self._ends.side = self._ends.side * ~new
        self._ends.takes_trims = self._ends.takes_trims & ~new
        self.known.ends = mail.live

    def _sample(self, heard: LineWaves, live: Mask) -> None:
        """Find who reads trims, count the steps since anything changed, and adapt the weights."""
        graph = self.graph
        buses = self._buses
        self._ends.takes_trims = heard.has_trim | (self._adaptive[graph.bus[graph.opposite]] & ~heard.wound)
        calm = -graph.highest(-buses.calm, np.where(live & heard.has_trim, -heard.calm, -buses.calm[graph.bus]))
        buses.calm = calm + STEPS_PER_SAMPLE
        mean_rate, trim_rate = adaptation_rates(self.tracking, calm)
        gain, stiffness = self._own_weights()
        self._prices.adapt(live * gain, mean_rate, trim_rate, self._noise)
        self._angles.adapt(live * stiffness, mean_rate, trim_rate, self._noise)

    def messages(self) -> LineWaves:
        bus = self.graph.bus
        buses = self._buses
        prices = self._prices.ends
        angles = self._angles.ends
        gain, stiffness = self._own_weights()
        messages = LineWaves(
            wave=prices.sent,
            gain=gain * FACTORS[2 * prices.used],
            cap=self.sent_caps(),
            angle=angles.sent,
            stiffness=stiffness * FACTORS[2 * angles.used],
            epoch=buses.epoch[bus],
            wound=buses.wound[bus],
            has_trim=self._ends.takes_trims | (prices.used != 0) | (angles.used != 0),
            trim=self._prices.trims.notches[bus],
            used=prices.used,
            angle_trim=self._angles.trims.notches[bus],
            angle_used=angles.used,
            calm=buses.calm[bus],
        )
        known = self.known.ends
        if known.all():
            return messages
        # An end that is not live yet sends the waves that it would start with.
        opening_price = np.where(buses.wound, self.clamp(self.start_price), self.dispatch.price)
        return messages._replace(
            wave=np.where(known, messages.wave, opening_price[bus]),
            angle=np.where(known, messages.angle, buses.angle[bus]),
            wound=messages.wound & known,
            has_trim=messages.has_trim & known,
        )


def _leaving_out(halves: Halves, ends: Mask) -> Halves:
    return halves._replace(
        h=halves.h * ~ends,
        sigma=halves.sigma * ~ends,
        low=np.where(ends, -np.inf, halves.low),
        high=np.where(ends, np.inf, halves.high),
    )
