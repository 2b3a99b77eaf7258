"""`network: dc-losses`, in the central solver and in the fleet."""

import json
import random

import lossy
import numpy as np
import pytest
import reference
from gridfleet.launch import load, read_recording, simulate, solve
from gridfleet.nodes.monitor.ui.screen import Screen
from harness import cli, kinds, write
from lossy import radial
from virtual import Virtual, outputs_of

T = 0.005
QUICK = ("case3_lmbd", "case5_pjm", "case14_ieee")


def test_a_price_includes_the_marginal_loss():
    for report in (solve(write(radial())), simulate(write(radial())).report):
        assert (report["state"], report["network"]) == ("settled", "dc-losses")
        assert (report["cost"], report["line_losses"]) == pytest.approx((1050, 10), rel=1e-4)
        assert report["buses"]["town"]["lambda"] == pytest.approx(11 / 0.9, rel=1e-4)
        assert (report["lines"][0]["flow"], report["lines"][0]["loss"]) == pytest.approx((100, 10), rel=1e-4)
        assert abs(report["mismatch"]) < 3e-3 and "the lines lose 10.0 MW" in report["summary"]


def test_dc_ignores_resistances():
    report = simulate(write(radial()), network="dc").report
    assert report["cost"] == pytest.approx(950, rel=1e-4)
    assert "line_losses" not in report and "loss" not in report["lines"][0]


@pytest.mark.parametrize("name", reference.LOSSY)
def test_solve_gives_a_public_grids_cost(name):
    report, right = solve(reference.pglib(name), network="dc-losses"), reference.LOSSY[name]
    assert report["cost"] == pytest.approx(right.cost, rel=1e-6)
    assert (report["line_losses"], report["overloads"]) == (pytest.approx(right.line_losses, rel=1e-3), 0)


def test_a_negative_price_burns_nothing_and_makes_the_optimum_a_local_one():
    report = solve(reference.pglib("case300_ieee"), network="dc-losses")
    assert report["cost"] == pytest.approx(539_617, abs=0.5) and "local optimum" in report["summary"]


@pytest.mark.parametrize("loss", [0, 0.3])
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n not in QUICK)) for n in reference.LOSSY]
)
def test_the_fleet_settles_a_public_grid_within_its_periods(name, loss):
    right = reference.LOSSY[name]
    run = simulate(reference.pglib(name), network="dc-losses", period=T, loss=loss)
    demand = sum(bus["demand"] for bus in run.report["buses"].values())
    there = (np.abs(run.cost / right.cost - 1) <= 1e-4) & (np.abs(run.mismatch) <= 1e-4 * demand)
    assert there[-1] and (run.report["state"], run.report["overloads"]) == ("settled", 0)
    allowed = 150 if name == "case3_lmbd" else 1.5 * (right.periods_with_loss if loss else right.periods)
    assert run.time[np.flatnonzero(~there)[-1] + 1] / T <= allowed


@pytest.mark.parametrize("negative", [False, True])
@pytest.mark.parametrize("seed", [*range(5), *(pytest.param(n, marks=pytest.mark.slow) for n in range(5, 40))])
def test_a_random_grid_against_a_separate_solver(seed, negative):
    rng = random.Random(seed)
    while True:  # until there is a dispatch and, if wanted, the paid generator's marginal cost in it is negative
        right = lossy.optimum(grid := lossy.random_grid(rng, negative=negative))
        if right and (not negative or solve(write(grid))["buses"]["0"]["lambda"] < 0):
            break
    cost, flows, losses = right
    central = solve(write(grid))
    fleet = simulate(write(grid), loss=0.1, jitter=0.02, seed=seed, duration=500, until_settled=True).report
    assert (central["state"], fleet["state"]) == ("settled", "settled")
    assert ("local optimum" in central["summary"]) == negative
    for report, tolerance in ((central, 1e-6), (fleet, 1e-4)):
        if "local optimum" in report["summary"] and abs(report["cost"] / cost - 1) > tolerance:
            assert lossy.is_local_optimum(grid, report)
            continue
        assert report["cost"] == pytest.approx(cost, rel=tolerance)
        assert [line["flow"] for line in report["lines"]] == pytest.approx(flows, abs=0.2)
        assert [line["loss"] for line in report["lines"]] == pytest.approx(losses, abs=0.02)


@pytest.mark.slow
def test_a_grid_that_is_feasible_only_without_losses_exits_3_with_the_cause():
    grid = radial()
    grid["buses"]["plant"]["generators"][0]["max"] = 100
    cli("solve", write(grid), "--network", "dc")
    for command in (("solve",), ("simulate", "--until-settled")):
        assert "short, as the lines' losses must be supplied too" in cli(*command, write(grid), code=3).stdout
    assert "lines' losses" in solve(reference.pglib("case118_ieee__api"), network="dc-losses")["summary"]


