"""A load that must have its energy by a time of day, such as a car that is to be full by morning."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, NamedTuple

import msgspec
from msgspec.structs import force_setattr

from .generator import LIMIT
from .local_time import DAY, HOUR, Zone, instant_of, wall_time

# A load that cannot have all its energy pays this many times the cap on prices, which is at least twice every cost.
WORTH_IN_CAPS = 2.0
_NEARLY = 0.999  # of its least power: what is only this much under it is rounding

_Size = Annotated[float, msgspec.Meta(ge=0, le=LIMIT)]
_TimeOfDay = Annotated[float, msgspec.Meta(ge=0, lt=DAY)]


class Window(NamedTuple):
    """The intervals of a horizon in which a load is to take from `least` to `most` MWh."""

    intervals: range
    least: float
    most: float
    opens: float  # the instant at which it does, which names it
    need: float = 0.0  # the MWh still to take in it, with any after the horizon
    hours_after: float = 0.0  # for which it stays open after the horizon


class LoadProblem(NamedTuple):
    """A deferrable load, written out over a horizon."""

    limits: Sequence[float]  # the most MW in each interval
    windows: Sequence[Window]
    short: float = 0.0  # the most MWh that any window is too short to give
    worth: float = math.inf  # the cost of each MWh by which a window misses its `least`; by default none may
    min_power: float = 0.0  # which a plan leaves to `load_pacing.py`
    open_hours: tuple[float, float] = (0.0, 0.0)  # from and until when a window is open in the first interval
    waiting_costs: Sequence[float] = ()  # of each MWh in each interval, by which the central solver can break ties
    power: float = math.inf  # the most that it takes at any moment
    step: float = 0.0  # between the powers that it can take
    # The intervals that a window covers only in part: from and until when, as shares of what is left of each.
    parts: Mapping[int, tuple[float, float]] = {}

    def share(self, t: int) -> float:
        """For how much of one of its windows' intervals the window is open."""
        opens, closes = self.parts.get(t, (0.0, 1.0))
        return closes - opens

    def nearest(self, power: float) -> float:
        return nearest_power(power, self.min_power, self.power, self.step)

    def lack(self, powers: Sequence[float], hours: Sequence[float]) -> float:
        """The MWh by which these powers miss the `least` of its windows."""
        taken = (math.fsum(powers[t] * hours[t] for t in window.intervals) for window in self.windows)
        return math.fsum(max(window.least - own, 0.0) for window, own in zip(self.windows, taken, strict=True))


class Deferrable(msgspec.Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """It takes `energy` MWh at up to `power` MW each day, between two local times in seconds since midnight."""

    energy: _Size
    power: _Size
    start: _TimeOfDay = msgspec.field(name="from")
    by: _TimeOfDay
    left: _Size | None = None  # still to take, in the window that opens at the instant `window`
    window: Annotated[float, msgspec.Meta(ge=-1e11, le=1e11)] | None = None
    min_power: _Size | None = None  # it takes nothing, or at least this; only None is sure to be left out of a status
    step: _Size | None = None  # between the powers that it can be told, such as one ampere's

    def __post_init__(self) -> None:
        if self.min_power == 0:
            force_setattr(self, "min_power", None)

    def windows(self, now: float, zone: Zone) -> Iterator[tuple[float, float]]:
        """The instants at which each window opens and closes, from the one that is open now or else is next."""
        wall = wall_time(now, zone)
        opens = wall - wall % DAY - DAY + self.start
        length = (self.by - self.start) % DAY or DAY
        while True:
            closes = instant_of(opens + length, zone)
            if closes > now + 1e-6:
                yield instant_of(opens, zone), closes
            opens += DAY

    def need(self, opens: float) -> float:
        """The MWh still to take in the window that opens then."""
        return self.energy if self.left is None or self.window != opens else self.left

    def problem(self, now: float, hours: Sequence[float], zone: Zone) -> LoadProblem:
        """Over intervals of these hours from the instant `now`. An interval that two windows touch is the first's."""
        edges = [now]
        for length in hours:
            edges.append(edges[-1] + length * HOUR)
        limits = [0.0] * len(hours)
        windows: list[Window] = []
        short = 0.0
        open_hours = (0.0, 0.0)
        parts: dict[int, tuple[float, float]] = {}
        for opens, closes in self.windows(now, zone):
            if opens >= edges[-1] - 1e-3:
                break
            taken = windows[-1].intervals.stop if windows else 0
            inside = [t for t in range(taken, len(hours)) if edges[t + 1] > opens + 1e-3 and edges[t] < closes - 1e-3]
            if not inside:
                continue
            for t in inside:
                open_for = min(edges[t + 1], closes) - max(edges[t], opens)
                limits[t] = self.power * min(open_for / (hours[t] * HOUR), 1.0)
                if open_for < hours[t] * HOUR - 1e-3:
                    closed_for = max(opens - edges[t], 0.0)
                    parts[t] = closed_for / (hours[t] * HOUR), (closed_for + open_for) / (hours[t] * HOUR)
            if inside[0] == 0:
                open_hours = _hours_open(opens - now, closes - now, hours[0])
            reach = math.fsum(limits[t] * hours[t] for t in inside)
            hours_after = max(closes - edges[-1], 0.0) / HOUR
            later = self.power * hours_after  # what it can take after the horizon
            need = self.need(opens)
            short = max(short, need - later - reach)
            least = min(max(need - later, 0.0), reach)
            windows.append(Window(range(inside[0], inside[-1] + 1), least, min(need, reach), opens, need, hours_after))
        return LoadProblem(
            limits,
            windows,
            short,
            min_power=self.min_power or 0.0,
            open_hours=open_hours,
            power=self.power,
            step=self.step or 0.0,
            parts=parts,
        )


def nearest_power(target: float, least: float, most: float, step: float) -> float:
    """The most that a load can take without passing `target`: nothing, or from `least` to `most` in any whole steps."""
    if min(target, most) < _NEARLY * least:
        return 0.0
    power = min(max(target, least), most)
    if step:
        return math.floor(round(power / step, 2)) * step
    return power


def _hours_open(opens: float, closes: float, hours: float) -> tuple[float, float]:
    """A window that opens and closes these seconds from now, as far as it lies in an interval of these hours."""
    if closes >= hours * HOUR - 1e-3:
        return max(opens, 0.0) / HOUR, hours
    return max(opens, 0.0) / HOUR, closes / HOUR


def time_of_day(text: str) -> float:
    """`07:00` or `7 pm` as seconds since midnight. Raises ValueError."""
    found = re.fullmatch(r"(\d{1,2})(?::([0-5]\d)(?::([0-5]\d))?)?\s*([ap]m)?", text.strip().lower())
    if not found or not (found[2] or found[4]) or int(found[1]) > (12 if found[4] else 24):
        raise ValueError("write a time of day, like 07:00")
    hours = int(found[1]) % 12 + 12 * (found[4] == "pm") if found[4] else int(found[1])
    return (hours * HOUR + int(found[2] or 0) * 60 + int(found[3] or 0)) % DAY


def clock_text(seconds: float) -> str:
    """A time of day as `07:00`, with its seconds if it has any."""
    minutes, rest = divmod(round(seconds % DAY), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}" + (f":{rest:02}" if rest else "")
