import json
import math
import re

import garbage
import numpy as np
import pytest
from gridfleet.nodes.bus.peers import MAX_STRANGERS
from gridfleet.nodes.framework.commands import BURST
from gridfleet.nodes.framework.store import Store
from harness import kinds
from oracle import GAIN, changed, outputs, ring, unit
from virtual import Virtual, outputs_of


def test_with_one_period_it_is_the_papers_synchronous_equation():
    grid = ring("lee-shim")
    prices = np.array([9.0, -3, 4, 0, 12, 1])
    for bus, price in zip(grid["buses"].values(), prices, strict=True):
        bus["initial_lambda"] = price
    demand, linear, most = np.array([[5, 30, 10, 25, 0, 20], [2, 0, 3, 0, 4, 0], [120, 0, 100, 0, 100, 0]])
    for _ in range(7):
        pull = np.roll(prices, 1) + np.roll(prices, -1) - 2 * prices
        prices = prices + 0.02 * (demand - np.clip((prices - linear) / 0.1, 0, most) + GAIN * pull)
    assert [bus["lambda"] for bus in Virtual(grid).run(0.14)["buses"].values()] == pytest.approx(prices, abs=1e-12)


@pytest.mark.parametrize(
    ("setting", "payload", "value"),
    [("demand", "75.4", 75.4), ("demand", "-20%", 4.0), ("demand", "+20%", 6.0), ("demand", "-20", -20.0),
     ("demand", '{"value": "+100%", "id": "a"}', 10.0), ("demand", "300 kW", 0.3), ("period", "10 ms", 0.01),
     ("gain", "+100%", 10.0), ("max", "+50%", 180.0), ("generator/1/min", "7", 7.0), ("online", "false", False),
     ("link/2", "false", False), ("loss", '{"linear": 0.1}', {"linear": 0.1}),
     ("cost", '{"linear": 1, "quadratic": 1}', {"linear": 1, "quadratic": 1})],
)  # fmt: skip
def test_every_setting_changes_while_it_runs(setting, payload, value):
    fleet = Virtual(ring("lee-shim"))
    reply = fleet.command(1, setting, payload)
    assert (reply["ok"], reply["value"]) == (True, value)
    report = fleet.run(8)
    assert report["state"] == "settled"
    assert report["mismatch"] == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize(
    ("bus", "setting", "payload", "why"),
    [(1, "demand", "80%", "ambiguous"), (1, "demand", "true", "expected a number"),
     (1, "demand", "nan", "not a number"),
     (1, "demand", "1e308", "between"), (1, "demnd", "1", "did you mean 'demand'"), (1, "min", "500", "above max"),
     (1, "period", "0", "between"), (1, "online", "maybe", "true or false"), (2, "max", "5", "no generator"),
     (1, "cost", '{"quadratic": -1}', "concave"), (1, "cost", '{"linear": 1}', "--law exact"),
     (1, "loss", '{"linear": 1}', "below 1"), (1, "link/1", "true", "itself"),
     (1, "generator/2/max", "1", "from 1 to 1")],
)  # fmt: skip
def test_an_invalid_command_says_why_and_changes_nothing(bus, setting, payload, why):
    fleet = Virtual(ring("lee-shim"))
    before = [node.data for node in fleet.nodes]
    reply = fleet.command(bus, setting, payload)
    assert not reply["ok"]
    assert why in reply["error"]
    assert [node.data for node in fleet.nodes] == before
    assert kinds(fleet.run(0)) == ["refused"]


def test_a_command_with_an_id_applies_once():
    fleet = Virtual(ring())
    values = [fleet.command(2, "demand", json.dumps({"value": "+100%", "id": id}))["value"] for id in "aaba"]
    assert values == [60, 60, 120, 60]
    assert fleet.nodes[1].data.demand == 120


def test_retained_commands_never_undo_or_repeat():
    fleet = Virtual(ring())
    assert "retained" in fleet.command(2, "demand", "+10%", retained=True)["error"]
    fleet.command(2, "demand", "50", retained=True)
    assert fleet.nodes[1].data.demand == 50
    fleet.command(2, "demand", "40")
    fleet.command(2, "demand", "50", retained=True)  # as a reconnect would hand it over again
    assert fleet.nodes[1].data.demand == 40


def test_a_change_that_cannot_be_saved_is_refused(tmp_path):
    fleet = Virtual(ring())
    fleet.runtime.store = Store(tmp_path / "gone", durable=False)
    (tmp_path / "gone").rmdir()
    assert "cannot save" in fleet.command(2, "demand", "1")["error"]
    assert fleet.nodes[1].data.demand == 30


