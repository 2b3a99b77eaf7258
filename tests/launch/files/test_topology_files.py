import json
import random
import subprocess
import sys
from pathlib import Path

import networkx as nx
import pytest
from gridfleet.launch import TopologyError, from_networkx, load, save, simulate, solve
from gridfleet.launch.files.finding import examples
from harness import cli, report_of, write
from mutation import mutate

CLEAN = """\
period: 0.005
buses:
  Zürich:
    generators:
      - {min: 0, max: 100, cost: {linear: 2, quadratic: 0.05}}
  007:
    demand: 21.7
edges: [[Zürich, 007]]
"""
BUSES = "bus,demand,period\nZürich,,\n007,21.7,0.005\n"
TABLES = {
    "buses.csv": BUSES,
    "generators.csv": "bus,min,max,cost_linear,cost_quadratic,loss_quadratic\nZürich,0,100,2,0.05,\n",
    "edges.csv": "from,to\nZürich,007\n",
    "grid.yaml": "buses: buses.csv\ngenerators: generators.csv\nedges: edges.csv\n",
}
COST = 2 * 21.7 + 0.05 * 21.7**2
AS_JSON = {
    "buses": {
        "Zürich": {"generators": [{"max": 100, "cost": {"linear": 2, "quadratic": 0.05}}]},
        "007": {"demand": 21.7},
    },
    "edges": [["Zürich", "007"]],
}


def read(files, encoding="utf-8"):
    for name, text in files.items():
        Path(name).write_bytes(text.encode(encoding))
    return load(name)


def faults(files):
    with pytest.raises(TopologyError) as caught:
        read(files if isinstance(files, dict) else {"grid.yaml": files})
    return str(caught.value)


def assert_clean(topology):
    assert list(topology.buses) == ["Zürich", "007"]
    assert solve(topology)["optimal_cost"] == pytest.approx(COST)


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize(
    "files", [{"grid.yaml": CLEAN}, {"grid.json": json.dumps(AS_JSON, indent="\t", ensure_ascii=False)}, TABLES]
)
def test_any_encoding_and_line_ending(files, encoding, ending):
    topology = read({name: text.replace("\n", ending) for name, text in files.items()}, encoding)
    assert_clean(topology)
    assert any("Windows-1252" in note for note in topology.notes) == (encoding == "cp1252")


@pytest.mark.parametrize(
    ("old", "new"),
    [("21.7", '"21.7"'), ("21.7", "21,7"), ("21.7", "21.7 MW"), ("21.7", "21700 kW"), ("0.005", "5 ms"),
     ("0.05", "5e-2"),
     ("demand", "Demand "), ("buses", '" BUSES"'), ("{min: 0,", "{<<: {min: 0, max: 1},"), ("max: 100", "max: .inf"),
     ("[[Zürich, 007]]", "[{from: Zürich, to: 007}, [007, Zürich]]"), ("period", "---\nperiod"),
     ("[[Zürich", "[[Zu\u0308rich"), ("    demand: ", "\xa0 \xa0 demand:\xa0")],
)  # fmt: skip
def test_yaml_as_people_type_it(old, new):
    topology = read({"grid.yaml": CLEAN.replace(old, new)})
    assert_clean(topology)
    assert topology.period == 0.005


