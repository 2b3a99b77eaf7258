"""Tariffs and meter exports as they come. Each is read rightly, or refused with its cause."""

import datetime
import random
import re
import shutil
from pathlib import Path
from zoneinfo import ZoneInfo

import openpyxl
import pytest
import reference
from gridfleet.launch import TopologyError, load, solve
from harness import write

WORDS = {
    "start_end_step_clash": "3600 s, but the forecast's rows are 900 s apart",
    "two_currencies": "SEK and EUR",
    "missing_hour_with_offsets": "day.csv:4: this row comes 120 min after",
    "error_in_one_column": "day.csv:4: this row is empty, which leaves a gap",
    "bare_price_column": "column 'price' has no unit and was read as per MWh",
    "bare_pv_column": "column 'pv_power' has no unit and was read as MW",
    "export_above_import": "imports and exports at once; if both go through one meter, describe it as a `connection`",
    "soc_as_fraction": "read as 0.5 MWh; if it is a share",
}


def cost(grid="grid.yaml"):
    report = solve(grid)
    assert report["state"] == "settled"
    return report.get("plan", report)["cost"]


def refusal(grid="grid.yaml"):
    with pytest.raises(TopologyError) as caught:
        load(grid)
    assert all(len(str(fault)) <= 3 * 80 for fault in caught.value.faults), caught.value
    return str(caught.value)


def paste(error):
    """Put the line that an error offers in place of the topology's own."""
    line = re.search(r"(\w+): {file: .*", error)
    write(re.sub(rf"(?m)^{line[1]}: .*", lambda _: line[0], Path("grid.yaml").read_text()), "grid.yaml")
    return line[0]


@pytest.mark.parametrize(("name", "right"), reference.expected("exports").items(), ids=reference.expected("exports"))
def test_a_look_alike_of_a_real_export(name, right):
    shutil.copytree(reference.INPUTS / "exports" / name, ".", dirs_exist_ok=True)
    if name == "paste_ignores_demand":
        assert "ignore" not in paste(refusal())
    if "refuse" in right:
        assert WORDS[name] in refusal()
    elif "note" in right:
        assert WORDS[name] in " ".join(load("grid.yaml").notes)
    else:
        assert cost() == pytest.approx(right["cost"], rel=1e-5)


UNITS = "demand: 10\ngenerators: units.csv\n"


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ("Pmax,Heat rate (Btu/kWh),Fuel Price $/MMBTU,VOM\n50,8000,3,2\n", 260),
        ("Pmax,heat_rate_gj_per_mwh,Fuel price (€/GJ)\n50,9,4\n", 360),
        ("Pmax,Heat rate (MMBtu/MWh),Fuel price ($/GJ),Variable cost\n50,10,2,1\n", 10 * (20 * 1.055056 + 1)),
        ("Pmax,Fuel cost ($/MWh),Var O&M ($/MWh)\n50,20,3\n", 230),
        ("Pmax,cost,Q (MVAr),q_var\n50,7,1,1\n", 70),
    ],
)
def test_a_cost_in_parts(table, expected):
    write(table, "units.csv")
    assert cost(write(UNITS, "grid.yaml")) == pytest.approx(expected)


@pytest.mark.parametrize(
    "table",
    [
        "Pmax,Fuel ($/MWh)\n50,20\n",
        "Pmax,Running cost var\n50,20\n",
        "Pmax,Kosten\n50,20\n",
        "Pmax,HeatRate\n50,8\n",
        "Pmax,VOM\n50,8\n",
        "Pmax,cost,HeatRate,FuelCost\n50,30,8,3\n",
        "Pmax,cost,marginal cost\n50,1,2\n",
        "Pmax,cost (kWh)\n50,2\n",
    ],
)
def test_the_line_that_an_error_offers_never_drops_a_cost(table):
    write(table, "units.csv")
    assert "ignore" not in paste(refusal(write(UNITS, "grid.yaml")))
    assert "is no meaning for" in refusal()


SITE = """\
horizon: {{forecast: {forecast}{more}}}
buses:
  home:
    demand: {{column: load}}
    generators: [{{max: 100 kW, cost: {{linear: {{column: price{plus}}}}}}}]
    batteries: [{{power: 2 kW, energy: 4 kWh, initial: 0}}]
"""


def site(forecast="day.csv", more="", plus=""):
    return write(SITE.format(forecast=forecast, more=more, plus=plus), "grid.yaml")


