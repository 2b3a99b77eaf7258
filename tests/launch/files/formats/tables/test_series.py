"""Uneven rows, gaps and clock changes, units and zones in headings, and the keys that settle doubts."""

import random
import re
import shutil
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest
import reference
from gridfleet.launch import TopologyError, load, solve
from harness import write


def refusal(grid="grid.yaml", **options):
    with pytest.raises(TopologyError) as caught:
        load(grid, **options)
    return str(caught.value)


def offer_in(text):
    return re.search(r"forecast: (\[?\{.*\}\]?)", text)[1]


@pytest.mark.parametrize(("name", "right"), reference.expected("series").items(), ids=reference.expected("series"))
def test_a_look_alike_of_a_real_export(name, right):
    shutil.copytree(reference.INPUTS / "series" / name, ".", dirs_exist_ok=True)
    if words := right.get("refusal") or right.get("or_refusal"):
        error = refusal()
        assert re.search(words, error)
        if "forecast: {" not in error:
            return
        rest = Path("grid.yaml").read_text().partition("\n")[2]
        write(f"horizon: {{forecast: {offer_in(error)}}}\n{rest}", "grid.yaml")
    assert solve("grid.yaml")["plan"]["cost"] == pytest.approx(right["cost"], rel=1e-5)


def site(forecast="day.csv", more="", column="load"):
    house = f'{{demand: {{column: "{column}"}}, generators: [{{max: 1, cost: {{linear: 1}}}}]}}'
    return write(f"horizon: {{forecast: {forecast}{more and ', '}{more}}}\nbuses: {{a: {house}}}", "grid.yaml")


def kilowatts(grid, **options):
    forecast = load(grid, **options).buses["a"].day
    return pytest.approx([1000 * each for each in forecast.demand[: forecast.horizon.intervals]])


def hourly(heading, day, hours):
    """Each row's load is its place, from 1."""
    return f"{heading},load (kW)\n" + "".join(f"{day} {hour:02}:00,{n}\n" for n, hour in enumerate(hours, 1))


BERLIN = "timezone: Europe/Berlin"
OFFERS = {
    "lost rows, or changes": ("time,load (kW)\n00:00,1\n06:00,2\n18:00,3\n", "", [1] * 6 + [2] * 12 + [3] * 6),
    "two changes a day": ("time,load (kW)\n00:00,1\n06:00,2\n", "start: 2031-05-06 00:00, step: 6 h", [1, 2, 2, 2]),
    "no spring change": (hourly("time", "2031-03-30", range(5)), BERLIN, [1, 2, 3, 4, 5]),
    "no autumn change": (hourly("time", "2031-10-26", range(5)), BERLIN, [1, 2, 3, 4, 5]),
    "an unclear zone": (hourly("time (IST)", "2031-05-06", range(2)), BERLIN, [1, 2]),
    "day or month": (hourly("time", "06/05/2031", range(3)), "start: 2031-05-06 01:00, intervals: 2", [2, 3]),
    "registers": ("time,kind,load (kW)\n00:00,in,1\n00:00,out,7\n01:00,in,2\n01:00,out,8\n", "", [1, 2]),
    "two tables": ("time,load (kW)\n00:00,1\n01:00,2\nNext\ntime,load (kW)\n00:00,7\n01:00,8\n", "", [1, 2]),
    "one heading twice": ("time,load (kW),load (kW)\n00:00,7,1\n01:00,,2\n", "", [1, 2]),
    "another header": ("at,site\ntime,load\n,kW\n00:00,1\n01:00,2\n", "", [1, 2]),
    "a counter": ("time,load (kWh)\n00:00,5\n01:00,6\n02:00,8\n03:00,11\n", "", [1, 2, 3]),
    "thousands": ("time;load (W)\n00:00;950\n01:00;1.250\n", "", [0.95, 1.25]),
    "three decimals": ("time;load (kW)\n00:00;1,500\n01:00;2,250\n", "", [1.5, 2.25]),
    "both marks": ("time;load (W);price\n00:00;2.000;0,3\n01:00;1.250;0,3\n", "", [2, 1.25]),
    "a multiplier": ("time,load (kW x 1000)\n00:00,0.001\n01:00,0.002\n", "", [1, 2]),
    "two units": ("time,load (kW) (MW)\n00:00,0.001\n01:00,0.002\n", "", [1, 2]),
}


