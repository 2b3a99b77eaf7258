"""Faults in users' files. Each names the file, the line, the cause and the fix, and all are told at once."""

from typing import NamedTuple, NoReturn

from ....nodes.framework.text import printable
from .scale import Scales

MAX_FILE = 200 << 20  # bytes
MAX_BUSES = 500_000
MAX_FAULTS = 100


class Fault(NamedTuple):
    file: str
    line: int | None
    message: str

    def __str__(self) -> str:
        return printable(f"{self.file}{f':{self.line}' if self.line else ''}: {self.message}", 20_000)


class TopologyError(ValueError):
    """`faults` lists them, each with `file`, `line` and `message`."""

    def __init__(self, faults: list[Fault]) -> None:
        self.faults = sorted(dict.fromkeys(faults), key=lambda fault: (fault.file, fault.line or 0))
        more = [f"stopped after {MAX_FAULTS} faults"] if len(faults) >= MAX_FAULTS else []
        super().__init__("\n".join([*map(str, self.faults), *more]))


class Log:
    """Collects the faults of one reading, and notes on what it assumed."""

    def __init__(self) -> None:
        self.faults: list[Fault] = []
        self.notes: list[str] = []
        self.scales = Scales()
        self.currencies: list[str] = []  # that its costs have named
        self.resistances: list[Fault] = []  # in a table's, which count only where losses do

    def add(self, file: str, line: int | None, message: str) -> None:
        self.faults.append(Fault(file, line, message))
        if len(self.faults) >= MAX_FAULTS:
            self.check()

    def stop(self, file: str, line: int | None, message: str) -> NoReturn:
        """A fault that leaves nothing more to read."""
        self.faults.append(Fault(file, line, message))
        raise TopologyError(self.faults)

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)

    def check(self) -> None:
        if self.faults:
            raise TopologyError(self.faults)
