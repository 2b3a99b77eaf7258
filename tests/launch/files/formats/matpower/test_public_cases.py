"""The cases that PGLib-OPF and MATPOWER publish."""

import pytest
import reference
from gridfleet.launch import TopologyError, check, load, save, solve


def converted(topology):
    save(topology, "converted.yaml", overwrite=True)
    return solve("converted.yaml")


def test_the_pglib_cases_and_their_conversions():
    for name, expected in reference.CASES.items():
        report = solve(file := reference.pglib(name))
        assert report["cost"] == pytest.approx(expected["cost"], rel=1e-6)
        assert sum(bus["demand"] for bus in report["buses"].values()) == pytest.approx(expected["demand"])
        assert next(iter(report["buses"].values()))["lambda"] == pytest.approx(expected["lambda"], rel=1e-6)
        assert converted(load(file)) == report


def test_published_matpower_figures():
    for name in ("case14.m", "case118.m"):
        assert solve(reference.MATPOWER / name)["cost"] == pytest.approx(reference.MATPOWER_COSTS[name], rel=1e-6)
    assert sum(bus.demand for bus in load(reference.MATPOWER / "case33bw.m").buses.values()) == pytest.approx(3.715)


@pytest.mark.slow
def test_every_matpower_case_solves_or_says_why_not():
    files = sorted(reference.MATPOWER.glob("case*.m"))
    assert len(files) >= 78
    for file in files:
        if "mpc.gencost" not in file.read_text(errors="replace"):
            with pytest.raises(TopologyError, match="no gencost"):
                load(file)
            continue
        topology = load(file)
        report = solve(topology)
        for island in report["islands"]:
            buses = [topology.buses[name] for name in island["buses"]]
            demand, units = sum(bus.demand for bus in buses), [g for bus in buses for g in bus.generators]
            feasible = sum(g.low for g in units) - 1e-6 <= demand <= sum(g.high for g in units) + 1e-6
            assert (island["state"] == "settled") == feasible, file.name
            if feasible:
                assert sum(report["buses"][bus.id]["output"] for bus in buses) == pytest.approx(demand), file.name
        if len(topology.buses) < 3000:
            assert converted(topology) == report, file.name


@pytest.mark.slow
def test_check_builds_no_dense_matrix_on_a_large_grid():
    import tracemalloc

    topology = load(reference.MATPOWER / "case9241pegase.m")
    tracemalloc.start()
    try:
        assert check(topology)["feasible"]
        assert tracemalloc.get_traced_memory()[1] < 9241**2 * 8 / 5
    finally:
        tracemalloc.stop()
