"""Backtests of small sites, against sums that are worked out here."""

import csv
import json
import math
import random
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from gridfleet.launch import backtest
from harness import cli, report_of, write

FIRST = datetime(2031, 3, 20, tzinfo=UTC)
BATTERY = {"power": "3 kW", "energy": "6 kWh", "round_trip_efficiency": "81%", "wear": "0.01 €/kWh"}
CAR = {"energy": "8 kWh", "power": "4 kW", "from": "18:00", "by": "06:00"}


def history(rows, hours=2):
    """Rows of load and sun in kW, and the price for each kWh."""
    times = (FIRST + timedelta(hours=hours * n) for n in range(len(rows)))
    lines = [f"{time:%Y-%m-%dT%H:%MZ},{','.join(map(str, row))}" for time, row in zip(times, rows, strict=True) if row]
    write("\n".join(["time,load (kW),sun (kW),price (€/kWh)", *lines, ""]), "history.csv")
    return rows


def weather(days, seed=0):
    dice = random.Random(seed)
    rows = []
    for _ in range(days):
        sky = dice.uniform(0.5, 5)
        for hour in range(0, 24, 2):
            sun = sky * max(math.sin((hour - 5) / 14 * math.pi), 0) * dice.uniform(0.7, 1)
            price = (0.1 if hour < 6 else 0.3) + dice.uniform(0, 0.05)
            rows.append((round(dice.uniform(0.2, 1.5), 3), round(sun, 3), round(price, 4)))
    return rows


def site(timezone="UTC", others=None, connection=(), **house):
    connection = {"import": "9 kW", "export": "2 kW", "buy": {"column": "price"}, "sell": "0.05 €/kWh"} | dict(
        connection
    )
    panels = {"max": {"column": "sun"}, "cost": {"linear": 0}}
    own = {"demand": {"column": "load"}, "connection": connection, "generators": [panels], "batteries": [BATTERY]}
    buses = {"house": own | house} | (others or {})
    edges = [["house", name] for name in others or ()]
    return write({"horizon": {"forecast": "history.csv", "timezone": timezone}, "buses": buses, "edges": edges})


def left_alone(rows, size):
    """The cost with a battery of this many kWh that follows the meter."""
    level, cost = size / 2, 0.0
    for load, sun, price in rows:
        power = max(min(load - sun, 3, level * 0.9 / 2), -3, -(size - level) / 0.9 / 2)
        level -= 2 * (power / 0.9 if power > 0 else power * 0.9)
        grid = max(load - sun - power, -2)
        cost += 2 * (grid * (price if grid > 0 else 0.05) + 0.01 * max(power, 0))
    return cost


def intervals_of(*arguments):
    rows = []
    backtest(*arguments, on_interval=rows.append)
    return rows


def test_the_baselines_are_those_of_a_house_left_alone_and_planning_lies_between():
    rows = history(weather(20))
    report = backtest(site(), "2031-03-27", "2031-04-08")
    baselines = report["baselines"]
    assert baselines["no_battery"] == pytest.approx(left_alone(rows[84:228], 0))
    assert baselines["self_consumption"] == pytest.approx(left_alone(rows[84:228], 6))
    assert baselines["foresight"] < report["cost"] < baselines["self_consumption"]
    assert [(month["month"], month["days"]) for month in report["months"]] == [("2031-03", 5), ("2031-04", 7)]
    assert report["days"] == 12 and report["over_limit"] == report["missing"] == 0
    assert sum(month["cost"] for month in report["months"]) == pytest.approx(report["cost"])
    assert report["purchases"] - report["sales"] + report["wear"] == pytest.approx(report["cost"])


def test_days_that_are_alike_cost_the_optimum():
    """It fills 6 kWh at night, and gives 5.4 of them by day."""
    history([(1, 0, 0.1 if hour < 6 else 0.3) for hour in range(0, 24, 2)] * 6)
    report = backtest(site(batteries=[BATTERY | {"initial": 0}]), "2031-03-22", "2031-03-24")
    day = 0.1 * (6 + 6 / 0.9) + 0.3 * (18 - 5.4) + 0.01 * 5.4
    assert report["cost"] == pytest.approx(2 * day) == report["baselines"]["foresight"]


