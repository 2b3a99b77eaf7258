"""What a researcher varies: who talks, each bus's law, each edge's faults and the seed; and what a run keeps."""

import importlib.metadata
import logging
import random
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from gridfleet.launch import TopologyError, check, from_networkx, load, read_recording, save, simulate, solve
from gridfleet.launch.cli import words
from gridfleet.launch.running.experiment import set_up
from gridfleet.launch.study.tuning import plan
from gridfleet.nodes.dispatch import Exact, LeeShim
from gridfleet.nodes.recorder import Recording
from harness import kinds, write

# By hand: λ = 10 + 0.1·a = 14 + 0.2·c and a + c = 100, so a = 80, c = 20 and λ = 18.
GRID = {
    "period": 0.02,
    "buses": {
        "a": {"generators": [{"max": 120, "cost": {"linear": 10, "quadratic": 0.05}}]},
        "b": {"demand": 70},
        "c": {"generators": [{"max": 100, "cost": {"linear": 14, "quadratic": 0.1}}]},
        "d": {"demand": 30},
    },
    "edges": [["a", "b"], ["b", "c"], ["c", "d"]],
}
OPTIMUM = 1440.0


def grid(name="grid.json", laws=None, **keys):
    buses = {bus: own | ({"law": laws[bus]} if bus in (laws or {}) else {}) for bus, own in GRID["buses"].items()}
    return write(GRID | {"buses": buses} | keys, name)


def links(report):
    return {name: "".join(bus["links"]) for name, bus in report["buses"].items()}


def edge_times(path):
    times = {}
    for entry in Recording(path):
        if "/edge/" in entry.topic:
            times.setdefault(entry.topic.partition("/edge/")[2], []).append(entry.time)
    return times


@pytest.mark.parametrize(
    ("communication", "expected"),
    [
        ("ring", ["bd", "ac", "bd", "ac"]),
        ("path", ["b", "ac", "bd", "c"]),
        ("star", ["bcd", "a", "a", "a"]),
        ("complete", ["bcd", "acd", "abd", "abc"]),
        ({"edges": [["a", "c"], ["c", "b"], ["b", "d"]]}, ["c", "cd", "ab", "b"]),
    ],
)
def test_the_buses_talk_as_communication_says_and_reach_the_optimum(communication, expected):
    file = grid(communication=communication)
    report = simulate(file).report
    assert list(links(report).values()) == expected
    assert (report["state"], report["cost"]) == ("settled", pytest.approx(OPTIMUM, rel=1e-4))
    assert links(simulate(grid("plain.json"), communication=communication, duration=0.1).report) == links(report)
    save(load(file), "out.yaml")
    assert load("out.yaml") == load(file)


def test_communication_needs_no_edges_and_says_where_it_differs_from_the_grid():
    alone = load(grid(edges=[], communication="ring"))
    assert not alone.notes and solve(alone)["cost"] == pytest.approx(OPTIMUM)
    assert "power may pass" in load(grid(edges=[["a", "b"]], communication="ring")).notes[0]
    assert "2 groups" in load(grid(communication=[["a", "b"], ["c", "d"]])).notes[0]
    with pytest.raises(ValueError, match="network: none"):
        simulate("congested", communication="ring")
    assert "no flows" in simulate("congested", communication="ring", network="none", duration=0.1).report["notes"][0]
    with pytest.raises(ValueError, match="trait `directed`"):
        check(grid(communication={"edges": "ring", "directed": True}))
    with pytest.raises(TopologyError, match="did you mean"):
        load(grid(communication="rnig"))


