"""The exact law's step where edges are lines.

Each line is cut in the middle, and a bus holds its half, of reactance x = 1/(2B). Beside the price wave y the two
ends swap an angle wave u, with gain σ. With h = 1/(1/ρ + σx²), a bus finds its price λ and angle θ from

    f = clip( h·(y − λ + σx·(θ − u + x·f₀)) )      its export on each edge, within that edge's limits
    Σ σ·(θ − x·(f − f₀) − u) = 0
    p(λ) − d = Σ f

and sends y − 2f/ρ and 2·(θ − x·(f − f₀)) − u. A link has σ = 0, and no bus is a reference. Letting each end hold
the whole line instead diverges as soon as messages are late.
"""

import math
from collections.abc import Callable, Mapping, Sequence

from ...model.generator import LIMIT
from ...model.lines import Corridor
from ...model.supply import Dispatch
from ..law import Site
from .messages import WAVE_LIMIT, Anchored, LineWave, Rates, bounded

Limiter = Callable[[Dispatch, Site], Dispatch]

_LINK = Corridor()  # an edge that is no line: it has no reactance and no limit
# Past its limit a flow still creeps, by this share of what it would. So a leaf on a full line still has a price.
_CREEP = 1e-10
_SIZE_RANGE = 100.0  # a line counts as at most this many times stronger, or weaker, than the typical one
# A strong line needs a heavier ρ and a lighter σ. Both powers of its strength are fitted to `scripts/benchmark lines`.
_GAIN_POWER = 0.74
_STIFFNESS_POWER = 1.1
_QUICK_PASSES = 4  # guesses at which lines are full, before bisection takes over
_MAX_PASSES = 200  # more than bisection needs to use up a float's digits


def strength(susceptance: float, typical: float) -> float:
    """A line's size among the grid's, within bounds, so that a tie or a stub does not swamp the tuning."""
    if not susceptance:
        return 1.0
    return min(max(abs(susceptance) / typical, 1 / _SIZE_RANGE), _SIZE_RANGE)


def gain_share(susceptance: float, typical: float) -> float:
    """The factor on a bus's gain for a line of this susceptance."""
    return strength(susceptance, typical) ** _GAIN_POWER


class LineEnd:
    """A bus's half of one edge. The letters are those of the equations above."""

    __slots__ = (
        *("angle", "angle_wave", "corridor", "flow", "gain", "h", "high", "low", "offset", "own_stiffness"),
        *("price", "price_wave", "rest", "rho", "share", "side", "sigma", "stiffness", "x"),
        *("our_gain", "their_gain", "their_stiffness"),
    )

    def __init__(self, price: float, angle: float) -> None:
        self.price = Anchored(price)  # y
        self.angle = Anchored(angle)  # u
        # The line.
        self.corridor: Corridor | None = None
        self.low, self.high = -math.inf, math.inf  # the limits on its export, in MW
        self.offset = 0.0  # f₀, the export that a phase shift causes
        self.x = 0.0
        # Its weights.
        self.share = 1.0  # this end's ρ for a gain of 1
        self.own_stiffness = 0.0  # this end's σ for a gain of 1
        self.rho = self.sigma = self.h = 0.0
        self.our_gain = self.their_gain = self.their_stiffness = math.nan  # what those were worked out from
        # The last step.
        self.rest = 0.0  # y + σx·(x·f₀ − u)
        self.side = 0  # −1 on its low limit, 1 on its high limit, and otherwise 0
        self.flow = 0.0  # f
        # What is sent.
        self.price_wave = price
        self.angle_wave = angle
        self.gain = self.stiffness = 0.0

    def weigh(self, gain: float, edge: LineWave) -> None:
        """Work out ρ, σ and h. Both ends take the geometric means of their gains, so they weigh the edge alike."""
        self.our_gain = gain
        self.their_gain = edge.gain
        self.their_stiffness = edge.stiffness
        self.gain = min(gain * self.share, LIMIT)
        self.stiffness = self.own_stiffness / gain
        self.rho = edge.weight(self.gain)
        if self.stiffness and self.corridor:
            held = 0.5 if edge.stiffness else 1.0  # an end that does not know the line leaves it all to the other
            self.x = held / self.corridor.susceptance
            self.sigma = math.sqrt(self.stiffness * edge.stiffness) or self.stiffness
        else:
            self.x = 0.0
            self.sigma = edge.stiffness
        self.h = 1 / (1 / self.rho + self.sigma * self.x**2)


