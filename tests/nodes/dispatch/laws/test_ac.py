"""A fleet under `network: ac`. PYPOWER's power flow of the dispatch is the judge."""

import dataclasses
import json
import math
import random
import signal
from collections import defaultdict

import pytest
import reference
from feeders import Judge, meets_targets, write_feeder
from gridfleet.launch import load, read_recording, simulate
from gridfleet.nodes.monitor.ui.screen import Screen
from harness import cli, wait_for, write
from msgspec.structs import replace
from pytest import approx
from virtual import Virtual

slow = pytest.mark.slow
T = 0.01


def chain(**more):
    """A source, a village, and panels at the far end, joined by resistances of 0.05 on a base of 1 MVA."""
    return {
        "network": "ac",
        "base": 1,
        "period": T,
        "buses": {
            "source": {"ac": {"type": "reference"}, "generators": [{"min": -9, "max": 9, "cost": {"linear": 30}}]},
            "village": {"demand": 0.0, "ac": {"min_voltage": 0.95, "max_voltage": 1.05}},
            "far": {
                "ac": {"min_voltage": 0.95, "max_voltage": 1.05},
                "generators": [{"max": 1, "cost": {"linear": 0}}],
            },
        },
        "lines": [
            {"from": "source", "to": "village", "resistance": 0.05, "reactance": 0.0},
            {"from": "village", "to": "far", "resistance": 0.05, "reactance": 0.0},
        ],
    } | more


def settle(topology, periods=3000, **options):
    return simulate(topology, period=T, duration=periods * T, until_settled=True, series=False, **options).report


def test_the_sun_is_held_to_what_ohms_law_allows():
    report = settle(write(chain()))
    far = report["buses"]["far"]
    assert (report["state"], far["output"], far["voltage"]) == ("settled", approx(0.525, rel=1e-3), approx(1.05))
    assert [row["voltage"] for row in report["profile"]] == approx([1, 1.025, 1.05], abs=1e-4)


@pytest.mark.parametrize(
    ("seed", "loops", "fault"),
    [
        (1, 0, None),
        *(pytest.param(*each, marks=slow) for each in [(3, 0, None), (4, 2, None), (6, 0, "loss"), (7, 0, "slow")]),
    ],
)
def test_a_random_feeder_gets_to_pypowers_optimum(tmp_path, seed, loops, fault):
    path = write_feeder(tmp_path / "feeder.m", seed, (8, 14), loops=loops)
    topology = load(path, network="ac")
    if fault == "slow":
        rng = random.Random(0)
        buses = {name: replace(bus, period=T * rng.choice([1, 1, 1, 10])) for name, bus in topology.buses.items()}
        topology = dataclasses.replace(topology, buses=buses)
    report = settle(topology, 10_000 if fault else 3000, loss=0.3 * (fault == "loss"))
    judge = Judge(path)
    assert report["state"] == "settled" and meets_targets(judge.of_report(report), judge.optimum())


@slow
@pytest.mark.parametrize(("name", "published"), [("case5_pjm", 17552), ("case14_ieee", 2178.1)])
def test_a_meshed_grid_settles_at_its_published_optimum(name, published):
    report = settle(reference.pglib(name), network="ac", ac=True)
    assert (report["state"], report["cost"]) == ("settled", approx(published, rel=2e-4))
    assert not report["ac"]["violations"]


def test_a_feeder_that_cannot_be_held_says_where_and_recovers():
    fleet = Virtual(chain())
    fleet.command("far", "max", "0")
    fleet.command("village", "demand", "1.5")
    report = fleet.run(5)
    voltage = (1 + math.sqrt(1 - 4 * 0.05 * 1.5)) / 2
    assert report["state"] == "infeasible" and f"at {voltage:.3f} per unit, below its min_voltage" in report["summary"]
    assert report["buses"]["village"]["voltage"] is None
    fleet.command("village", "demand", "0.5")
    report = fleet.run(10)
    assert (report["state"], report["buses"]["far"]["voltage"]) == ("settled", approx((1 + 0.9**0.5) / 2, abs=1e-4))


