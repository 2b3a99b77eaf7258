"""The connection's limits where a battery does less than its rating, or a part of the site is not as it seems."""

import pytest
import random_sites
from gridfleet.nodes.devices.balancing.held_back import HeldBack
from gridfleet.nodes.devices.balancing.messages import Connection
from gridfleet.nodes.devices.balancing.site import Site as Balancing
from gridfleet.nodes.devices.driver import Driver
from gridfleet.nodes.devices.emulators.machine import Delays, Machine
from houses import KW, Site, battery, car, evening, house, noon, spread, truth
from msgspec.structs import replace

slow = pytest.mark.slow


@pytest.fixture
def room(monkeypatch):
    """The kW to which batteries hold themselves, which no driver is told."""
    held = {"low": -5, "high": 5}
    monkeypatch.setattr(Machine, "room", property(lambda _: (held["low"] * KW, held["high"] * KW)))
    return held


@slow
@pytest.mark.parametrize("by_itself", [False, True])
def test_no_export_lasts_while_a_battery_tapers_and_the_sun_is_freed_when_it_recovers(room, by_itself):
    grid = noon(exports=0, batteries=[battery(energy=100, charge=0.92, self_consumption=by_itself)])
    site = Site(grid, truth(peak=5, steps=(), clouds=False), step=0.25).run(15)
    room["low"] = -1
    site.run(120)
    seconds_over = sum(power < -0.2 for _, power in site.imports(15, 120)) * site.step
    assert seconds_over <= 12 and site.power("battery 1") == pytest.approx(-1, abs=0.1)
    room["low"] = -5
    assert site.run(240).power("battery 1") == pytest.approx(-4.55, abs=0.15)


@pytest.mark.parametrize("by_itself", [pytest.param(False, marks=slow), True])
def test_a_car_gives_way_when_a_battery_stops_at_a_reserve_of_its_own(room, by_itself):
    own = battery(energy=200, charge=0.12, self_consumption=by_itself)
    grid = house([0.45] * 4, buy=[300, 400, 400, 400], imports=5, batteries=[own], deferrable=[car(4, hours=3)])
    site = Site(grid, truth(steps=[(30, 99, 2)]), step=0.25).run(20)
    assert site.power("deferrable 1") == pytest.approx(4, abs=0.1)
    assert (site.machine("house", "battery 1").command is None) == by_itself
    room["high"] = 0
    site.run(70)
    assert random_sites.longest(power > 5.2 for _, power in site.imports(20, 70)) <= 8
    assert site.power("deferrable 1") == pytest.approx(2.5, abs=0.2)


@slow
def test_a_bus_that_the_balancer_stops_hearing_does_not_keep_its_last_command(monkeypatch):
    site = Site(spread(evening(), barn="batteries"), truth(0.6, steps=[(10, 22, 3)]), step=0.25).run(20)
    assert site.power("battery 1", "barn") == pytest.approx(3.6, abs=0.2)
    hear = Balancing.hear
    with monkeypatch.context() as deaf:
        deaf.setattr(
            Balancing, "hear", lambda own, now, bus, said: None if bus == "barn" else hear(own, now, bus, said)
        )
        assert site.run(30).machine("barn", "battery 1").command is None
    assert "the balancer of bus house does not hear bus barn" in site.events[-1][2]
    assert site.run(40).kinds() == ["unreachable", "restored"] and abs(site.plant.grid / KW) < 0.15


@slow
def test_a_driven_battery_leaves_no_share_to_one_in_a_dry_run():
    grid = spread(evening(batteries=[battery("a", charge=0.8), battery("b", charge=0.8)]), barn="batteries")
    site = Site(grid, truth(0.6, steps=[(10, 99, 3)]), step=0.25)
    spec = site.running["driver-barn"]._spec
    site.kill("driver-barn")
    Driver(replace(spec, drive=False)).attach(site.runtime, "driver-barn")
    assert site.run(25).power("battery 1") == pytest.approx(3.6, abs=0.15) and site.events == []


@pytest.mark.parametrize("before", ["an outage", pytest.param("a restart", marks=slow)])
def test_a_silent_meter_is_noticed_as_soon_after(before):
    site = Site(evening(), truth(0.6, steps=()), step=0.25).run(8)
    meter = site.machine("house", "meter")
    meter.is_silent = True
    site.run(20)
    if before == "an outage":
        meter.is_silent = False
        assert site.run(25).machine("house", "battery 1").command is not None
        meter.is_silent = True
    else:
        site.kill("balancer-house")
        site.start("balancer-house")
    assert site.run(33).machine("house", "battery 1").command is None and site.kinds()[-1] == "unreachable"


def test_a_device_is_named_as_held_back_only_for_a_minute_after_it_was():
    names = {("house", "deferrable 1"): "car", ("house", "generator 1"): "roof"}
    held, connection = HeldBack(), Connection(7 * KW, 0.0)
    held.add(0, ("house", "deferrable 1"), against_import=True)
    held.add(50, ("house", "generator 1"), against_import=False)
    assert held.in_words(55, names, connection).endswith("roof; the import limit of 7 kW overrules car")
    assert held.in_words(65, names, connection) == "the export limit of 0 kW overrules roof"


@slow
def test_a_battery_that_reports_seldom_is_not_taken_for_a_weak_one():
    site = Site(noon(exports=0), truth(peak=5, steps=[(22, 43, 2.5), (63, 82, 2.5)], clouds=False), step=0.25)
    site.machine("house", "battery 1").delays = Delays(0.3, 0.7, 10.0, 0.0)
    assert site.measure(20, 110)[0].curtailed * 1e6 < 2  # Wh, of 125


@slow
def test_with_the_meter_silent_the_panels_do_not_count_on_a_released_battery():
    site = Site(noon(exports=0), truth(peak=5, steps=(), clouds=False), step=0.25).run(15)
    assert site.power("battery 1") < -4
    site.machine("house", "meter").is_silent = True
    assert site.run(28).power("battery 1") > -0.05 and abs(site.plant.grid / KW) < 0.2
