"""Among plans of equal cost, the one that buys, sells and curtails as late as it can.

So the sun is stored now, since it may not come later, and a battery is used before the grid is. A plan is changed only
by moving a battery's energy between two intervals in which power has the very same price. Its cost stays as it was, as
does all that its buses export together.

A deferrable load goes the other way. It takes its energy as early as that costs no more, since a car may leave.
What a battery is to give it moves forward with it.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from .battery import Battery
from .connection import Connection
from .deferrable import LoadProblem
from .generator import Cost, Generator, Loss
from .problem import BusProblem, BusSchedule

_NOTHING = 1e-9  # MW or MWh
_STORE, _SPEND = -1.0, 1.0  # which way a battery's output moves in the earlier interval


class _Source(NamedTuple):
    """One generator over the plan: a connection's import or export, or panels."""

    limits: Sequence[Generator]
    outputs: list[float]

    def price(self, t: int) -> float | None:
        """None unless each MWh costs the same."""
        generator = self.limits[t]
        is_linear = generator.cost == Cost(generator.cost.constant, generator.cost.linear) and generator.loss == Loss()
        return generator.cost.linear if is_linear else None

    def room(self, t: int, direction: float) -> float:
        generator = self.limits[t]
        return generator.high - self.outputs[t] if direction > 0 else self.outputs[t] - generator.low


class _Store:
    """One battery over the plan."""

    def __init__(self, battery: Battery, outputs: list[float], hours: Sequence[float]) -> None:
        self.outputs = outputs
        self._battery = battery
        self._hours = hours
        self._levels = battery.stored(outputs, hours)
        self._floors = battery.floors(hours)
        self.burns = any(battery.burnt(outputs, hours, self._levels))

    def ranges(self) -> list[tuple[float, float, float]]:
        """Those of its output within which each MWh is worth the same, each with the energy that a MWh moves."""
        battery = self._battery
        if battery.charge_efficiency == battery.discharge_efficiency == 1 and not battery.wear:
            return [(-battery.most_charge, battery.power, 1.0)]
        charging = -battery.most_charge, 0.0, battery.charge_efficiency
        return [charging, (0.0, battery.power, 1 / battery.discharge_efficiency)]

    def room(self, t: int, direction: float, low: float, high: float) -> float:
        """By how much its output can move, within one of its ranges."""
        output = self.outputs[t]
        rounding = 1e-4 * (high - low)
        if not low - rounding <= output <= high + rounding:
            return 0.0
        return high - output if direction > 0 else output - low

    def headroom(self, t: int, direction: float) -> float:
        """The MWh by which its energy at an interval's end can give way to an earlier move."""
        return self._levels[t] - self._floors[t] if direction > 0 else self._battery.top - self._levels[t]

    def move(self, early: int, late: int, energy: float, efficiency: float) -> None:
        """It gives this many MWh more in the `early` interval, and as many less in the `late` one."""
        self.outputs[early] += energy / self._hours[early]
        self.outputs[late] -= energy / self._hours[late]
        for t in range(early, late):
            self._levels[t] -= energy * efficiency


def with_ties_broken(
    problems: Mapping[str, BusProblem], schedules: Mapping[str, BusSchedule], connected: str, count: int | None = None
) -> dict[str, BusSchedule]:
    """For buses between which power moves freely, of which `connected` has the connection.

    With a `count`, only that many of the first intervals are seen to.
    """
    hours = problems[connected].lengths
    outputs = {name: [list(each) for each in zip(*own.outputs, strict=True)] for name, own in schedules.items()}
    batteries = {name: [list(each) for each in own.batteries] for name, own in schedules.items()}
    imported, exported = Connection.of(range(len(outputs[connected])))
    bought: list[_Source] = []
    spare: list[_Source] = []  # what is sold or curtailed
    for name, problem in problems.items():
        for place, own in enumerate(outputs[name]):
            source = _Source([each[place] for each in problem.generators], own)
            if (name, place) == (connected, imported):
                bought.append(source)
            elif place not in problem.ramps and ((name, place) == (connected, exported) or source.price(0) == 0):
                spare.append(source)
    loads = {name: [list(each) for each in own.loads] for name, own in schedules.items()}
    for name, problem in problems.items():
        for load, own in zip(problem.loads, loads[name], strict=True):
            _serve_early(load, own, [*spare, *bought], hours, count or len(hours))
    for name, problem in problems.items():
        for battery, own in zip(problem.batteries, batteries[name], strict=True):
            store = _Store(battery, own, hours)
            for load, powers in zip(problem.loads, loads[name], strict=True):
                _serve_early_from(store, load, powers, hours, count or len(hours))
            for early in range(0 if store.burns else min(count or len(hours), len(hours))):
                _bring_forward(store, spare, hours, early, _STORE)
                _bring_forward(store, bought, hours, early, _SPEND)
    return {
        name: own._replace(
            outputs=_by_interval(outputs[name], len(hours)), batteries=batteries[name], loads=loads[name]
        )
        for name, own in schedules.items()
    }


