"""Buses' plans taken together: as arrays to judge, as a report, and as a record of what was carried out."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from ...bus.messages import BusPlan
from ...dispatch.model.ac_flows import bus_fields
from ...dispatch.model.connection import without_connection
from ...dispatch.model.deferrable import clock_text
from ...dispatch.model.generator import Cost
from ...dispatch.model.horizon import Horizon
from ...dispatch.model.local_time import iso, parse_instant, wall_time, zone_named
from ...dispatch.model.problem import BusProblem
from ...framework.text import natural

Array = NDArray[np.float64]

_OPTIONAL = ("deferrable", "connection", "line_loss")  # which only a bus that has one reports
_KEYS = {"lambda": "price", **{key: key for key in ("demand", "output", "loss", "battery", "stored", *_OPTIONAL)}}
_ZERO_PRICE = 1e-4  # of the highest price, which is as near as a fleet settles
_NO_LACK = 1e-4  # of what a bus's deferrable loads need
_MAX_CARRIED = 200_000  # intervals of all buses


def table(plans: Sequence[BusPlan], key: str, count: int) -> Array:
    """One list of the plans, such as `output`, with a row for each bus and a column for each of `count` intervals."""
    return np.array([getattr(plan, key) or [0.0] * count for plan in plans], dtype=float).reshape(-1, count)


def shortfalls(plans: Sequence[BusPlan], count: int) -> Array:
    """The MW that each bus takes from the grid, in each interval."""
    taken = table(plans, "demand", count) + table(plans, "loss", count) - table(plans, "output", count)
    if any(plan.line_loss for plan in plans):
        taken += table(plans, "line_loss", count)
    return taken


def mismatches(plans: Sequence[BusPlan], count: int) -> Array:
    """The MW that the buses are short together, in each interval."""
    return shortfalls(plans, count).sum(axis=0)


def lengths(horizon: Horizon) -> Array:
    """The hours of each interval that a plan covers."""
    return horizon.hours * np.r_[horizon.share, np.ones(horizon.intervals - 1)]


def plan_cost(plans: Sequence[BusPlan], horizon: Horizon) -> float:
    """Over the horizon, in which the current interval counts only for what is left of it."""
    costs = table(plans, "cost", horizon.intervals)
    return horizon.hours * float(costs.sum() - (1 - horizon.share) * costs[:, 0].sum())


def _curtailed(plan: BusPlan, problem: BusProblem) -> list[float]:
    """The MW of free power, such as the sun's, that a bus leaves unused. Its free generators run before its others."""
    own = [without_connection(units, bool(plan.connection)) for units in problem.generators]
    free = [sum(g.high for g in units if g.max is not None and g.cost == Cost()) for units in own]
    if not (any(free) and plan.output and len(free) == len(plan.output)):
        return []
    others = np.sum([each or [0.0] * len(free) for each in (plan.battery, plan.connection)], axis=0)
    return np.maximum(np.array(free) - (np.array(plan.output) - others), 0.0).tolist()


def _lists(plan: BusPlan) -> dict[str, Any]:
    """A bus's entry in the report's `plan`. What does not apply is zeros, and what is private is None."""
    zeros = [0.0] * len(plan.price) if plan.demand else None
    lists = {name: getattr(plan, key) or zeros for name, key in _KEYS.items() if key not in _OPTIONAL}
    if plan.ac:
        states = [bus_fields(state) for state in plan.ac]
        lists |= {key: [state[key] for state in states] for key in ("voltage", "angle", "reactive", "reactive_lambda")}
    return lists | {key: getattr(plan, key) for key in _OPTIONAL if getattr(plan, key)}


def _burning_needed(plans: Mapping[str, BusPlan], problem_of: Callable[[str], BusProblem]) -> dict[str, float]:
    """The MW that each bus's batteries burn, where that is needed or pays.

    At a price of zero it costs nothing, so a plan may burn power that a free generator could as well not make.
    """
    burning = {name: plan.burning for name, plan in plans.items() if plan.burning}
    if not burning:
        return burning
    count = len(next(iter(plans.values())).price)
    own = list(plans.values())
    made = (table(own, "output", count) - table(own, "battery", count)).sum(axis=0)
    least = np.sum([[sum(g.low for g in units) for units in problem_of(name).generators] for name in plans], axis=0)
    zero = _ZERO_PRICE * max(float(np.nan_to_num(np.abs(table(own, "price", count))).max()), 1.0)

    def is_a_tie(name: str) -> bool:
        prices = np.array(plans[name].price, dtype=float)
        could_back_off = (made - least)[np.abs(prices) <= zero]
        return bool((prices >= -zero).all() and (could_back_off > _ZERO_PRICE * burning[name]).any())

    return {name: power for name, power in burning.items() if not is_a_tie(name)}


def _lacking(plans: Mapping[str, BusPlan], problem_of: Callable[[str], BusProblem]) -> dict[str, float]:
    """The MWh that each bus's deferrable loads will go without, where that is more than rounding."""
    lacking: dict[str, float] = {}
    for name, plan in plans.items():
        if not plan.deferrable:
            continue
        problem = problem_of(name)
        due = sum(window.least for load in problem.loads for window in load.windows)
        limits = map(sum, zip(*(load.limits for load in problem.loads), strict=True))
        powers = map(min, plan.deferrable, limits)
        given = sum(power * hours for power, hours in zip(powers, problem.lengths, strict=False))
        lack = max(due - given, 0.0) + sum(load.short for load in problem.loads)
        if lack > _NO_LACK * due + 1e-9:
            lacking[name] = lack
    return lacking