@pytest.mark.parametrize("cut", [0, 17, 29])
def test_rows_after_an_interval_change_nothing_up_to_it(cut):
    """Prices are known over the horizon, so only those beyond it are changed."""

    def without_foresight(rows):
        return [row | {"baselines": row["baselines"] | {"foresight": None}} for row in rows]

    rows = history(weather(8))
    arguments = site(deferrable=[CAR]), "2031-03-23", "2031-03-27"
    before = intervals_of(*arguments)
    last = 36 + cut
    changed = [(9 * load, 0.1 * sun, price) for load, sun, price in rows]
    changed[last + 12 :] = [(load, sun, 40 * price) for load, sun, price in changed[last + 12 :]]
    history(rows[: last + 1] + changed[last + 1 :])
    after = intervals_of(*arguments)
    assert without_foresight(after[: cut + 1]) == without_foresight(before[: cut + 1])
    assert any(after[cut + 1][key] != before[cut + 1][key] for key in ("import", "stored"))


def test_an_intervals_own_row_does_not_reach_its_plan():
    """While the plan imports, the grid takes the swing, so the battery does just what was planned."""
    rows = history([(1, 0, 0.1 + 0.001 * hour if hour < 6 else 0.3) for hour in range(0, 24, 2)] * 5)
    arguments = site(connection={"import": "20 kW"}, batteries=[BATTERY | {"initial": 0}]), "2031-03-23", "2031-03-24"
    before = intervals_of(*arguments)
    history([*rows[:36], (5, 0, 0.1), *rows[37:]])
    after = intervals_of(*arguments)
    assert after[0]["stored"] == before[0]["stored"] > 0
    assert after[0]["import"] == pytest.approx(before[0]["import"] + 0.008)


def test_a_site_of_several_buses_costs_what_it_would_as_one():
    history(weather(8))
    dates = "2031-03-24", "2031-03-27"
    one = backtest(site(deferrable=[CAR]), *dates)
    half = BATTERY | {"power": "1.5 kW", "energy": "3 kWh"}
    shared = {"demand": {"column": "load", "times": 0.5}, "batteries": [half]}
    several = backtest(site(others={"barn": shared, "drive": {"deferrable": [CAR]}}, **shared), *dates)
    assert several["baselines"] == pytest.approx(one["baselines"], rel=1e-3)
    assert several["cost"] == pytest.approx(one["cost"], rel=0.01)


def test_a_car_waits_for_the_night_where_left_alone_it_charges_at_once():
    history([(0, 0, 0.1 if hour < 6 else 0.3) for hour in range(0, 24, 2)] * 6)
    report = backtest(site(batteries=[], deferrable=[CAR]), "2031-03-21 12:00", "2031-03-24 12:00")
    assert (report["cost"], report["baselines"]["self_consumption"]) == pytest.approx((3 * 0.8, 3 * 2.4))
    assert report["unserved"] == 0


@pytest.mark.parametrize("generators", [[], [{"max": "1 kW", "cost": {"linear": 900, "quadratic": 1}}]])
def test_a_car_charges_as_early_as_costs_no_more_so_that_a_busy_morning_leaves_it_full(generators):
    rows = [(1, 0, 0.1 if hour < 6 else 0.3) for hour in range(0, 24, 2)] * 4
    rows[38] = 5, 0, 0.1  # at 04:00 on the last day
    history(rows)
    path = site(connection={"import": "5 kW"}, generators=generators, batteries=[], deferrable=[CAR])
    imports = [row["import"] for row in intervals_of(path, "2031-03-22 18:00", "2031-03-23 06:00")]
    assert imports == pytest.approx([0.002, 0.002, 0.002, 0.010, 0.002, 0.010], abs=1e-4)


