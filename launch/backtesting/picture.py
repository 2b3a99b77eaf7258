"""A backtest as a picture."""

from typing import Any

import numpy as np

from ..recordings.figures import picture
from .past import counted
from .scoring import Report

LABELS = {
    "no_battery": "no battery",
    "self_consumption": "self-consumption",
    "cost": "gridfleet",
    "foresight": "foresight",
}
_COLOURS = {"no_battery": "0.65", "self_consumption": "tab:orange", "cost": "tab:blue", "foresight": "tab:green"}
_BESIDE: Any = {"loc": "upper left", "bbox_to_anchor": (1.005, 1), "frameon": False}
_DAYS_BY_DAY = 45  # up to this many, each day gets bars of its own
_DAYS_TICKED = 14  # and up to this many, a tick


def costs_of(report: Report) -> dict[str, float]:
    """Of a report or one of its months, in the order in which they are shown."""
    costs = {"cost": report["cost"], **report["baselines"]}
    return {name: costs[name] for name in LABELS}


def variant_label(variant: Report) -> str:
    return ", ".join(str(value) for value in variant["vary"].values())


def draw(report: Report, kind: str) -> bytes:
    if "variants" in report:
        return picture(1, kind, lambda axes: _variants(axes[0], report))
    return picture(2, kind, lambda axes: _over_time(axes, report))


def _title(report: Report) -> str:
    return f"{report['fleet']}, {counted(report['days'], 'day')} from {report['from'][:10]}"


def _over_time(axes: Any, report: Report) -> None:
    import matplotlib.dates

    days = np.array(report["daily"]["day"], dtype="datetime64[D]")
    daily = {name: [cost or 0.0 for cost in report["daily"][name]] for name in LABELS}
    unit = "day" if len(days) <= _DAYS_BY_DAY else "month"
    periods, period_of = np.unique(days.astype(f"datetime64[{unit[0].upper()}]"), return_inverse=True)
    starts = _numbers(periods)
    width = (_numbers(periods + 1) - starts) / (len(LABELS) + 1)
    ends = _numbers(np.append(days[0], days + 1))
    for n, (name, label) in enumerate(LABELS.items()):
        axes[0].bar(
            starts + (n + 1) * width, np.bincount(period_of, daily[name]), width, color=_COLOURS[name], label=label
        )
        if name != "no_battery":
            saved = np.cumsum(np.subtract(daily["no_battery"], daily[name]))
            axes[1].plot(ends, np.append(0.0, saved), color=_COLOURS[name], label=f"{label}: {saved[-1]:,.2f}")
    axes[0].set(title=_title(report), ylabel=f"cost in each {unit}")
    axes[1].set(ylabel="saved so far, against no battery")
    locator = matplotlib.dates.AutoDateLocator()
    if len(days) <= _DAYS_TICKED:
        locator = matplotlib.dates.DayLocator()
    axes[1].xaxis.set(major_locator=locator, major_formatter=matplotlib.dates.ConciseDateFormatter(locator))
    for axis in axes:
        axis.legend(**_BESIDE)


def _numbers(dates: Any) -> Any:
    """Days since 1970, which is how matplotlib counts them."""
    return dates.astype("datetime64[D]").astype(float)


def _variants(axis: Any, report: Report) -> None:
    variants = report["variants"]
    places = np.arange(len(variants))
    for n, name in enumerate(list(LABELS)[1:]):
        saved = [costs_of(each)["no_battery"] - costs_of(each)[name] for each in variants]
        axis.bar(places + (n - 1) / 4, saved, 1 / 4, color=_COLOURS[name], label=LABELS[name])
    axis.set_xticks(places, [variant_label(each) for each in variants], rotation=30 if len(variants) > 6 else 0)
    axis.set(title=_title(report), xlabel=", ".join(variants[0]["vary"]), ylabel="saved, against no battery")
    axis.legend(**_BESIDE)
