"""Tables as people have them. Each right value is worked out by hand beside it, or comes with tests/inputs."""

import datetime
import re
import zipfile
from pathlib import Path

import openpyxl
import pytest
import reference
from gridfleet.launch import TopologyError, load, read_recording, simulate, solve
from harness import cli, kinds, report_of, write

ONE_BUS = "buses: {site: {demand: 40 kW}}\ngenerators: units.csv\n"


def unit_of(table, grid=ONE_BUS):
    write(table, "units.csv")
    topology = load(write(grid, "grid.yaml"))
    (generator,) = topology.buses["site"].generators
    return generator, " ".join(topology.notes)


def refusal(table, grid=ONE_BUS):
    with pytest.raises(TopologyError) as caught:
        unit_of(table, grid)
    return str(caught.value)


@pytest.mark.parametrize(("name", "right"), reference.expected("tables").items())
def test_a_look_alike_of_a_real_table(name, right):
    grid = reference.INPUTS / "tables" / name / "grid.yaml"
    assert solve(grid)["cost"] == pytest.approx(right["cost"], rel=1e-7)
    if "cost_at_last_row" in right:
        report = simulate(grid).report
        assert report["cost"] == pytest.approx(right["cost_at_last_row"], rel=1e-4)
        assert "skipped" in kinds(report) and report["timing"]["ticks_due"] < 50_000


@pytest.mark.parametrize(
    "table",
    [
        "All powers in kW\nmax,cost_linear ($/kWh)\n50,0.2\n",
        "# limits in kilowatts, costs in EUR/kWh\nmax,cost_linear\n50,0.2\n",
        "Pmax,cost\nkW,€/kWh\n50,0.2\n",
        "Units (kW),Running costs ($/kWh)\nPmax,cost\n50,0.2\n",
        "PmaxkW;Marginal cost [ct/kWh]\n50;20,0\n",
        "capacity_mw,€/MWh\n0.05,200\n",
        "Rated active power (kW),cost_per_kwh\n50,$0.20\n",
        "max,cost_linear\n50 kW,Rp 0.2/kWh\n",
        "max,c1 (₩/MWh),Fuel,Qmax,Unused\n0.05,₩200,diesel,9,\n",
        ",p_nom,p_max_pu,marginal_cost,committable\n0,0.1,0.5,200,False\n",
        "max,cost curve (kW)\n0.05,0.2*P\n",
        "max,cost_linear\n50,200\nAll powers in kW\n",
    ],
)
def test_fifty_kilowatts_at_twenty_cents(table):
    generator, _ = unit_of(table)
    assert (generator.max, generator.cost.linear) == pytest.approx((0.05, 200))


def test_each_term_of_a_cost_scales_by_its_own_power():
    generator, _ = unit_of("a ($/h),b ($/kWh),c ($/kW²h),max\n3,0.2,0.001,1\n")
    assert generator.cost(0.04) == pytest.approx(3 + 0.2 * 40 + 0.001 * 40**2)


def test_one_note_says_how_it_was_read():
    _, notes = unit_of("Gen No.,Pmax (kW),c1,Qmax\n1,50,200,9\n")
    assert "read 'Pmax (kW)' as max in kW, 'c1' as cost_linear; passed over 'Gen No.', 'Qmax'" in notes
    assert "a cost with no unit was read as per MWh" in notes
    assert unit_of("max,cost_linear\n1,200\n")[1] == ""
    assert "speaks of kW" in unit_of("Our 500 kW site\nmax,cost_linear\n1,200\n")[1]


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("max,a,b,c\n1,0.01,2,30\n", "quadratic term in some books"),
        ("max,c1,c2,c3\n1,0.01,2,30\n", "either end"),
        ("max,cost,status\n1,2,-5\n", "hours on or off"),
        ("max,cost,Heat rate (Btu/kWh)\n1,2,9000\n", "part of a cost"),
        ("max,cost,start-up cost\n1,2,90\n", "on and off"),
        ("max,cost ($/kW)\n1,900\n", "building"),
        ("max,cost ($/MMBtu)\n1,3\n", "unknown column"),
        ("max,cost_linear ($/h)\n1,3\n", "not that of cost_linear"),
        ("max,c0 ($/h),c1 (€/MWh)\n1,3,4\n", "one currency"),
        ("Pmax (pu),cost\n1,3\n", "share of a rating"),
        ("Pmax (mW),cost\n1,3\n", "unknown column"),
        ("Loads in kW and limits in MW\nmax,cost\n1,3\n", "several units"),
        ("Pmax,capacity,cost\n1,2,3\n", "given twice"),
        ("name,max,cost\na,1,3\nTotal,1,3\n", "totals"),
        ("max,cost curve\n1,2P + sin(P)\n", "not a polynomial"),
        ("max,cost_linear\n1,$3/h\n", "does not fit"),
        ("Studie 3\nLeistung;Preis\n1;2,5\n", "units.csv:2: unknown column 'Leistung', 'Preis'"),
    ],
)
def test_what_could_be_misread_is_refused(table, words):
    assert words in refusal(table)


