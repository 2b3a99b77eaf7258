"""A ledger of version 1. It must open whole for good, so never regenerate it."""

import csv
import shutil
from pathlib import Path

import pytest
from gridfleet.launch import read_ledger
from harness import cli, report_of

SAMPLE = Path(__file__).parent / "1/ledger"
WH = 1e-6


@pytest.fixture
def kept():
    """A house that took 3.6 kW from 23:55 to 00:10, at 100, 400 and 200 for each MWh, and was off in the middle."""
    return shutil.copytree(SAMPLE, Path("kept"))


def test_it_opens_whole(kept):
    report = read_ledger(kept, intervals=True)
    first, gap, last = report["intervals"]
    assert [day["day"] for day in report["days"]] == ["2031-05-06", "2031-05-07"]
    assert (first["start"], first["buy"], last["buy"]) == ("2031-05-06T23:55:00+02:00", 100, 200)
    assert (gap["missing"], gap["cost"]) == (300, None)
    for row in first, last:
        battery = row["assets"]["house/battery/1"]
        used = row["import"] - row["export"] + battery["given"] - battery["taken"]
        assert used == pytest.approx(row["metered"] * WH, rel=0.01)
        assert row["cost"] == pytest.approx(row["import"] * row["buy"] + 20 * battery["given"])
    assert report["names"] == {"house/battery/1": "cellar"}


@pytest.mark.slow
def test_the_command_shows_days_and_writes_intervals(kept):
    text = cli("ledger", kept, "-o", "rows.csv").stdout
    assert "2031-05-07" in text and "cellar" in text and "5 min" in text
    with open("rows.csv", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [row["cost"] == "" for row in rows] == [False, True, False]
    assert float(rows[2]["cost"]) == pytest.approx(report_of("ledger", kept, "--from", "2031-05-07")["cost"])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"folder": "nowhere"}, "there is no folder"),
        ({"folder": "."}, "has no ledger; a site keeps one"),
        ({"bus": "hose"}, "house"),
        ({"start": "May"}, "is no date"),
        ({"start": "2031-05-07", "end": "2031-05-07"}, "must come before"),
    ],
)
def test_a_refusal_says_what_to_do(kept, options, words):
    with pytest.raises(ValueError, match=words):
        read_ledger(**{"folder": kept} | options)
