"""What a bus says that it carried out, against sums worked out here from the times of the changes."""

import json
import random

import numpy as np
import pytest
from virtual import Virtual

KW = 1e-3
PACE = 120


def site(*, agreement, dated, battery=None, pace=PACE):
    """A tariff of 0.30 for each kWh, a house, and a shed beyond it."""
    horizon = {"step": "1 h", "intervals": 2, "pace": pace}
    if dated:
        horizon["start"] = "2031-05-06T12:00Z"
    house = {"demand": "1 kW", "batteries": [battery] if battery else []}
    return {
        "name": "site",
        "period": 0.02,
        "horizon": horizon,
        "agreement": agreement,
        "buses": {"grid": {"connection": {"import": "40 kW", "buy": 300}}, "house": house, "shed": {"demand": 0}},
        "edges": [["grid", "house"], ["house", "shed"]],
    }


def carried_out(fleet, until):
    fleet.advance(until, skip=True)
    report = fleet.run(0.1)
    assert not fleet.runtime.errors
    return report["plan"]["carried_out"]


def total(done, key):
    return np.sum([[x or 0.0 for x in bus[key]] for bus in done["buses"].values()], axis=0)


@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize("agreement", [False, True])
def test_each_power_counts_for_as_long_as_it_lasted(agreement, dated):
    fleet = Virtual(site(agreement=agreement, dated=dated, pace=3600))
    fleet.advance(54 * 60, skip=True)
    fleet.command("house", "demand", "10 kW")
    done = carried_out(fleet, 3600)
    assert done["buses"]["house"]["demand"] == pytest.approx([1.9 * KW], rel=3e-3)
    assert done["buses"]["grid"]["output"] == pytest.approx([1.9 * KW], rel=3e-3)
    assert done["cost"] == pytest.approx(0.57, rel=3e-3)


@pytest.mark.parametrize("agreement", [False, True])
def test_each_price_counts_for_as_long_as_it_held(agreement):
    fleet = Virtual(site(agreement=agreement, dated=True, pace=3600))
    fleet.advance(900, skip=True)
    fleet.command("grid", "buy", "100")
    assert carried_out(fleet, 3600)["cost"] == pytest.approx(0.25 * 0.30 + 0.75 * 0.10, rel=3e-3)


def test_a_bus_that_is_cut_off_late_in_an_interval_keeps_what_it_carried_out():
    fleet = Virtual(site(agreement=True, dated=False, pace=20))
    fleet.advance(8)
    fleet.runtime.stalled = True
    fleet.advance(22)
    fleet.runtime.stalled = False
    assert carried_out(fleet, 41)["intervals"] == [0, 1]


@pytest.mark.parametrize("agreement", [False, True])
def test_a_bus_that_leaves_early_in_an_interval_counts_for_the_time_that_it_was_there(agreement):
    fleet = Virtual(site(agreement=agreement, dated=False, pace=3600))
    fleet.advance(1200, skip=True)
    fleet.command("house", "online", "false")
    fleet.advance(3590, skip=True)
    fleet.run(11)
    (status, *_) = [json.loads(p) for topic, p in reversed(fleet.heard) if topic == "site/bus/house/status"]
    assert status["carried"]["demand"] == pytest.approx([KW / 3], rel=3e-3)


def test_a_shortage_is_marked_in_the_books():
    fleet = Virtual(site(agreement=True, dated=False, pace=40))
    fleet.advance(10)
    fleet.command("house", "demand", "50 kW")
    (unagreed,) = carried_out(fleet, 40)["unagreed"]
    assert (30 - 6) / 40 <= unagreed <= 30 / 40


