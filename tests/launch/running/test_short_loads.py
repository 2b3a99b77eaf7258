"""A deferrable load gets all that its site can give, in `solve` and in the fleet alike."""

import json
import random
from collections import deque

import numpy as np
import pytest
from gridfleet.launch import check, load, save, solve
from gridfleet.launch.cli import words
from harness import report_of, wait_for, write
from releases import WITH_SITES, released
from scipy.optimize import linprog
from virtual import Virtual

CAR = {"energy": "60 kWh", "power": "11 kW", "from": "19:00", "by": "07:00"}
HORIZON = {"step": "1 h", "intervals": 24, "start": "2031-05-06 12:00", "timezone": "UTC"}
STORE = {"power": "3 kW", "energy": "4 kWh", "initial": 0, "final": 0, "charge_efficiency": 1}


def site(*, garage=False, demand="0.5 kW", car=CAR, **more):
    """The connection leaves 5 kW for twelve hours, less the 1.76 kWh that `demand` may add."""
    house = {"demand": demand, "connection": {"import": "5.5 kW", "export": 0, "buy": 300, "sell": 0}, **more}
    buses = {"house": house}
    if garage:
        buses["garage"] = {"neighbours": ["house"]}
    buses["garage" if garage else "house"]["deferrable"] = [car]
    return {"horizon": HORIZON, "agreement": True, "buses": buses}


DINNER = [0.0005] * 7 + [0.00226] + [0.0005] * 16
CASES = {
    "one bus": (site(demand=DINNER), 1.76),
    "two buses": (site(demand=DINNER, garage=True), 1.76),
    "a battery helps": (site(demand=DINNER, batteries=[STORE | {"discharge_efficiency": 0.4}]), 1.76 - 1.6),
    "a short window too": (site(car=CAR | {"from": "03:00"}), 40.0),
    "just enough": (site(), 0.0),
}
THREE_PHASES = CAR | {"min_power": "5.1 kW"}
HALF_HOURS = CAR | {"from": "19:30", "by": "06:15"}  # 10.75 hours
FULL = STORE | {"initial": "4 kWh", "discharge_efficiency": 1}
SETPOINT = {"mqtt": "car/set", "unit": "A", "phases": 3, "release": "16"}
AT_ANY_MOMENT = {  # each lack is 60 kWh, less what 5 kW and any battery give while the car can take it
    "a least that is out of reach": ({"car": THREE_PHASES}, 60.0),
    "and only at dinner": ({"car": CAR | {"min_power": "4.14 kW"}, "demand": DINNER}, 5.0),
    "but not with a battery": ({"car": THREE_PHASES, "batteries": [FULL | {"final": "4 kWh"}], "demand": DINNER}, 0.0),
    "half hours": ({"car": HALF_HOURS}, 60 - 5 * 10.75),
    "and a battery that counts once": ({"car": HALF_HOURS, "batteries": [FULL]}, 60 - 5 * 10.75 - 4),
    "inside one interval": ({"car": CAR | {"from": "19:10", "by": "19:40"}}, 60 - 2.5),
    "with a battery's power": ({"car": CAR | {"from": "19:10", "by": "19:40"}, "batteries": [FULL]}, 60 - 2.5 - 1.5),
    "whole amperes": ({"car": CAR | {"min_power": "4.14 kW", "device": {"setpoint": SETPOINT}}}, 60 - 12 * 7 * 0.69),
}
for name, (keys, lacks) in AT_ANY_MOMENT.items():
    CASES[name] = site(**keys), lacks
    CASES[f"{name}, on two buses"] = pytest.param(site(garage=True, **keys), lacks, marks=pytest.mark.slow)


