"""A backtest and a ledger in words and tables."""

import re
from collections.abc import Iterator, Sequence

from ...nodes.dispatch.model.units import PowerUnit
from .words import Report, table

TOTALS = "cost", "baselines", "import", "export", "curtailed", "over_limit"
_WAYS = "no battery", "self-consumption", "gridfleet", "foresight"
_ALL_ROWS = 100_000
_KILOWATT_HOURS_UP_TO = 24.0  # MWh through the connection in a day


def _money(value: float | None) -> str | None:
    return None if value is None else f"{round(value, 2) + 0.0:,.2f}"


def _energy_unit(report: Report, days: int) -> PowerUnit:
    daily = ((report["import"] or 0.0) + (report["export"] or 0.0)) / max(days, 1)
    return PowerUnit("kWh", 1e3) if daily < _KILOWATT_HOURS_UP_TO else PowerUnit("MWh", 1.0)


def _energies(unit: PowerUnit, values: Sequence[float | None]) -> list[str | None]:
    return [None if value is None else f"{value * unit.per_megawatt:,.1f}" for value in values]


def _against(saving: float, other: str) -> str:
    if not round(saving, 2):
        return f"the same as {other}"
    return f"{_money(abs(saving))} {'more' if saving < 0 else 'less'} than {other}"


def _costs(report: Report) -> list[str | None]:
    baselines = report["baselines"]
    costs = baselines["no_battery"], baselines["self_consumption"], report["cost"], baselines["foresight"]
    return [_money(cost) for cost in costs]


def _subject(report: Report) -> str:
    days = "1 day" if report["days"] == 1 else f"{report['days']:,} days"
    return f"{report['fleet']}: {days} from {report['from'][:10]}"


def backtest(report: Report) -> Iterator[str]:
    if "variants" in report:
        yield from _variants(report)
        return
    baselines = report["baselines"]
    yield f"{_subject(report)} would have cost {_money(report['cost'])}"
    yield (
        f"That is {_against(report['saving'], 'under self-consumption')}, "
        f"and {_against(baselines['no_battery'] - report['cost'], 'with no battery')}."
    )
    unit = _energy_unit(report, report["days"])
    periods = [(month["month"], month) for month in report["months"]]
    if len(periods) > 1:
        periods.append(("total", report))
    rows = [(name, *_costs(each), *_energies(unit, (each["import"], each["export"]))) for name, each in periods]
    yield from table(("month", *_WAYS, f"in {unit.name}", f"out {unit.name}"), rows, _ALL_ROWS)
    yield from _notes(report["notes"])


def _variants(report: Report) -> Iterator[str]:
    variants: list[Report] = report["variants"]
    no_battery = _money(variants[0]["baselines"]["no_battery"])
    yield f"{_subject(report)} would have cost {no_battery} with no battery"
    without = next((each for each in variants if _has_no_battery(each)), None)
    rows: list[Sequence[object]] = []
    for each in variants:
        saved = each["baselines"]["no_battery"] - each["cost"]
        by_the_battery = None if without is None else without["cost"] - each["cost"]
        rows.append((*map(str, each["vary"].values()), *_costs(each)[1:], _money(saved), _money(by_the_battery)))
    yield from table((*variants[0]["vary"], *_WAYS[1:], "below no battery", "the battery's part"), rows, _ALL_ROWS)
    notes = list(dict.fromkeys(note for each in variants for note in each["notes"]))
    for place, note in enumerate(notes):
        having = [" and ".join(map(str, each["vary"].values())) for each in variants if note in each["notes"]]
        if len(having) < len(variants):
            notes[place] = f"with {', or '.join(having)}: {note}"
    if without is None:
        notes.append("planning may save a part of that with no battery at all; try a size of 0 to see how much")
    yield from _notes(notes)


def _has_no_battery(variant: Report) -> bool:
    """Sizes are written with their units, like `0 kWh`."""
    return any(re.fullmatch(r"[0.]+\s*[a-zA-Z]*", str(size).strip()) for size in variant["vary"].values())


def _notes(notes: Sequence[str]) -> Iterator[str]:
    if notes:
        yield ""
    yield from (f"note: {note}" for note in notes)


def _duration(seconds: float) -> str:
    if seconds >= 5400:
        return f"{seconds / 3600:,.1f} h"
    if seconds >= 90:
        return f"{seconds / 60:.0f} min"
    return f"{seconds:.0f} s"


def ledger(report: Report) -> Iterator[str]:
    days: list[Report] = report["days"]
    site = f"bus {report['bus']}" + " (emulated)" * report["emulated"]
    kept = f"The ledger runs from {report['since'][:16].replace('T', ' ')} to {report['until'][:16].replace('T', ' ')}."
    if not report["metered"]:
        yield f"{site}: nothing was metered at its connection in that time"
        yield kept
        yield "It counts only while the connection's `meter` gives readings. With none, it only learns forecasts."
        return
    yield f"{site}: cost {_money(report['cost'])}, which is {_against(report['saving'], 'under self-consumption')}"
    yield kept
    unit = _energy_unit(report, len(days))
    periods = [(day["day"], day) for day in days]
    if len(periods) > 1:
        periods.append(("total", report))
    rows: list[Sequence[object]] = []
    for name, each in periods:
        money = [_money(each[key]) for key in ("cost", "self_consumption", "saving")]
        missing = _duration(each["missing"]) if each["missing"] >= 1 else None
        rows.append((name, *_energies(unit, (each["import"], each["export"])), *money, missing))
    headings = "day", f"in {unit.name}", f"out {unit.name}", "cost", "self-consumption", "saved", "no readings"
    yield from table(headings, rows, _ALL_ROWS)
    assets = [
        (report["names"].get(key, key), *_energies(unit, (energy["given"], energy["taken"])))
        for key, energy in report["assets"].items()
    ]
    yield from table(("asset", f"gave {unit.name}", f"took {unit.name}"), assets)
    notes: list[str] = []
    if report["estimated"] >= 1:
        notes.append(f"for {_duration(report['estimated'])} the prices were not known, and an earlier day's stood in")
    if report["uncompared"] >= 1:
        notes.append(f"for {_duration(report['uncompared'])} a battery's power was not measured, so it saved nothing")
    yield from _notes(notes)
