"""Breaking ties moves a battery to the earliest of equally good intervals, at the same cost and balance."""

import random

import numpy as np
import pytest
from gridfleet.nodes.dispatch.central.optimum import solve_island
from gridfleet.nodes.dispatch.model.battery import Battery
from gridfleet.nodes.dispatch.model.generator import Cost, Generator
from gridfleet.nodes.dispatch.model.problem import BusProblem, BusSchedule
from gridfleet.nodes.dispatch.model.ties import with_ties_broken


def house(demands, suns, buys, sell, battery, share=1.0, exports=9.0):
    generators = [
        (Generator(0, sun), Generator(0, 9, Cost(linear=buy)), Generator(-exports, 0, Cost(linear=min(sell, buy))))
        for sun, buy in zip(suns, buys, strict=True)
    ]
    return BusProblem(demands, generators, {}, [battery], 1.0, 0, share)


def broken(problem, schedule=None):
    schedule = schedule or solve_island({"a": problem}, None).buses["a"]
    return schedule, with_ties_broken({"a": problem}, {"a": schedule}, "a")["a"]


def test_the_sun_is_stored_first_and_the_grid_is_used_last():
    battery = Battery(3, 4, 0, 0, 0, 1.0, 0.5)
    _, after = broken(house([1, 1, 1, 1, 1, 1], [5, 5, 5, 0, 0, 0], [300] * 6, 50, battery))
    assert after.batteries[0] == pytest.approx([-3, -1, 0, 1, 1, 0], abs=1e-4)


def test_cheap_power_is_bought_at_the_last_and_a_dearer_hour_is_never_taken_for_a_tie():
    battery = Battery(3, 4, 0, 0, 0, 0.8, 1.0)
    _, after = broken(house([0, 0, 0, 0, 3, 1], [0] * 6, [100, 100, 100, 100.01, 400, 400], 0, battery))
    assert after.batteries[0] == pytest.approx([0, -2, -3, 0, 3, 1], abs=1e-2)


def test_a_battery_on_another_bus_takes_the_sun_too():
    grid = house([0, 0, 2], [2, 2, 0], [300] * 3, 50, None)._replace(batteries=())
    barn = BusProblem([0] * 3, [()] * 3, {}, [Battery(3, 4, 0, 0, 0, 1.0, 1.0, wear=1)])
    late = {
        "a": BusSchedule([50] * 3, [[2, 0, -2], [2, 0, 0], [0, 0, 0]]),
        "b": BusSchedule([50] * 3, [[]] * 3, [[0, -2, 2]]),
    }
    after = with_ties_broken({"a": grid, "b": barn}, late, "a")
    assert after["b"].batteries == [[-2, 0, 2]] and after["a"].outputs == [[2, 0, 0], [2, 0, -2], [0, 0, 0]]


@pytest.mark.parametrize("seed", range(40))
def test_cost_balance_and_limits_stay_and_no_more_is_bought_at_first(seed):
    dice = random.Random(seed)
    efficiency = dice.choice([1.0, 0.9])
    battery = Battery(3, 8, dice.uniform(1, 8), 2, 1, efficiency, efficiency, dice.choice([None, 2]), 7.5, seed % 2 * 9)
    suns = [dice.choice([0, 4, 7]) for _ in range(8)]
    buys = [dice.choice([200, 300, 300, -40 * (seed % 5 == 0) + 100 * (seed % 5 > 0)]) for _ in suns]
    demands = [dice.uniform(0, 3) for _ in suns]
    problem = house(demands, suns, buys, dice.choice([0, 50]), battery, dice.choice([1, 0.2]), dice.choice([0, 2, 9]))
    before, after = broken(problem)
    hours = problem.lengths
    assert np.dot(after.costs(problem), hours) == pytest.approx(np.dot(before.costs(problem), hours), abs=0.02)
    assert [after.net(problem, t) for t in range(8)] == pytest.approx([0] * 8, abs=1e-5)
    for generators, outputs in zip(problem.generators, after.outputs, strict=True):
        assert all(g.low - 1e-6 <= x <= g.high + 1e-6 for g, x in zip(generators, outputs, strict=True))
    if min(buys) > 0:
        levels = battery.initial + np.cumsum(np.multiply(hours, list(map(battery.intake, after.batteries[0]))))
        wasted = levels - battery.stored(before.batteries[0], hours)  # where spare sun was burnt for nothing
        assert min(levels) >= 1 - 1e-4 and levels[-1] >= 2 - 1e-4
        assert max(levels) <= battery.top + 1e-4 or wasted[-1] > 1e-4
    assert all(-battery.most_charge - 1e-6 <= x <= 3 + 1e-6 for x in after.batteries[0])
    assert after.outputs[0][1] <= before.outputs[0][1] + 1e-9