def test_a_grid_that_is_feasible_only_with_them_is_solved():
    grid = radial()
    grid["buses"]["plant"]["generators"][0]["min"] = 101
    assert solve(write(grid), network="dc")["state"] == "infeasible"
    assert solve(write(grid))["cost"] == pytest.approx(1050)


def day(**keys):
    """The town takes 95 MW and then 48.75, which are 100 and 50 at the line's middle, and 105 and 51.25 made."""
    grid = radial(horizon={"step": "1 h", "intervals": 2}, **keys)
    grid["buses"]["town"]["demand"] = [95, 48.75]
    return grid


def test_each_interval_of_a_horizon_has_its_own_losses():
    for report in (solve(write(day())), simulate(write(day())).report):
        plan = report["plan"]
        assert (report["state"], plan["cost"]) == ("settled", pytest.approx(1562.5, rel=1e-4))
        assert plan["buses"]["town"]["line_loss"] == pytest.approx([5, 1.25], rel=1e-3)
        assert plan["mismatch"] == pytest.approx([0, 0], abs=3e-3)


def test_a_battery_evens_out_a_lossy_lines_flow():
    grid = day()
    grid["buses"]["town"] |= {"demand": [120, 70], "batteries": [{"power": 50, "energy": 100}]}
    for report in (solve(write(grid)), simulate(write(grid)).report):
        assert report["plan"]["cost"] == pytest.approx(2100, rel=1e-4)  # 95 MW in each hour


@pytest.mark.parametrize("grid", [radial, day])
def test_setpoints_supply_the_losses_even_of_a_line_to_a_silent_bus(grid):
    fleet = Virtual(grid(agreement=True))
    report = fleet.run(10)
    assert report["buses"]["plant"]["setpoint"]["output"] == pytest.approx(105, abs=0.01)
    assert abs(report["agreement"]["mismatch"]) < 0.01
    fleet.block(*(f"{kind}/{way}" for kind in ("edge", "round") for way in ("plant/town", "town/plant")))
    fleet.run(10)
    fleet.command("plant", "demand", "7")
    report = fleet.run(20)
    assert report["buses"]["plant"]["setpoint"]["output"] == pytest.approx(112, abs=0.01)
    assert report["buses"]["town"]["setpoint"]["mode"] == "agreed"


def test_a_bus_that_leaves_out_the_losses_is_named_and_nothing_is_settled_or_agreed():
    fleet = Virtual(radial(agreement=True))
    town = fleet.nodes[1]
    town.optimiser.network, town.optimiser.site.line_losses = "dc", None
    town._publish_status()
    report = fleet.run(20)
    assert outputs_of(report)["plant"] < 100
    assert report["summary"].startswith("Settling: bus town does not count the lines' losses")
    assert (kinds(report)[0], report["agreement"]["count"]) == ("mixed", 0) and "settled" not in kinds(report)


def test_a_law_that_cannot_count_losses_is_refused():
    write("from gridfleet.nodes.dispatch import *\nclass Mine(Exact):\n    traits = Traits(lines=True)\n", "mine.py")
    with pytest.raises(ValueError, match="cannot count line losses"):
        simulate(write(radial(law={"class": "mine.py:Mine"})))


@pytest.mark.slow
def test_the_monitor_and_the_plot_show_each_lines_loss():
    fleet = Virtual(radial())
    fleet.run(5)
    assert "100.00      ∞  10.00" in "\n".join(line.plain for line in Screen(fleet.tracker, "").draw(120, 30, 0.0))
    simulate(write(radial()), record="run.mcap")
    assert read_recording("run.mcap").losses[-1] == pytest.approx([10], rel=1e-3)
    for name, word in (("run.svg", "line loss (MW)"), ("run.csv", "loss plant to town")):
        cli("plot", "run.mcap", "-o", name)
        with open(name) as file:
            assert word in file.read()


def test_resistances_pass_through_convert_and_split():
    case = reference.pglib("case5_pjm")
    cli("convert", case, "grid.yaml", "--network", "dc-losses")
    converted = load("grid.yaml")
    assert converted.lines == load(case).lines and converted.ac == load(case).ac
    assert (converted.lines[0].resistance, converted.lines[0].charging) == (0.00281, 0.00712)
    cli("split", "grid.yaml", "parts")
    part = load("parts/1.yaml", partial=True)
    assert (part.network, part.lines[0].resistance, part.ac) == ("dc-losses", 0.00281, {})


def test_one_interval_sends_trims_only_to_a_neighbour_that_reads_them():
    def edges(fleet):
        return [json.loads(payload) for topic, payload in fleet.heard if "/edge/" in topic]

    fleet = Virtual(radial())
    fleet.run(2)
    assert "trim" not in edges(fleet)[0] and "trim" in edges(fleet)[-1]
    fleet = Virtual(radial(law={"name": "exact", "adaptive": 0}))
    assert fleet.run(10)["state"] == "settled"
    assert not any(edge.keys() & {"trim", "calm", "wound"} for edge in edges(fleet))