def test_an_edge_has_its_own_delay_and_a_scenario_changes_it(tmp_path):
    edges = [{"from": "a", "to": "b", "delay": "7 ms"}, ["b", "c"], ["c", "d"]]
    scenario = [{"at": 0.5, "edge": ["d", "c"], "delay": "3 ms"}, {"at": 1, "edge": "all", "delay": 0.001}]
    file = grid(edges=edges, scenario=scenario)
    simulate(file, duration=1.5, record="run.mcap")
    times = edge_times(tmp_path / "run.mcap")

    def lateness(edge, start):
        return {round(at * 1000) % 20 for at in times[edge] if start + 0.1 < at < start + 0.45}

    assert [lateness(edge, 0) for edge in ("a/b", "b/a", "b/c", "c/d")] == [{7}, {7}, {0}, {0}]
    assert [lateness(edge, 0.5) for edge in ("a/b", "b/c", "c/d", "d/c")] == [{7}, {0}, {3}, {3}]
    assert all(lateness(edge, 1) == {1} for edge in times)
    save(load(file), "out.yaml")
    again = load("out.yaml")
    assert (again.impairments, again.scenario) == (load(file).impairments, load(file).scenario)


def test_an_edge_that_loses_everything_splits_the_fleet_before_the_verdict():
    report = simulate(grid(), scenario=[{"at": 3, "edge": ["b", "c"], "loss": "100%"}]).report
    assert "split" in kinds(report)
    assert [report["buses"][name]["output"] for name in "ac"] == pytest.approx([70, 30], abs=0.01)
    with pytest.raises(TopologyError, match="sends nothing to"):
        simulate(grid(), scenario=[{"at": 1, "edge": ["a", "d"], "loss": 0.5}])


def test_a_scenario_may_be_given_as_a_list():
    report = simulate(grid(duration=1), scenario=[{"at": 2, "bus": "b", "demand": "100000 kW"}]).report
    assert report["buses"]["a"]["output"] == pytest.approx(100, abs=0.01)


class Noisy(LeeShim):
    def begin(self, site):
        self.random = random.Random(site.seed)

    def step(self, site, heard):
        return site.supply.at(super().step(site, heard).price + self.random.gauss(0, 0.01))


def test_the_seed_reaches_a_noisy_law():
    first, again, other = (simulate(grid(), law=Noisy, seed=s, duration=0.2).prices for s in (1, np.int64(1), 2))
    assert np.array_equal(first, again) and not np.allclose(first[-1], other[-1], rtol=1e-6)


def test_keywords_take_what_a_file_takes():
    def prices(**keywords):
        return simulate(grid(), duration="300 ms", **keywords).prices.tolist()

    assert prices(loss="30%", delay="10 ms") == prices(loss=0.3, delay=np.float64(0.01)) != prices()
    write("from gridfleet.nodes.dispatch import LeeShim\nclass Mine(LeeShim): pass", "mine.py")
    expected = prices(law="lee-shim", gain=5)
    for law in (LeeShim, "mine.py:Mine"):
        assert prices(law=law, gain=5) == expected
    for law in ({"name": "lee-shim"}, {"class": "mine.py:Mine"}, {"class": LeeShim}):
        assert prices(law=law | {"gain": 5}) == expected
    assert prices(law={"relaxation": 0.5}) == prices(law={"name": "exact", "relaxation": 0.5}) != prices()


@pytest.mark.parametrize(
    "keywords",
    [
        *({"seed": seed} for seed in (1.5, "x", [1])),
        *({"loss": loss} for loss in (30, "many", [0.1], float("nan"))),
        *({"law": law} for law in (3, dict, Exact(), {"relaxtion": 1}, "no.py:Law", "exakt")),
        *({"scenario": steps} for steps in ("all", {"at": 1}, [{"at": 1, "bus": "z", "demand": 1}])),
        {"communication": 5},
        {"duration": object()},
    ],
    ids=lambda keywords: next(iter(keywords)),
)
def test_a_bad_keyword_is_a_value_error(keywords):
    with pytest.raises(ValueError):
        simulate(grid(), **keywords)


def test_delay_and_loss_that_act_on_nothing_are_named():
    assert "central" in simulate(grid(), law="central", loss=0.5, duration=0.1).report["notes"][0]
    assert "your own nodes" in simulate("greenhouse", delay=0.1, duration=0.1).report["notes"][0]
    assert "notes" not in simulate(grid(), loss=0.5, duration=0.1).report


class Extended(Exact):
    def __init__(self, extra=0, damping=0.5, **parameters):
        super().__init__(damping=damping, **parameters)


class Closed(Exact):
    def __init__(self, gain=None):
        super().__init__(gain)