@pytest.mark.parametrize(
    "text",
    [
        "bus;demand;period\nZürich;;\n007;21,7;0,005\n",
        "bus\tdemand\tperiod\nZürich\n007\t21,7\t5 ms\n",
        'bus,demand,period\n"Zürich",,\n"007","21,7","0.005"\n',
        "Loads, spring 2026,,\n,,\n Bus , DEMAND ,Period\n\nZürich,,\n,,\n007, 21.7 MW ,0.005\n\n",
        "sep=;\n;period (ms);demand [kW];bus;\n;;;Zürich;\n;5;21700;007;\n",
        "bus;demand;period\nZürich;;\n007;21,700;0,005\n",
        "bus,demand,period,Remarks\nZürich,,,the plant\n007,21.7,0.005,\n,,,checked in May\n",
    ],
)
def test_tables_as_spreadsheets_save_them(text):
    topology = read(TABLES | {"buses.csv": text})
    assert_clean(topology)
    assert topology.buses["007"].period == 0.005


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('bus,demand\nZürich,\n007,"1,234"\n', "buses.csv:3: demand of bus 007: '1,234' is ambiguous"),
        ("bus;demand\nZürich;0,5\n007;1.234\n", "buses.csv:3: demand of bus 007: '1.234' is ambiguous"),
        ("bus,demand\nZürich,\n007,21,7\n", "buses.csv:3: this row has a value in a column with no heading"),
        ("bus,demnad\nZürich,\n007,2\n", "buses.csv:1: unknown column 'demnad'; did you mean 'demand'?"),
        ("bus,demand,Demand\nZürich\n007,2,3\n", "column 'demand' is given twice"),
        ("bus,demand\nZürich,\n007,NaN\n", "'NaN' is not a number"),
        ("bus,demand\nZürich,\n007,1\n007,2\n", "buses.csv:4: bus '007' is given twice, first on line 3"),
        ("Zürich,\n007,1\n", "no header row"),
        ("bus,demand\nZürich,1\n007,1\nTotal,2\n", "buses.csv:4: 'Total' looks like a row of totals"),
    ],
)
def test_a_faulty_table_names_the_cause(text, message):
    assert message in faults(TABLES | {"buses.csv": text})


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("demand", "demnd", 7, "did you mean 'demand'?"),
        ("Zürich, 007]", "Zürich, 7]", 8, "bus '7', which does not exist; add it"),
        ("edges", "  007: {}\nedges", 8, "given twice, first on line 6; merge"),
        ("min: 0", "min: 200", 5, "lower min or raise max"),
        ("0.05}", "0.05}, loss: {quadratic: 0.005}", 5, "must stay below 1"),
        ("0.05", "-0.05", 5, "concave between min and max; use"),
    ],
)
def test_a_faulty_topology_exits_2_before_anything_starts(old, new, line, words):
    result = cli("up", write(CLEAN.replace(old, new), "bad.yaml"), "--port", 0, code=2)
    assert result.stderr.startswith(f"error: bad.yaml:{line}: ")
    assert words in result.stderr


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CLEAN.replace("21.7", ".nan"), "not a number"),
        (CLEAN.replace("21.7", "1,234"), "write 1234 or 1.234"),
        (CLEAN.replace("0.05", "0,05"), "write a decimal point"),
        (CLEAN + "Period: 1\n", "given twice"),
        (CLEAN + "case: absent.m\n", "no file 'absent.m'"),
        (CLEAN + "case: grid.yaml\n", "circle"),
        (CLEAN + "version: 2\nnovelty: 1\n", "upgrade"),
        (CLEAN + "law: {name: lee-shim, damping: 1}\n", "unknown key 'damping'"),
        (CLEAN + "scenario: [{at: 1, bus: 007, demand: 80%}]\n", "ambiguous"),
        (CLEAN + "scenario: [{at: 1, bus: Zürich, min: 90}, {at: 2, bus: Zürich, max: -50%}]\n", "step at 2 s"),
        (CLEAN + "nodes: [{class: absent.py:X}]\n", "no file"),
        (CLEAN.replace("    demand", "\tdemand"), "not tabs"),
        ("x: !!python/object/apply:os.getcwd []", "tags"),
        ("", "empty"),
        ("x: " + "[" * 100_000, "nested past the limit"),
        ("a0: &a0 [1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}, *a{n}]\n" for n in range(25)), "aliases"),
    ],
    ids=lambda value: value[-30:],
)
def test_other_faults(text, words):
    assert words in faults(text)


def test_all_faults_come_at_once():
    text = faults(CLEAN.replace("0.005", "soon").replace("min: 0", "min: 200").replace("demand", "load"))
    assert [line.split(":")[1] for line in text.splitlines()] == ["1", "5", "7"]


