"""The real buses, drivers and balancer in virtual time, judged by the connection's limits and by the plant's twin."""

import json
import math

import pytest
import random_sites
from gridfleet.launch import solve
from gridfleet.nodes.devices.emulators.machine import Delays
from harness import write
from houses import KETTLES, KW, Site, battery, car, evening, house, night, noon, panels, spread, truth

slow = pytest.mark.slow


def flat_noon():
    """The battery may as well fill in any of three sunny hours."""
    assets = {"generators": [panels([5, 5, 5, 0])], "batteries": [battery(charge=0.1)]}
    return house([0.45, 0.45, 0.45, 5], **assets)


def longest_over(site, limit, start, end):
    flags = [power > limit + 0.2 for _, power in site.imports(start, end)]
    return random_sites.longest(flags) / random_sites.STEP * site.step


@pytest.mark.parametrize(
    ("grid", "real"),
    [
        pytest.param(evening(), truth(0.6), id="evening"),
        pytest.param(noon(), truth(peak=6), id="noon", marks=slow),
        pytest.param(spread(evening(), barn="batteries"), truth(0.6), id="evening, two buses", marks=slow),
        pytest.param(spread(noon(), barn="batteries", roof="generators"), truth(peak=6), id="three", marks=slow),
        pytest.param(spread(flat_noon(), barn="batteries"), truth(peak=6), id="a tie on another bus", marks=slow),
    ],
)
def test_at_most_three_times_the_twins_energy_passes_the_meter(grid, real):
    site = Site(grid, real)
    ours, twins = site.measure(20, 360)
    assert ours.through_the_meter <= 3 * twins.through_the_meter and site.events == []


@pytest.mark.parametrize("charge", [pytest.param(0.5, marks=slow), 1.0])
def test_with_no_export_allowed_it_is_seldom_over_and_wastes_little_sun(charge):
    site = Site(noon(charge, exports=0), truth(peak=6))
    ours, twins = site.measure(20, 360)
    assert ours.seconds_over <= 2 * twins.seconds_over + 10 and ours.curtailed <= 1.1 * twins.curtailed
    assert set(site.kinds()) == {"limited"} and "the export limit of 0 kW overrules" in site.events[0][2]


@slow
def test_an_import_limit_is_kept_with_a_car_and_a_charging_battery():
    site = Site(night(), truth()).run(360)
    assert 0 < longest_over(site, 7, 0, 360) <= 8
    assert min(power for _, power in site.imports(20, 60)) > 6.5  # and the cheap hour is used


@pytest.mark.parametrize(
    ("later", "charge", "car_takes"),
    [pytest.param(3, 0.0, 0, id="a shortage"), pytest.param(30, 0.5, 3.8, id="no agreement ever", marks=slow)],
)
def test_an_import_limit_is_kept_with_no_plan_that_fits(later, charge, car_takes):
    assets = {"batteries": [battery(charge=charge)], "deferrable": [car()]}
    grid = house([0.45, later, 3, 3], buy=[100, 400, 390, 380], imports=7, **assets)
    site = Site(grid | {"period": 0.2}, truth(steps=[(30, 200, 7.6)]))
    site.machine("house", "deferrable 1").is_eager = True
    setpoints = site.listen("bus/house/setpoint")
    site.run(80)
    assert bool(setpoints) == (later == 3) and longest_over(site, 7, 0, 30) <= 8
    assert max(power for _, power in site.imports(38, 80)) < (7.2 if charge else 8.3)  # the house itself takes 8.05
    assert site.power("deferrable 1") == pytest.approx(car_takes, abs=0.2)


@slow
@pytest.mark.parametrize(
    ("delays", "seconds"), [((0.3, 0.5, 1, 0.3), 6), ((1, 1, 1, 1), 14), ((3, 2, 1, 2), 32), ((1, 1, 5, 1), 16)]
)
@pytest.mark.parametrize("battery_is_late_too", [True, False])
def test_it_settles_without_overshoot_on_delays_that_it_is_not_told(delays, seconds, battery_is_late_too):
    steps = [(30 + 100 * n, 80 + 100 * n, 2.0) for n in range(3)]
    site = Site(evening(), truth(0.6, steps=steps), Delays(*delays))
    if not battery_is_late_too:
        site.machine("house", "battery 1").delays = Delays(*delays[:2], 1.0, 0.0)
    site.run(330)
    for start, sign in ((180, -1), (230, 1), (280, -1)):
        after = site.imports(start, start + 50)
        assert max(time for time, power in after if abs(power) > 0.2) - start <= seconds
        assert max(-sign * power for _, power in after) < 0.15 * 2


