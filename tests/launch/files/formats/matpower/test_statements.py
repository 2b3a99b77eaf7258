import random
from pathlib import Path

import numpy as np
import pytest
import reference
import scipy.io
from gridfleet.launch import TopologyError, load, solve
from harness import cli, write
from mutation import mutate

# 50 MW of demand. The first generator gives its 30 MW at 10, and the second the rest at 20: 700 an hour.
CASE = """\
function mpc = tiny
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
  1 3 0 0 0 0 1 1 0 135 1 1.1 0.9;
  2 1 35 0 5 0 1 1 0 135 1 1.1 0.9;
  70 1 10 0 0 0 1 1 0 135 1 1.1 0.9;
];
mpc.gen = [
  1 0 0 9 -9 1 100 1 30 0;
  70 0 0 9 -9 1 100 1 90 0;
];
mpc.branch = [
  1 2 0.01 0.1 0 0 0 0 0 0 1;
  2 70 0.01 0.1 0 0 0 0 0 0 1;
];
mpc.gencost = [
  2 0 0 2 10 0;
  2 0 0 2 20 0;
];
"""
BUS_2, GEN_1, COST_1 = "  2 1 35 0 5 0 1 1 0 135 1 1.1 0.9;", "  1 0 0 9 -9 1 100 1 30 0;", "  2 0 0 2 10 0;"
INDICES = "[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, ...\n  BUS_AREA, VM] = idx_bus;\n"


def edited(*pairs):
    text = CASE
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return text


