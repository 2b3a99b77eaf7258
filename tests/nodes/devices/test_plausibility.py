"""Readings that are not to be believed, met by the real buses and drivers in virtual time. Powers are in kW."""

import itertools
import math

import pytest
from faulty_meters import doubts, faulty, sound
from gridfleet.nodes.devices.control import Control
from gridfleet.nodes.devices.emulators.machine import Delays
from gridfleet.nodes.devices.emulators.truth import Truth
from gridfleet.nodes.devices.plausibility.behind import Behind
from gridfleet.nodes.devices.plausibility.probe import Probe
from gridfleet.nodes.devices.plausibility.signs import Signs
from gridfleet.nodes.devices.plausibility.votes import Votes
from gridfleet.nodes.devices.port import Measurement
from gridfleet.nodes.devices.specs import Device, MqttSetpoint, Wired
from gridfleet.nodes.framework.store import Store
from houses import KW, Site, battery, evening, house, night, noon, spread, truth

STEADY = ()


def site_of(grid, real, **options):
    site = Site(grid, real, step=0.25, tick=0.5, with_twin=False, **options)
    site.set("node/emulator-house", "noise", 0.0)
    return site


def play(site, faults, bus="house"):
    site.set(f"node/emulator-{bus}", "faults", faults)


def demands(readings):
    return [reading["demand"] / KW for reading in readings if reading.get("demand") is not None]


def stick_at(site, power):
    site.machine("house", "meter").distort = lambda now, report: report._replace(power=power * KW)


@pytest.mark.parametrize("since", [0, 40])
def test_a_meter_that_repeats_400_w_is_done_without_and_taken_back(since):
    site = site_of(evening(), truth(base=0.8, steps=STEADY)).run(since)
    stick_at(site, 0.4)
    site.run(since + 150)
    ((when, text),) = doubts(site)
    assert when - since <= 60 and "repeated 0.4 kW" in text
    assert min(power for _, power in site.imports(since, since + 150)) > -1.0
    assert site.machine("house", "battery 1").command is None
    site.machine("house", "meter").distort = None
    site.run(since + 180)
    assert site.kinds() == ["implausible", "restored"]
    assert site.power("battery 1") == pytest.approx(0.8, abs=0.15)


def test_a_meter_that_sticks_at_zero_moves_nothing_and_is_still_found():
    site = site_of(evening(), truth(base=0.8, steps=STEADY)).run(40)
    stick_at(site, 0.0)
    assert len(doubts(site.run(100))) == 1


@pytest.mark.slow
def test_a_meter_that_shows_all_that_is_small_as_zero_is_not_stuck():
    def demand(bus, time):
        return KW * (1.5 + 0.8 * (int(time) % 2) * (time < 50))

    site = site_of(evening(), Truth(demand, lambda bus, place, time: 0.0)).run(50)
    meter = site.machine("house", "meter")
    meter.distort = lambda now, report: report._replace(power=report.power * (abs(report.power) > 0.1 * KW))
    assert not doubts(site.run(150))


@pytest.mark.slow
def test_a_meter_that_measures_once_a_minute_causes_no_overshoot():
    site = site_of(evening(), truth(base=0.6, steps=[(200, 1000, 2.0)], noise=0.005))
    play(site, "meter: slow")
    readings = site.listen("bus/house/meter")
    site.run(480)
    assert min(power for _, power in site.imports(0, 480)) > -0.15
    assert max(demands(readings)) < 2.7
    assert all(when < 60 for when, _ in doubts(site))
    assert site.power("battery 1") == pytest.approx(2.6, abs=0.15)


@pytest.mark.parametrize("layout", [evening(), spread(evening(), barn="batteries")], ids=["one bus", "two"])
@pytest.mark.slow
def test_a_meter_with_the_wrong_sign_names_positive_and_is_taken_back(layout):
    site = site_of(layout, truth(base=0.8, steps=STEADY))
    play(site, "meter: reversed")
    site.run(240)
    ((when, text),) = doubts(site)
    assert when <= 60 and "`positive`" in text and "the other way" in text
    assert max(abs(power) for _, power in site.imports(when + 5, 240)) < 0.95
    play(site, "")
    site.run(280)
    assert site.kinds() == ["implausible", "restored"]
    assert abs(site.plant.grid / KW) < 0.15


