"""Devices in a topology file: read, refused, inherited and written."""

import os
import subprocess
import sys

import pytest
from gridfleet.launch import TopologyError, load, save, simulate
from harness import cli, write
from registers import Image, Server, solar
from sites import house

POWER = {"mqtt": "a/power", "unit": "W"}
LIMIT = {"mqtt": "a/limit", "unit": "W", "release": "6000"}


def test_a_device_turns_agreement_on_and_reads_back_the_same():
    keepalive = {"mqtt": "R/1/keepalive", "first": "", "payload": '{"a": ["b"]}'}
    battery = {
        "positive": "charge",
        "power": {"mqtt": ["n/1", "n/2"], "path": "value", "unit": "kW", "max_age": "2 min"},
        "stored": {"mqtt": "n/soc", "unit": "%"},
        "setpoint": {"mqtt": "w", "unit": "W", "payload": '{"value": {value}}', "sets": "grid", "timeout": 60},
        "keepalive": keepalive,
        "availability": {"mqtt": "lwt", "online": True},
    }
    grid = house(battery=battery, sun={"sunspec": "::1", "unit_id": 126, "revert": False}, home_assistant=True)
    del grid["agreement"]
    grid["device_broker"] = {"url": "mqtts://hub.invalid", "credentials": "secret/login.json"}
    topology = load(write(grid))
    devices = topology.wiring.buses["house"]
    assert topology.agreement and (devices.generator[0].sunspec, devices.generator[0].revert) == ("[::1]:502", 0)
    assert (devices.battery[0].power.max_age, devices.battery[0].keepalive[0].first) == (120, "")
    os.mkdir("elsewhere")
    for source in (topology, load("home", start="2031-05-06 12:00")):
        save(source, "elsewhere/copy.yaml", overwrite=True)
        assert load("elsewhere/copy.yaml").wiring == source.wiring


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"meter": POWER}, "which way it counts"),
        ({"meter": {"sunspec": "a", "positive": "import", "path": "x"}}, "for a device by MQTT"),
        ({"battery": {"power": POWER}}, "which way its power counts"),
        ({"battery": {"stored": POWER}}, "has the unit 'W'"),
        ({"battery": {"sunspec": "10.0.0.0/24"}}, "one device's address"),
        ({"battery": {"sunspec": "a", "revert": 1}}, "between 3 and"),
        ({"battery": {"sunspec": "a", "unit_id": 1.5}}, "whole number"),
        ({"battery": "a"}, "keys with values"),
        ({"sun": {}}, "needs a `sunspec` address"),
        ({"sun": {"power": {"mqtt": "a/power"}}}, "needs a `unit`"),
        ({"sun": {"power": POWER | {"unit": "mW"}}}, "has the unit 'mW'"),
        ({"sun": {"power": POWER | {"mqtt": "a/+/power"}}}, "wildcard"),
        ({"sun": {"power": POWER | {"mqtt": "a b"}}}, "has a space"),
        ({"sun": {"power": POWER | {"mqtt": ["a", "a"]}}}, "name each of them once"),
        ({"sun": {"setpoint": {"mqtt": "a", "unit": "W"}}}, "nothing would ever end its command"),
        ({"sun": {"setpoint": LIMIT | {"payload": "{val}"}}}, "needs {value} once"),
        ({"sun": {"setpoint": LIMIT | {"payload": {"value": 1}}}}, "put it in quotes"),
        ({"sun": {"setpoint": LIMIT | {"timeout": 10, "repeat": 9}}}, "at most half"),
        ({"sun": {"setpoint": LIMIT, "keepalive": "a/limit"}}, "keeps alive on it"),
        ({"sun": {"setpoint": LIMIT}, "battery": {"setpoint": LIMIT, "positive": "charge"}}, "the same device"),
        ({"agreement": False}, "only agreed setpoints"),
        ({"device_broker": "mqtt://me:hunter2@hub"}, "name that as `credentials`"),
        ({"home_assistant": {"prefix": "a/#"}}, "prefix"),
    ],
)
def test_a_bad_device_is_refused_with_its_fix(keys, words):
    with pytest.raises(TopologyError) as refusal:
        load(write(house(**keys)))
    assert words in str(refusal.value) and "hunter2" not in str(refusal.value)


def test_a_case_keeps_the_devices_of_what_is_amended_and_loses_those_of_what_is_replaced():
    write(house(), "base.json")
    own = {"generators": [{"cost": {"linear": 1}}], "batteries": [{"power": 1, "energy": 1}], "meter": False}
    kept = load(write({"case": "base.json", "buses": {"house": own}})).wiring.buses["house"]
    assert [kind for kind, _, _ in kept.each()] == ["generator"]


def test_simulate_solve_and_check_touch_no_device():
    server = Server(Image(solar()))
    path = write(house(sun={"sunspec": server.address}))
    for command in ("solve", "check"):
        cli(command, path)
    assert simulate(path).report["state"] == "settled" and server.connections == 0
    server.close()


def test_drive_and_emulate_need_a_device():
    for flag in ("--drive", "--emulate"):
        assert "with a `device` or a `meter`" in cli("up", "three-bus", flag, code=2).stderr


def test_without_devices_nothing_of_them_is_imported():
    program = """
import sys
from gridfleet.launch import simulate
from gridfleet.launch.cli import app
from gridfleet.launch.running import live, split, worker
simulate("village", duration=0.2)
print([name for name in sys.modules if "pymodbus" in name or "nodes.devices" in name or name.endswith("wiring")])
"""
    assert subprocess.check_output([sys.executable, "-P", "-c", program], text=True) == "[]\n"


def test_without_the_extra_sunspec_says_how_to_get_it():
    write("import sys\nsys.modules['pymodbus'] = None\n", "sitecustomize.py")
    assert "pip install '.[devices]'" in cli("up", "home", "--emulate", env={"PYTHONPATH": "."}, code=2).stderr
