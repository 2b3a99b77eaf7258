"""Each device's plan against a general solver, scipy's SLSQP."""

import random

import numpy as np
import pytest
from gridfleet.nodes.dispatch import Cost, Generator, Loss
from gridfleet.nodes.dispatch.laws.exact.horizon.devices import plan_battery, plan_load, plan_ramp
from gridfleet.nodes.dispatch.model.battery import Battery
from gridfleet.nodes.dispatch.model.deferrable import Deferrable
from gridfleet.nodes.dispatch.model.local_time import zone_named
from gridfleet.nodes.dispatch.model.problem import Ramp
from scipy.optimize import LinearConstraint, milp, minimize


def least(objective, start, constraints, bounds):
    """The best feasible end of three starts, since SLSQP can lose its way on a processor's rounding."""
    problem = {"constraints": constraints, "bounds": bounds, "options": {"ftol": 1e-13, "maxiter": 500}}
    ends = [minimize(objective, start + nudge, method="SLSQP", **problem) for nudge in (0, 0.01, 0.1)]
    return min(end.fun for end in ends if all(np.min(rule.residual(end.x)) > -1e-9 for rule in constraints))


@pytest.mark.parametrize("seed", range(60))
def test_a_batterys_plan(seed):
    rng = random.Random(seed)
    count, hours, size = rng.randint(1, 9), rng.choice([0.25, 1, 2]), rng.uniform(0.5, 6)
    taken, given = (rng.choice([1, 0.95, 0.5]) for _ in range(2))
    initial = rng.choice([size, rng.uniform(0.1, 1) * size])
    battery = Battery(
        rng.uniform(0.5, 3), size, initial, initial * rng.choice([0, 1]), rng.choice([0, 0.1]) * size, taken, given
    )
    waves = np.array([rng.choice([0, rng.uniform(-30, 5), rng.uniform(0, 40)]) for _ in range(count)])
    gains = np.array([rng.uniform(0.02, 1) for _ in range(count)])
    x = np.array(plan_battery(battery, [hours] * count, waves.tolist(), gains.tolist()))

    def objective(x):
        return x @ (x / (2 * gains) - waves)

    # The variables are discharge and then charge.
    floors = np.r_[[battery.min_energy] * (count - 1), max(battery.final, battery.min_energy)]
    sums = hours * np.tri(count)
    rules = [
        LinearConstraint(np.hstack([-sums / given, sums * taken]), floors - initial - 1e-12, size - initial),
        LinearConstraint(np.hstack([np.eye(count)] * 2), -np.inf, battery.power),
    ]
    best = least(lambda v: objective(v[:count] - v[count:]), np.zeros(2 * count), rules, [(0, None)] * 2 * count)
    assert objective(x) == pytest.approx(best, abs=1e-6)
    levels = np.array(battery.stored(x.tolist(), [hours] * count))
    assert (floors - 1e-9 <= levels).all() and (levels <= size).all() and (np.abs(x) <= battery.power).all()
    change, out = np.diff(levels, prepend=initial) / hours, np.maximum(x, 0)
    spare = (battery.power - np.abs(x)) / 2
    plain = (out - x) * taken - out / given
    assert (change <= plain + 1e-9).all() and (change >= plain - spare * (1 / given - taken) - 1e-9).all()


@pytest.mark.parametrize("seed", range(60))
def test_a_ramped_generators_plan(seed):
    rng = random.Random(seed)
    count, ramp = (
        rng.randint(1, 9),
        Ramp(rng.choice([0, 0.25, 1, 3]) * rng.random(), rng.choice([None, rng.uniform(2, 4)])),
    )
    kind, slopes = rng.choice(["quadratic", "linear", "points", "cubic", "lossy", "endless"]), [5, 12, 30]
    loss = Loss(0.1, 0.03, 0.01 * (kind == "lossy"))
    units = []
    for _ in range(count):
        cost = Cost(0, rng.uniform(1, 20), (kind != "linear") * 0.5, (kind == "cubic") * 0.1)
        cost = Cost(points=((0, 0), (3, 15), (5, 39), (8, 129))) if kind == "points" else cost
        units.append(
            Generator(*((None, None) if kind == "endless" else (rng.uniform(0, 2), rng.uniform(4, 9))), cost, loss)
        )
    waves = np.array([rng.uniform(20 if kind == "lossy" else -20, 60) for _ in range(count)])
    gains, x = np.array([rng.uniform(0.2, 1) for _ in range(count)]), [3.0] * count
    for _ in range(60 if kind in ("cubic", "lossy") else 1):
        x = plan_ramp(units, ramp, waves.tolist(), gains.tolist(), x)

    def objective(v):
        x, net = v[:count], v[:count] - loss(v[:count])
        costs = v[count:] if kind == "points" else [g.cost(each) for g, each in zip(units, x, strict=True)]
        return sum(costs) + net @ (net / (2 * gains) - waves)

    eye = np.eye(count, 2 * count)
    steps, start = np.diff(eye, axis=0, prepend=0), np.eye(count)[0] * (ramp.start or 0)
    room = np.r_[1e6 if ramp.start is None else ramp.limit + 1e-12, [ramp.limit + 1e-12] * (count - 1)]
    rules = [LinearConstraint(steps, start - room, start + room)]
    for slope, offset in zip(slopes, (0, -21, -111), strict=True) if kind == "points" else ():
        rules.append(LinearConstraint(np.eye(count, 2 * count, count) - slope * eye, offset, np.inf))
    bounds = [(g.min, g.max) for g in units] + [(0, 1e3)] * count
    best = least(objective, np.r_[[ramp.start or 3] * count, [200] * count], rules, bounds)
    assert objective(np.r_[x, [g.cost(each) for g, each in zip(units, x, strict=True)]]) == pytest.approx(
        best, abs=1e-5
    )
    assert (np.abs(steps[:, :count] @ x - start) <= room + 1e-9).all()
    assert all(g.low <= each <= g.high for g, each in zip(units, x, strict=True))