@pytest.mark.slow
def test_a_battery_that_follows_the_meter_by_itself_is_never_taken_over_for_a_probe():
    ovens = [(start, start + 14, 6.0 + start / 50) for start in range(20, 100, 25)]  # twice what it can give
    site = site_of(evening(batteries=[battery(power=3, charge=0.8, self_consumption=True)]), truth(steps=ovens))
    balances = site.listen("bus/house/balance")
    site.run(110)
    assert balances and not any("caution" in each for each in balances)


@pytest.mark.slow
def test_a_load_that_ramps_calls_for_no_probe():
    real = Truth(lambda bus, time: KW * (2.3 + 2 * math.sin(2 * math.pi * time / 40)), lambda bus, place, time: 0.0)
    site = site_of(evening(), real)
    balances = site.listen("bus/house/balance")
    site.run(90)
    assert balances and not any("caution" in each for each in balances)


@pytest.mark.slow
def test_a_battery_that_reports_every_ten_seconds_calls_for_no_probe_and_hides_no_reversed_meter():
    site = site_of(evening(), truth(base=0.8, steps=[(22, 43, 2.5), (63, 82, 2.5), (112, 300, 1.0)]))
    site.machine("house", "battery 1").delays = Delays(0.3, 0.7, 10.0, 0.0)
    balances = site.listen("bus/house/balance")
    site.run(110)
    assert balances and not any("caution" in each for each in balances)
    play(site, "meter: reversed")
    ((_, text),) = doubts(site.run(200))
    assert "the other way" in text


@pytest.mark.slow
def test_panels_give_up_what_a_released_battery_was_to_take():
    site = site_of(noon(exports=0), truth(peak=5, steps=STEADY, clouds=False)).run(40)
    play(site, "meter: stuck")
    found = next(now for now in range(41, 101) if doubts(site.run(now)))
    assert min(power for _, power in site.run(found + 60).imports(found + 4, found + 60)) > -0.25


@pytest.mark.slow
def test_a_meter_on_another_circuit_is_found():
    site = site_of(evening(), truth(base=0.8, steps=STEADY)).run(30)
    site.machine("house", "meter").distort = lambda now, report: report._replace(power=(0.4 + now % 7 / 1e3) * KW)
    ((_, text),) = doubts(site.run(120))
    assert "does not show the moves" in text


@pytest.mark.parametrize("spike", [65, 65_000])
def test_one_sample_far_over_the_connection_is_no_reading(spike):
    site = site_of(evening(), truth(base=0.8, steps=STEADY)).run(30)
    readings = site.listen("bus/house/meter")
    for start in (30, 50):
        stick_at(site, spike)
        site.run(start + 1).machine("house", "meter").distort = None
        site.run(start + 20)
    assert max(demands(readings)) < 1.0
    assert max(abs(power) for _, power in site.imports(30, 70)) < 0.2
    assert site.kinds() == ["implausible"]


def test_a_meter_that_stays_far_over_is_not_believed_until_it_comes_back():
    site = site_of(evening(), truth(base=0.8, steps=STEADY)).run(30)
    stick_at(site, 800)
    assert "check its unit" in doubts(site.run(45))[0][1]
    site.machine("house", "meter").distort = None
    assert site.run(60).kinds() == ["implausible", "restored"]


def test_a_real_load_far_past_the_limit_is_believed():
    site = site_of(house([0.6] * 4, imports=3, exports=3, batteries=[battery()]), truth(steps=[(30, 99, 20.0)]))
    readings = site.listen("bus/house/meter")
    site.run(45)
    assert demands(readings)[-1] == pytest.approx(20.45, abs=0.2)
    assert site.power("battery 1") == pytest.approx(5.0, abs=0.1)
    assert not doubts(site)


