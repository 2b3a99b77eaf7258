"""Sweeps, from Python and from the command line."""

import csv
import json
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from gridfleet.launch import load, simulate, solve, sweep
from gridfleet.nodes.dispatch import Law
from gridfleet.nodes.dispatch.laws import Exact
from harness import cli

GRID = """
period: 10 ms
buses:
  a: {demand: 30, generators: [{max: 100, cost: {linear: 2, quadratic: 0.02}}]}
  b: {demand: 50}
  c: {demand: 10, generators: [{max: 60, cost: {linear: 3, quadratic: 0.01}}]}
edges: [[a, b], [b, c]]
"""
MEASURED = ["periods", "seconds", "gap", "mismatch", "messages"]


@pytest.fixture
def grid():
    Path("grid.yaml").write_text(GRID)
    return "grid.yaml"


def test_a_row_says_what_a_traced_simulation_shows(grid):
    table = sweep(grid, vary={"loss": [0, "30%"], "seed": np.arange(2)}, duration=2, trace=True)
    assert list(table.engine) == ["arrays"] * 4 and list(table.seed) == [0, 1, 0, 1]
    best = solve(grid)["cost"]
    for row in table.itertuples():
        run = simulate(grid, loss=row.loss, seed=row.seed, duration=2, trace=True)
        errors = np.maximum(np.abs(run.cost / best - 1), np.abs(run.mismatch) / 90)
        assert row.periods == np.flatnonzero(errors > 1e-4)[-1] + 1 == round(row.seconds / 0.01)
        assert row.trace == pytest.approx(errors, abs=1e-9)
        assert row.gap == pytest.approx(abs(run.report["cost"] / best - 1), abs=1e-9)
        assert row.messages == run.report["timing"]["edge_messages"]
    assert table.messages[2] != table.messages[3]


def test_both_engines_give_the_same_rows_and_end_together(grid):
    vary = {"law": ["exact", {"name": "lee-shim", "gain": 20}, {"name": "lee-shim", "gain": 900}], "demand": [90, 400]}
    arrays, nodes = (sweep(grid, vary, engine=engine, delay="10 ms", loss=0.1) for engine in ("arrays", "nodes"))
    assert set(nodes.engine) == {"nodes"}
    assert list(arrays.state) == list(nodes.state)
    assert list(arrays.state) == ["settled", "infeasible", "settled", "infeasible", "unstable", "unstable"]
    np.testing.assert_allclose(arrays[MEASURED].to_numpy(float), nodes[MEASURED].to_numpy(float), atol=1e-8)
    assert arrays.periods.notna().tolist() == [True] + [False] * 5
    assert arrays.mismatch[1] == pytest.approx(400 - 160)


def test_the_papers_law_ends_at_the_gap_that_its_gain_predicts():
    table = sweep("ieee30", {"gain": [20, 40]}, scenario=False)
    assert list(table.gap) == pytest.approx([0.180, 0.096], abs=5e-4) and table.periods.isna().all()


@pytest.mark.parametrize(
    "options",
    [
        {"law": "bids"},
        {"jitter": "5 ms"},
        {"agree": True},
        {"scenario": [{"at": 1, "bus": "b", "demand": 70}]},
        {"scenario": [{"at": 0, "edge": ["a", "b"], "loss": "50%"}]},
    ],
    ids=str,
)
def test_what_the_arrays_cannot_run_goes_to_the_nodes(grid, options):
    row = sweep(grid, **options).iloc[0]
    assert (row.engine, row.state) == ("nodes", "settled") and 0 < row.periods < 100 and row.gap < 1e-4
    assert "use the nodes engine" in sweep(grid, engine="arrays", **options).error[0]


def test_another_graph_and_a_laws_parameters_reach_the_arrays(grid):
    table = sweep(grid, {"communication": ["path", "ring"], "relaxation": [0.2, 0.9]}, duration=3)
    assert set(table.engine) == {"arrays"} and table.periods[0] > table.periods[1]
    assert table.messages[2] == 1.5 * table.messages[0]


def test_a_plan_is_judged_over_its_whole_horizon():
    row = sweep("home", until_settled=True).iloc[0]
    plan = simulate("home", duration=row.seconds).report["plan"]
    assert plan["cost"] == pytest.approx(solve("home")["plan"]["cost"], rel=1e-4)


