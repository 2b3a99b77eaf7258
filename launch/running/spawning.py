"""What a worker and whoever starts it agree on: its command, and the words in which it says how its start went."""

import sys
import tempfile
from typing import IO

import msgspec

from ...nodes.framework.text import printable
from .assignment import Assignment

READY = "\0ready"
FAILED = "\0failed "
DUPLICATE = 5  # an exit code, which only a launcher sees


def command(assignment: Assignment) -> tuple[list[str], IO[bytes]]:
    """The arguments that run an assignment, and the open file that the process must inherit."""
    file = tempfile.TemporaryFile()  # noqa: SIM115 - the caller closes it
    file.write(msgspec.json.encode(assignment))
    file.seek(0)
    name = printable(assignment.name)
    return [sys.executable, "-P", "-u", "-m", f"{__package__}.worker", name, str(file.fileno())], file
