"""A car at a house from 19:00 on, in closed loop, and the most that it could have been given. Powers are in kW.

`python tests/support/nights.py 0 20` runs those seeds of the random nights.
"""

import contextlib
import itertools
import random
import sys
import tempfile
from typing import NamedTuple
from unittest import mock

import numpy as np
from houses import KW, Site, battery, device, truth
from scipy.optimize import linprog

EVENING = 1935860400.0  # 2031-05-06 19:00 UTC


def charger(energy=20.0, power=7.36, window=("19:00", "07:00"), connected=True, setpoint=None, **keys):
    own = device("car", setpoint=setpoint or {}, **({"connected": "car/plug"} if connected else {}))
    return {"energy": energy * KW, "power": power * KW, "from": window[0], "by": window[1], "device": own} | keys


def garage(car, imports=17, step="1 h", intervals=24, buy=300, demand=0.5, **assets):
    meter = {"mqtt": "meter/power", "unit": "W", "positive": "import"}
    connection = {"import": imports * KW, "export": 0, "buy": buy, "sell": 0, "meter": meter}
    bus = {"demand": demand * KW, "connection": connection, "deferrable": [car]} | assets
    horizon = {"step": step, "intervals": intervals, "start": "now", "timezone": "UTC"}
    return {"name": "site", "period": 0.05, "horizon": horizon, "agreement": True, "buses": {"house": bus}}


class Night(Site):
    """It keeps the car's true power at each step."""

    def __init__(self, grid, real, eager=False, step=0.25, tick=0.5):
        with mock.patch("time.time", return_value=EVENING):
            super().__init__(grid, real, step=step, tick=tick, with_twin=False)
        self.car = self.machine("house", "deferrable 1")
        self.car.is_eager = eager
        self.taking = []
        self.runtime.timers.every(step, lambda: self.taking.append((self.clock.time, self.car.power / KW)))

    def energy(self, start=0.0, end=np.inf):
        """The kWh that it has really had."""
        return sum(power for time, power in self.taking if start < time <= end) * self.step / 3600

    def booked(self):
        """The kWh that its bus takes it to have had."""
        bus = self.nodes[0]
        load = bus.data.day.deferrable[0]
        return (load.energy - (load.energy if load.left is None else load.left) + bus._books_now().taken[0]) / KW

    def starts(self):
        return sum(on for on, _ in itertools.groupby(power > 0.7 for _, power in self.taking))


def most_given(need, power, room, there, hours, store=None):
    """By a linear program that knows, for each slice of `hours`, the connection's `room` and if the car was `there`.

    `store` is a battery's power, energy, first energy and efficiency each way.
    """
    count = len(room)
    rating, size, initial, efficiency = store or (0.0, 0.0, 0.0, 1.0)
    one, zero, until = np.eye(count), np.zeros((count, count)), np.tril(np.ones((count, count))) * hours
    gained = np.hstack([zero, efficiency * until, -until / efficiency])  # the columns: car, charge, discharge
    total = np.r_[np.full(count, hours), np.zeros(2 * count)]
    rows = np.vstack([np.hstack([one, one, -one]), gained, -gained, total])
    sides = np.r_[np.maximum(room, 0), np.full(count, size - initial), np.full(count, initial), need]
    bounds = [(0, power * each) for each in there] + [(0, rating)] * (2 * count)
    return -linprog(-total, A_ub=rows, b_ub=sides, bounds=bounds).fun


