"""A bus's meter readings, which wait aside until the whole island takes its readings in. It does no I/O.

If each reading went straight to the law, noise would keep the law moving, and no round would ever be agreed.
"""

import math
import statistics
from collections import deque
from collections.abc import Sequence
from typing import Literal

import msgspec
from msgspec.structs import astuple, replace

from ..dispatch.model.connection import connection_fault
from ..dispatch.model.generator import Number
from .data import BusData
from .messages import Amendments, AssetKind, AssetPowers
from .setting import Setting

Kind = Literal["demand", "stored", "available"]

_STALE_GAPS = 3  # a reading is stale after this many of its usual gaps, or of `every` if that is longer
_SOONEST_STALE = 5.0  # seconds
POWERS_LAST = 5.0  # seconds for which measured powers are taken to hold
_MOST_WAITING = 10_000  # readings of one quantity
_OVERFULL = 1.05  # of a battery's size; a gauge may read a little past full, but not in the wrong unit
_NOTHING = 1e-7  # MW or MWh


class Reading(msgspec.Struct, omit_defaults=True, forbid_unknown_fields=True):
    """`F/bus/<id>/meter`, in MW and MWh. A null in a list is no reading of that asset."""

    demand: Number | None = None
    stored: list[Number | None] | None = None
    available: list[Number | None] | None = None
    stuck: AssetPowers | None = None  # it replaces the last one whole
    powers: AssetPowers | None = None  # what each asset is measured to give or take, for the books; likewise
    demand_withdrawn: bool = False  # the earlier readings of the demand came from a meter that is not believed


class _Channel:
    """The readings of one quantity."""

    def __init__(self, kind: Kind, span: float = 0.0) -> None:
        """Those of the last `span` seconds are averaged. Older ones would hide a change after a long calm."""
        self.kind: Kind = kind
        self._span = span
        self.latest: float | None = None  # None until one comes, and once it is stale
        self.in_use: float | None = None  # by the law
        self.stale = False
        self.heard_at = -math.inf
        self._gaps: deque[float] = deque(maxlen=3)
        self._waiting: deque[tuple[float, float]] = deque()  # each with when it came
        self._total = 0.0

    def add(self, now: float, value: float) -> None:
        if math.isfinite(self.heard_at):
            self._gaps.append(now - self.heard_at)
        while self._waiting and (now - self._waiting[0][0] >= self._span or len(self._waiting) >= _MOST_WAITING):
            self._total -= self._waiting.popleft()[1]
        self._total = self._total + value if self._waiting else value
        self._waiting.append((now, value))
        self.latest = value
        self.heard_at = now
        self.stale = False

    def hold(self, now: float) -> None:
        """The last reading still stands."""
        if self.latest is not None:
            self.heard_at = now

    def withdraw(self) -> None:
        """The readings so far are not to be believed, so they are overdue at once."""
        self.heard_at = -math.inf
        self._waiting.clear()

    @property
    def waiting(self) -> float | None:
        """The mean of the readings that are recent, and have not been taken in."""
        return self._total / len(self._waiting) if self._waiting else None

    def take_in(self) -> None:
        if self._waiting:
            self.in_use = self.waiting
        self._waiting.clear()

    def forget(self) -> None:
        self.latest = self.in_use = None
        self._waiting.clear()

    def is_overdue(self, now: float, every: float) -> bool:
        usual = statistics.median_low(self._gaps) if self._gaps else 0.0
        return self.latest is not None and now - self.heard_at > max(_STALE_GAPS * max(usual, every), _SOONEST_STALE)


