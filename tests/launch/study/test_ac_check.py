"""The AC check, against PYPOWER and against a line that can be worked out on paper."""

import math
import re
import shutil

import judge_ac
import networkx as nx
import pytest
import reference
from gridfleet.launch import TopologyError, from_networkx, load, simulate, solve
from harness import cli, report_of, write
from lossy import radial

GRIDS = sorted(
    (int(re.findall(r"case(\d+)", path.name)[0]), path.stem.removeprefix("pglib_opf_"))
    for path in reference.PGLIB.glob("pglib_opf_case*.m")
)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (size > 120)) for size, name in GRIDS if size <= 3000]
)
def test_voltages_are_pypowers(name):
    report = solve(path := reference.pglib(name), network="dc", ac=True)
    ac, right = report["ac"], judge_ac.power_flow(path, report)
    assert ac["converged"] == (right is not None)
    if right:
        voltages, slack, loadings = right
        assert judge_ac.furthest(ac, voltages) <= 1e-8
        assert (ac["slack"], ac["loading"]) == pytest.approx((slack, loadings.max()), abs=1e-5)
        assert sum(each["kind"] == "overload" for each in ac["violations"]) == (loadings > 1.001).sum()


def test_each_violation_is_named_in_words_and_in_the_report():
    arguments = "solve", reference.pglib("case30_as__api"), "--network", "dc-losses", "--ac"
    text, ac = cli(*arguments).stdout, report_of(*arguments)["ac"]
    assert (ac["slack"], ac["loading"], ac["low"]) == pytest.approx((4.31194, 1.36202, 0.82666), abs=1e-4)  # PYPOWER's
    assert ac["violations"][0]["line"] == ["6", "8"] and "30" in [each.get("bus") for each in ac["violations"]]
    for words in (
        "must add 4.3 MW",
        "line 6–8 carries 43.6 MVA, on a limit of 32.0 MVA",
        "bus 30 is at 0.827 per unit",
    ):
        assert words in text


def test_no_solution_is_a_result_and_no_dispatch_has_no_check():
    assert (
        "no AC power flow was found" in cli("solve", reference.pglib("case300_ieee"), "--network", "dc", "--ac").stdout
    )
    assert report_of("solve", write(radial()), "--demand", 500, "--ac", code=3)["ac"] is None


def town_voltage(power, r=0.1, x=0.2):
    """Per unit, with 1 at the plant and no reactive demand: V⁴ + (2rP − 1)·V² + (r² + x²)·P² = 0."""
    half = 0.5 - r * power
    return math.sqrt(half + math.sqrt(half**2 - (r * r + x * x) * power**2))


def test_a_grid_with_no_reactive_data_gets_stated_defaults():
    voltage = town_voltage(0.95)
    loss = 100 * 0.1 * (0.95 / voltage) ** 2
    for report in (solve(write(radial()), ac=True), simulate(write(radial()), ac=True).report):
        ac = report["ac"]
        assert (ac["low"], ac["losses"], ac["slack"]) == pytest.approx((voltage, loss, loss - 10), abs=3e-3)
        assert [(each["kind"], each["bus"]) for each in ac["violations"]] == [("low_voltage", "town")]
        assert "no reactive power" in ac["notes"][0] and "plant" in ac["notes"][1]


def test_it_checks_the_grid_as_the_run_left_it():
    grid = radial(scenario=[{"at": 2, "bus": "town", "demand": 40}, {"at": 2, "bus": "town", "link/farm": False}])
    grid["buses"]["farm"] = {"generators": [{"max": 5, "cost": {"linear": 99}}]}
    grid["lines"].append({"from": "town", "to": "farm", "reactance": 0.1})
    assert simulate(write(grid), ac=True).report["ac"]["low"] == pytest.approx(town_voltage(0.4), abs=1e-6)


