"""A bus's one meter to a utility.

To a law, a solver and the wire it is the bus's last two generators: the import, whose output is never negative, and
then the export, whose output is never positive. Only this file knows that.
"""

from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

from .generator import Generator, Loss

T = TypeVar("T")
Item = TypeVar("Item")


class Connection(NamedTuple, Generic[T]):
    """The connection's part of any list that has an item for each generator, such as their outputs or their places."""

    imported: T
    exported: T

    @staticmethod
    def of(per_generator: Sequence[Item]) -> "Connection[Item]":
        return Connection(per_generator[-2], per_generator[-1])


def without_connection(per_generator: Sequence[T], connected: bool) -> Sequence[T]:
    """The items of the bus's own generators. `connected` says whether the bus has a connection."""
    return per_generator[:-2] if connected else per_generator


def net_import(outputs: Sequence[float]) -> float:
    """The MW through the meter, from every generator's output. An export is negative."""
    return sum(Connection.of(outputs))


def connection_limits(generators: Sequence[Generator]) -> tuple[float | None, float | None]:
    """The most MW that may be imported, and exported. None is no limit."""
    imported, exported = Connection.of(generators)
    return imported.max, None if exported.min is None else abs(exported.min)


def connection_fault(generators: Sequence[Generator]) -> str | None:
    """Why the last two of these would let power through the meter at the other direction's price, if they would."""
    imported, exported = Connection.of(generators)
    if imported.low < 0:
        return "that generator is the connection's import, which cannot export; set `export` instead"
    if exported.high > 0:
        return "that generator is the connection's export, which cannot import; set `import` or `export` instead"
    if (imported.low > 0 and exported.low < 0) or (exported.high < 0 and imported.high > 0):
        return "a connection cannot import and export at once; to force it one way, set the other limit to 0 first"
    if exported.loss != Loss():
        return "that generator is the connection's export, which has no loss; lower `sell` instead"
    return None