@pytest.mark.parametrize(("table", "more", "right"), OFFERS.values(), ids=OFFERS)
def test_each_line_that_a_refusal_offers_loads(table, more, right):
    write(table, "day.csv")
    line = offer_in(refusal(site(more=more))).replace("UNIT", "MW").replace('"?"', "counter").replace("MARK", "comma")
    assert kilowatts(site(line, more)) == right


@pytest.mark.parametrize(
    ("more", "right"),
    [("", [1, 2]), ("start: 2031-05-06 00:00", [1, 2]), ("intervals: 2, start: 2030-01-01 00:00", [1, 2])],
)
def test_each_key_of_the_horizon_that_a_refusal_offers_loads(more, right):
    write(hourly("time", "2031-05-06", range(4)).replace(",3", ",-"), "day.csv")
    key, value = re.search(r"`(intervals|start): (\w+)`", refusal(site(more=more))).groups()
    assert kilowatts(site(more=f"{re.sub(f', {key}.*', '', more)}{more and ', '}{key}: {value}")) == right


QUARTERS = "".join(f"{datetime(2031, 5, 6) + timedelta(minutes=15 * n)},{n}\n" for n in range(1, 97))


@pytest.mark.parametrize(
    ("first", "table", "right", "other"),
    [("time", QUARTERS, [5], [4]), ("time (CET)", "2031-07-06 00:00,1\n2031-07-06 01:00,2\n", [2], [1])],
    ids=["stamps", "timezone"],
)
def test_the_line_that_a_note_offers_gives_the_other_reading(first, table, right, other):
    write(f"{first},load (kW)\n{table}", "day.csv")
    more = f"{BERLIN}, intervals: 1, start: {table[:10]} 01:00"
    assert kilowatts(site(more=more)) == right
    assert kilowatts(site(offer_in(load("grid.yaml").notes[0]), more)) == other


@pytest.mark.parametrize(
    ("heading", "scale"),
    [
        ("load [kW] incl. losses", 1),
        ("load (kW, mean)", 1),
        ("load kWh (import)", 4),
        ("load (Wh) L1", 0.004),
        ("load (5 kW heat pump) in W", 0.001),
        ("load (kWh per day)", None),
        ("load (1000 kWh) net", None),
        ("load (kVA) mean", None),
        ("load (kW/m²) mean", None),
        ("load (MJ) total", None),
        ("load (€/kWh) gross", None),
        ("load (kW) in thousands", None),
        ("load (10 kW heat pump) in W", 0.001),
        *[(f"load ({unit})", None) for unit in ("0.1 kW", "100 W", "10 Wh", "A", "V", "m³", "BTU", "kvarh", "кВт")],
    ],
)
def test_a_unit_in_a_heading_is_used_or_refused(heading, scale):
    write(f'time,"{heading}"\n00:00,3\n00:15,2\n', "day.csv")
    grid = site(column=heading)
    assert kilowatts(grid) == [3 * scale, 2 * scale] if scale else "in doubt" in refusal(grid)


@pytest.mark.parametrize(
    ("heading", "price"),
    [("price (ct/kWh incl. 19 % VAT)", 200), ("price (ct) per kWh", 200), ("price [EUR/MWh] DE-LU", 20)]
    + [(f"price ({coin}/kWh)", 200) for coin in ("c€", "gr", "snt", "GBp")]
    + [('"price (ct/kWh, inkl. 19% MwSt)"', 200), ("price (inkl. MwSt)", 20)],
)
def test_words_beside_a_prices_unit_are_harmless(heading, price):
    write(f"time,{heading}\n00:00,20\n01:00,20\n", "day.csv")
    grid = {"horizon": {"forecast": "day.csv"}, "buses": {"a": {"connection": {"buy": {"column": "price"}}}}}
    assert load(write(grid)).buses["a"].generators[0].cost.linear == price


@pytest.mark.parametrize("unit", ["(ct)", "(p)", "per kWh (p)", "(Rp./kWh)", "(mills/kWh)", "(1/100 €/kWh)"])
def test_a_price_in_a_coin_that_is_unknown_or_for_no_amount_is_refused(unit):
    write(f"time,price {unit}\n00:00,20\n01:00,20\n", "day.csv")
    grid = "horizon: {forecast: %s}\nbuses: {a: {connection: {buy: {column: price " + unit + "}}}}"
    line = offer_in(refusal(write(grid % "day.csv", "grid.yaml"))).replace("UNIT", "ct/kWh")
    assert load(write(grid % line, "grid.yaml")).buses["a"].generators[0].cost.linear == 200


