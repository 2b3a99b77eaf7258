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

_LINK = Corridor()
# Past its limit a flow still creeps, by this share of what it would. So a leaf on a full line still has a price.
_GIVE = 1e-10
_RANGE = 100.0
_QUICK_PASSES, _MAX_PASSES = 4, 200


def strength(susceptance: float, typical: float) -> float:
    """A line's size among the grid's, within bounds, so that a tie or a stub does not swamp the tuning."""
    return min(max(abs(susceptance) / typical, 1 / _RANGE), _RANGE) if susceptance else 1.0


def gain_share(susceptance: float, typical: float) -> float:
    return strength(susceptance, typical) ** 0.74


class LineEnd:
    __slots__ = (
        *("angle", "angle_wave", "corridor", "flow", "gain", "h", "high", "low", "offset", "own_stiffness"),
        *("price", "price_wave", "rest", "rho", "share", "side", "sigma", "stiffness", "x"),
        *("our_gain", "their_gain", "their_stiffness"),
    )

    def __init__(self, price: float, angle: float) -> None:
        self.price, self.angle = Anchored(price), Anchored(angle)
        self.corridor: Corridor | None = None
        self.low, self.high, self.offset, self.x = -math.inf, math.inf, 0.0, 0.0
        self.share, self.own_stiffness = 1.0, 0.0  # ρ and σ for a gain of 1
        self.rho = self.sigma = self.h = 0.0
        self.rest = 0.0  # y + σx·(x·f₀ − u)
        self.side = 0  # −1 or 1 on a limit
        self.flow = 0.0
        self.price_wave, self.angle_wave, self.gain, self.stiffness = price, angle, 0.0, 0.0  # as sent
        self.our_gain = self.their_gain = self.their_stiffness = math.nan  # what ρ and σ were worked out from

    def weigh(self, gain: float, edge: LineWave) -> None:
        """Both ends take the geometric means of their gains, so they weigh the edge alike."""
        self.our_gain, self.their_gain, self.their_stiffness = gain, edge.gain, edge.stiffness
        self.gain, self.stiffness = min(gain * self.share, LIMIT), self.own_stiffness / gain
        self.rho = edge.weight(self.gain)
        self.x, self.sigma = 0.0, edge.stiffness
        if self.stiffness and self.corridor:  # an end that does not know the line leaves it all to the other
            self.x = (0.5 if edge.stiffness else 1.0) / self.corridor.susceptance
            self.sigma = math.sqrt(self.stiffness * edge.stiffness) or self.stiffness
        self.h = 1 / (1 / self.rho + self.sigma * self.x**2)


