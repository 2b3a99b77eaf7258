"""The powers at which the merit order leaves a site, while its demand and its sun stand still. It does no I/O.

A backtest takes one such step for each interval. The ledger takes one with no plan for each reading, which gives what
self-consumption would have done.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..devices.balancing.merit_order import UNBOUNDED, Limits, Load, Span, Storage, merit_order, window_for
from ..dispatch.model.battery import Battery
from .books import Powers, Terms

_ROUNDING = 1e-6  # of a plan's powers: a connection that carries less is idle


class Intent(NamedTuple):
    """What is asked of a site's assets, in MW."""

    generators: Sequence[float | None]  # None for panels that may give all that they can
    loads: Sequence[float]
    batteries: Sequence[float] = ()
    grid: float | None = None  # the planned import. With None there is no plan, and batteries only follow the meter


class SteadySite:
    def __init__(self, levels: Sequence[float], is_sunlit: Sequence[bool]) -> None:
        """`levels` are the MWh in each battery. A generator that `is_sunlit` can only be held below its max."""
        self.levels = list(levels)
        self._is_sunlit = is_sunlit

    def carry_out(self, terms: Terms, demand: float, intent: Intent, hours: float) -> Powers:
        """`demand` and the generators' limits in `terms` are the true ones. The batteries' levels move."""
        window = UNBOUNDED
        limits = terms.limits
        planned = intent.batteries or [0.0] * len(self.levels)
        is_for_the_export = False
        if intent.grid is not None:
            rounding = _ROUNDING * (abs(demand) + sum(map(abs, planned)))
            window = window_for(intent.grid, sum(planned), rounding)
            if terms.sell < 0:
                limits = Limits(limits.imports, min(limits.exports, max(-intent.grid, 0.0)))
            is_for_the_export = -intent.grid >= limits.exports - rounding

        outputs = self._outputs(terms, intent, is_for_the_export)
        floors = list(outputs)
        firm = 0.0  # what the generators deliver whatever the limits are
        sun = 0.0  # and what they deliver beyond that
        for n, generator in enumerate(terms.generators):
            if self._is_sunlit[n]:
                floors[n] = min(max(generator.low, 0.0), outputs[n])
            least = floors[n] - generator.loss(floors[n])
            firm += least
            sun += outputs[n] - generator.loss(outputs[n]) - least

        rooms = [_room(battery, level, hours) for battery, level in zip(terms.batteries, self.levels, strict=True)]
        storage = list(map(Storage, planned, rooms))
        targets = merit_order(demand - firm, sun, window, limits, storage, list(map(Load, intent.loads)))
        if sun > targets.sun_limit:
            share = targets.sun_limit / sun
            outputs = [floor + share * (output - floor) for output, floor in zip(outputs, floors, strict=True)]
        for n, battery in enumerate(terms.batteries):
            self.levels[n] = min(
                max(self.levels[n] + battery.intake(targets.batteries[n]) * hours, 0.0), battery.energy
            )

        grid = targets.grid + max(sun - targets.sun_limit, 0.0)
        curtailed = sum(g.high - outputs[n] for n, g in enumerate(terms.generators) if self._is_sunlit[n])
        return Powers(grid, outputs, targets.batteries, targets.loads, curtailed)

    def _outputs(self, terms: Terms, intent: Intent, is_for_the_export: bool) -> list[float]:
        """Before the export limit acts. A limit that free panels were planned for its sake is left to the meter."""
        outputs: list[float] = []
        for generator, asked, is_sunlit in zip(terms.generators, intent.generators, self._is_sunlit, strict=True):
            if asked is None or (is_sunlit and is_for_the_export and generator.marginal_cost(asked) <= 0):
                asked = math.inf
            outputs.append(min(max(asked, generator.low), generator.high))
        return outputs


def _room(battery: Battery, level: float, hours: float) -> Span:
    """The mean powers that it can keep up for these hours."""
    charge = max(battery.ceiling - level, 0.0) / battery.charge_efficiency / hours
    discharge = max(level - battery.min_energy, 0.0) * battery.discharge_efficiency / hours
    return Span(-min(charge, battery.most_charge), min(discharge, battery.power))
