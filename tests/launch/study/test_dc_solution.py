"""The central optimum within line limits."""

import random

import meshed
import pytest
import reference
from gridfleet.launch import check, load, save, solve
from gridfleet.nodes.dispatch.central.conic import Program, SolverResult
from gridfleet.nodes.dispatch.central.optimum import Unsolved
from harness import cli, write
from oracle import random_grid

SMALL = reference.expected("lines")


def small(name):
    return reference.INPUTS / "lines" / f"{name}.m"


@pytest.mark.parametrize("name", reference.DC_COSTS)
def test_the_public_grids(name):
    report = solve(reference.pglib(name), network="dc")
    assert (report["cost"], report["overloads"]) == (pytest.approx(reference.DC_COSTS[name], rel=1e-6), 0)


@pytest.mark.parametrize("name", [name for name in SMALL if "cost" in SMALL[name]])
def test_matpowers_costs_prices_and_flows_also_once_converted(name):
    save(load(small(name), network="dc"), "converted.yaml")
    right, report = SMALL[name], solve(small(name), network="dc")
    assert solve("converted.yaml") | {"fleet": name} == report
    assert report["cost"] == pytest.approx(right["cost"], rel=1e-6)
    if "prices" in right:
        assert {n: bus["lambda"] for n, bus in report["buses"].items()} == pytest.approx(right["prices"], rel=1e-6)
        assert [line["flow"] for line in report["lines"]] == pytest.approx(right["flows"], abs=1e-5)
    if right["without_lines"]:
        assert solve(small(name))["cost"] == pytest.approx(right["without_lines"], rel=1e-6)


def test_two_references_get_a_note_only_where_angles_count():
    assert "pins none" in " ".join(load(small("two_references"), network="dc").notes)
    assert not load(small("two_references")).notes + load(small("islands"), network="dc").notes


def test_a_pocket_is_named_with_the_line_that_binds():
    for command in ("solve", "check"):
        assert "short at bus 4, behind line 1–4" in cli(command, small("pocket"), "--network", "dc", code=3).stdout


def test_a_solver_that_gives_up_is_never_called_infeasible(monkeypatch):
    outcomes, real = [SolverResult("failed", [], [], [], "MaxIterations")], Program.solve
    monkeypatch.setattr(Program, "solve", lambda self: outcomes.pop() if outcomes else real(self))
    with pytest.raises(Unsolved, match="MaxIterations"):
        solve(write(meshed.triangle()))


@pytest.mark.slow
def test_without_the_network_each_summary_gives_the_overloads():
    report = solve(reference.pglib("case300_ieee"))
    assert (report["overloads"], len(report["lines"])) == (22, 411)
    assert "22 lines, the worst 60–62 with 989.2 MW on a limit of 447.0 MW; use --network dc" in report["summary"]
    path = write(meshed.triangle(network="none"))
    assert check(path)["worst_overload"] == {"from": "c", "to": "a", "flow": pytest.approx(-60), "limit": 50}
    for command in ("solve", "check", "simulate"):
        assert "overloads line c–a with 60.0 MW on a limit of 50.0 MW; use --network dc" in cli(command, path).stdout


def test_links_count_as_overloaded_only_where_no_choice_of_flows_avoids_it():
    grid = meshed.triangle(network="none")
    for line in grid["lines"]:
        del line["reactance"]
    assert solve(write(grid))["overloads"] == 0
    grid["lines"][2]["limit"] = 10
    assert solve(write(grid))["overloads"] > 0


@pytest.mark.parametrize("seed", range(40))
def test_a_random_meshed_grid(seed):
    grid = meshed.with_lines(random.Random(seed))
    right, report = meshed.optimum(grid), solve(write(grid))
    assert report["optimal_cost"] == (right and pytest.approx(right[0], rel=1e-6, abs=1e-4))
    assert not (right and report["overloads"])


@pytest.mark.parametrize("seed", range(30))
def test_with_no_limits_the_cones_agree_with_one_price(seed):
    path = write(random_grid(random.Random(seed), mixed=True))
    report = solve(path, network="dc")
    assert report["cost"] == pytest.approx(solve(path)["cost"], rel=1e-7, abs=1e-5)
    assert sum(b["output"] - b["loss"] - b["demand"] for b in report["buses"].values()) == pytest.approx(0, abs=1e-5)
