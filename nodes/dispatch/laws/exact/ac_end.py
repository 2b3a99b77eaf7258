"""A bus's end of one line under `network: ac`: its part of the problem that `ac_step.py` solves.

The end pays for missing each of its four waves at the middle of the line. With the tangents that `model/ac_lines.py`
gives at the last step's p, q and v, that is a quadratic:

    P²/(2ρ_P) − y_P·P  +  Q²/(2ρ_Q) − y_Q·Q  +  σ_V·(V² − u_V)²/2  +  σ_θ·(angle − u_θ)²/2  +  κ·(Δp² + Δq²)/v

The last term charges for the current that the tangents leave out. κ is the size of that current's price, whatever
its sign, so the step is convex even where losses earn money.
"""

import math

from ...model.ac_lines import LEAST_SQUARE, HalfLine, Slopes
from .line_end import LineEnd

_LIMIT_WEIGHT = 1e3  # on passing a limit, against the end's other weights
_MOST_CURRENT = 0.6  # of the one that would take the whole voltage across half the line; no real flow comes near


class BusTerms:
    """What a bus's ends add up to, once their p and q are written in terms of its λ, μ, v and θ:

        Σp = p − pp·λ − pq·μ − pv·v − pt·θ         vv·v + vt·θ − pv·λ − qv·μ = v_drive
        Σq = q − pq·λ − qq·μ − qv·v − qt·θ         vt·v + tt·θ − pt·λ − qt·μ = t_drive

    The equations on the right say that no other v or θ would cost less.
    """

    __slots__ = ("p", "pp", "pq", "pt", "pv", "q", "qq", "qt", "qv", "t_drive", "tt", "v_drive", "vt", "vv")

    def __init__(self, shunt: complex) -> None:
        """`shunt` is the MW and Mvar that go to earth at 1 per unit."""
        self.pv = -shunt.real
        self.qv = -shunt.imag
        self.p = self.q = self.pp = self.pq = self.qq = self.pt = self.qt = 0.0
        self.vv = self.vt = self.tt = self.v_drive = self.t_drive = 0.0

    def eliminate_angle(self) -> None:
        """Put the equation for θ into the other three. `angle` still solves it."""
        by_p = self.pt / self.tt
        by_q = self.qt / self.tt
        by_v = self.vt / self.tt
        self.p -= by_p * self.t_drive
        self.q -= by_q * self.t_drive
        self.v_drive -= by_v * self.t_drive
        self.pp += by_p * self.pt
        self.pq += by_p * self.qt
        self.qq += by_q * self.qt
        self.pv -= by_p * self.vt
        self.qv -= by_q * self.vt
        self.vv -= by_v * self.vt

    def angle(self, price: float, reactive_price: float, square: float) -> float:
        return (self.t_drive - self.vt * square + self.pt * price + self.qt * reactive_price) / self.tt


class _Limit:
    """A rating or an angle limit while it binds: slopes·(p, q, v) ≤ bound, with the price of that."""

    __slots__ = ("bend", "bound", "price", "slopes", "weight")

    def __init__(self) -> None:
        self.slopes: Slopes = 0.0, 0.0, 0.0
        self.bound = 0.0
        self.bend = 0.0  # a rating is a circle, of this curvature
        self.price = 0.0
        self.weight = 0.0  # on passing it, in the last solve


