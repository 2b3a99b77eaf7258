"""Which folder may import which, and that no files import each other in a circle."""

import ast
import graphlib

import pytest
from harness import ROOT

TOPS = "broker", "nodes", "launch"
# Each may import itself and those before it. A file belongs to the longest of these that holds it.
ORDER = [
    "broker",
    "nodes/framework",
    *(f"nodes/dispatch/{name}" for name in ("model", "central", "spanning_tree", "laws", "agreement")),
    "nodes/dispatch",
    "nodes/bus",
    "nodes/feeds",
    "nodes/devices",
    "nodes/ledger",
    *("nodes/monitor/tracking", "nodes/monitor/ui", "nodes/monitor"),
    "nodes/recorder",
    "nodes",
    *(f"launch/{name}" for name in ("model", "files", "study", "running", "recordings", "backtesting", "cli")),
    "launch",
]


def rank(module):
    holders = [name for name in ORDER if f"{module}/".startswith(f"{name}/")]
    return ORDER.index(max(holders, key=len))


def import_graph(root):
    """For each module, such as `nodes/bus/node`, those of ours that it imports anywhere in its text."""
    files = {
        file.relative_to(root).with_suffix("").as_posix().removesuffix("/__init__"): file
        for top in TOPS
        for file in (root / top).rglob("*.py")
        if "examples" not in file.parts
    }
    graph = {module: set() for module in files}
    for module, file in files.items():
        here = list(file.relative_to(root).parent.parts)
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                source = "/".join([*here[: len(here) - node.level + 1], *filter(None, (node.module or "").split("."))])
                graph[module] |= {f"{source}/{n.name}" if f"{source}/{n.name}" in files else source for n in node.names}
            elif isinstance(node, ast.Import | ast.ImportFrom):
                assert "gridfleet" not in ast.unparse(node), f"{file} names the package; import relatively"
    return graph


def test_a_folder_imports_only_those_before_it():
    graph = import_graph(ROOT)
    assert len(graph) > 100
    assert [(module, other) for module in graph for other in graph[module] if rank(other) > rank(module)] == []


def test_no_files_import_each_other_in_a_circle():
    graphlib.TopologicalSorter(import_graph(ROOT)).prepare()


def test_a_circle_is_seen_through_a_late_import_and_a_package(tmp_path):
    (tmp_path / "nodes").mkdir()
    (tmp_path / "nodes/__init__.py").write_text("def load():\n    from .reader import read\n")
    (tmp_path / "nodes/reader.py").write_text("from . import load\n")
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(import_graph(tmp_path)).prepare()


def test_no_file_lies_loose():
    folders = "nodes", "launch", "nodes/dispatch", "nodes/monitor"
    loose = {path.relative_to(ROOT).as_posix() for top in folders for path in (ROOT / top).glob("[!_]*.py")}
    assert loose == {"nodes/recorder.py", "nodes/dispatch/spanning_tree.py", "nodes/monitor/node.py"}