def test_a_law_that_extends_exact_is_tuned_as_it_is(caplog):
    class Same(Exact):
        pass

    assert np.array_equal(simulate(grid(), law=Same).prices, simulate(grid()).prices)
    tuned = plan(load(grid())).parameters["a"]
    del tuned["damping"]
    extended = {"class": f"{__name__}:Extended", "extra": 1}
    with caplog.at_level(logging.WARNING):
        assert plan(load(grid(law=extended))).parameters["a"] == tuned | {"extra": 1}
        assert not caplog.text
        assert simulate(grid(), law=Closed).report["cost"] == pytest.approx(OPTIMUM, rel=1e-4)
    assert "Closed is not tuned in full" in caplog.text


def test_a_bus_has_its_own_law_or_parameters():
    write("from gridfleet.nodes.dispatch import LeeShim\nclass Mine(LeeShim): pass", "mine.py")
    file = grid(law={"name": "lee-shim", "gain": 8}, laws={"a": "mine.py:Mine", "b": {"price_cap": 15}})
    assert plan(load(file)).parameters == {key: {"gain": 8} for key in "acd"} | {"b": {"gain": 8, "price_cap": 15}}
    report = simulate(file, duration=5).report
    assert (report["law"], report["buses"]["b"]["lambda"]) == ("lee-shim", 15)
    save(load(file), "out.yaml")
    assert load("out.yaml") == load(file)
    with pytest.raises(ValueError, match="cannot read each other's messages"):
        simulate(file, law="exact")
    with pytest.raises(TopologyError, match="did you mean"):
        load(grid(laws={"a": {"relaxtion": 0.5}}))


def test_check_does_not_call_a_law_settled_that_it_cannot_judge():
    assert [check(each)["state"] for each in ("subgradient", grid(laws={"a": {"damping": 9}}))] == ["unknown"] * 2
    assert check(grid(laws={"a": {"gain": 9}}))["state"] == "settled"
    assert "Stability: not known" in "".join(words.prediction(check("subgradient")))
    assert words.exit_code(check("subgradient")) == 0
    linear = write("buses: {a: {generators: [{max: 1, cost: {linear: 1}}]}}", "linear.yaml")
    assert "lee-shim and central do not" in words.prediction(check(linear, law="bids"))[1]


def test_a_trace_has_every_step_of_the_papers_equation():
    run = simulate(grid(), law={"name": "lee-shim", "gain": 4}, duration=1, trace=True, record="run.mcap")
    laplacian = nx.laplacian_matrix(nx.path_graph(4)).toarray()
    prices, expected = np.zeros(4), []
    for _ in range(51):
        expected.append(prices)
        outputs = np.clip((prices - [10, 0, 14, 0]) * [10, 0, 5, 0], 0, [120, 0, 100, 0])
        prices = prices + 0.02 * ([0, 70, 0, 30] - outputs - 4 * laplacian @ prices)
    assert run.time == pytest.approx(np.arange(51) * 0.02)
    assert run.prices == pytest.approx(np.array(expected), abs=1e-12)
    assert run.gap == pytest.approx(abs(run.cost - OPTIMUM) / OPTIMUM)
    assert np.array_equal(read_recording("run.mcap").prices, run.prices)
    pytest.importorskip("pandas")
    frame = run.to_frame()
    assert frame.pivot(index="time", columns="bus", values="price").to_numpy().tolist() == run.prices.tolist()


def test_on_sample_stops_a_run():
    run = simulate(grid(), trace=True, series=False, on_sample=lambda sample: sample.time >= 0.1)
    assert run.report["time"] == 0.1


