"""The bids law: how soon it is right, and that nothing keeps it from being so."""

import json
import random

import networkx as nx
import numpy as np
import pytest
import reference
from gridfleet.launch import check, load, simulate
from gridfleet.nodes.dispatch import Site, Supply
from gridfleet.nodes.dispatch.laws.bids.law import Bids
from gridfleet.nodes.dispatch.laws.bids.messages import Bid, digest
from gridfleet.nodes.dispatch.model import polyline as curves
from gridfleet.nodes.framework.pubsub import decoder, encode
from harness import kinds, write
from oracle import changed, cost_of, loss_of, outputs, random_grid, ring
from scipy.optimize import minimize_scalar
from virtual import Virtual, outputs_of

T = 0.1  # each step is then sampled


def periods_until_right(run, cost, demand, start=0.0):
    wrong = (np.abs(run.cost / cost - 1) > 1e-4) | (np.abs(run.mismatch) > 1e-4 * demand)
    assert not wrong[-1]
    return round((run.time[np.flatnonzero(wrong)[-1] + 1] - start) / T)


@pytest.mark.parametrize("loss", [0, 0.3])
@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * ("2000" in n)) for n in reference.CASES])
def test_a_public_grid_settles_within_three_diameters(name, loss):
    topology, right = load(reference.pglib(name)), reference.CASES[name]
    run = simulate(topology, law="bids", period=T, loss=loss)
    allowed = (3 * nx.diameter(nx.Graph(topology.edges), usebounds=True) + 10) * (2 if loss else 1)
    assert periods_until_right(run, right["cost"], right["demand"]) <= allowed
    assert kinds(run.report) == ["settled"]
    assert run.prices[-1] == pytest.approx(right["lambda"], rel=1e-6)


def test_a_step_in_demand_takes_two_diameters_and_a_shortage_is_known_as_soon():
    steps = [{"at": 3, "bus": 2, "demand": 60}, {"at": 6, "bus": 2, "demand": 330}, {"at": 9, "bus": 2, "demand": 30}]
    run = simulate(write(ring("bids", period=T, scenario=steps)))
    assert run.report["stages"][1]["outputs"] == pytest.approx({"1": 50, "3": 40, "5": 30})
    (short,) = [event for event in run.report["events"] if event["kind"] == "infeasible"]
    assert "70.0 MW short" in short["text"] and short["time"] <= 6 + (2 * 3 + 5) * T
    assert periods_until_right(run, 2 * 40 + 3 * 30 + 4 * 20 + 0.05 * 2900, 90, start=9) <= 2 * 3 + 5


@pytest.mark.parametrize(
    ("first", "second", "made"),
    [
        ({"cost": {"linear": 5}}, {"max": 0.01, "cost": {"linear": 2}}, [0.02, 0.01]),
        ({"min": "-inf", "cost": {"quadratic": 1}}, {"min": "-inf", "cost": {"quadratic": 2}}, [0.02, 0.01]),
        ({"min": "-inf", "cost": {"linear": 5}}, {"max": 0.07, "cost": {"linear": 2}}, [-0.04, 0.07]),
        ({"cost": {"cubic": 1000}}, {"cost": {"cubic": 4000}}, [0.02, 0.01]),
    ],
)
def test_generators_with_no_limits_on_a_small_grid(first, second, made):
    buses = {"a": {"generators": [first]}, "b": {"demand": 0.03}, "c": {"generators": [second]}}
    report = simulate(write({"law": "bids", "buses": buses, "edges": [["a", "b"], ["b", "c"]]})).report
    assert report["state"] == "settled" and abs(report["mismatch"]) < 1e-9
    assert [report["buses"][name]["output"] for name in "ac"] == pytest.approx(made, rel=2e-3)


def best_cost(buses):
    """By the dual function, each of whose terms is a one-dimensional search. None if it is infeasible."""
    units, demand = [g for bus in buses for g in bus["generators"]], sum(bus["demand"] for bus in buses)
    least, most = (sum(g[end] - loss_of(g, g[end]) for g in units) for end in ("min", "max"))
    if not least + 1e-6 < demand < most - 1e-6:
        return None
    grids = [np.r_[np.linspace(g["min"], g["max"], 600), np.clip([35, 60], g["min"], g["max"])] for g in units]
    tables = [(np.array([cost_of(g, x) for x in xs]), xs - loss_of(g, xs)) for g, xs in zip(units, grids, strict=True)]

    def negative_dual(price):
        return -price * demand - sum((costs - price * nets).min() for costs, nets in tables)

    return -minimize_scalar(negative_dual, bounds=(-500, 500), options={"xatol": 1e-9}).fun


