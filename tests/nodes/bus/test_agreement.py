"""Setpoints, silence, readings and rest, in virtual time."""

import json
import random
import shutil
from pathlib import Path

import numpy as np
import pytest
from days import small_day
from gridfleet.launch import TopologyError, load, read_recording, save, simulate
from gridfleet.launch.running.assignment import bus_guest
from gridfleet.launch.study.tuning import plan
from gridfleet.nodes.bus import agreeing
from gridfleet.nodes.framework.store import Store
from gridfleet.nodes.monitor.ui.screen import Screen
from harness import ROOT, cli, in_order, kinds, write
from meshed import triangle
from oracle import changed, outputs, ring
from virtual import Virtual


class Fleet(Virtual):
    def _gather_states(self):
        for node in self.nodes:
            if node.context.running:
                node.publish_state()
        self.broker.drain()

    def setpoints(self, since=0):
        """Each that was published after the first `since` messages, with its bus."""
        return [(t.split("/")[2], json.loads(p)) for t, p in self.heard[since:] if t.endswith("/setpoint")]

    def followed(self):
        return dict(self.setpoints())

    def outputs(self):
        return {name: setpoint.get("output") for name, setpoint in self.followed().items()}

    def bus(self, name):
        return next(node for node in self.nodes if node.name == name)

    def freeze(self, name, frozen=True):
        """Its timers stop, and what is sent to it is lost."""
        self.bus(name).context.running = not frozen
        others = [node.name for node in self.nodes] if frozen else []
        self.block(*(f"{kind}/{other}/{name}" for kind in ("edge", "round") for other in others))

    def restart(self, name):
        context = self.bus(name).context
        context.running = False
        while context.cleanups:
            context.cleanups.popitem()[1]()
        self.nodes.remove(self.bus(name))
        self.runtime.instance += " again"
        self.nodes.append(node := bus_guest(plan(load("grid.json")).assignment(name)).node)
        node.attach(self.runtime, name)

    def until_agreed_on(self, name, demand):
        """The seconds until every bus follows an agreement in which this one has that demand."""
        start = self.clock.time
        for _ in range(3000):
            self.advance(self.clock.time + 0.02)
            plans = {node.name: node.rounds.agreement for node in self.nodes}
            if plans[name].plan.demands[0] == demand and len({each.basis for each in plans.values()}) == 1:
                return self.clock.time - start
        raise AssertionError("no agreement")


@pytest.mark.parametrize("law", ["exact", "bids", "lee-shim", "central"])
def test_each_laws_setpoints_always_balance_and_end_where_it_settles(law):
    grid = ring(law, agreement=True)
    fleet = Fleet(grid)
    fleet.run(12)
    fleet.command("2", "demand", "60")
    report = fleet.run(20)
    rounds = {}
    for name, setpoint in fleet.setpoints():
        rounds.setdefault(setpoint["round"], {})[name] = setpoint["output"] - setpoint["demand"]
    assert all(abs(sum(each.values())) <= 0.001 * 120 for each in rounds.values() if len(each) == 6)
    assert fleet.outputs() == pytest.approx(outputs(changed(grid, d2=60)), abs=0.01)
    assert report["agreement"]["count"] == len(rounds) > kinds(report).count("agreed") >= 2
    assert report["buses"]["1"]["setpoint"]["output"] == fleet.outputs()["1"]
    assert (fleet.tracker.resting, report["state"]) == (law != "central", "settled")


def test_a_fleet_without_agreement_sends_none_of_it():
    fleet = Virtual(ring())
    assert "agreement" not in fleet.run(3)
    assert not any("round" in t or "setpoint" in t or b"agreement" in p for t, p in fleet.heard)


def test_a_setpoint_comes_at_least_every_two_seconds_and_is_never_retained():
    fleet = Fleet(ring(agreement=True))
    times = []
    fleet.broker.subscribe("ring/bus/1/setpoint", lambda *_: times.append(fleet.clock.time))
    fleet.run(40)
    assert np.diff([*times, 40]).max() <= 2 and not any("setpoint" in topic for topic in fleet.broker._retained)


