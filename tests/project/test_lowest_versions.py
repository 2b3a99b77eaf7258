"""The product on the lowest version of each dependency that it declares, and the newest of theirs."""

import json
import re
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

import pytest
from harness import ROOT, need


def gridfleet(*arguments, code=0):
    command = ["env/bin/python", "-m", "gridfleet.launch", *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert "Traceback" not in result.stderr and result.returncode == code, result.stderr
    return result.stdout


@pytest.mark.slow
def test_each_dependency_works_at_its_lowest_version():
    need(sys.version_info[:2] == (3, 11), "the lowest versions have wheels only for the lowest Python")
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    lowest = [re.sub(r">=([\d.]+)(,<[\d.]+)?", r"==\1", each) for each in declared]
    assert all("==" in each.partition(";")[0] for each in lowest)
    venv.create("env")
    subprocess.run([sys.executable, "-m", "pip", "--python", "env/bin/python", "install", "-q", *lowest], check=True)
    (packages,) = Path("env").glob("lib/*/site-packages")
    (packages / "gridfleet").mkdir()
    (packages / "gridfleet/__init__.py").symlink_to(ROOT / "package/__init__.py")
    for folder in ("broker", "nodes", "launch"):
        (packages / "gridfleet" / folder).symlink_to(ROOT / folder)

    assert "simulate" in gridfleet("--help") and "--until-settled" in gridfleet("up", "--help")
    for mistake in (["convert"], ["get"], ["solve", "--nonsense"], ["up", "--port", "x"]):
        gridfleet(*mistake, code=2)
    for grid in ("congested", "village", ROOT / "tests/inputs/tables/workbook_title_bands/grid.yaml"):
        assert gridfleet("solve", grid).startswith("Optimal")
    assert "largest stable period" in gridfleet("check", "ieee30")
    assert json.loads(gridfleet("backtest", "--from", "2025-05-01", "--to", "2025-05-03", "--json"))["days"] == 2
    gridfleet("simulate", "congested", "--duration", 2, "--record", "run.mcap")
    gridfleet("plot", "run.mcap", "-o", "run.png")
    live = gridfleet("up", "three-bus", "--port", 0, "--no-scenario", "--until-settled", "--json")
    assert json.loads(live)["state"] == "settled"
