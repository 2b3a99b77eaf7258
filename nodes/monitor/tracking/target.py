"""Where an island ought to settle: the central optimum of the data that its buses have published."""

import math
import threading
from collections.abc import Callable, Sequence

import numpy as np

from ...bus.messages import BusPlan, BusState
from ...dispatch.central.single_price import Optimum, optimum
from ...dispatch.model.horizon import Horizon
from ...dispatch.model.lines import Network
from ...dispatch.model.problem import BusProblem, Solution, Unsolved
from .grid import IslandGrid
from .plans import lengths, plan_cost, table

_GAP = 9e-5  # of the optimal cost; just inside the 0.01% that `settled` promises
_GAP_OF_TURNOVER = 1e-7  # of Σ|λ·output|, for an optimum whose cost is near zero


class CentralSolve:
    """A central solve, which any thread may run, and which runs once."""

    def __init__(self, solve: Callable[[], Solution]) -> None:
        self._solve = solve
        self._lock = threading.Lock()
        self._solution: Solution | None = None
        self.done = False

    def result(self) -> Solution | None:
        """None if the solver found no answer."""
        with self._lock:
            if not self.done:
                try:
                    self._solution = self._solve()
                except (Unsolved, ValueError):
                    self._solution = None
                self.done = True
        return self._solution


class Target:
    """One price answers a plain island at once. Lines or a horizon take the solver, whose answer comes later."""

    def __init__(self, grid: IslandGrid) -> None:
        self._grid = grid
        statuses = list(grid.statuses.values())
        self.single_price: Optimum | None = None  # with no regard to lines
        if grid.has_powers and not grid.horizon:
            self.single_price = _single_price(list(grid.problems().values()))
        self._wired = grid.dc and len(statuses) > 1
        published = all(status.generators is not None for status in statuses)
        self.needs_solver = bool(self._wired or grid.horizon) and published and len(grid.horizons) == 1
        self.pending = CentralSolve(self._solve) if self.needs_solver else None  # until it is adopted
        self.solution: Solution | None = None

    def _solve(self) -> Solution:
        from ...dispatch.central.optimum import solve_network

        grid = self._grid
        network: Network = grid.network
        if network == "ac" and not grid.ac_data:  # some bus runs another model
            network = "dc-losses"
        return solve_network(grid.problems(), grid.edges, network, grid.ac_data, grid.horizon)

    def adopt(self) -> None:
        """Take the solver's answer, waiting for it if need be."""
        if self.pending:
            self.solution = self.pending.result()
            self.pending = None

    @property
    def why_infeasible(self) -> str | None:
        """The solver's proof in words, if it has one."""
        return self.solution.why if self.solution else None

    @property
    def cost(self) -> float | None:
        """The optimal cost per hour in the current interval, if there is one."""
        if self.needs_solver:
            solution = self.solution
            return solution.costs[0] if solution and solution.bounded and not solution.why else None
        best = self.single_price
        return best.cost if best and best.feasible and best.bounded else None

    @property
    def plan_cost(self) -> float | None:
        """The optimal cost over the horizon, if there is one."""
        if self._grid.horizon and self.solution and self.cost is not None:
            return float(lengths(self._grid.horizon) @ self.solution.costs)
        return None


def _single_price(problems: Sequence[BusProblem]) -> Optimum:
    generators = [generator for problem in problems for generator in problem.generators[0]]
    return optimum(generators, math.fsum(problem.demands[0] for problem in problems))


def _is_close(cost: float, best: float, turnover: float, or_below: bool) -> bool:
    return abs(cost - best) <= max(_GAP * abs(best), _GAP_OF_TURNOVER * turnover, 1e-9) or (or_below and cost < best)


def states_reach(states: Sequence[BusState], best: float, *, or_below: bool = False) -> bool:
    """Whether the buses' present cost per hour is the optimal one. A local optimum may also be beaten."""
    turnover = math.fsum(abs(state.price * (state.output or 0.0)) for state in states)
    return _is_close(math.fsum(state.cost or 0.0 for state in states), best, turnover, or_below)


def plans_reach(plans: Sequence[BusPlan], horizon: Horizon, best: float, *, or_below: bool = False) -> bool:
    """Whether the cost of the buses' plans is the optimal one."""
    count = len(plans[0].price)
    turnover = horizon.hours * float(np.abs(table(plans, "price", count) * table(plans, "output", count)).sum())
    return _is_close(plan_cost(plans, horizon), best, turnover, or_below)
