"""A fleet's plan, and the day that it carries out."""

import csv
import json
import random
import signal
from pathlib import Path

import days
import numpy as np
import pytest
import reference
from days import small_day
from gridfleet.launch import check, load, read_recording, simulate, solve
from gridfleet.nodes.bus.interval_clock import IntervalClock
from gridfleet.nodes.dispatch.laws.exact.horizon.messages import PlanWave
from gridfleet.nodes.monitor.ui.screen import Screen
from harness import cli, kinds, report_of, wait_for, write
from virtual import Virtual

RIGHT = reference.expected("day")


@pytest.mark.parametrize("name", RIGHT)
def test_the_central_optimum(name):
    assert solve(reference.day(name))["plan"]["cost"] == pytest.approx(RIGHT[name]["cost"], rel=1e-6)
    assert check(reference.day(name))["plan"]["optimal_cost"] == pytest.approx(RIGHT[name]["cost"], rel=1e-6)


@pytest.mark.parametrize("loss", [0, pytest.param(0.3, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "negative_noon")) for n in RIGHT])
def test_the_fleets_plan_within_its_periods(name, loss):
    periods = 1.5 * RIGHT[name]["prototype_periods"] * (2 if loss else 1)
    plan = simulate(reference.day(name), period=0.02, duration=0.02 * periods, loss=loss).report["plan"]
    assert plan["cost"] == pytest.approx(RIGHT[name]["cost"], rel=1e-4)
    assert np.abs(plan["mismatch"]).max() <= 1e-4 * np.sum([b["demand"] for b in plan["buses"].values()], axis=0).max()
    assert bool(plan["burning"]) == (name == "negative_noon")


def periods_to_settle(fleet):
    start = fleet.clock.time
    fleet.advance(start + 0.2)
    assert fleet.tracker.verdict == "settling"
    fleet.advance(start + 30, lambda: fleet.tracker.verdict == "settled")
    return round((fleet.clock.time - start) / 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", RIGHT)
def test_a_warm_plan_settles_sooner_than_a_cold_one(name):
    buses, pace = load(reference.day(name)).buses, 20 if name == "behind_a_line" else 10
    fleet = Virtual({"case": str(reference.day(name)), "period": 0.02, "horizon": {"pace": pace}})
    cold = periods_to_settle(fleet)
    fleet.advance(pace)
    assert periods_to_settle(fleet) < cold
    assert fleet.command(max(buses, key=lambda bus: buses[bus].demand), "demand", "+10%")["ok"]
    assert periods_to_settle(fleet) < cold


@pytest.mark.parametrize("seed", [*range(6), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, 40))])
def test_a_random_day(seed):
    grid = days.random_day(random.Random(seed))
    best = days.optimum(grid)
    assert solve(write(grid))["plan"]["cost"] == pytest.approx(best, rel=1e-6, abs=1e-5)
    report = simulate("grid.json", period=0.02).report
    assert (report["state"], report["plan"]["cost"]) == ("settled", pytest.approx(best, rel=1e-4, abs=1e-3))


@pytest.mark.parametrize("slower", [5, *(pytest.param(n, marks=pytest.mark.slow) for n in (1.5, 2, 3, 4, 10))])
def test_a_plan_settles_beside_a_slower_bus(slower):
    reference.day("village")  # for its table
    units = [
        {"min": -3, "max": 24, "cost": {"linear": {"column": "buy"}}},
        {"max": 18.3, "cost": {"linear": 158.95}, "ramp": 1.656},
        {"max": {"column": "sun", "times": 14.74}},
    ]
    buses = {
        "plant": {"generators": units},
        "town": {"demand": {"column": "load", "times": 6}, "period": 0.02 * slower},
    }
    grid = {"period": 0.02, "horizon": {"step": "1 h", "forecast": "day.csv"}, "buses": buses, "edges": [list(buses)]}
    assert simulate(write(grid), duration=40, until_settled=True).report["state"] == "settled"


def starved(change):
    grid = small_day()
    change(grid["buses"]["grid"]["generators"][0], grid["buses"]["home"], grid["buses"]["home"]["batteries"][0])
    return grid


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda unit, home, battery: home.update(demand=[5, 5, 15, 5]), "interval 2, 2.0 MW short, with every"),
        (lambda unit, home, battery: home.update(demand=[10, 10, 12, 5]), "interval 2, 2.0 MW short, as the batteries are empty"),
        (lambda unit, home, battery: (home.update(demand=[0, 0, 9, 9]), unit.update(ramp=1)), "ramps are too slow"),
        (lambda unit, home, battery: (home.update(demand=9.5), battery.update(final=4)), "keep their final energy"),
        (lambda unit, home, battery: battery.update(power=1, final=4), "interval 3, the battery of bus home reaches only 3.2"),
        (lambda unit, home, battery: unit.update(min=[0, 4, 0, 0], ramp=1, initial_output=0), "interval 1, the ramp of generator 1"),
    ],
)  # fmt: skip
def test_an_infeasible_plan_names_its_interval_and_cause(change, words):
    for report in (solve(write(starved(change))), simulate("grid.json").report):
        assert report["state"] == "infeasible" and words in report["summary"]


