"""A ledger under `up`, by the real clock: read while it is written, and through a kill of its process."""

import contextlib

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
