"""Things that die without saying goodbye, under both laws."""

import json
import signal

import pytest
from gridfleet.launch.running.supervisor import MAX_RESPAWNS
from harness import cli, report_of, wait_for, write
from oracle import changed, ring


def test_a_killed_bus_comes_back_with_every_acknowledged_setting(processes, law):
    grid = ring(law)
    up, spy = processes.fleet(grid, "--processes", "each")
    doubling = json.dumps({"value": "+100%", "id": "once"})
    for setting, value in (("demand", doubling), ("max", "20"), ("link/2", "false"), ("period", "0.01")):
        assert spy.command(3, setting, value)["ok"]
    up.child("bus-3").kill()
    up.expect(r"(?s)bus 3 was lost.*bus 3 rejoined")
    assert spy.command(3, "demand", doubling)["repeat"]
    grid["buses"]["3"]["generators"][0]["max"] = 20
    spy.await_dispatch(changed(grid, cut=["23"], d3=20))
    assert cli("get", 3, "period").stdout == "0.01\n"


@pytest.mark.slow
def test_respawning_has_a_limit_and_the_rest_carry_on(processes, law):
    up, spy = processes.fleet(ring(law), "--processes", "each")
    for _ in range(MAX_RESPAWNS + 1):
        victim = up.child("bus-1")
        victim.kill()
        wait_for(lambda victim=victim: not victim.is_running())
    up.expect("bus-1 died .* will not be started again")
    spy.await_dispatch(changed(ring(law), without="1"))


@pytest.mark.slow
def test_a_frozen_bus_is_lost_and_a_slow_one_is_not(processes, law):
    grid = ring(law)
    up, spy = processes.fleet(grid, "--processes", "each")
    frozen = up.child("bus-5")
    frozen.suspend()
    up.expect("bus 5 was lost")
    spy.await_dispatch(changed(grid, without="5"))
    frozen.resume()
    up.expect("bus 5 rejoined")
    spy.await_dispatch(grid)
    spy.command(2, "period", "1.5")
    ticks = spy.states()["2"]["ticks"]

    def still_linked():
        states = spy.states()
        assert "2" in states["1"]["links"]
        return states["2"]["ticks"] > ticks + 4

    wait_for(still_linked)
    assert "bus 2 was lost" not in up.text


def test_islands_stand_alone_and_merge_again(processes, law):
    up, spy = processes.fleet(ring(law), "--processes", 2)
    for bus, other in ("12", "45"):
        spy.command(bus, f"link/{other}", "false")
    spy.await_dispatch(changed(ring(law), cut=["12", "45"]))
    up.expect("split into 2")
    spy.command(2, "link/3", "false")
    up.expect(r"30.0 MW short, with no generator \(island of bus 2\)")
    for bus, other in ("12", "45", "23"):
        spy.command(bus, f"link/{other}", "true")
    up.expect("islands merged")
    spy.await_dispatch(ring(law))


def test_a_link_that_works_one_way_counts_for_neither_end(processes, law):
    up, spy = processes.fleet(ring(law))
    edge = processes.client(up.url, "ring/edge/2/deaf", keep=False)
    payload = json.dumps({"lambda": 500, "hears": 0} | ({"wave": 500} if law == "exact" else {}))

    def call():
        edge.publish("ring/edge/deaf/2", payload, qos=0)
        return "ring/edge/2/deaf" in edge.latest and "hears" not in json.loads(edge.latest["ring/edge/2/deaf"][1])

    wait_for(call, "bus 2 to say that it hears the caller")
    assert spy.states()["2"]["lambda"] < 20
    spy.await_dispatch(ring(law))


@pytest.mark.slow
def test_a_bus_from_no_file_joins_keeps_its_settings_and_cannot_start_twice(processes, kind, law):
    grid = ring(law)
    up, spy = processes.fleet(grid, "--broker", kind)
    up.expect("settled")
    own = write(
        {"name": "ring", "law": grid["law"], "period": 0.02, "buses": {"new": {"demand": 12, "neighbours": [2]}}},
        "new.json",
    )
    node = processes.start("node", own, "--state", "kept")
    up.expect("bus new joined")
    grid["buses"]["new"], grid["edges"] = {"demand": 12}, [*grid["edges"], ["2", "new"]]
    spy.await_dispatch(grid)
    assert "bus new is already running" in cli("node", own, code=1).stderr
    assert "already running" in cli("up", "grid.json", "--broker", up.url, code=1).stderr
    assert spy.command("new", "demand", "20")["ok"]
    assert "lost" not in up.text + node.text
    node.stop(signal.SIGKILL)
    up.expect("bus new was lost")
    node = processes.start("node", own, "--state", "kept")
    spy.await_dispatch(changed(grid, dnew=20))
    assert node.stop() == 0
    up.expect("bus new left")


@pytest.mark.slow
def test_a_frozen_bus_and_its_replacement_do_not_both_run(processes, nats):
    arguments = "node", write(ring()), 1, "--broker", nats.listener.address
    first = processes.start(*arguments)
    first.expect("is running")
    first.popen.send_signal(signal.SIGSTOP)
    second = processes.start(*arguments)
    second.expect("is running")
    first.popen.send_signal(signal.SIGCONT)
    assert second.wait() == 1
    assert report_of("get", 1, "--broker", nats.listener.address)["demand"] == 5