@pytest.mark.slow
def test_a_charge_of_zero_for_a_second_is_left_out():
    site = site_of(evening(), truth(base=0.8, steps=STEADY)).run(20)
    readings = site.listen("bus/house/meter")
    play(site, "battery 1: blanks")
    site.run(150)
    assert min(reading["stored"][0] for reading in readings) > 7.5 * KW
    assert site.kinds() == ["implausible"]


def test_a_battery_that_recalibrates_is_believed_with_no_event():
    site = site_of(evening(), truth(base=0.8, steps=STEADY)).run(20)
    readings = site.listen("bus/house/meter")
    site.machine("house", "battery 1").charge = 0.45
    site.run(35)
    assert readings[-1]["stored"][0] == pytest.approx(4.5 * KW, rel=0.01)
    assert not site.events


def test_a_charge_of_6553_percent_is_an_event_and_the_battery_is_not_driven():
    site = site_of(evening(), truth(base=0.8, steps=STEADY))
    play(site, "battery 1: wild charge")
    ((_, text),) = doubts(site.run(30))
    assert "6553.5%" in text
    assert site.machine("house", "battery 1").command is None
    play(site, "")
    assert site.run(90).kinds() == ["implausible", "restored"]
    assert site.power("battery 1") == pytest.approx(0.8, abs=0.15)


@pytest.mark.parametrize(
    ("charge", "gives", "imported", "condition"),
    [
        (0.8, 5.0, 2.0, "ok"),  # at its rating
        (0.5, -3.0, -2.0, "ok"),  # likewise, charging
        (0.2, 0.0, 2.0, "ok"),  # at its reserve
        (1.0, 0.0, -2.0, "ok"),  # full
        (1.0, 0.0, 2.0, "unfollowed"),
        (0.2, 0.0, -2.0, "unfollowed"),
        (0.5, 3.0, 2.0, "unfollowed"),
    ],
)
def test_a_battery_that_holds_the_grid_is_no_fault_where_it_can_do_no_more(charge, gives, imported, condition):
    device = Device(setpoint=MqttSetpoint("set", "W", "grid", release="auto"))
    control = Control(Wired("battery", 0, device, 5 * KW, room=(-3 * KW, 5 * KW), charges=(0.2, 1.0)), 0.0, retry=300)
    for now in range(60):
        control.observe(now, Measurement(now, gives * KW, charge), 5.0)
        control.judge(now, imported * KW, "")
        control.decide(now, 0.0, None, heard=True)
    assert control.condition == condition


def test_one_that_could_do_more_is_still_at_fault():
    site = site_of(evening(batteries=[battery(setpoint={"sets": "grid"})]), truth(base=2.0, steps=STEADY))
    site.set("node/emulator-house", "deaf", "battery 1")
    assert site.run(40).kinds() == ["unfollowed"]


def test_switching_a_driver_off_releases_its_devices_though_it_cannot_be_saved(tmp_path):
    site = site_of(evening(), truth(base=0.8, steps=STEADY)).run(15)
    assert site.machine("house", "battery 1").command is not None
    site.runtime.store = Store(tmp_path / "gone", durable=False)
    (tmp_path / "gone").rmdir()
    replies = site.listen("node/driver-house/reply")
    site.set("node/driver-house", "enabled", False)
    assert site.run(18).machine("house", "battery 1").command is None
    assert replies[-1]["ok"] and "a restart would undo it" in replies[-1]["warning"]


def test_a_fault_that_no_emulator_has_is_refused():
    site = site_of(evening(), truth())
    replies = site.listen("node/emulator-house/reply")
    play(site, "meter: stuk")
    site.run(1)
    assert "stuck" in str(replies[-1]) and not replies[-1]["ok"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(7), 175, 2002, 2052])