@slow
def test_two_batteries_on_two_buses_share_and_never_charge_each_other():
    grid = spread(noon(batteries=[battery("a", 3, 5, 0.2), battery("b", 3, 5, 0.4)]), barn="batteries")
    site = Site(grid, truth(peak=4))
    powers = []
    site.runtime.timers.every(0.25, lambda: powers.append((site.power("battery 1"), site.power("battery 1", "barn"))))
    ours, twins = site.measure(20, 280)
    assert random_sites.longest(min(pair) < -0.05 and max(pair) > 0.05 for pair in powers) <= 5
    assert ours.through_the_meter <= 3 * twins.through_the_meter and min(map(max, powers)) < -1


@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=slow) for seed in (2, 3))])
def test_a_steady_house_gets_only_renewals(seed):
    site = Site(evening(), truth(0.6, steps=(), seed=seed)).run(40)
    before = site.machine("house", "battery 1").writes
    assert site.run(340).machine("house", "battery 1").writes - before == 300 / 20


def test_a_lone_battery_with_self_consumption_is_left_to_it_down_to_its_reserve():
    site = Site(evening(batteries=[battery(charge=0.8, self_consumption=True)]), truth(0.6, steps=[(20, 99, 2)]))
    machine = site.machine("house", "battery 1")
    before = site.run(10).machine("house", "battery 1").writes
    site.run(40)
    assert (machine.command, machine.writes) == (None, before) and machine.power / KW == pytest.approx(2.6, abs=0.1)
    assert site.states["house"].devices[1].activity == "following the house"
    site.set("bus/house", "battery/1/min_energy", "9 kWh")
    assert site.run(50).power("battery 1") < 0.05


@pytest.mark.parametrize("victim", ["balancer", "meter", "broker"])
@pytest.mark.parametrize("is_idle", [True, pytest.param(False, marks=slow)])
def test_when_a_part_dies_devices_fall_back_within_ten_seconds_and_say_so(victim, is_idle, caplog):
    grid = evening() if is_idle else house([1, 5, 5, 5], [100, 400, 400, 400], 7, batteries=[battery(charge=0.1)])
    site = Site(grid, truth(1, steps=[(12, 99, 3)])).run(20)
    machine = site.machine("house", "battery 1")
    assert machine.command / KW == pytest.approx(4 if is_idle else -2.9, abs=0.1)
    if victim == "meter":
        site.machine("house", "meter").is_silent = True
    else:
        site.kill("balancer-house")
    site.runtime.stalled = victim == "broker"
    site.run(30)
    assert machine.command == (None if is_idle else pytest.approx(-5 * KW, rel=0.01))
    assert site.kinds()[-1] == "unreachable" and ("fall back" in caplog.text) == (victim == "broker")
    site.runtime.stalled = site.machine("house", "meter").is_silent = False
    if victim != "meter":
        site.start("balancer-house")
    assert "restored" in site.run(45).kinds() and abs(site.plant.grid / KW - 6.9 * (not is_idle)) < 0.15


def unusual_battery(kind):
    own = battery(charge=0.8)
    if kind == "reports no power":
        del own["device"]["power"]
    if kind == "is told the grid's power":
        own["device"]["setpoint"]["sets"] = "grid"
    return own


@slow
@pytest.mark.parametrize("kind", ["reports no power", "is told the grid's power", "reads 7% high"])
@pytest.mark.parametrize("is_idle", [True, False])
def test_other_kinds_of_battery_follow_the_house_and_keep_the_limit(kind, is_idle):
    prices = [300, 280, 260, 240] if is_idle else [100, 400, 400, 400]
    grid = house([0.6, *[0.6 if is_idle else 5] * 3], prices, 3, batteries=[unusual_battery(kind)])
    site = Site(grid, truth(0.6, steps=[(20, 45, 3.5)]))
    if kind == "reads 7% high":
        site.machine("house", "battery 1").distort = lambda now, report: report._replace(power=1.07 * report.power)
    site.run(70)
    late = [power for _, power in site.imports(30, 45) + site.imports(55, 70)]
    assert max(map(abs, late)) < (0.2 if is_idle else 3.15) and (is_idle or late[0] > 2.7)
    assert set(site.kinds()) <= {"limited"}


@slow
def test_two_arrays_share_an_export_limit_and_a_shaded_one_leaves_its_part_to_the_other():
    grid = house([4] * 4, exports=0, generators=[panels([4, 4, 3, 3], "east"), panels([4, 4, 3, 3], "west")])
    real = truth(4, steps=())._replace(sun=lambda bus, place, time: KW * (0.5 if place and time > 20 else 4))
    site = Site(grid, real).run(50)
    assert all(abs(power) < 0.25 for _, power in site.imports(10, 20) + site.imports(35, 50))


def test_a_limit_that_is_set_acts_at_once():
    site = Site(night(), truth(steps=())).run(15)
    site.set("bus/house", "import", "4 kW")
    assert site.plant.grid / KW > 6.5 and site.run(23).plant.grid / KW < 4.1


