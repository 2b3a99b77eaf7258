"""The bundled laws for directed graphs, few messages and a lying bus, and what the bus does for them."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from gridfleet.launch import load, read_recording, simulate, solve
from gridfleet.launch.study.tuning import plan
from gridfleet.nodes.dispatch import Exact, LeeShim
from gridfleet.nodes.recorder import Recording
from harness import cli, kinds, report_of, write

ONE_WAY = {"gas": {"hydro"}, "town": {"gas", "hydro"}, "hydro": {"town"}}  # whom each bus of push-sum hears


def channels(path):
    return {tuple(entry.topic.split("/")[2:]) for entry in Recording(Path(path)) if "/edge/" in entry.topic}


@pytest.mark.parametrize("loss", [0, 0.3])
def test_push_sum_reaches_the_optimum_along_the_edges_directions(loss):
    run = simulate("push-sum", scenario=False, loss=loss, record="run.mcap")
    assert (run.report["state"], run.cost[-1]) == ("settled", pytest.approx(solve("three-bus")["cost"], rel=1e-4))
    assert channels("run.mcap") == {(sender, bus) for bus, senders in ONE_WAY.items() for sender in senders}


def test_a_law_sees_its_bus_and_who_sends_to_it_and_a_run_keeps_what_it_observes():
    seen = {}

    class Spy(Exact):
        traits = type(Exact.traits)(directed=True)
        steps = 0

        def step(self, site, heard):
            seen[site.bus] = set(heard), set(site.receivers)
            self.steps += 1
            return site.supply.at(0)

        def observe(self):
            return {"steps": np.int64(self.steps), "time": math.inf}

    run = simulate("push-sum", law=Spy, duration=0.1, trace=True, record="run.mcap")
    assert seen == {bus: (own, {other for other in ONE_WAY if bus in ONE_WAY[other]}) for bus, own in ONE_WAY.items()}
    assert run.states["steps"].T.tolist() == [list(range(11)), list(range(11)), [n // 2 for n in range(11)]]
    assert np.isnan(run.states["time"]).all()
    assert np.array_equal(read_recording("run.mcap").states["steps"], run.states["steps"])
    assert not simulate(write({"case": "push-sum", "telemetry": "price"}), duration=0.1).states
    pytest.importorskip("pandas")
    assert list(run.to_frame().iloc[-1][["time", "bus", "steps"]]) == [0.1, "town", 5]


def test_a_bus_that_leaves_a_directed_graph_is_missed_and_comes_back():
    steps = [{"at": 1, "bus": "gas", "online": False}, {"at": 2, "bus": "gas", "online": True}]
    assert simulate("push-sum", scenario=steps, duration=1.5).report["buses"]["town"]["links"] == ["hydro"]
    report = simulate("push-sum", scenario=steps, duration=3).report
    assert len(report["islands"]) == 1 and report["buses"]["town"]["links"] == ["gas", "hydro"]


def test_the_event_triggered_law_ends_where_lee_shim_does_with_fewer_messages():
    quiet = simulate("event-triggered", duration=14).report
    plain = simulate("event-triggered", law="lee-shim", gain=10, duration=14, skip=False).report
    assert quiet["state"] == "settled" and quiet["cost"] == pytest.approx(plain["cost"], rel=1e-5)
    assert quiet["timing"]["edge_messages"] < plain["timing"]["edge_messages"] / 4


@pytest.mark.parametrize(("period", "repeats"), [(0.01, 5), (0.1, 2.5), (1, 1)])
def test_a_silent_law_keeps_its_edges_and_can_still_say_goodbye(period, repeats):
    class Once(LeeShim):
        has_stepped = False

        def step(self, site, heard):
            self.has_stepped = True
            return site.supply.at(len(heard))

        def message(self, neighbour):
            return None if self.has_stepped else super().message(neighbour)

    file = write({"buses": ["a", "b"], "edges": [["a", "b"]], "period": period})
    steps = [{"at": 20, "bus": "a", "online": False}]
    run = simulate(file, law=Once, scenario=steps, duration=20 + period + 0.01)
    assert (run.prices[(run.time > 2 * period) & (run.time < 20)] == 1).all() and "split" not in kinds(run.report)
    assert run.report["buses"]["b"]["lambda"] == 0
    assert run.report["timing"]["edge_messages"] == pytest.approx(2 * 20 * repeats, abs=6)


def test_a_liar_unbalances_the_fleet_by_what_its_edge_then_seems_to_carry():
    report = simulate("liar").report
    gain = plan(load("liar")).parameters["gas"]["gain"]
    # At rest each end holds the other's wave, so λ differs by half the bias, and the two flows by gain times that.
    assert report["buses"]["town"]["lambda"] - report["buses"]["gas"]["lambda"] == pytest.approx(1, rel=1e-6)
    assert (report["state"], report["mismatch"]) == ("settling", pytest.approx(-gain, rel=1e-6))


@pytest.mark.slow
def test_a_directed_graph_and_a_bus_s_own_law_hold_in_a_live_fleet_and_its_split_files():
    for name in ("push-sum", "liar"):
        cli("example", name)
        cli("split", f"{name}.yaml", name)
    for name in ONE_WAY:
        part = plan(load(f"push-sum/{name}.yaml", partial=True)).assignment(name).data
        assert set(part.neighbours) - set(part.only_to) == ONE_WAY[name]
    assert load("liar/gas.yaml", partial=True).law.parameters == plan(load("liar")).parameters["gas"]

    result = cli("up", "push-sum.yaml", "--port", 0, "--until-settled", "--json", "--record", "live.mcap")
    report = json.loads(result.stdout)
    assert "only in `simulate`" in result.stderr
    assert report["cost"] == pytest.approx(report["optimal_cost"], rel=1e-4)
    assert channels("live.mcap") == {(sender, bus) for bus, senders in ONE_WAY.items() for sender in senders}
    buses = report_of("up", "liar.yaml", "--port", 0, "--duration", 3)["buses"]
    assert buses["town"]["lambda"] - buses["gas"]["lambda"] == pytest.approx(1, rel=1e-2)
