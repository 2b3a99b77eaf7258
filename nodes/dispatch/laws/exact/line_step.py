"""The exact law's step where edges are lines.

Each line is cut in the middle, and a bus holds its half, of reactance x = 1/(2B). Beside the price wave y the two
ends swap an angle wave u, with gain σ. With h = 1/(1/ρ + σx²), a bus finds its price λ and angle θ from

    f = clip( h·(y − λ + σx·(θ − u + x·f₀)) )      its export on each edge, within that edge's limits
    Σ σ·(θ − x·(f − f₀) − u) = 0
    p(λ) − d = Σ f

and sends y − 2f/ρ and 2·(θ − x·(f − f₀)) − u. A link has σ = 0, and no bus is a reference. Letting each end hold
the whole line instead diverges as soon as messages are late.

Under `dc-losses` each end also loses k·f². With λ and f from the last step, three terms add that to the same solve:

    1/h += 2k·max(λ, 0)        y −= 2k·min(λ, 0)·f, within f's equation only        d += Σ k·f²
"""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

from ...model.generator import LIMIT
from ...model.lines import Corridor
from ...model.supply import Dispatch
from ..law import Site
from .adaptive_weights import ANGLE_RANGE, FACTORS, PRICE_RANGE, AdaptationRates, WeightAdapter
from .line_end import Heard, LineEnd
from .messages import WAVE_LIMIT, IntervalMessage, Rates, bounded

Limiter = Callable[[Dispatch, Site], Dispatch]

_LINK = Corridor()  # an edge that is no line: it has no reactance and no limit
# Past its limit a flow still creeps, by this share of what it would. So a leaf on a full line still has a price.
CREEP = 1e-10
QUICK_PASSES = 4  # guesses at which lines are full, before bisection takes over
MAX_PASSES = 200  # more than bisection needs to use up a float's digits