@slow
def test_a_battery_stores_the_sun_that_the_voltage_would_spill():
    grid = chain(horizon={"step": "1 h", "intervals": 2})
    grid["buses"]["far"]["generators"][0]["max"] = [1, 0]
    grid["buses"]["far"]["batteries"] = [{"energy": 1, "power": 1, "initial": 0, "round_trip_efficiency": 1}]
    report = settle(write(grid), ac=True, agree=True)
    current = (math.sqrt(1.2) - 1) / 0.2  # of an even export of 0.5
    assert (report["state"], report["plan"]["cost"]) == ("settled", approx(-60 * current, rel=2e-4))
    assert not report["ac"]["violations"] and report["agreement"]["count"]


def test_a_feeder_that_is_fed_from_both_ends_settles():
    grid = chain()
    grid["buses"]["village"]["demand"] = 0.1
    grid["buses"]["far"]["ac"] = {"type": "reference", "voltage": 1.03}
    report = settle(write(grid), 1500)
    village = (1.015 + math.sqrt(1.015**2 - 4 * 0.025 * 0.1)) / 2  # as behind one source of 1.015, through 0.025
    assert (report["state"], report["buses"]["village"]["voltage"]) == ("settled", approx(village, abs=1e-4))


@slow
def test_a_car_alone_on_a_spur_charges_as_its_voltage_allows():
    grid = chain(horizon={"step": "1 h", "intervals": 2})
    grid["buses"]["source"]["generators"][0]["cost"] = {"linear": [30, 60]}
    car = {"energy": 0.6, "power": 0.9, "from": "00:00", "by": "02:00"}
    grid["buses"]["village"]["generators"] = [{"max": 0.3, "cost": {"linear": 500}}]
    grid["buses"]["far"] = {"ac": {"min_voltage": 0.95}, "deferrable": [car]}
    report = settle(write(grid), 2000)
    assert report["state"] == "settled"
    assert report["plan"]["buses"]["source"]["output"][0] == approx(0.5, rel=1e-3)  # 0.05 across 0.1


def test_a_link_beside_the_lines_carries_only_active_power():
    grid = chain()
    grid["buses"]["island"] = {"demand": 0.1}
    grid["lines"].append({"from": "far", "to": "island", "limit": 0.2})
    report = settle(write(grid))
    assert (report["state"], report["buses"]["far"]["output"]) == ("settled", approx(0.625, rel=1e-3))
    assert report["buses"]["island"]["voltage"] is None


def agreed_rounds(fleet):
    """The setpoints of each round that every bus has followed."""
    rounds = defaultdict(dict)
    for topic, payload in fleet.heard:
        if topic.endswith("/setpoint") and (setpoint := json.loads(payload))["mode"] == "agreed":
            rounds[setpoint["round"]].setdefault(topic.split("/")[2], setpoint)
    return [each for each in rounds.values() if len(each) == len(fleet.nodes)]


@pytest.mark.parametrize("seed", [3, pytest.param(1, marks=slow), pytest.param(6, marks=slow)])
def test_every_agreed_round_holds_the_voltages_through_a_step(tmp_path, seed):
    path = write_feeder(tmp_path / "feeder.m", seed, (6, 10))
    topology = load(path, network="ac", agree=True)
    fleet = Virtual(dataclasses.replace(topology, period=T))
    fleet.run(5)
    before = len(agreed_rounds(fleet))
    for name, bus in topology.buses.items():
        fleet.command(name, "demand", str(0.6 * bus.demand))
    fleet.run(5)
    rounds = agreed_rounds(fleet)
    assert 0 < before < len(rounds)
    judge = Judge(path)
    for setpoints in rounds:
        by_bus = (
            {name: each.get(key) for name, each in setpoints.items()} for key in ("outputs", "reactive", "demand")
        )
        truth = judge.flow(*by_bus)
        assert truth.outside <= 0.002 and truth.loading <= 1.005