@pytest.mark.parametrize(
    ("heading", "hour"),
    [
        *[(heading, 10) for heading in ("time (UTC)", "HourUTC", "All times are in UTC\ntime", "time GMT")],
        *[(heading, 11) for heading in ("time (UTC+1)", "time (GMT/BST)", "time [Europe/Lisbon]", "Time (WET/WEST)")],
        *[(heading, 12) for heading in ("time", "Zeit (MEZ/MESZ)", "MTU (CET/CEST)", "local time")],
        ("time (EET/EEST)", 13),
        ("datetime_beginning_ept", 6),
        ("time (UTC-05:00)", 5),
        *[(heading, 10) for heading in ("time_z", "Export (UTC)\ntime", "Time (Greenwich Mean Time GMT)")],
        *[(heading, 11) for heading in ("time (+01:00)", "time +0100", "time (London)")],
        *[(heading, 12) for heading in ("Exported at 10:00 UTC\ntime", "Time (Start)", "start_DT", "time (LT)")],
        ("time ET", 6),
    ],
)
@pytest.mark.parametrize("day", ["2031-07-01", ""])
def test_a_zone_in_a_heading_is_used(heading, hour, day):
    write(hourly(heading, day, range(24)), "day.csv")
    assert kilowatts(site(more=f"{BERLIN}, start: 2031-07-01 12:00, intervals: 1")) == [hour + 1]


@pytest.mark.parametrize(
    "heading",
    [
        *("time (Eastern)", "Time (Pacific Standard Time)", "time (local standard time)", "Zeit (Winterzeit)"),
        *("time (CET no DST)", "time HKT", "time (UTC+5.5)", "time (GMT+5.5)", "time (europe/london)"),
        "Time zone: Central\ntime",
    ],
)
def test_a_zone_that_is_not_sure_is_refused_where_it_matters(heading):
    write(hourly(heading, "2031-07-01", range(3)), "day.csv")
    assert "names no one time zone" in refusal(site(more="start: 2031-07-01 00:00, intervals: 1"))
    assert kilowatts(site()) == [1, 2, 3]


@pytest.mark.parametrize(("days", "gaps", "known"), [(1, ((0, 24),), 48), (-1, (), 0), (-40, (), 0)])
def test_a_running_site_takes_a_table_of_tomorrow_or_of_the_past(days, gaps, known):
    write(hourly("time", f"{datetime(2031, 5, 6) + timedelta(days):%F}", range(24)), "day.csv")
    grid = site(more="timezone: UTC, start: 2031-05-06 00:00")
    assert "the start; give another table" in refusal(grid)
    assert kilowatts(grid, stand_ins=True) == list(range(1, 25))
    given = load(grid, stand_ins=True)
    assert given.buses["a"].day.coverage("demand") == (known, gaps) and "day.csv: it" in given.notes[0]
    assert load(grid, start="now").buses["a"].demand > 0


def test_a_loggers_stamps_may_stray_by_seconds():
    write("time,load (kWh)\n09:59:59,1\n10:15:02,3\n10:30:00,2\n10:45:01,4\n", "day.csv")
    assert kilowatts(site()) == [4, 12, 8, 16]


def test_where_takes_several_values_and_an_offer_keeps_them():
    write("time,kind,load (kW)\n00:00,Nuit,1\n00:00,out,inf\n06:00,E\u0301te\u0301,2\n18:00,nuit,3\n", "day.csv")
    line = offer_in(refusal(site("{file: day.csv, where: {Kind: [nuit, Été]}}")))
    assert kilowatts(site(line)) == [1] * 6 + [2] * 12 + [3] * 6


