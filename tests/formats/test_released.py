"""Files that released versions wrote. They must open whole for good, so never regenerate them."""

import json
import shutil
from pathlib import Path

import pytest
import releases
from gridfleet.broker.endpoint import gather_credentials
from gridfleet.broker.virtual import VirtualBroker
from gridfleet.launch import load, read_recording, solve
from gridfleet.launch.running.assignment import bus_guest
from gridfleet.launch.running.split import read_accounts
from gridfleet.launch.study.tuning import plan
from gridfleet.nodes.bus.memory import Memory
from gridfleet.nodes.framework.clock import VirtualClock
from gridfleet.nodes.framework.context import Runtime
from gridfleet.nodes.framework.store import Store
from harness import cli, kinds, report_of

FIRST = Path(__file__).parent / "1"


def test_a_topology():
    # 30 MW at 10, and 10 MW at 18 of which 1 MW is lost.
    assert solve(FIRST / "grid.yaml")["cost"] == pytest.approx(300 + 5 + 180)


def test_a_recording():
    report = read_recording(FIRST / "run.mcap").report
    assert kinds(report) == ["settled", "changed", "settled"]
    assert (report["time"], report["cost"]) == (6, pytest.approx(95, rel=1e-4))


def restored(folder, name, durable=False):
    clock = VirtualClock()
    runtime = Runtime("kept", VirtualBroker(clock.now), clock)
    runtime.store = Store(shutil.copytree(folder / "state", Path(name)), durable=durable)
    name, bus, _ = bus_guest(plan(load(folder / "grid.yaml")).assignment(name))
    bus.attach(runtime, name)
    return bus.data


def test_saved_settings():
    town = restored(FIRST, "town")
    assert (town.demand, town.generators[0].cost.linear, town.neighbours) == (57, 2, ("plant",))


def test_a_topology_with_a_line_and_a_day():
    # The line carries its 2.5 MW at 10 and then at 50, and 1 MW is left to make at 100.
    assert solve(FIRST / "day/grid.yaml")["plan"]["cost"] == pytest.approx(25 + 125 + 100)


def test_a_recording_with_a_line_and_a_day():
    report = read_recording(FIRST / "day/run.mcap").report
    assert kinds(report) == ["congested", "settled", "advanced"]
    assert report["plan"]["carried_out"]["buses"]["town"]["stored"] == pytest.approx([1.5], rel=1e-4)


def test_saved_settings_with_a_line_and_a_day():
    plant, town = (restored(FIRST / "day", name) for name in ("plant", "town"))
    assert (town.day.horizon.interval, town.day.demand, town.lines[0].limit) == (1, (4, 2), 3)
    assert (town.day.batteries[0].initial, plant.day.outlooks[0].initial_output) == pytest.approx((1.25, 2.5))


def test_a_dated_site():
    # The cheap first hour has 1 MW of demand, 2 for the load and 0.5 for the battery. The battery
    # covers the dear hour, with wear of 2, and takes back 0.5 in the last, beside the load's remaining 1.
    assert solve(FIRST / "site/grid.yaml")["plan"]["cost"] == pytest.approx(3.5 * 10 + 1 * 2 + 2.5 * 30)
    assert read_recording(FIRST / "site/run.mcap").report["plan"]["start"] == "2031-05-06T23:00:00+02:00"
    day = restored(FIRST / "site", "town").day
    assert day.horizon.interval == 1
    assert 1 < day.batteries[0].initial <= 1.5 and 1 <= day.deferrable[0].left < 3


def test_a_grid_with_losses_and_devices():
    # The town's 95 MW beyond its sun take 100 at the line's middle, where 5 are lost on each side.
    topology = load(FIRST / "devices/grid.yaml")
    assert solve(topology)["plan"]["cost"] == pytest.approx(2 * 105 * 10)
    assert topology.ac["town"].min_voltage == 0.95
    assert [kind for kind, _, _ in topology.wiring.buses["town"].each()] == ["meter", "generator", "battery"]
    report = read_recording(FIRST / "devices/run.mcap").report
    assert report["line_losses"] == pytest.approx(10, rel=0.01)
    assert [each["condition"] for each in report["buses"]["town"]["driver"]["devices"]] == ["ok"] * 3
    memory = Memory(Store(shutil.copytree(FIRST / "devices/state", Path("state")), durable=False), "town", None)
    assert memory.recall(topology.buses["town"].problem()).plan.line_losses == pytest.approx([5, 5], rel=0.01)


def test_credentials():
    Path("login.json").write_text(json.dumps({"version": 1, "username": "lab", "password": "example"}))
    assert gather_credentials("login.json").password == "example"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("commit", "example"),
    [
        (releases.FIRST, "three-bus"),
        *((releases.WITH_LINES_AND_DAYS, name) for name in ("congested", "village")),
        (releases.WITH_SITES, "village"),
    ],
)
def test_what_a_release_writes_opens_whole(commit, example):
    old = releases.released(commit)
    cli("convert", example, "grid.yaml", env=old)
    cli("split", example, "fleet", env=old)
    # Over a day, intervals at one price may share their charging in any way, so only the plan's cost is unique.
    now, then = (report.get("plan", report) for report in (solve("grid.yaml"), report_of("solve", example, env=old)))
    assert now["cost"] == pytest.approx(then["cost"], rel=1e-6)
    assert {name for file in Path("fleet").glob("*.yaml") for name in load(file, partial=True).buses} == set(
        load("grid.yaml").buses
    )
    assert gather_credentials("fleet/credentials/operator.json").password and read_accounts(Path("fleet"))
    theirs = report_of("simulate", example, "--duration", 9, "--record", "run.mcap", env=old)
    ours = read_recording("run.mcap").report
    assert (ours["cost"], ours["state"], kinds(ours)) == (theirs["cost"], theirs["state"], kinds(theirs))


def test_saved_settings_of_version_2():
    """They are from 23:12, just after commands for each of these values."""
    folder = FIRST.with_name("2") / "site"
    meter, town = (restored(folder, name, durable=True) for name in ("meter", "town"))
    assert [units[0].cost.linear for units in meter.problem().generators] == [100, 77, 20]
    assert (meter.generators[0].max, town.generators[0].cost.linear, town.period) == (8, 65, 0.1)
    assert (town.day.horizon.interval, town.day.horizon.elapsed) == (1, pytest.approx(720))
    assert (town.day.batteries[0].initial, town.day.deferrable[0].left) == pytest.approx((2.5, 0.75))
    assert read_recording(folder / "run.mcap").report["plan"]["carried_out"]["intervals"] == [0]
