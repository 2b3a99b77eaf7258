"""The released versions, as they are in this clone's history."""

import io
import subprocess
import sys
import tarfile
from pathlib import Path

from harness import ROOT, need

FIRST, WITH_LINES_AND_DAYS, WITH_SITES = "7b0cdce", "b7bdaf8", "7471a46"


def released(commit):
    """The environment in which `gridfleet` is that release."""
    archive = subprocess.run(["git", "-C", ROOT, "archive", "--prefix=gridfleet/", commit], capture_output=True)
    need(archive.returncode == 0, f"this clone lacks commit {commit}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(commit, filter="data")
    env = {"PYTHONPATH": str(Path(commit).absolute())}
    where = subprocess.check_output([sys.executable, "-c", "import gridfleet.launch as m; print(m.__file__)"], env=env)
    assert where.startswith(env["PYTHONPATH"].encode())
    return env