def test_solve_prints_the_schedule_or_exits_3():
    rows = [line.split() for line in cli("solve", write(small_day())).stdout.splitlines()[2:]]
    assert [float(row[-1]) for row in rows[2::2]] == [4, 0]
    cli("solve", write(starved(lambda unit, home, battery: home.update(demand=20))), code=3)


@pytest.mark.parametrize("telemetry", ["full", "price"])
def test_a_forecast_that_is_short_and_then_mended(telemetry):
    steps = [{"at": 5, "bus": "home", "demand": [5, 5, 25, 5]}, {"at": 25, "bus": "home", "demand": [5] * 4}]
    report = simulate(write(small_day(scenario=steps, telemetry=telemetry))).report
    assert [stage["state"] for stage in report["stages"]] == ["settled", "infeasible", "settled"]
    assert report["plan"]["buses"]["home"]["lambda"] == pytest.approx([10, 10, 50, 50], rel=1e-3)
    assert report["time"] - 25 < 5


def test_a_list_a_number_and_a_percentage_each_mean_their_own():
    fleet = Virtual(small_day(horizon={"step": "1 h", "intervals": 4, "pace": 10}))

    def demand(seconds=0.1):
        return fleet.run(seconds)["plan"]["buses"]["home"]["demand"]

    for value, expected in (("[1, 2, 3, 4]", [1, 2, 3, 4]), ("6", [6, 2, 3, 4]), ("+50%", [9, 3, 4.5, 6])):
        assert fleet.command("home", "demand", value)["ok"] and demand() == expected
    for setting, value in (("demand", "[1, 2]"), ("demand", '[1, 2, "x", 4]'), ("stored", "5"), ("stored", "[1]")):
        assert not fleet.command("home", setting, value)["ok"]
    assert not fleet.command("grid", "min", "[0, 0, 11, 0]")["ok"]
    assert fleet.command("home", "stored", "75%")["value"] == 3
    assert fleet.command("grid", "cost", '{"linear": [50, 10, 10, 10]}')["ok"]
    plan = fleet.run(5)["plan"]
    assert plan["cost"] == pytest.approx(6 * 50 + 13.5 * 10, rel=1e-4)
    assert demand(5) == [3, 4.5, 6, 1.5]  # the measurement does not come round again


def assert_physical(topology, done, hours, settled=False):
    """No ramp, power or size is exceeded, and each battery's energy follows from its output."""
    for name, bus in topology.buses.items():
        own = {key: np.array([x for x in values if x is not None]) for key, values in done["buses"][name].items()}
        for battery in bus.day.batteries:
            x, levels = own["battery"], own["stored"]
            intake = np.where(x > 0, -x / battery.discharge_efficiency, -x * battery.charge_efficiency)
            change = np.diff(levels, prepend=battery.initial)
            # Only at a price below zero, as on the way to rest, may it also burn energy by turns.
            waste = (battery.power - np.abs(x)) / 2 * (1 / battery.discharge_efficiency - battery.charge_efficiency)
            assert (change <= hours * intake + 1e-9).all() and (change >= hours * (intake - waste) - 1e-9).all()
            assert not settled or change == pytest.approx(hours * intake, abs=1e-6)
            assert (np.abs(x) <= battery.power).all() and (levels >= 0).all() and (levels <= battery.energy).all()
        for outlook in (o for o in bus.day.outlooks if o.ramp):
            assert np.abs(np.diff(own["output"])).max() <= outlook.ramp * hours + 1e-9


@pytest.mark.parametrize("pace", [0.1, pytest.param(None, marks=pytest.mark.slow)])
def test_a_day_is_carried_out_within_every_limit_settled_or_not(pace):
    report = simulate("village", pace=pace).report
    done = report["plan"]["carried_out"]
    assert done["intervals"] == list(range(24)) and not report["errors"]
    assert_physical(load("village"), done, 1, settled=not pace)
    late = [event for event in report["events"] if "before the last had settled" in event["text"]]
    assert len(late) == (24 if pace else 0)