def test_the_voltage_is_held_for_a_silent_neighbour():
    grid = chain(agreement=True)
    grid["buses"]["village"]["generators"] = [{"min": -0.5, "max": 0.5, "cost": {"linear": 30, "quadratic": 50}}]
    fleet = Virtual(grid)
    before = fleet.run(8)["buses"]
    fleet.block(*(f"{kind}/{ends}" for kind in ("edge", "round") for ends in ("far/village", "village/far")))
    fleet.run(5)
    fleet.command("source", "cost", '{"linear": 60}')
    after = fleet.run(15)["buses"]
    # At that price the village would give 0.3 MW more, and lift the far end, which cannot answer, 0.015 too high.
    setpoints = [buses["village"]["setpoint"] for buses in (before, after)]
    assert setpoints[1]["round"] > setpoints[0]["round"]
    assert 0.002 < setpoints[1]["output"] - setpoints[0]["output"] < 0.01


@slow
def test_a_voltage_that_is_held_for_a_silent_neighbour_is_not_called_a_limit():
    grid = chain(agreement=True)
    grid["buses"]["village"]["demand"] = 0.3
    fleet = Virtual(grid)
    fleet.run(8)
    fleet.block(*(f"{kind}/{ends}" for kind in ("edge", "round") for ends in ("far/village", "village/far")))
    fleet.run(5)
    fleet.command("village", "demand", "0.2")
    assert "that it holds while bus far is silent" in fleet.run(5)["summary"]


def test_a_law_that_cannot_hold_voltages_is_refused():
    write("from gridfleet.nodes.dispatch import *\nclass Mine(Exact):\n    traits = Traits(lines=True)\n", "mine.py")
    with pytest.raises(ValueError, match="cannot hold voltages"):
        simulate(write(chain(law={"class": "mine.py:Mine"})))


def test_wild_waves_do_not_stop_a_bus():
    fleet = Virtual(chain())
    fleet.run(1)
    for size in 1e12, -1e12:
        waves = {"wave": size, "angle": size, "gain": 1e9, "stiffness": 1e99, "reactive": [size, 1e-9, 0, -size, 1e99]}
        fleet.publish("edge/far/village", json.dumps({"lambda": 0, "period": T, "beyond": 1e-300} | waves))
        fleet.run(0.1)
    fleet.command("village", "demand", "0")
    assert (fleet.run(15)["state"], fleet.runtime.errors) == ("settled", 0)


@slow
def test_the_example_shows_the_far_ends_price_falling_in_the_monitor_and_the_plot():
    run = simulate("feeder", record="run.mcap", duration=31.5)
    assert [stage["state"] for stage in run.report["stages"]] == ["settled"] * 4
    noon, farm = run.time.searchsorted(31), run.buses.index("farm")
    assert (run.voltages[noon, farm], run.prices[noon, farm]) == approx((1.05, 0), abs=1e-3)
    assert read_recording("run.mcap").voltages[noon, farm] == approx(1.05)
    for name, word in ("run.svg", "impedance from the reference"), ("run.csv", "voltage farm"):
        cli("plot", "run.mcap", "-o", name)
        with open(name, encoding="utf-8") as file:
            assert word in file.read()
    fleet = Virtual(chain())
    fleet.run(5)
    screen = "\n".join(line.plain for line in Screen(fleet.tracker, "").draw(120, 30, 0.0))
    assert "Voltage 1.000 at source to 1.050 at far" in screen
    assert "links voltage" in screen and "2/2   1.025" in screen


@slow
def test_the_files_of_split_settle_live_and_outlive_a_kill(processes, nats):
    path = write(chain(name="chain"))
    cli("split", path, "fleet")
    address = nats.listener.address
    nodes = {
        bus: processes.start("node", f"fleet/{bus}.yaml", "--broker", address) for bus in ("source", "village", "far")
    }
    spy = processes.spy(address, "chain")

    def far_end_is_held():
        return spy.states().get("source", {}).get("output") == approx(-0.5, rel=1e-3)

    wait_for(far_end_is_held, "the export that Ohm's law allows")
    nodes["village"].stop(signal.SIGKILL)
    wait_for(lambda: not far_end_is_held(), "the source to be alone")
    processes.start("node", "fleet/village.yaml", "--broker", address)
    wait_for(far_end_is_held, "the export again")
