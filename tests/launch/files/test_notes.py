"""What a file is told though it is sound, and what its buses keep of its series."""

import pytest
from gridfleet.launch import load, solve
from harness import write

CHAIN = """\
buses:
  a: {generators: [{max: 200, cost: {linear: 10}}]}
  b: {}
  c: {demand: 90}
  d: {}
lines:
  - {from: a, to: b, reactance: 0.1, limit: 50}
  - {from: b, to: c, reactance: 0.1}
"""


@pytest.mark.parametrize(
    ("edges", "bypassed"),
    [("[[a, c], [c, d]]", True), ("[[a, d], [d, c]]", True), ("[[c, d]]", False), ("[[a, b], [c, d]]", False)],
)
def test_a_plain_edge_that_carries_power_round_a_line_is_named(edges, bypassed):
    file = write(f"{CHAIN}edges: {edges}", "grid.yaml")
    assert any("unlimited power" in note for note in load(file).notes) == bypassed
    assert solve(file)["state"] == ("settled" if bypassed else "infeasible")
    assert not load(file, network="none").notes


def test_a_line_with_no_reactance_and_a_limit_of_zero_carries_only_messages():
    file = write(CHAIN + "  - {from: a, to: c, limit: 0}\nedges: [[c, d]]", "grid.yaml")
    assert solve(file)["mismatch"] == pytest.approx(40, abs=1e-3)


@pytest.mark.parametrize(
    ("bus", "noted"),
    [
        ("generators: [{max: 5 kW, cost: {linear: 0}}]", False),
        ("generators: [{max: 5 kW, cost: {linear: 0.3 €/kWh, quadratic: 0.0}}]", False),
        ("connection: {import: 5 kW, export: 5 kW, buy: 0.3 €/kWh}", False),
        ("connection: {import: 5 kW, export: 5 kW, buy: 0.3 €/kWh, sell: 0}", False),
        ("generators: [{max: 5 kW, cost: {Linear: 0.3}}]", True),
    ],
)
def test_a_cost_of_zero_needs_no_unit(bus, noted):
    notes = load(write(f"buses: {{house: {{demand: 1 kW, {bus}}}}}", "grid.yaml")).notes
    assert any("no unit" in note for note in notes) == noted


def test_each_series_keeps_the_end_of_its_own_table():
    for name, hours in (("short", 6), ("long", 12)):
        write(f"time,{name}\n" + "".join(f"2031-05-06 {h:02}:00,1\n" for h in range(hours)), f"{name}.csv")
    horizon = {"start": "2031-05-06 00:00", "timezone": "UTC", "intervals": 4, "forecast": ["short.csv", "long.csv"]}
    house = {"demand": {"column": "short"}, "connection": {"buy": {"column": "long"}}}
    step = {"at": 1, "bus": "house", "demand": {"column": "long"}}

    def hours_known(grid, name):
        day = load(write(grid, name)).buses["house"].day
        return {setting: end - day.horizon.interval for setting, end in day.known.items()}

    grid = {"horizon": horizon, "buses": {"house": house}, "scenario": [step]}
    assert hours_known(grid, "case.json") == {"demand": 6, "buy": 12}
    assert hours_known({"case": "case.json", "buses": {"house": {"demand": 2}}}, "grid.json") == {"buy": 12}