def test_a_random_sound_site_has_no_event(seed):
    assert not sound(seed)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "seed"),
    [
        *(("stuck", n) for n in (0, 104, 118, 201, 231, 6185)),
        *(("reversed", n) for n in (0, 115, 116, 123, 127, 130, 135, 139, 191, 434, 5046)),
        # With a meter that reports every 5 s: a battery holds the grid; loads mimic two steps; it turns in a leap.
        *(("reversed", n) for n in (9011, 9349, 9730)),
    ],
)
def test_a_random_sites_faulty_meter_is_found_and_done_without(fault, seed):
    outcome = faulty(seed, fault)
    assert outcome.events == 1 and outcome.delay <= 60 and outcome.added < 0.001, outcome


@pytest.mark.slow
def test_a_reversed_meter_behind_a_battery_that_follows_its_own_is_found_and_taken_back():
    kettles = [(start, start + 20, 2.0) for start in range(20, 200, 40)]
    site = site_of(evening(batteries=[battery(charge=0.8, self_consumption=True)]), truth(steps=kettles))
    play(site, "meter: reversed")
    ((when, text),) = doubts(site.run(60))
    assert "`positive`" in text
    writes = site.machine("house", "battery 1").writes
    assert site.run(when + 80).machine("house", "battery 1").writes == writes
    play(site, "")
    assert site.run(190).kinds() == ["implausible", "restored"]


def test_a_meter_that_falls_silent_in_a_probe_leaves_no_battery_at_its_step():
    site = site_of(evening(), truth(base=0.8, steps=STEADY))
    balances = site.listen("bus/house/balance")
    play(site, "meter: reversed")
    start = next(now for now in range(1, 40) if site.run(now) and balances and "caution" in balances[-1])
    play(site, "meter: silent")
    setpoints = site.listen("bus/house/setpoint")
    site.run(start + 45)
    assert "caution" not in balances[-1]
    assert site.machine("house", "battery 1").command in (None, pytest.approx(setpoints[-1]["batteries"][0], abs=1e-5))


def probes(balances):
    """How many began."""
    steps = [each.get("caution", {}).get("step", 0) for each in balances]
    return sum(before == 0 and after > 0 for before, after in itertools.pairwise(steps))


@pytest.mark.parametrize("late", [-2, 0, 3])
@pytest.mark.parametrize(("gain", "kettle", "votes"), [(1, 0, 2), (-1, 0, -2), (0, 0, 0), (1, -9, 1), (-1, 9, -1)])
def test_each_reading_that_matches_a_move_has_a_vote_however_late_the_meter_is(late, gain, kettle, votes):
    """The battery takes 1 kW more in each of two seconds, and a load may switch in the first."""

    def taken(time):
        return min(max(time - 5, 0), 2) * KW

    def behind(time):
        return Behind(taken(time), taken(time), 0.0, time, 5 * KW, None, False, False, None, True)

    tally = Votes(0, 0.0, behind(0))
    for now in range(1, 15):
        power = gain * taken(now - late) + kettle * KW * (now - late > 5)
        tally.add(now, power, behind(now), is_new=True)
    assert tally.total(noise=0.0) == pytest.approx(votes, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("grid", "peak"),
    [
        (evening(batteries=[battery(power=50, energy=100, charge=0.8)], imports=3, exports=0), 0),
        (noon(exports=0), 5),
        (noon(batteries=[battery(charge=0.3, setpoint={"sets": "grid"})], exports=0, imports=3), 5),
        (night(), 0),
    ],
    ids=["a large battery", "no export", "one that holds the grid", "a car at the limit"],
)
def test_a_probe_stays_inside_the_limits(grid, peak, monkeypatch):
    site = site_of(grid, truth(base=0.8, peak=peak, steps=STEADY, clouds=False, noise=0.005)).run(40)
    balances = site.listen("bus/house/balance")
    site.run(42)
    with monkeypatch.context() as patch:
        patch.setattr(Signs, "is_suspect", True)
        site.run(44)
    flows = [power for _, power in site.run(70).imports(40, 70)]
    limits = site.plant.limits
    assert probes(balances) == 1 and max(flows) - min(flows) > 0.5 and not doubts(site)
    assert -limits.exports / KW - 0.1 < min(flows) and max(flows) < limits.imports / KW + 0.1


