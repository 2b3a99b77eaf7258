"""Which folder may import which."""

import ast

import pytest
from harness import ROOT

# Each may import itself and those before it.
ORDER = [
    "broker",
    *(f"nodes/{name}" for name in ("framework", "dispatch", "bus", "monitor", "recorder")),
    *(f"launch/{name}" for name in ("model", "files", "study", "running", "recordings", "cli")),
]


def rank(parts):
    return next((n for n, name in enumerate(ORDER) if name.split("/") == parts[: name.count("/") + 1]), None)


def imports(file):
    """Each name that a file imports, as the parts of its full path."""
    here = list(file.relative_to(ROOT).parent.parts)
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.ImportFrom):
            start = here[: len(here) - node.level + 1] if node.level else []
            yield from ([*start, *filter(None, (node.module or "").split(".")), name.name] for name in node.names)
        elif isinstance(node, ast.Import):
            yield from (name.name.split(".") for name in node.names)


def sources(folder):
    files = [*(ROOT / folder).rglob("*.py"), *ROOT.glob(f"{folder}.py")]
    assert files, folder
    return files


@pytest.mark.parametrize("folder", ORDER)
def test_a_folder_imports_only_those_before_it(folder):
    for file in sources(folder):
        for parts in imports(file):
            assert parts[0] != "gridfleet", f"{file} names the package; import relatively"
            if parts[0] in ("broker", "nodes", "launch"):
                assert rank(parts) is not None and rank(parts) <= ORDER.index(folder), f"{file} imports {parts}"


def test_no_file_lies_loose():
    loose = {path.relative_to(ROOT).as_posix() for top in ("nodes", "launch") for path in (ROOT / top).glob("*.py")}
    assert loose == {"nodes/__init__.py", "nodes/recorder.py", "launch/__init__.py", "launch/__main__.py"}
