"""A ledger's file: one SQLite database in the state folder, for one bus. docs/savings.md describes its tables."""

import contextlib
import sqlite3
from collections.abc import Generator, Mapping
from pathlib import Path

import msgspec

from ..framework.store import file_name
from .bookkeeper import TwinBattery
from .books import Books
from .entries import Energy, Entry

VERSION = 1
_APPLICATION = 0x47464C44  # "GFLD", by which SQLite's header tells a ledger from other databases

# Each of these is added up as parts of its interval are written.
SUMS = (
    *("metered", "estimated", "uncompared", "buy_seconds", "sell_seconds"),
    *("import", "export", "over_limit", "purchases", "sales", "wear", "fuel", "self_consumption"),
)

_TABLES = (
    "site (id INTEGER PRIMARY KEY, facts TEXT NOT NULL)",
    f"intervals (start REAL PRIMARY KEY, length REAL NOT NULL, {', '.join(f'{name} REAL NOT NULL' for name in SUMS)})",
    *(
        f"{table} (start REAL, name TEXT, metered REAL NOT NULL, given REAL NOT NULL, taken REAL NOT NULL, "
        "PRIMARY KEY (start, name))"
        for table in ("assets", "lessons")
    ),
)


class Facts(msgspec.Struct):
    """What holds for the whole ledger."""

    bus: str
    timezone: str
    step: float
    since: float  # the instant at which it was begun
    until: float  # and up to which it has been written
    twins: dict[str, TwinBattery] = {}
    labels: dict[str, str] = {}  # the names that the topology gives its assets, by their keys


def ledger_path(folder: Path, bus: str, *, emulated: bool = False) -> Path:
    """What emulators gave is kept apart, so that a trial never enters a site's books or its forecasts."""
    return folder / f"{'emulated' if emulated else 'ledger'}-{file_name(bus)}.sqlite"


@contextlib.contextmanager
def opened(path: Path, *, create: bool = False, patience: float = 5.0) -> Generator[sqlite3.Connection]:
    """One transaction, which waits this many seconds for another. Raises ValueError for any trouble with the file.

    A reader opens it for writing too, where it may, since that is how SQLite undoes a write that a kill cut short.
    """
    address = f"{path.absolute().as_uri()}?mode={'rwc' if create else 'rw'}"
    try:
        with contextlib.closing(sqlite3.connect(address, patience, isolation_level=None, uri=True)) as database:
            database.execute("BEGIN IMMEDIATE" if create else "BEGIN")
            _check(database, path, create)
            yield database
            database.execute("COMMIT")
    except (sqlite3.Error, msgspec.DecodeError) as error:
        raise ValueError(f"cannot {'write' if create else 'read'} the ledger {path}: {error}") from None


def _check(database: sqlite3.Connection, path: Path, create: bool) -> None:
    (application,) = database.execute("PRAGMA application_id").fetchone()
    (version,) = database.execute("PRAGMA user_version").fetchone()
    if not application and not database.execute("SELECT 1 FROM sqlite_master").fetchone():
        if not create:
            raise EmptyLedger(f"nothing has been written to the ledger {path} yet")
        database.execute(f"PRAGMA application_id = {_APPLICATION}")
        database.execute(f"PRAGMA user_version = {VERSION}")
        for table in _TABLES:
            database.execute(f"CREATE TABLE {table} WITHOUT ROWID")
    elif application != _APPLICATION:
        raise ValueError(f"{path} is not a gridfleet ledger; move it away")
    elif version != VERSION:
        raise ValueError(f"{path} is a ledger of version {version}, and this gridfleet knows {VERSION}; upgrade it")


class EmptyLedger(ValueError):
    """The file is there, but its first write never ended."""


def read_facts(database: sqlite3.Connection) -> Facts:
    row = database.execute("SELECT facts FROM site").fetchone()
    return msgspec.json.decode(row[0] if row else "", type=Facts)


def read_totals(database: sqlite3.Connection, first: float, last: float) -> tuple[Books, float]:
    """Of the intervals that begin from one instant up to another: the books, and the cost of self-consumption."""
    totals = ", ".join(f"total({name})" for name in SUMS)
    row = database.execute(f"SELECT {totals} FROM intervals WHERE start >= ? AND start <= ?", [first, last]).fetchone()
    sums = dict(zip(SUMS, row, strict=True))
    same_names = {name: sums[name] for name in ("over_limit", "purchases", "sales", "wear", "fuel")}
    return Books(sums["metered"], sums["import"], sums["export"], **same_names), sums["self_consumption"]


def read_lessons(database: sqlite3.Connection, setting: str, count: int) -> list[tuple[float, Energy]]:
    """The latest intervals of one learned series, each with its start."""
    query = "SELECT start, metered, given, taken FROM lessons WHERE name = ? ORDER BY start DESC LIMIT ?"
    return [(start, Energy(*sums)) for start, *sums in database.execute(query, [setting, count])]


def write(path: Path, facts: Facts, entries: Mapping[float, Entry]) -> None:
    """Add these parts of intervals, all or none. Raises ValueError."""
    with opened(path, create=True, patience=0.5) as database:
        database.execute("REPLACE INTO site VALUES (1, ?)", [msgspec.json.encode(facts).decode()])
        for start, entry in entries.items():
            if entry.books.seconds:
                _add(database, "intervals", {"start": start, "length": facts.step}, _sums(entry))
            for table, energies in (("assets", entry.assets), ("lessons", entry.lessons)):
                for name, energy in energies.items():
                    sums = {"metered": energy.seconds, "given": energy.positive, "taken": energy.negative}
                    _add(database, table, {"start": start, "name": name}, sums)


def _sums(entry: Entry) -> dict[str, float]:
    books = entry.books
    values = (
        *(books.seconds, entry.estimated, entry.uncompared, entry.buy, entry.sell),
        *(books.imported, books.exported, books.over_limit, books.purchases, books.sales, books.wear, books.fuel),
        entry.self_consumption.cost,
    )
    return dict(zip(SUMS, values, strict=True))


def _add(database: sqlite3.Connection, table: str, keys: Mapping[str, object], sums: Mapping[str, float]) -> None:
    row = {**keys, **sums}
    additions = ", ".join(f"{name} = {name} + excluded.{name}" for name in sums)
    database.execute(
        f"INSERT INTO {table} ({', '.join(row)}) VALUES ({', '.join('?' * len(row))}) "
        f"ON CONFLICT ({'start, name' if 'name' in keys else 'start'}) DO UPDATE SET {additions}",
        list(row.values()),
    )