class Readings:
    def __init__(self, data: BusData, every: float, tolerance: float) -> None:
        self._every = every
        self._tolerance = tolerance
        self.demand = _Channel("demand", every)
        self.available = [_Channel("available", every) for _ in data.generators]
        self.stored = [_Channel("stored") for _ in (data.day.batteries if data.day else ())]
        self._channels = [self.demand, *self.available, *self.stored]
        self._stuck = self._stuck_in_use = AssetPowers()
        self._stuck_at = -math.inf
        self._powers = AssetPowers()
        self._powers_at = -math.inf

    def add(
        self, now: float, reading: Reading, data: BusData, intakes: Sequence[float], limits: Sequence[float | None]
    ) -> None:
        """Raises ValueError, and keeps none of it, if it cannot be of this bus.

        `intakes` is the MWh that each battery has gained since the moment that the law plans from. `limits` are
        those in force on the generators. While one holds, nothing can be measured of what its generator could give, so
        a null keeps the last reading from going stale.
        """
        batteries = data.day.batteries if data.day else ()
        stored = _given(reading.stored, len(batteries))
        given = _given(_for_every_generator(reading.available or [], data), len(data.generators))
        available = {n: _most(data, n, most) for n, most in given.items()}
        if not all(0 <= level <= _OVERFULL * batteries[n].energy for n, level in stored.items()):
            raise ValueError("no battery of this size holds that")
        powers = reading.powers and _for_every_asset(reading.powers, data)
        if reading.stuck:
            self._stuck = _checked(reading.stuck, data)
            self._stuck_at = now
        if powers:
            self._powers = powers
            self._powers_at = now
        for channel, most, limit in zip(self.available, reading.available or (), limits, strict=False):
            if most is None and limit is not None:
                channel.hold(now)
        if reading.demand_withdrawn:
            self.demand.withdraw()
        if reading.demand is not None:
            self.demand.add(now, reading.demand)
        for n, most in available.items():
            self.available[n].add(now, most)
        for n, level in stored.items():
            self.stored[n].add(now, min(max(level - intakes[n], 0.0), batteries[n].energy))

    def measured_powers(self, now: float) -> AssetPowers | None:
        """What the assets were last measured to give and take, while that is fresh."""
        if self._powers == AssetPowers() or now - self._powers_at >= POWERS_LAST:
            return None
        return self._powers

    def differ_from(self, present: BusData) -> bool:
        """Whether any that wait differ from what the law works on by more than half of the tolerance."""
        batteries = present.day.batteries if present.day else ()
        demand = present.demand - self._stuck_in_use.added_demand
        if _differ(self._stuck, self._stuck_in_use, self._tolerance / 2 * abs(demand) + _NOTHING):
            return True
        comparisons = [(self.demand, demand, demand)]
        comparisons += [(c, g.high, g.max or 0.0) for c, g in zip(self.available, present.generators, strict=True)]
        comparisons += [(c, b.initial, b.energy) for c, b in zip(self.stored, batteries, strict=True)]
        return any(
            channel.waiting is not None and abs(channel.waiting - used) > self._tolerance / 2 * abs(size) + _NOTHING
            for channel, used, size in comparisons
        )

    def take_in(self) -> None:
        for channel in self._channels:
            channel.take_in()
        self._stuck_in_use = self._stuck

    def expire(self, now: float) -> bool:
        """Give up the readings that have stopped coming, and say whether the law was using any.

        A battery's energy is carried on from its last reading, since it has no forecast to go back to.
        """
        changed = False
        if now - self._stuck_at > max(_STALE_GAPS * self._every, _SOONEST_STALE):  # its driver has gone
            changed = self._stuck_in_use != AssetPowers()
            self._stuck = self._stuck_in_use = AssetPowers()
        for channel in self._channels:
            if channel.is_overdue(now, self._every):
                channel.stale = True
                channel.latest = None
                if channel.kind != "stored":
                    changed = changed or channel.in_use is not None
                    channel.forget()
        return changed

    def begin_interval(self, now: float) -> None:
        """Only a meter that is reading continually says more of a new interval than its forecast does."""
        for channel in self._channels:
            if channel.kind == "stored" or now - channel.heard_at > self._every:
                channel.forget()

    def begin_plan(self) -> None:
        """The bus's data now holds the batteries' present energy, which has their readings in it."""
        for channel in self.stored:
            channel.forget()

    def overrule(self, setting: Setting) -> None:
        """A command acts at once, so the readings of what it sets are forgotten."""
        if setting.key == "demand":
            self.demand.forget()
        elif setting.key in ("min", "max"):
            self.available[setting.place].forget()
        elif setting.key == "stored":
            self.stored[setting.place].forget()

    @property
    def stale(self) -> list[Kind]:
        return list(dict.fromkeys(channel.kind for channel in self._channels if channel.stale))

    def amendments(self) -> Amendments:
        """Those that are in use."""
        stuck = None if self._stuck_in_use == AssetPowers() else self._stuck_in_use
        return Amendments(self.demand.in_use, _in_use(self.available), _in_use(self.stored), stuck=stuck)


def _for_every_generator(values: list[float | None], data: BusData) -> list[float | None]:
    """A list of the bus's generators may leave out its connection."""
    if data.connection and values and len(values) == len(data.own_generators):
        return [*values, None, None]
    return values


def _for_every_asset(powers: AssetPowers, data: BusData) -> AssetPowers:
    """With no list that is all nulls. Raises ValueError if one has not a value for each of the bus's assets."""

    def if_any(values: list[float | None], kind: AssetKind) -> list[float | None]:
        return values if _given(values, data.count(kind)) else []

    outputs = if_any(_for_every_generator(powers.outputs, data), "generator")
    return AssetPowers(outputs, if_any(powers.batteries, "battery"), if_any(powers.deferrable, "deferrable"))


def _checked(stuck: AssetPowers, data: BusData) -> AssetPowers:
    """Raises ValueError if it cannot be of this bus."""
    stuck = _for_every_asset(stuck, data)
    generators, _ = stuck.apply(data.generators, None)
    if any(generator.fault() for generator in generators) or (data.connection and connection_fault(generators)):
        raise ValueError("this generator cannot give that")
    return stuck


def _differ(first: AssetPowers, second: AssetPowers, margin: float) -> bool:
    """Whether other assets are stuck, or one has moved by more than `margin` MW."""
    for ours, theirs in zip(astuple(first), astuple(second), strict=True):
        a, b = _given(ours, len(ours)), _given(theirs, len(theirs))
        if a.keys() != b.keys() or any(abs(a[place] - b[place]) > margin for place in a):
            return True
    return False


def _in_use(channels: Sequence[_Channel]) -> list[float | None]:
    values = [channel.in_use for channel in channels]
    return values if any(value is not None for value in values) else []


def _given(values: list[float | None] | None, count: int) -> dict[int, float]:
    """A list of readings by their assets' places, less the nulls."""
    if values and len(values) != count:
        raise ValueError("a list has a value for each asset")
    return {place: value for place, value in enumerate(values or ()) if value is not None}


def _most(data: BusData, place: int, available: float) -> float:
    """A reading may pass a max that is a forecast, but not one that is the generator's rating."""
    generator = data.generators[place]
    if not (data.day and len(data.day.outlooks[place].max) > 1):
        available = min(available, generator.high)
    available = max(available, generator.low)
    if replace(generator, max=available).fault():
        raise ValueError("this generator cannot give that")
    return available