def test_several_generators_are_addressed_by_number():
    grid = ring()
    grid["buses"]["1"]["generators"].append(unit(50, 1))
    fleet = Virtual(grid)
    assert "generator/<n>/max" in fleet.command(1, "max", "5")["error"]
    fleet.command(1, "generator/2/max", "5")
    assert fleet.run(5)["buses"]["1"]["outputs"][1] == 5


def test_one_buss_gain_does_not_break_the_balance(law):
    fleet = Virtual(ring(law))
    fleet.command(3, "gain", "+200%")
    assert fleet.run(10)["mismatch"] == pytest.approx(0, abs=1e-4)


def test_a_one_way_edge_counts_for_neither_end(law):
    fleet = Virtual(ring(law))
    fleet.run(1)
    fleet.block("edge/1/2", "edge/4/5")
    report = fleet.run(10)
    assert outputs_of(report) == pytest.approx(outputs(changed(ring(law), cut=["12", "45"])), abs=1e-3)
    fleet.block()
    report = fleet.run(10)
    assert outputs_of(report) == pytest.approx(outputs(ring(law)), abs=1e-3)
    assert [kind for kind in kinds(report) if kind != "settled"] == ["split", "merged"]


def test_a_slow_bus_is_never_taken_for_dead():
    fleet = Virtual(ring())
    fleet.run(1)
    fleet.command(2, "period", "8")
    for _ in range(30):
        assert fleet.run(1)["buses"]["1"]["links"] == ["2", "6"]
    assert "lost" not in kinds(fleet.run(0))


def test_the_automatic_cap_never_keeps_a_dear_generator_from_running():
    fleet = Virtual(ring())
    fleet.command(5, "cost", '{"linear": 900}')
    fleet.command(2, "demand", "200")
    report = fleet.run(60)
    assert report["buses"]["5"]["output"] == pytest.approx(40, abs=1e-3)
    assert "infeasible" not in kinds(report)


def test_bad_messages_are_counted_and_move_no_price(law):
    fleet = Virtual(ring(law))
    before = fleet.run(10)
    other_law = b'{"lambda": 50, "gain": 5}' if law == "exact" else b'{"lambda": 50, "wave": 50}'
    for topic in garbage.TOPICS:
        for payload in [*garbage.PAYLOADS, other_law]:
            fleet.publish(topic, payload)
        prices = [bus["lambda"] for bus in fleet.run(0.02)["buses"].values()]
        assert prices == pytest.approx([bus["lambda"] for bus in before["buses"].values()], abs=1e-6), topic
    report = fleet.run(0)
    assert fleet.runtime.errors == 0
    assert report["buses"]["2"]["dropped"] >= 5 * len(garbage.PAYLOADS)
    assert (report["state"], list(report["buses"])) == ("settled", list("123456"))


def test_floods_are_bounded():
    fleet = Virtual(ring("lee-shim"))
    before = fleet.run(10)["buses"]["2"]["lambda"]
    for number in range(2000):
        fleet.publish(f"edge/stranger{number}/2", '{"lambda": 1e6}')
        fleet.publish("bus/2/set/nothing", "1")
    assert len({topic for topic, _ in fleet.heard if "/edge/2/stranger" in topic}) == MAX_STRANGERS
    assert sum(topic.endswith("/reply") for topic, _ in fleet.heard) == BURST
    assert fleet.run(0.1)["buses"]["2"]["lambda"] == pytest.approx(before)
    fleet.run(2)
    fleet.heard.clear()
    fleet.run(0.1)
    assert {topic for topic, _ in fleet.heard if "/edge/2/" in topic} == {"ring/edge/2/1", "ring/edge/2/3"}


def test_price_telemetry_publishes_no_demand_output_cost_or_limit(law):
    grid = ring(law, telemetry="price")
    grid["buses"]["2"]["demand"] = 31.25
    grid["edges"].remove(["2", "3"])  # a leaf's flow is its demand
    fleet = Virtual(grid)
    fleet.run(5)
    replies = [fleet.command(2, "demand", "+100%"), fleet.command(1, "min", "500"), fleet.command(1, "max", "+10%")]
    fleet.publish("bus/1/get", "{}")
    report = fleet.run(10)
    assert [reply["ok"] for reply in replies] == [True, False, True]
    for topic, payload in fleet.heard:
        if "/set/" not in topic:
            text = payload.decode()
            assert not re.search(r'"(demand|output|outputs|cost|loss|limit|min|max|generators)":', text), text
            numbers = [abs(float(n)) for n in re.findall(r"-?\d+\.\d+|(?<= )\d+", text)]
            assert not any(math.isclose(n, secret, abs_tol=1e-6) for n in numbers for secret in (31.25, 62.5, 120, 132))
    assert (report["state"], report["cost"], report["buses"]["2"]["demand"]) == ("settled", None, None)
