"""Agreement between real processes."""

import json
import time
from pathlib import Path

import pytest
import releases
from harness import cli, publish_and_vanish, report_of, wait_for, write
from oracle import changed, outputs, ring
from soak import soak


def test_setpoints_follow_a_meter_and_hold_through_a_frozen_bus(processes):
    grid = ring(agreement={"every": 1})
    up, spy = processes.fleet(grid, "--processes", "each")
    spy.await_setpoints(outputs(grid))

    def metered():
        spy.publish("ring/bus/2/meter", "45", qos=0)
        return spy.states(kind="setpoint")["2"].get("demand") == 45

    wait_for(metered)
    up.expect("stale")
    spy.await_setpoints(outputs(grid))
    (victim := up.child("bus-3")).suspend()
    up.expect("bus 3 is silent")
    spy.await_setpoints({name: output for name, output in outputs(grid).items() if name != "3"})
    victim.resume()
    wait_for(lambda: all(state["agreement"].get("resting") for state in spy.states().values()), "the fleet to rest")
    report = report_of("status")
    assert {name: bus["setpoint"]["output"] for name, bus in report["buses"].items()} == pytest.approx(
        outputs(grid), abs=0.02
    )
    since = time.monotonic()
    up.child("bus-1").terminate()
    wait_for(lambda: spy.states(since, "setpoint").get("1") == {"mode": "released"} or "bus 1 has released" in up.text)


def test_only_a_bus_can_publish_its_setpoint(processes, kind):
    grid = changed(ring(agreement=True), without="3456")
    cli("split", write(grid), "fleet")
    url = processes.start("broker", kind, "--port", 0, "--accounts", "fleet").url
    login = {file.stem: json.loads(file.read_text()) for file in Path("fleet/credentials").glob("*.json")}
    for bus in "12":
        processes.start("node", f"fleet/{bus}.yaml", "--credentials", f"fleet/credentials/bus-{bus}.json")
    observer = processes.client(url, "ring/bus/+/setpoint", "ring/round/#", login=login["observer"])
    for user in ("bus-2", "operator", "observer"):
        for topic in ("ring/bus/1/setpoint", "ring/round/1/2"):
            publish_and_vanish(url, login[user], topic, "forged", 0)
    spy = processes.spy(url, login=login["operator"])
    spy.await_setpoints(outputs(grid))
    spy.publish("ring/bus/2/meter", "45")
    spy.await_setpoints(outputs(changed(grid, d2=45)))
    assert not any(b"forged" in payload for _, payload in observer.messages)


@pytest.mark.slow
def test_a_released_bus_keeps_its_island_from_agreeing_and_is_named(processes, nats):
    url, old = str(nats.listener.address), releases.released(releases.WITH_LINES_AND_DAYS)
    processes.start("up", write(ring()), "--broker", url, "--only", "4", env=old)
    new = processes.start("up", "grid.json", "--broker", url, "--only", "1-3,5,6", "--agree")
    spy = processes.spy(url)
    new.expect("unagreed +bus 4 takes no part in rounds")
    spy.await_dispatch(ring())
    assert not spy.states(kind="setpoint") and not any(state.get("dropped") for state in spy.states().values())


@pytest.mark.slow
def test_a_short_soak():
    assert sum(map(len, soak(8, 0, [("embedded", "exact with agreement")]).values())) == 8
