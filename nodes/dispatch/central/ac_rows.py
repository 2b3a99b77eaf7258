"""What `network: ac` adds to an island's program: voltages, reactive power, and the lines' equations made linear.

`model/ac_lines.py` has those equations. Each solve takes their tangents where the last one ended, and is charged for
moving away from there, at the price of the current that the tangents leave out.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from ..model.ac_bus import AcState, VoltageObstacle
from ..model.ac_lines import LEAST_SQUARE, AcSite, HalfLine, upstream_of
from ..model.lines import BusPair
from ..model.problem import BusProblem, BusSchedule
from .conic import Affine, Program, SolverResult

_SIGNS = 1.0, 1.0, -1.0, -1.0  # at the middle of an edge the powers cancel, and the voltages and the angles agree
_FAR = 1e3  # of the island's demand; so large a rating upsets the solver, and is left out until a flow nears it
_LEAST_CHARGE = 1e-4  # of the typical price, where losses are free
_LAST_RESORT = 50.0  # the weight of a missing Mvar, where demand is shed first
_AT_THE_LIMIT = 1e-5  # of a rating, or per unit of voltage


class Balances(Protocol):
    """The part of a formulation that these rows are added to."""

    problems: Mapping[str, BusProblem]
    program: Program
    unit: float  # the MW that a power's variable counts in
    centre: float  # the typical price
    spread: float  # the price that the objective counts in

    def export(self, name: str, t: int, x: int, factor: float = 1.0, constant: float = 0.0) -> None: ...

    def shed(self, name: str, t: int) -> int | None: ...

    def weight(self, t: int) -> float: ...


class Point(NamedTuple):
    """Where one end's equations are made linear."""

    p: float = 0.0
    q: float = 0.0
    v: float = 1.0
    charge: float = 0.0  # on l, in the objective's units


class AcTerms(NamedTuple):
    """An island's AC data, and how one solve is to take it."""

    sites: Mapping[str, AcSite]
    points: Sequence[Mapping[BusPair, Point]]  # by interval, and then by bus and neighbour
    # On each unit by which a squared voltage is outside its limits: in mean demands, at the typical price.
    penalty: float = 1.0
    sheds: bool = False  # in an elastic program, demand falls short at its power factor, and Mvar alone hardly may

    @classmethod
    def flat(cls, sites: Mapping[str, AcSite], intervals: int) -> "AcTerms":
        """With no flows."""
        points = {(name, other): Point() for name, site in sites.items() for other in site.halves}
        return cls(sites, [points] * intervals)

    def uncharged(self) -> "AcTerms":
        """With the same tangents, for another objective."""
        points = [{end: point._replace(charge=0.0) for end, point in own.items()} for own in self.points]
        return self._replace(points=points)


class _Bus(NamedTuple):
    """Its variables and rows in one interval."""

    square: int
    angle: int
    reactive: int
    balance: int  # of reactive power
    exports: dict[str, tuple[int, int]]
    slacks: tuple[int, ...]  # the Mvar that it lacks and has too many of, in an elastic program