def test_a_window_that_the_start_or_the_end_cuts_is_in_no_cost():
    """It needs ten of its twelve hours, of which four are dear. The first midnight leaves it six."""
    history([(0, 0, 0.1 if hour < 6 else 0.3) for hour in range(0, 24, 2)] * 6)
    report = backtest(site(batteries=[], deferrable=[CAR | {"energy": "40 kWh"}]), "2031-03-21", "2031-03-24")
    assert report["cost"] == pytest.approx(2 * (16 * 0.3 + 24 * 0.1))
    assert report["baselines"]["no_battery"] == pytest.approx(2 * (24 * 0.3 + 16 * 0.1))
    assert report["unserved"] == 0
    assert any("open at the start or the end is left out" in note for note in report["notes"])


@pytest.mark.parametrize(("limit", "excess"), [("1 kW", "24 kWh"), ("2 kW", None)])
def test_baselines_that_overload_a_line_are_told_of(limit, excess):
    history([(0, 2, 0.2)] * 48)
    barn = {"generators": [{"max": {"column": "sun"}, "cost": {"linear": 0}}]}
    grid = json.loads(Path(site(others={"barn": barn}, generators=[], batteries=[])).read_text())
    lines = [{"from": "house", "to": "barn", "reactance": 0.1, "limit": limit}]
    notes = backtest(write(grid | {"lines": lines}), "2031-03-23", "2031-03-24")["notes"]
    assert [f"{excess} went past them" in note for note in notes if "lines" in note] == [True] * bool(excess)


def test_the_report_has_the_files_warnings_and_says_why_nothing_may_be_exported():
    history([(-1, 0, 0.2)] * 48)
    grid = json.loads(Path(site(generators=[], batteries=[])).read_text())
    grid["buses"]["house"]["connection"] = {"import": "9 kW", "buy": 0.3}
    notes = " ".join(backtest(write(grid))["notes"])
    assert "per MWh" in notes and "give it a `sell`" in notes


def test_a_day_with_no_rows_has_no_cost_and_is_not_counted():
    history([(1, 0, 0.2)] * 36 + [None] * 12 + [(1, 0, 0.2)] * 12)
    report = backtest(site(batteries=[]), "2031-03-22", "2031-03-25")
    assert report["daily"]["cost"] == [pytest.approx(4.8), None, pytest.approx(4.8)]
    assert report["days"] == report["months"][0]["days"] == 2


def test_a_saving_that_is_only_the_batterys_first_charge_is_told_and_so_is_a_min_power():
    history([(1, 0, 0.2)] * 72)
    path = site(batteries=[BATTERY | {"final": 0}], deferrable=[CAR | {"min_power": "1.4 kW"}])
    notes = " ".join(backtest(path, "2031-03-23", "2031-03-25")["notes"])
    assert "end with 3 kWh less than they began with, which is worth about 0.60" in notes
    assert "min_power is left out" in notes


def test_a_load_past_the_connection_is_met_by_the_battery_first_and_the_rest_is_counted():
    history([(7 if hour == 12 else 0.5, 0, 0.2) for hour in range(0, 24, 2)] * 6)
    report = backtest(site(connection={"import": "3 kW"}), "2031-03-23", "2031-03-25")
    assert report["over_limit"] == pytest.approx(2 * (2 * 4 - 5.4) / 1000)
    assert any("beyond its limits" in note for note in report["notes"])
    assert any("in 2 intervals no plan" in note for note in report["notes"])


def test_a_car_that_the_connection_cannot_fill_gets_all_there_is_and_its_lack_is_told():
    history([(1, 0, 0.2)] * 72)
    path = site(connection={"import": "1.5 kW"}, batteries=[], deferrable=[CAR])
    report = backtest(path, "2031-03-21 12:00", "2031-03-23 12:00")
    assert (report["unserved"], report["over_limit"]) == pytest.approx((2 * (8 - 6) / 1000, 0))
    assert any("lacked 4 kWh" in note for note in report["notes"])


