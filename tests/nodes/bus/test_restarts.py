"""A bus that starts again from its state folder, after its file has been edited. `solve` of that file is the judge."""

import copy
import json
import random
import shutil
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from gridfleet.broker.virtual import VirtualBroker
from gridfleet.launch import load, solve
from gridfleet.launch.running.assignment import bus_guest
from gridfleet.launch.study.tuning import plan
from gridfleet.nodes.framework.clock import VirtualClock
from gridfleet.nodes.framework.context import Runtime
from gridfleet.nodes.framework.store import Store
from gridfleet.nodes.monitor.node import Observer
from gridfleet.nodes.monitor.tracking.report import report
from harness import write

KW = 1e-3
NOON = datetime(2031, 5, 6, 12, tzinfo=UTC)


class Run:
    """One run of a fleet that keeps its state in a folder. Under `start: now`, it begins at the time `wall`."""

    def __init__(self, grid, monkeypatch=None, wall=NOON, durable=True):
        self.clock, self.offset = VirtualClock(), wall.timestamp()
        if monkeypatch:
            monkeypatch.setattr("gridfleet.launch.files.topology.starting.time", self)
        self.broker = VirtualBroker(self.clock.now)
        self.runtime = Runtime("site", self.broker, self.clock)
        self.runtime.store, self.runtime.wall = Store(Path("state"), durable=durable), self.time
        planned = plan(load(write(grid)))
        self.observer = Observer("site", None)
        self.observer.attach(self.runtime, "monitor")
        self.observer.begin(planned.state_period)
        self.buses = {name: bus_guest(planned.assignment(name)).node for name in grid["buses"]}
        for name, bus in self.buses.items():
            bus.attach(self.runtime, name)
        self.replies = []
        self.broker.subscribe("site/bus/+/reply", lambda topic, payload, retained: self.replies.append(payload))
        self.run(0)

    def time(self):
        return self.offset + self.clock.time

    def run(self, seconds):
        end = self.clock.time + seconds
        self.broker.drain()
        while (due := self.runtime.timers.next_deadline) <= end:
            self.clock.time = max(due, self.clock.time)
            self.runtime.timers.run_due()
            self.broker.drain()
        self.clock.time = end
        assert not self.runtime.errors

    def settle(self):
        for _ in range(120):
            self.run(0.5)
            now = report(self.observer.tracker, None)
            if now["state"] == "settled" and (now.get("agreement") or {"count": 1})["count"]:
                return now
        raise AssertionError(now["summary"])

    def set(self, setting, value, bus="house"):
        self.broker.deliver(f"site/bus/{bus}/set/{setting}".encode(), json.dumps(value).encode(), False)
        self.broker.drain()
        assert json.loads(self.replies[-1])["ok"], self.replies[-1]

    def stop(self):
        for bus in self.buses.values():
            bus.detach()

    @property
    def house(self):
        return self.buses["house"].data

    @property
    def prices(self):
        """What the house buys at, in each interval."""
        return [round(units[-2].cost.linear, 6) for units in self.house.problem().generators]


def site(horizon=None, agreement=False):
    house = {
        "demand": "3 kW",
        "connection": {"import": "30 kW", "export": "2 kW", "buy": 300, "sell": 40},
        "generators": [{"max": "1 kW", "cost": {"linear": 100}}],
    }
    grid = {"name": "site", "period": 0.02, "agreement": agreement, "edges": [["house", "shed"]]}
    grid["buses"] = {"house": house, "shed": {"demand": "1 kW"}}
    if horizon is not None:
        Path("day.csv").write_text("time,price\n" + "".join(f"{h:02}:00,{100 + 37 * h % 250}\n" for h in range(24)))
        grid["horizon"] = {"forecast": "day.csv", "intervals": 4, **horizon}
        house["connection"]["buy"] = {"column": "price"}
        house["batteries"] = [{"power": "2 kW", "energy": "10 kWh", "final": "5 kWh", "wear": 5}]
    return grid


