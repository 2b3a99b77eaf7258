"""The monitor's picture."""

import json
import re

import pytest
import reference
from gridfleet.nodes.monitor.ui.screen import Screen
from oracle import ring, unit
from virtual import Virtual


def picture(fleet, seconds, width, height):
    screen = Screen(fleet.tracker, "here")
    fleet.observer.on_tick.append(screen.remember)
    fleet.run(seconds)
    lines = screen.draw(width, height, 0.0)
    assert [line.cell_len for line in lines] == [width] * height
    return "\n".join(line.plain for line in lines)


@pytest.mark.parametrize(("width", "height"), [(80, 24), (160, 50), (250, 70)])
def test_the_screen_says_it_all_in_words(width, height):
    text = picture(Virtual("ieee30"), 23, width, height)
    for words in ("Infeasible: 34.4 MW short, every generator at its maximum", "bus 1 left", "29/30 buses", "msg/s"):
        assert words in text
    assert text.count("MAX") == 5
    assert len(re.findall("[⠁-⣿]", text)) > 100


@pytest.mark.parametrize("seconds", [0, 1])
@pytest.mark.parametrize("size", [(20, 6), (40, 17), (81, 25)])
@pytest.mark.parametrize("grid", [ring(), ring(telemetry="price"), ring("lee-shim", period=0.1)])
def test_any_fleet_fits_any_terminal(grid, size, seconds):
    assert picture(Virtual(grid), seconds, *size).startswith("ring")


def test_hundreds_of_buses_make_a_band_with_the_absent_first():
    fleet = Virtual(reference.pglib("case300_ieee"))
    fleet.command(9533, "online", "false")
    text = picture(fleet, 1, 100, 24)
    assert "band, median" in text
    assert re.search(r"links.*\n.* 9533  left", text)


@pytest.mark.parametrize(("height", "heading"), [(24, "Measured, told 1 not shown · kW"), (40, "Measured, told kW")])
def test_a_panel_says_when_it_leaves_rows_out(height, heading):
    fleet = Virtual("home")
    names = "meter", "generator 1", "battery 1", "deferrable 1"
    devices = [{"name": name, "condition": "ok", "writes": 0} for name in names]
    fleet.publish("bus/house/devices", json.dumps({"mode": "driving", "devices": devices}))
    assert heading in picture(fleet, 0.5, 80, height)


def test_the_count_of_lines_stays_beside_a_note_of_overloads():
    text = picture(Virtual(reference.pglib("case30_ieee")), 2, 80, 24)
    assert re.search(r"Lines \d+ of 41 · ", text) and re.search(r"Generators \d of \d · MW", text)


def test_names_and_payloads_stay_text():
    name = "[red]\x1b[2J東"
    fleet = Virtual({"name": "\x1b]0;x\x07", "buses": {name: {"demand": 1, "generators": [unit(5, 1)]}}})
    reply = json.dumps({"ok": False, "setting": "[/]\x1b[1m", "error": "\x9b2J"}).encode()
    fleet.tracker.feed(0.0, fleet.runtime.resolve("bus/x/reply"), reply, False)
    text = picture(fleet, 1, 160, 50)
    assert r"[red]\x1b[2J東" in text
    assert r"[/]\x1b[1m" in text
    assert not re.search("[\x00-\x09\x0b-\x1f\x7f-\x9f]", text)


def test_a_period_that_all_share_is_in_the_heading_and_others_have_a_column():
    assert re.search(r"Buses \d+ of 30 · every 5 ms", picture(Virtual("ieee30"), 0.2, 80, 24))
    fleet = Virtual(ring())
    first, second = list(fleet.run(0.2)["buses"])[:2]
    fleet.command(first, "period", "2 s")
    fleet.command(second, "period", "12.5 ms")
    text = picture(fleet, 0.2, 80, 24)
    assert re.search(rf" {first} .* 2s *\n", text) and re.search(rf" {second} .* 12.5ms", text)
    assert "every 12.5 ms to 2 s" in picture(fleet, 0.1, 76, 24)


@pytest.mark.parametrize("size", [(80, 24), (20, 6)])
def test_a_fleet_with_no_buses_lists_its_nodes(size):
    fleet = Virtual("greenhouse")
    counts = dict.fromkeys(("pid", "time", "buses", "late", "age", "dropped"), 0) | {"ticks": 41, "errors": 3}
    beat = counts | {"instance": "i", "host": "pi", "nodes": ["room", "thermo\x1bstat"]}
    fleet.publish("process/hall/state", json.dumps(beat))
    text = picture(fleet, 0.2, *size)
    assert "Running: 2 nodes" in text and "\x1b" not in text
    if size == (80, 24):
        assert re.search(r"room +hall on pi +41 +0 +0 +3\n thermo\\x1bstat +hall on pi +\n", text)
