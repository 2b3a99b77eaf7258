"""Today's CPU time over the last release's. The two take turns, so that they see the same machine."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from fleets import cpu_seconds

RELEASE = "7471a46"
ROOT = Path(__file__).parent.parent
VILLAGE = ROOT / "tests/inputs/day/village.yaml"


def released() -> dict[str, str]:
    """The environment in which `gridfleet` is the last release."""
    archive = ["git", "-C", ROOT, "archive", "--prefix=release/gridfleet/", RELEASE]
    subprocess.run(["tar", "-x"], input=subprocess.check_output(archive), check=True)
    subprocess.run([sys.executable, "-m", "compileall", "-qq", "release"], check=True)
    return {"PYTHONPATH": os.path.abspath("release")}


def commands(cases: Path) -> None:
    """Whole commands, start-up included. Each figure is the least of five runs."""
    old = released()
    case118 = cases / "pglib_opf_case118_ieee.m"
    runs = {
        "simulate case118": ("simulate", case118, "--duration", 15),
        "simulate case118 with lines": ("simulate", case118, "--network", "dc", "--duration", 15),
        "simulate case118 under bids": ("simulate", case118, "--law", "bids", "--duration", 15),
        "simulate a day": ("simulate", VILLAGE, "--duration", 8),
        "up case118": ("up", case118, "--port", 0, "--speed", 1, "--duration", 5),
    }
    for name, command in runs.items():
        before, now = np.min([[cpu_seconds(*command, env=env) for env in (old, {})] for _ in range(5)], axis=0)
        print(f"{name}: {now / before:.3f}× the CPU of {RELEASE}", flush=True)


def steps(cases: Path) -> None:
    """The first 2,000 periods of each kind of fleet, with none skipped, in turns of ten."""
    old = released()
    case118 = cases / "pglib_opf_case118_ieee.m"
    fleets = {
        "case118": (case118, "none", "exact"),
        "case118 under dc": (case118, "dc", "exact"),
        "case118 under dc-losses": (case118, "dc-losses", "exact"),
        "case118 under bids": (case118, "none", "bids"),
        "ieee30 under lee-shim": ("ieee30", "none", "lee-shim"),
        "a day": (VILLAGE, "none", "exact"),
    }
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    for name, arguments in fleets.items():
        command = [sys.executable, Path(__file__).with_name("stepper.py"), *arguments]
        with (
            subprocess.Popen(command, env=os.environ | old, **pipes) as earlier,
            subprocess.Popen(command, **pipes) as today,
        ):
            turns = np.array([[_turn(earlier), _turn(today)] for _ in range(201)])
        before, now = turns[1:].sum(axis=0)  # the first turn loads the solver
        print(f"a period of {name}: {now / before:.3f}× the CPU of {RELEASE}", flush=True)


def _turn(stepper: subprocess.Popen[str]) -> float:
    print(file=stepper.stdin, flush=True)
    assert stepper.stdout
    return float(stepper.stdout.readline())


PARTS = {"release": commands, "step": steps}
