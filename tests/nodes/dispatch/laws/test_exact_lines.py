"""The exact law within line limits, and what the monitor makes of it."""

import dataclasses
import random

import meshed
import numpy as np
import pytest
import reference
from gridfleet.launch import load, read_recording, simulate, solve
from gridfleet.nodes.monitor.ui.screen import Screen
from harness import cli, in_order, kinds, write
from meshed import triangle
from msgspec.structs import replace
from oracle import random_grid
from virtual import Virtual, outputs_of

T = 0.005
# 1.3 times what a separate numpy model of the same method needs with no faults, 30% loss, and a delay of five periods.
QUICK = {"case3_lmbd": (73, 104, 520), "case5_pjm": (1001, 1924, 4420), "case14_ieee": (260, 416, 1534)}
SLOW = {"case30_as__api": (923, 1105, 5304), "case57_ieee__api": (1443, 2223, 7449), "case118_ieee": (1170, 1638, 6474)}


def periods_until_right(run, cost, since=0.0):
    demand = sum(bus["demand"] for bus in run.report["buses"].values())
    right = (np.abs(run.cost / cost - 1) <= 1e-4) & (np.abs(run.mismatch) <= 1e-4 * demand)
    right &= (np.abs(run.flows) <= 1.001 * run.limits).all(axis=1)
    assert right[-1] and run.report["state"] == "settled"
    return (run.time[np.flatnonzero(~right)[-1] + 1] - since) / T


@pytest.mark.parametrize("fault", range(3), ids=["clean", "loss", "delay"])
@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)])
def test_a_public_grid_settles_within_its_periods(name, fault):
    options = [{}, {"loss": 0.3}, {"delay": 5 * T}][fault]
    run = simulate(reference.pglib(name), network="dc", period=T, **options)
    assert periods_until_right(run, reference.DC_COSTS[name]) <= (QUICK | SLOW)[name][fault]


def wild_start(name, network, seed, **parameters):
    """A public grid's edges with no lines, and starting prices of up to ±10,000."""
    rng = random.Random(seed)
    topology = load(reference.pglib(name), network=network)
    buses = {n: replace(bus, lines=(), initial_lambda=rng.uniform(-1e4, 1e4)) for n, bus in topology.buses.items()}
    return dataclasses.replace(topology, buses=buses, law=replace(topology.law, parameters=parameters))


@pytest.mark.slow
def test_links_alone_settle_from_wild_starting_prices():
    report = simulate(wild_start("case118_ieee", "dc", 0), period=0.02).report
    assert kinds(report) == ["settled"]
    assert report["cost"] == pytest.approx(reference.CASES["case118_ieee"]["cost"], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("network", "parameters"), [("dc", {}), ("none", {"initial_cap": 32768})])
def test_a_wide_swing_dies_down_where_no_cap_holds_it(network, parameters):
    run = simulate(wild_start("case200_activ", network, 1, **parameters), period=T, duration=120 * T)
    assert np.abs(run.prices[-1]).max() < 1000


@pytest.mark.parametrize("name", [name for name, right in reference.expected("lines").items() if "flows" in right])
def test_the_fleet_meets_each_trap_of_the_model(name):
    right, report = (
        reference.expected("lines")[name],
        simulate(reference.INPUTS / f"lines/{name}.m", network="dc").report,
    )
    assert (report["state"], report["cost"]) == ("settled", pytest.approx(right["cost"], rel=1e-4))
    assert [line["flow"] for line in report["lines"]] == pytest.approx(right["flows"], abs=0.02)
    assert {n: bus["lambda"] for n, bus in report["buses"].items()} == pytest.approx(right["prices"], rel=1e-3)


@pytest.mark.parametrize("seed", [*range(10), *(pytest.param(n, marks=pytest.mark.slow) for n in range(10, 60))])
def test_a_random_meshed_grid_with_faults_and_unequal_periods(seed):
    rng = random.Random(seed)
    grid = meshed.with_lines(rng)
    for bus in grid["buses"].values():
        bus["period"] = rng.choice([0.02, 0.02, 0.03, 0.05])
    right = meshed.optimum(grid)
    report = simulate(write(grid), loss=0.1, jitter=0.02, seed=seed, duration=2000, until_settled=True).report
    assert report["state"] == ("settled" if right else "infeasible")
    if right:
        assert (report["cost"], report["overloads"]) == (pytest.approx(right[0], rel=1e-4, abs=1e-3), 0)


@pytest.mark.parametrize("seed", range(4))
def test_bent_losses_and_every_kind_of_cost(seed):
    grid = random_grid(random.Random(seed), mixed=True)
    grid["lines"] = [{"from": a, "to": b, "reactance": 0.1} for a, b in grid.pop("edges")]
    report = simulate(path := write(grid), period=0.02).report
    assert report["cost"] == pytest.approx(solve(path, network="none")["cost"], rel=1e-4)