def _by_interval(outputs: Sequence[Sequence[float]], count: int) -> list[list[float]]:
    return [[own[t] for own in outputs] for t in range(count)]


def _bring_forward(store: _Store, sources: Sequence[_Source], hours: Sequence[float], early: int, way: float) -> None:
    """Move the battery's output in the `early` interval as far this `way` as ties with later ones allow."""
    ranges = store.ranges()
    for source in sources:
        price = source.price(early)
        for low, high, efficiency in ranges[:: round(way)]:
            headroom = math.inf
            for late in range(early + 1, len(hours)):
                headroom = min(headroom, store.headroom(late - 1, way) / efficiency)
                for other in _at_the_price(sources, late, price):
                    now = hours[early] * min(store.room(early, way, low, high), source.room(early, -way))
                    then = hours[late] * min(store.room(late, -way, low, high), other.room(late, way))
                    energy = min(now, then, headroom)
                    if energy > _NOTHING:
                        store.move(early, late, way * energy, efficiency)
                        source.outputs[early] -= way * energy / hours[early]
                        other.outputs[late] += way * energy / hours[late]
                        headroom -= energy
                if min(headroom, store.room(early, way, low, high), source.room(early, -way)) <= _NOTHING:
                    break


def _serve_early(
    load: LoadProblem, powers: list[float], sources: Sequence[_Source], hours: Sequence[float], count: int
) -> None:
    """Move a load's energy from the end of each window into those of its intervals that are among the first `count`."""
    for window in load.windows:
        for early, source in itertools.product(window.intervals, sources):
            if early >= count:
                return
            for late in reversed(range(early + 1, window.intervals.stop)):
                wanted = hours[early] * min(load.limits[early] - powers[early], source.room(early, 1.0))
                if wanted <= _NOTHING:
                    break
                for other in _at_the_price(sources, late, source.price(early)):
                    energy = min(wanted, hours[late] * min(powers[late], other.room(late, -1.0)))
                    if energy > _NOTHING:
                        powers[early] += energy / hours[early]
                        powers[late] -= energy / hours[late]
                        source.outputs[early] += energy / hours[early]
                        other.outputs[late] -= energy / hours[late]
                        wanted -= energy


def _serve_early_from(
    store: _Store, load: LoadProblem, powers: list[float], hours: Sequence[float], count: int
) -> None:
    """Move a load's energy forward together with as much of a battery's discharge, which changes no other flow."""
    if store.burns:
        return
    low, high, efficiency = store.ranges()[-1]
    for window in load.windows:
        for early in range(window.intervals.start, min(window.intervals.stop, count)):
            headroom = math.inf
            for late in range(early + 1, window.intervals.stop):
                headroom = min(headroom, store.headroom(late - 1, _SPEND) / efficiency)
                now = hours[early] * min(load.limits[early] - powers[early], store.room(early, _SPEND, low, high))
                if min(now, headroom) <= _NOTHING:
                    break
                energy = min(now, headroom, hours[late] * min(powers[late], store.outputs[late]))
                if energy > _NOTHING:
                    store.move(early, late, energy, efficiency)
                    powers[early] += energy / hours[early]
                    powers[late] -= energy / hours[late]
                    headroom -= energy


def _at_the_price(sources: Sequence[_Source], t: int, price: float | None) -> Iterator[_Source]:
    return (each for each in sources if each.limits[t].cost.linear == price and each.price(t) is not None)