def house(grid):
    return grid["buses"]["house"]


LOAD = {"energy": "2 kWh", "power": "2 kW", "from": "0:00", "by": "0:00"}
EDITS = {
    "add a generator": lambda g: house(g)["generators"].insert(0, {"max": "2 kW", "cost": {"linear": 60}}),
    "remove the generators": lambda g: house(g)["generators"].clear(),
    "another demand": lambda g: house(g).update(demand="5 kW"),
    "another limit": lambda g: house(g)["connection"].update({"import": "9 kW"}),
    "no shed": lambda g: (g["buses"].pop("shed"), g["edges"].remove(["house", "shed"])),
    "a new neighbour": lambda g: (g["buses"].update(barn={"demand": "2 kW"}), g["edges"].append(["house", "barn"])),
}
HORIZON_EDITS = {
    "remove the battery": lambda g: house(g).pop("batteries"),
    "a stronger battery": lambda g: [each.update(power="4 kW") for each in house(g).get("batteries", ())],
    "a first battery": lambda g: g["buses"].get("shed", {}).update(batteries=[{"power": "1 kW", "energy": "4 kWh"}]),
    "plus": lambda g: house(g)["connection"]["buy"].update(plus=70),
    "times": lambda g: house(g)["connection"]["buy"].update(times=1.19),
    "more intervals": lambda g: g["horizon"].update(intervals=6),
    "a load": lambda g: house(g).update(deferrable=[LOAD]),
}
DATED_EDITS = {"timezone": lambda g: g["horizon"].update(timezone="Asia/Tokyo")}
KINDS = {
    "one interval": (None, EDITS),
    "a horizon": ({}, EDITS | HORIZON_EDITS),
    "a date": ({"start": NOON.isoformat(), "timezone": "UTC"}, EDITS | HORIZON_EDITS | DATED_EDITS),
    "the clock": ({"start": "now", "timezone": "UTC"}, EDITS | HORIZON_EDITS | DATED_EDITS),
}


def check_restart(monkeypatch, kind, agreement, edits):
    horizon, known = KINDS[kind]
    grid = site(horizon, agreement)
    first = Run(grid, monkeypatch)
    first.set("period", 0.02)
    if horizon is not None:
        first.set("stored", "8 kWh")
    if agreement:
        first.settle()
        first.run(1)  # in which it saves its agreement
    first.stop()
    for name in edits:
        known[name](grid)
    again = Run(grid, monkeypatch)
    same_charge = copy.deepcopy(grid)
    for battery in house(same_charge).get("batteries", ()):
        battery["initial"] = again.house.day.batteries[0].initial
        assert battery["initial"] == pytest.approx(8 * KW, abs=2 * KW * first.clock.time / 3600)
    if kind == "a date":  # it goes on from where it stopped
        same_charge["horizon"]["start"] = datetime.fromtimestamp(again.house.day.horizon.plan_start, UTC).isoformat()
    expected = solve(write(same_charge, "expected.json"))
    settled = again.settle()
    assert settled.get("plan", settled)["cost"] == pytest.approx(expected.get("plan", expected)["cost"], rel=2e-4)


