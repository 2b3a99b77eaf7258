"""`solve` under `network: ac`, against PYPOWER, PGLib's published optima and circuits that are worked by hand."""

import math

import pytest
import reference
from feeders import Judge, write_feeder
from gridfleet.launch import check, load, save, solve
from gridfleet.launch.cli import words
from harness import cli, write
from pytest import approx

# The AC optima in PGLib-OPF v23.07's BASELINE.md, which has five digits.
PUBLISHED = {
    "case3_lmbd": 5812.6,
    "case5_pjm": 17552,
    "case14_ieee": 2178.1,
    "case24_ieee_rts": 63352,
    "case30_as__api": 4996.2,
    "case118_ieee": 97214,
}


def pair(far, resistance=0.1, reactance=0.0, source=None, **line):
    """A source that holds 1 per unit and trades at 30, and a bus behind one line, on a base of 1 MVA."""
    source = source or {"generators": [{"min": -10, "max": 10, "cost": {"linear": 30}}]}
    return {
        "network": "ac",
        "base": 1,
        "buses": {"source": source | {"ac": {"type": "reference"}}, "far": far},
        "lines": [{"from": "source", "to": "far", "resistance": resistance, "reactance": reactance, **line}],
    }


def test_the_sun_is_held_to_what_ohms_law_allows():
    far = {"ac": {"max_voltage": 1.05}, "generators": [{"max": 2, "cost": {"linear": 0}}]}
    report = solve(write(pair(far)))
    # 0.05 per unit across 0.1 drives a current of 0.5, which leaves at 1.05 and arrives at 1.
    buses = report["buses"]
    assert (buses["far"]["output"], buses["source"]["output"]) == approx((0.525, -0.5), rel=1e-5)
    assert (buses["far"]["voltage"], buses["far"]["lambda"]) == approx((1.05, 0), abs=1e-4)
    assert (report["line_losses"], report["lines"][0]["mva"]) == approx((0.025, 0.525), rel=1e-4)
    assert "with bus far at its limit" in report["summary"] and "local" in report["summary"]


def test_a_rating_counts_reactive_power():
    far = {"demand": 1, "ac": {"reactive_ratio": 0.3}, "generators": [{"max": 2, "cost": {"linear": 90}}]}
    report = solve(write(pair(far, resistance=0, reactance=1e-6, limit="500 kVA")))
    assert report["buses"]["source"]["output"] == approx(0.4, rel=1e-4)  # 0.4, 0.3 and 0.5


def test_a_voltage_that_no_dispatch_holds_is_named_with_its_limit():
    path = write(pair({"demand": 0.8, "ac": {"min_voltage": 0.95}}))
    voltage = (1 + math.sqrt(1 - 4 * 0.1 * 0.8)) / 2
    report = solve(path)
    assert report["islands"][0]["voltage"] == {"bus": "far", "voltage": approx(voltage, abs=1e-5), "limit": 0.95}
    assert report["buses"]["far"]["voltage"] is None
    assert "bus far at 0.912 per unit, below its min_voltage of 0.95" in cli("solve", path, code=3).stdout


def test_a_load_past_the_collapse_names_the_voltage_and_what_must_be_shed():
    report = solve(write(pair({"demand": 8, "ac": {"min_voltage": 0.95, "reactive_ratio": 0.5}}, reactance=0.05)))
    # The load is in phase with the line, so 0.05 per unit across 0.1 + 0.05j lets through 0.95·0.05·0.1/0.0125 MW.
    assert report["mismatch"] == approx(8 - 0.38, rel=1e-3)
    assert report["summary"] == "Infeasible: 7.6 MW short, with bus far at its min_voltage of 0.95"
    assert report["islands"][0]["voltage"] == {"bus": "far", "voltage": approx(0.95, abs=1e-4), "limit": 0.95}


def test_other_shortages_are_not_blamed_on_a_voltage():
    source = {"generators": [{"max": 10, "cost": {"linear": 30}, "reactive_max": 0.1}]}
    loaded = {"demand": 0.5, "ac": {"reactive_ratio": 0.6}}
    assert "reactive power is 200 kvar short" in solve(write(pair(loaded, 0.01, source=source)))["summary"]
    behind = solve(write(pair({"demand": 0.5}, 0.0, 1e-6, limit=0.3)))["summary"]
    assert behind == "Infeasible: 200 kW short at bus far, behind line source–far"
    weak = {"generators": [{"max": 0.2, "cost": {"linear": 30}}]}
    assert solve(write(pair({"demand": 0.5}, 0.0, 0.01, source=weak)))["summary"] == "Infeasible: 300 kW short"


def test_a_battery_stores_the_sun_that_the_voltage_would_spill():
    far = {
        "ac": {"max_voltage": 1.05},
        "generators": [{"max": [1, 0], "cost": {"linear": 0}}],
        "batteries": [{"energy": 1, "power": 1, "initial": 0, "round_trip_efficiency": 1}],
    }
    report = solve(write(pair(far) | {"horizon": {"step": "1 h", "intervals": 2}}), ac=True)
    plan = report["plan"]["buses"]["far"]
    assert plan["output"] == approx([0.5, 0.5], abs=1e-3)  # an even export loses least
    assert plan["voltage"] == approx([(1 + math.sqrt(1.2)) / 2] * 2, abs=1e-4)
    assert not report["ac"]["violations"] and abs(report["ac"]["slack"]) < 1e-6


