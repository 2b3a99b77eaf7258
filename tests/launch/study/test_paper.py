"""Lee and Shim's experiments, in simulation and in prediction."""

import random

import pytest
import reference
from gridfleet.launch import check, simulate
from harness import cli, kinds, report_of, write


def test_the_four_stages_and_the_ramp_of_theorem_4():
    report = report_of("simulate", "ieee30")
    for stage, expected in zip(report["stages"], reference.PAPER_STAGES, strict=True):
        assert stage["time"] == expected["just_before"]
        assert stage["outputs"] == pytest.approx(expected["outputs"], abs=0.01)
        assert stage["mismatch"] == pytest.approx(expected["mismatch"], abs=0.01)
        assert stage["lambda_rate"] == pytest.approx(expected.get("lambda_rate", 0), rel=1e-3, abs=1e-4)
    assert kinds(report) == [
        *("settled", "changed", "settled", "left", "infeasible", "rejoined", "changed", "feasible", "settled")
    ]


def test_a_surplus_ramps_down():
    # At their minima the generators give 117 MW, less 0.6301 MW of losses.
    path = write({"case": "ieee30", "buses": {"5": {"demand": -100}}})
    report = simulate(path, duration=8).report
    assert report["state"] == "infeasible"
    assert report["stages"][0]["lambda_rate"] == pytest.approx((283.4 - 194.2 - 116.3699) / 30, rel=1e-3)


def test_random_starting_prices_reach_the_same_state():
    rng = random.Random(0)
    path = write({"case": "ieee30", "buses": {n: {"initial_lambda": rng.uniform(-100, 100)} for n in range(1, 31)}})
    expected = reference.PAPER_STAGES[0]["outputs"]
    assert simulate(path).report["stages"][0]["outputs"] == pytest.approx(expected, abs=0.01)


def test_the_table_of_sampling_times():
    expected, (stage,) = reference.PAPER_ASYNC, simulate("ieee30-async").report["stages"]
    assert stage["state"] == "settled"
    assert stage["outputs"] == pytest.approx(expected["outputs"], abs=0.01)
    assert stage["lambda_range"] == pytest.approx(expected["lambda_range"], abs=1e-3)


@pytest.mark.slow
def test_too_long_a_period_is_unstable():
    report = report_of("simulate", "--period", "0.01")
    assert (report["state"], kinds(report).count("unstable"), report["errors"]) == ("unstable", 1, 0)
    cli("simulate", "--period", "10 ms", "--until-settled", code=4)
    assert "UNSTABLE" in cli("check", "--period", "0.01", code=4).stdout


@pytest.mark.slow
def test_a_seed_repeats_a_run():
    def run(seed):
        report = report_of("simulate", "--law=exact", "--duration=0.5", "--loss=30%", "--jitter=8ms", f"--seed={seed}")
        return report | {"timing": report["timing"] | {"speed": None}}

    assert run(1) == run(1) != run(2)


@pytest.mark.slow
def test_check_predicts_the_gaps_the_margins_and_the_stable_period():
    synchronous, mixed = report_of("check"), report_of("check", "ieee30-async")
    assert (synchronous["stable"], mixed["stable"]) == (True, True)
    assert [synchronous["gap"], mixed["gap"]] == pytest.approx([0.096, 0.180], abs=5e-4)
    assert synchronous["largest_stable_period"] == pytest.approx(0.0059, abs=5e-5)
    assert [stage["feasible"] for stage in synchronous["stages"]] == [True, True, False, True]
    assert synchronous["stages"][2]["margin"] == pytest.approx(-34.4075, abs=1e-4)
    assert synchronous["cut_buses"] == ["9", "12", "25", "27"]
    assert "a gap of 9.6%" in cli("check").stdout


def test_check_predicts_the_cost_at_each_gain():
    for gain, cost in reference.PAPER_COST_BY_GAIN.items():
        assert check("ieee30", gain=float(gain), period=1e-5)["cost"] == pytest.approx(cost, abs=1e-3)


@pytest.mark.slow
def test_the_advice_for_a_gap_achieves_it():
    advice = report_of("check", "--gap", "0.1%")["advice"]
    report = simulate("ieee30", gain=advice["gain"], period=advice["period"], scenario=False).report
    assert report["state"] == "settled"
    assert 0.0005 < report["cost"] / reference.IEEE30_COST - 1 <= 0.001


@pytest.mark.parametrize("command", [["solve"], ["check"], ["simulate", "--until-settled"]])
def test_infeasible_exits_3(command):
    report = report_of(*command, write({"case": "ieee30", "buses": {"1": {"online": False}}}), code=3)
    assert report["state"] == "infeasible"