class LineEnds:
    """A bus's ends of its live edges, its angle θ, and its trims.

    Edges are keyed by a neighbour's name or, under a horizon, by the number of a device inside the bus.
    """

    __slots__ = (
        *("_site", "_tuning", "limit", "wires", "all", "sent", "angle", "cap"),
        *("_lines", "_has_limits", "_has_angles", "_price_trim", "_angle_trim"),
    )

    def __init__(self, site: Site, susceptance: float | None, stiffness: float, limit: Limiter) -> None:
        """`susceptance` is the grid's typical one, if that is known. `limit` holds a dispatch to the cap."""
        self._site = site
        self._tuning = susceptance, stiffness
        self.limit = limit
        self.wires: dict[Any, tuple[float, float]] = {}  # under `network: ac`: each line's share of the gain, and σ
        self.forget()

    def forget(self) -> None:
        self.all: dict[Any, LineEnd] = {}
        self.sent: dict[Any, IntervalMessage] = {}  # each end's
        self.angle = 0.0
        self.cap = 0.0  # that the ends send; `limit` changes no price up to half of it
        self._lines = self._site.lines  # that they were fitted to
        self._has_limits = self._has_angles = False
        self._price_trim = WeightAdapter(PRICE_RANGE)
        self._angle_trim = WeightAdapter(ANGLE_RANGE)

    def _fit(self, key: Any, end: LineEnd) -> None:
        if key in self.wires:
            end.fit_wire(*self.wires[key])
        else:
            end.fit((self._site.lines or {}).get(key, _LINK), *self._tuning)

    def _new_end(self, key: Any, price: float) -> LineEnd:
        end = LineEnd(price, self.angle)
        self._fit(key, end)
        end.sent.cap = self.cap
        return end

    def rewire(self, heard: Mapping[Any, Heard], price: float) -> None:
        """Have an end for each live edge, fitted to its line as that now is. `price` starts a new one's wave."""
        if not self.all:  # a bus that was alone takes up the angle that it finds
            self.angle = next((edge.angle for edge in heard.values() if edge.stiffness), self.angle)
        self._lines = self._site.lines
        self.all = {key: self.all.get(key) or self._new_end(key, price) for key in heard}
        self.sent = {key: end.sent for key, end in self.all.items()}
        for key, end in self.all.items():
            self._fit(key, end)
            end.loss = (self._site.line_losses or {}).get(key)
            end.side = end.side if math.isfinite(end.high if end.side > 0 else end.low) else 0
        self._has_limits = any(end.low > -math.inf or end.high < math.inf for end in self.all.values())
        self._has_angles = False
        self._send_trims()

    def balance(self, heard: Mapping[Any, Heard], price: float, gain: float, rates: Rates) -> Dispatch:
        """One step: hear each edge's waves, solve for λ, θ and the flows, and form the waves to send.

        This and `hear` are most of a bus's work, so they are written for speed.
        """
        site = self._site
        if heard.keys() != self.all.keys() or site.lines is not self._lines:
            self.rewire(heard, price)
        ends = self.all.values()
        demand = self.hear(heard, price, gain, rates)
        if not (self._has_limits or self._has_angles):  # there is nothing to guess, and no θ
            weight = drive = 0.0
            for end in ends:
                weight += end.h
                drive += end.h * end.rest
            dispatch = site.supply.solve(demand + drive, weight)
            if not abs(2.0 * dispatch.price) <= self.cap:
                dispatch = self.limit(dispatch, site)
            price = dispatch.price
            for end in ends:
                end.flow = flow = end.h * (end.rest - price)
                wave = end.price.value - 2.0 * flow / end.rho
                end.sent.wave = wave if abs(wave) < WAVE_LIMIT else bounded(wave)
            return dispatch

        dispatch = self.solve(ends, demand)
        angle = self.angle
        for end in ends:
            flow = end.flow
            wave = end.price.value - 2.0 * flow / end.rho
            end.sent.wave = wave if abs(wave) < WAVE_LIMIT else bounded(wave)
            if end.sigma:
                wave = 2.0 * (angle - end.x * (flow - end.offset)) - end.angle.value
                end.sent.angle = wave if abs(wave) < WAVE_LIMIT else bounded(wave)
        return dispatch

    def hear(self, heard: Mapping[Any, Heard], price: float, gain: float, rates: Rates) -> float:
        """Weigh each edge and move its kept waves. Returns the bus's demand with its halves of the lines' losses."""
        demand = self._site.demand
        for key, end in self.all.items():
            edge = heard[key]
            terms = gain, edge.gain, edge.stiffness, edge.trim, edge.used, edge.angle_trim, edge.angle_used
            if terms == end.weighed_for:
                wave = edge.wave
                angle = edge.angle
            else:
                wave, angle = end.weigh(gain, edge)
                trims_agree = edge.used == end.sent.used and edge.angle_used == end.sent.angle_used
                end.weighed_for = terms if trims_agree else None
                self._has_angles = self._has_angles or end.sigma > 0
            rest = end.price.hear(wave, rates)
            if end.sigma:
                rest += end.sigma_x * (end.x * end.offset - end.angle.hear(angle, rates))
            end.rest = rest
            if end.loss:
                demand += end.count_loss(price)
        return demand

    def solve(self, ends: Collection[LineEnd], demand: float) -> Dispatch:
        """Guess which edges are on a limit, starting from the last step's, until the guess holds.

        Guesses can go round in a circle, so after a few each comes from the middle of a bracket on λ.
        """
        site = self._site
        low = -LIMIT
        high = LIMIT
        passes = 0
        while True:
            weight, drive, rest, lean = _linearise(ends)
            dispatch = site.supply.solve(demand + drive, weight)
            if not abs(2.0 * dispatch.price) <= self.cap:
                dispatch = self.limit(dispatch, site)
            if rest or lean:
                self.angle = rest - lean * dispatch.price
            passes += 1
            guess_held = _set_flows(ends, dispatch.price, self.angle)
            if guess_held or passes == MAX_PASSES:
                return dispatch
            if passes >= QUICK_PASSES:
                middle = math.sinh((math.asinh(low) + math.asinh(high)) / 2)  # halves the digits, not the width
                _set_flows(ends, middle, _angle_at(ends, middle))
                surplus = site.supply.at(middle).net - demand - sum(end.flow for end in ends)
                if surplus > 0:
                    high = middle
                else:
                    low = middle

    def send_cap(self, cap: float) -> None:
        self.cap = cap
        for sent in self.sent.values():
            sent.cap = cap

    def adapt_weights(self, rates: AdaptationRates, noise: float) -> None:
        """After a step, sample the waves and move the trims. Movement below `noise` counts as rest."""
        ends = self.all.values()
        prices = [(end.price, end.sent.wave, end.gain, end.sent.used) for end in ends]
        moved = self._price_trim.adapt(prices, rates, noise)
        if self._has_angles:
            angles = [(end.angle, end.sent.angle, end.stiffness, end.sent.angle_used) for end in ends]
            moved |= self._angle_trim.adapt(angles, rates, noise)
        if moved:
            self._send_trims()

    def _send_trims(self) -> None:
        for end in self.all.values():
            end.sent.trim = self._price_trim.notches
            end.sent.angle_trim = self._angle_trim.notches if end.own_stiffness else 0
            end.weighed_for = None

    def opening(self, key: Any, price: float, gain: float) -> IntervalMessage:
        """What to send on an edge that is not live yet: the waves that it would start with, at `price`."""
        end = self._new_end(key, price)
        end.take_gain(gain)
        return end.sent

    def unrest(self, heard: Mapping[Any, Heard]) -> float:
        """The widest gap between a wave that is kept and the one that is heard, in units of price.

        It is raised where the weights are, since a gap then stands for more power.
        """
        widest = 0.0
        for key, end in self.all.items():
            edge = heard.get(key)
            if edge is None:
                continue
            gap = abs(edge.wave - end.price.value)
            if gap > widest:
                widest = gap
            if end.sigma:
                gap = abs(edge.angle - end.angle.value) * math.sqrt(end.sigma / end.rho)
                if gap > widest:
                    widest = gap
        return widest * FACTORS[2 * max(self._price_trim.notches, 0)]


