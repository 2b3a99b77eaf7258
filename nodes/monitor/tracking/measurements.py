"""What an observer measures of an island since its last change: whether it is still, in balance, or swinging.

Each measurement is taken at every tick. A `slack` above 1 widens its tolerances, for an island that has settled.
"""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from ...bus.messages import BusPlan, BusState
from .plans import Array, mismatches, table

BALANCE = 3e-5  # of the island's demand; a third of the 0.01% that `settled` promises
STILL = 1e-4  # of the largest price, over one window
STILL_WITHOUT_POWERS = STILL / 10  # with prices alone, there is no balance to back it up
SMALLEST = 1e-3  # MW or price; a scale below this would make rounding look like movement

_SWING = 0.25  # of the largest price: how far one must go to and fro within a window
_SWING_WINDOWS = 10
_DYING_DOWN = 0.9  # the last three windows' swings against the first three's
_RAMP_WINDOWS = 4
_RAMP_STEADINESS = 0.1  # the share by which those windows' rates may differ
_RAMP_SPREAD = 0.3  # of the mean change; a bus with a long period moves in coarse steps, so allow for one of them


class Stopwatch:
    """For how long something has been true without a break."""

    def __init__(self, now: float) -> None:
        self.since = now

    def restart(self, now: float) -> None:
        self.since = now

    def has_run(self, now: float, seconds: float) -> bool:
        return now - self.since >= seconds - 1e-6


def power_tolerance(demand: float, outputs: Array, slack: float) -> float:
    """The MW by which an island with this demand may be out of balance, or an output may move."""
    return slack * BALANCE * max(demand, float(np.abs(outputs).max()), SMALLEST)


class Movement:
    """How far the current interval's prices and outputs are from a mark, which is set where they last moved."""

    def __init__(self, states: Sequence[BusState]) -> None:
        self.mark(np.array([state.price for state in states]), np.array([state.output or 0.0 for state in states]))

    def mark(self, prices: Array, outputs: Array) -> None:
        self._prices = prices
        self._outputs = outputs
        self._travel = np.zeros(len(prices))

    def of_prices(self, prices: Array, travel: Array) -> float:
        """The furthest that any price has gone, counting its `travel` to and fro between two states."""
        self._travel = self._travel + travel
        return max(float(self._travel.max()), float(np.abs(prices - self._prices).max()))

    def of_outputs(self, outputs: Array) -> float:
        return float(np.abs(outputs - self._outputs).max())


class PlanMovement:
    """The same for every interval of the buses' plans."""

    def __init__(self, demand: float, *, has_powers: bool) -> None:
        self._demand = demand
        self._has_powers = has_powers
        self._mark: tuple[Array, Array] | None = None  # prices and outputs
        self.worst_mismatch: float | None = None  # of any interval, in MW
        self.balanced = True

    def update(self, plans: Sequence[BusPlan], slack: float, drift: float = 1.0) -> bool:
        """Take the plans as they stand, and say whether they have moved. Outputs may move `drift` times further."""
        count = len(plans[0].price)
        prices = table(plans, "price", count)
        outputs = table(plans, "output", count)
        tolerance = power_tolerance(self._demand, outputs, slack)
        if self._has_powers:
            self.worst_mismatch = float(max(mismatches(plans, count), key=abs))
            self.balanced = abs(self.worst_mismatch) <= tolerance
        moving = True
        if self._mark is not None:
            still = slack * (STILL if self._has_powers else STILL_WITHOUT_POWERS)
            prices_still = np.abs(prices - self._mark[0]).max() <= still * max(float(np.abs(prices).max()), SMALLEST)
            moving = bool(not prices_still or np.abs(outputs - self._mark[1]).max() > drift * tolerance)
        if moving or slack > 1:
            self._mark = prices, outputs
        return moving


class Trend:
    """What prices do from one window to the next: swing to and fro, or ramp together as in Lee and Shim's Theorem 4."""

    def __init__(self, now: float, states: Sequence[BusState], window: float, ramp_rate: float) -> None:
        self._window = window
        self._swings: deque[float] = deque(maxlen=_SWING_WINDOWS)  # 0 for a window that had none
        self._ramps: deque[float] = deque(maxlen=_RAMP_WINDOWS)  # likewise
        self.ramp_rate = ramp_rate  # of a steady ramp that has been confirmed and has not ended, or 0
        self._open_window(now, np.array([state.price for state in states]))

    def _open_window(self, now: float, prices: Array) -> None:
        self._opened = Stopwatch(now)
        self._prices = prices
        self._travel = np.zeros(len(prices))

    def update(self, now: float, prices: Array, travel: Array, scale: float) -> None:
        """`scale` is the size of the largest price."""
        self._travel = self._travel + travel
        if not self._opened.has_run(now, self._window):
            return
        change = prices - self._prices
        swing = float((self._travel - np.abs(change)).max())
        self._swings.append(swing if swing >= _SWING * scale else 0.0)

        mean_change = float(change.mean())
        rate = mean_change / (now - self._opened.since)
        together = float(np.abs(change - mean_change).max()) <= _RAMP_SPREAD * abs(mean_change)
        away_from_zero = bool((prices * rate > 0).all()) and abs(mean_change) > 1e-7 * scale
        self._ramps.append(rate if together and away_from_zero else 0.0)
        if rate * self.ramp_rate <= _RAMP_STEADINESS * self.ramp_rate**2:  # it has all but stopped, or turned
            self.ramp_rate = 0.0
        self._open_window(now, prices)

    def confirm_ramp(self) -> None:
        """Set `ramp_rate` if the last few windows all had the same rate."""
        ramps = self._ramps
        complete = len(ramps) == _RAMP_WINDOWS and ramps[0] != 0
        if complete and all(abs(rate / ramps[0] - 1) < _RAMP_STEADINESS for rate in ramps):
            self.ramp_rate = ramps[-1]

    @property
    def swinging(self) -> bool:
        """Whether the last window had a swing, or there has been none to tell by."""
        return not self._swings or self._swings[-1] > 0

    @property
    def swings_for_good(self) -> bool:
        swings = list(self._swings)
        if len(swings) < _SWING_WINDOWS or min(swings) <= 0:
            return False
        return sum(swings[-3:]) >= _DYING_DOWN * sum(swings[:3])


def mismatch_of(states: Sequence[BusState]) -> float:
    """Demand + losses − output, in MW."""
    return math.fsum((s.demand or 0.0) + (s.loss or 0.0) + (s.line_loss or 0.0) - (s.output or 0.0) for s in states)