def test_the_line_that_is_offered_for_one_of_several_tables_keeps_the_others():
    write(OFFERS["registers"][0], "day.csv")
    write("time,sun (kW)\n00:00,3\n01:00,4\n", "sun.csv")
    line = offer_in(refusal(site("[day.csv, {file: sun.csv, timezone: UTC}]", "timezone: UTC")))
    assert kilowatts(site(line, "timezone: UTC")) == [1, 2]
    assert kilowatts(site(line, "timezone: UTC", column="sun")) == [3, 4]


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        *[(heading, 2) for heading in ("Zeit (Intervallende)", "Eindtijd", "Sluttid", "Ended at", "valid to (CEST)")],
        ("Timestamps mark the end of each interval\ntime", 2),
        *[(heading, 1) for heading in ("Time (converted to local)", "Report for the period ending in July\ntime")],
    ],
)
def test_a_heading_or_a_title_says_that_times_are_ends(heading, row):
    write(hourly(heading, "2031-07-01", range(10, 14)), "day.csv")
    assert kilowatts(site(more=f"{BERLIN}, start: 2031-07-01 10:00, intervals: 1")) == [row]


def test_ends_are_never_turned_into_starts_by_stamps_change():
    write(hourly("end", "2031-07-01", [10, 11, 12, 14, 15]), "day.csv")
    more = f"{BERLIN}, start: 2031-07-01 10:00, intervals: 5"
    assert "stamps" not in refusal(site(more=more))
    assert kilowatts(site("{file: day.csv, stamps: change}", more)) == [2, 3, 4, 4, 5]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("mark", [",", " "])
def test_a_midnight_after_its_own_evening_ends_that_day(order, mark):
    rows = [f"2031-07-0{1 + n // 24}{mark}{(n + 1) % 24:02}:00,{n}\n" for n in range(48)]
    write(f"date{mark}end,load (kW)\n" + "".join(rows[::order]), "day.csv")
    assert kilowatts(site(more=f"{BERLIN}, start: 2031-07-01 00:00, intervals: 48")) == list(range(48))


@pytest.mark.parametrize("ends", [[1, 2, 3, 3, 4, 5], [1, 2, 2, 3, 4, 5]], ids=["before", "after"])
def test_an_end_at_the_change_of_the_clocks_may_be_stamped_by_either_clock(ends):
    write(hourly("end", "2031-10-26", ends), "day.csv")
    assert kilowatts(site(more=f"{BERLIN}, start: 2031-10-26 00:00, intervals: 6")) == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize(
    ("heading", "cell", "footer", "row"),
    [("offset", "+00:00", "", 1), ("UTC offset", "+0100", "", 2), ("meter", "a", "All times are UTC\n", 1)],
)
def test_a_column_or_a_footer_may_give_the_zone(heading, cell, footer, row):
    rows = "".join(f"2031-07-01 {9 + n}:00,{cell},{n}\n" for n in range(1, 5))
    write(f"time,{heading},load (kW)\n{rows}{footer}", "day.csv")
    assert kilowatts(site(more=f"{BERLIN}, start: 2031-07-01 12:00, intervals: 1")) == [row]


def test_commas_may_group_thousands_and_a_column_is_told_by_its_name_alone():
    write('time,load (Wh)\n00:00,950\n01:00,"1,250"\n02:00,"2,250.5"\n', "day.csv")
    assert kilowatts(site("{file: day.csv, decimal: point, columns: {load: counter}}")) == [0.3, 1.0005]


def test_a_loggers_minus_9999_is_a_gap():
    write("time,load (kW)\n00:00,1\n01:00,-9999\n02:00,4\n", "day.csv")
    assert "has a gap, -9999" in refusal(site())


def test_an_infinite_cell_is_refused():
    write("time,load\n00:00,1\n01:00,inf\n02:00,0.5\n03:00,0\n", "day.csv")
    assert "day.csv:3" in refusal(site())


def test_a_table_may_change_its_step_and_its_history_keeps_its_gaps():
    minutes = [*range(0, 1440, 60), *range(1440, 2880, 15)]
    rows = [f"{datetime(2031, 5, 6) + timedelta(minutes=m)},{'' if m == 60 else 0.25}\n" for m in minutes]
    write("time,load (kWh)\n" + "".join(rows), "day.csv")
    grid = site(more="timezone: UTC, start: 2031-05-06 23:00, intervals: 6")
    assert kilowatts(grid) == [0.25] * 4 + [1, 1]
    history = load(grid).origins["a"]["demand"].history
    assert history.means(history.start, 3600, 3) == [0.00025, None, 0.00025]