@pytest.mark.parametrize(("grid", "lack"), CASES.values(), ids=CASES)
def test_it_gets_what_can_be_given_with_a_note(grid, lack):
    fleet = Virtual(grid)
    fleet.heard = deque(maxlen=200)
    settled = fleet.run(600 * fleet.nodes[0].data.period)
    best = solve("grid.json")
    for report in (best, settled):
        given = sum(sum(bus.get("deferrable", ())) for bus in report["plan"]["buses"].values())
        assert report["state"] == "settled"
        assert 1e3 * given == pytest.approx(60 - lack, abs=0.01)
        assert 1e3 * sum(report["plan"]["lacking"].values()) == pytest.approx(lack, abs=0.01)
        assert ("will lack" in report["summary"]) == bool(lack)
    assert settled["plan"]["cost"] == pytest.approx(best["plan"]["cost"], rel=1e-4)
    setpoints = [json.loads(payload) for topic, payload in fleet.heard if topic.endswith("/setpoint")]
    assert setpoints[-1]["mode"] == "agreed"
    assert ("will lack" in "".join(words.prediction(check("grid.json")))) == bool(lack)


def lacks_of(grid):
    """In kWh, by `solve` and by the fleet."""
    fleet = Virtual(grid)
    fleet.heard = deque(maxlen=200)
    reports = solve("grid.json"), fleet.run(600 * fleet.nodes[0].data.period)
    return [1e3 * sum(report["plan"]["lacking"].values()) for report in reports]


