"""What is said of a grid that has no dispatch."""

import pytest
from gridfleet.launch import check, simulate, solve
from gridfleet.nodes.monitor.ui.screen import Screen
from harness import cli, write
from virtual import Virtual


def behind_a_line(**keys):
    """100 MW are wanted behind a line of 10."""
    return {
        "buses": {"a": {"generators": [{"max": 200, "cost": {"linear": 10}}]}, "b": {"demand": 100}},
        "lines": [{"from": "a", "to": "b", "reactance": 0.1, "limit": 10}],
    } | keys


@pytest.mark.parametrize("keys", [{}, {"horizon": {"step": "1 h", "intervals": 2}}, {"network": "none", "demand": 300}])
def test_an_infeasible_island_has_no_flows(keys):
    grid = write(behind_a_line(**keys))
    for report in (solve(grid), check(grid), simulate(grid).report):
        assert report["state"] == "infeasible"
        assert ([line["flow"] for line in report["lines"]], report["overloads"]) == ([None], None)
    assert "flow MW" not in cli("solve", grid, code=3).stdout


def test_the_monitor_draws_an_infeasible_island_with_no_flows():
    fleet = Virtual(behind_a_line())
    assert fleet.run(3)["state"] == "infeasible"
    screen = Screen(fleet.tracker, "here")
    for screen.chosen in (None, "a"):
        text = "\n".join(line.plain for line in screen.draw(120, 40, 0.0))
        assert "90.0 MW short" in text and "OVER" not in text and "nan" not in text
