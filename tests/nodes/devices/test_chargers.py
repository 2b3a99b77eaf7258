"""Cars as they really charge, with the real buses and drivers in virtual time. Powers are in kW."""

import itertools
import json
from unittest import mock

import pytest
from gridfleet.launch import load, save, solve
from gridfleet.nodes.devices.balancing.merit_order import Load
from gridfleet.nodes.devices.balancing.scarcity import filling
from gridfleet.nodes.devices.emulators.truth import Truth
from harness import write
from houses import KW, battery, device, spread, truth
from nights import EVENING, Night, charger, garage, random_night

STEADY = Truth(lambda bus, time: 0.5 * KW, lambda bus, place, time: 0.0)
AMPERES = {"unit": "A", "phases": 1}
SETPOINT = {"mqtt": "car/set", "unit": "W", "release": "auto"}


def told(site):
    """The charger's commands from now on, each with its time."""
    heard = []
    site.broker.subscribe("car/set", lambda _, payload, __: heard.append((site.clock.time, payload.decode())))
    return heard


@pytest.mark.slow
def test_a_mean_under_the_minimum_is_taken_at_the_minimum_for_part_of_the_interval():
    car = charger(energy=0.2, window=("19:00", "19:10"), min_power="1.38 kW")  # 1.2 kW for ten minutes
    site = Night(garage(car, step="10 min", batteries=[battery(charge=0.5)]), STEADY, eager=True)
    commands = told(site)
    site.run(600)
    assert [key for key, _ in itertools.groupby(payload for _, payload in commands)][-1] == "0"
    assert all(float(payload) >= 1380 or payload == "0" for time, payload in commands if time > 10)
    assert site.energy() == pytest.approx(0.2, abs=0.006)
    assert site.starts() == 1 and not site.events


def test_outside_its_window_it_is_told_nothing_and_not_its_minimum():
    site = Night(garage(charger(window=("22:00", "07:00"), setpoint={"min": "1380 W"})), STEADY)
    commands = told(site)
    site.run(30)
    assert {payload for time, payload in commands if time > 10} == {"0"}


@pytest.mark.slow
def test_a_setpoints_max_bounds_the_plan_and_the_books():
    site = Night(garage(charger(energy=60, power=3.7, setpoint={"max": "2 kW"})), STEADY)
    setpoints = site.listen("bus/house/setpoint")
    site.run(120)
    assert setpoints[-1]["deferrable"] == [pytest.approx(2 * KW)]
    assert site.booked() == pytest.approx(site.energy(), abs=0.003)


def test_a_setpoints_bounds_narrow_a_battery_too():
    grid = garage(charger(), batteries=[battery(setpoint={"min": "-1 kW", "max": "2 kW"})])
    (store,) = load(write(grid, "site.json")).buses["house"].day.batteries
    assert (store.most_charge, store.power) == pytest.approx((1 * KW, 2 * KW))


def test_unplugged_is_no_fault_and_it_resumes_at_once_with_only_measured_energy_booked():
    real = STEADY._replace(plugged=lambda bus, place, time: not 30 <= time < 90)
    site = Night(garage(charger(energy=40), buy=[100] * 24), real)
    site.run(89)
    assert site.states["house"].devices[-1].condition == "unplugged"
    assert site.run(95).power("deferrable 1") > 3
    site.run(150)
    assert not site.events
    assert site.booked() == pytest.approx(site.energy(), abs=0.006)


@pytest.mark.slow
def test_a_window_inside_an_interval_is_kept_to():
    site = Night(garage(charger(energy=0.3, window=("19:02", "19:07")), step="5 min"), STEADY).run(600)
    assert site.energy(120, 424) == pytest.approx(0.3, abs=0.01)
    assert site.energy(0, 120) + site.energy(424, 600) < 1e-3


@pytest.mark.slow
def test_it_starts_at_most_four_times_an_hour():
    ovens = [(start, start + 20, 6.0) for start in range(30, 400, 50)]
    site = Night(garage(charger(energy=80, min_power="1.4 kW"), imports=7), truth(base=0.5, steps=ovens)).run(420)
    assert site.starts() == 4
    assert sum("started as often as it may" in text for _, _, text in site.events) == 1


