"""The optimum of an island whose lines lose power, by solving it again and again with the losses linearised.

Each solve takes the tangents at the last flows, and is charged for moving away from them, which makes this Newton's
method. Relaxing the losses to cones would take one solve, but where a price is negative it would burn power that no
line can.
"""

import math
from collections.abc import Mapping

from ..model.lines import BusPair, Corridor, EdgeLoss
from ..model.problem import BusProblem, Unsolved
from .conic import SolverResult
from .formulation import Formulation, Losses, Tangent

_MAX_SOLVES = 60  # three to five is usual
_QUICK_SOLVES = 8  # after which each one is charged more for moving, so that ties cannot take turns for ever
_LEAST_PRICE = 1e-4  # of the spread of costs: the charge where losses are free
_EXACT = 1e-10  # of the demand: the loss that the last tangents may leave out
_NO_SHORTFALL = 1e-7  # of the demand
# A shortfall is known within a few solves, while flows that make no difference to it go on moving.
_SAME_SHORTFALL = 1e-3  # of itself, from one solve to the next

Solved = tuple[Formulation, SolverResult]


class LossyIsland:
    def __init__(
        self,
        problems: Mapping[str, BusProblem],
        corridors: Mapping[BusPair, Corridor] | None,
        edges: Mapping[BusPair, EdgeLoss],
    ) -> None:
        """With no `edges` that lose power, each answer takes one solve."""
        self._problems = problems
        self._corridors = corridors
        count = len(next(iter(problems.values())).demands)
        self._losses = Losses(edges, [dict.fromkeys(edges, Tangent())] * count) if edges else None
        self._nearest: Solved | None = None

    def cheapest(self) -> Solved:
        """The cheapest dispatch, or a result that says why there is none."""
        solved = self._converge(elastic=False)
        if self._losses and solved[1].status == "infeasible":  # which may be the tangents' fault
            elastic, result = self.nearest()
            if result.status == "solved" and not self._shortfall(elastic, result):
                solved = self._converge(elastic=False)
                if solved[1].status == "infeasible":
                    raise Unsolved(
                        "the grid is too near the edge of what its lines' losses allow for the solver to tell"
                    )
        return solved

    def nearest(self) -> Solved:
        """The dispatch that falls least short."""
        self._nearest = self._nearest or self._converge(elastic=True)
        return self._nearest

    def _shortfall(self, elastic: Formulation, result: SolverResult) -> float:
        """In MW, over all buses and intervals; 0 if it is mere rounding."""
        short = math.fsum(abs(power) for name in self._problems for power in elastic.shortfalls(result, name))
        return short if short > _NO_SHORTFALL * elastic.unit * len(self._problems) else 0.0

    def _converge(self, *, elastic: bool) -> Solved:
        if self._losses:  # the last prices were of another objective
            tangents = [{pair: Tangent(each.flow) for pair, each in own.items()} for own in self._losses.tangents]
            self._losses = self._losses._replace(tangents=tangents)
        short = 0.0
        for solves in range(_MAX_SOLVES):
            formulation = Formulation(self._problems, self._corridors, elastic=elastic, losses=self._losses)
            result = formulation.program.solve()
            if not self._losses or result.status != "solved":
                return formulation, result
            left_out = self._move_tangents(formulation, result, caution=2.0 ** max(solves - _QUICK_SOLVES, 0))
            if left_out <= _EXACT * formulation.unit * len(self._problems):
                return formulation, result
            if elastic:
                before, short = short, self._shortfall(formulation, result)
                if short and abs(short - before) <= _SAME_SHORTFALL * short:
                    return formulation, result
        raise Unsolved(f"the lines' losses had not stopped changing after {_MAX_SOLVES} solves")

    def _move_tangents(self, formulation: Formulation, result: SolverResult, caution: float) -> float:
        """Take the tangents at a result's flows, and return the most MW that the old ones left out in an interval."""
        assert self._losses
        edges, before = self._losses
        prices = {name: formulation.prices(result, name) for name in self._problems}
        least = _LEAST_PRICE * formulation.spread * caution
        tangents: list[dict[BusPair, Tangent]] = []
        left_out = 0.0
        for t, old in enumerate(before):
            flows = formulation.flows(result, t)
            tangents.append({(a, b): Tangent(flows[a, b], max(prices[a][t] + prices[b][t], least)) for a, b in edges})
            left_out = max(left_out, sum(2 * loss.k * (flows[p] - old[p].flow) ** 2 for p, loss in edges.items()))
        self._losses = Losses(edges, tangents)
        return left_out
