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
from night_programs import Store, World, given_at_any_cost, given_without_foresight, most_given

CAR = "deferrable 1"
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
        self.car = next(bus.machines[CAR] for bus in self.plant.buses.values() if CAR in bus.machines)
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


class Outcome(NamedTuple):
    """Energies are in kWh."""

    got: float
    most: float  # with foresight, and at any power
    stepped: float  # with foresight, in the charger's own steps
    unforeseen: float  # with none, in those steps, and at the least cost
    at_any_cost: float  # with none, in those steps, and whatever the prices are
    over: float  # kW by which the worst minute's mean import passes the limit, of those in which no kettle starts
    starts: int  # the most that the charger was told to make within an hour
    words: str

    def __str__(self):
        steps, foresight, own = -np.diff([self.most, self.stepped, self.unforeseen, self.got]) / self.most
        return (
            f"{self.got:.2f} kWh, {self.got / self.unforeseen - 1:+.1%} of that without foresight; "
            f"under the most by {1 - self.got / self.most:.1%}: steps {steps:.1%}, foresight {foresight:.1%} "
            f"({(self.stepped - self.at_any_cost) / self.most:.1%} at any cost), own {own:.1%}; "
            f"worst minute {1000 * self.over:+.0f} W; {self.starts} starts; {self.words}"
        )


class RandomNight:
    """The car is away twice, and a kettle comes on once an hour."""

    def __init__(self, seed, hours):
        dice = random.Random(seed)
        self.seconds = seconds = round(3600 * hours)
        self.imports, self.base = dice.choice([5.5, 7.0]), dice.uniform(0.3, 0.9)
        self.trips = [(start := dice.uniform(0, seconds), start + dice.uniform(0.02, 0.2) * seconds) for _ in range(2)]
        self.kettles = [
            (start := dice.uniform(0, seconds), start + dice.uniform(60, 300), 2.0) for _ in range(round(hours))
        ]
        self.need = dice.uniform(0.55, 1.15) * (self.imports - self.base) * hours
        self.is_flat, self.in_amperes, self.has_battery = (dice.random() < 0.5 for _ in range(3))
        count = round(4 * hours)
        self.buy = [300 if self.is_flat else dice.choice([200, 250, 300]) for _ in range(count)]
        keys = {"unit": "A", "phases": 1} if self.in_amperes else {}
        closes = f"{(19 + int(hours)) % 24}:{round(hours % 1 * 60):02}"
        car = charger(self.need, window=("19:00", closes), min_power="1.38 kW", setpoint=keys)
        assets = {"batteries": [battery(power=2.5, energy=2.0, charge=0.5)]} if self.has_battery else {}
        grid = garage(car, self.imports, "15 min", count, self.buy, self.base, **assets) | {"period": 0.25}
        real = truth(base=self.base, steps=self.kettles, seed=seed)._replace(plugged=self._is_there)
        self.site = Night(grid, real, step=1.0, tick=1.0)
        self._demands = []
        self._commands = []
        house = self.site.plant.buses["house"]
        self.site.runtime.timers.every(1.0, lambda: self._demands.append(house.demand / KW))
        self.site.runtime.timers.every(1.0, lambda: self._commands.append(self.site.car.command or 0.0))

    def _is_there(self, bus, place, time):
        return not any(start <= time < end for start, end in self.trips)

    def world(self):
        """As it really was, in slices of 30 s that are cut again wherever the car or a kettle comes or goes."""
        changes = [round(time) for each in self.trips + self.kettles for time in each[:2] if time < self.seconds]
        edges = np.unique([*range(0, self.seconds + 1, 30), *changes])
        slices = list(itertools.pairwise(edges))
        return World(
            hours=np.diff(edges) / 3600,
            room=np.array([self.imports - np.mean(self._demands[start:end]) for start, end in slices]),
            there=np.array([self._is_there("", 0, (start + end) / 2) for start, end in slices]),
            prices=np.array(self.buy)[edges[:-1] // 900],
            limit=self.imports,
            usual_room=self.imports - self.base,
            need=self.need,
            least=1.38,
            power=7.36,
            step=0.23 * self.in_amperes,
            store=Store(2.5, 2.0, 1.0, 0.9**0.5) if self.has_battery else Store(),
        )

    def _worst_minute(self):
        imports = [power for _, power in self.site.trace]
        means = np.convolve(imports, np.ones(60) / 60, "valid")
        for start, _, _ in self.kettles:
            means[max(round(start) - 62, 0) : round(start) + 5] = 0.0
        return means.max() - self.imports

    def _most_starts(self):
        begun = [
            time for time, (before, now) in enumerate(itertools.pairwise([0, *self._commands])) if now > 0 >= before
        ]
        return max((sum(first <= time < first + 3600 for time in begun) for first in begun), default=0)

    def outcome(self):
        site = self.site.run(self.seconds)
        world = self.world()
        most = most_given(world, in_steps=False)
        words = ["flat" if self.is_flat else "varying", "A" if self.in_amperes else "W"]
        words += ["battery" if self.has_battery else "none", "full" if most > self.need - 1e-6 else "short"]
        words += sorted(set(site.kinds()) - {"limited"})
        could = most, most_given(world, in_steps=True), given_without_foresight(world), given_at_any_cost(world)
        return Outcome(site.energy(), *could, self._worst_minute(), self._most_starts(), " ".join(words))


def random_night(seed, hours=2):
    return RandomNight(seed, hours).outcome()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for seed in range(int(sys.argv[1]), int(sys.argv[2])):
            print(f"{seed}: {random_night(seed, *map(float, sys.argv[3:]))}", flush=True)
