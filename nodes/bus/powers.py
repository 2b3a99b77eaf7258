"""From an agreed plan to the powers that a bus's assets are to keep to now. It does no I/O."""

from collections.abc import Sequence
from typing import NamedTuple

from ..dispatch.agreement.proposal import Proposal
from ..dispatch.model.battery import Battery
from ..dispatch.model.connection import Connection, net_import
from ..dispatch.model.deferrable import LoadProblem
from ..dispatch.model.headroom import most_energy
from ..dispatch.model.load_pacing import LoadPacer
from ..dispatch.model.problem import BusProblem
from .progress import Progress

_NOTABLE = 1e-4  # of an asset's agreed power: a smaller cut is rounding
_LACK = 0.005  # of the energy that a load still needs: likewise
_DEARER = 0.01  # of a price: likewise


class Powers(NamedTuple):
    """In MW."""

    demand: float  # that they were agreed for, with the deferrable loads
    outputs: list[float]  # of each generator
    batteries: list[float]
    loads: list[float]  # what each deferrable load takes
    cut: bool  # one of the bus's own limits has overruled the agreement
    line_loss: float | None  # that they were agreed for
    limits: list[float | None]  # on each generator, as agreed; None where it may give all that it can
    reactive: list[float] | None = None  # under `network: ac`, the Mvar of each generator


def present_powers(
    plan: Proposal, problem: BusProblem, progress: Progress, available: Sequence[float | None]
) -> Powers:
    """The plan's powers for the current interval, within the bus's own limits as they now are.

    `available` is the newest reading of what each generator can give.
    """
    t = (problem.first - plan.first) % len(plan.demands)
    outputs = [_within_limits(problem, place, x, available) for place, x in enumerate(plan.outputs[t])]
    batteries = [
        _within_charge(battery, level, own[t])
        for battery, level, own in zip(problem.batteries, progress.levels, plan.batteries, strict=True)
    ]
    loads = [
        _within_need(load, taken, own[t])
        for load, taken, own in zip(problem.loads, progress.taken, plan.loads, strict=True)
    ]
    pairs = zip(outputs + batteries + loads, plan.controlled(t), strict=True)
    line_loss = plan.line_losses[t] if plan.line_losses else None
    # A reading of what is available never lowers a limit, or that would then hold the next reading down.
    limits = plan.limits(t)
    reactive = plan.ac[t].reactive if plan.ac else None
    cut = any(abs(x - agreed) > _NOTABLE * abs(agreed) + 1e-9 for x, agreed in pairs)
    return Powers(plan.demands[t], outputs, batteries, loads, cut, line_loss, limits, reactive)


def paced(
    powers: Powers, pacers: Sequence[LoadPacer], plan: Proposal, problem: BusProblem, progress: Progress, passed: float
) -> Powers:
    """With each load at its power for this moment, `passed` hours after the problem's start, in place of its mean."""
    t = (problem.first - plan.first) % len(plan.demands)
    loads = [
        pacer.power(problem, place, means[t:] + means[:t], passed, taken)
        for place, (pacer, means, taken) in enumerate(zip(pacers, plan.loads, progress.taken, strict=True))
    ]
    return powers._replace(loads=loads)


def is_lacking(plan: Proposal, problem: BusProblem) -> bool:
    """Whether a plan that was made for this problem leaves a load short in a window that is open now."""
    t = (problem.first - plan.first) % len(plan.demands)
    for load, means in zip(problem.loads, plan.loads, strict=True):
        if load.limits[0] and load.windows:
            current = load._replace(windows=load.windows[:1])
            if current.lack(means[t:] + means[:t], problem.lengths) > _LACK * load.windows[0].least + 1e-9:
                return True
    return False


def must_lack(problem: BusProblem) -> bool:
    """Whether any plan would, at a bus that has no neighbours. The law takes a minute or more to find that out."""
    windows = [(load, load.windows[0]) for load in problem.loads if load.limits[0] and load.windows]
    return any(most_energy(problem, load, window) < (1 - _LACK) * window.least for load, window in windows)


def is_worth_storing(plan: Proposal, problem: BusProblem) -> bool:
    """Whether power that a running load leaves at this bus's connection would pay for its way through a battery.

    The plan's price is above the utility's while the connection is full, since the load must then buy dearer later.
    """
    t = (problem.first - plan.first) % len(plan.demands)
    if not any(load.limits[0] and means[t] > 0 for load, means in zip(problem.loads, plan.loads, strict=True)):
        return False
    imported = Connection.of(problem.generators[0]).imported
    buy = imported.marginal_cost(Connection.of(plan.outputs[t]).imported)
    is_full = net_import(plan.outputs[t]) >= (1 - _LACK) * imported.high
    return is_full and any(
        plan.prices[t] * battery.charge_efficiency * battery.discharge_efficiency - (battery.wear or 0.0)
        > buy + _DEARER * abs(buy)
        for battery in problem.batteries
    )


def _within_need(load: LoadProblem, taken: float, power: float) -> float:
    has_had_enough = not load.windows or taken >= load.windows[0].most
    return 0.0 if has_had_enough else min(power, load.limits[0])


def _within_limits(problem: BusProblem, place: int, output: float, available: Sequence[float | None]) -> float:
    generator = problem.generators[0][place]
    ramp = problem.ramps.get(place)
    if ramp and ramp.start is not None:
        output = min(max(output, ramp.start - ramp.limit), ramp.start + ramp.limit)
    if available and (most := available[place]) is not None:
        output = min(output, most)
    return min(max(output, generator.low), generator.high)


def _within_charge(battery: Battery, level: float, output: float) -> float:
    empty = output > 0 and level <= battery.min_energy
    full = output < 0 and level >= battery.ceiling
    return 0.0 if empty or full else output
