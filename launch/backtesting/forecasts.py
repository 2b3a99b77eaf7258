"""What a planner is told of the horizon ahead: the truth, or what it has learned from the intervals before."""

import math

import numpy as np

from ...nodes.dispatch.central.linear import Array
from ...nodes.dispatch.central.replanning import BusSeries
from ...nodes.dispatch.model.horizon import Horizon
from ...nodes.dispatch.model.local_time import Zone
from ...nodes.feeds.learned import Learner
from .past import BusPast, Recorded


class LearnedSeries:
    """One recorded quantity. This is the only way from its values to a plan, and it reads none from `t` on."""

    def __init__(self, recorded: Recorded, horizon: Horizon, zone: Zone | None) -> None:
        self._values = np.concatenate(recorded)
        self._before = len(recorded.before)
        self._horizon = horizon
        self._learner = Learner(horizon.step, zone)
        self._read = 0
        self._latest = 0.0

    def ahead(self, t: int) -> Array:
        """Over the horizon that begins with interval `t`. At a time of day never yet seen, it is the latest value."""
        horizon = self._horizon
        while self._read < self._before + t:
            value = self._values.item(self._read)
            if not math.isnan(value):
                self._learner.add(horizon.begins(self._read - self._before), value)
                self._latest = value
            self._read += 1
        values = self._learner.forecast(horizon.begins(t), horizon.intervals)
        values[np.isnan(values)] = self._latest
        return values


class Forecasts:
    """Of one bus. Prices, and whatever no dated table gives, are known over the horizon."""

    def __init__(self, bus: BusPast, horizon: Horizon, *, foresight: bool) -> None:
        self._bus = bus
        self._intervals = horizon.intervals
        self._demand: LearnedSeries | None = None
        self._suns: dict[int, LearnedSeries] = {}
        if not foresight:
            self._suns = {place: LearnedSeries(each, horizon, None) for place, each in bus.sun_records.items()}
            if bus.demand_record:
                self._demand = LearnedSeries(bus.demand_record, horizon, horizon.zone)

    def ahead(self, t: int) -> BusSeries:
        """From interval `t`, with no batteries, loads or ramps as yet."""
        bus = self._bus
        coming = slice(t, t + self._intervals)
        demands = self._demand.ahead(t) if self._demand else bus.demands[coming]
        lows = bus.lows[:, coming].copy()
        highs = bus.highs[:, coming].copy()
        for place, sun in self._suns.items():
            highs[place] = sun.ahead(t)
            lows[place] = self._lows_under(place, highs[place])
        return BusSeries(demands, lows, highs, bus.prices[:, coming].copy())

    def _lows_under(self, place: int, highs: Array) -> Array:
        """A recorded min would give the sun away. So panels whose min is their max are fixed at the forecast."""
        outlook = self._bus.day.outlooks[place]
        if outlook.min == outlook.max:
            return highs
        if len(outlook.min) > 1:
            return np.minimum(highs, 0.0)
        return np.minimum(highs, next(iter(outlook.min)) or 0.0)
