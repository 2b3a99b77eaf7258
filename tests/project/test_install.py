"""The package as a user gets it, away from this checkout."""

import json
import shutil
import site
import subprocess
import sys
import venv
from pathlib import Path

import pytest
from harness import ROOT, wait_for

FOLDERS = ("package", "broker", "nodes", "launch")
STABLE = {
    "broker": "BrokerError, Endpoint, escape, unescape",
    "nodes": "Message, Node, Parameter, Publisher, Refused, Reply, Subscription, Timer, run",
    "nodes.bus": "BusState, BusStatus",
    "nodes.dispatch": "Cost, Dispatch, Edge, Exact, Generator, Law, LeeShim, Loss, Number, Site, Supply, Traits",
    "launch": "Run, Topology, TopologyError, check, from_networkx, load, read_recording, save, simulate, solve",
}


def run(*command):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_runs_once_installed(tmp_path, processes, source):
    copy = tmp_path / "copy"
    for folder in FOLDERS:
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    expected = {path.relative_to(copy) for path in copy.rglob("*") if path.is_file()}
    for file in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / file, copy)
    pip = sys.executable, "-m", "pip"
    if source == "wheel":
        run(*pip, "wheel", "--no-deps", "-w", "dist", copy)
        (target,) = Path("dist").glob("*.whl")
    else:
        for command in (
            ["init"],
            ["add", "."],
            ["-c", "user.name=test", "-c", "user.email=test@localhost", "commit", "-mx"],
        ):
            run("git", "-C", copy, *command)
        target = f"git+file://{copy}"
    venv.create("env")
    run(*pip, "--python", "env/bin/python", "install", "--no-deps", target)
    shutil.rmtree(copy)
    (packages,) = Path("env").glob("lib/*/site-packages")
    # The dependencies are borrowed by path, which leaves out the hook that points at this checkout.
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    expected.remove(Path("package/__init__.py"))
    assert not {path for path in expected if not (packages / "gridfleet" / path).exists()}
    version = run("env/bin/python", "-c", "import gridfleet; print(gridfleet.__version__)")
    assert run("env/bin/gridfleet", "--version") == f"gridfleet {version}"
    assert str(tmp_path) in run("env/bin/python", "-c", "import gridfleet.nodes as n; print(n.__file__)")
    run(
        "env/bin/python", "-c", "; ".join(f"from gridfleet.{module} import {names}" for module, names in STABLE.items())
    )
    report = json.loads(run("env/bin/gridfleet", "up", "--port", 0, "--duration", 1, "--json"))
    assert sum(bus["online"] for bus in report["buses"].values()) == 30
    up = processes.run(["env/bin/gridfleet", "up", "home", "--emulate", "--port", "0"])
    client = processes.client(up.url, topic := "home/bus/house/devices")

    def all_are_driven():
        devices = json.loads(client.latest[topic][1])["devices"] if topic in client.latest else []
        return [each["condition"] for each in devices] == ["ok"] * 4 and "command" in devices[2]

    wait_for(all_are_driven, "the example's meter, inverter, battery and car")
