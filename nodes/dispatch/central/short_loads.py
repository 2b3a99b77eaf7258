"""The plan of an island that cannot give its deferrable loads all their energy.

The loads get the most that can be given, and among the plans that give that much the cheapest is taken. For this, each
MWh that a load lacks has a cost, its *worth*, which is raised until no higher one would give the loads any more.
"""

import math
from collections.abc import Callable, Mapping

from ..model.deferrable import WORTH_IN_CAPS
from ..model.problem import BusProblem
from .line_losses import LossyIsland, Solved

Problems = Mapping[str, BusProblem]

_RAISES = 6
_RAISE = 8.0
_SAME_LACK = 1e-5  # of all that the loads need


def have_needs(problems: Problems) -> bool:
    return _need(problems) > 0


def with_most_given(problems: Problems, island_of: Callable[[Problems], LossyIsland]) -> tuple[Problems, LossyIsland]:
    """The problems with a worth for their loads, and their island. If that has no plan, the loads are not the cause."""
    worth = _first_worth(problems)
    relaxed = _with_worth(problems, worth)
    island = island_of(relaxed)
    if island.cheapest()[1].status != "solved" or island.nearest()[1].status != "solved":
        return relaxed, island
    least = _lack(island.nearest()) + _SAME_LACK * _need(problems)
    for _ in range(_RAISES):
        if _lack(island.cheapest()) <= least:
            break
        worth *= _RAISE
        dearer = _with_worth(problems, worth)
        dearer_island = island_of(dearer)
        if dearer_island.cheapest()[1].status != "solved":
            break
        relaxed = dearer
        island = dearer_island
    return relaxed, island


def _need(problems: Problems) -> float:
    return math.fsum(window.least for each in problems.values() for load in each.loads for window in load.windows)


def _first_worth(problems: Problems) -> float:
    """That of a fleet, whose cap on prices is the power of two that is at least twice the dearest cost."""
    reach = math.fsum(max(map(abs, problem.demands)) for problem in problems.values())
    costs = [battery.wear or 0.0 for problem in problems.values() for battery in problem.batteries]
    for problem in problems.values():
        for generators in problem.generators:
            costs += [abs(g.marginal_cost(min(max(reach, g.low), g.high))) for g in generators if g.low < g.high]
    return WORTH_IN_CAPS * 2.0 ** math.ceil(math.log2(2 * (max(costs, default=0.0) or 1.0)))


def _with_worth(problems: Problems, worth: float) -> Problems:
    return {
        name: problem._replace(loads=tuple(load._replace(worth=worth) for load in problem.loads))
        for name, problem in problems.items()
    }


def _lack(solved: Solved) -> float:
    """In MWh, of all the loads."""
    formulation, result = solved
    schedules = formulation.schedules(result, priced=False)
    return math.fsum(
        load.lack(powers, problem.lengths)
        for name, problem in formulation.problems.items()
        for load, powers in zip(problem.loads, schedules[name].loads, strict=True)
    )
