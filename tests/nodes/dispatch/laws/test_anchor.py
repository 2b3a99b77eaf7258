"""What docs/laws.md proves of the anchor, and that tuning does not depend on the units of money or power."""

import copy
import random

import meshed
import numpy as np
import pytest
import reference
from gridfleet.launch import load, simulate, solve
from gridfleet.launch.study.tuning import plan
from gridfleet.nodes.dispatch import Exact, Site, Supply
from gridfleet.nodes.dispatch.model.lines import corridors
from harness import write
from oracle import random_grid


def steps(topology):
    """Synchronous steps with fixed gains. After each, every wave and anchor with its weight."""
    planned, laws, sites = plan(topology), {}, {}
    for name, bus in topology.buses.items():
        lines = corridors(name, bus.lines) if topology.network == "dc" else None
        sites[name] = Site(bus.demand, Supply(bus.generators), 1.0, lines)
        laws[name] = Exact(**planned.parameters[name] | {"usual_price": 1e8, "price_cap": 1e8, "adaptive": 0}).place(
            sites[name]
        )
    law = laws[name]
    yield law.damping / law.tracking
    while True:
        heard = {n: {other: laws[other].message(n) for other in bus.neighbours} for n, bus in topology.buses.items()}
        rows = []
        for name, law in laws.items():
            law.price = law.step(sites[name], heard[name]).price
            rows += [(wave.value, wave.anchor, law.gain) for wave in law.waves.values()]
            for half in law.line_ends.all.values() if law.line_ends else ():
                rows += [(w.value, w.anchor, gain) for w, gain in ((half.price, half.rho), (half.angle, half.sigma))]
        yield np.array(rows).T


@pytest.mark.parametrize("lines", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_v_never_rises(seed, lines):
    rng = random.Random(seed)
    while lines and not meshed.optimum(grid := meshed.with_lines(rng, mixed=False)):
        pass
    run = steps(load(write(grid if lines else random_grid(rng, mixed=True))))
    c, history = next(run), [next(run)]
    while len(history) < 150 or np.abs(history[-1] - history[-50]).max() > 1e-9:
        history.append(next(run))
    fixed, _, weights = history[-1]
    v = np.array([weights @ ((y - fixed) ** 2 + c * (anchor - fixed) ** 2) for y, anchor, _ in history[:150]])
    assert (np.diff(v) <= 1e-9 * v[0]).all()
    assert v[-1] < v[0] / 2


def periods(grid):
    """Until the outputs stay within 0.01% of the demand of where they end, which must be the optimum."""
    run = simulate(path := write(grid), period=0.05)
    assert (run.report["state"], run.report["cost"]) == ("settled", pytest.approx(solve(path)["cost"], rel=1e-4))
    demand = sum(abs(bus["demand"]) for bus in grid["buses"].values())
    return np.flatnonzero(np.abs(run.outputs - run.outputs[-1]).sum(axis=1) > 1e-4 * demand)[-1]


@pytest.mark.parametrize("seed", range(8))
def test_the_units_of_money_and_power_do_not_change_the_pace(seed):
    grid = random_grid(random.Random(seed), mixed=False)

    def changed(add=0.0, money=1.0, power=1.0):
        other = copy.deepcopy(grid)
        for bus in other["buses"].values():
            bus["demand"] *= power
            for unit in bus["generators"]:
                linear, quadratic = unit["cost"]["linear"] * money + add, unit["cost"]["quadratic"] * money / power
                unit |= {"min": unit["min"] * power, "max": unit["max"] * power, "loss": {}}
                unit["cost"] = {"linear": linear, "quadratic": quadratic}
        return periods(other)

    counts = [changed(), changed(add=1.5e6), changed(money=1e4), changed(money=1e-3), changed(power=1e-3)]
    assert max(counts) <= 2 * min(counts)


@pytest.mark.parametrize("telemetry", ["full", "price"])
def test_high_and_nearly_equal_costs(telemetry):
    grid = {"case": str(reference.INPUTS / "other/dear.yaml"), "telemetry": telemetry}
    report = simulate(write(grid), duration=5, until_settled=True).report
    # a runs at its 100 MW, and b gives the other 30.
    assert (report["state"], report["buses"]["c"]["lambda"]) == ("settled", pytest.approx(150_004.2, abs=1e-3))
