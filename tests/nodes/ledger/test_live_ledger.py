"""A ledger under `up`, by the real clock: read while it is written, and through a kill of its process."""

import contextlib
import json
from pathlib import Path

import pytest
from gridfleet.launch import read_ledger
from harness import cli, wait_for, write

pytestmark = pytest.mark.slow


def metered():
    with contextlib.suppress(ValueError):
        return read_ledger("kept")["metered"]
    return 0.0


def test_it_is_read_while_the_site_runs_and_goes_on_after_a_kill(processes):
    meter = {"mqtt": "meter", "unit": "W", "positive": "import"}
    house = {"demand": {"learned": "3.6 kW"}, "connection": {"buy": "0.25 €/kWh", "meter": meter}}
    horizon = {"step": "15 min", "intervals": 4, "start": "now", "timezone": "UTC"}
    path = write({"name": "site", "horizon": horizon, "agreement": True, "buses": {"house": house}})
    up = processes.start("up", path, "--emulate", "--state", "kept", "--port", 0)
    before = wait_for(metered, "the first write")
    up.child("node-ledger-house").kill()
    wait_for(lambda: metered() > before, "a write by its next process")
    assert "(emulated)" in cli("ledger", "kept").stdout
    up.stop()
    report = read_ledger("kept")
    assert report["missing"] > 0
    assert report["import"] == pytest.approx(report["metered"] * 1e-6, rel=0.02)
    assert report["cost"] == pytest.approx(report["import"] * 250)


def split_and_run(processes, grid, *options):
    """Each bus as a `node` with its own login. Returns those, and a client that sees all that they publish."""
    cli("split", write({"name": "site"} | grid), "fleet")
    url = processes.start("broker", "--port", 0, "--accounts", "fleet").url
    observer = json.loads(Path("fleet/credentials/observer.json").read_text())
    client = processes.client(url, "site/bus/#", login=observer)
    nodes = []
    for bus in grid["buses"]:
        login = "--broker", url, "--credentials", f"fleet/credentials/bus-{bus}.json"
        nodes.append(processes.start("node", f"fleet/{bus}.yaml", "--state", "kept", *login, *options))
    return nodes, client, url


def latest(client, topic):
    return json.loads(client.latest.get(f"site/bus/{topic}", (0, ""))[1] or "{}")


def test_a_split_site_has_the_rights_for_its_ledger_and_home_assistant_shows_it(processes):
    meter = {"mqtt": "meter", "unit": "W", "positive": "import"}
    house = {"demand": "3.6 kW", "connection": {"buy": "250 €/kWh", "meter": meter}}
    barn = {"generators": [{"max": "1 kW", "cost": {"linear": 0}, "device": {"power": {"mqtt": "roof", "unit": "W"}}}]}
    horizon = {"step": "15 min", "intervals": 4, "start": "now", "timezone": "UTC"}
    grid = {"horizon": horizon, "agreement": True, "home_assistant": {"every": 1}, "edges": [["house", "barn"]]}
    nodes, client, _ = split_and_run(processes, grid | {"buses": {"house": house, "barn": barn}}, "--emulate")
    wait_for(lambda: latest(client, "house/home-assistant").get("cost_today"), "today's cost")
    assert latest(client, "house/home-assistant")["saving_today"] == 0
    for node in nodes:
        node.stop()
        assert "refused" not in node.text
    assert "barn/generator/1" in read_ledger("kept")["assets"]


def test_a_split_bus_with_no_devices_learns_from_the_readings_that_it_is_sent(processes):
    house = {"demand": {"learned": "1 kW"}, "connection": {"buy": "0.25 €/kWh"}}
    horizon = {"step": "12 h", "intervals": 2, "start": "2031-05-06 00:00", "timezone": "UTC", "pace": 4}
    grid = {"horizon": horizon, "agreement": True, "buses": {"house": house}}
    (node,), client, url = split_and_run(processes, grid)
    meter = processes.spy(url, "site", login=json.loads(Path("fleet/credentials/operator.json").read_text()))

    def has_learned():
        meter.publish("site/bus/house/meter", "0.003")
        demands = latest(client, "house/status").get("day", {}).get("demand", [])
        return demands[-1:] == pytest.approx([0.003]) and len(demands) > 1

    wait_for(has_learned, lambda: f"a forecast, after {node.text}")
    assert "refused" not in node.text
