"""Help and completion."""

import subprocess
import sys

import pytest
from gridfleet.launch.cli import app
from harness import GRIDFLEET, cli


def run(*command):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def test_each_help_has_an_example():
    assert {"up", "simulate", "sweep", "call"} <= {command.name for command in app.registered_commands}
    for command in app.registered_commands:
        assert command.epilog.startswith(f"Example: gridfleet {command.name}")
    assert "Example: gridfleet set 5 demand -20%" in cli("set", "--help", env={"NO_COLOR": "1"}).stdout


def test_help_loads_nothing_heavy():
    imports = subprocess.run(
        [sys.executable, "-X", "importtime", *GRIDFLEET[1:], "--help"], capture_output=True, text=True
    )
    assert " typer" in imports.stderr
    assert not any(f" {name}\n" in imports.stderr for name in ("numpy", "paho", "scipy", "networkx", "matplotlib"))


@pytest.mark.parametrize(("words", "offered"), [("sim", {"simulate"}), ("up ieee", {"ieee30", "ieee30-async"})])
def test_shell_completion(words, offered):
    line = {
        "_GRIDFLEET_COMPLETE": "complete_bash",
        "COMP_WORDS": f"gridfleet {words}",
        "COMP_CWORD": str(len(words.split())),
    }
    assert set(cli(env=line).stdout.split()) == offered
