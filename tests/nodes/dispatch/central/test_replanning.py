"""A program that is kept between plans, against the same problem formulated anew for another solver."""

import math
import random

import numpy as np
import pytest
from gridfleet.nodes.dispatch.central import replanning
from gridfleet.nodes.dispatch.central.optimum import solve_island
from gridfleet.nodes.dispatch.central.replanning import BusSeries, Replanner
from gridfleet.nodes.dispatch.model.battery import Battery
from gridfleet.nodes.dispatch.model.deferrable import Deferrable
from gridfleet.nodes.dispatch.model.generator import Cost, Generator, Loss
from gridfleet.nodes.dispatch.model.lines import Corridor
from gridfleet.nodes.dispatch.model.local_time import zone_named
from gridfleet.nodes.dispatch.model.problem import BusProblem, Ramp

COUNT = 8
HOURS = 3.0


def random_bus(dice, curves, t, *, car):
    def rows(low, high):
        return np.array([[dice.uniform(low, high) for _ in range(COUNT)] for _ in curves])

    highs = rows(3, 6)
    highs[-1, dice.randrange(COUNT)] = 0.0  # so that it is fixed in one interval
    battery = Battery(1.0, 6.0, dice.uniform(0, 6), 3.0, 0.5, 0.9, 0.95, wear=3.0)
    load = Deferrable(dice.uniform(1, 4), 1.0, 18 * 3600, 7 * 3600)
    loads = [load.problem(t * HOURS * 3600, [HOURS] * COUNT, zone_named("UTC"))] * car
    return BusSeries(rows(0.5, 1.2)[0], 0 * highs, highs, rows(20, 200), [battery], loads)


def written_out(curves, series):
    def generator(n, t):
        cost = curves[n].cost
        cost = Cost(linear=series.prices[n, t], quadratic=cost.quadratic)
        return Generator(series.lows[n, t], series.highs[n, t], cost, curves[n].loss)

    generators = [[generator(n, t) for n in range(len(curves))] for t in range(COUNT)]
    return BusProblem(list(series.demands), generators, series.ramps, series.batteries, HOURS, loads=series.loads)


@pytest.mark.parametrize("kind", ["one balance", "a link", "curved", "ramp"])
def test_each_plan_is_that_of_a_fresh_solve(kind, monkeypatch):
    dice = random.Random(kind)
    curves = {
        "a": [Generator(), Generator(loss=Loss(0.01, 0.1))],
        "b": [Generator(), Generator(cost=Cost(quadratic=9.0 * (kind == "curved")))],
    }
    corridors = {("a", "b"): Corridor(0.0, 0.0, -0.3, 0.3)} if kind == "a link" else None
    if kind in ("one balance", "a link"):
        monkeypatch.delattr(replanning, "solve_island")  # so that it cannot fall back on it
    replanner = Replanner(curves, HOURS, corridors)
    for t in range(20 if kind in ("one balance", "a link") else 3):
        series = {name: random_bus(dice, own, t, car=name == "b") for name, own in curves.items()}
        if kind == "ramp":
            series["a"] = series["a"]._replace(ramps={0: Ramp(0.2, 1.0)})
        expected = solve_island({name: written_out(curves[name], own) for name, own in series.items()}, corridors).buses
        plan = replanner.plan(series)
        for name, own in plan.items():
            assert own.outputs == pytest.approx(expected[name].outputs[0], abs=1e-4)
            assert own.overdrawn == pytest.approx(0.0, abs=1e-9)
        for part in "batteries", "loads":  # which bus's battery gives may be a tie, and their sum is not
            total = sum(powers[0] for schedule in expected.values() for powers in getattr(schedule, part))
            assert sum(sum(getattr(own, part)) for own in plan.values()) == pytest.approx(total, abs=1e-4)


@pytest.mark.parametrize("quadratic", [0.0, 1.0])
def test_in_a_shortage_the_battery_gives_all_and_the_load_waits_before_anything_is_overdrawn(quadratic):
    replanner = Replanner({"a": [Generator(cost=Cost(quadratic=quadratic))]}, 1.0, None)
    battery = Battery(1.0, 4.0, 4.0, 0.0, 0.0, 1.0, 1.0)
    load = Deferrable(1.0, 1.0, 0, 3600).problem(0.0, [1.0, 1.0], zone_named("UTC"))
    series = BusSeries(
        np.array([5.0, 1.0]), np.zeros((1, 2)), np.full((1, 2), 3.0), np.full((1, 2), 50.0), [battery], [load]
    )
    (plan,) = replanner.plan({"a": series}).values()
    assert [*plan.outputs, *plan.batteries, *plan.loads, plan.overdrawn] == pytest.approx([3, 1, 0, 1], abs=1e-5)


def test_a_surplus_that_nothing_can_take_is_negative():
    replanner = Replanner({"a": [Generator()]}, 1.0, None)
    series = BusSeries(np.array([-2.0]), np.array([[-0.5]]), np.array([[math.inf]]), np.array([[50.0]]))
    assert replanner.plan({"a": series})["a"].overdrawn == pytest.approx(-1.5)