def test_a_link_and_a_plain_edge_carry_what_they_were_given():
    grid = radial(edges=[["shop", "shed"]])
    grid["buses"] |= {"town": {}, "shop": {"demand": 30}, "shed": {"demand": 18.75}}
    grid["lines"].append({"from": "town", "to": "shop", "resistance": 0.1})
    assert solve(write(grid), ac=True)["ac"]["low"] == pytest.approx(town_voltage(0.5125), abs=1e-6)


def test_each_interval_is_checked_and_the_worst_is_named():
    case = reference.pglib("case14_ieee")
    shutil.copy(case, "case.m")
    grid = {
        "case": "case.m",
        "network": "dc-losses",
        "horizon": {"step": "1 h", "intervals": 3, "demand_factor": [0.8, 1.2, 1.0]},
    }
    ac = solve(write(grid), ac=True)["ac"]
    alone = solve(case, network="dc-losses", demand=1.2 * 259)
    voltages, slack, _ = judge_ac.power_flow(case, alone, demand_factor=1.2)
    assert (ac["interval"], len(ac["intervals"])) == (1, 3)
    assert judge_ac.furthest(ac, voltages) < 1e-6 and ac["slack"] == pytest.approx(slack, abs=1e-3)
    assert "AC check of interval 1, the worst of 3" in cli("solve", write(grid), "--ac").stdout


def test_a_live_fleet_is_checked_in_the_launcher():
    report = report_of("up", write(radial()), "--port", 0, "--until-settled", "--ac")
    assert report["ac"]["low"] == pytest.approx(town_voltage(0.95), abs=1e-6)


@pytest.mark.parametrize(
    ("keys", "words"),
    [({"telemetry": "price"}, "publish no powers"), ({"lines": [], "edges": [["plant", "town"]]}, "reactances")],
)
def test_what_cannot_be_checked_is_refused_before_the_run(keys, words):
    assert words in cli("simulate", write(radial(**keys)), "--ac", code=2).stderr


@pytest.mark.parametrize(
    ("ac", "words"),
    [
        ({"voltage": 400}, "per unit"),
        ({"type": "slack"}, "not known"),
        ({"min_voltage": 1.2}, "swap"),
        ({"q": 1}, "unknown key"),
    ],
)
def test_bad_ac_data_is_refused(ac, words):
    grid = radial()
    grid["buses"]["town"]["ac"] = ac
    with pytest.raises(TopologyError, match=words):
        load(write(grid))


@pytest.mark.parametrize(
    ("table", "resistance"),
    [
        ("from,to,r,x,b\nplant,town,0.1,0.2,0.02", 0.1),
        ("from;to;R (p.u.);X (p.u.);half B\nplant;town;0,1;0,2;0,01", 0.1),
        ("from,to,r (%),x (%),b (%)\nplant,town,10,20,2", 0.1),
        ("from,to,R (ohm),X (ohm)\nplant,town,0.1,0.2", None),
        ("from,to,r,x (ohm)\nplant,town,0.1,0.2", None),
        ("from,to,r,x (%)\nplant,town,10,20", None),
        ("bus0,bus1,r,x\nplant,town,0.1,0.2", None),
        ("from,to,r,x\nplant,town,tbd,0.2", None),
    ],
)
def test_a_tables_resistances_are_read_or_refused_only_where_they_count(table, resistance):
    path = write(radial(lines=write(table, "lines.csv")))
    assert solve(path, network="dc")["cost"] == pytest.approx(950)
    if resistance:
        assert (load(path).lines[0].resistance, load(path).lines[0].charging) == pytest.approx((resistance, 0.02))
        return
    for options in ({}, {"network": "dc", "ac": True}):
        with pytest.raises(TopologyError, match=r"lines\.csv:2: column"):
            load(path, **options)


def test_a_graph_gives_resistances():
    graph = nx.Graph([("plant", "town", {"reactance": 0.2, "resistance": 0.1})])
    nx.set_node_attributes(graph, radial()["buses"])
    assert solve(from_networkx(graph, network="dc-losses"))["cost"] == pytest.approx(1050)
