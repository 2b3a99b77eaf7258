import random

import numpy as np
import pytest
import reference
from gridfleet.launch import TopologyError, load, simulate, solve
from harness import kinds, write
from oracle import cost_of, loss_of, random_grid, unit


def pair(demand, *generators):
    buses = {str(n): {"generators": [generator]} for n, generator in enumerate(generators)}
    return write({"buses": buses | {"load": {"demand": demand}}, "edges": [[name, "load"] for name in buses]})


def both(path):
    return solve(path), simulate(path, until_settled=True).report


@pytest.mark.parametrize("number", range(3))
def test_textbook_cases(number):
    case = reference.TEXTBOOK[number]
    published, path = case["published"], pair(case["demand"], *case["generators"])
    for report in (solve(path), simulate(path, duration=5).report):
        buses = [bus for name, bus in report["buses"].items() if name != "load"]
        assert [bus["output"] for bus in buses] == pytest.approx(published["outputs"], abs=case["tolerance_mw"])
        found = {"cost": report["cost"], "lambda": buses[0]["lambda"], "loss": sum(bus["loss"] for bus in buses)}
        for key in published.keys() & found.keys():
            assert found[key] == pytest.approx(published[key], abs=0.005)


@pytest.mark.parametrize(
    ("demand", "generators", "price", "cost"),
    [
        (90, [{"max": 60, "cost": {"linear": 5}}, {"max": 120, "cost": {"linear": 5}}], 5, 450),
        (30, [{"max": 60}, {"max": 60, "cost": {"linear": 5}}], 0, 0),
        (30, [{"max": 60, "cost": {"linear": -8, "quadratic": 0.1}}], -2, -150),
        (10, [{"max": 60, "cost": {"linear": 5}}, {"min": -20, "max": 0, "cost": {"linear": 9}}], 5, -30),
        (500, [{"max": "inf", "cost": {"quadratic": 0.5}}, {"max": 100, "cost": {"linear": 1}}], 400, 80100),
        (70, [{"min": "-inf", "max": "inf", "cost": {"linear": 1}}] * 2, 1, 70),
        (10, [{"max": 50, "cost": {"cubic": 0.01}}], 3, 10),
        (45, [{"max": 50, "cost": {"points": [[10, 100], [20, 150], [30, 250]]}}], 10, 400),
        (90, [{"max": 200, "cost": {"linear": 8}, "loss": {"quadratic": 0.001}}], 10, 800),
        (40, [{"min": 15, "max": 15, "cost": {"constant": 7}}, unit(100, 2)], 4.5, 88.25),
    ],
    ids=["tied", "zero", "negative", "load", "unbounded", "free", "cubic", "points", "lossy", "fixed"],
)
def test_generators_as_they_really_are(demand, generators, price, cost):
    for report in both(pair(demand, *generators)):
        assert report["state"] == "settled"
        assert report["buses"]["load"]["lambda"] == pytest.approx(price, rel=1e-3, abs=1e-4)
        assert report["cost"] == pytest.approx(cost, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize(
    ("bus", "state"),
    [({"demand": 5, "generators": [unit(9, 1)]}, "settled"), ({}, "settled"), ({"demand": 5}, "infeasible")],
)
def test_a_bus_alone(bus, state):
    assert [report["state"] for report in both(write({"buses": {"1": bus}}))] == [state, state]


def test_what_is_not_convex_or_has_no_optimum_is_refused():
    with pytest.raises(TopologyError, match="not convex"):
        load(pair(5, {"max": 50, "cost": {"linear": -1}, "loss": {"quadratic": 0.001}}))
    with pytest.raises(ValueError, match="no optimum"):
        solve(pair(5, {"max": "inf", "cost": {"linear": 1}}, {"min": "-inf", "max": 0, "cost": {"linear": 2}}))
    with pytest.raises(ValueError, match=r"generator 1 of bus 1: .*--law exact"):
        simulate(pair(5, unit(9, 1), {"max": 9, "cost": {"linear": 1}}), law="lee-shim")


@pytest.mark.parametrize("seed", range(60))
def test_solve_meets_the_optimality_conditions_and_exact_agrees(seed):
    grid = random_grid(random.Random(seed), mixed=True)
    best, fleet = both(write(grid))
    price, supplied, scale = best["buses"]["0"]["lambda"], 0.0, 0.0
    for name, bus in grid["buses"].items():
        for generator, x in zip(bus["generators"], best["buses"][name]["outputs"] or [], strict=True):
            profit = [
                price * (y - loss_of(generator, y)) - cost_of(generator, y)
                for y in (x, *np.linspace(generator["min"], generator["max"], 200))
            ]
            assert generator["min"] <= x <= generator["max"]
            assert profit[0] >= max(profit) - 1e-7
            supplied, scale = supplied + x - loss_of(generator, x), scale + abs(cost_of(generator, x))
    assert supplied == pytest.approx(sum(bus["demand"] for bus in grid["buses"].values()), abs=1e-8)
    assert kinds(fleet) == ["settled"]
    assert fleet["cost"] == pytest.approx(best["cost"], abs=1e-4 * max(scale, 1))