def _linearise(ends: Collection[LineEnd]) -> tuple[float, float, float, float]:
    """The weight, drive, rest and lean for which, under the present guess, Σf = drive − weight·λ and θ = rest − lean·λ.

    Each flow is a − k·λ + k·σx·θ, and the equation for θ is stiff·θ = turn − cross·λ.
    """
    weight = drive = cross = stiff = turn = 0.0
    for end in ends:
        k = end.h
        if end.side:
            k *= CREEP
            bound = end.high if end.side > 0 else end.low
            a = (1 - CREEP) * bound + k * end.rest
        else:
            a = k * end.rest
        weight += k
        drive += a
        sigma = end.sigma
        if sigma:
            x = end.x
            coupling = k * sigma * x
            cross += coupling
            stiff += sigma * (1.0 - coupling * x)
            turn += sigma * (end.angle.value + x * (a - end.offset))
    if stiff <= 0.0:  # links only, so there is no angle
        return weight, drive, 0.0, 0.0
    return weight + cross * cross / stiff, drive + cross * turn / stiff, turn / stiff, cross / stiff


def _set_flows(ends: Collection[LineEnd], price: float, angle: float) -> bool:
    """Set each end's flow and side for this price and angle, and say whether the guess of sides had been right."""
    right = True
    for end in ends:
        end.flow = flow = end.h * (end.rest - price + end.sigma_x * angle)
        if not end.side and end.low <= flow <= end.high:  # nearly every end
            continue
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
            end.flow = bound + CREEP * (flow - bound)
    return right


def _angle_at(ends: Collection[LineEnd], price: float) -> float:
    """The θ that goes with a price. Its equation is a rising polyline, so find the stretch that crosses zero."""

    def residual(angle: float) -> float:
        _set_flows(ends, price, angle)
        return sum(end.sigma * (angle - end.x * (end.flow - end.offset) - end.angle.value) for end in ends)

    corners = sorted(
        (bound / end.h + price - end.rest) / end.sigma_x
        for end in ends
        for bound in (end.low, end.high)
        if end.sigma_x and math.isfinite(bound)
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