def test_at_a_negative_selling_price_sun_above_the_forecast_is_not_exported():
    grid = house([0.5] * 4, sell=-20, generators=[panels([0.4, 0.4, 0.3, 0.3])])
    grid["buses"]["house"]["generators"][0]["device"]["setpoint"]["max"] = "6 kW"
    site = Site(grid, truth(0.5, peak=5, steps=(), clouds=False)).run(10)
    assert abs(site.plant.grid / KW) < 0.1 and "the negative selling price" in site.events[-1][2]


def test_each_bus_is_given_its_own_demand_each_second_while_commands_change():
    grid = spread(noon(), barn="batteries")
    grid["buses"]["barn"]["demand"] = "0.4 kW"
    real = truth()._replace(
        demand=lambda bus, time: KW * (1.1 if bus == "house" else 0.4),
        sun=lambda bus, place, time: KW * (3.5 + 2 * math.sin(math.tau * time / 40)),
    )
    site = Site(grid, real).run(18)
    readings = site.listen("bus/house/meter")
    before = site.machine("barn", "battery 1").writes
    site.run(58)
    demands = [reading["demand"] / KW for reading in readings if "demand" in reading]
    assert site.machine("barn", "battery 1").writes - before >= 15 and len(demands) >= 38
    assert sum(demands) / len(demands) == pytest.approx(1.1, abs=0.08)


@slow
def test_a_reading_from_under_a_cloud_does_not_outlast_it():
    grid = house([2] * 4, exports=0, generators=[panels([5, 5, 4, 4])])
    real = truth(2, steps=())._replace(sun=lambda bus, place, time: KW * (0.5 if time < 70 else 5))
    site = Site(grid, real)
    setpoints = site.listen("bus/house/setpoint")
    assert site.run(69) and setpoints[-1]["outputs"][1] / KW == pytest.approx(1.5, abs=0.1)
    assert site.run(140) and setpoints[-1]["outputs"][1] / KW == pytest.approx(0, abs=0.05)
    assert site.power("generator 1") == pytest.approx(2, abs=0.1)


def test_with_balancing_off_the_setpoint_is_held():
    site = Site(evening() | {"balancing": False}, truth(0.6, steps=[(10, 99, 2)])).run(20)
    assert "balancer-house" not in site.running and site.plant.grid / KW == pytest.approx(2, abs=0.15)


def test_a_site_that_follows_the_clock_stores_the_sun_now():
    grid = flat_noon()
    grid["horizon"] = {"step": "1 h", "intervals": 4, "start": "now"}
    site = Site(grid, truth(peak=5, steps=(), clouds=False))
    setpoints = site.listen("bus/house/setpoint")
    site.run(40)
    assert setpoints[-1]["batteries"][0] / KW == pytest.approx(-4.55, abs=0.15)
    assert solve(write(grid))["plan"]["buses"]["house"]["battery"][0] / KW == pytest.approx(-4.55, abs=0.01)


def test_home_assistant_gets_names_words_the_plan_and_loses_what_is_gone():
    grid = evening(batteries=[battery(charge=0.8) | {"name": "cellar {{ 1 }}"}]) | {"home_assistant": {"prefix": "ha"}}
    site = Site(grid, truth(0.6, steps=KETTLES))
    configs, states, plans = [], site.listen("bus/house/home-assistant"), site.listen("bus/house/home-assistant/plan")
    site.broker.subscribe("ha/device/+/config", lambda topic, payload, _: configs.append((topic, payload)))
    site.run(15)
    topic, payload = configs[-1]
    config = json.loads(payload)
    assert config["components"]["battery_1_activity"]["name"] == "cellar {{ 1 }} activity"
    assert (
        states[-1]["battery_1_activity"] == "following the house" and states[-1].keys() == config["components"].keys()
    )
    assert plans[-1]["battery"] == pytest.approx([0.6] * 4, abs=0.06) and plans[-1]["step"] == 3600

    site.kill("home-assistant-house")
    config["components"]["battery_2_power"] = {"platform": "sensor", "name": "Battery 2 power"}
    site.broker.sender(topic, retain=True)(json.dumps(config).encode())
    site.run(16).start("home-assistant-house")
    site.run(19)
    assert [json.loads(each)["components"].get("battery_2_power") for _, each in configs[-2:]] == [
        {"platform": "sensor"},
        None,
    ]
    count = len(configs)
    site.broker.sender("homeassistant/status")(b"online")
    assert site.run(21) and len(configs) == count + 1
    site.set("node/home-assistant-house", "shown", False)
    assert site.run(23) and configs[-1] == (topic, b"")


@pytest.mark.parametrize("seed", [pytest.param(n, marks=[slow] * (n >= 3)) for n in [*range(30), 45, 209, 762]])
def test_a_random_site(seed):
    assert random_sites.run(seed)[1] == []