@pytest.mark.parametrize("seed", range(40))
def test_a_worn_battery_with_its_own_charging_power_and_a_short_first_interval(seed):
    rng = random.Random(seed)
    count, size, power = rng.randint(1, 8), rng.uniform(0.5, 6), rng.uniform(0.5, 3)
    hours = np.array([rng.uniform(0.02, 1), *[1.0] * (count - 1)]) * rng.choice([0.25, 1])
    taken, given = (rng.choice([1, 0.9, 0.6]) for _ in range(2))
    charge, top, wear = rng.uniform(0.2, 3), rng.uniform(0.7, 1) * size, rng.choice([0, 1, 8])
    initial = rng.uniform(0.1, 0.7) * size
    battery = Battery(power, size, initial, initial, 0.1 * size, taken, given, charge, top, wear)
    waves = np.array([rng.choice([rng.uniform(-40, 5), rng.uniform(0, 40)]) for _ in range(count)])
    gains = np.array([rng.uniform(0.02, 1) for _ in range(count)])
    x = np.array(plan_battery(battery, hours.tolist(), waves.tolist(), gains.tolist()))

    def objective(v):
        """The variables are discharge and then charge."""
        net = v[:count] - v[count:]
        return hours @ (net * (net / (2 * gains) - waves) + wear * v[:count])

    floors = np.r_[[0.1 * size] * (count - 1), initial]
    sums = np.tri(count) * hours
    rules = [
        LinearConstraint(np.hstack([-sums / given, sums * taken]), floors - initial - 1e-12, top - initial),
        LinearConstraint(np.hstack([np.eye(count) / power, np.eye(count) / charge]), -np.inf, 1),
    ]
    best = least(objective, np.zeros(2 * count), rules, [(0, None)] * 2 * count)
    # The least wear with which these net outputs keep every rule.
    nets = LinearConstraint(np.hstack([np.eye(count), -np.eye(count)]), x - 1e-9, x + 1e-9)
    loose = [LinearConstraint(rule.A, rule.lb - 1e-8, rule.ub + 1e-8) for rule in rules]
    split = milp(np.r_[hours, np.zeros(count)], constraints=[nets, *loose])
    assert split.success
    assert objective(split.x) == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("seed", range(40))
def test_a_deferrable_loads_plan_across_midnight(seed):
    rng = random.Random(seed)
    now, opens, closes = rng.uniform(14, 23), rng.uniform(18, 23.5), rng.uniform(24.5, 31)  # in hours
    edges = np.array([now, *range(int(now) + 1, int(now) + 1 + rng.randint(8, 14))], float)
    hours, power = np.diff(edges), rng.uniform(1, 4)
    load = Deferrable(rng.uniform(0.1, 1.2) * power * (closes - opens), power, opens * 3600, (closes - 24) * 3600)
    problem = load.problem(86400 * 1000 + now * 3600, hours.tolist(), zone_named("UTC"))
    waves = np.array([rng.uniform(-10, 40) for _ in hours])
    gains = np.array([rng.uniform(0.02, 1) for _ in hours])
    x = np.array(plan_load(problem, hours.tolist(), waves.tolist(), gains.tolist()))

    limits = power * np.maximum(np.minimum(edges[1:], closes) - np.maximum(edges[:-1], opens), 0) / hours
    most = min(load.energy, limits @ hours)
    needed = min(max(load.energy - power * max(closes - edges[-1], 0), 0), most)

    def objective(v):
        return hours @ (v * (v / (2 * gains) + waves))

    rule = LinearConstraint(hours[None], needed - 1e-9, most + 1e-9)
    best = least(objective, limits * most / (limits @ hours or 1), [rule], [(0, limit) for limit in limits])
    assert objective(x) == pytest.approx(best, abs=1e-5)
    assert needed - 1e-7 <= x @ hours <= most + 1e-7 and (x >= 0).all() and (x <= limits + 1e-7).all()