def site(**keys):
    shutil.copytree(ROOT / "tests/inputs/site", "site")
    return {"case": "site/shortage.yaml", "agreement": True} | keys


@pytest.mark.parametrize(
    ("grid", "buses", "warm_up"),
    [
        (lambda: ring(agreement=True), "231", 6),
        (lambda: triangle(agreement=True), "cab", 6),
        pytest.param(site, ("workshop", "main", "bess1"), 20, marks=pytest.mark.slow),
    ],
    ids=["ring", "lines", "site"],
)
def test_no_device_moves_when_a_bus_freezes_and_thaws(grid, buses, warm_up):
    fleet = Fleet(grid())
    fleet.run(warm_up)
    before, seen = fleet.followed(), len(fleet.heard)
    demand = sum(setpoint["demand"] for setpoint in before.values())
    for name in buses:
        fleet.freeze(name)
        report = fleet.run(8)
        assert report["agreement"]["silent"] == [name] and abs(report["agreement"]["mismatch"]) < 1e-3 * demand
        fleet.freeze(name, False)
        assert fleet.run(12)["agreement"]["silent"] == []
    for name, setpoint in fleet.setpoints(seen):
        devices = setpoint["outputs"] + setpoint["batteries"]
        assert devices == pytest.approx(before[name]["outputs"] + before[name]["batteries"], abs=1e-4 * demand)
    assert not fleet.runtime.errors


def test_the_rest_agree_around_a_silent_bus_and_the_monitor_counts_what_is_held():
    grid = ring(agreement=True)
    fleet = Fleet(grid)
    fleet.run(6)
    fleet.freeze("3")
    fleet.run(8)
    fleet.command("2", "demand", "40")
    report = fleet.run(10)
    # Bus 3 still gives what it last agreed to, so to the others it is a fixed demand.
    rest = changed(grid, d2=40, d3=10 - outputs(grid)["3"])
    rest["buses"]["3"].pop("generators")
    assert fleet.outputs() == pytest.approx(outputs(rest) | {"3": outputs(grid)["3"]}, abs=0.02)
    assert report["state"] == "settled" and report["cost"] == pytest.approx(report["optimal_cost"], rel=1e-4)
    text = "\n".join(line.plain for line in Screen(fleet.tracker, "here").draw(80, 24, 0.0))
    assert "Setpoints agreed" in text and "silent: 3" in text and "set links" in text


def test_lines_are_not_called_checked_while_an_edge_is_silent():
    fleet = Fleet(triangle(agreement=True))
    fleet.run(6)
    assert fleet.followed()["a"]["lines_checked"] is True
    fleet.freeze("b")
    fleet.run(9)
    assert fleet.followed()["a"]["lines_checked"] is False
    ignoring = Fleet(triangle(agreement=True, network="none"))
    ignoring.run(6)
    assert ignoring.followed()["a"]["lines_checked"] is False


@pytest.mark.parametrize("how", ["leaves", "silence: open"])
def test_an_open_line_carries_nothing(how):
    grid = ring(agreement={"silence": "open" if "open" in how else "closed"})
    fleet = Fleet(grid)
    fleet.run(6)
    fleet.command("3", "online", "false") if how == "leaves" else fleet.freeze("3")
    report = fleet.run(15)
    assert {n: x for n, x in fleet.outputs().items() if n != "3"} == pytest.approx(
        outputs(changed(grid, without="3")), abs=0.01
    )
    assert (fleet.followed()["3"] == {"mode": "released"}) == ("released" in kinds(report)) == (how == "leaves")


