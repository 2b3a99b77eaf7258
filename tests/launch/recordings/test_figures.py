"""Plots and exports."""

import csv
import io
import itertools
import math
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from gridfleet.launch import simulate
from gridfleet.launch.recordings import figures
from harness import cli, write
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.image import imread
from oracle import ring, unit

STEPS = [{"at": 2, "bus": 2, "demand": 400}, {"at": 4, "bus": 2, "online": False}]


@pytest.fixture
def drawn(monkeypatch):
    """The figures that are saved from now on."""
    saved, save = [], Figure.savefig

    def keep(figure, *arguments, **options):
        save(figure, *arguments, **options)
        figure.draw_without_rendering()
        saved.append(figure)

    monkeypatch.setattr(Figure, "savefig", keep)
    return saved


def draw(steps, panels, kind="png"):
    run = simulate(write(ring("exact", scenario=steps)), duration=6, record="run.mcap")
    window = 0.0, math.inf
    return run, figures.draw([figures.read(Path("run.mcap"), window, lambda done: None)], window, None, panels, kind)


@pytest.mark.slow
def test_plots_overlay_and_names_stay_text():
    for law in ("exact", "lee-shim"):
        simulate(write(ring(law, scenario=STEPS)), duration=5, record=f"_${law}$.mcap")
    for _ in range(2):  # its own earlier picture may be replaced
        cli("plot", "_$exact$.mcap", "_$lee-shim$.mcap", "-o", "run.svg")
    assert ElementTree.parse("run.svg").getroot().tag.endswith("svg")
    for words in ("price λ", "cost per hour", "output (MW)", "mismatch (MW)", "optimum", "bus 2 left", "_$exact$"):
        assert words in Path("run.svg").read_text()


@pytest.mark.parametrize("kind", ["png", pytest.param("pdf", marks=pytest.mark.slow)])
def test_a_picture_shows_the_runs_series(drawn, kind):
    run, picture = draw(STEPS, ["cost", "mismatch"], kind)
    for axis, series in zip(drawn[0].axes, (run.cost, run.mismatch), strict=True):
        assert axis.lines[0].get_xydata() == pytest.approx(np.column_stack([run.time, series]))
    if kind == "pdf":
        assert picture.startswith(b"%PDF") and picture.rstrip().endswith(b"%%EOF") and b"/Count 1" in picture
        return
    # The shortage, from 2 s to 4 s, is a level stretch of matplotlib's first colour in the lower panel.
    pixels = imread(io.BytesIO(picture))[::-1, :, :3]
    at = np.searchsorted(run.time, 3.8)
    x, y = drawn[0].axes[1].transData.transform((run.time[at], run.mismatch[at])) * len(pixels) / drawn[0].bbox.height
    around = pixels[round(y) - 2 : round(y) + 3, round(x)]
    assert run.mismatch[at] > 100 and np.abs(around - to_rgb("C0")).sum(axis=1).min() < 0.1


def test_labels_of_close_events_are_all_there_and_none_overprints(drawn):
    steps = [{"at": 2 + 0.15 * n, "bus": n + 1, "demand": 9} for n in range(4)]
    steps += [{"at": 4, "bus": 2, "demand": 400}, {"at": 5.9, "bus": 2, "online": False}]
    draw(steps, ["price"])
    (axis,) = drawn[0].axes
    words = [text.get_text() for text in axis.texts]
    assert sum(word.startswith("bus") for word in words) == 6 and {"settled", "infeasible"} <= set(words)
    boxes = [text.get_window_extent() for text in axis.texts]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(drawn[0].bbox.contains(*box.p0) and drawn[0].bbox.contains(*box.p1) for box in boxes)


def test_a_short_window_holds_every_asynchronous_step():
    simulate("ieee30-async", duration=1, record="run.mcap")
    steps = figures.read(Path("run.mcap"), (0, 0.5), lambda done: None).steps
    assert np.diff(list(steps["16"])) == pytest.approx([0.07] * 7)
    assert np.diff(list(steps["1"])) == pytest.approx([0.009] * 55)


def test_an_export_holds_the_series_and_no_formula():
    run = simulate(
        write({"buses": {"=1+1": {"demand": 5, "generators": [unit(9, 1)]}}}), duration=1, record="=run.mcap"
    )
    cli("plot", "=run.mcap", "-o", "run.csv")
    rows = list(csv.DictReader(Path("run.csv").read_text("utf-8-sig").splitlines()))
    assert (float(rows[-1]["output =1+1"]), rows[-1]["recording"]) == (5, "'=run")
    assert [float(row["cost"]) for row in rows] == run.cost.tolist()
    assert not any(cell.startswith("=") for row in rows for pair in row.items() for cell in pair)


def test_a_trace_gets_a_panel_of_errors_on_a_log_scale(drawn):
    run = simulate(write(ring("exact")), duration=2, trace=True, record="run.mcap")
    window = 0.0, math.inf
    traces = [figures.read(Path("run.mcap"), window, lambda done: None)]
    assert figures.usual_panels(traces)[-1] == "error"
    figures.draw(traces, window, None, ["error"], "png")
    (axis,) = drawn[0].axes
    gap = abs(run.cost / run.optimal_cost - 1)
    assert axis.get_yscale() == "log" and len(gap) == 101
    assert axis.lines[0].get_ydata() == pytest.approx(gap, abs=1e-15)
    assert axis.lines[1].get_ydata() == pytest.approx(abs(run.mismatch) / 90, abs=1e-15)
    assert axis.child_axes[0].get_xlim() == pytest.approx((0, 100))