def test_a_file_or_a_grid_past_the_limits_is_refused(monkeypatch):
    with open("huge.yaml", "wb") as file:
        file.truncate(201 << 20)
    with pytest.raises(TopologyError, match="limit of 200 MB"):
        load("huge.yaml")
    monkeypatch.setattr("gridfleet.launch.files.topology.grid.MAX_BUSES", 1)
    assert "limit of 1 buses" in faults(CLEAN)


def test_a_demand_profile_plays_like_a_scenario():
    profile = "Demand in MW\nTime (s);Bus 007;ZÜRICH\n0;10;\n3;+50%;2,5\n"
    run = simulate(read({"day.csv": profile, "grid.yaml": CLEAN + "demand_profile: day.csv\n"}))
    assert [stage["outputs"]["Zürich"] for stage in run.report["stages"]] == pytest.approx([10, 17.5], abs=1e-3)


def test_ids_stay_text_through_convert():
    names = ["007", "no", "null", "1e3", "Glen Lyn", "a: b", '"\\', "#x", "\x1b\u2028x", "😀", "<<", "=1+1", "a/b"]
    grid = {"buses": {name: {"demand": 1.234} for name in names}, "edges": [[names[0], n] for n in names[1:]]}
    grid["scenario"] = [{"at": 1, "bus": "no", "link/a/b": True}]
    cli("convert", write(grid), "out.yaml")
    assert list(load("out.yaml").buses) == names
    assert load("out.yaml") == load("grid.json")
    assert "exists" in cli("convert", "ieee30", "out.yaml", code=2).stderr
    assert list(report_of("simulate", "out.yaml", "--duration", 2)["buses"]["no"]["links"]) == ["007", "a/b"]


@pytest.mark.parametrize("name", examples())
def test_every_example_survives_a_round_trip(name):
    save(load(name), "copy.yaml")
    first, second = load(name), load("copy.yaml")
    assert {frozenset(edge) for edge in first.edges} == {frozenset(edge) for edge in second.edges}
    assert (first.law, first.scenario, first.nodes) == (second.law, second.scenario, second.nodes)
    start = "2031-05-06 16:45" if first.horizon and first.horizon.wall_clock else None
    assert solve(name, start=start) == solve("copy.yaml", start=start)
    assert first.wiring == second.wiring


def test_from_a_networkx_graph():
    graph = nx.path_graph(3)
    graph.nodes[0]["generators"] = [{"max": 100, "cost": {"linear": 2, "quadratic": 0.05}}]
    graph.nodes[2].update(demand=21.7, pos=(0, 1))
    run = simulate(from_networkx(graph, period=0.01))
    assert (run.buses, run.prices.shape) == (["0", "1", "2"], (len(run.time), 3))
    assert run.cost[-1] == pytest.approx(COST, rel=1e-4)
    graph.nodes[1]["demnd"] = 1
    with pytest.raises(TopologyError, match="did you mean 'demand'"):
        from_networkx(graph)


@pytest.mark.parametrize("target", ["clean.yaml", "clean.json", "buses.csv", "generators.csv", "edges.csv", "day.csv"])
def test_a_mutated_file_gives_a_result_or_a_clear_error(target):
    extra = (
        "law: {name: exact, gain: 2}\nscenario: [{at: 1, bus: Zürich, max: +5%, cost: {points: [[0, 0], [9, 9]]}}]\n"
    )
    files = TABLES | {
        "clean.yaml": CLEAN + extra,
        "clean.json": json.dumps(AS_JSON),
        "day.csv": "time,007\n1,2\n3,-4%\n",
    }
    files["grid.yaml"] += "demand_profile: day.csv\n"
    for name, text in files.items():
        write(text, name)
    rng, results = random.Random(target), 0
    for _ in range(500):
        Path(target).write_bytes(mutate(files[target].encode(), rng))
        try:
            results += solve(target if target.startswith("clean") else "grid.yaml")["state"] in (
                "settled",
                "infeasible",
            )
        except TopologyError as error:
            assert all(fault.file and fault.message for fault in error.faults)
    assert 0 < results < 500