def test_nothing_is_agreed_until_each_neighbour_is_heard_or_switched_off():
    grid = ring(agreement=True)
    grid["buses"]["1"]["neighbours"] = ["elsewhere"]
    grid["buses"]["4"]["online"] = False
    fleet = Fleet(grid)
    report = fleet.run(8)
    assert not fleet.setpoints() and report["agreement"]["first"] is None
    assert [event["bus"] for event in report["events"] if event["kind"] == "unagreed"] == ["elsewhere"]
    fleet.command("1", "link/elsewhere", "false")
    fleet.run(5)
    assert fleet.outputs() == pytest.approx(outputs(changed(grid, without="4")), abs=0.01)


def test_a_shortage_is_never_agreed_and_after_hold_the_devices_are_released():
    fleet = Fleet(ring(agreement={"hold": 10}))
    fleet.run(20)
    before = fleet.outputs()
    assert None not in before.values()  # rest renews the agreement within the hold
    fleet.command("2", "demand", "400")
    fleet.run(6)
    assert fleet.outputs() == before and fleet.followed()["1"]["valid_for"] <= 5.5
    fleet.run(5)
    assert {setpoint["mode"] for setpoint in fleet.followed().values()} == {"released"}
    fleet.command("2", "demand", "30")
    report = fleet.run(10)
    assert fleet.outputs() == pytest.approx(before, abs=0.01)
    assert in_order(["agreed", "unagreed", "released", "agreed"], kinds(report))
    assert "never agreed" in cli("check", "grid.json").stdout


@pytest.mark.parametrize(("topic", "payload"), [("set/max", "7"), ("meter", '{"available": [7]}')])
def test_a_buss_own_limit_cuts_its_setpoint_at_once(topic, payload):
    fleet = Fleet(ring(agreement=True))
    fleet.run(6)
    fleet.publish(f"bus/1/{topic}", payload)
    assert (fleet.followed()["1"]["output"], fleet.followed()["1"]["cut"]) == (7, True)
    fleet.run(6)
    assert sum(fleet.outputs().values()) == pytest.approx(90, rel=1e-3) and "cut" not in fleet.followed()["1"]


def test_a_restarted_bus_says_nothing_until_it_agrees_and_still_holds_a_silent_flow(monkeypatch):
    writes, save_file = [], Store.save
    monkeypatch.setattr(Store, "save", lambda store, key, saved: (writes.append(key), save_file(store, key, saved)))
    fleet = Fleet(ring(agreement=True))
    fleet.runtime.store = Store(Path("state"), durable=False)
    for name in "123456":
        fleet.restart(name)
    for _ in range(13):
        fleet.command("5", "demand", str(random.Random(len(fleet.heard)).uniform(0, 9)))
        fleet.run(5)
    fleet.run(60)
    assert writes.count("agreement/2") in (2, 3)  # in 125 s
    before = fleet.outputs()
    fleet.freeze("3")
    fleet.run(8)
    seen = len(fleet.heard)
    fleet.restart("2")
    fleet.run(0.9)
    assert "2" not in dict(fleet.setpoints(seen))
    fleet.run(10)
    assert "3" in dict(fleet.setpoints(seen))["2"]["held"] and fleet.outputs() == pytest.approx(before, abs=0.01)


def test_noisy_readings_wait_and_each_batch_is_agreed():
    grid, rng = ring(agreement={"every": 5}), random.Random(0)
    fleet = Fleet(grid)
    for _ in range(52):
        for name, bus in grid["buses"].items():
            fleet.publish(f"bus/{name}/meter", str(bus["demand"] * rng.gauss(1, 0.03)))
        report = fleet.run(1)
    demands = {setpoint["demand"] for name, setpoint in fleet.setpoints() if name == "2"}
    assert len(demands) - 1 in (10, 11) and max(abs(demand / 30 - 1) for demand in demands) < 0.06
    assert "changed" not in kinds(report) and fleet.tracker.buses["2"].status.revision == 1
    report = fleet.run(20)
    assert "stale" in kinds(report) and fleet.followed()["2"]["demand"] == 30


