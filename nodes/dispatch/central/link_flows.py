"""The flows on links that nobody has chosen.

A link has no reactance, so in a loop its flow is free. A fleet that ignores lines does not say what it carries, and
it would be unfair to report an overload that another choice avoids.
"""

import math
from collections.abc import Sequence

from ..model.lines import corridor
from ..model.power_flow import Loading, PowerFlow
from ..model.problem import BusProblem


def least_loading(power_flow: PowerFlow, injections: Sequence[float]) -> Loading:
    """The flows that these MW into each bus cause, with the links set for the fewest MW past the limits."""
    loading = power_flow.loading(injections)
    if not (loading.overloads and power_flow.has_choice):
        return loading
    from .formulation import Formulation  # few grids get this far, and the rest need no solver

    mean = math.fsum(injections) / len(injections)
    problems = {bus: BusProblem([mean - power], [[]]) for bus, power in zip(power_flow.buses, injections, strict=True)}
    corridors = {pair: corridor(pair[0], lines) for pair, lines in power_flow.edges.items()}
    unlimited = {pair: each._replace(low=-math.inf, high=math.inf) for pair, each in corridors.items()}
    formulation = Formulation(problems, unlimited)
    for pair, each in corridors.items():
        formulation.charge_excess(pair, each.low, each.high)
    result = formulation.program.solve()
    return power_flow.loading(injections, formulation.flows(result) if result.status == "solved" else {})