@pytest.mark.parametrize(
    ("name", "factor"), [("case5_pjm", 1.5), pytest.param("case30_as__api", 1.1, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("telemetry", ["full", "price"])
def test_a_long_shortage_behind_a_line_is_reported_and_leaves_no_trace(name, factor, telemetry):
    case, cost = reference.pglib(name), reference.DC_COSTS[name]
    cold = periods_until_right(simulate(case, network="dc", period=T), cost)
    loads = {bus.id: bus.demand for bus in load(case).buses.values() if bus.demand}
    steps = [{"at": at, "bus": b, "demand": d * k} for at, k in ((1, factor), (21, 1)) for b, d in loads.items()]
    run = simulate(write({"case": str(case), "network": "dc", "telemetry": telemetry, "scenario": steps}), period=T)
    assert [stage["state"] for stage in run.report["stages"][1:]] == ["infeasible", "settled"]
    assert ("behind line" if telemetry == "full" else "shortage") in run.report["stages"][1]["summary"]
    if telemetry == "full":
        assert periods_until_right(run, cost, since=21) <= 3 * cold


def test_prices_alone_settle_although_they_differ_and_show_no_limit():
    fleet = Virtual(triangle(telemetry="price"))
    report = fleet.run(20)
    assert [bus["lambda"] for bus in report["buses"].values()] == pytest.approx([10, 20, 30], rel=1e-3)
    assert (kinds(report), report["overloads"]) == (["settled"], None)
    assert report["lines"][1] == {"from": "c", "to": "a", "flow": None, "limit": None}
    assert not any(word in payload for _, payload in fleet.heard for word in (b"limit", b"reactance", b"flows"))


def test_a_limit_changes_from_either_end_and_the_tighter_holds():
    fleet = Virtual(triangle())
    for bus, setting, value, first in [
        ("a", "limit/c", "-20%", 30),
        ("c", "limit/a", "inf", 30),
        ("a", "limit/c", "100000 kW", 90),
        ("c", "limit/a", "45", 45),
    ]:
        assert fleet.command(bus, setting, value)["ok"]
        report = fleet.run(15)
        assert outputs_of(report) == pytest.approx({"a": first, "b": 90 - first, "c": 0}, abs=0.01)
    assert (report["lines"][1]["limit"], report["state"]) == (45, "settled")
    assert [k for k in kinds(report) if k in ("congested", "relieved")] == ["congested", "relieved", "congested"]
    for setting, value in (("limit/c", "-1"), ("limit/z", "5"), ("limit/c", "nan"), ("limit/b", "+5%")):
        assert not fleet.command("a", setting, value)["ok"]


def test_a_plain_edge_can_be_given_a_limit():
    fleet = Virtual(triangle(lines=[], edges=[["a", "c"], ["b", "c"]], network="dc"))
    fleet.command("c", "limit/a", "70")
    assert outputs_of(fleet.run(15)) == pytest.approx({"a": 70, "b": 20, "c": 0}, abs=0.01)


def test_a_dead_edge_is_an_open_line_and_a_bus_may_leave_and_join():
    fleet = Virtual(triangle())
    fleet.command("a", "link/b", "false")
    report = fleet.run(15)
    assert [(x["from"], x["flow"]) for x in report["lines"]] == [
        ("c", pytest.approx(-50, abs=0.01)),
        ("b", pytest.approx(40, abs=0.01)),
    ]
    fleet.command("b", "online", "false")
    assert fleet.run(15)["summary"] == "Infeasible: 40.0 MW short at bus c, behind line a–c"
    fleet.command("b", "online", "true")
    fleet.command("a", "link/b", "true")
    assert outputs_of(fleet.run(15)) == pytest.approx({"a": 60, "b": 30, "c": 0}, abs=0.01)


def test_an_end_that_does_not_know_a_line_leaves_it_to_the_other():
    fleet = Virtual(triangle())
    del fleet.nodes[0].optimiser.site.lines["c"]
    assert outputs_of(fleet.run(30)) == pytest.approx({"a": 60, "b": 30, "c": 0}, abs=0.01)


def test_a_leaf_that_takes_exactly_its_lines_limit_is_feasible():
    grid = triangle(lines=[{"from": "a", "to": "c", "reactance": 0.1, "limit": 90}], edges=[["a", "b"]])
    report = simulate(write(grid)).report
    assert (report["state"], report["cost"]) == ("settled", pytest.approx(900, rel=1e-4))


def test_a_fleet_that_creeps_is_not_called_settled():
    # Balance comes at once, but at this gain the shift from b to the cheaper a takes hours.
    grid = triangle(law={"name": "exact", "gain": 0.002, "stiffness": 1e-3, "start_price": 10.005})
    grid["buses"]["b"]["demand"] = grid["buses"]["c"].pop("demand")
    grid["buses"]["b"]["generators"][0]["cost"]["linear"] = 10.01
    del grid["lines"][1]["limit"]
    report = simulate(write(grid), duration=30).report
    assert abs(report["mismatch"]) < 1e-3 and report["cost"] > 900.2
    assert kinds(report) == []


@pytest.mark.slow
def test_the_example_binds_trips_and_restores_a_line_and_replays_alike():
    run = simulate("congested", record="run.mcap")
    assert in_order(["settled", "changed", "congested", "settled", "changed", "settled"], kinds(run.report))
    assert run.lines[1] == ("dam", "city") and run.flows[-1, 1] == pytest.approx(90, abs=0.01)
    assert np.isnan(run.flows[(run.time > 17) & (run.time < 24), 2]).all()
    again = read_recording("run.mcap")
    assert (again.report["events"], again.report["lines"]) == (run.report["events"], run.report["lines"])
    cli("plot", "run.mcap", "-o", "run.svg")
    with open("run.svg") as picture:
        assert "flow (MW)" in picture.read()


def test_the_screen_shows_the_most_loaded_lines_and_the_chosen_buss():
    fleet = Virtual(triangle())
    fleet.run(15)
    screen = Screen(fleet.tracker, "here")
    text = "\n".join(line.plain for line in screen.draw(120, 30, 0.0))
    assert "a→c" in text and "50.00     50 FULL" in text
    screen.chosen = "c"
    assert "imports 50.00 of 50 MW" in "\n".join(line.plain for line in screen.draw(120, 30, 0.0))
