"""Finding the file that a name stands for: one of the user's, or a bundled example."""

import os
from pathlib import Path

from .formats.networks import is_pypsa

EXAMPLES = Path(__file__).parent.parent / "examples"


def examples() -> list[str]:
    return sorted(path.stem for path in EXAMPLES.glob("*.yaml"))


def find(source: str | Path, folder: Path = Path()) -> Path | None:
    """A file in `folder`, or a folder that holds a PyPSA network, or else a bundled example."""
    path = folder / os.path.expanduser(source)
    if os.path.exists(path) and (not os.path.isdir(path) or is_pypsa(path)):
        return path
    return EXAMPLES / f"{source}.yaml" if str(source) in examples() else None