def plan_report(
    horizon: Horizon, plans: Mapping[str, BusPlan], problem_of: Callable[[str], BusProblem], *, detailed: bool = True
) -> dict[str, Any]:
    """The report's `plan`. `problem_of` gives a bus's data by its name, which tells what is curtailed."""
    own, count = list(plans.values()), horizon.intervals
    known = bool(own) and all(plan.demand for plan in own)
    buses = {name: _lists(plan) for name, plan in plans.items()}
    for name, plan in plans.items() if detailed else ():
        if plan.output and (curtailed := _curtailed(plan, problem_of(name))):
            buses[name]["curtailed"] = curtailed
    dates: dict[str, Any] = {}
    if horizon.dated:
        start = iso(horizon.begins(horizon.interval), horizon.zone)
        dates = {"start": start, "timezone": horizon.timezone, "elapsed": horizon.elapsed}
    return {
        **dates,
        "interval": horizon.interval,
        "step": horizon.step,
        "intervals": count,
        "cost": plan_cost(own, horizon) if known else None,
        "optimal_cost": None,
        "mismatch": mismatches(own, count).tolist() if known else None,
        "burning": {name: plan.burning for name, plan in plans.items() if plan.burning},
        "burning_needed": _burning_needed(plans, problem_of),
        "lacking": _lacking(plans, problem_of),
        "buses": buses,
    }


def clock_times(plan: Mapping[str, Any], intervals: Iterable[float]) -> list[str]:
    """The local times at which these intervals of a dated report's `plan` begin."""
    zone = zone_named(plan["timezone"])
    start = parse_instant(plan["start"], zone)
    return [clock_text(wall_time(start + (n - plan["interval"]) * plan["step"], zone)) for n in intervals]


class DispatchHistory:
    """What each bus has said that it carried out. The oldest intervals go first."""

    def __init__(self) -> None:
        self.intervals: dict[int, dict[str, BusPlan]] = {}
        self._size = 0

    def add(self, bus: str, carried: BusPlan) -> None:
        done = self.intervals.setdefault(carried.interval, {})
        self._size += bus not in done
        done[bus] = replace(carried, **{key: getattr(carried, key)[:1] for key in (*_KEYS.values(), "cost")})
        while self._size > _MAX_CARRIED:
            self._size -= len(self.intervals.pop(next(iter(self.intervals))))

    def report(self, hours: float, since: int = 0) -> dict[str, Any]:
        """A bus that did not carry out an interval has null there."""
        numbers = sorted(number for number in self.intervals if number >= since)
        rows = [{name: _lists(plan) for name, plan in self.intervals[number].items()} for number in numbers]
        plans = [plan for number in numbers for plan in self.intervals[number].values()]
        return {
            "intervals": numbers,
            "share": [max(plan.share for plan in self.intervals[number].values()) for number in numbers],
            "unagreed": [max(plan.unagreed or 0.0 for plan in self.intervals[number].values()) for number in numbers],
            "cost": hours * sum(plan.share * sum(plan.cost) for plan in plans)
            if all(plan.demand for plan in plans)
            else None,
            "buses": {
                name: {
                    key: [(row.get(name, {}).get(key) or [None])[0] for row in rows]
                    for key in _KEYS
                    if key not in _OPTIONAL or any(key in row.get(name, {}) for row in rows)
                }
                for name in sorted({name for row in rows for name in row}, key=natural)
            },
        }


class Timeline(NamedTuple):
    """What was carried out and then what is planned. Each table has a row for each bus, and NaN where none is known."""

    intervals: Array
    present: int  # the column of the current interval
    buses: list[str]
    tables: dict[str, Array]

    @classmethod
    def of(cls, plan: Mapping[str, Any], past: Mapping[str, Any]) -> "Timeline":
        """From a report's `plan` and its `carried_out`."""
        earlier = [n for n, number in enumerate(past["intervals"]) if number < plan["interval"]]
        buses = sorted({*plan["buses"], *past["buses"]}, key=natural)

        def row(bus: str, key: str) -> list[float | None]:
            done, planned = past["buses"].get(bus), plan["buses"].get(bus, {}).get(key)
            return [done[key][n] if done and key in done else None for n in earlier] + (
                planned or [None] * plan["intervals"]
            )

        numbers = [past["intervals"][n] for n in earlier] + [plan["interval"] + t for t in range(plan["intervals"])]
        tables = {
            key: np.array([row(bus, key) for bus in buses], dtype=float).reshape(-1, len(numbers))
            for key in (*_KEYS, "curtailed")
        }
        return cls(np.array(numbers, dtype=float), len(earlier), buses, tables)

    def total(self, key: str) -> Array:
        """A table's sum over the buses, in each interval."""
        known = np.isfinite(self.tables[key]).any(axis=0)
        return np.where(known, np.nansum(self.tables[key], axis=0), np.nan)

    def price_range(self) -> tuple[Array, Array]:
        """The lowest and the highest of the buses' prices, in each interval."""
        prices = self.tables["lambda"]
        return np.fmin.reduce(prices, axis=0, initial=np.nan), np.fmax.reduce(prices, axis=0, initial=np.nan)
