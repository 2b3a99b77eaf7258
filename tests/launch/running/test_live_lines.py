"""Line limits on real brokers and processes."""

import json

import pytest
import reference
from gridfleet.launch import read_recording
from harness import cli, report_of, wait_for, write
from meshed import triangle


def await_outputs(spy, **right):
    wait_for(lambda: {n: s["output"] for n, s in spy.states().items()} == pytest.approx(right, abs=0.01), "the outputs")


@pytest.mark.slow
def test_a_limit_outlives_a_kill_and_the_recording_replays_exactly(processes):
    up = processes.start("up", write(triangle()), "--port", 0, "--processes", "each", "--record", "run.mcap", "--json")
    spy = processes.spy(up.url, "triangle")
    up.expect("congested")
    cli("set", "c", "limit/a", 40)
    await_outputs(spy, a=30, b=60, c=0)
    up.child("bus-c").kill()
    up.expect(r"(?s)rejoined.*settled .*1,500")
    assert report_of("status")["lines"][1] == {
        "from": "c",
        "to": "a",
        "flow": pytest.approx(-40, abs=0.01),
        "limit": 40,
    }
    up.stop()
    assert read_recording("run.mcap").report["events"] == json.loads("".join(up.out))["events"]


@pytest.mark.slow
def test_the_files_of_split_make_the_same_fleet(processes, nats):
    cli("split", write(triangle()), "fleet")
    for bus in "abc":
        processes.start("node", f"fleet/{bus}.yaml", "--broker", nats.listener.address)
    await_outputs(processes.spy(nats.listener.address, "triangle"), a=60, b=30, c=0)


@pytest.mark.slow
def test_a_public_grid_settles_live_with_no_overload():
    report = report_of("up", reference.pglib("case118_ieee"), "--network", "dc", "--until-settled", "--port", 0)
    assert (report["cost"], report["overloads"]) == (pytest.approx(reference.DC_COSTS["case118_ieee"], rel=1e-4), 0)
