"""A site that runs by the calendar, in virtual time. Costs are those of `tests/inputs/site/expected.json`."""

import json
import shutil
from collections import deque
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
from gridfleet.broker.virtual import VirtualBroker
from gridfleet.launch import load, save, solve
from gridfleet.launch.running.assignment import bus_guest
from gridfleet.launch.running.rereading import forecast_commands
from gridfleet.launch.study.tuning import plan
from gridfleet.nodes.framework.clock import VirtualClock
from gridfleet.nodes.framework.context import Runtime
from gridfleet.nodes.framework.store import Store
from gridfleet.nodes.monitor.ui.screen import Screen
from harness import cli, write
from reference import INPUTS
from virtual import Virtual

SITES = INPUTS / "site"
COSTS = json.loads((SITES / "expected.json").read_text())
STARTS = [(name, None, site["cost"]) for name, site in COSTS.items()]
STARTS += [("campus", start, cost) for start, cost in COSTS["campus"]["cost_from"].items()]


@pytest.mark.parametrize(("name", "start", "cost"), STARTS)
def test_the_cost_from_each_start(name, start, cost):
    assert solve(SITES / f"{name}.yaml", start=start)["plan"]["cost"] == pytest.approx(cost, abs=1e-6)


@pytest.mark.parametrize("name", ["home", pytest.param("campus", marks=pytest.mark.slow)])
def test_the_fleets_plan_within_1500_periods(name):
    fleet = Virtual(SITES / f"{name}.yaml")
    fleet.heard = deque(maxlen=1)
    found = fleet.run(1500 * fleet.nodes[0].data.period)["plan"]
    demand = np.sum([bus["demand"] for bus in found["buses"].values()], axis=0).max()
    assert found["cost"] == pytest.approx(COSTS[name]["cost"], rel=1e-4)
    assert np.abs(found["mismatch"]).max() <= 1e-4 * demand


@pytest.mark.parametrize("name", COSTS)
def test_convert_and_split_lose_nothing(name):
    given = load(SITES / f"{name}.yaml")
    save(given, "saved.yaml")
    assert solve("saved.yaml")["plan"]["cost"] == pytest.approx(COSTS[name]["cost"], abs=1e-6)
    cli("split", SITES / f"{name}.yaml", "fleet")
    for bus in given.buses.values():
        alone = load(f"fleet/{bus.id}.yaml", partial=True).buses[bus.id]
        assert (alone.problem(), alone.sell and alone.sell[:24]) == (bus.problem(), bus.sell and bus.sell[:24])


def test_tables_give_connections_batteries_and_loads():
    shutil.copy(SITES / "home.csv", ".")
    Path("buses.csv").write_text("bus,import (kW),export (kW),buy,sell (€/kWh)\nhouse,17,3,1 * price,0.12\n")
    Path("cars.csv").write_text("bus,energy (kWh),power (kW),arrival,departure\nhouse,20,3.7,19:00,07:00\n")
    Path("stores.csv").write_text(
        "bus,power (kW),energy (kWh),round_trip_efficiency,wear (€/kWh)\nhouse,3,8,90%,0.05\n"
    )
    horizon = {"forecast": "home.csv", "start": "2031-10-25 14:00", "timezone": "Europe/Berlin"}
    tables = {"horizon": horizon, "buses": "buses.csv", "deferrable": "cars.csv", "batteries": "stores.csv"}
    ours, theirs = (load(source).buses["house"] for source in (write(tables), SITES / "home.yaml"))
    assert (ours.day.batteries, ours.day.deferrable) == (theirs.day.batteries, theirs.day.deferrable)
    assert (ours.generators, ours.day.outlooks) == (theirs.generators[1:], theirs.day.outlooks[1:])


def test_the_operator_sees_kilowatts_clock_times_and_each_device():
    table = cli("solve", SITES / "home.yaml").stdout.splitlines()
    assert table[2].split()[:8] == ["from", "λ", "demand", "kW", "deferred", "kW", "import", "kW"]
    assert table[3].split()[:3] == ["14:00", "120.000", "0.616"]
    assert [row.split()[0] for row in table[2:]].count("02:00") == 2  # the clocks go back that night
    fleet = Virtual(SITES / "home.yaml")
    fleet.run(3)
    picture = "\n".join(line.plain for line in Screen(fleet.tracker, "").draw(80, 24, 0))
    for words in ("at 14:00, 59:57 left", "Devices kW", "export", "battery 50%", "load", "4.000 kWh"):
        assert words in picture