ZONE = ZoneInfo("Europe/Berlin")
CLOCKS = {  # a zone, what the heading says of it, the table's key for it, and how a time is written
    "local": (ZONE, "", "", "%d.%m.%Y %H:%M"),
    "offsets": (ZONE, "", "", "%Y-%m-%dT%H:%M:%S%z"),
    "utc": (UTC, " (UTC)", "", "%Y-%m-%d %H:%M"),
    "eastern": (ZoneInfo("Europe/Helsinki"), " (EET/EEST)", "", "%Y/%m/%d %H:%M"),
    "standard": (ZoneInfo("Etc/GMT-1"), " (UTC+1)", "", "%m/%d/%Y %I:%M %p"),
    "told": (ZoneInfo("Europe/London"), "", ", timezone: Europe/London", "%Y-%m-%d %H:%M:%S"),
}


def export(rng, rows):
    """Rows of a start, an end and kW, in a random mixture of forms. Returns the table, and its keys."""
    zone, words, keys, form = CLOCKS[rng.choice(list(CLOCKS))]
    shape = rng.choice(["start", "end", "told end", "range", "both", "changes"])
    if shape in ("range", "both", "changes") and rng.random() < 0.7:  # rows that are alike become one
        merged = []
        for start, end, power in rows:
            joins = merged and merged[-1][1:] == (start, power) and end < rows[-2][0]
            merged.append((merged.pop()[0] if joins else start, end, power))
        rows = merged
    keys += {"told end": ", stamps: end", "changes": ", stamps: change"}.get(shape, "")
    unit, scale = rng.choice([("kW", 1), ("W", 1e3), ("MW", 1e-3), ("kWh", 1), ("Wh", 1e3)])
    heading = rng.choice(["load ({})", "load [{}] measured", "load ({} net)", "load {}"]).format(unit)
    times = {"end": ["end"], "both": ["from", "to"]}.get(shape, ["time"])
    table = []
    for start, end, power in rows:
        a, b = (each.astimezone(zone).strftime(form) for each in (start, end))
        cells = {"end": [b], "told end": [b], "range": [f"{a} - {b}"], "both": [a, b]}.get(shape, [a])
        hours = (end - start).total_seconds() / 3600 if unit.endswith("h") else 1
        table.append([*cells, rng.choice(["", "-", "n/a"]) if power is None else f"{power * hours * scale:.10f}"])
    if form.startswith("%Y") and "z" not in form and shape == "start" and rng.random() < 0.5:
        table.sort(key=lambda cells: cells[0])
    elif rng.random() < 0.3:
        table.reverse()
    if rng.random() < 0.2 and shape != "changes":  # a row is lost, where it may be needed
        del table[rng.randrange(len(table))]
    header = [*(time + words for time in times), heading]
    if rng.random() < 0.25:
        header.append("Register")
        table = [row for cells in table for row in ([*cells, "in"], [*cells[:-1], "9", "out"])]
        keys += ", where: {Register: in}" * (rng.random() < 0.8)
    mark = rng.choice(",;\t")
    lines = ["Meter export", ""] * (rng.random() < 0.3) + [mark.join(cells) for cells in (header, *table)]
    return "\n".join(lines) + "\n", keys


@pytest.mark.parametrize("seeds", [range(60), pytest.param(range(60, 1000), marks=pytest.mark.slow)], ids=str)
def test_a_series_in_any_mixture_of_forms_is_read_rightly_or_refused(seeds):
    read = 0
    for seed in seeds:
        rng = random.Random(seed)
        step = timedelta(minutes=rng.choice([15, 30, 60]))
        first = datetime(2031, *rng.choice([(3, 29), (10, 25), (7, 14)]), rng.choice([12, 18, 22]), tzinfo=UTC)
        powers = []
        while len(powers) * step < timedelta(hours=20):
            powers += [rng.randint(1, 500) / 100] * rng.choice([1, 1, 2, 5])
        begins = rng.randint(2, 8)
        count = rng.randint(4, len(powers) - begins - 4)
        for outside in rng.sample([0, 1, -1, -2], rng.choice([0, 0, 2])):
            powers[outside] = None
        table, keys = export(rng, [(first + n * step, first + (n + 1) * step, p) for n, p in enumerate(powers)])
        write(table, "day.csv")
        more = f"{BERLIN}, step: {step.seconds}, intervals: {count}, start: {(first + begins * step).isoformat()}"
        try:
            assert kilowatts(site(f"{{file: day.csv{keys}}}", more)) == powers[begins : begins + count], (seed, table)
            read += 1
        except TopologyError as error:
            print(seed, error)
    print(read, "were read")
    assert read > 0.7 * len(seeds)