def test_at_a_negative_selling_price_the_sun_is_held_back_and_left_alone_it_is_not():
    history([(0, 1, 0.2)] * 48)
    report = backtest(site(connection={"sell": "-0.1 €/kWh"}, batteries=[]), "2031-03-22", "2031-03-23")
    assert (report["cost"], report["export"], report["curtailed"]) == pytest.approx((0, 0, 0.024))
    assert report["baselines"]["self_consumption"] == pytest.approx(2.4)


def test_a_sale_is_paid_its_true_price_above_the_buying_price():
    history([(0, 1, 0.2)] * 48)
    report = backtest(site(connection={"sell": "0.5 €/kWh"}, batteries=[]), "2031-03-22", "2031-03-23")
    assert report["cost"] == pytest.approx(-24 * 0.5)


@pytest.mark.parametrize("curve", [{}, {"quadratic": 1e-3}])
def test_a_generator_runs_where_its_fuel_is_cheaper_in_every_way_of_running(curve):
    history([(2, 0, 0.1 if hour < 6 else 0.3) for hour in range(0, 24, 2)] * 4)
    engine = {"max": "1 kW", "cost": {"linear": "0.2 €/kWh"} | curve}
    report = backtest(site(generators=[engine], batteries=[]), "2031-03-22", "2031-03-23")
    cost = 6 * 2 * 0.1 + 18 * (0.2 + 0.3)
    assert [report["cost"], *report["baselines"].values()] == pytest.approx([cost] * 4, rel=1e-4)
    assert report["fuel"] == pytest.approx(18 * 0.2, rel=1e-4)


def test_an_engine_whose_max_is_a_series_is_not_run_at_a_loss_in_a_baseline():
    history([(1, 2, 0.2)] * 48)
    report = backtest(site(generators=[{"max": {"column": "sun"}, "cost": {"linear": 900}}], batteries=[]))
    assert [report["cost"], *report["baselines"].values()] == pytest.approx([3 * 24 * 0.2] * 4)


def test_a_sun_that_is_known_ahead_is_told():
    history(weather(5))
    report = backtest(site(generators=[{"max": [0, 0.001] * 6, "cost": {"linear": 0}}]))
    assert any("generator 1 of bus house, so plans know it ahead" in note for note in report["notes"])


def test_a_gap_is_in_no_cost_and_is_told():
    rows = [(1, 0, 0.2)] * 72
    history([*rows[:40], None, None, None, *rows[43:]])
    report = backtest(site(batteries=[]), "2031-03-22", "2031-03-25")
    assert (report["missing"], report["cost"]) == pytest.approx((6 * 3600, 66 * 0.2))
    assert "no value for 3 intervals, the first at 2031-03-23T08:00" in report["notes"][0]


def test_the_day_on_which_the_clocks_change_has_its_true_hours():
    history([(1, 0, 0.2)] * 24 * 13, hours=1)
    report = backtest(site("Europe/Berlin", batteries=[]), "2031-03-29", "2031-04-01")
    assert report["daily"]["cost"] == pytest.approx([24 * 0.2, 23 * 0.2, 24 * 0.2])


def test_by_default_it_leaves_days_to_learn_from_and_runs_to_the_end():
    history(weather(9)[:-3])
    report = backtest(site())
    assert (report["from"][:16], report["to"][:16]) == ("2031-03-22T00:00", "2031-03-28T00:00")


def test_each_size_is_the_backtest_of_a_file_with_that_size():
    history(weather(7))
    dates = "2031-03-24", "2031-03-26"
    reserve = BATTERY | {"min_energy": "10%"}
    variants = backtest(site(batteries=[reserve]), *dates, vary={"energy": ["0 kWh", "12 kWh"]})["variants"]
    assert variants[0]["cost"] == pytest.approx(variants[0]["baselines"]["no_battery"])
    assert variants[1]["vary"] == {"energy": "12 kWh"}
    assert variants[1]["cost"] == pytest.approx(
        backtest(site(batteries=[reserve | {"energy": "12 kWh"}]), *dates)["cost"]
    )


