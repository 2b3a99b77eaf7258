"""A horizon's day, exported."""

import csv
from pathlib import Path

from gridfleet.launch import simulate
from gridfleet.launch.recordings import day, figures
from harness import write


def test_a_dated_day_has_local_times_and_counts_hours_from_its_first_row():
    horizon = {"start": "2031-10-26 01:00", "timezone": "Europe/Berlin", "step": "1 h", "intervals": 4}
    house = {"demand": [1, 2, 3, 4], "connection": {"import": 9, "buy": 30}}
    simulate(write({"horizon": horizon, "buses": {"house": house}}), duration=1, record="day.mcap")
    text = day.export([figures.read(Path("day.mcap"), (0, 1), lambda _: None)], None).decode("utf-8-sig")
    rows = [
        (row["start"][:13], row["start"][-6:], row["hour"], row["demand house"])
        for row in csv.DictReader(text.splitlines())
    ]
    assert rows == [
        ("2031-10-26T01", "+02:00", "0.0", "1.0"),
        ("2031-10-26T02", "+02:00", "1.0", "2.0"),
        ("2031-10-26T02", "+01:00", "2.0", "3.0"),
        ("2031-10-26T03", "+01:00", "3.0", "4.0"),
    ]
