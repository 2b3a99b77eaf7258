import re

import pytest
from gridfleet.launch import simulate
from gridfleet.nodes.monitor.tracking.tracker import Tracker
from harness import kinds, write
from oracle import changed, ring, unit
from virtual import Virtual


@pytest.mark.parametrize("telemetry", ["full", "price"])
@pytest.mark.parametrize("demand", [330, -100])
def test_shortage_and_surplus_are_told_from_settled(law, telemetry, demand):
    steps = [{"at": 6, "bus": 2, "demand": demand}, {"at": 16, "bus": 2, "demand": 30}]
    report = simulate(write(ring(law, scenario=steps, telemetry=telemetry))).report
    assert kinds(report) == ["settled", "changed", "infeasible", "changed", "feasible", "settled"]
    assert re.search("short" if demand > 0 else "over|surplus", report["events"][2]["text"])


@pytest.mark.parametrize("telemetry", ["full", "price"])
def test_losing_a_generator_that_can_be_spared_is_not_infeasibility(law, telemetry):
    steps = [{"at": 6, "bus": 1, "online": False}, {"at": 12, "bus": 1, "online": True}]
    report = simulate(write(ring(law, scenario=steps, telemetry=telemetry))).report
    assert kinds(report) == ["settled", "left", "settled", "rejoined", "settled"]


def test_each_island_gets_its_own_verdict(law):
    report = simulate(write(changed(ring(law), cut=["12", "23"]))).report
    assert [(i["buses"], i["state"]) for i in report["islands"]] == [(list("13456"), "settled"), (["2"], "infeasible")]
    assert report["summary"] == "Infeasible: 30.0 MW short, with no generator (island of bus 2)"


@pytest.mark.parametrize("telemetry", ["full", "price"])
def test_a_bounded_oscillation_is_unstable_although_each_state_looks_alike(telemetry):
    grid = {"law": "lee-shim", "period": 0.025, "telemetry": telemetry}
    grid["buses"] = {"1": {"demand": 50, "generators": [unit(100, 2, 0.002)]}}
    assert simulate(write(grid)).report["state"] == "unstable"


def test_retained_statuses_alone_never_pass_for_live_buses():
    fleet, tracker = Virtual(ring()), Tracker("ring")
    fleet.command(2, "online", "false")
    for topic, payload in fleet.heard:
        if topic.endswith("/status"):
            tracker.feed(0.0, topic, payload, True)
    tracker.tick(0.1)
    assert {bus.presence for bus in tracker.buses.values()} == {"unseen"}
    assert (tracker.headline(), list(tracker.events)) == ("Waiting: no bus of ring is online", [])


def test_an_observer_that_missed_a_status_asks_again():
    fleet, tracker = Virtual(ring()), Tracker("ring")
    fleet.run(0.1)
    topic, payload = next(message for message in fleet.heard if message[0].endswith("/state"))
    tracker.feed(0.1, topic, payload, False)
    assert tracker.inbox.lacking == {topic.split("/")[2]}
