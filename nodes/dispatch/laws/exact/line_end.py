"""A bus's end of one edge that is a line or a link: what it keeps, how it weighs the edge, and what it sends."""

import math
from typing import Any

from ...model.generator import LIMIT
from ...model.lines import Corridor, EdgeLoss
from .adaptive_weights import FACTORS, TrimmedWave, reweigh
from .messages import WAVE_LIMIT, IntervalMessage, LineWave, bounded

Heard = LineWave | IntervalMessage

_SIZE_RANGE = 100.0  # a line counts as at most this many times stronger, or weaker, than the typical one
# A strong line needs a heavier ρ and a lighter σ. Both powers of its strength are fitted to `scripts/benchmark lines`.
_GAIN_POWER = 0.74
_STIFFNESS_POWER = 1.1


def strength(susceptance: float, typical: float) -> float:
    """A line's size among the grid's, within bounds, so that a tie or a stub does not swamp the tuning."""
    if not susceptance:
        return 1.0
    return min(max(abs(susceptance) / typical, 1 / _SIZE_RANGE), _SIZE_RANGE)


def gain_share(susceptance: float, typical: float) -> float:
    """The factor on a bus's gain for a line of this susceptance."""
    return strength(susceptance, typical) ** _GAIN_POWER


class LineEnd:
    """The letters are those of the equations in `line_step.py`."""

    __slots__ = (
        *("price", "angle", "susceptance", "low", "high", "offset", "x", "loss"),
        *("share", "own_stiffness", "gain", "stiffness", "rho", "sigma", "sigma_x", "h", "lossless_h"),
        *("weighed_for", "takes_trims", "rest", "side", "flow", "sent", "middle_price", "angle_price"),
    )

    def __init__(self, price: float, angle: float) -> None:
        self.price = TrimmedWave(price)  # y
        self.angle = TrimmedWave(angle)  # u
        # The line.
        self.susceptance = 0.0
        self.low, self.high = -math.inf, math.inf  # the limits on its export, in MW
        self.offset = 0.0  # f₀, the export that a phase shift causes
        self.x = 0.0
        self.loss: EdgeLoss | None = None
        # Its weights.
        self.share = 1.0  # this end's ρ for a gain of 1
        self.own_stiffness = 0.0  # this end's σ for a gain of 1
        self.gain = self.stiffness = 0.0  # and both for the bus's gain, before trimming
        self.rho = self.sigma = self.sigma_x = self.h = self.lossless_h = 0.0
        self.weighed_for: tuple[Any, ...] | None = None  # the gains and trims that those were worked out from
        self.takes_trims = False  # the neighbour reads them
        # The last step.
        self.rest = 0.0  # y + σx·(x·f₀ − u)
        self.side = 0  # −1 on its low limit, 1 on its high limit, and otherwise 0
        self.flow = 0.0  # f
        self.sent = IntervalMessage(price, angle=angle)  # each step writes over it
        self.middle_price = price  # these two are kept only by `answer`
        self.angle_price = 0.0

    def fit(self, corridor: Corridor, typical: float | None, stiffness: float) -> None:
        """Take a line's data, and weights that suit its size beside the grid's `typical` susceptance."""
        susceptance, self.offset, self.low, self.high = corridor
        typical = typical or abs(susceptance)
        self.susceptance = susceptance
        self.share = gain_share(susceptance, typical)
        size = min(abs(susceptance), _SIZE_RANGE * typical)  # a tie's own stiffness would freeze the angles at its ends
        easing = self.share * strength(susceptance, typical) ** _STIFFNESS_POWER
        self.own_stiffness = stiffness * 4 * size**2 / easing  # 4B² is 1/x²
        self.weighed_for = None

    def fit_wire(self, share: float, stiffness: float) -> None:
        """Take the weights of a line under `network: ac`, whose impedance and limits `ac_end.py` holds."""
        self.susceptance = math.inf
        self.offset = 0.0
        self.low = -math.inf
        self.high = math.inf
        self.share = share
        self.own_stiffness = stiffness
        self.weighed_for = None

    def answer(self, flow: float, angle: float) -> None:
        """Form the waves to send, from the export and the angle at the middle of the edge."""
        self.flow = flow
        self.middle_price = self.price.value - flow / self.rho
        wave = 2 * self.middle_price - self.price.value
        self.sent.wave = wave if abs(wave) < WAVE_LIMIT else bounded(wave)
        if self.sigma:
            self.angle_price = self.sigma * (self.angle.value - angle)
            wave = 2 * angle - self.angle.value
            self.sent.angle = wave if abs(wave) < WAVE_LIMIT else bounded(wave)

    def take_gain(self, gain: float) -> None:
        """Set this end's own part of the weights from the bus's gain, which is 0 if it has none yet."""
        sent = self.sent
        own = gain * self.share
        self.gain = own if own < LIMIT else LIMIT
        self.stiffness = self.own_stiffness / (gain or 1.0)
        sent.gain = self.gain * FACTORS[2 * sent.used]
        sent.stiffness = self.stiffness * FACTORS[2 * sent.angle_used]

    def weigh(self, gain: float, edge: Heard) -> tuple[float, float]:
        """Work out ρ, σ and h, and return the heard price and angle waves as they are under those weights.

        Both ends take the geometric means of their gains and the sum of their trims, so they weigh the edge alike.
        An end that gives no gain, no stiffness or no trim leaves it all to the other, so that wave goes untrimmed.
        """
        sent = self.sent
        used = angle_used = 0
        if edge.trim is not None and edge.gain:
            used = sent.trim + edge.trim
        if edge.trim is not None and edge.stiffness and self.own_stiffness:
            angle_used = sent.angle_trim + edge.angle_trim
        wave = edge.wave
        if used != sent.used or used != edge.used:
            wave = reweigh(self.price, sent.wave, wave, sent.used, edge.used, used)
        angle = edge.angle
        has_angle = self.own_stiffness or edge.stiffness
        if has_angle and (angle_used != sent.angle_used or angle_used != edge.angle_used):
            angle = reweigh(self.angle, sent.angle, angle, sent.angle_used, edge.angle_used, angle_used)
        sent.used = used
        sent.angle_used = angle_used
        self.take_gain(gain)

        their_gain = edge.gain * FACTORS[2 * (used - edge.used)]
        their_stiffness = edge.stiffness * FACTORS[2 * (angle_used - edge.angle_used)]
        self.rho = math.sqrt(self.gain * their_gain) or self.gain
        if self.stiffness:
            held = 0.5 if their_stiffness else 1.0  # an end that does not know the line leaves it all to the other
            self.x = held / self.susceptance
            self.sigma = math.sqrt(self.stiffness * their_stiffness) or self.stiffness
        else:
            self.x = 0.0
            self.sigma = their_stiffness
        self.sigma_x = self.sigma * self.x
        self.h = self.lossless_h = 1.0 / (1.0 / self.rho + self.sigma_x * self.x)
        return wave, angle

    def count_loss(self, price: float) -> float:
        """Put the marginal loss into `h` and `rest`, at the last step's price and flow, and return the MW lost.

        At a negative price a loss is a gain, which would make the step's problem concave. There it lags instead.
        """
        assert self.loss
        k, centre, least = self.loss
        beyond = self.flow - centre
        if price > 0.0:
            slope = 2.0 * k * price  # of the marginal loss's cost
            self.h = 1.0 / (1.0 / self.lossless_h + slope)
            self.rest += slope * centre
        else:
            self.h = self.lossless_h
            self.rest -= 2.0 * k * price * beyond
        return k * beyond * beyond + least