@pytest.mark.slow
def test_a_probe_gives_way_when_a_load_passes_a_limit(monkeypatch):
    site = site_of(evening(imports=3), truth(base=0.8, steps=[(42, 99, 4.0)])).run(40)
    balances = site.listen("bus/house/balance")
    site.run(41)
    monkeypatch.setattr(Signs, "is_suspect", True)
    monkeypatch.setattr(Probe, "is_over", False)
    site.run(47)
    assert probes(balances) == 1
    assert max(power for _, power in site.imports(46, 47)) < 3


@pytest.mark.slow
def test_a_meter_that_is_not_believed_is_never_probed():
    site = site_of(evening(), truth(base=0.8))
    play(site, "meter: reversed")
    assert doubts(site.run(40))
    writes = site.machine("house", "battery 1").writes
    assert site.run(400).machine("house", "battery 1").writes == writes
    assert site.kinds() == ["implausible"]


@pytest.mark.slow
def test_a_meter_whose_sign_nothing_has_shown_is_probed_once():
    """The battery has taken up the house before the meter first speaks, and the load never steps."""
    for faults, events in ("", 0), ("meter: reversed", 1):
        site = site_of(evening(batteries=[battery(charge=0.8, self_consumption=True)]), truth(steps=STEADY))
        balances = site.listen("bus/house/balance")
        play(site, "meter: silent")
        site.run(4)
        play(site, faults)
        assert len(doubts(site.run(60))) == events
        site.run(120)
        assert probes(balances) == 1


@pytest.mark.slow
def test_a_meter_that_turns_while_nothing_flows_changes_nothing_and_is_found_when_something_does():
    sites = []
    for faults in "", "meter: reversed":
        grid = evening(batteries=[battery(charge=0.8, self_consumption=True)])
        site = site_of(grid, truth(base=0.8, steps=[(120, 135, 2.0)], noise=0.0)).run(70)
        play(site, faults)
        sites.append(site.run(120))
    sound_site, turned = sites
    assert max(abs(power) for _, power in turned.imports(70, 120)) < 0.001  # so each reading is its own opposite
    assert turned.imports(70, 120) == sound_site.imports(70, 120)
    assert len(doubts(turned.run(160))) == 1


@pytest.mark.slow
def test_a_meter_that_comes_to_rest_at_zero_is_not_hung_and_is_seldom_probed():
    site = site_of(evening(), truth(base=0.8, steps=STEADY)).run(50)
    balances = site.listen("bus/house/balance")
    meter = site.machine("house", "meter")
    meter.distort = lambda now, report: report._replace(power=report.power * (abs(report.power) > 0.2 * KW))
    assert not doubts(site.run(400))
    assert probes(balances) == 1


@pytest.mark.slow
def test_a_meter_at_zero_is_not_hung_where_nothing_can_move():
    site = site_of(evening(), truth(base=0.0, steps=STEADY))
    site.machine("house", "battery 1").is_deaf = True
    site.run(50)
    stick_at(site, 0.0)
    assert not doubts(site.run(130))


@pytest.mark.slow
def test_panels_that_the_topology_does_not_know_of_cost_one_probe_and_no_event():
    site = site_of(evening(), truth(base=-1.5, steps=STEADY))
    balances = site.listen("bus/house/balance")
    assert not doubts(site.run(200))
    assert probes(balances) == 1


@pytest.mark.slow
def test_a_full_battery_that_may_not_export_holds_nothing_up_for_a_probe(monkeypatch):
    site = site_of(noon(charge=1.0, exports=0), truth(peak=5, steps=STEADY, clouds=False)).run(20)
    balances = site.listen("bus/house/balance")
    monkeypatch.setattr(Signs, "is_suspect", True)
    site.run(40)
    assert balances and not any("caution" in each for each in balances)
