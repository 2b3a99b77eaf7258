"""How the time and memory to load a forecast table grow with its rows. Each is loaded by a new process."""

import subprocess
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

GRID = """\
horizon: {forecast: year.csv, start: 2031-01-01 00:00, timezone: Europe/Berlin, step: 15 min}
buses: {house: {demand: {column: load}, connection: {buy: {column: price}}}}
"""
LOAD = """
import resource, sys, time
from gridfleet.launch import TopologyError, load
load("village")
def megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
before, began, outcome = megabytes(), time.process_time(), "loaded"
try:
    load("year.yaml")
except TopologyError:
    outcome = "refused"
print(outcome, time.process_time() - began, megabytes() - before)
"""
SIZES = {"a year of quarter-hours": (35_040, 15), "a quarter of minutes": (131_400, 1)}
SIZES |= {"a year of minutes": (525_600, 1), "three years of minutes": (1_576_800, 1)}


def long_tables(cases: Path) -> None:
    zone = ZoneInfo("Europe/Berlin")
    first = datetime(2030, 12, 31, 23, tzinfo=UTC)
    Path("year.yaml").write_text(GRID)
    print(f"{'':24}{'rows':>10}{'':9}{'CPU s':>7}{'MB':>6}{'µs a row':>10}{'B a row':>9}")
    for name, (rows, minutes) in SIZES.items():
        with open("year.csv", "w") as file:
            file.write("time,load (kW),price (EUR/MWh)\n")
            for row in range(rows):
                local = (first + timedelta(minutes=minutes * row)).astimezone(zone)
                file.write(f"{local.isoformat(' ')[:16]},{row * 7919 % 5000 / 1000},{row // 60 * 31 % 20000 / 100}\n")
        outcome, *figures = subprocess.check_output([sys.executable, "-P", "-c", LOAD], text=True).split()
        seconds, megabytes = map(float, figures)
        each = f"{seconds / rows * 1e6:10.1f}{megabytes / rows * 1e6:9.0f}"
        print(f"{name:24}{rows:10,}{outcome:>9}{seconds:7.1f}{megabytes:6.0f}{each}", flush=True)


PARTS = {"tables": long_tables}