def test_amperes_are_whole_and_rounded_down():
    car = charger(energy=200, power=11, min_power="4.1 kW", setpoint={"unit": "A", "phases": 3})
    site = Night(garage(car, imports=9), STEADY)
    commands = told(site)
    site.run(30)
    assert commands[-1][1] == "12"  # 8.5 kW would be 12.3 A
    assert load("site.json").buses["house"].day.deferrable[0].min_power == pytest.approx(4.14 * KW)


@pytest.mark.slow
def test_one_that_ignores_a_stop_is_shown_and_counted_and_never_released():
    site = Night(garage(charger(window=("22:00", "07:00"))), STEADY, eager=True)
    site.set("node/emulator-house", "deaf", "deferrable 1")
    commands = told(site)
    site.run(400)
    assert site.kinds() == ["unfollowed"]
    assert {payload for time, payload in commands if time > 10} == {"0"}
    assert site.energy() > 0.8 and site.booked() == pytest.approx(site.energy(), abs=0.01)
    site.set("node/emulator-house", "deaf", "")
    assert site.run(430).kinds() == ["unfollowed", "restored"]


@pytest.mark.slow
def test_a_car_that_takes_nothing_is_shown_and_keeps_its_setpoint():
    real = STEADY._replace(plugged=lambda bus, place, time: time > 120)  # and its charger does not say so
    site = Night(garage(charger(energy=80, connected=False)), real, eager=True)
    commands = told(site)
    site.run(130)
    assert site.kinds() == ["unfollowed", "restored"]
    assert "auto" not in {payload for time, payload in commands if time > 10}
    assert site.booked() == pytest.approx(site.energy(), abs=0.006)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"setpoint": {"unit": "A"}}, "add `phases: 1`"),
        ({"setpoint": {"phases": 3}}, "is for `unit: A`"),
        ({"setpoint": {"unit": "A", "phases": 3, "volts": 400}}, "write 230"),
        ({"setpoint": {"stop": "{value}"}}, "its stop is sent as it stands"),
        ({"setpoint": {"min": "3 kW", "max": "2 kW"}}, "min"),
    ],
)
def test_a_chargers_bad_keys_are_refused(keys, words):
    with pytest.raises(ValueError, match=words):
        load(write(garage(charger(**keys)), "site.json"))


@pytest.mark.slow
def test_in_a_random_night_with_unplugging_a_car_that_can_be_filled_is():
    night = random_night(7, hours=1)
    assert "full" in night.words and night.got == pytest.approx(night.most, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [3, 11])
def test_in_a_random_night_a_car_gets_what_can_be_given_without_foresight(seed):
    night = random_night(seed, hours=1)
    assert 0.98 * night.unforeseen <= night.got <= 1.005 * night.most
    assert night.over < 0.01 and night.starts <= 4


@pytest.mark.slow
@pytest.mark.parametrize(("energy", "later", "gives"), [(40, 105, -2.5), (4.5, 105, 0.0), (4.5, 400, -2.5)])
def test_while_a_car_is_away_the_battery_keeps_what_was_planned_for_it(energy, later, gives):
    real = STEADY._replace(plugged=lambda bus, place, time: time < 40)
    grid = garage(charger(energy, window=("19:00", "20:00")), imports=4.5, buy=[100] + [later] * 23)
    grid["buses"]["house"]["batteries"] = [battery(power=2.5, energy=2.0, charge=0.5)]
    site = Night(grid, real).run(39)
    assert site.power("battery 1") > 0.3
    assert site.plant.grid / KW == pytest.approx(4.5, rel=0.01)
    assert site.run(55).power("battery 1") == pytest.approx(gives, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("later", "gives"), [(400, -2.5), (105, 0.0)])
def test_while_a_car_is_away_the_battery_stores_its_room_if_the_next_price_pays_for_that(later, gives):
    real = STEADY._replace(plugged=lambda bus, place, time: time < 40)
    grid = garage(charger(7, window=("19:00", "21:00")), imports=4.5, intervals=2, buy=[100, later])
    grid["buses"]["house"]["batteries"] = [battery(power=2.5, energy=2.0, charge=0.0)]
    assert Night(grid, real).run(55).power("battery 1") == pytest.approx(gives, abs=0.05)