def test_a_command_overrules_readings_and_readings_end_a_shortage():
    fleet = Fleet(ring(agreement={"every": 2}))
    for demand, seconds in ((400, 8), (50, 25)):
        for _ in range(seconds):
            fleet.publish("bus/2/meter", json.dumps({"demand": demand}))
            report = fleet.run(1)
        assert report["state"] == ("infeasible" if demand == 400 else "settled")
    assert fleet.followed()["2"]["demand"] == 50
    fleet.command("2", "demand", "20")
    assert fleet.until_agreed_on("2", 20) < 3


BAD = ["x", "null", "[1]", '{"demnad": 1}', '{"demand": 1e300}', '{"stored": [1]}', '{"available": [1, 2]}', "true"]


def test_bad_rounds_and_readings_are_dropped_and_counted():
    fleet = Fleet(ring(agreement=True))
    fleet.run(6)
    before = fleet.outputs()
    for payload in BAD:
        fleet.publish("bus/1/meter", payload)
        fleet.publish("round/2/1", payload)
    fleet.publish("round/2/1", '{"token": 1, "count": 1, "flows": [1, 2]}')
    fleet.publish("round/2/1", '{"token": 1, "count": 1, "round": 9007199254740992}')
    fleet.publish("bus/1/meter", "80", retained=True)
    report = fleet.run(40)
    assert (report["buses"]["1"]["dropped"], fleet.runtime.errors) == (2 * len(BAD) + 2, 0)
    assert fleet.outputs() == before


def test_rest_sends_little_and_a_step_is_agreed_as_soon_as_without_it(monkeypatch):
    def measure():
        fleet = Fleet(ring(agreement=True))
        fleet.run(10.3)
        seen = len(fleet.heard)
        fleet.run(9)
        edges = [json.loads(payload) for topic, payload in fleet.heard[seen:] if topic.endswith("edge/1/2")]
        fleet.command("2", "demand", "60")
        return len(edges), edges[-1]["period"], fleet.until_agreed_on("2", 60)

    resting = measure()
    monkeypatch.setattr(agreeing.Rounds, "resting", False)
    awake = measure()
    assert (resting[:2], awake[:2]) == ((6, 1.5), (450, 0.02)) and resting[2] <= 1.1 * awake[2]


def test_stored_energy_follows_the_setpoints_that_were_in_force():
    fleet = Fleet(small_day(horizon={"step": "1 h", "intervals": 4, "pace": 6}, agreement=True))
    changes = []
    fleet.broker.subscribe("day/bus/home/setpoint", lambda _, p, __: changes.append((fleet.clock.time, json.loads(p))))
    done = fleet.run(24.5)["plan"]["carried_out"]["buses"]["home"]
    level, levels = 0.0, []
    for end in (6, 12, 18, 24):
        for (start, setpoint), (stop, _) in zip(changes, [*changes[1:], (25, None)], strict=True):
            hours, (power,) = max(min(stop, end) - max(start, end - 6), 0) / 6, setpoint["batteries"]
            level = min(max(level - hours * power * (0.8 if power < 0 else 1), 0), 4)
        levels.append(level)
    assert done["stored"] == pytest.approx(levels, abs=1e-6) and max(levels) == pytest.approx(4, rel=0.02)
    assert all(0 < setpoint["valid_for"] <= 6 - time % 6 + 3 + 1e-3 for time, setpoint in changes)


def test_a_battery_that_reads_empty_stops_discharging_at_once():
    grid = small_day(agreement=True)
    grid["buses"]["grid"]["generators"][0]["cost"]["linear"] = [50, 10, 10, 10]
    grid["buses"]["home"]["batteries"][0] |= {"initial": 3, "final": 0}
    fleet = Fleet(grid)
    fleet.run(6)
    assert fleet.followed()["home"]["batteries"] == pytest.approx([3], abs=0.01)
    fleet.publish("bus/home/meter", '{"stored": [0]}')
    assert fleet.followed()["home"]["batteries"] == [0]
    fleet.run(8)
    assert fleet.outputs() == pytest.approx({"grid": 5, "home": 0}, abs=0.02)