@pytest.mark.parametrize("seed", range(30))
def test_any_history_of_leaves_restarts_cuts_loss_delay_and_reordering(seed):
    rng = random.Random(seed)
    grid = random_grid(rng, mixed=True)
    topology, graph = load(write(grid)), nx.Graph(map(tuple, grid["edges"]))
    whole, laws, sites, heard, flying, made = graph.copy(), {}, {}, {}, [], {}

    def start(name):
        bus = topology.buses[name]
        laws[name], heard[name] = Bids(), {}
        sites[name] = Site(bus.demand, Supply(bus.generators), T, seed=str(rng.random()))
        laws[name].begin(sites[name])

    for name in whole:
        start(name)
    for step in range(500):
        if step < 200 and rng.random() < 0.1:
            name, edge = rng.choice(list(whole)), rng.choice(list(whole.edges))
            rng.choice(
                [
                    lambda name=name: graph.remove_edges_from(list(graph.edges(name))),
                    lambda name=name: graph.add_edges_from(whole.edges(name)),
                    lambda edge=edge: graph.remove_edges_from([edge]),
                    lambda name=name: start(name),
                ]
            )()
        for name, law in laws.items():
            if rng.random() < 0.8:
                made[name] = law.step(sites[name], {n: bid for n, bid in heard[name].items() if n in graph[name]})
                law.price = made[name].price
                flying += [(step + rng.randrange(4), name, n, encode(law.message(n))) for n in graph[name]]
        for due, source, target, payload in flying:
            if due == step and rng.random() > 0.3:
                heard[target][source] = decoder(Bid)(payload)
        flying = [message for message in flying if message[0] > step]
    for island in nx.connected_components(graph):
        buses = [grid["buses"][name] for name in island]
        if (best := best_cost(buses)) is not None:
            assert sum(made[name].net - sites[name].demand for name in island) == pytest.approx(0, abs=1e-7)
            assert sum(sites[n].supply.cost(made[n].outputs) for n in island) == pytest.approx(best, rel=1e-4, abs=1e-3)
    assert all(len(law.tree._best) <= 64 for law in laws.values())


LIES = {
    "a low token": lambda bid: {"root": 0, "hops": 0, "award": 1e9, "load": None},
    "a huge beat": lambda bid: {"beat": 2**53, "hops": 0, "load": None},
    "a huge step": lambda bid: {"step": 2**53, "award": -500, "load": 1e30},
    "a false curve": lambda bid: {"load": 0, "curve": (c := [(0.0, 0.0), (1.0, 1e9)]), "digest": digest(c)},
    "a curve under the true digest": lambda bid: {"load": 0, "curve": [[0, 0], [1, 1e9]]},
    "a falling curve": lambda bid: {"load": 0, "curve": (c := [(0.0, 9.0), (1.0, 0.0)]), "digest": digest(c)},
    "a huge curve": lambda bid: {"load": 0, "curve": (c := [(n / 1, n / 1) for n in range(4001)]), "digest": digest(c)},
}


@pytest.mark.parametrize("lie", LIES)
def test_a_lie_on_each_edge_is_outlived(lie):
    fleet = Virtual(ring("bids"))
    fleet.run(1)
    for topic, payload in {topic: payload for topic, payload in fleet.heard if "/edge/" in topic}.items():
        bid = json.loads(payload)
        fleet.publish(topic.removeprefix("ring/"), json.dumps(bid | LIES[lie](bid)))
        fleet.run(0.1)
    fleet.command(2, "demand", "55")
    report = fleet.run(2)
    assert outputs_of(report) == pytest.approx(outputs(changed(ring(), d2=55)), abs=1e-6)
    assert report["state"] == "settled" and not fleet.runtime.errors


def test_the_roots_that_are_remembered_are_bounded():
    law, site = Bids(), Site(0.0, Supply([]), T, seed="x")
    law.begin(site)
    for root in range(1000):
        law.step(site, {"a": Bid(1.0, root=root, beat=1, hops=0, step=root)})
    assert law.tree.root == 999 and len(law.tree._best) == 64


def test_a_settled_edge_carries_no_more_than_twice_the_exact_laws_bytes():
    def largest(law):
        fleet = Virtual({"case": "ieee30", "law": law})
        fleet.run(2)
        return max(len(payload) for topic, payload in fleet.heard[-500:] if "/edge/" in topic)

    assert largest("bids") <= 2 * largest("exact")


def test_a_curve_that_is_too_long_is_thinned_to_fit_and_stays_close():
    curve = [(n / 100, (n / 100) ** 0.5) for n in range(20_000)] + [(200.0, 1e12)]
    thin = curves.thinned(curve)
    assert len(thin) == curves.MAX_POINTS and len(encode(thin)) < 250_000
    assert max(abs(curves.span(thin, price)[0] - net) for price, net in curve[:-1]) < 0.01


def test_a_price_cap_holds():
    assert "raise price_cap" in simulate(write(ring("bids", price_cap=5))).report["summary"]


def test_it_is_refused_where_it_cannot_serve_and_advised_where_it_can():
    with pytest.raises(ValueError, match=r"shows costs to a neighbour.*--law exact"):
        simulate(write(ring("bids", telemetry="price")))
    with pytest.raises(ValueError, match="line limits"):
        simulate("congested", law="bids")
    large = reference.pglib("case118_ieee")
    assert [check(large, network=n)["quicker_law"] for n in ("none", "dc")] == ["bids", None]
    assert check(write(ring()))["quicker_law"] is None


def test_a_live_fleet_outlives_half_of_its_buses(processes):
    up, spy = processes.fleet(ring("bids"), "--processes", 2)
    up.child("bus-1").kill()
    up.expect("starting it again")
    spy.await_dispatch(ring("bids"), 1e-6)