def test_tables_are_joined_by_time_and_a_fee_is_added():
    write(
        "end,load (kWh)\n" + "".join(f"2031-05-06T{2 + n // 2:02}:{n % 2 * 30:02}+02:00,1\n" for n in range(1, 6)),
        "a.csv",
    )
    write("Time (UTC),price_ct_kwh\n2031-05-06 01:00,30\n2031-05-06 00:00,10\n2031-05-05 23:00,99\n", "b.csv")
    # From 00:00 to 02:00 UTC, 2 kW are used. The battery buys the second hour's too, at 10 + 5 cents.
    assert cost(site("[a.csv, b.csv]", plus=", plus: 0.05 €/kWh")) == pytest.approx(4 * 0.15)
    write("time,price (€/kWh)\n2032-01-01 00:00,1\n2032-01-01 01:00,1\n", "b.csv")
    assert "covers none of the time" in refusal()


def test_a_rising_counter_is_asked_about():
    write("time,load (kWh),price (€/kWh)\n" + "".join(f"0{n}:00,{500 + n * n},1\n" for n in range(5)), "day.csv")
    assert "may be a meter's counter" in refusal(site())
    assert cost(site("{file: day.csv, columns: {load (kWh): counter}}")) == pytest.approx(16)


@pytest.mark.parametrize(
    ("day", "hours", "zone", "right"),
    [
        ("2031-10-26", [0, 1, 2, 2, 3, 4], "Europe/Berlin", True),
        ("2031-10-26", [0, 1, 2, 3, 4, 5], "Europe/Berlin", False),
        ("2031-03-30", [0, 1, 3, 4, 5, 6], "Europe/Berlin", True),
        ("2031-03-30", [0, 1, 3, 4, 5, 6], "America/New_York", False),
        ("2031-03-30", [0, 1, 2, 3, 4, 5], "Europe/Berlin", False),
        ("2031-03-23", [0, 1, 3, 4, 5, 6], None, False),  # a Sunday in spring, on which no clocks change
    ],
)
def test_the_clocks_change_only_where_the_zone_says(day, hours, zone, right):
    write("time,load (kW),price (€/kWh)\n" + "".join(f"{day} 0{hour}:00,1,1\n" for hour in hours), "day.csv")
    grid = site(more=f", timezone: {zone}" if zone else "")
    assert cost(grid) == pytest.approx(6) if right else re.search("gap|skip this time", refusal(grid))


@pytest.mark.parametrize("cell", ["", '""', "#N/A", "#DIV/0!", "NaN"])
def test_a_missing_value_never_shortens_the_day(cell):
    write(f"load (kW)\n2\n3\n{cell}\n5\n", "day.csv")
    grid = "horizon: {forecast: day.csv, step: 1 h}\nbuses: {a: {demand: load, generators: [{max: 1}]}}"
    assert "day.csv:4" in refusal(write(grid, "grid.yaml"))


def test_what_a_workbook_hides_or_has_broken():
    book = openpyxl.Workbook()
    for row in (["bus", "demand"], ["a", 1], ["b", 2]):
        book.active.append(row)
    book.active.row_dimensions[3].hidden = True
    (old := book.create_sheet("old")).append(["bus"])
    old.sheet_state = "hidden"
    book.save("book.xlsx")
    topology = load(write("buses: book.xlsx\nedges: [[a, b]]", "grid.yaml"))
    assert list(topology.buses) == ["a", "b"] and sum("hidden" in note for note in topology.notes) == 2
    book.active["A3"] = "#REF!"
    book.save("book.xlsx")
    assert "book.xlsx:3: column 'bus' holds #REF!" in refusal()


def test_a_bare_limit_on_a_site_in_kilowatts_gets_a_note():
    grid = "buses: {a: {generators: [{max: 150 kW}]}, b: {demand: 20 kW}}\nlines: [{from: a, to: b, limit: 45}]"
    assert "limit of line a–b has no unit and was read as MW" in " ".join(load(write(grid, "grid.yaml")).notes)


def test_a_table_past_the_limit_is_refused_unread():
    write("time,load,price\n" + "x,y,z\n" * 1_101_000 + '"never closed' + "x" * 200_000, "day.csv")
    assert "limit of 1,100,000 rows" in refusal(site())


@pytest.mark.parametrize("demand", [1e-6, 1e-3, 1, 1e4])
@pytest.mark.parametrize("size", [99_999, 1e9])
def test_any_mix_of_sizes_solves(demand, size):
    home = {"demand": [demand, 3 * demand], "batteries": [{"power": size, "energy": size, "initial": size / 2}]}
    grid = {
        "horizon": {"step": "1 h", "intervals": 2},
        "buses": {"grid": {"generators": [{"max": size, "cost": {"linear": [10, 30]}}]}, "home": home},
        "lines": [{"from": "grid", "to": "home", "limit": size}],
    }
    assert cost(write(grid)) == pytest.approx(40 * demand, rel=1e-6)
    # In the first hour all that is left of the line is sold, at 20 for 10.
    grid["buses"]["home"] = {"demand": demand, "generators": [{"min": -size, "max": 0, "cost": {"linear": 20}}]}
    assert cost(write(grid)) == pytest.approx(20 * demand - 10 * size + 30 * demand, rel=1e-6)


