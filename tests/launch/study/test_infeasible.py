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


@pytest.mark.parametrize(("demand", "words"), [("5.1 kW", "0.1 kW short"), ("5.045 kW", "45 W short")])
def test_a_small_shortage_is_not_rounded_to_nothing(demand, words):
    grid = write({"buses": {"a": {"demand": demand, "generators": [{"max": "5 kW", "cost": {"linear": 1}}]}}})
    assert words in solve(grid)["summary"] and words in simulate(grid).report["summary"]


def test_a_small_shortage_shows_in_the_table():
    bus = {"demand": ["4 kW", "5.1 kW"], "generators": [{"max": "5 kW", "cost": {"linear": 1}}]}
    text = cli("solve", write({"horizon": {"step": "1 h", "intervals": 2}, "buses": {"a": bus}}), code=3).stdout
    assert "short kW" in text and float(text.split()[-1]) == 0.1


@pytest.mark.parametrize(
    ("unit", "news"),
    [
        ({"max": [9, 9, 0], "cost": {"linear": 0}}, False),  # free, and could as well be curtailed
        ({"max": [9, 9, 0], "cost": {"linear": -5}}, True),  # paid to run
        ({"min": [1.2, 1.2, 0], "max": [1.2, 1.2, 0], "cost": {"linear": 0}}, True),  # cannot be turned down
    ],
)
def test_burning_is_news_only_where_it_pays_or_is_needed(unit, news):
    battery = {"power": 4, "energy": 1, "initial": 1, "final": 0, "round_trip_efficiency": 0.64}
    bus = {"demand": 1, "generators": [unit, {"max": 5, "cost": {"linear": 50}}], "batteries": [battery]}
    grid = write({"horizon": {"step": "1 h", "intervals": 3}, "buses": {"a": bus}})
    for report in (solve(grid), simulate(grid).report):
        assert report["state"] == "settled"
        assert ("to burn energy" in report["summary"], bool(report["plan"]["burning_needed"])) == (news, news)


def test_a_battery_with_too_little_energy_is_not_said_to_be_at_its_maximum():
    # With nothing to recharge it from, it can give nothing and still end as it began.
    bus = {"demand": "60 kW", "batteries": [{"power": "30 kW", "energy": "60 kWh", "round_trip_efficiency": 0.88}]}
    grid = write({"horizon": {"step": "1 h", "intervals": 4}, "buses": {"a": bus}})
    for report in (solve(grid), simulate(grid, duration=10).report):
        assert "in interval 0, 60 kW short, as there is too little energy" in report["summary"]
        assert report["plan"]["mismatch"][0] == pytest.approx(0.06, rel=1e-3)


def test_a_fleets_summary_gives_its_own_shortfall():
    # The battery's 2 MWh cover a third of what the two dear hours lack, and either hour may have them.
    bus = {
        "demand": [8, 8],
        "generators": [{"max": 5}],
        "batteries": [{"power": 4, "energy": 2, "initial": 2, "final": 0}],
    }
    report = simulate(write({"horizon": {"step": "1 h", "intervals": 2}, "buses": {"a": bus}}), duration=30).report
    assert sum(report["plan"]["mismatch"]) == pytest.approx(4, rel=1e-3)
    assert f"in interval 0, {report['plan']['mismatch'][0]:.1f} MW short" in report["summary"]
