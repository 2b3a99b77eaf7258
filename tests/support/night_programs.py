"""What a car could have been given in one night, by programs that share no code with gridfleet. Units are kW and kWh.

None keeps any margin from the connection's limit, waits for a device, or counts the charger's starts.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

WORTH = 5000  # of a kWh in the car, in the prices' unit; it is far above any of them
WEAR = 10


class Store(NamedTuple):
    power: float = 0.0
    size: float = 0.0
    level: float = 0.0
    efficiency: float = 1.0  # each way

    def after(self, charge, discharge, hours):
        level = self.level + (self.efficiency * charge - discharge / self.efficiency) * hours
        return self._replace(level=min(max(level, 0.0), self.size))


class World(NamedTuple):
    """The arrays have a value for each slice of the night."""

    hours: np.ndarray
    room: np.ndarray  # that the house leaves of the connection
    there: np.ndarray  # whether the car is
    prices: np.ndarray
    limit: float  # of the connection
    usual_room: float  # by the forecast
    need: float
    least: float  # the car takes nothing, or from this
    power: float  # to this,
    step: float  # in whole multiples of this unless it is 0
    store: Store

    def nearest(self, power):
        """The most that the car can take of this."""
        power = min(power, self.power)
        if self.step:
            power = np.floor(power / self.step + 1e-9) * self.step
        return power if power >= self.least - 1e-9 else 0.0


def _best(world, hours, rooms, highs, costs, stepped, need=np.inf):
    """The powers of the car, the charge and the discharge in each slice. The first `stepped` keep to the charger's."""
    count, store = len(hours), world.store
    one, until = np.eye(count), np.tril(np.ones((count, count))) * hours
    gained = np.hstack([0 * one, store.efficiency * until, -until / store.efficiency])
    rows = [
        (np.hstack([one, one, -one]), rooms - world.limit, np.maximum(rooms, 0)),
        (gained, -store.level, store.size - store.level),
        (np.r_[hours, np.zeros(2 * count)], -np.inf, need),
    ]
    units, lows, kinds = np.ones(3 * count), np.zeros(3 * count), np.zeros(3 * count)
    highs = np.r_[highs, np.full(2 * count, store.power)]
    running = [t for t in range(stepped) if highs[t]]
    units[running] = world.step or 1.0
    lows[running] = world.least
    kinds[running] = 3 if world.step else 2  # nothing, or within its bounds; and with 3 a whole number
    constraints = [LinearConstraint(matrix * units, low - 1e-9, high + 1e-9) for matrix, low, high in rows]
    bounds = Bounds((lows / units).round(6), (highs / units).round(6))
    gap = 1e-3 if stepped > 1 else 0.0
    result = milp(
        costs * units, constraints=constraints, bounds=bounds, integrality=kinds, options={"mip_rel_gap": gap}
    )
    return (result.x * units).reshape(3, count)


def most_given(world, *, in_steps):
    """By a program that knows the whole night beforehand."""
    count = len(world.hours)
    costs = np.r_[-world.hours, np.zeros(2 * count)]
    car, _, _ = _best(world, world.hours, world.room, world.power * world.there, costs, count * in_steps)
    return min(car @ world.hours, world.need)


def given_without_foresight(world):
    """By a program that is solved again for each slice, knows only that slice, and keeps to the charger's steps.

    It expects the car to be there from then on, with the usual room. It gives the car all that it can, at the least
    cost, and else as early as it can.
    """
    given = 0.0
    usual = world.power if world.store.size else world.nearest(world.usual_room)
    for now, length in enumerate(world.hours):
        ahead = itertools.groupby(range(now + 1, len(world.hours)), key=lambda t: world.prices[t])
        later = [(price, world.hours[list(slices)].sum()) for price, slices in ahead]
        hours = np.array([length, *(each for _, each in later)])
        bill = hours * [world.prices[now], *(price for price, _ in later)]
        rooms = np.array([world.room[now], *[world.usual_room] * len(later)])
        highs = [world.power * world.there[now], *[usual] * len(later)]
        waiting = 0.01 * hours * np.arange(len(hours))
        costs = np.r_[bill - WORTH * hours + waiting, bill, WEAR * hours - bill + waiting / 2]
        left = world.need - given
        is_the_last = left < world.power * length  # and then it can stop midway
        car, charge, discharge = _best(world, hours, rooms, highs, costs, int(not is_the_last), left)[:, 0]
        given += car * length
        world = world._replace(store=world.store.after(charge, discharge, length))
    return given


def given_at_any_cost(world):
    """With no foresight and no regard to prices: the car takes all that it can, and the battery all that is left."""
    given = 0.0
    store = world.store
    for length, room, there in zip(world.hours, world.room, world.there, strict=True):
        car = there * world.nearest(room + min(store.power, store.level * store.efficiency / length))
        store = store.after(min(max(room - car, 0.0), store.power), max(car - room, 0.0), length)
        given += car * length
    return min(given, world.need)
