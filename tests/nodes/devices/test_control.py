"""When a device is written to, and when it counts as not following, on a clock of the test's own."""

import pytest
from gridfleet.nodes.bus import BusSetpoint
from gridfleet.nodes.devices.control import Control
from gridfleet.nodes.devices.metering import Metering
from gridfleet.nodes.devices.port import Measurement
from gridfleet.nodes.devices.specs import Device, DriverSpec, Wired
from gridfleet.nodes.devices.targets import target_of

BATTERY = Wired("battery", 0, Device("a:502"), size=5, low=-3, high=5, energy=10)
SUN = Wired("generator", 0, Device("b:502"), size=6, low=0, is_sunlit=True)
METER = Wired("meter", 0, Device("c:502", positive="import"), size=0)


class Bench:
    """A device that follows at once, unless it is given a `power` of its own."""

    def __init__(self, wired):
        self.control, self.now, self.writes = Control(wired, 0.0, retry=300), 0.0, []

    def run(self, seconds, target, power=None, *, answers=True, heard=True):
        before = len(self.writes)
        for _ in range(round(10 * seconds)):
            self.now += 0.1
            measured = self.control.command or 0.0 if power is None else power
            self.control.observe(self.now, Measurement(self.now, measured) if answers else None, 8.0)
            self.control.judge(self.now, measured, "")
            if write := self.control.decide(self.now, target, 20.0, heard=heard):
                self.writes.append(write)
        return self.writes[before:]


def test_at_rest_there_are_only_renewals_and_a_small_change_waits_for_one():
    bench = Bench(BATTERY)
    assert bench.run(61, 2.0) == [("command", 2.0), *[("renew", 2.0)] * 3]
    assert bench.run(10, 2.04) == [] and bench.run(10, 2.04) == [("renew", 2.04)]


def test_writes_keep_their_interval_and_the_rating_but_a_stop_never_waits():
    bench = Bench(BATTERY)
    assert bench.run(0.5, 9.0) + bench.run(1, -9.0) == [("command", 5)]
    assert bench.run(1, -9.0) == [("command", -3)]
    assert bench.run(0.1, 0.0) + bench.run(0.1, None) + bench.run(60, None) == [("command", 0), ("release", 0)]


def test_a_new_driver_releases_once_what_an_earlier_one_may_have_left():
    bench = Bench(BATTERY)
    assert bench.run(4, None, heard=False) == [] and bench.run(60, None, heard=False) == [("release", 0)]


def test_one_that_does_not_follow_is_told_again_and_then_released_and_later_tried_again():
    bench = Bench(BATTERY)
    assert bench.run(19, 3.0, power=0.0) == [("command", 3), ("insist", 3)] and bench.control.condition == "ok"
    assert bench.run(290, 3.0, power=0.0) == [("release", 0)] and bench.control.condition == "unfollowed"
    assert "0 MW under a setpoint of 3.0 MW" in bench.control.why
    assert bench.run(15, 3.0) == [("command", 3)] and bench.control.condition == "ok"


def test_a_generator_under_its_limit_follows_and_one_over_it_does_not():
    for power, condition in ((1.0, "ok"), (4.0, "unfollowed")):
        bench = Bench(SUN)
        bench.run(25, 3.0, power=power)
        assert bench.control.condition == condition


def test_silence_is_no_news_at_the_start_and_then_is():
    bench = Bench(BATTERY)
    assert (bench.run(7, 1.0, answers=False), bench.control.condition) == ([], "waiting")
    bench.run(2, 1.0, answers=False)
    assert bench.control.condition == "unreachable"
    assert (bench.run(3, 1.0), bench.control.condition) == ([("command", 1)], "ok")


@pytest.mark.parametrize(("limit", "power", "available"), [(None, 7, 7), (3, 3, None), (3, 2.8, None), (3, 1, 1)])
def test_power_says_what_is_available_only_while_no_limit_holds_it(limit, power, available):
    bench = Bench(SUN)
    bench.run(10, limit, power=power)
    assert bench.control.available(bench.now, power, driven=True) == available


def spec(*wired):
    return DriverSpec("a", wired, generators=3, batteries=(10.0,), loads=1, has_connection=True, every=30, drive=True)


def test_demand_is_the_meter_plus_the_devices_less_the_car_and_each_measurement_counts_once():
    controls = [Control(wired, 0.0, retry=1) for wired in (METER, SUN, BATTERY)]
    metering = Metering(spec(METER, SUN, BATTERY), controls)
    setpoint = BusSetpoint("agreed", deferrable=[0.5])
    controls[0].observe(1, Measurement(1, -1.0), 8)
    assert metering.reading(1, setpoint, switched_off=False).demand is None  # the others have not been heard yet
    controls[1].observe(1, Measurement(1, 5.0), 8)
    controls[2].observe(1, Measurement(1, -2.0, 0.4), 8)
    reading = metering.reading(1, setpoint, switched_off=False)
    assert (reading.demand, reading.stored, reading.available) == (1.5, [4], [5, None, None])
    reading = metering.reading(2, setpoint, switched_off=True)
    assert (reading.demand, reading.stuck.outputs, reading.stuck.batteries) == (None, [5, None, None], [-2])


def test_a_hybrids_limit_is_on_its_sun_and_its_battery_together():
    battery = Wired("battery", 0, SUN.device, size=5)
    setpoint = BusSetpoint("agreed", outputs=[4, 0, -1], batteries=[-1], limits=[4, 0, -1])
    assert [target_of(spec(SUN, other), SUN, setpoint) for other in (battery, BATTERY)] == [3, 4]