def test_a_dated_tariff_is_laid_over_the_intervals_that_it_covers():
    fleet = Virtual(SITES / "home.yaml")
    before = fleet.nodes[0].data.day.outlooks[-2].linear
    tariff = {"start": "2031-10-25T16:00+02:00", "step": 1800, "values": [100, 300, "0.5 €/kWh", 700]}
    assert fleet.command("house", "buy", json.dumps(tariff))["ok"]
    assert fleet.nodes[0].data.day.outlooks[-2].linear[:6] == (*before[:2], 200, 600, *before[4:6])
    past = fleet.command("house", "buy", json.dumps(tariff | {"start": "2031-10-24T16:00+02:00"}))
    assert "covers no whole interval" in past["error"]


def test_past_a_new_tariffs_end_its_own_last_day_is_repeated():
    today = enumerate([*[50] * 23, 60])
    Path("day.csv").write_text("time,price\n" + "".join(f"2031-05-06T{h:02}:00Z,{price}\n" for h, price in today))
    horizon = {"forecast": "day.csv", "start": "2031-05-06 13:00", "timezone": "UTC", "intervals": 48}
    house = {"demand": 1, "connection": {"import": 5, "buy": {"column": "price"}}}
    fleet = Virtual({"name": "site", "horizon": horizon, "buses": {"house": house}})
    tomorrow = list(range(100, 124))
    assert fleet.command("house", "buy", json.dumps({"start": "2031-05-07T00:00Z", "values": tomorrow}))["ok"]
    prices = [units[0].cost.linear for units in fleet.nodes[0].data.problem().generators]
    assert prices == [*[50] * 10, 60, *tomorrow, *tomorrow[:13]]


def test_only_the_forecasts_that_changed_are_sent_again():
    shutil.copytree(SITES, ".", dirs_exist_ok=True)
    before, rows = load("home.yaml"), Path("home.csv").read_text().splitlines()
    assert forecast_commands(before, load("home.yaml", start="2031-10-25 14:00")) == []
    dearer = [row.rpartition(",")[0] + ",0.9" if row.startswith("2031-10-25T13") else row for row in rows]
    Path("home.csv").write_text("\n".join(dearer))
    ((bus, setting, value),) = forecast_commands(before, load("home.yaml"))
    assert (bus, setting, value["start"], value["values"][1]) == ("house", "buy", "2031-10-25T14:00:00+02:00", 900)
    Path("home.csv").write_text("\n".join(dearer[:-3]))
    with pytest.raises(ValueError, match="ends earlier"):
        forecast_commands(before, load("home.yaml"))


def test_a_load_that_follows_its_setpoints_gets_its_energy_though_the_simulation_skips():
    car = {"energy": 0.15, "power": 0.1, "from": "22:00", "by": "02:00"}
    buses = {"a": {"connection": {"import": 5, "buy": [30, 10, 20, 40]}}, "b": {"demand": 1, "deferrable": [car]}}
    horizon = {"step": "1 h", "intervals": 4, "start": "2031-05-06 22:00", "timezone": "UTC"}
    fleet = Virtual({"name": "s", "agreement": True, "horizon": horizon, "buses": buses, "edges": [["a", "b"]]})
    told = []

    def hear(topic, payload, retained):
        told.append((fleet.clock.time, json.loads(payload).get("deferrable", [0])[0]))

    fleet.broker.subscribe("s/bus/b/setpoint", hear)
    fleet.advance(4 * 3600 + 1, skip=True)
    times, powers = np.array(told).T
    assert np.diff(times) @ powers[:-1] / 3600 == pytest.approx(0.15, abs=1e-6)


def instant(text):
    return datetime.fromisoformat(text).timestamp()


