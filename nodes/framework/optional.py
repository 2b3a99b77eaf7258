"""Libraries that only some users need."""

import importlib
from typing import Any


class MissingLibrary(ImportError, ValueError):
    """It is a ValueError too, so that a command reports it as it does any other fault in its input."""


def library(name: str, purpose: str) -> Any:
    """Import a library, or say how to install it. `purpose` is what needs it, such as "a sweep's table"."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if error.name != name.partition(".")[0]:
            raise
        raise MissingLibrary(f"{purpose} needs {error.name}; install it with `pip install {error.name}`") from None
