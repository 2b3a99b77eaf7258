"""A site by the real clock: intervals that end, a tariff file that changes, and a kill of everything."""

import time
from datetime import UTC, datetime
from pathlib import Path

import pytest
from harness import cli, wait_for, write

STEP = 5  # seconds


def tariff(price, first, rows=120):
    times = (datetime.fromtimestamp(first + STEP * row, UTC).isoformat() for row in range(rows))
    return "time,price\n" + "".join(f"{when},{price}\n" for when in times)


def site():
    house = {"demand": "2 kW", "batteries": [{"power": "3 kW", "energy": "10 kWh", "wear": 500}]}
    return write(
        {
            "name": "site",
            "agreement": True,
            "horizon": {"forecast": "tariff.csv", "start": "now", "timezone": "UTC", "intervals": 4},
            "buses": {"grid": {"connection": {"import": "20 kW", "buy": {"column": "price"}}}, "house": house},
            "edges": [["grid", "house"]],
        }
    )


@pytest.mark.slow
def test_a_site_follows_the_clock_and_its_tariff_file_and_survives_a_kill(processes):
    first = int(time.time()) // STEP * STEP - STEP
    Path("tariff.csv").write_text(tariff(100, first))

    def start():
        up = processes.start("up", site(), "--port", 0, "--state", "state")
        return up, processes.spy(up.url, "site")

    def house():
        return spy.states().get("house", {})

    def await_price(price):
        wait_for(lambda: house().get("lambda") == pytest.approx(price, abs=0.1), lambda: f"{price} in {house()}")

    up, spy = start()
    await_price(100)
    interval = house()["plan"]["interval"]
    wait_for(lambda: interval < house()["plan"]["interval"] == int(time.time()) // STEP, "the wall clock's interval")

    Path("tariff.csv").write_text(tariff(300, first)[:-2])
    up.expect("keeps its forecasts: its last line has no end")
    Path("tariff.csv").write_text(tariff(300, first, rows=100))
    up.expect("keeps its forecasts: it ends earlier")
    assert house()["lambda"] < 200
    Path("tariff.csv").write_text(tariff(300, first))
    await_price(300)
    up.expect("have taken the changed forecast")

    assert "if you meant kW, send `12 kW`" in cli("set", "grid", "demand", "12").stderr
    assert cli("set", "grid", "demand", "12", "kW").stdout == "bus grid: demand is now 0.012\n"
    assert spy.command("house", "stored", "7 kWh")["ok"]
    for process in (*up.children(), up.popen):
        process.kill()
    up.wait()

    Path("tariff.csv").write_text(tariff(200, first))
    up, spy = start()
    await_price(200)
    assert house()["stored"] == pytest.approx(0.007, abs=1e-4)
    wait_for(lambda: house()["plan"]["interval"] == int(time.time()) // STEP, "the wall clock's interval")


def test_the_wall_clock_cannot_be_hurried():
    Path("tariff.csv").write_text(tariff(100, int(time.time()) // STEP * STEP))
    assert "leave out --speed" in cli("up", site(), "--port", 0, "--speed", 2, code=2).stderr
