"""Users' nodes and laws, unchanged in simulation, under `up` and from a script."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
from gridfleet.launch import simulate, solve
from harness import cli, report_of, wait_for, write
from oracle import ring
from virtual import Virtual


def test_the_solar_plant_follows_the_sun_and_the_driver_follows_its_bus():
    fleet = Virtual("solar")
    for until, solar in ((5.9, 0), (9.9, 30), (13.9, 60), (21.9, 0)):
        buses = fleet.run(until - fleet.clock.time)["buses"]
        power = [float(payload) for topic, payload in fleet.heard if topic == "solar/node/driver/power"][-1]
        assert [buses["solar"]["output"], buses["gas"]["output"]] == pytest.approx([solar, 80 - solar], abs=0.01)
        assert power == pytest.approx(80 - solar, abs=0.01)


@pytest.mark.slow
def test_the_same_nodes_run_live(processes):
    cli("example", "solar")
    up = processes.start("up", "solar.yaml", "--port", 0, "--speed", 4)
    client = processes.client(up.url, "solar/node/driver/power")
    assert cli("set", "node/sun", "peak", "-50%").stdout == "node sun: peak is now 30.0\n"
    up.expect("max is now 30\n")
    assert wait_for(lambda: [p for _, p in client.messages if float(p) > 40])
    assert set(report_of("status")["nodes"]) == {"sun", "driver"}


@pytest.mark.slow
def test_the_third_law_tends_to_the_optimum_simulated_and_live(processes):
    run = simulate("subgradient", duration=300)
    errors = np.abs(run.outputs - [solve("three-bus")["buses"][name]["output"] for name in run.buses]).max(axis=1)
    assert errors[-1] < errors[len(errors) // 10] / 3
    assert run.cost[-1] == pytest.approx(solve("three-bus")["cost"], rel=1e-4)
    live = report_of("up", "subgradient", "--port", 0, "--duration", 5)
    assert (live["law"], live["cost"]) == ("DualSubgradient", pytest.approx(run.cost[-1], rel=0.01))


def test_the_thermostat_holds_its_room():
    fleet = Virtual("greenhouse")
    fleet.run(30)
    heat = [json.loads(payload)["celsius"] for topic, payload in fleet.heard if topic.endswith("temperature")]
    assert 19.5 < min(heat[100:]) < 20.1
    assert 21.9 < max(heat[100:]) < 22.5


def test_nodes_run_alone_from_a_script(processes):
    cli("example", "greenhouse")
    processes.start("broker", "--port", 0).expect("listening")
    script = processes.run([sys.executable, "climate.py"])
    script.expect(r"\[node thermostat\] the heater is on")
    cli("set", "node/thermostat", "target", 5)
    script.expect("the heater is off")
    assert script.stop() == 0


@pytest.mark.slow
def test_check_solve_and_convert_never_import_a_users_code():
    write("open('imported', 'w')\nraise KeyError('oops')\n", "mine.py")
    write(ring(nodes=[{"class": "mine.py:Mine"}]) | {"law": {"class": "mine.py:Law"}})
    for command in (["check"], ["solve"], ["convert", "out.yaml"]):
        cli(command[0], "grid.json", *command[1:])
    assert not Path("imported").exists()
    for command in (["simulate"], ["up", "--port", 0]):
        assert "KeyError: 'oops' (" in cli(command[0], "grid.json", *command[1:], code=2).stderr


def test_a_law_with_its_own_message_and_a_node_that_prints_and_fails():
    write(
        "from gridfleet.nodes import Node\n"
        "from gridfleet.nodes.dispatch import Edge, Law, Number\n"
        "class Note(Edge, kw_only=True):\n"
        "    hops: Number\n"
        "class Distance(Law):\n"
        "    message_type = Note\n"
        "    def step(self, site, heard):\n"
        "        far = min((edge.hops + 1 for edge in heard.values()), default=0)\n"
        "        return site.supply.at(0 if site.demand == 30 else far)\n"
        "    def message(self, neighbour):\n"
        "        return Note(self.price, hops=self.price)\n"
        "class Noisy(Node):\n"
        "    def start(self):\n"
        "        print('hello')\n"
        "        self.call_later(0.1, lambda: 1 / 0)\n",
        "mine.py",
    )
    grid = ring() | {"law": {"class": "mine.py:Distance"}, "nodes": [{"class": "mine.py:Noisy"}]}
    report = simulate(write(grid), duration=1).report
    assert [bus["lambda"] for bus in report["buses"].values()] == [1, 0, 1, 2, 3, 2]
    assert report["errors"] == 1


@pytest.mark.parametrize(("agree", "state"), [(False, "settled"), (True, "settling")])
def test_a_law_is_judged_by_the_traits_that_it_declares(agree, state):
    write(
        "from gridfleet.nodes.dispatch import Law, Traits\n"
        "class Stubborn(Law):\n"
        f"    traits = Traits(prices_agree={agree}, linear_costs=False)\n"
        "    def step(self, site, heard):\n"
        "        return site.supply.at(site.demand)\n",
        "mine.py",
    )
    grid = ring(telemetry="price") | {"law": {"class": "mine.py:Stubborn", "name": "exact"}}
    assert simulate(write(grid), duration=3).report["state"] == state
    grid["buses"]["2"]["generators"] = [{"max": 5, "cost": {"linear": 1}}]
    with pytest.raises(ValueError, match="not strictly convex"):
        simulate(write(grid))