class LineEnds:
    """A bus's ends of its live edges, and its angle θ."""

    def __init__(self, site: Site, susceptance: float | None, stiffness: float) -> None:
        """`susceptance` is the grid's typical one; with none, every line counts as typical."""
        self._site = site
        self._typical = susceptance
        self._stiffness = stiffness
        self.forget()

    def forget(self) -> None:
        self.all: dict[str, LineEnd] = {}
        self.angle = 0.0

    def _fit(self, end: LineEnd, corridor: Corridor) -> None:
        """Give an end its line's data, and weights that suit the line's size."""
        end.corridor = corridor
        susceptance, end.offset, end.low, end.high = corridor
        typical = self._typical or abs(susceptance)
        end.share = gain_share(susceptance, typical)
        end.our_gain = math.nan  # so that it is weighed again
        size = min(abs(susceptance), _SIZE_RANGE * typical)  # a tie's own stiffness would freeze the angles at its ends
        easing = end.share * strength(susceptance, typical) ** _STIFFNESS_POWER
        end.own_stiffness = self._stiffness * 4 * size**2 / easing  # 4B² is 1/x²

    def balance(
        self, heard: Mapping[str, LineWave], price: float, gain: float, rates: Rates, limit: Limiter
    ) -> Dispatch:
        """One step: hear each edge's waves, solve for λ, θ and the flows, and form the waves to send.

        `price` starts a new edge's wave, and `limit` holds a dispatch to the cap.
        """
        ends = self.all
        lines = self._site.lines or {}
        if not ends:  # a bus that was alone takes up the angle that it finds
            self.angle = next((edge.angle for edge in heard.values() if edge.stiffness), self.angle)
        for name, edge in heard.items():
            end = ends.get(name)
            if end is None:
                end = ends[name] = LineEnd(price, self.angle)
            corridor = lines.get(name, _LINK)
            if corridor is not end.corridor:
                self._fit(end, corridor)
            if edge.gain != end.their_gain or edge.stiffness != end.their_stiffness or gain != end.our_gain:
                end.weigh(gain, edge)
            end.rest = end.price.hear(edge.wave, rates)
            if end.sigma:
                end.rest += end.sigma * end.x * (end.x * end.offset - end.angle.hear(edge.angle, rates))
        if len(ends) > len(heard):  # an edge has died
            self.all = ends = {name: ends[name] for name in heard}
        dispatch = self._solve(list(ends.values()), limit)
        for end in ends.values():
            end.price_wave = end.price.value - 2 * end.flow / end.rho
            if end.sigma:
                end.angle_wave = 2 * (self.angle - end.x * (end.flow - end.offset)) - end.angle.value
        return dispatch

    def _solve(self, ends: Sequence[LineEnd], limit: Limiter) -> Dispatch:
        """Guess which edges are on a limit, starting from the last step's, until the guess holds.

        Guesses can go round in a circle, so after a few each comes from the middle of a bracket on λ.
        """
        site = self._site
        low, high = -LIMIT, LIMIT
        passes = 0
        while True:
            weight, drive, rest, lean = _linearise(ends)
            dispatch = limit(site.supply.solve(site.demand + drive, weight), site)
            if rest or lean:
                self.angle = rest - lean * dispatch.price
            passes += 1
            guess_held = _set_flows(ends, dispatch.price, self.angle)
            if guess_held or passes == _MAX_PASSES:
                return dispatch
            if passes >= _QUICK_PASSES:
                middle = math.sinh((math.asinh(low) + math.asinh(high)) / 2)  # halves the digits, not the width
                _set_flows(ends, middle, _angle_at(ends, middle))
                surplus = site.supply.at(middle).net - site.demand - sum(end.flow for end in ends)
                if surplus > 0:
                    high = middle
                else:
                    low = middle

    def fill_message(self, neighbour: str, message: LineWave, price: float, gain: float) -> bool:
        """Put an edge's waves and gains on a message, and say whether the edge is live.

        One that is not gets the waves that it would start with, at `price`.
        """
        end = self.all.get(neighbour)
        live = end is not None
        if end is None:
            end = self._opening_end(neighbour, price, gain)
        message.wave = end.price_wave
        message.angle = end.angle_wave
        message.gain = end.gain
        message.stiffness = end.stiffness
        if abs(end.price_wave) + abs(end.angle_wave) > WAVE_LIMIT:
            message.wave = bounded(end.price_wave)
            message.angle = bounded(end.angle_wave)
        return live

    def _opening_end(self, neighbour: str, price: float, gain: float) -> LineEnd:
        end = LineEnd(price, self.angle)
        self._fit(end, (self._site.lines or {}).get(neighbour, _LINK))
        end.gain = min(gain * end.share, LIMIT)
        end.stiffness = end.own_stiffness / (gain or 1.0)
        return end

    def unrest(self, heard: Mapping[str, LineWave]) -> float:
        """The widest gap between a wave that is kept and the one that is heard, in units of price."""
        widest = 0.0
        for name, end in self.all.items():
            if edge := heard.get(name):
                price_gap = abs(edge.wave - end.price.value)
                angle_gap = abs(edge.angle - end.angle.value) * math.sqrt(end.sigma / end.rho)
                widest = max(widest, price_gap, angle_gap)
        return widest


