"""What a user is told of a car that cannot be filled."""

import pytest
from gridfleet.launch import load, solve
from gridfleet.nodes.monitor.ui.screen import Screen
from harness import write
from virtual import Virtual

CAR = {"energy": "20 kWh", "power": "3.7 kW", "from": "19:00", "by": "23:00"}


def site(car):
    house = {"demand": "0.5 kW", "connection": {"import": "11 kW", "export": 0, "buy": 300}, "deferrable": [car]}
    horizon = {"step": "1 h", "intervals": 6, "start": "2031-05-06 18:00", "timezone": "UTC"}
    return {"horizon": horizon, "buses": {"house": house}}


@pytest.mark.parametrize(("bounds", "given"), [({}, 4 * 16 * 0.23), ({"max": "15 A"}, 0.0)])
def test_a_charger_of_one_power_runs_at_the_amperes_that_are_meant(bounds, given):
    """16 A is sold as 3.7 kW, and is 3.68."""
    setpoint = {"mqtt": "car/set", "unit": "A", "phases": 1, "release": "16"} | bounds
    grid = site(CAR | {"min_power": "3.7 kW", "device": {"setpoint": setpoint}})
    lacking = solve(load(write(grid, "site.json")))["plan"]["lacking"]
    assert 1000 * lacking["house"] == pytest.approx(20 - given, abs=0.005)


def test_the_monitor_shows_the_lack_once_at_any_width():
    fleet = Virtual(site(CAR))
    fleet.run(10)
    for width in 80, 120, 200:
        lines = Screen(fleet.tracker, "here").draw(width, 24, 0.0)
        assert sum("will lack 5.2 kWh" in line.plain for line in lines[:3]) == 1
