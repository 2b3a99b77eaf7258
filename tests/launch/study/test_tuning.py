"""What the launcher chooses."""

import pytest
import reference
from gridfleet.launch import load, simulate
from gridfleet.launch.study.tuning import plan
from harness import write
from oracle import ring


def test_the_default_period_follows_the_size_of_the_grid():
    names = ("case30_as", "case300_ieee", "case2000_goc")
    assert [plan(load(reference.pglib(n))).topology.period for n in names] == [0.005, 0.02, 0.1]


def test_a_file_overrides_the_launchers_parameters():
    chosen = plan(load(write(ring() | {"law": {"name": "exact", "damping": 0.5}}))).parameters["1"]
    assert chosen["damping"] == 0.5
    assert chosen["gain"] > 0


def test_large_batteries_under_a_flat_tariff_do_not_creep():
    """Selling pays the same all day, so the batteries should stay idle. At the demand's own gain they take 1,000+."""
    sun = [0, 0, 0.05, 0.12, 0.12, 0.05, 0, 0]
    house = {"demand": 0.002, "generators": [{"max": sun, "cost": {"linear": 0}}]}
    house["batteries"] = [{"power": 0.04, "energy": 0.08, "charge_efficiency": 0.95, "discharge_efficiency": 0.95}]
    grid = {
        "horizon": {"step": "15 min", "intervals": len(sun)},
        "period": 0.01,
        "buses": {"grid": {"connection": {"buy": 300, "sell": 80}}, "a": house, "b": house, "c": house},
        "edges": [["grid", "a"], ["a", "b"], ["b", "c"]],
    }
    report = simulate(write(grid), duration=4, until_settled=True).report
    assert report["state"] == "settled"
    assert report["plan"]["cost"] == pytest.approx(report["plan"]["optimal_cost"], rel=1e-4)