def _linearise(ends: Sequence[LineEnd]) -> tuple[float, float, float, float]:
    """The weight, drive, rest and lean for which, under the present guess, Σf = drive − weight·λ and θ = rest − lean·λ.

    Each flow is a − k·λ + k·σx·θ, and the equation for θ is stiff·θ = turn − cross·λ.
    """
    weight = drive = cross = stiff = turn = 0.0
    for end in ends:
        k, x, sigma = end.h, end.x, end.sigma
        if end.side:
            k *= _CREEP
            bound = end.high if end.side > 0 else end.low
            a = (1 - _CREEP) * bound + k * end.rest
        else:
            a = k * end.rest
        weight += k
        drive += a
        if sigma:
            cross += k * sigma * x
            stiff += sigma * (1 - k * sigma * x * x)
            turn += sigma * (end.angle.value + x * (a - end.offset))
    if stiff <= 0:  # links only, so there is no angle
        return weight, drive, 0.0, 0.0
    return weight + cross * cross / stiff, drive + cross * turn / stiff, turn / stiff, cross / stiff


def _set_flows(ends: Sequence[LineEnd], price: float, angle: float) -> bool:
    """Set each end's flow and side for this price and angle, and say whether the guess of sides had been right."""
    right = True
    for end in ends:
        flow = end.h * (end.rest - price + end.sigma * end.x * angle)
        if flow > end.high:
            side = 1
        elif flow < end.low:
            side = -1
        else:
            side = 0
        if side != end.side:
            # On the very limit both guesses are right, and rounding would flip between them.
            bound = end.high if (side or end.side) > 0 else end.low
            on_the_limit = side * end.side == 0 and abs(flow - bound) <= 1e-9 * abs(bound) + 1e-12
            right = right and on_the_limit
            end.side = side
        if side:
            bound = end.high if side > 0 else end.low
            flow = bound + _CREEP * (flow - bound)
        end.flow = flow
    return right


def _angle_at(ends: Sequence[LineEnd], price: float) -> float:
    """The θ that goes with a price. Its equation is a rising polyline, so find the stretch that crosses zero."""

    def residual(angle: float) -> float:
        _set_flows(ends, price, angle)
        return sum(end.sigma * (angle - end.x * (end.flow - end.offset) - end.angle.value) for end in ends)

    corners = sorted(
        (bound / end.h + price - end.rest) / (end.sigma * end.x)
        for end in ends
        for bound in (end.low, end.high)
        if end.sigma * end.x and math.isfinite(bound)
    )
    above = next((n for n, corner in enumerate(corners) if residual(corner) > 0), len(corners))
    around = corners[max(above - 1, 0) : above + 1] or [0.0]
    if len(around) == 2:
        inside = sum(around) / 2
    elif above:
        inside = around[0] + (1 + abs(around[0]))
    else:
        inside = around[0] - (1 + abs(around[0]))
    _set_flows(ends, price, inside)
    _, _, rest, lean = _linearise(ends)
    return rest - lean * price