@pytest.mark.parametrize("garage", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_with_no_agreement_the_lack_is_told_too(garage):
    assert lacks_of(site(garage=garage, car=HALF_HOURS) | {"agreement": False}) == pytest.approx([6.25] * 2, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("other", "lack"),
    [({"from": "19:45"}, 120 - 5 * 11.5), ({"energy": "2 kWh", "by": "20:00"}, 62 - 5 * 10.75)],
    ids=["both lack", "one has only that half hour"],
)
def test_two_cars_share_the_room_of_a_part_of_an_interval(other, lack):
    grid = site(car=HALF_HOURS)
    grid["buses"]["house"]["deferrable"].append(CAR | {"from": "19:30"} | other)
    assert lacks_of(grid) == pytest.approx([lack] * 2, abs=0.01)


def test_a_car_that_can_wait_leaves_a_half_hour_to_a_load_that_cannot():
    grid = site(car=CAR | {"energy": "50 kWh", "from": "19:30"})
    grid["buses"]["house"]["deferrable"].append({"energy": "1 kWh", "power": "3 kW", "from": "19:30", "by": "20:00"})
    assert solve(write(grid, "grid.json"))["plan"]["lacking"] == {}


def least_lack(loads, room):
    """In kWh, by a linear program over quarter-hours. A load is its energy, its power, and its range of those."""
    highs = [power * (t in window) for _, power, window in loads for t in range(len(room))]
    rows = np.vstack([np.tile(np.eye(len(room)), len(loads)), np.repeat(np.eye(len(loads)), len(room), axis=1) / 4])
    energies = [energy for energy, _, _ in loads]
    best = linprog(-np.ones(len(highs)) / 4, A_ub=rows, b_ub=[*room, *energies], bounds=[(0, x) for x in highs])
    return sum(energies) + best.fun


@pytest.mark.slow
def test_loads_whose_windows_begin_and_end_anywhere_never_lack_more_than_they_must():
    dice = random.Random(0)
    for _ in range(150):
        loads = []
        for _ in range(dice.choice([2, 3])):
            first = dice.randrange(1, 6)
            window = range(first, first + dice.choice([1, 2, 3, 6, 12, 20]))
            power = dice.choice([2, 3.7, 7.4])
            loads.append((dice.uniform(0.1, 1) * min(power, 5) * len(window) / 4, power, window))
        demands = [dice.choice([0.5, 2.0]) for _ in range(8)]
        grid = site(demand=[each / 1e3 for each in demands]) | {"horizon": HORIZON | {"intervals": 8}}
        times = [f"{12 + t // 4}:{t % 4 * 15:02}" for t in range(32)]
        grid["buses"]["house"]["deferrable"] = [
            {"energy": energy / 1e3, "power": power / 1e3, "from": times[window.start], "by": times[window.stop]}
            for energy, power, window in loads
        ]
        lack = 1e3 * sum(solve(write(grid, "grid.json"))["plan"]["lacking"].values())
        assert lack <= least_lack(loads, 5.5 - np.repeat(demands, 4)) + 1e-3, loads


@pytest.mark.slow
def test_a_cars_own_line_counts_as_the_connection_does():
    grid = site(garage=True, car=CAR | {"min_power": "4.14 kW"})
    grid |= {"network": "dc", "lines": [{"from": "house", "to": "garage", "reactance": 0.1, "limit": "4 kW"}]}
    assert lacks_of(grid) == pytest.approx([60, 60], abs=0.01)


def test_one_that_cannot_run_is_not_counted_on_to_run_after_the_horizon():
    grid = site(car=THREE_PHASES) | {"horizon": HORIZON | {"intervals": 9}}
    assert 1e3 * solve(write(grid, "grid.json"))["plan"]["lacking"]["house"] == pytest.approx(60)


def silence(fleet, a, b):
    fleet.block(f"edge/{a}/{b}", f"edge/{b}/{a}", f"round/{a}/{b}", f"round/{b}/{a}")


def planned_for_the_car(fleet):
    """In kWh, by the garage's last state."""
    fleet.run(600 * fleet.nodes[0].data.period)
    state = next(payload for topic, payload in reversed(fleet.heard) if topic.endswith("garage/state"))
    return 1e3 * sum(json.loads(state)["plan"]["deferrable"])


@pytest.mark.slow
@pytest.mark.parametrize("shed", ["heard", "silent"])
def test_a_car_on_another_bus_is_planned_again_once_the_connection_is_widened(shed):
    grid = site(garage=True, car=THREE_PHASES)
    grid["buses"]["shed"] = {"neighbours": ["house"], "demand": "0.1 kW"}
    fleet = Virtual(grid)
    assert planned_for_the_car(fleet) == pytest.approx(0, abs=0.01)
    if shed == "silent":
        silence(fleet, "house", "shed")
        assert planned_for_the_car(fleet) == pytest.approx(0, abs=0.01)
    fleet.command("house", "import", json.dumps([0.007] * 24))
    assert planned_for_the_car(fleet) == pytest.approx(60, abs=0.01)


@pytest.mark.slow
def test_a_car_keeps_the_flow_that_is_held_for_it():
    grid = site(garage=True, car=HALF_HOURS)
    fleet = Virtual(grid)
    assert planned_for_the_car(fleet) == pytest.approx(5 * 10.75, abs=0.01)
    silence(fleet, "house", "garage")
    fleet.run(10)
    fleet.command("garage", "demand", "0")
    assert planned_for_the_car(fleet) == pytest.approx(5 * 10.75, abs=0.01)


@pytest.mark.slow
def test_a_car_that_was_cut_off_is_served_again_by_a_released_bus(processes, nats):
    url = str(nats.listener.address)
    for half, env, car in (("house", released(WITH_SITES), CAR), ("garage,shed", None, CAR | {"min_power": 1e-3})):
        grid = site(garage=True, car=car) | {"name": "mixed"}
        grid["buses"]["shed"] = {"neighbours": ["garage"]}
        processes.start("up", write(grid, f"{half}.json"), "--broker", url, "--only", half, env=env).expect("is up")
    client = processes.client(url, "mixed/bus/garage/state")

    def last_state():
        return json.loads(client.messages[-1][1]) if client.messages else {}

    def has_its_energy():
        return 1e3 * sum(last_state().get("plan", {}).get("deferrable", [])) > 59

    wait_for(has_its_energy, "the car's first plan")
    client.publish("mixed/bus/garage/set/link/house", "false")
    wait_for(lambda: "elsewhere" in last_state()["agreement"].get("amendments", {}), "an agreement with the shed")
    wait_for(lambda: not has_its_energy(), "the car to go without")
    client.publish("mixed/bus/garage/set/link/house", "true")
    wait_for(has_its_energy, "the car's plan")


@pytest.mark.slow
def test_a_released_bus_with_the_connection_agrees_with_a_new_one_whose_load_is_short(processes, nats):
    url, grid = str(nats.listener.address), write(site(demand=DINNER, garage=True) | {"name": "mixed"})
    for half, env in (("house", released(WITH_SITES)), ("garage", None)):
        processes.start("up", grid, "--broker", url, "--only", half, env=env).expect("is up")
    client = processes.client(url, "mixed/bus/house/setpoint")
    wait_for(lambda: any(b'"agreed"' in payload for _, payload in client.messages), "the old bus's setpoint")

    def lack():
        report = report_of("status", "--broker", url, "--fleet", "mixed")
        return report["state"] == "settled" and report["plan"]["lacking"].get("garage")

    assert 1e3 * wait_for(lack, "the fleet to settle") == pytest.approx(1.76, abs=0.01)


def test_solve_gives_all_that_it_can_however_dear_that_is():
    lossy = STORE | {"discharge_efficiency": 0.01}
    report = solve(write(site(demand=DINNER, batteries=[lossy]), "grid.json"))
    assert 1e3 * report["plan"]["lacking"]["house"] == pytest.approx(1.76 - 0.04, abs=1e-3)


def test_a_fleet_with_no_cost_but_wear_still_serves_its_load():
    store = STORE | {"initial": "4 kWh", "discharge_efficiency": 1, "wear": 80}
    bus = {"generators": [{"max": [0.001] + [0] * 23}], "batteries": [store], "deferrable": [CAR | {"energy": "3 kWh"}]}
    fleet = Virtual({"horizon": HORIZON, "buses": {"hut": bus}})
    plan = fleet.run(300 * fleet.nodes[0].data.period)["plan"]
    assert 1e3 * sum(plan["buses"]["hut"]["deferrable"]) == pytest.approx(3.0, abs=1e-3)


def test_a_true_shortage_is_not_blamed_on_the_load_nor_made_larger_by_it():
    report = solve(write(site(demand=[0.0005] * 7 + [0.0075] + [0.0005] * 16), "grid.json"))
    assert report["state"] == "infeasible"
    assert ", 2 kW short" in report["summary"]
    assert 1e3 * sum(report["plan"]["mismatch"]) == pytest.approx(2.0, abs=1e-3)


def test_a_status_says_nothing_of_a_min_power_that_is_not_used():
    fleet = Virtual(site())
    fleet.run(1)
    statuses = [payload for topic, payload in fleet.heard if topic.endswith("/status")]
    assert any(b"deferrable" in each for each in statuses) and not any(b"min_power" in each for each in statuses)


def test_min_power_is_read_saved_and_checked():
    save(load(write(site(car=CAR | {"min_power": "1.4 kW"}), "grid.json")), "saved.yaml")
    assert load("saved.yaml").buses["house"].day.deferrable[0].min_power == pytest.approx(0.0014)
    with pytest.raises(ValueError, match=r"min_power .* is above its power"):
        load(write(site(car=CAR | {"min_power": 1.4}), "grid.json"))


@pytest.mark.parametrize(
    ("least", "power", "is_crowded"),
    [
        pytest.param("3.7 kW", "3.7 kW", True, id="one at a time takes 3.7 of the 5 kW"),
        pytest.param("3.7 kW", "11 kW", False, id="one at a time takes all"),
        pytest.param("1.4 kW", "3.7 kW", False, id="both fit"),
    ],
)
def test_solve_warns_of_a_plan_that_needs_two_loads_which_do_not_fit_side_by_side(least, power, is_crowded):
    car = CAR | {"power": power, "min_power": least}
    grid = site(car=car)
    grid["buses"]["house"]["deferrable"].append(car)
    summary = solve(write(json.dumps(grid), "two.json"))["summary"]
    assert ("in 12 of its intervals it needs two loads at once" in summary) == is_crowded
    assert ("two loads at once" in summary) == is_crowded