def test_the_line_to_paste_settles_a_doubt():
    table = "max,a,b,c,Who: checks\n1,30,2,0.01,me\n"
    line = re.search("generators: {.*", refusal(table))[0]
    generator, _ = unit_of(table, ONE_BUS.replace("generators: units.csv", line))
    assert (generator.cost.constant, generator.cost.quadratic) == (30, 0.01)
    told = "{file: units.csv, columns: {Leistung (kW): max, Preis: cost_linear (€/kWh)}}"
    generator, _ = unit_of("Leistung (kW);Preis\n50;0,2\n", ONE_BUS.replace("units.csv", told))
    assert (generator.max, generator.cost.linear) == (0.05, 200)
    assert "has no column 'Preis'" in refusal("Leistung (kW),cost\n1,2\n", ONE_BUS.replace("units.csv", told))


def test_a_table_of_lines_in_matpowers_words():
    write("fbus,tbus,r,x,b,rateA,ratio,status\na,b,1,0.1,0,0,0,1\na,b,1,0.2,0,9,0,0\nb,c,1,0.3,0,7,0,1\n", "branch.csv")
    lines = load(write("buses: [a, b, c]\nlines: branch.csv\n", "grid.yaml")).lines
    assert [(x.start, x.reactance, x.limit) for x in lines] == [("a", 0.1, None), ("b", 0.3, 7)]
    with pytest.raises(TopologyError, match="under `lines`"):
        load(write("buses: [a, b, c]\nedges: branch.csv\n", "grid.yaml"))


def test_the_textbooks_problem_from_one_table():
    problem = reference.TEXTBOOK[0]
    rows = [f"{g['min']},{g['max']},{','.join(map(str, g['cost'].values()))}" for g in problem["generators"]]
    write("\n".join(["Pmin,Pmax,c0,c1,c2", *rows]), "units.csv")
    for command in ("solve", "simulate"):
        report = report_of(command, "units.csv", "--demand", 850)
        assert [b["output"] for b in report["buses"].values()] == pytest.approx(
            problem["published"]["outputs"], abs=0.06
        )
    assert report["buses"]["1"]["links"] == ["2", "3"]
    with pytest.raises(TopologyError, match="--demand"):
        load("units.csv")


@pytest.mark.parametrize(
    "costs",
    [None, "bus,c1,c2\n1,10,0.01\n3,5,0\n", "c1,c2\n10,0.01\n1,0\n5,0\n", "c1,c2\n10,0.01\n5,0\n"],
)
def test_costs_amend_a_case_with_or_without_its_offline_rows(costs):
    folder = reference.INPUTS / "other"
    table = write(costs, "costs.csv") if costs else str(folder / "costs.csv")
    report = solve(write({"case": str(folder / "costless.m"), "generators": table}))
    assert report["cost"] == pytest.approx(reference.expected("other")["costless"]["cost"])


def test_costs_that_do_not_line_up_are_refused():
    write("bus,c1\n1,10\n1,11\n3,5\n", "costs.csv")
    with pytest.raises(TopologyError, match="bus 1 is given 2 generators where the case has 1 in service"):
        load(write({"case": str(reference.INPUTS / "other/costless.m"), "generators": "costs.csv"}))


TWO = "buses: {a: {demand: 10, generators: [{max: 99, cost: {linear: 2}}]}, b: {demand: 30}}\nedges: [[a, b]]\n"


def profile(text):
    write(text, "day.csv")
    return load(write(TWO + "demand_profile: day.csv\n", "grid.yaml"))


@pytest.mark.parametrize(
    ("heading", "cells", "times"),
    [
        ("time", "5 65", [5, 65]),
        ("time (min)", "5 65", [300, 3900]),
        ("Hour", "1 2 4", [0, 3600, 10800]),
        ("time", "23:30 00:00 00:30", [0, 1800, 3600]),
        ("Time", "11:00AM 12:00PM 1PM", [0, 3600, 7200]),
        ("Date,Time", "31/1/2031,23:00 1/2/2031,00:00", [0, 3600]),
        ("date", "1/2/2031 1/3/2031 1/4/2031", [0, 86400, 172800]),
        ("Year,Month,Day,Period", "2020,1,1,23 2020,1,1,24 2020,1,2,1", [0, 3600, 7200]),
        ("", "2031-03-30T01:00+01:00 2031-03-30T03:00+02:00", [0, 3600]),
        ("timestamp", " ".join(f"2031-10-26T0{hour}:00" for hour in "1223"), [0, 3600, 7200, 10800]),
        ("timestamp", "47974.25 47974.2916666667 47975", [0, 3600, 64800]),
        ("date", "47974 47975", [0, 86400]),
        ("Date,Hour", "47974,23 47976,0", [0, 90000]),
        ("snapshot", "30001 30002", [0, 3600]),
    ],
)
def test_a_profiles_times(heading, cells, times):
    topology = profile("\n".join([f"{heading},b", *(f"{cell},1" for cell in cells.split())]))
    assert [step.at for step in topology.scenario] == times