BERLIN = ZoneInfo("Europe/Berlin")
TIMES = {
    "iso": lambda a, b: a.isoformat(),
    "utc": lambda a, b: a.astimezone(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ"),
    "local": lambda a, b: a.strftime("%d.%m.%Y %H:%M"),
    "american": lambda a, b: a.strftime("%m/%d/%Y %I:%M %p"),
    "clock": lambda a, b: a.strftime("%H:%M"),
    "ending": lambda a, b: b.strftime("%H:%M").replace("00:00", "24:00"),
    "range": lambda a, b: f"{a:%H:%M} - {b:%H:%M}",
    "dated range": lambda a, b: f"{a:%d.%m.%Y %H:%M} - {b:%d.%m.%Y %H:%M} (CEST)",
    "seconds": lambda a, b: f"{a.timestamp():.0f}",
    "milliseconds": lambda a, b: f"{a.timestamp() * 1000:.0f}",
    "compact": lambda a, b: a.strftime("%Y%m%d%H%M"),
    "serial": lambda a, b: f"{(a.replace(tzinfo=None) - datetime.datetime(1899, 12, 30)).total_seconds() / 86400:.8f}",
}


def export(rng, starts, step, loads, prices):
    """The day in a random mixture of forms. Loads are in kW, and prices in €/kWh."""
    load_unit, load_scale = rng.choice([("kW", 1), ("W", 1e3), ("MW", 1e-3), ("kWh", step.seconds / 3600)])
    price_unit, price_scale = rng.choice([("€/kWh", 1), ("EUR/MWh", 1e3), ("ct/kWh", 100)])
    where, form = rng.choice(["heading", "row", "title", "column", "cell"]), TIMES[rng.choice(list(TIMES))]
    columns = {
        rng.choice(["time", "start", "valid_from", "Zeit", "ds", "MTU"]): [form(a, a + step) for a in starts],
        "load": [f"{load * load_scale:.9f}" for load in loads],
        "price": [f"{price * price_scale:.9f}" for price in prices],
    }
    units = dict(zip(columns, ["", load_unit, price_unit], strict=True))
    if rng.random() < 0.3:
        columns["valid_to"], units["valid_to"] = [(a + step).isoformat() for a in starts], ""
    table = []
    for name in rng.sample(list(columns), len(columns)):
        unit = units[name]
        cells = [f"{cell} {unit}".strip() if where == "cell" else cell for cell in columns[name]]
        table.append((f"{name} ({unit})" if unit and where == "heading" else name, unit, cells))
        table += [("unit", "", [unit] * len(cells))] * bool(unit and where == "column")
    rows = list(zip(*(cells for _, _, cells in table), strict=True))[:: rng.choice([1, -1])]
    rows = [[name for name, _, _ in table], *[[unit for _, unit, _ in table]] * (where == "row"), *rows]
    rows += [["Total", *["1"] * (len(table) - 1)]] * (rng.random() < 0.2)
    mark = rng.choice(",;\t")
    lines = [
        mark.join(re.sub(r"^(\d+)\.(\d+)\b(?!\.)", r"\1,\2", c) if mark == ";" else c for c in row) for row in rows
    ]
    if rng.random() < 0.15:  # a row is lost, which must not go unseen
        del lines[rng.randrange(4, len(lines) - 3)]
    lines = [f"Load in {load_unit} and prices in {price_unit}"] * (where == "title") + lines
    return "\n".join(["```csv", *lines, "```"] if rng.random() < 0.2 else lines) + "\n"


@pytest.mark.slow
def test_a_day_in_any_mixture_of_forms_has_its_own_cost_or_is_refused():
    read = 0
    for seed in range(300):
        rng = random.Random(seed)
        step, count = datetime.timedelta(minutes=rng.choice([15, 30, 60])), rng.randint(10, 24)
        first = datetime.datetime(2031, 5, rng.randint(1, 28), rng.choice([0, 18]), tzinfo=BERLIN)
        starts = [first + n * step for n in range(count)]
        loads, prices = ([round(rng.uniform(0.1, high), 2) for _ in starts] for high in (5, 0.5))
        rows = (f"{a:%Y-%m-%d %H:%M},{load},{price}\n" for a, load, price in zip(starts, loads, prices, strict=True))
        write("time,load (kW),price (€/kWh)\n" + "".join(rows), "day.csv")
        clean = cost(site())
        text = Path(write(export(rng, starts, step, loads, prices), "day.csv")).read_text()
        try:
            assert cost() == pytest.approx(clean, rel=1e-6), text
            read += 1
        except TopologyError as error:
            print(seed, error)
    assert read > 230
