"""The four ways of running a site, side by side through its past, and their report."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from ...nodes.dispatch.model.local_time import iso
from ...nodes.dispatch.model.units import megawatts
from ...nodes.ledger.books import Books
from .past import Past, counted
from .runs import PlannedRun, Run

Report = dict[str, Any]
OnProgress = Callable[[float, float], object]
OnInterval = Callable[[Report], object]

BASELINES = "no_battery", "self_consumption", "foresight"
_NOTABLE = 0.05  # of the saving


@dataclass
class _Period:
    """The books of each way, over a day or more."""

    books: dict[str, Books] = field(default_factory=lambda: {name: Books() for name in ("cost", *BASELINES)})

    def add(self, other: "_Period") -> None:
        for name, books in self.books.items():
            books.add(other.books[name])

    def report(self) -> Report:
        own = self.books["cost"]
        return {
            "cost": own.cost,
            "import": own.imported,
            "export": own.exported,
            "curtailed": own.curtailed,
            "over_limit": own.over_limit,
            "baselines": {name: self.books[name].cost for name in BASELINES},
        }


def score(
    past: Past, own: Run | None = None, on_progress: OnProgress | None = None, on_interval: OnInterval | None = None
) -> Report:
    """The report of a backtest. `own` takes the place of the central solver on learned forecasts."""
    runs: dict[str, Run] = {
        "cost": own or PlannedRun(past, foresight=False),
        "no_battery": Run(past, batteries=False),
        "self_consumption": Run(past),
        "foresight": PlannedRun(past, foresight=True),
    }
    whole = _Period()
    months: dict[str, _Period] = {}
    days: dict[str, int] = {}  # in each month
    daily: dict[str, list[Any]] = {name: [] for name in ("day", *runs)}
    for day, intervals in _days(past):
        today = _Period()
        for t in intervals:
            if past.is_known[t]:
                _step(past, t, runs, today, on_interval)
            if on_progress:
                on_progress(t + 1, past.count)
        daily["day"].append(day)
        for name, books in today.books.items():
            daily[name].append(books.cost if books.seconds else None)
        if today.books["cost"].seconds:
            whole.add(today)
            months.setdefault(day[:7], _Period()).add(today)
            days[day[:7]] = days.get(day[:7], 0) + 1

    horizon = past.horizon
    books = whole.books["cost"]
    return {
        "fleet": past.topology.name,
        "from": iso(horizon.begins(0), horizon.zone),
        "to": iso(horizon.begins(past.count), horizon.zone),
        "days": sum(days.values()),
        **whole.report(),
        "saving": whole.books["self_consumption"].cost - books.cost,
        "purchases": books.purchases,
        "sales": books.sales,
        "wear": books.wear,
        "fuel": books.fuel,
        "unserved": runs["cost"].unserved,
        "missing": float((~past.is_known).sum()) * horizon.step,
        "months": [{"month": month, "days": days[month], **period.report()} for month, period in months.items()],
        "daily": daily,
        "notes": [*past.notes(), *_notes(past, runs, whole)],
    }


def _days(past: Past) -> Iterator[tuple[str, Iterator[int]]]:
    """Each local date, with the intervals that begin on it."""
    horizon = past.horizon
    return itertools.groupby(range(past.count), lambda t: iso(horizon.begins(t), horizon.zone)[:10])


def _step(past: Past, t: int, runs: dict[str, Run], today: _Period, on_interval: OnInterval | None) -> None:
    terms = past.terms(t)
    interval = _Period({name: run.step(t, terms) for name, run in runs.items()})
    today.add(interval)
    if on_interval:
        hours = past.horizon.hours
        sun = sum(generator.high for generator, sunlit in zip(terms.generators, past.is_sunlit, strict=True) if sunlit)
        start = iso(past.horizon.begins(t), past.horizon.zone)
        facts = {"start": start, "buy": terms.buy, "sell": terms.sell, "demand": past.demand(t) * hours}
        on_interval({**facts, "sun": sun * hours, "stored": runs["cost"].stored, **interval.report()})


def _notes(past: Past, runs: dict[str, Run], whole: _Period) -> Iterator[str]:
    """What the costs alone would hide."""
    own, twin = runs["cost"], runs["self_consumption"]
    books = whole.books["cost"]
    if books.over_limit:
        yield f"{_energy(books.over_limit)} went through the connection beyond its limits, and is priced as any other"
    if twin.over_lines or runs["no_battery"].over_lines:
        yield (
            f"the costs do not compare, since only plans heed the lines' limits: {_energy(twin.over_lines)} went past "
            f"them under self-consumption, and {_energy(runs['no_battery'].over_lines)} with no battery; for a fair "
            "comparison with no such limits, write `network: none`"
        )
    if own.over_lines:
        yield f"under gridfleet, {_energy(own.over_lines)} went past the lines' limits where no plan foresaw it"
    if own.overdrawn:
        yield (
            f"in {counted(own.overdrawn, 'interval')} no plan could keep within the limits; the cheapest that came "
            "nearest was followed, while a running fleet would agree on none"
        )
    if own.unserved:
        yield (
            f"the deferrable loads lacked {_energy(own.unserved)} when their windows closed, which is in no cost; "
            f"under self-consumption they lacked {_energy(twin.unserved)}"
        )
    mean_price = float(past.buy[: past.count].mean())
    drained = sum(battery.initial for battery in past.batteries) - own.stored
    if abs(drained * mean_price) > _NOTABLE * abs(whole.books["no_battery"].cost - books.cost) + 1e-9:
        yield (
            f"the batteries end with {_more_or_less(-drained)} than they began with, which is worth about "
            f"{abs(drained * mean_price):,.2f} and is in no cost; a longer time evens that out"
        )
    owed = twin.stored + twin.served + twin.unserved - own.stored - own.served - own.unserved
    worth = owed * mean_price
    if abs(worth) > _NOTABLE * abs(whole.books["self_consumption"].cost - books.cost) + 1e-9:
        yield (
            f"the batteries and loads end with {_more_or_less(-owed)} than under self-consumption, "
            f"which is worth about {abs(worth):,.2f} and is in no cost; a longer time evens that out"
        )


def _more_or_less(megawatt_hours: float) -> str:
    return f"{_energy(abs(megawatt_hours))} {'more' if megawatt_hours > 0 else 'less'}"


def _energy(megawatt_hours: float) -> str:
    return f"{megawatts(megawatt_hours)}h"