def sunny(**keys):
    """Sun that is forecast at 6 MW meets a demand of 5, and the grid takes at most 2 more."""
    house = {
        "demand": 5,
        "generators": [{"max": [6, 7]}],
        "connection": {"import": 9, "export": 2, "buy": 30, "sell": 9},
    }
    horizon = {"step": "1 h", "intervals": 2}
    return {
        "name": "sunny",
        "period": 0.02,
        "agreement": {"every": 2},
        "horizon": horizon,
        "buses": {"house": house | keys},
    }


def reading_for(fleet, seconds, **reading):
    for _ in range(seconds):
        fleet.publish("bus/house/meter", json.dumps(reading))
        report = fleet.run(1)
    return report["buses"]["house"]["setpoint"]


def test_a_generator_at_its_max_has_no_limit_and_a_curtailed_one_keeps_its_last_reading():
    fleet = Virtual(sunny())
    assert reading_for(fleet, 6, available=[6.5, None, None])["limits"][0] is None
    seen = [json.loads(payload) for topic, payload in fleet.heard if topic.endswith("/setpoint")]
    assert all(each["limits"][0] is None for each in seen)  # not even between the reading and its agreement
    assert reading_for(fleet, 6, available=[8, None, None])["limits"][0] == pytest.approx(7, abs=0.01)
    assert reading_for(fleet, 20, available=[None, None, None])["limits"][0] == pytest.approx(7, abs=0.01)
    assert "stale" not in kinds(fleet.run(0))
    assert fleet.run(12)["buses"]["house"]["setpoint"]["limits"][0] is None  # its driver has gone


def test_the_fleet_plans_around_a_stuck_device_until_it_follows_again():
    fleet = Virtual(sunny(batteries=[{"power": 3, "energy": 9, "final": 0, "wear": 1}], demand=9))
    assert fleet.run(6)["buses"]["house"]["setpoint"]["batteries"][0] > 2
    setpoint = reading_for(fleet, 8, stuck={"batteries": [0.5], "outputs": [4, None, None]})
    assert (setpoint["batteries"], setpoint["outputs"]) == ([0], pytest.approx([4, 4.5, 0], abs=0.01))
    assert (fleet.run(1)["state"], fleet.tracker.dropped) == ("settled", 0)
    assert reading_for(fleet, 8, stuck={})["batteries"][0] > 2
    fleet.publish("bus/house/meter", json.dumps({"stuck": {"batteries": [1, 1]}}))
    assert fleet.run(2)["buses"]["house"]["dropped"] == 1


def test_real_hours_are_skipped_recorded_and_drawn():
    run = simulate(write(small_day()), agree=True, duration=2 * 3600 + 9, record="run.mcap")
    assert "skipped" in kinds(run.report) and not {"released", "silent", "unagreed"} & set(kinds(run.report))
    assert run.report["plan"]["carried_out"]["buses"]["home"]["stored"][1] == pytest.approx(4, rel=1e-3)
    assert read_recording("run.mcap").report["agreement"] == run.report["agreement"]
    assert np.nanmax(np.abs(run.setpoint_mismatch)) < 0.01 < np.nanmax(np.abs(run.mismatch))
    cli("plot", "run.mcap", "--panels", "output,mismatch", "-o", "run.svg")
    cli("plot", "run.mcap", "--panels", "output", "-o", "run.csv")
    assert "setpoints" in Path("run.svg").read_text() and "setpoint home" in Path("run.csv").read_text()


def test_the_terms_are_read_written_and_checked():
    terms = {"tolerance": "0.05%", "silence": "open", "hold": "2 min", "every": "10 s"}
    save(load(write(ring(agreement=terms))), "copy.yaml")
    read = load("copy.yaml").agreement
    assert (read.tolerance, read.silence, read.hold, read.every) == (0.0005, "open", 120, 10)
    for wrong, words in (({"tolerance": 0.1}, "like 0.1%"), ({"silence": "shut"}, "closed"), ("maybe", "true or")):
        with pytest.raises(TopologyError, match=words):
            load(write(ring(agreement=wrong)))