def test_a_horizons_summary_and_table_cover_every_interval():
    far = {"ac": {"max_voltage": 1.05}, "generators": [{"max": [0, 2], "cost": {"linear": 0}}]}
    report = solve(write(pair(far) | {"horizon": {"step": "1 h", "intervals": 2}}))
    assert "voltages run from 1.000 to 1.050 over the horizon, with bus far at its limit" in report["summary"]
    assert [row.split()[-2:] for row in words.schedule(report)[2:]] == [["1.000", "1.000"], ["1.000", "1.050"]]


def test_the_table_has_the_lowest_voltage_although_no_generator_is_there():
    assert words.dispatch(solve(write(pair({"demand": 0.475}))))[-1].split()[-1] == "0.950"


def test_two_held_voltages_are_named_where_they_keep_power_from_flowing():
    report = solve(write(pair({"demand": 0.5, "ac": {"type": "reference"}})))
    assert report["summary"] == "Infeasible: 500 kW short, with buses source, far each holding its voltage"


def test_notes_say_where_a_voltage_is_not_guarded():
    grid = pair({"ac": {}})
    assert not load(write(grid)).notes
    grid["buses"]["source"] = {
        "ac": {"type": "reference", "voltage": 1.2},
        "connection": {"buy": 30, "meter": {"mqtt": "grid", "unit": "W", "positive": "import"}},
    }
    grid["buses"]["barn"] = {"generators": [{"max": 1, "cost": {"linear": 0}, "device": {"sunspec": "127.0.0.1:502"}}]}
    grid["lines"].append({"from": "far", "to": "barn", "resistance": 0.1})
    notes = " ".join(load(write(grid)).notes)
    for expected in "source holds 1.2 per unit, outside", "line far–barn has no reactance", "balancer of bus source":
        assert expected in notes


@pytest.mark.parametrize(
    ("seed", "loops"),
    [(1, 0), (3, 0), (6, 0), (4, 2), *(pytest.param(n, 0, marks=pytest.mark.slow) for n in (9, 12))],
)
def test_a_random_feeder_costs_no_more_than_pypower_finds(tmp_path, seed, loops):
    path = write_feeder(tmp_path / "feeder.m", seed, (10, 20), loops=loops)
    judge = Judge(path)
    report = solve(path, network="ac", ac=True)
    truth = judge.of_report(report)
    best = judge.optimum()
    assert truth.cost == approx(report["cost"], rel=1e-6)
    assert truth.cost <= best + 1e-5 * abs(best)  # PYPOWER may stop short
    assert truth.outside < 1e-6 and truth.loading < 1 + 1e-6
    assert {name: bus["voltage"] for name, bus in report["buses"].items()} == approx(truth.voltages, abs=1e-6)
    assert report["ac"]["voltages"] == approx(truth.voltages, abs=1e-7)


@pytest.mark.parametrize("name", PUBLISHED)
def test_a_public_grid_costs_its_published_optimum(name):
    report = solve(reference.pglib(name), network="ac", ac=True)
    assert report["cost"] == approx(PUBLISHED[name], rel=5e-5)
    assert not report["ac"]["violations"] and abs(report["ac"]["slack"]) < 1e-4


def test_a_converted_case_keeps_its_reactive_limits(tmp_path):
    save(load(reference.pglib("case14_ieee"), network="ac"), tmp_path / "case.yaml")
    assert solve(tmp_path / "case.yaml")["cost"] == approx(PUBLISHED["case14_ieee"], rel=5e-5)


def test_a_driven_generator_gives_no_reactive_power():
    panels = {"max": 2, "cost": {"linear": 0}, "reactive_max": 0.5}
    reactive = []
    for generator in panels, panels | {"device": {"sunspec": "127.0.0.1:502"}}:
        far = {"ac": {"max_voltage": 1.05}, "generators": [generator]}
        reactive.append(solve(write(pair(far, reactance=0.1)))["buses"]["far"]["reactive"])
    assert reactive == approx([-0.5, 0], abs=1e-5)


def test_other_networks_carry_no_ac_data():
    assert not any(bus.ac for bus in load(load("feeder"), network="dc").buses.values())


@pytest.mark.slow
def test_the_commands_show_voltages_and_promise_no_convergence():
    far = {"ac": {"max_voltage": 1.05}, "generators": [{"max": 2, "cost": {"linear": 0}}]}
    path = write(pair(far))
    assert cli("solve", path).stdout.split()[-1] == "1.050"
    assert "Stability: not proven under ac" in cli("check", path).stdout
    report = check(path)
    assert (report["state"], report["stable"], report["reaches_optimum"]) == ("unknown", None, None)