@pytest.mark.parametrize(
    ("kind", "edit"),
    [
        ("one interval", "add a generator"),
        ("one interval", "no shed"),
        ("the clock", "remove the battery"),
        ("a horizon", "a first battery"),
        ("the clock", "plus"),
        ("a date", "times"),
        ("the clock", "timezone"),
    ],
)
def test_a_restart_obeys_an_edit(monkeypatch, kind, edit):
    check_restart(monkeypatch, kind, True, [edit])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("agreement", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_restart_after_any_edits_ends_at_what_solve_gives(monkeypatch, kind, agreement, seed):
    rng = random.Random(f"{kind} {agreement} {seed}")
    check_restart(monkeypatch, kind, agreement, rng.sample(list(KINDS[kind][1]), rng.randint(1, 3)))


def test_a_command_holds_until_its_own_setting_is_edited(caplog):
    grid = site()
    first = Run(grid)
    first.set("demand", "7 kW")
    first.set("max", "2 kW")
    house(grid)["generators"].insert(0, {"max": "5 kW", "cost": {"linear": 60}})
    second = Run(grid)
    assert (second.house.demand, [unit.max for unit in second.house.own_generators]) == (7 * KW, [5 * KW, 2 * KW])
    second.set("period", 0.02)
    house(grid)["demand"] = "4 kW"
    third = Run(grid)
    assert (third.house.demand, third.house.generators[1].max) == (4 * KW, 2 * KW)
    assert [record.message for record in caplog.records] == ["the file has changed, so the saved demand is dropped"]


def test_a_command_that_no_longer_fits_is_dropped_and_the_others_stay(caplog):
    grid = site()
    first = Run(grid)
    first.set("min", "0.8 kW")
    first.set("demand", "7 kW")
    house(grid)["generators"][0]["max"] = "0.5 kW"
    again = Run(grid)
    assert (again.house.demand, again.house.generators[0].min) == (7 * KW, 0)
    assert "generator/1/min no longer fits" in caplog.text


@pytest.mark.parametrize("named", [False, True])
def test_each_battery_keeps_its_own_charge_when_one_before_it_goes(named):
    grid = site({})
    house(grid)["batteries"] = [{"power": "2 kW", "energy": f"{size} kWh"} for size in (10, 12, 14)]
    for number, battery in enumerate(house(grid)["batteries"] if named else ()):
        battery["name"] = f"pack {number}"
    first = Run(grid)
    for number in (1, 2, 3):
        first.set(f"battery/{number}/stored", f"{number} kWh")
    del house(grid)["batteries"][0]
    if named:
        house(grid)["batteries"][1]["power"] = "3 kW"
    house(grid)["batteries"].reverse()
    assert [battery.initial for battery in Run(grid).house.day.batteries] == [3 * KW, 2 * KW]


def test_a_price_that_was_set_holds_under_another_step(monkeypatch):
    grid = site({"start": "now", "timezone": "UTC"})
    Run(grid, monkeypatch).set("buy", 500)
    grid["horizon"]["step"] = "30 min"
    assert Run(grid, monkeypatch).prices == [500] * 4


def table(first, hours, price=lambda hour: 100 + hour):
    """The price of each hour is 100 more than its count from noon."""
    rows = [f"{(NOON + timedelta(hours=h)).isoformat()},{price(h)}\n" for h in range(first, first + hours)]
    Path("day.csv").write_text("time,price\n" + "".join(rows))


def test_commands_lie_over_a_long_table_that_is_never_written_to_disk(monkeypatch):
    grid = site({"start": "now", "timezone": "UTC"})
    table(0, 3000)
    first = Run(grid, monkeypatch)
    first.set("buy", "+100%")
    first.set("buy", {"start": (NOON + timedelta(hours=101)).isoformat(), "values": [77, 78]})
    assert Path("state/bus-house.json").stat().st_size < 3000
    assert Run(grid, monkeypatch, NOON + timedelta(hours=100)).prices == [400, 77, 78, 406]


def test_today_is_kept_when_the_table_holds_only_tomorrow(monkeypatch):
    grid = site({"start": "now", "timezone": "UTC"})
    table(-12, 24)
    Run(grid, monkeypatch).stop()
    table(12, 24, lambda hour: 500 + hour)
    assert Run(grid, monkeypatch, NOON + timedelta(hours=10)).prices == [110, 111, 512, 513]


@pytest.mark.parametrize("days", [5, -5, 4000])
@pytest.mark.parametrize("restarts", [False, True])
def test_forecasts_survive_a_clock_that_jumps_and_comes_back(monkeypatch, days, restarts):
    grid = site({"start": "now", "timezone": "UTC"})
    table(-12, 72)
    run = Run(grid, monkeypatch)
    run.set("buy", {"start": (NOON + timedelta(hours=1)).isoformat(), "values": [77]})
    run.offset += days * 86400
    run.run(0.1)
    if restarts:
        run = Run(grid, monkeypatch)
    else:
        run.offset -= days * 86400
        run.run(0.1)
    assert run.prices == [100, 77, 102, 103]


def test_a_fee_that_is_added_counts_after_the_table_has_been_sent_again(monkeypatch):
    grid = site({"start": "now", "timezone": "UTC"})
    for hour in (30, 22):
        shutil.rmtree("state", ignore_errors=True)
        house(grid)["connection"]["buy"] = {"column": "price"}
        table(0, 24)
        Run(grid, monkeypatch).set("buy", {"start": NOON.isoformat(), "values": [100 + h for h in range(48)]})
        table(0, 48)
        house(grid)["connection"]["buy"]["plus"] = 70
        assert Run(grid, monkeypatch, NOON + timedelta(hours=hour)).prices == [170 + hour + t for t in range(4)]


def test_a_charge_is_kept_though_it_is_the_files_own_and_an_edit_of_initial_counts_until_it_has_moved():
    grid = site({})
    Run(grid).set("stored", "5 kWh")
    house(grid)["batteries"][0]["initial"] = "7 kWh"
    assert Run(grid).house.day.batteries[0].initial == 7 * KW
    house(grid)["batteries"][0] |= {"energy": "20 kWh", "initial": "50%"}
    assert Run(grid).house.day.batteries[0].initial == 7 * KW


def discharging_house(horizon):
    """Its battery gives 2 kW of the 3 kW that it takes, for as long as any test runs."""
    battery = {"power": "2 kW", "energy": "100 kWh", "final": 0}
    buses = {"house": {"demand": "3 kW", "batteries": [battery]}, "grid": {"connection": {"buy": 300}}}
    return {"name": "site", "period": 0.05, "horizon": horizon, "buses": buses, "edges": [["house", "grid"]]}


def carried(run):
    statuses = []
    run.broker.subscribe("site/bus/house/status", lambda topic, payload, retained: statuses.append(payload))
    run.broker.drain()
    return json.loads(statuses[-1])["carried"]


def test_a_bus_that_its_launcher_starts_again_keeps_its_interval():
    grid = discharging_house({"step": "1 h", "intervals": 2, "pace": 40})
    run = Run(grid, durable=False)
    run.run(30)
    run.buses["house"].detach()
    run.buses["house"] = bus_guest(plan(load(write(grid))).assignment("house")).node
    run.buses["house"].attach(run.runtime, "house")
    run.run(11)
    assert carried(run)["demand"] + carried(run)["stored"] == pytest.approx([3 * KW, 48 * KW], rel=1e-3)


@pytest.mark.parametrize("restarts", [False, True])
def test_what_was_done_before_a_stop_or_a_jump_of_the_clock_is_carried_out(monkeypatch, restarts):
    grid = discharging_house({"step": "1 min", "intervals": 2, "start": "now", "timezone": "UTC"})
    run = Run(grid, monkeypatch)
    run.run(30)
    if restarts:
        run.stop()
        run = Run(grid, monkeypatch, NOON + timedelta(seconds=150))
    else:
        run.offset += 120
    run.run(0.1)
    assert carried(run)["battery"] == pytest.approx([1 * KW], rel=5e-3)
    assert 50 * KW - run.house.day.batteries[0].initial == pytest.approx(2 * KW * 30 / 3600, rel=5e-3)


def test_state_that_cannot_be_read_says_what_to_do():
    Path("state").mkdir()
    Path("state/bus-house.json").write_text('{"version": 1, "settings": {"version": 3}, "commands": []}')
    with pytest.raises(ValueError, match="remove them to start afresh"):
        Run(site())
