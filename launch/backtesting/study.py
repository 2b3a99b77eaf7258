"""`backtest`: from a topology and two dates to a report."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...nodes.dispatch.model.local_time import DAY, Zone, instant_of, iso, parse_instant, wall_time
from ...nodes.framework.text import quoted
from ..files import load
from ..model.topology import Topology
from ..study.parallel import in_parallel
from ..study.varying import combinations
from .past import Past, history_of
from .scoring import OnInterval, OnProgress, Report, score
from .variants import varied

EXAMPLE = "household"
_TO_LEARN = 7  # days that are left before the first by default, or a quarter of them all if that is fewer
_LONGEST = 2_000_000  # intervals
_ADD_A_HISTORY = (
    "give it a table with dates, like `horizon: {forecast: meter.csv}`, or repeat its one day with --from and --to"
)


def backtest(
    topology: Topology | str | Path = EXAMPLE,
    start: str | None = None,
    end: str | None = None,
    *,
    fleet: bool = False,
    vary: Mapping[str, Any] | None = None,
    on_progress: OnProgress | None = None,
    on_interval: OnInterval | None = None,
) -> Report:
    """Take a topology's tables for what really happened, and run its site through them.

    `start` and `end` are local dates, and `end` is excluded. By default they are those of the tables, less a week to
    learn from. With `fleet`, the real buses and drivers run against a simulated plant. `vary` maps a battery's `energy`
    or `power` to the sizes to try, and gives a report with one for each in `variants`.

    `on_progress` gets how much is done and of how much, and `on_interval` a row for each interval. Raises ValueError.
    """
    site = read_site(topology, start)
    first, last = _period(site, start, end)
    if not vary:
        return _run(site, first, last, fleet, on_progress, on_interval)
    if on_interval:
        raise ValueError("rows for each interval are of one site; leave out the sizes to vary")
    choices = combinations(vary)
    sites = [varied(site, choice) for choice in choices]
    reports: dict[int, Report] = {}
    for index, result in in_parallel(lambda each: _run(each, first, last, fleet, None, None), sites):
        if isinstance(result, Exception):
            raise result
        reports[index] = {"vary": choices[index], **result}
        if on_progress:
            on_progress(len(reports), len(sites))
    shared = {key: reports[0][key] for key in ("fleet", "from", "to", "days")}
    return shared | {"variants": [reports[index] for index in range(len(sites))]}


def read_site(source: Topology | str | Path, start: str | None = None) -> Topology:
    """A file is read from the first row of its tables or, if they have no dates, from `start`."""
    if isinstance(source, Topology):
        if not (source.horizon and source.horizon.dated):
            raise ValueError("a backtest needs a horizon with dates; give `backtest` the file, or give `load` a start")
        return source
    try:
        return load(source, start="first", stand_ins=True, feeds=False)
    except ValueError as error:
        try:
            given = load(source, feeds=False)
        except ValueError:
            raise error from None
        if any(history_of(given, bus) for bus in given.buses):
            raise
    if given.horizon is None or start is None:
        raise ValueError(f"{given.name} has no history; {_ADD_A_HISTORY}")
    _instant(start, given.horizon.zone, "--from")
    return load(source, start=str(start), feeds=False)


def _run(
    site: Topology,
    start: float,
    end: float,
    fleet: bool,
    on_progress: OnProgress | None,
    on_interval: OnInterval | None,
) -> Report:
    past = Past(site, start, end)
    if not fleet:
        return score(past, None, on_progress, on_interval)
    from .fleet import FleetRun

    return score(past, FleetRun(past), on_progress, on_interval)


def _period(topology: Topology, start: str | None, end: str | None) -> tuple[float, float]:
    """The two instants. A date that was given may not lie outside the tables, as its costs would be missing."""
    assert topology.horizon
    zone = topology.horizon.zone
    tables = [table for bus in topology.buses for table in history_of(topology, bus).values()]
    begins = max((table.start for table in tables), default=-math.inf)
    ends = min((table.end for table in tables), default=math.inf)
    if begins >= ends:
        raise ValueError("the topology's tables have no time in common; a backtest needs all of them for the same days")
    if not tables and (start is None or end is None):
        raise ValueError(f"{topology.name} has no history; {_ADD_A_HISTORY}")

    last = _midnight(ends, zone) if end is None else _instant(end, zone, "--to")
    if start is not None:
        first = _instant(start, zone, "--from")
    else:
        days = min(_TO_LEARN, int((last - begins) / DAY / 4))
        first = _midnight(begins - 1, zone, later=days + 1)
    if start is None and end is None and first >= last:  # the tables hold no whole day
        return begins, ends
    if tables and not begins - DAY < first < last < ends + DAY and (first < last or None in (start, end)):
        raise ValueError(
            f"the tables run from {iso(begins, zone)} to {iso(ends, zone)}; choose --from and --to within them"
        )
    if first >= last:
        raise ValueError("--from must come before --to, which is excluded")
    if (last - first) / topology.horizon.step > _LONGEST:
        raise ValueError(f"that is more than the limit of {_LONGEST:,} intervals; choose a shorter time")
    return first, last


def _instant(text: str, zone: Zone, option: str) -> float:
    try:
        return parse_instant(str(text), zone)
    except ValueError as error:
        raise ValueError(f"{option} {quoted(text)}: {error}") from None


def _midnight(instant: float, zone: Zone, later: int = 0) -> float:
    """The one that begins an instant's day, or a day that is some days `later`."""
    wall = wall_time(instant, zone)
    return instant_of(wall - wall % DAY + later * DAY, zone)