@pytest.mark.parametrize(
    "text", ["hour,System demand (kW)\n0,20000\n", "hour,load_pu\n0,0.5\n", "t,Load a,b_mw\n0,5,15\n"]
)
def test_a_total_is_shared_out_by_the_buses_demands(text):
    assert {step.target: step.value for step in profile(text).scenario} == {"a": 5, "b": 15}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("date,b\n1/2/2031,1\n1/3/2031,1\n", "day or the month first"),
        ("hour,b,price\n0,1,3\n", "'price', which names no bus"),
        ("hour,b,total\n0,1,3\n", "beside columns"),
        ("hour,b\n0,1\nnoon,2\n", "day.csv:3: 'noon' is not a time"),
    ],
)
def test_a_profile_in_doubt_is_refused(text, words):
    with pytest.raises(TopologyError, match=words):
        profile(text)


def test_a_day_is_skipped_through_or_paced():
    day = profile("hour,total\n" + "".join(f"{hour},{20 + hour}\n" for hour in range(24)))
    report = simulate(day, record="day.mcap").report
    assert [stage["cost"] for stage in report["stages"]] == pytest.approx([40 + 2 * n for n in range(24)], rel=1e-4)
    assert kinds(report).count("skipped") == 23 and "lost" not in kinds(report)
    assert report["timing"]["ticks_due"] == report["timing"]["ticks_run"] < 100_000
    assert read_recording("day.mcap").report["events"] == report["events"]
    assert [stage["time"] for stage in simulate(day, pace=0.5).report["stages"][:3]] == [0.5, 1, 1.5]
    assert "skipped" not in cli("simulate", "grid.yaml", "--duration", 70, "--no-skip", "--period", 0.05).stdout


def workbook(*rows, merge=None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    if merge:
        book.active.merge_cells(merge)
    book.save("book.xlsx")
    return book


def rewritten(change):
    with zipfile.ZipFile("book.xlsx") as old:
        members = {name: old.read(name) for name in old.namelist()}
    with zipfile.ZipFile("book.xlsx", "w", zipfile.ZIP_DEFLATED) as new:
        for name, data in members.items():
            new.writestr(name, change(data) if name.endswith("sheet1.xml") else data)


def test_a_merged_value_holds_for_each_row_and_a_formula_needs_its_saved_value():
    workbook(["max", "cost"], [5, 2], ["=A2*2", None], merge="B2:B3")
    with pytest.raises(TopologyError, match="A3 has no saved value"):
        load("book.xlsx", demand=12)
    rewritten(lambda xml: re.sub(rb"</f><v ?/>|</f><v></v>", b"</f><v>10</v>", xml))
    assert solve(load("book.xlsx#sheet", demand=12))["cost"] == 24
    with pytest.raises(TopologyError, match="no such sheet"):
        load("book.xlsx#Units", demand=12)


def test_clock_cells_and_percentages_are_read_as_they_are_shown():
    book = workbook(["Time", "b"], [datetime.time(6), 20], [datetime.time(6, 15), -0.1])
    book.active["B3"].number_format = "0%"
    book.save("book.xlsx")
    topology = load(write(TWO + "demand_profile: book.xlsx\n", "grid.yaml"))
    assert [(step.at, step.value) for step in topology.scenario] == [(0, 20), (900, "-10%")]


@pytest.mark.parametrize(
    "change",
    [lambda xml: xml + b" " * (101 << 20), lambda xml: xml.replace(b"B2:B3", b"B2:XFD1048576")],
    ids=["bytes", "cells"],
)
def test_a_workbook_may_not_expand_without_bound(change):
    workbook(["max", "cost"], [5, 2], [5, None], merge="B2:B3")
    rewritten(change)
    assert Path("book.xlsx").stat().st_size < 200_000
    with pytest.raises(TopologyError, match="limit"):
        load("book.xlsx", demand=1)


def test_loads_on_a_bus_that_is_spelt_in_two_ways_are_refused():
    write("name,bus,p_set\ncranes,Harbour,4\nstore,HARBOUR,2\n", "loads.csv")
    with pytest.raises(TopologyError, match="'HARBOUR' looks like 'Harbour'"):
        load(write("buses: loads.csv\n", "grid.yaml"))


def test_a_bus_number_that_was_saved_as_a_float():
    write("bus,max,cost\n2.0,9,3\n", "units.csv")
    assert solve(write("buses: {2: {demand: 4}}\ngenerators: units.csv\n", "grid.yaml"))["cost"] == 12