class AcEnd:
    """`active` keeps the waves of active power and angle, and `reactive` those of reactive power and voltage."""

    __slots__ = ("_binding", "_rated", "_response", "_tangent_at", "active", "half", "p", "q", "reactive")

    def __init__(self, half: HalfLine, active: LineEnd, reactive: LineEnd) -> None:
        self.active = active
        self.reactive = reactive
        self.p = 0.0  # MW into the line
        self.q = 0.0
        self._tangent_at = 0.0, 0.0
        self._response: tuple[float, ...] = ()  # how p and q follow from the bus's λ, μ, v and θ
        self.fit(half)

    def fit(self, half: HalfLine) -> None:
        self.half = half
        self._rated = [
            (n, each, each.line.limit) for n, each in enumerate(half.terminals) if each.line.limit is not None
        ]
        self._binding: dict[int | None, _Limit] = {}  # by the place of a line on the edge; None is the angle limit

    def add_to(self, terms: BusTerms, v: float) -> None:
        """Add this end to its bus's problem. `v` is the squared voltage of the last step.

        This is most of a bus's work, so the sums over the four waves are written out.
        """
        half = self.half
        active = self.active
        reactive = self.reactive
        p, q = self._tangent_at
        (a0, a1, a2), (b0, b1, b2), (c0, c1, c2), (d0, d1, d2) = half.slopes(p, q, v)
        wa = 1 / active.rho
        wb = 1 / reactive.rho
        wc = reactive.sigma
        wd = active.sigma
        ya = active.price.value
        yb = reactive.price.value
        yc = wc * reactive.angle.value
        yd = wd * (active.angle.value + half.angle_drop(p, q, v))

        r = half.r
        x = half.x
        current_price = r * active.middle_price + x * reactive.middle_price - (r * r + x * x) * reactive.angle_price
        bend = 2 * abs(current_price) / (max(v, LEAST_SQUARE) * half.turns)

        pp = wa * a0 * a0 + wb * b0 * b0 + wc * c0 * c0 + wd * d0 * d0 + bend
        pq = wa * a0 * a1 + wb * b0 * b1 + wc * c0 * c1 + wd * d0 * d1
        qq = wa * a1 * a1 + wb * b1 * b1 + wc * c1 * c1 + wd * d1 * d1 + bend
        pv = wa * a0 * a2 + wb * b0 * b2 + wc * c0 * c2 + wd * d0 * d2
        qv = wa * a1 * a2 + wb * b1 * b2 + wc * c1 * c2 + wd * d1 * d2
        vv = wa * a2 * a2 + wb * b2 * b2 + wc * c2 * c2 + wd * d2 * d2
        p_drive = ya * a0 + yb * b0 + yc * c0 + yd * d0 + bend * p
        q_drive = ya * a1 + yb * b1 + yc * c1 + yd * d1 + bend * q
        v_drive = ya * a2 + yb * b2 + yc * c2 + yd * d2
        scale = _LIMIT_WEIGHT * (pp + qq)
        for limit in self._binding.values():
            e0, e1, e2 = limit.slopes
            limit.weight = weight = scale / (e0 * e0 + e1 * e1)
            pull = weight * limit.bound - limit.price
            bend = limit.price * limit.bend
            pp += weight * e0 * e0 + bend
            pq += weight * e0 * e1
            qq += weight * e1 * e1 + bend
            pv += weight * e0 * e2
            qv += weight * e1 * e2
            vv += weight * e2 * e2
            p_drive += pull * e0 + bend * p
            q_drive += pull * e1 + bend * q
            v_drive += pull * e2

        determinant = max(pp * qq - pq * pq, 1e-14 * pp * qq)
        i_pp = qq / determinant  # the inverse of the block for p and q
        i_pq = -pq / determinant
        i_qq = pp / determinant
        pt = wd * d0
        qt = wd * d1
        p_rest = i_pp * p_drive + i_pq * q_drive
        q_rest = i_pq * p_drive + i_qq * q_drive
        p_by_v = i_pp * pv + i_pq * qv
        q_by_v = i_pq * pv + i_qq * qv
        p_by_t = i_pp * pt + i_pq * qt
        q_by_t = i_pq * pt + i_qq * qt
        self._response = p_rest, q_rest, i_pp, i_pq, i_qq, p_by_v, q_by_v, p_by_t, q_by_t
        terms.p += p_rest
        terms.q += q_rest
        terms.pp += i_pp
        terms.pq += i_pq
        terms.qq += i_qq
        terms.pv += p_by_v
        terms.qv += q_by_v
        terms.pt += p_by_t
        terms.qt += q_by_t
        terms.vv += vv - pv * p_by_v - qv * q_by_v
        terms.vt += wd * d2 - pv * p_by_t - qv * q_by_t
        terms.tt += wd - pt * p_by_t - qt * q_by_t
        terms.v_drive += v_drive - pv * p_rest - qv * q_rest
        terms.t_drive += yd - pt * p_rest - qt * q_rest

    def respond(self, price: float, reactive_price: float, v: float, angle: float) -> bool:
        """Set p and q from the bus's answer, and say whether the guess at which limits bind had been right."""
        p, q, i_pp, i_pq, i_qq, p_by_v, q_by_v, p_by_t, q_by_t = self._response
        self.p = p = p - i_pp * price - i_pq * reactive_price - p_by_v * v - p_by_t * angle
        self.q = q = q - i_pq * price - i_qq * reactive_price - q_by_v * v - q_by_t * angle
        binding = self._binding
        released: list[int | None] = []
        for key, limit in binding.items():
            by_p, by_q, by_v = limit.slopes
            limit.price += limit.weight * (by_p * p + by_q * q + by_v * v - limit.bound)
            if limit.price < 0:
                released.append(key)
        before = len(binding)
        for n, terminal, rating in self._rated:
            power = terminal.power(p, q, v)
            size = abs(power)
            if size > rating or (size and n in binding):
                limit = binding.setdefault(n, _Limit())
                along = power.conjugate() / size
                turned = along * terminal.share
                limit.slopes = turned.real, -turned.imag, (along * terminal.shunt).real
                limit.bound = rating
                limit.bend = abs(terminal.share) ** 2 / size
        angle_limit = self.half.angle_limit
        if angle_limit and self.half.angle_excess(p, q, v) > 0:
            binding.setdefault(None, _Limit()).slopes = angle_limit
        was_right = len(binding) == before and not released
        for key in released:
            del binding[key]
        return was_right

    def send(self, v: float, angle: float) -> None:
        """Answer each wave with the true value at the middle, and move the tangents here."""
        half = self.half
        size = math.hypot(self.p, self.q) * math.hypot(half.r, half.x)
        most = _MOST_CURRENT * max(v, LEAST_SQUARE) * half.turns
        if size > most:  # beyond it lie the solutions with a collapsed voltage
            self.p *= most / size
            self.q *= most / size
        self._tangent_at = self.p, self.q
        active, reactive, square, middle_angle = half.middle(self.p, self.q, v, angle)
        self.active.answer(active, middle_angle)
        self.reactive.answer(reactive, square)
