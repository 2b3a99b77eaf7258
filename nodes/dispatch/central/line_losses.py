"""The optimum of an island whose lines lose power, by solving it again and again with the lines' equations linearised.

Each solve takes the tangents at the last flows, and is charged for moving away from them, which makes this Newton's
method. Relaxing the losses to cones would take one solve, but where a price is negative or a voltage is at its upper
limit it would burn power that no line can.
"""

import math
from collections.abc import Mapping

from ..model.ac_lines import AcSite
from ..model.lines import BusPair, Corridor, EdgeLoss
from ..model.problem import BusProblem, Unsolved
from .ac_obstacles import OUTSIDE
from .ac_rows import AcTerms
from .conic import SolverResult
from .formulation import Formulation, Losses, Tangent

_MAX_SOLVES = 60  # three to five is usual
_QUICK_SOLVES = 8  # after which each one is charged more for moving, so that ties cannot take turns for ever
_QUICK_AC_SOLVES = 20  # reactive power has no cost of its own, so it takes longer to find its place
_LEAST_PRICE = 1e-4  # of the spread of costs: the charge where losses are free
_EXACT = 1e-10  # of the demand: the loss that the last tangents may leave out
_ROUGH = 1e-6  # likewise, which is enough to see that a voltage stays outside its limits
_NO_SHORTFALL = 1e-7  # of the demand
# A shortfall is known within a few solves, while flows that make no difference to it go on moving.
_SAME_SHORTFALL = 1e-3  # of itself, from one solve to the next
# Voltage limits give way at a penalty, since a tangent may shut out a voltage that the true equations allow.
_PENALTY = 1e3  # for each bus of the island; far more than holding a voltage costs on any usual grid
_HIGHER_PENALTY = 1e6  # for a grid where it does cost more
_ELASTIC_PENALTY = 0.01  # so low that the nearest dispatch leaves a voltage outside, and sheds no load for it

Solved = tuple[Formulation, SolverResult]


class LossyIsland:
    def __init__(
        self,
        problems: Mapping[str, BusProblem],
        corridors: Mapping[BusPair, Corridor] | None,
        edges: Mapping[BusPair, EdgeLoss],
        sites: Mapping[str, AcSite] | None = None,
    ) -> None:
        """With no `edges` that lose power and no `sites` of `network: ac`, each answer takes one solve."""
        self._problems = problems
        self._corridors = corridors
        count = len(next(iter(problems.values())).demands)
        self._losses = Losses(edges, [dict.fromkeys(edges, Tangent())] * count) if edges else None
        self._ac = AcTerms.flat(sites, count) if sites else None
        self._cheapest: Solved | None = None
        self._nearest: Solved | None = None

    def cheapest(self) -> Solved:
        """The cheapest dispatch, or a result that says why there is none."""
        self._cheapest = self._cheapest or self._find_cheapest()
        return self._cheapest

    def _find_cheapest(self) -> Solved:
        solved = self._converge(elastic=False, penalty=_PENALTY * len(self._problems))
        is_linearised = bool(self._losses or self._ac)
        if is_linearised and solved[1].status == "infeasible":  # which may be the tangents' fault
            elastic, result = self.nearest()
            if result.status == "solved" and not self.shortfall(elastic, result) and not _outside(elastic, result):
                solved = self._converge(elastic=False, penalty=_HIGHER_PENALTY)
                if solved[1].status == "infeasible":
                    raise Unsolved("the grid is too near the edge of what its lines allow for the solver to tell")
        return solved

    def nearest(self) -> Solved:
        """The dispatch that falls least short. Under `network: ac` it would rather let a voltage pass its limit."""
        if self._nearest is None:
            self._nearest = self._converge(elastic=True, penalty=_ELASTIC_PENALTY)
        return self._nearest

    def nearest_within_voltages(self) -> Solved:
        """The dispatch that sheds least demand, and keeps the voltages within their limits if any does."""
        return self._converge(elastic=True, penalty=_PENALTY, sheds=True)

    def rounding(self, formulation: Formulation) -> float:
        """The MW or Mvar, over all buses, that the solver may leave short in a feasible island."""
        return _NO_SHORTFALL * formulation.unit * len(self._problems)

    def shortfall(self, elastic: Formulation, result: SolverResult, *, reactive: bool = True) -> float:
        """In MW and Mvar, over all buses and intervals; 0 if it is mere rounding."""
        powers = [power for name in self._problems for power in elastic.shortfalls(result, name)]
        if elastic.ac and reactive:
            for t in elastic.ac.intervals:
                powers += elastic.ac.reactive_shortfalls(result, t).values()
        short = math.fsum(map(abs, powers))
        return short if short > self.rounding(elastic) else 0.0

    def _converge(self, *, elastic: bool, penalty: float, sheds: bool = False) -> Solved:
        if self._losses:  # the last prices were of another objective
            tangents = [{pair: Tangent(each.flow) for pair, each in own.items()} for own in self._losses.tangents]
            self._losses = self._losses._replace(tangents=tangents)
        if self._ac:
            self._ac = self._ac.uncharged()._replace(penalty=penalty, sheds=sheds)
        quick_solves = _QUICK_AC_SOLVES if self._ac else _QUICK_SOLVES
        short = 0.0
        for solves in range(_MAX_SOLVES):
            formulation = Formulation(
                self._problems, self._corridors, elastic=elastic, losses=self._losses, ac=self._ac
            )
            result = formulation.program.solve()
            if not (self._losses or self._ac) or result.status != "solved":
                return formulation, result
            caution = 2.0 ** max(solves - quick_solves, 0)
            left_out = self._move_tangents(formulation, result, caution) / (formulation.unit * len(self._problems))
            if not elastic and (left_out <= _ROUGH or solves > quick_solves) and _outside(formulation, result):
                return formulation, result._replace(status="infeasible")
            if left_out <= _EXACT:
                return formulation, result
            if elastic:
                before, short = short, self.shortfall(formulation, result)
                if short and abs(short - before) <= _SAME_SHORTFALL * short:
                    return formulation, result
        raise Unsolved(f"the lines' losses had not stopped changing after {_MAX_SOLVES} solves")

    def _move_tangents(self, formulation: Formulation, result: SolverResult, caution: float) -> float:
        """Take the tangents at a result's flows, and return the most MW that the old ones left out in an interval."""
        left_out = 0.0
        if formulation.ac:
            self._ac, left_out = formulation.ac.moved(result, caution)
        if not self._losses:
            return left_out
        edges, before = self._losses
        prices = {name: formulation.prices(result, name) for name in self._problems}
        least = _LEAST_PRICE * formulation.spread * caution
        tangents: list[dict[BusPair, Tangent]] = []
        for t, old in enumerate(before):
            flows = formulation.flows(result, t)
            tangents.append({(a, b): Tangent(flows[a, b], max(prices[a][t] + prices[b][t], least)) for a, b in edges})
            left_out = max(left_out, sum(2 * loss.k * (flows[p] - old[p].flow) ** 2 for p, loss in edges.items()))
        self._losses = Losses(edges, tangents)
        return left_out


def _outside(formulation: Formulation, result: SolverResult) -> bool:
    """Whether any voltage is outside its limits."""
    rows = formulation.ac
    return rows is not None and any(rows.outside(result, t, OUTSIDE) for t in rows.intervals)