@pytest.mark.parametrize("duration", [None, 1.3])
def test_a_recording_runs_again(tmp_path, duration):
    file = grid(edges=[["a", "b"], {"from": "c", "to": "d", "loss": 0.5}], laws={"d": {"relaxation": 0.5}}, duration=9)
    options = {"delay": 0.01, "jitter": 0.02, "loss": 0.1, "seed": 7, "until_settled": duration is None}
    run = simulate(file, duration=duration, record="run.mcap", **options)
    recording = Recording(tmp_path / "run.mcap")
    recording.read_metadata()
    assert (recording.conditions.seed, recording.conditions.duration) == (7, pytest.approx(run.time[-1]))
    assert recording.version == importlib.metadata.version("gridfleet")
    assert recording.topology.count("tracking") == 4  # the two islands are tuned apart
    assert np.array_equal(simulate("run.mcap").prices[-1], run.prices[-1])
    assert not np.array_equal(simulate("run.mcap", seed=8).prices[-1], run.prices[-1])
    slower = simulate("run.mcap", law="exact", period=0.05).report
    assert slower["buses"]["a"]["period"] == 0.05 and "not tuned for this period" in slower["notes"][-1]
    with pytest.raises(TopologyError, match="this is a recording"):
        solve("run.mcap")


def test_a_short_wait_is_skipped_only_once_nothing_moves():
    file = grid(scenario=[{"at": 20, "bus": "b", "demand": 100}], duration=40)
    skipping, stepping = (simulate(file, skip=skip).report for skip in (True, False))
    assert skipping["events"] == stepping["events"]
    assert skipping["timing"]["ticks_run"] < stepping["timing"]["ticks_run"] / 2
    for ours, theirs in zip(skipping["stages"], stepping["stages"], strict=True):
        assert (ours["state"], ours["outputs"]) == ("settled", pytest.approx(theirs["outputs"], rel=1e-8))
    assert np.diff(simulate(file, law=Extended, duration=15).time).max() < 0.1


def test_a_graphs_directions_and_edge_attributes_are_used_or_named():
    graph = nx.DiGraph([("a", "b"), ("b", "c"), ("c", "a", {"delay": "5 ms", "weight": 2})])
    topology = from_networkx(graph)
    assert topology.directed and topology.edges == [("a", "b"), ("b", "c"), ("c", "a")]
    assert topology.impairments == {("c", "a"): {"delay": 0.005}}
    assert ["weight" in note for note in topology.notes] == [True]
    assert not from_networkx(graph.to_undirected().to_directed()).directed


@pytest.mark.parametrize("lines", [[], [{"from": "a", "to": "b", "reactance": 0.1}]])
def test_a_recording_keeps_the_order_of_each_buss_neighbours(lines):
    write(GRID | {"edges": [], "lines": lines, "network": "none"}, "case.json")
    file = write({"case": "case.json", "edges": [["c", "d"], ["b", "d"], ["b", "c"], ["a", "c"]]})
    run = simulate(file, loss=0.5, duration=0.3, record="run.mcap")
    assert np.array_equal(simulate("run.mcap").prices, run.prices)


def test_a_law_is_tuned_for_the_edges_mean_delay():
    steps = [{"at": 1, "edge": ["b", "a"], "delay": 0.09}, {"at": 2, "edge": "all", "delay": 0.01}]
    assert set_up(grid(), scenario=steps).planned.parameters == set_up(grid(), delay=0.03).planned.parameters


@pytest.mark.parametrize(("options", "cause"), [({}, "the exact law"), ({"agree": True}, "agreement")])
def test_a_digraph_still_runs_where_every_edge_must_go_both_ways(options, cause):
    graph = nx.DiGraph(GRID["edges"])
    nx.set_node_attributes(graph, GRID["buses"])
    topology = from_networkx(graph, period=0.02)
    report = simulate(topology, **options).report
    assert report["cost"] == pytest.approx(OPTIMUM, rel=1e-4)
    assert [f"directions are left out, since {cause}" in note for note in report["notes"]] == [True]
    with pytest.raises(ValueError, match="both ways"):
        simulate(topology, communication=graph, **options)
    save(topology, "saved.yaml")
    assert not load("saved.yaml").directed and "directions are left out" in Path("saved.yaml").read_text()


def test_steps_from_a_generator_are_played_and_one_after_the_end_is_named():
    steps = ({"at": at, "bus": "b", "demand": 70 + at} for at in (1, 2, 3))
    experiment = set_up(grid(), scenario=steps, duration=2.5)
    assert [step.value for step in experiment.given.scenario] == [71, 72]
    assert ["step at 3 s" in note for note in experiment.notes] == [True]