FORMS = {
    "clean": (CASE, 700),
    "comment after bracket": (edited("mpc.bus = [", "mpc.bus = [ % kW? no: it's [MW];"), 700),
    "comment after row": (edited(BUS_2, BUS_2 + " % 3 1 99 ];"), 700),
    "comment for row": (edited(BUS_2, f"%{BUS_2}\n{BUS_2}"), 700),
    "no semicolon": (edited("0.9;", "0.9"), 700),
    "one line": (edited("[\n  ", "[", ";\n  ", "; ", ";\n]", "]"), 700),
    "commas": (edited(GEN_1, "1,0,0,9,-9, 1,100,1,30,0;"), 700),
    "continuation": (edited(" 35 0 5", " 35 ... and then\n 0 5"), 700),
    "block comment": (edited(BUS_2, f"%{{\n{BUS_2}\n %{{\n%}}\n];\n%}}\n{BUS_2}"), 700),
    "inf": (edited("1 30 0;", "1 Inf 0;", "9 -9", "Inf -Inf"), 500),
    "arithmetic": (edited(" 35 0 5", " 105/3 12/sqrt(3) (2 + 3)", "1 30 0;", "1 2^5 - 2 -0;"), 700),
    "extra columns": (edited("0.9;", "0.9 7 7 7;"), 700),
    "cell array": (CASE + "mpc.bus_name = {\n 'it''s 100% ]';\n 'mpc.bus = [1];';\n \"}\"\n};\n", 700),
    "version 1": (edited("function mpc =", "function [baseMVA, bus, gen, branch, areas, gencost] =", "mpc.", ""), 700),
    "other struct name": (edited("mpc", "grid"), 700),
    "ncost 1": (edited(COST_1, "2 0 0 1 7 0;"), 407),
    "ncost 3 and padding": (edited(COST_1, "2 0 0 3 0.1 10 1 0;", "2 20 0;", "2 20 0 0 0;"), 791),
    "ncost 4": (edited(COST_1, "2 0 0 4 0.001 0 10 0;", "2 20 0;", "2 20 0 0 0;"), 727),
    "reactive costs": (edited("2 20 0;", "2 20 0;\n2 0 0 2 99 0;\n2 0 0 2 1 0;"), 700),
    "points inside the limits": (edited(COST_1, "1 0 0 2 10 100 20 200;"), 700),
    "points rounded": (edited(COST_1, "1 0 0 3 0 0 10 100.001 30 300;"), 700),
    "points repeated": (edited(COST_1, "1 0 0 3 0 0 30 300 30 300;"), 700),
    "one point for a fixed generator": (edited("1 30 0;", "1 30 30;", COST_1, "1 0 0 2 30 7 30 7;"), 407),
    "generator out": (edited(GEN_1, f"2 0 0 9 -9 1 100 0 99 0;\n{GEN_1}", COST_1, f"2 0 0 2 1 0;\n{COST_1}"), 700),
    "parallel branches": (edited("mpc.branch = [", "mpc.branch = [\n2 1 0 0 0 0 0 0 0 0 1;"), 700),
    "branch out makes islands": (edited("1 2 0.01 0.1 0 0 0 0 0 0 1", "1 2 0.01 0.1 0 0 0 0 0 0 0"), 1000),
    "isolated bus": (edited("1 3 0 0 0", "1 4 99 0 0"), 1000),
    "negative demand": (edited("70 1 10", "70 1 -15"), 250),
    "dc line": (CASE + "mpc.dcline = [1 70 1 10 9 0 0 1 1 0 10 0 0 0 0 0 0];\n", 700),
    "kilowatts": (edited(" 35 ", " 35000 ", "70 1 10", "70 1 1e4") + INDICES + "mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD QD]) / 1e3;", 700),
    "power factor": (CASE + INDICES + "pf = 0.8;\nmpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf));\nmpc.bus(:, PD) = mpc.bus(:, PD) * pf;", 520),
    "if not taken": (CASE + "fixed = 0;\nif fixed\n k = find(x);\n for i = 1:2\n mpc.gen(k, 9) = 0;\n end\nend\n", 700),
    "else taken": (CASE + "define_constants;\nif 1 > 2, mpc.gen(1, PMAX) = 0; else mpc.gen(end - 1, PMAX) = 40; end\n", 600),
    "unread columns": (CASE + "mpc.branch(:, 3) = mystery(2);\nmpc.areas = mystery;\n", 700),
    "loop": (CASE + "for i = 1:3\n if i == 2, mpc.bus(i, 3) = 0; end\nend", 150),
    "deletion": (CASE + "mpc.gen(1, :) = [];\nmpc.gencost(1, :) = [];", 1000),
    "mended": (CASE + "mpc.bus(:, 3) = mystery;\nmpc.bus(:, 3) = [0 35 10];", 700),
    "short circuit": (CASE + "if 0 && mystery\n mpc.bus(2, 3) = 0;\nend", 700),
    "saved and cleared": (CASE + "x = 1; clear x*; save('tiny.mat', 'mpc'); save other mpc; clearvars -except mpc", 700),
    "a variable named load": (CASE + "load = zeros(3, 1); load(2) = 5; mpc.bus(:, 3) = load;", 100),
    "local function": (CASE + "end\nfunction y = helper(x)\n mpc.bus(2, 3) = 0;\nend", 700),
    "after return": (CASE + "return;\nmpc.bus(:, 3) = 0;\n", 700),
}  # fmt: skip
REFUSED = {
    "unknown function": (CASE + "mpc.bus(:, 3) = mystery(2);", 21, "cannot apply"),
    "unknown variable": (CASE + "k = rand;\nmpc.gen(:, 9) = k;", 22, "k is not known"),
    "whole case": (CASE + "mpc = scale_load(2, mpc);", 21, "replaces the case"),
    "script": (CASE + "adjust_loads;", 21, "cannot apply"),
    "eval": (CASE + "x = evalc('mpc.bus(2, 3) = 0');", 21, "runs other code"),
    "while": (CASE + "while 1\n mpc.bus(1, 3) = 0;\nend", 21, "not followed"),
    "unknown mask": (CASE + "mpc.bus(:, 7) = mystery;\nk = mpc.bus(:, 7) == 2;\nmpc.bus(k, 3) = 0;", 23, "mystery"),
    "unknown in a condition": (
        CASE + "mpc.bus(1, 8) = mystery;\nif mpc.bus(1, 8) > 1\n mpc.bus(2, 3) = 0;\nend",
        22,
        "mystery",
    ),
    "unknown struct": (CASE + "opt.k = 1;\nopt = mystery;\nmpc.bus(:, 3) = opt.k;", 23, "opt.k is not known"),
    "cleared": (CASE + "k = 1;\nclear k\nmpc.bus(:, 3) = k;", 23, "k is not known"),
    "shadowed": (CASE + "mpc.bus(:, 3) = ones(3, 1);\nfunction y = ones(a, b)\n y = 7;", 21, "own functions"),
    "nested function": (CASE + "x = f();\nfunction y = f()\n mpc.bus(2, 3) = 0;\nend\nend", 24, "nested"),
    "complex": (CASE + "mpc.bus(sqrt(-4) ~= 1, 3) = 0;", 21, "complex"),
    "chained": (CASE + "k = 1;\nx = k = 2;", 22, "not an assignment"),
    "no such case": (CASE + "mpc = loadcase('other');", 21, "no case 'other'"),
    "unknown condition": (CASE + "if nargin\n mpc.bus(1, 3) = 0;\nend", 21, "cannot apply"),
    "laundered": (CASE + "mpc.bus(:, 4) = rand;\nmpc.bus(:, 3) = mpc.bus(:, 4);", 22, "rand is not known"),
    "short row": (edited(" 35 0 5", " 35 5"), 6, "12 values where the others have 13"),
    "decimal commas": (edited("1.1 0.9", "1,1 0,9"), 5, "decimals with a point"),
    "nan": (edited(" 35 ", " NaN "), 6, "nan"),
    "unknown bus": (edited("2 70 0.01", "2 7 0.01"), 15, "bus 7"),
    "duplicate bus": (edited("70 1 10", "2 1 10"), 7, "twice"),
    "concave points": (edited(COST_1, "1 0 0 3 0 0 10 200 30 300;"), 18, "concave"),
    "quartic": (edited(COST_1, "2 0 0 5 1 0 0 0 0;"), 18, "cubic at most"),
    "cost rows": (edited(COST_1, ""), 19, "1 rows for 2 generators"),
    "cut short": (CASE[:-4], 17, "never closed"),
    "huge range": (CASE + "mpc.bus(1:1e12, 3) = 0;", 21, "limit"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_form_gives_the_right_cost(form):
    text, cost = FORMS[form]
    assert solve(write(text, "tiny.m"))["optimal_cost"] == pytest.approx(cost, rel=1e-9)


@pytest.mark.parametrize("form", REFUSED)
def test_what_could_be_misread_is_refused_with_its_line(form):
    text, line, words = REFUSED[form]
    with pytest.raises(TopologyError) as caught:
        load(write(text, "tiny.m"))
    assert caught.value.faults[0].line == line
    assert words in caught.value.faults[0].message


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_as_windows_saves_it(encoding):
    Path("tiny.m").write_bytes(("% Zürich\n" + CASE).replace("\n", "\r\n").encode(encoding))
    assert solve("tiny.m")["cost"] == 700


def test_what_is_not_modelled_is_said_once():
    notes = cli("solve", write(FORMS["dc line"][0], "tiny.m")).stderr
    assert notes.count("DC lines") == notes.count("note:") == 1


def test_a_case_with_no_costs_says_how_to_supply_them():
    write(CASE[: CASE.index("mpc.gencost")], "tiny.m")
    assert "no gencost table" in cli("solve", "tiny.m", code=2).stderr
    write("bus,cost_linear\n1,10\n70,20\n", "costs.csv")
    assert solve(write("case: tiny.m\ngenerators: costs.csv\n", "grid.yaml"))["cost"] == 700


def test_a_mutated_case_gives_a_result_or_a_clear_error():
    rng, results, texts = random.Random(0), 0, [text.encode() for text, _ in FORMS.values()]
    for _ in range(1500):
        Path("tiny.m").write_bytes(mutate(rng.choice(texts), rng))
        try:
            results += solve("tiny.m")["state"] in ("settled", "infeasible")
        except TopologyError as error:
            assert all(fault.file == "tiny.m" for fault in error.faults)
    assert 100 < results < 1400


@pytest.mark.parametrize(("name", "right"), reference.expected("matlab").items())
def test_statements_that_real_cases_use(name, right):
    assert solve(reference.INPUTS / f"matlab/{name}.m")["cost"] == pytest.approx(right["cost"], abs=1e-4)


@pytest.mark.parametrize("call", ["loadcase('tiny')", "loadcase('tiny.m')", "loadcase(tiny)", "tiny", "loadcase(name)"])
def test_a_case_may_start_from_one_beside_it(call):
    write(CASE, "tiny.m")
    assert solve(write(f"function c = more\nname = 'tiny';\nc = {call};\nc.bus(2, 3) = 45;", "more.m"))["cost"] == 900
    with pytest.raises(TopologyError, match="circle"):
        load(write(f"name = 'tiny';\nmpc = {call};", "tiny.m"))


def test_an_unknown_reactance_counts_only_under_dc():
    write(CASE + "mpc.branch(:, 4) = mystery;", "tiny.m")
    assert solve("tiny.m")["cost"] == 700
    with pytest.raises(TopologyError, match=r"tiny.m:21: .*mystery"):
        solve("tiny.m", network="dc")


@pytest.mark.parametrize("wrap", [lambda case: {"mpc": case}, lambda case: {"ppc": case}, lambda case: case])
def test_a_mat_file(wrap):
    rows = {n: CASE.split(f"mpc.{n} = [")[1].split("];")[0] for n in ("bus", "gen", "branch", "gencost")}
    case = {name: np.loadtxt(text.replace(";", "").splitlines()) for name, text in rows.items()}
    scipy.io.savemat("tiny.mat", wrap(case | {"baseMVA": 100.0, "version": "2"}), do_compression=True)
    assert solve("tiny.mat", network="dc")["cost"] == pytest.approx(700)
    Path("tiny.mat").write_bytes(Path("tiny.mat").read_bytes()[:200])
    with pytest.raises(TopologyError, match="MAT-file"):
        load("tiny.mat")


def test_a_case_saved_as_text():
    assert solve(write(CASE, "tiny.txt"))["cost"] == 700


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("grid.raw", "0, 100.00, 33 / PSS(R)E-33\n", "PSS/E.*psse2mpc"),
        ("grid.txt", "0, 100.00\n\n\n1,'A',1\n0 / END OF BUS DATA\n", "PSS/E"),
        ("case9.py", "def case9():\n    ppc = {}\n", "PYPOWER.*savemat"),
        ("net.p", "", "a pickle.*to_json"),
    ],
)
def test_another_format_is_refused_by_name(name, text, words):
    with pytest.raises(TopologyError, match=words):
        load(write(text, name))