def test_a_plan_gives_a_car_the_batterys_energy_first():
    grid = garage(charger(9, window=("19:00", "21:00")), imports=4.5, intervals=2)
    grid["buses"]["house"]["batteries"] = [battery(power=2.5, energy=2.0, charge=1.0)]
    with mock.patch("time.time", return_value=EVENING):
        plan = solve(write(grid, "site.json"))["plan"]["buses"]["house"]
    assert plan["deferrable"][0] / KW == pytest.approx(4 + 2 * 0.9**0.5, abs=0.01)


@pytest.mark.slow
def test_a_battery_gives_early_to_a_car_that_will_lack_energy_and_keeps_its_final_charge():
    store = battery(power=2.5, energy=0.2, charge=0.8) | {"final": 0.1 * KW}
    grid = garage(charger(40, window=("19:00", "19:30")), imports=4.5, step="15 min", intervals=2, batteries=[store])
    site = Night(grid, STEADY).run(60)
    assert site.power("deferrable 1") == pytest.approx(4.0 + 2.5, abs=0.1)
    assert site.run(180).machine("house", "battery 1").charge == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize(
    ("planned", "reaches", "room", "right"),
    [
        ([3.0], [(7.0, 0.0)], 5.0, [5.0]),
        ([3.0], [(4.0, 0.0)], 5.0, [4.0]),
        ([3.0], [(7.0, 0.23)], 5.0, [4.83]),  # 21 A
        ([3.0], [(0.0, 0.0)], 5.0, [3.0]),  # on another bus
        ([3.0], [(7.0, 0.0)], 2.0, [3.0]),  # the merit order cuts it, once the batteries can do no more
        ([0.0, 2.0, 2.0], [(7.0, 0.0), (2.5, 0.0), (7.0, 0.0)], 6.0, [0.0, 2.5, 3.5]),
    ],
)
def test_loads_that_run_take_the_room_that_a_full_connection_has(planned, reaches, room, right):
    highs, steps = zip(*reaches, strict=True)
    loads = [Load(each, step=step) for each, step in zip(planned, steps, strict=True)]
    loads = filling(loads, highs, room, [False] * len(loads))
    assert [load.planned for load in loads] == pytest.approx(right)


@pytest.mark.slow
@pytest.mark.parametrize("need", [0.45, 10])
def test_of_two_chargers_that_do_not_fit_side_by_side_one_takes_all_the_room(need):
    """The connection leaves 6.5 kW, and each takes at least 4.14. The plan's means are under that."""
    car = charger(need, power=11, window=("19:00", "19:10"), min_power="4.14 kW")
    grid = garage(car, imports=7, step="10 min", intervals=2) | {"period": 0.25}
    grid["buses"]["house"]["deferrable"].append(car | {"device": device("van")})
    site = Night(grid, STEADY, step=1.0, tick=1.0).run(200)
    assert all(6.9 < power <= 7 for _, power in site.imports(40, 200))  # the first agreement takes 20 s


def test_a_driver_that_starts_does_not_release_a_charger_while_the_buses_agree():
    site = Night(garage(charger(window=("22:00", "07:00"))) | {"period": 0.25}, STEADY)
    commands = told(site)
    site.run(30)
    assert {payload for _, payload in commands} == {"0"}


@pytest.mark.slow
@pytest.mark.parametrize(("energy", "moves"), [(40, {}), (5, {"barn": "batteries"}), (5, {"barn": "deferrable"})])
def test_a_car_gives_up_what_a_released_battery_was_to_give_it(energy, moves):
    car = charger(energy, window=("19:00", "20:00"))
    grid = garage(car, imports=4.5, intervals=2, batteries=[battery(power=2.5, energy=4.0)])
    site = Night(spread(grid, **moves), truth(base=0.5, steps=())).run(40)
    assert site.car.power / KW > 4.9
    site.set("node/emulator-house", "faults", "meter: stuck")
    found = next(now for now in range(41, 101) if "implausible" in site.run(now).kinds())
    assert max(power for _, power in site.run(found + 40).imports(found + 4, found + 40)) < 4.7
    assert site.car.power / KW > 3.5


