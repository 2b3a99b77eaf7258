from pathlib import Path

import pytest
from gridfleet.broker.discovery import advertise, locate


def test_only_what_still_runs_is_found_and_no_other_file_is_touched(monkeypatch):
    monkeypatch.setenv("GRIDFLEET_RUNTIME_DIR", ".")
    Path("grid.json").write_text("{}")
    with advertise("mqtt://127.0.0.1:5", "lab"):
        assert locate(None, None) == ("mqtt://127.0.0.1:5", "lab")
        (entry,) = set(Path().iterdir()) - {Path("grid.json")}
        left_by_a_crash = entry.read_bytes()
    entry.write_bytes(left_by_a_crash)
    assert locate(None, None) == ("mqtt://127.0.0.1:1883", None)
    assert list(Path().iterdir()) == [Path("grid.json")]


@pytest.mark.parametrize(("given", "found"), [(None, "theirs"), ("mine", "mine")])
def test_an_option_beats_the_environment(monkeypatch, given, found):
    monkeypatch.setenv("GRIDFLEET_FLEET", "theirs")
    assert locate("mqtt://127.0.0.1:5", given)[1] == found