def given_without_foresight(need, power, room, there, hours, store, limit, usual_room, prices, step):
    """By a linear program that is solved again for each slice, and knows only that slice.

    It expects the car to be there from then on, with the `usual_room`. It gives the car all that it can, at the least
    cost by each slice's `prices`, and else as early as it can. The car takes whole multiples of any `step`.
    """
    rating, size, level, efficiency = store or (0.0, 0.0, 0.0, 1.0)
    given = 0.0
    for now in range(len(room)):
        later = [(price, len(list(slices))) for price, slices in itertools.groupby(prices[now + 1 :])]
        lengths = hours * np.array([1, *(count for _, count in later)])
        costs = lengths * [prices[now], *(price for price, _ in later)]
        rooms = np.array([room[now], *[usual_room] * len(later)])
        count = len(lengths)
        one, until = np.eye(count), np.tril(np.ones((count, count))) * lengths
        bought = np.hstack([one, one, -one])  # the columns: car, charge, discharge
        gained = np.hstack([0 * one, efficiency * until, -until / efficiency])
        rows = np.vstack([bought, -bought, gained, -gained, np.r_[lengths, np.zeros(2 * count)]])
        sides = np.r_[rooms, limit - rooms, np.full(count, size - level), np.full(count, level), need - given]
        waiting = 0.01 * lengths * np.arange(count)
        objective = np.r_[costs - 5000 * lengths + waiting, costs, 10 * lengths - costs + waiting / 2]
        bounds = [(0, power * there[now]), *[(0, power)] * (count - 1), *[(0, rating)] * (2 * count)]
        car, charge, discharge = linprog(objective, A_ub=rows, b_ub=sides + 1e-9, bounds=bounds).x[::count]
        if step and there[now] == 1 and given + car * hours < need - 1e-6:
            discharge = max(discharge - (car + 1e-6) % step, 0.0)
            car -= (car + 1e-6) % step
        given += car * hours
        level = min(max(level + (efficiency * charge - discharge / efficiency) * hours, 0.0), size)
    return given


class Outcome(NamedTuple):
    """In kWh."""

    got: float
    most: float  # with foresight, and at any power
    unforeseen: float  # with none, and in the charger's own steps
    words: str


def random_night(seed, hours=2):
    dice = random.Random(seed)
    seconds = round(3600 * hours)
    imports, base = dice.choice([5.5, 7.0]), dice.uniform(0.3, 0.9)
    trips = [(start := dice.uniform(0, seconds), start + dice.uniform(0.02, 0.2) * seconds) for _ in range(2)]
    kettles = [(start := dice.uniform(0, seconds), start + dice.uniform(60, 300), 2.0) for _ in range(round(hours))]
    need = dice.uniform(0.55, 1.15) * (imports - base) * hours
    is_flat, in_amperes, has_battery = (dice.random() < 0.5 for _ in range(3))
    count = round(4 * hours)
    buy = [300 if is_flat else dice.choice([200, 250, 300]) for _ in range(count)]
    keys = {"unit": "A", "phases": 1} if in_amperes else {}
    closes = f"{(19 + int(hours)) % 24}:{round(hours % 1 * 60):02}"
    car = charger(need, window=("19:00", closes), min_power="1.38 kW", setpoint=keys)
    assets = {"batteries": [battery(power=2.5, energy=2.0, charge=0.5)]} if has_battery else {}
    grid = garage(car, imports, "15 min", count, buy, base, **assets) | {"period": 0.25}

    def is_there(bus, place, time):
        return not any(start <= time < end for start, end in trips)

    real = truth(base=base, steps=kettles, seed=seed)._replace(plugged=is_there)
    site = Night(grid, real, step=1.0, tick=1.0).run(seconds)
    times = np.arange(0, seconds, 30).reshape(-1, 1) + np.arange(30) + 0.5
    room = [imports - base - np.mean([sum(p for a, b, p in kettles if a <= t < b) for t in row]) for row in times]
    there = [np.mean([is_there("", 0, t) for t in row]) for row in times]
    night = need, 7.36, np.array(room), there, 30 / 3600, (2.5, 2.0, 1.0, 0.9**0.5) if has_battery else None
    best = most_given(*night)
    unforeseen = given_without_foresight(*night, imports, imports - base, np.repeat(buy, 30), 0.23 * in_amperes)
    words = f"{'flat' if is_flat else 'varying'} {'A' if in_amperes else 'W'} {'battery' if has_battery else 'none'}"
    faults = set(site.kinds()) - {"limited"}
    words += f" {'full' if best > need - 1e-6 else 'short'} {site.starts()} starts {faults}"
    return Outcome(site.energy(), best, unforeseen, words)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for seed in range(int(sys.argv[1]), int(sys.argv[2])):
            got, best, unforeseen, words = random_night(seed, *map(float, sys.argv[3:]))
            against = f"{got / best - 1:+.1%} of the most, {got / unforeseen - 1:+.1%} of that without foresight"
            print(f"{seed}: {got:.2f} kWh, {against}; {words}", flush=True)