class LineEnds:
    def __init__(self, site: Site, susceptance: float | None, stiffness: float) -> None:
        """`susceptance` is the grid's typical one; with none, every line counts as typical."""
        self._site, self._typical, self._stiffness = site, susceptance, stiffness
        self.forget()

    def forget(self) -> None:
        self.all: dict[str, LineEnd] = {}
        self.angle = 0.0

    def _fit(self, end: LineEnd, corridor: Corridor) -> None:
        end.corridor, (b, end.offset, end.low, end.high) = corridor, corridor
        typical = self._typical or abs(b)
        end.share, end.our_gain = gain_share(b, typical), math.nan
        size = min(abs(b), _RANGE * typical)  # a tie's own stiffness would freeze the angles at its ends
        end.own_stiffness = self._stiffness * 4 * size**2 / (end.share * strength(b, typical) ** 1.1)

    def balance(
        self,
        heard: Mapping[str, LineWave],
        price: float,
        gain: float,
        rates: Rates,
        limit: Limiter,
    ) -> Dispatch:
        """`price` starts a new edge's wave, and `limit` holds a dispatch to the cap."""
        ends, lines = self.all, self._site.lines or {}
        if not ends:  # a bus that was alone takes up the angle that it finds
            self.angle = next((edge.angle for edge in heard.values() if edge.stiffness), self.angle)
        for name, edge in heard.items():
            if (end := ends.get(name)) is None:
                end = ends[name] = LineEnd(price, self.angle)
            if (corridor := lines.get(name, _LINK)) is not end.corridor:
                self._fit(end, corridor)
            if edge.gain != end.their_gain or edge.stiffness != end.their_stiffness or gain != end.our_gain:
                end.weigh(gain, edge)
            end.rest = end.price.hear(edge.wave, rates)
            if end.sigma:
                end.rest += end.sigma * end.x * (end.x * end.offset - end.angle.hear(edge.angle, rates))
        if len(ends) > len(heard):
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
        site, low, high, passes = self._site, -LIMIT, LIMIT, 0
        while True:
            weight, drive, rest, lean = _linear(ends)
            dispatch = limit(site.supply.solve(site.demand + drive, weight), site)
            self.angle = angle = rest - lean * dispatch.price if rest or lean else self.angle
            passes += 1
            if _settle_flows(ends, dispatch.price, angle) or passes == _MAX_PASSES:
                return dispatch
            if passes >= _QUICK_PASSES:
                price = math.sinh((math.asinh(low) + math.asinh(high)) / 2)
                _settle_flows(ends, price, _angle_at(ends, price))
                surplus = site.supply.at(price).net - site.demand - sum(end.flow for end in ends)
                low, high = (low, price) if surplus > 0 else (price, high)

    def fill_message(self, neighbour: str, message: LineWave, price: float, gain: float) -> bool:
        """Put an edge's waves on a message, and say whether it is live. If not, they are those of `price`."""
        live = end = self.all.get(neighbour)
        if end is None:
            self._fit(end := LineEnd(price, self.angle), (self._site.lines or {}).get(neighbour, _LINK))
            end.gain, end.stiffness = min(gain * end.share, LIMIT), end.own_stiffness / (gain or 1.0)
        message.wave, message.angle = end.price_wave, end.angle_wave
        message.gain, message.stiffness = end.gain, end.stiffness
        if abs(end.price_wave) + abs(end.angle_wave) > WAVE_LIMIT:
            message.wave, message.angle = bounded(end.price_wave), bounded(end.angle_wave)
        return live is not None

    def unrest(self, heard: Mapping[str, LineWave]) -> float:
        """The widest gap between a wave and what is heard, in units of price."""
        worst = 0.0
        for name, end in self.all.items():
            if edge := heard.get(name):
                angle = abs(edge.angle - end.angle.value) * math.sqrt(end.sigma / end.rho)
                worst = max(worst, abs(edge.wave - end.price.value), angle)
        return worst


def _linear(ends: Sequence[LineEnd]) -> tuple[float, float, float, float]:
    """Under the present guess, Σf = drive − weight·λ and θ = rest − lean·λ."""
    total = cross = stiff = drive = turn = 0.0
    for end in ends:
        k, x, sigma = end.h, end.x, end.sigma
        if end.side:
            k *= _GIVE
            a = (1 - _GIVE) * (end.high if end.side > 0 else end.low) + k * end.rest
        else:
            a = k * end.rest
        total += k
        drive += a
        if sigma:
            cross += k * sigma * x
            stiff += sigma * (1 - k * sigma * x * x)
            turn += sigma * (end.angle.value + x * (a - end.offset))
    if stiff <= 0:
        return total, drive, 0.0, 0.0
    return total + cross * cross / stiff, drive + cross * turn / stiff, turn / stiff, cross / stiff


def _settle_flows(ends: Sequence[LineEnd], price: float, angle: float) -> bool:
    """Set each flow and side for this price and angle, and say whether the guess had been right."""
    right = True
    for end in ends:
        flow = end.h * (end.rest - price + end.sigma * end.x * angle)
        side = 1 if flow > end.high else -1 if flow < end.low else 0
        if side != end.side:
            edge = end.high if (side or end.side) > 0 else end.low
            # On the very limit both guesses are right, and rounding would flip between them.
            right = right and side * end.side == 0 and abs(flow - edge) <= 1e-9 * abs(edge) + 1e-12
            end.side = side
        if side:
            edge = end.high if side > 0 else end.low
            flow = edge + _GIVE * (flow - edge)
        end.flow = flow
    return right


def _angle_at(ends: Sequence[LineEnd], price: float) -> float:
    """The θ that goes with a price. Its equation is a rising polyline, so find the stretch that crosses zero."""

    def twist(angle: float) -> float:
        _settle_flows(ends, price, angle)
        return sum(h.sigma * (angle - h.x * (h.flow - h.offset) - h.angle.value) for h in ends)

    corners = sorted(
        (edge / end.h + price - end.rest) / (end.sigma * end.x)
        for end in ends
        for edge in (end.low, end.high)
        if end.sigma * end.x and math.isfinite(edge)
    )
    above = next((n for n, corner in enumerate(corners) if twist(corner) > 0), len(corners))
    near = corners[max(above - 1, 0) : above + 1] or [0.0]
    twist(sum(near) / 2 if len(near) == 2 else near[0] + (1 + abs(near[0])) * (1 if above else -1))
    _, _, rest, lean = _linear(ends)
    return rest - lean * price