def test_reactive_limits_follow_their_generators_through_a_case_and_convert():
    units = [{"max": 9}, {"max": 9, "reactive_max": "500 kvar"}, {"max": 9, "reactive_min": -2, "reactive_max": "inf"}]
    write({"buses": {"a": {"generators": units, "ac": {"adjustable": True}}}}, "case.json")
    rows = [{"status": False}, {"reactive_min": 0}, {"max": 8}]
    topology = load(write({"case": "case.json", "generators": rows}))
    assert topology.ac["a"].reactive_limits == ((0, 0.5), (-2, None))
    save(topology, "out.yaml")
    assert load("out.yaml").ac == topology.ac
    assert "needs a reactive_max too" in faults("buses: {a: {generators: {reactive_min: 0}}}")
    assert "needs a reactive_min too" in faults("buses: {a: {generators: {reactive_max: -1}}}")
    assert "swap" in faults("buses: {a: {generators: {reactive_min: 2, reactive_max: 1}}}")


NAMED = """\
horizon: {step: 1 h, intervals: 2}
buses:
  house:
    demand: 1
    generators: [{max: 1, cost: {linear: 1}}, {name: Roof PV, max: 2, cost: {linear: 0}}]
    connection: {import: 5, buy: 30}
    batteries: [{name: cellar, power: 1, energy: 2}]
    deferrable: [{name: car, energy: 1, power: 1, from: "00:00", by: "02:00"}]
scenario:
  - {at: 1, bus: house, Generator/Roof PV/Max: 500 kW, battery/cellar/min_energy: 50%, import: 3, export: 2 kW}
"""


def test_assets_keep_their_names_through_a_scenario_a_case_and_convert():
    topology = load(write(NAMED, "case.yaml"))
    names = {"generator": (None, "Roof PV"), "battery": ("cellar",), "deferrable": ("car",)}
    assert topology.buses["house"].names == names
    house = list(topology.stages())[-1][1]["house"]
    assert [(each.min, each.max) for each in house.generators] == [(0, 1), (0, 0.5), (0, 3), (-0.002, 0)]
    assert house.day.batteries[0].min_energy == 1
    save(topology, "out.yaml")
    assert load("out.yaml") == topology
    amended = {"generators": [{"name": "diesel"}, {"max": 3}], "batteries": [{"power": 1, "energy": 1}]}
    house = load(write({"case": "case.yaml", "buses": {"house": amended}})).buses["house"]
    assert house.names == {"generator": ("diesel", "Roof PV"), "deferrable": ("car",)}


def test_a_name_must_tell_an_asset_from_the_others():
    assert "rename one" in faults("buses: {a: {generators: [{name: x, max: 1}, {name: x, max: 1}]}}")
    assert "its place on the bus" in faults("buses: {a: {generators: [{name: 2, max: 1}]}}")
    rows = [{"name": name, "max": 1} for name in ("1", "x", "x")]
    assert load(write({"buses": {"a": {}}, "generators": rows})).buses["a"].names == {"generator": (None, "x")}


@pytest.mark.parametrize(("buses", "batteries", "fewer"), [(3000, 0, 333), (1, 2000, 166)])
def test_a_plan_that_is_too_large_is_refused_with_the_limit(buses, batteries, fewer):
    grid = {"buses": list(range(buses)), "batteries": [{"power": 1, "energy": 1}] * batteries}
    with pytest.raises(TopologyError, match=f"limit of 1,000,000; plan {fewer} intervals or fewer"):
        load(write(grid | {"horizon": {"step": "15 min", "intervals": 960}}))


def test_a_topology_with_no_tables_does_not_import_their_readers():
    program = """
import sys
from gridfleet.launch import cli, load
load("three-bus")
print([name.split(".")[-1] for name in sys.modules if ".tables." in name])
"""
    assert subprocess.check_output([sys.executable, "-P", "-c", program], text=True) == "['source']\n"