def test_a_charger_takes_the_intervals_energy_early_and_no_more():
    car = charger(energy=0.12, window=("19:00", "19:05"), min_power="1.38 kW")  # a mean of 1.44 kW
    site = Night(garage(car, imports=5.5, step="5 min", intervals=2), STEADY, step=0.5).run(120)
    assert site.energy(0, 105) == pytest.approx(0.12, abs=0.006)  # 87 s at 5 kW
    assert site.power("deferrable 1") < 0.01 and site.starts() == 1
    assert max(power for _, power in site.trace) <= 5.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "car", [charger(1.0, connected=False), charger(1.0) | {"device": {"setpoint": SETPOINT, "connected": "car/plug"}}]
)
def test_a_heater_or_a_car_that_is_not_measured_keeps_to_the_mean(car):
    site = Night(garage(car | {"by": "19:30"}, step="30 min", intervals=2), STEADY).run(40)
    assert site.power("deferrable 1") == pytest.approx(2.0, abs=0.1)


@pytest.mark.slow
def test_a_car_that_is_not_measured_is_booked_at_what_it_was_told():
    car = charger(80) | {"device": {"setpoint": SETPOINT}}
    site = Night(garage(car, imports=5.5), truth(base=0.5, steps=[(start, start + 8, 3.0) for start in (20, 40, 60)]))
    assert site.run(80).booked() == pytest.approx(site.energy(), abs=0.003)  # the cuts are 0.02 kWh


@pytest.mark.slow
@pytest.mark.parametrize(("imports", "amperes"), [(5.345, "21"), (5.325, "20")])  # 21 A and the house are 5.33 kW
def test_the_last_ampere_is_used_if_it_fits_and_only_then(imports, amperes):
    site = Night(garage(charger(80, min_power="1.38 kW", setpoint=AMPERES), imports=imports), STEADY)
    commands = told(site)
    site.run(90)
    assert {payload for time, payload in commands if time > 30} == {amperes}


@pytest.mark.slow
def test_a_battery_stores_the_fraction_of_an_ampere_and_gives_it_back():
    car = charger(80, window=("19:00", "19:10"), min_power="1.38 kW", setpoint=AMPERES)
    grid = garage(
        car, imports=3.0 + 0.2, step="10 min", intervals=1, batteries=[battery(power=2.5, energy=2, charge=0)]
    )
    site = Night(grid, STEADY, step=0.5).run(600)
    assert site.energy(60, 600) == pytest.approx(2.7 * 0.15, rel=0.02)  # 11 A alone would give 6% less


@pytest.mark.slow
def test_a_car_that_comes_back_while_the_battery_has_its_room_does_not_pass_the_limit():
    real = STEADY._replace(plugged=lambda bus, place, time: not 30 <= time < 60)
    car = charger(40, window=("19:00", "20:00"), min_power="1.38 kW")
    site = Night(garage(car, imports=5.5, intervals=2, batteries=[battery(power=2.5, energy=2.0)]), real).run(59)
    assert site.power("battery 1") == pytest.approx(-2.5, abs=0.05)
    assert site.run(80).power("deferrable 1") > 7
    assert max(power for _, power in site.imports(59, 80)) < 5.7


@pytest.mark.slow
def test_a_car_that_needs_the_battery_to_reach_its_least_does_not_waste_its_starts():
    car = charger(40, window=("19:00", "20:00"), min_power="4.14 kW")
    store = battery(power=2.5, energy=2.0, charge=0.0)
    site = Night(garage(car, imports=3.5, intervals=2, batteries=[store]), STEADY, step=1.0, tick=1.0).run(900)
    assert site.starts() == 1
    assert site.energy() > 0.45  # the battery has 15 minutes of 1.16 kW after 8 of charging


def test_a_charger_whose_least_is_over_its_most_is_never_told_less_than_its_least():
    car = charger(energy=80, setpoint={"unit": "A", "phases": 3, "min": "16 A"})
    site = Night(garage(car), STEADY)
    commands = told(site)
    site.run(15)
    assert {payload for _, payload in commands} == {"0"}


def test_a_chargers_keys_are_saved_whole():
    car = charger(setpoint={"unit": "A", "phases": 1, "volts": 240, "min": "6 A", "stop": "off"})
    car["device"]["connected"] = {"mqtt": "car/state", "path": "state", "is": [1, 2]}
    given = load(write(garage(car), "site.json"))
    save(given, "saved.yaml")
    again = load("saved.yaml")
    assert (again.wiring, again.buses["house"].day.deferrable) == (given.wiring, given.buses["house"].day.deferrable)
    assert given.buses["house"].day.deferrable[0].min_power == pytest.approx(1.44 * KW)
    assert json.dumps(given.wiring.buses["house"].deferrable[0].connected.words) == '["1", "2"]'