class AcRows:
    """The variables and rows of every bus that is on a line, in every interval, and the way back from them."""

    def __init__(self, balances: Balances, terms: AcTerms, *, elastic: bool) -> None:
        """In an `elastic` program reactive power may fall short too, at the same cost as active power."""
        self.terms = terms
        self._balances = balances
        self._program = balances.program
        self._unit = balances.unit
        self._elastic = elastic
        self._typical_price = 1 + abs(balances.centre) / balances.spread  # in the objective's units
        self.intervals = range(len(terms.points))
        self._buses: list[dict[str, _Bus]] = []
        self._middles: list[dict[BusPair, list[int]]] = []  # the four equations of each edge
        roots = [name for name, upstream in upstream_of(terms.sites).items() if upstream is None]
        for t, points in enumerate(terms.points):
            buses = {name: self._add_bus(name, t) for name in terms.sites}
            self._buses.append(buses)
            self._middles.append({(a, b): self._add_edge(buses, points, a, b) for a, b in points if a < b})
            for name in roots:  # from which angles are counted
                self._program.equal([(buses[name].angle, 1.0)], 0.0)

    def _add_bus(self, name: str, t: int) -> _Bus:
        program = self._program
        unit = self._unit
        data, halves = self.terms.sites[name]
        square = self._add_square(data.min_voltage**2, data.max_voltage**2)
        least, most = data.reactive_range
        reactive = program.variable(least / unit, most / unit)
        exports = {other: (program.variable(), program.variable()) for other in halves}
        shunt = self.terms.sites[name].shunt(halves)

        # The demand already holds what the bus's own shunt takes at 1 per unit.
        self._balances.export(name, t, square, shunt.real / unit, -data.conductance)
        for p, _ in exports.values():
            self._balances.export(name, t, p)

        terms = [(reactive, 1.0), (square, -shunt.imag / unit), *((q, -1.0) for _, q in exports.values())]
        slacks: tuple[int, ...] = ()
        if self._elastic:
            cost = _LAST_RESORT if self.terms.sheds else 1.0
            slacks = tuple(program.variable(0.0, math.inf, cost) for _ in range(2))
            terms += zip(slacks, (1.0, -1.0), strict=True)
            shed = self._balances.shed(name, t)
            if self.terms.sheds and shed is not None:
                terms.append((shed, data.reactive_ratio))
        demand = self._balances.problems[name].demands[t]
        balance = program.equal(terms, data.reactive_load(demand) / unit)
        return _Bus(square, program.variable(), reactive, balance, exports, slacks)

    def _add_square(self, low: float, high: float) -> int:
        """Limits on a voltage give way at a penalty, unless the bus holds that voltage."""
        program = self._program
        if low == high:
            return program.variable(low, high)
        square = program.variable(min(low, LEAST_SQUARE))
        outside = program.variable(0.0, math.inf, self.terms.penalty * self._typical_price)
        program.between([(square, 1.0), (outside, -1.0)], -math.inf, high)
        program.between([(square, 1.0), (outside, 1.0)], low, math.inf)
        return square

    def _add_edge(self, buses: Mapping[str, _Bus], points: Mapping[BusPair, Point], a: str, b: str) -> list[int]:
        first = self._add_half(self.terms.sites[a].halves[b], buses[a], b, points[a, b])
        second = self._add_half(self.terms.sites[b].halves[a], buses[b], a, points[b, a])
        rows: list[int] = []
        for ours, theirs, sign in zip(first, second, _SIGNS, strict=True):
            terms = [*ours.terms, *((x, sign * factor) for x, factor in theirs.terms)]
            rows.append(self._program.equal(terms, -ours.constant - sign * theirs.constant))
        return rows

    def _add_half(self, half: HalfLine, bus: _Bus, other: str, point: Point) -> list[Affine]:
        """Add one end's limits and its charge for moving, and return the tangents to its values at the middle."""
        program = self._program
        unit = self._unit
        variables = (*bus.exports[other], bus.square)
        at = point[:3]

        def linear(slopes: Sequence[float], scale: float) -> list[tuple[int, float]]:
            sizes = unit, unit, 1.0
            return [(x, slope * size / scale) for x, slope, size in zip(variables, slopes, sizes, strict=True)]

        for terminal in half.terminals:
            limit = terminal.line.limit
            if limit is not None and (limit < _FAR * unit * len(self.terms.sites) or abs(terminal.power(*at)) > limit):
                slopes = terminal.share, 1j * terminal.share, terminal.shunt
                size = max(limit, 1e-3 * unit)
                active = linear([slope.real for slope in slopes], size)
                reactive = linear([slope.imag for slope in slopes], size)
                program.within_circle(Affine(active), Affine(reactive), limit / size)
        if half.angle_limit:
            program.between(linear(half.angle_limit, 1.0), -math.inf, 0.0)

        weight = point.charge / max(point.v * half.turns, LEAST_SQUARE)
        bends = weight, weight, weight * (point.p**2 + point.q**2) / max(point.v, LEAST_SQUARE) ** 2
        for x, bend, value, size in zip(variables, bends, at, (unit, unit, 1.0), strict=True):
            program.quadratic[x] += bend * size * size
            program.linear[x] -= 2 * bend * size * value

        active, reactive, square, angle = half.slopes(*at)
        constant = half.middle(*at, 0.0).angle  # it depends only on p/v and q/v, so its slopes add nothing there
        return [
            Affine(linear(active, unit)),
            Affine(linear(reactive, unit)),
            Affine(linear(square, 1.0)),
            Affine([*linear(angle, 1.0), (bus.angle, 1.0)], constant),
        ]

    def _point(self, result: SolverResult, bus: _Bus, other: str) -> tuple[float, float, float]:
        p, q = bus.exports[other]
        return result.values[p] * self._unit, result.values[q] * self._unit, result.values[bus.square]

    def moved(self, result: SolverResult, caution: float) -> tuple[AcTerms, float]:
        """The terms with their tangents at a result, and the most MVA that the old ones left out in an interval."""
        by_interval: list[dict[BusPair, Point]] = []
        worst = 0.0
        least = _LEAST_CHARGE * self._typical_price / self._unit
        for buses, middles, before in zip(self._buses, self._middles, self.terms.points, strict=True):
            points: dict[BusPair, Point] = {}
            left_out = 0.0
            for (name, other), old in before.items():
                half = self.terms.sites[name].halves[other]
                p, q, v = self._point(result, buses[name], other)
                size = math.hypot(half.r, half.x)
                rows = middles[min(name, other), max(name, other)]
                active, reactive, square, _ = (result.prices[row] for row in rows)
                square *= 1.0 if name < other else -1.0
                charge = abs((half.r * active + half.x * reactive) / self._unit - size * size * square)
                points[name, other] = Point(p, q, v, max(charge, least * size) * caution)
                left_out += size * ((p - old.p) ** 2 + (q - old.q) ** 2 + (p * p + q * q) * (v - old.v) ** 2)
            by_interval.append(points)
            worst = max(worst, left_out)
        return self.terms._replace(points=by_interval), worst

    def with_states(self, result: SolverResult, schedules: Mapping[str, BusSchedule]) -> dict[str, BusSchedule]:
        """The schedules, with the voltages, reactive powers and line losses of each bus that is on a line."""
        amended = dict(schedules)
        for name, site in self.terms.sites.items():
            states = [self._state(result, name, t) for t in self.intervals]
            in_links = schedules[name].line_losses or [0.0] * len(states)
            lost = [site.loss(state) + more for state, more in zip(states, in_links, strict=True)]
            amended[name] = schedules[name]._replace(line_losses=lost, ac=states)
        return amended

    def _state(self, result: SolverResult, name: str, t: int) -> AcState:
        bus = self._buses[t][name]
        return AcState(
            voltage=math.sqrt(max(result.values[bus.square], 0.0)),
            angle=math.degrees(result.values[bus.angle]),
            reactive=self.terms.sites[name].data.share_reactive(result.values[bus.reactive] * self._unit),
            reactive_price=result.prices[bus.balance] * self._balances.spread / self._balances.weight(t),
            exports={other: self._point(result, bus, other)[:2] for other in bus.exports},
        )

    def outside(self, result: SolverResult, t: int, margin: float) -> list[VoltageObstacle]:
        """Each bus whose voltage is more than `margin` past a limit. The furthest is first."""
        found: list[tuple[float, VoltageObstacle]] = []
        for name, bus in self._buses[t].items():
            data = self.terms.sites[name].data
            voltage = math.sqrt(max(result.values[bus.square], 0.0))
            past, limit = data.past_a_limit(voltage)
            if past > margin and data.min_voltage < data.max_voltage:
                found.append((-past, VoltageObstacle(name, voltage, limit)))
        return [each for _, each in sorted(found)]

    def on_a_limit(self, result: SolverResult, t: int) -> list[VoltageObstacle]:
        """Each bus whose voltage is on a limit or past it."""
        return self.outside(result, t, -_AT_THE_LIMIT)

    def reactive_shortfalls(self, result: SolverResult, t: int) -> dict[str, float]:
        """The Mvar that each bus lacks in an elastic program."""
        values = result.values
        buses = self._buses[t].items()
        return {name: (values[bus.slacks[0]] - values[bus.slacks[1]]) * self._unit for name, bus in buses if bus.slacks}

    def full(self, result: SolverResult, t: int) -> list[BusPair]:
        """The edges that have a line on its rating or its angle limit."""
        pairs: dict[BusPair, None] = {}
        for name, bus in self._buses[t].items():
            for other, half in self.terms.sites[name].halves.items():
                at = self._point(result, bus, other)
                rated = [(abs(each.power(*at)), each.line.limit) for each in half.terminals]
                is_full = any(limit is not None and load >= (1 - _AT_THE_LIMIT) * limit for load, limit in rated)
                if is_full or half.angle_excess(*at) > -_AT_THE_LIMIT:
                    line = half.terminals[0].line
                    pairs[line.start, line.end] = None
        return list(pairs)