class Hosts:
    """A tariff and a house under `start: now`, each on a host whose wall clock the test sets."""

    def __init__(self, monkeypatch, now, battery=None):
        self.clock, self.offsets = VirtualClock(), dict.fromkeys(("grid", "house"), instant(now))
        monkeypatch.setattr("gridfleet.launch.files.topology.starting.time", self)
        Path("day.csv").write_text("time,price\n" + "".join(f"{hour:02}:00,{100 + hour}\n" for hour in range(24)))
        house = {
            "demand": "2 kW",
            "batteries": [battery or {"power": "3 kW", "energy": "10 kWh"}],
            "deferrable": [{"energy": "12 kWh", "power": "2 kW", "from": "00:00", "by": "06:00"}],
        }
        grid = {
            "name": "site",
            "period": 0.1,
            "horizon": {"forecast": "day.csv", "start": "now", "timezone": "Europe/Berlin", "intervals": 6},
            "buses": {"grid": {"connection": {"import": "20 kW", "buy": {"column": "price"}}}, "house": house},
            "edges": [["grid", "house"]],
        }
        planned, self.broker = plan(load(write(grid))), VirtualBroker(self.clock.now)
        self.buses, self.runtimes = {}, []
        for name in self.offsets:
            runtime = Runtime("site", self.broker, self.clock)
            runtime.wall = lambda name=name: self.offsets[name] + self.clock.time
            runtime.store = Store(Path("state"), durable=True)
            self.buses[name] = bus_guest(planned.assignment(name)).node
            self.buses[name].attach(runtime, name)
            self.runtimes.append(runtime)

    def time(self):
        return self.offsets["grid"] + self.clock.time

    def run(self, seconds):
        end = self.clock.time + seconds
        while (due := min(runtime.timers.next_deadline for runtime in self.runtimes)) <= end:
            self.clock.time = max(due, self.clock.time)
            for runtime in self.runtimes:
                runtime.timers.run_due()
                self.broker.drain()
                assert not runtime.errors
        self.clock.time = end

    def step_clocks(self, seconds, *names):
        for name in names or self.offsets:
            self.offsets[name] += seconds
        self.run(1)

    @property
    def tariff(self):
        """The hour of the day that each interval's price stands for."""
        return [round(units[0].cost.linear) - 100 for units in self.buses["grid"].data.problem().generators]

    @property
    def house(self):
        return self.buses["house"].data.day


@pytest.mark.parametrize(
    ("now", "before", "after"),
    [
        ("2031-03-30T01:59:55+01:00", [1, 3, 4, 5, 6, 7], [3, 4, 5, 6, 7, 8]),
        ("2031-10-26T01:59:55+02:00", [1, 2, 2, 3, 4, 5], [2, 2, 3, 4, 5, 6]),
    ],
)
def test_both_changes_of_the_clocks(monkeypatch, now, before, after):
    hosts = Hosts(monkeypatch, now)
    hosts.run(4)
    assert hosts.tariff == before
    hosts.run(2)
    assert hosts.tariff == after


def test_a_sleep_and_a_step_back(monkeypatch):
    hosts = Hosts(monkeypatch, "2031-05-06T12:30+02:00")
    hosts.run(2)
    hosts.step_clocks(3 * 86400 + 5 * 3600)
    assert hosts.tariff == [17, 18, 19, 20, 21, 22]
    assert hosts.house.batteries[0].initial == pytest.approx(0.005, abs=1e-5)  # nothing ran meanwhile
    hosts.step_clocks(-2 * 3600)
    assert hosts.tariff == [15, 16, 17, 18, 19, 20]


def test_buses_whose_clocks_differ_say_by_how_much_and_pair_the_same_intervals(monkeypatch):
    hosts = Hosts(monkeypatch, "2031-05-06T12:59+02:00")
    hosts.run(1)
    hosts.step_clocks(90, "house")
    hosts.run(40)
    assert hosts.buses["grid"].clock.ahead == {"house": pytest.approx(90, abs=0.3)}
    assert hosts.house.horizon.interval == hosts.buses["grid"].horizon.interval + 1
    assert hosts.buses["house"].optimiser.schedule().prices[1:3] == pytest.approx([114, 115], abs=1.01)


def test_a_restart_keeps_the_charge_and_what_the_load_has_had_though_the_battery_is_edited(monkeypatch):
    hosts = Hosts(monkeypatch, "2031-05-06T00:00+02:00")
    hosts.broker.deliver(b"site/bus/house/set/stored", b"8 kWh", False)
    hosts.run(185)  # the load's window is only just long enough, so it takes its 2 kW throughout
    for battery in (None, {"power": "1 kW", "energy": "10 kWh"}):
        again = Hosts(monkeypatch, "2031-05-06T02:10+02:00", battery)
        again.run(0.5)
        assert again.tariff[0] == 2
        assert again.house.batteries[0].initial == pytest.approx(0.008, abs=0.003 * 185 / 3600)
        assert again.house.deferrable[0].left == pytest.approx(0.012 - 0.002 * 180 / 3600, abs=2e-6)
    assert again.house.batteries[0].power == 0.001