@pytest.mark.parametrize(
    ("keys", "options", "words"),
    [
        ({}, {"start": "2030-01-01"}, "the tables run from 2031-03-20"),
        ({}, {"end": "2032-01-01"}, "the tables run from"),
        ({}, {"start": "2031-03-23", "end": "2031-03-22"}, "must come before"),
        ({}, {"start": "soon"}, "--from 'soon'"),
        ({}, {"vary": {"energy": [5, 10]}}, "write it like 5kWh"),
        ({}, {"vary": {"energy": ["5 kW"]}}, "energy: "),
        ({}, {"vary": {"energy": ["-5 kWh"]}}, "must be from 0"),
        ({}, {"vary": {"enrgy": ["5 kWh"]}}, "energy"),
        ({"batteries": []}, {"vary": {"energy": ["5 kWh"]}}, "no battery to vary"),
        ({"batteries": [BATTERY] * 2}, {"vary": {"energy": ["5 kWh"]}}, "house/battery/1/energy or house/battery/2"),
        ({"connection": {"buy": {"feed": "awattar", "country": "de", "url": "http://127.0.0.1:9"}}}, {}, "the past"),
        ({"others": {"barn": {"connection": {"buy": 100}}}}, {}, "both have a `connection`"),
    ],
)
def test_a_refusal_says_what_to_do(keys, options, words):
    history(weather(4))
    with pytest.raises(ValueError, match=words):
        backtest(site(**keys), **options)


def test_a_site_with_no_history_is_told_so_and_may_repeat_its_day():
    for name in "home", "three-bus":
        with pytest.raises(ValueError, match=f"{name} has no history; give it a table with dates"):
            backtest(name)
    report = backtest("home", "2031-01-01", "2031-01-03")
    assert report["cost"] == report["baselines"]["foresight"] < report["baselines"]["self_consumption"]
    assert "plans know it ahead" in report["notes"][0]


def test_the_command_needs_no_files():
    dates = "--from", "2025-06-01", "--to", "2025-06-04"
    report = report_of("backtest", *dates, "-o", "rows.csv")
    assert report["days"] == 3 and report["cost"] < report["baselines"]["no_battery"]
    with open("rows.csv", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 72
    assert sum(float(row["cost"]) for row in rows) == pytest.approx(report["cost"])
    assert sum(float(row["import (MWh)"]) for row in rows) == pytest.approx(report["import"])


@pytest.mark.slow
def test_the_command_draws_and_never_overwrites_a_users_file():
    history(weather(6))
    table = Path("history.csv").read_bytes()
    assert "--force" in cli("backtest", site(), "-o", "history.csv", code=2).stderr
    assert Path("history.csv").read_bytes() == table
    assert "self-consumption" in cli("backtest", site(), "-o", "year.png").stdout
    assert "12kWh" in cli("backtest", site(), "--vary", "energy=3kWh,12kWh", "-o", "year.png").stdout
    assert Path("year.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_real_fleet_comes_to_the_quick_ways_cost():
    """On days that are alike, since the fleet also has each interval's own readings to plan on."""
    history(weather(1, seed=3) * 5)
    arguments = site(deferrable=[CAR]), "2031-03-22 04:00", "2031-03-23 22:00"  # which cut two windows
    quick = backtest(*arguments)
    fleet = backtest(*arguments, fleet=True)
    gap = quick["baselines"]["no_battery"] - quick["baselines"]["foresight"]
    assert fleet["baselines"] == quick["baselines"]
    assert fleet["cost"] == pytest.approx(quick["cost"], abs=0.03 * gap)


@pytest.mark.slow
def test_a_steady_load_does_not_have_the_fleets_meter_probed():
    """A probe would step this battery by 5 kW for several minutes of the day."""
    history([(0.5, 0, 0.3)] * 36)
    battery = {"power": "20 kW", "energy": "40 kWh"}
    house = site(connection={"export": "0 kW"}, batteries=[battery])
    report = backtest(house, "2031-03-22 00:00", "2031-03-22 08:00", fleet=True)
    assert report["import"] + report["export"] < 5e-5