@pytest.mark.slow
def test_real_hours_are_skipped_through_drawn_and_replayed():
    report = simulate(write(small_day()), duration=4 * 3600 + 5, record="day.mcap").report
    assert report["plan"]["carried_out"]["cost"] == pytest.approx(450, rel=1e-4)
    assert read_recording("day.mcap").report["plan"] == report["plan"]
    cli("plot", "day.mcap", "-o", "day.csv")
    rows = list(csv.DictReader(Path("day.csv").read_text("utf-8-sig").splitlines()))
    assert [row["kind"] for row in rows] == ["carried_out"] * 4 + ["plan"] * 4
    assert [float(row["stored home"]) for row in rows[1::2]] == pytest.approx([4, 0, 4, 0], abs=1e-3)
    cli("plot", "day.mcap", "-o", "day.svg")
    assert all(words in Path("day.svg").read_text() for words in ("carried out", "stored (MWh)", "batteries"))


@pytest.mark.parametrize("telemetry", ["full", "price"])
def test_the_monitor_shows_the_day_and_only_waves_are_on_the_edges(telemetry):
    fleet = Virtual(small_day(horizon={"step": "1 h", "intervals": 4, "pace": 3}, telemetry=telemetry))
    screen = Screen(fleet.tracker, "here")
    assert kinds(fleet.run(5.9)) == ["settled", "advanced", "settled"]
    for size in ((20, 6), (81, 25), (80, 24)):
        lines = screen.draw(*size, 0.0)
        assert [line.cell_len for line in lines] == [size[0]] * size[1]
    text = "\n".join(line.plain for line in lines)
    assert "in interval 1" in text and "▲─" in text and ("Stored" in text) == (telemetry == "full")
    public = [json.loads(p) for t, p in fleet.heard if "/edge/" in t or (telemetry == "price" and "/bus/" in t)]
    assert not any(word in json.dumps(public) for word in ("demand", "stored", "battery", "output"))


@pytest.mark.parametrize(("interval", "age", "lands"), [(7, 100, 7), (2, 100, 2), (7, 10, 7), (2, 10, 5), (900, 1, 5)])
def test_the_oldest_count_of_intervals_wins_and_a_stray_message_does_not(interval, age, lands):
    timetable = IntervalClock(4.0, 5, now=1000.0)
    timetable.born = 990.0
    for count in range(3):
        assert timetable.interval == 5
        word = PlanWave(0, wave=0, plan=[], interval=interval, step=1, elapsed=1.0, age=age)
        for _ in range(5 if not count else 1):
            timetable.listen(1000.0, {"other": word})
    assert timetable.interval == lands


def live_day(pace):
    grid = small_day(horizon={"step": "1 h", "intervals": 4, "pace": pace})
    grid["buses"]["grid"]["generators"][0]["ramp"] = 2
    return grid


@pytest.mark.slow
def test_stored_energy_and_ramps_outlive_a_kill(processes):
    up = processes.start("up", write(live_day(1)), "--port", 0, "--record", "day.mcap", "--speed", 1)
    up.expect("interval 2 begins")
    up.child("bus-grid").kill()
    up.expect("rejoined")
    spy = processes.spy(up.url, "day")
    first = wait_for(lambda: spy.states().get("home"))["plan"]["interval"]
    up.expect(f"interval {first + 2} begins")
    up.stop()
    report = read_recording("day.mcap").report
    assert first >= 2 and abs(report["plan"]["interval"] + 0.5 - report["time"]) < 1
    assert_physical(load("grid.json"), report["plan"]["carried_out"], 1)


@pytest.mark.slow
def test_a_late_bus_lands_on_the_fleets_interval_and_keeps_its_charge(processes, nats):
    where = "--broker", str(nats.listener.address)
    cli("split", write(live_day(1.5)), "fleet")
    processes.start("node", "fleet/grid.yaml", *where)
    spy = processes.spy(where[1], "day")

    def intervals():
        return {name: state["plan"]["interval"] for name, state in spy.states().items()}

    wait_for(lambda: intervals().get("grid", 0) >= 3)
    home = processes.start("node", "fleet/home.yaml", *where, "--state", "kept")
    wait_for(lambda: (now := intervals()).get("home") == now["grid"])
    assert spy.command("home", "online", "false")["ok"] and spy.command("home", "stored", "1234 kWh")["ok"]
    home.stop(signal.SIGKILL)
    processes.start("node", "fleet/home.yaml", *where, "--state", "kept").expect("is running")
    assert report_of("get", "home", *where, "--fleet", "day")["stored"] == 1.234


@pytest.mark.parametrize("setting", ["demand", "generator/9/max"])
def test_no_forecast_takes_a_bus_past_its_limit_on_values(setting):
    units = [{"max": [5] * 1000}] * 8 + [{"max": 5}]  # 8,000 values, and 20 single ones
    fleet = Virtual({"horizon": {"step": "1 h", "intervals": 1000}, "buses": {"a": {"generators": units}}})
    assert "limit of 9,000 values" in fleet.command("a", setting, json.dumps([1] * 1000))["error"]
    assert fleet.command("a", setting, "1")["ok"]
