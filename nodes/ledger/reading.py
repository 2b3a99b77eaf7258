"""A ledger as a report, by day and by interval. It may be read while its site runs."""

import datetime
import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from ..dispatch.model.local_time import iso, zone_named
from ..framework.text import quoted, suggest
from .store import SUMS, Facts, opened, read_facts

Report = dict[str, Any]

_MONEY = "cost", "self_consumption", "saving", "purchases", "sales", "wear", "fuel"
_ENERGY = "import", "export", "over_limit"
_SECONDS = "metered", "missing", "estimated", "uncompared"
_LONGEST_GAP = 100_000  # intervals that are listed one by one; a longer gap is a clock that was wrong


def read_ledger(
    folder: str | Path,
    *,
    bus: str | None = None,
    start: str | None = None,
    end: str | None = None,
    intervals: bool = False,
) -> Report:
    """What a site with this state folder bought, sold and saved: in all, and for each of its `days`.

    `start` and `end` are local dates, and `end` is excluded. `bus` chooses among several sites. With `intervals`, the
    report lists those too. Energy is in MWh and time in seconds. Raises ValueError.
    """
    first, last = _date(start, "0001-01-01"), _date(end, "9999-12-31")
    if first >= last:
        raise ValueError(f"the first day, {first}, must come before {last}, which is excluded")
    path = _chosen(Path(folder), bus)
    with opened(path) as database:
        facts = read_facts(database)
        stored = database.execute(f"SELECT start, length, {', '.join(SUMS)} FROM intervals ORDER BY start").fetchall()
        energies = database.execute("SELECT start, name, metered, given, taken FROM assets").fetchall()
    assets: defaultdict[float, Report] = defaultdict(dict)
    for instant, name, metered, given, taken in energies:
        assets[instant][name] = {"metered": metered, "given": given, "taken": taken}
    rows = [row for row in _intervals(facts, stored, assets) if first <= row["start"][:10] < last]
    by_day = itertools.groupby(rows, lambda row: row["start"][:10])
    zone = zone_named(facts.timezone)
    report = {
        "bus": facts.bus,
        "emulated": path.name.startswith("emulated-"),
        "timezone": facts.timezone,
        "since": iso(round(facts.since), zone),
        "until": iso(round(facts.until), zone),
        **_total(rows),
        "names": facts.labels,
        "days": [{"day": day, **_total(list(own))} for day, own in by_day],
    }
    if intervals:
        report["intervals"] = rows
    return report


def _date(text: str | None, default: str) -> str:
    try:
        return datetime.date.fromisoformat(default if text is None else str(text).strip()).isoformat()
    except ValueError:
        raise ValueError(f"{quoted(text)} is no date; write one like 2031-05-06") from None


def _chosen(folder: Path, bus: str | None) -> Path:
    """The file of the one site that has books, or of `bus`. An emulated one counts only where there is no other."""
    if folder.is_file():
        return folder
    if not folder.is_dir():
        raise ValueError(f"there is no folder {folder}; give the one that the site runs with, as --state")
    paths = sorted(folder.glob("ledger-*.sqlite")) or sorted(folder.glob("emulated-*.sqlite"))
    sites: dict[str, Path] = {}
    unmetered: dict[str, Path] = {}
    for path in paths:
        with opened(path) as database:
            has_books = database.execute("SELECT 1 FROM intervals").fetchone()
            (sites if has_books else unmetered)[read_facts(database).bus] = path
    if bus is not None and paths:
        if bus not in sites | unmetered:
            raise ValueError(f"{folder} has no ledger of bus {quoted(bus)}; {suggest(bus, sites | unmetered)}")
        return (sites | unmetered)[bus]
    if len(sites) > 1:
        raise ValueError(f"{folder} has the ledgers of buses {', '.join(map(quoted, sites))}; choose one with --bus")
    if not paths:
        raise ValueError(
            f"{folder} has no ledger; a site keeps one when it runs with --state, and has a horizon with a `start` "
            "and a meter at its connection"
        )
    return next(iter((sites or unmetered).values()))


def _intervals(facts: Facts, stored: Sequence[Sequence[float]], assets: defaultdict[float, Report]) -> Iterator[Report]:
    """Every interval since the ledger was begun. One with no readings has None for all that was not measured."""
    zone = zone_named(facts.timezone)
    for start, length, *sums in _with_gaps(facts, stored):
        values = dict(zip(SUMS, sums or itertools.repeat(0.0), strict=False))
        metered = values["metered"]
        passed = min(start + length, facts.until) - max(start, facts.since)
        cost = values["purchases"] - values["sales"] + values["wear"] + values["fuel"]
        values |= {"cost": cost, "saving": values["self_consumption"] - cost}
        values["missing"] = max(round(passed - metered, 3), 0.0)
        row: Report = {"start": iso(start, zone), "length": length, **{key: values[key] for key in _SECONDS}}
        row |= dict.fromkeys(("buy", "sell", *_ENERGY, *_MONEY))
        if metered:
            row |= {key: float(f"{values[f'{key}_seconds'] / metered:.12g}") for key in ("buy", "sell")}
            row |= {key: values[key] for key in (*_ENERGY, *_MONEY)}
        yield row | {"assets": assets.get(start, {})}


def _with_gaps(facts: Facts, stored: Sequence[Sequence[float]]) -> Iterator[Sequence[float]]:
    """The stored rows, with a start and a length alone for each interval between them.

    Where the topology's step was changed, a row ends where the next begins.
    """
    anchor = stored[0][0] if stored else 0.0
    reached = anchor + math.floor((facts.since - anchor) / facts.step) * facts.step
    ends = [*(row[0] for row in stored[1:]), math.inf]
    for (start, length, *sums), following in zip(stored, ends, strict=False):
        yield from _gap(reached, start, length)
        length = min(length, following - start)
        yield start, length, *sums
        reached = start + length
    yield from _gap(reached, reached + math.ceil((facts.until - reached) / facts.step) * facts.step, facts.step)


def _gap(start: float, end: float, step: float) -> Iterable[tuple[float, float]]:
    count = math.ceil((end - start) / step - 1e-6)
    if count > _LONGEST_GAP:
        return [(start, end - start)]
    return [(start + n * step, min(step, end - start - n * step)) for n in range(count)]


def _total(rows: Sequence[Report]) -> Report:
    total: Report = {key: math.fsum(row[key] for row in rows) for key in _SECONDS}
    total |= dict.fromkeys((*_ENERGY, *_MONEY))
    if total["metered"]:
        total |= {key: math.fsum(row[key] or 0.0 for row in rows) for key in (*_ENERGY, *_MONEY)}
    assets: dict[str, dict[str, float]] = {}
    for row in rows:
        for name, energy in row["assets"].items():
            sums = assets.setdefault(name, dict.fromkeys(energy, 0.0))
            for key, value in energy.items():
                sums[key] += value
    return total | {"assets": assets}