def test_a_run_that_fails_is_a_row(grid):
    class Brittle(Exact):
        def __init__(self, gap=0, **parameters):
            super().__init__(**parameters)
            self.divisor = gap

        def step(self, site, heard):
            return super().step(site, heard) if 1 / self.divisor else None

    table = sweep(grid, {"law": [Brittle, "bids", Law], "law.gap": [0, 1]})
    assert list(table.state) == ["failed", "settled", "failed", "failed", "failed", "failed"]
    assert "ZeroDivisionError" in table.error[0] and "test_sweep.py" in table.error[0] and "gap" in table.error[2]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"vary": {"gian": [1]}}, "did you mean 'gain'"),
        ({"vary": {"seed": [1]}, "seed": 2}, "both varied and given"),
        ({"record": "a.mcap"}, "call `simulate`"),
        ({"engine": "array"}, "did you mean 'arrays'"),
        ({"topology": "absent.yaml", "vary": {"network": ["none", "dc"]}}, "no such file"),
    ],
)
def test_what_would_fail_every_run_is_refused_at_once(arguments, words):
    with pytest.raises(ValueError, match=words):
        sweep(**arguments)


def test_the_table_needs_pandas_and_says_so(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        sweep(load("ieee30"))


def test_the_command_prints_json_and_writes_a_table(grid):
    result = cli("sweep", grid, "--vary", "law=exact,=bad", "--vary", "seed=0..1", "--json", "-o", "rows.csv")
    rows = json.loads(result.stdout)["rows"]
    assert [(row["law"], row["seed"], row["engine"]) for row in rows] == [
        *(("exact", seed, "arrays") for seed in (0, 1)),
        *(("=bad", seed, None) for seed in (0, 1)),
    ]
    with open("rows.csv", newline="") as file:
        written = list(csv.DictReader(file))
    assert [row["periods"] for row in written] == [str(rows[0]["periods"])] * 2 + [""] * 2
    assert written[2]["law"] == "'=bad" and "no law" in written[2]["error"]


@pytest.mark.slow
def test_the_command_draws_the_errors_and_replaces_only_its_own_files(grid):
    for name in ("errors.png", "errors.png"):
        assert "settled" in cli("sweep", grid, "--vary", "gain=5,10", "-o", name).stdout
    assert Path("errors.png").read_bytes().startswith(b"\x89PNG")
    Path("mine.csv").write_text("mine")
    assert "--force" in cli("sweep", grid, "-o", "mine.csv", code=2).stderr and Path("mine.csv").read_text() == "mine"
    assert "every run failed" in cli("sweep", grid, "--vary", "gain=-1,0", code=2).stderr


def test_a_wait_costs_no_messages_only_with_a_note(grid, caplog):
    steps = [{"at": 12, "bus": "b", "demand": 60}]
    short = sweep(grid, scenario=steps, duration=13, period=0.05)
    assert short.messages[0] == pytest.approx(4 * 13 / 0.05, abs=10) and not caplog.text
    long = sweep(grid, scenario=steps, duration=112, period=0.05, trace=True)
    assert long.messages[0] < 4 * 50 / 0.05 and "leaves out the long waits" in caplog.text
    assert len(long.trace[0]) == 100 / 0.05 + 1


def test_an_ac_check_is_refused_since_no_column_has_it(grid):
    with pytest.raises(ValueError, match="a sweep takes no ac"):
        sweep(grid, ac=True)


def test_no_row_bears_a_value_that_its_run_did_not_use(grid, caplog):
    with pytest.raises(ValueError, match="are the same thing"):
        sweep(grid, {"law.gain": [5, 20]}, gain=10)
    for name in ("gain", "relaxation"):
        assert f"{name} is given twice" in sweep(grid, {"law": [{name: 0.5}]}, **{name: 0.7}).error[0]
    Path("own.yaml").write_text(GRID.replace("{demand", "{gain: 1, period: 0.02, demand"))
    sweep("own.yaml", {"gain": [5]}, period=0.01, duration=0.1)
    assert "the gain that you gave has no effect" in caplog.text and "the period that you gave" in caplog.text


def test_graphs_are_told_apart_and_a_coordinator_has_no_count_of_messages(grid):
    graphs = [nx.path_graph("abc"), nx.Graph(nx.cycle_graph("abc"), name="ring")]
    table = sweep(grid, {"communication": graphs, "law": ["exact", "central"]}, duration=0.1, workers=1)
    assert list(table.communication) == ["a-b b-c", "a-b b-c", "ring", "ring"]
    assert list(table.messages.isna()) == [False, True, False, True] and table.error.isna().all()