def test_what_a_battery_loses_by_running_both_ways_counts_as_loss():
    battery = {"power": "3 kW", "energy": "10 kWh", "charge_efficiency": 0.8}
    fleet = Virtual(site(agreement=True, dated=True, battery=battery | {"wear": 10}))
    for second in range(PACE // 2, PACE):
        fleet.advance(second, skip=True)
        fleet.publish("bus/house/meter", json.dumps({"powers": {"batteries": [2 * KW if second % 2 else -2 * KW]}}))
    house = carried_out(fleet, PACE)["buses"]["house"]
    # Of the 0.5 kWh that it took, 0.4 were stored, and it gave 0.5.
    assert house["stored"] + house["battery"] + house["loss"] == pytest.approx([4.9 * KW, 0.1 * KW, 0.1 * KW], rel=1e-3)


def test_measured_powers_are_booked_in_place_of_setpoints():
    fleet = Virtual(site(agreement=True, dated=True, battery={"power": "3 kW", "energy": "10 kWh", "wear": 10}))
    fleet.advance(PACE / 2, skip=True)
    for second in range(PACE // 2, PACE):
        fleet.advance(second)
        fleet.publish("bus/house/meter", json.dumps({"powers": {"batteries": [2 * KW]}}))
    house = carried_out(fleet, PACE)["buses"]["house"]
    assert house["battery"] == pytest.approx([1 * KW], rel=1e-3)
    assert house["stored"] == pytest.approx([4 * KW], rel=1e-3)


def random_changes(rng, end):
    """Far enough apart for the fleet to settle between them."""
    shed_is_there = True
    time = rng.uniform(8, 20)
    while time < end:
        kind = rng.choice(["demand", "demand", "buy", "online"])
        if kind == "online":
            shed_is_there = not shed_is_there
            yield time, "shed", "online", json.dumps(shed_is_there)
        elif kind == "buy":
            yield time, "grid", "buy", json.dumps([rng.uniform(50, 400) for _ in range(2)])
        else:
            yield time, rng.choice(["house", "shed"]), "demand", f"{rng.uniform(0, 9):.3f} kW"
        time += rng.uniform(8, 50)
        if time % PACE < 8:
            time += 8


def surplus_after_leaves(fleet):
    """By interval, what the others go on making for the shed from when it leaves until they have agreed anew."""
    surplus = np.zeros(2)
    last = {}

    def hear(topic, payload, retained):
        name, setpoint, now = topic.split("/")[2], json.loads(payload), fleet.clock.time
        if setpoint["mode"] == "released" and "shed" in last:
            last["left"] = now, last.pop("shed")["demand"]
        elif setpoint["mode"] == "agreed":
            if name == "grid" and "left" in last and setpoint["round"] != last["grid"]["round"]:
                since, demand = last.pop("left")
                surplus[int(since // PACE)] += demand * (now - since) / PACE
            last[name] = setpoint

    fleet.broker.subscribe("site/bus/+/setpoint", hear)
    return surplus


slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("agreement", "dated", "seed"),
    [
        (True, True, 2),
        *(pytest.param(True, dated, seed, marks=slow) for dated in (False, True) for seed in (0, 1)),
        *(pytest.param(False, dated, seed, marks=slow) for dated, seed in ((False, 0), (True, 1))),
    ],
)
def test_every_carried_interval_balances_and_conserves_the_battery(agreement, dated, seed):
    rng = random.Random(f"{seed} {agreement} {dated}")
    battery = {"power": "3 kW", "energy": "8 kWh", "wear": 5}
    fleet = Virtual(site(agreement=agreement, dated=dated, battery=battery))
    surplus = surplus_after_leaves(fleet)
    for time, bus, setting, value in random_changes(rng, 2 * PACE):
        fleet.advance(time)
        assert fleet.command(bus, setting, value)["ok"]
    done = carried_out(fleet, 2 * PACE)
    assert done["intervals"] == [0, 1]
    # Setpoints balance to a thousandth, and the buses take up each change a few periods apart.
    assert total(done, "output") == pytest.approx(total(done, "demand") + surplus, abs=0.003 * 10 * KW)
    house = done["buses"]["house"]
    assert -np.diff(house["stored"], prepend=4 * KW) == pytest.approx(house["battery"], abs=1e-9)
