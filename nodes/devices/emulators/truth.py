"""What really happens at an emulated site, which no forecast knows. Powers are in MW, and times in seconds."""

import math
import random
from collections.abc import Callable
from typing import NamedTuple

_CLOUD_EDGE = 3.0  # the time constant with which a cloud comes and goes


def _always(bus: str, place: int, time: float) -> bool:
    return True


class Truth(NamedTuple):
    """Each is given a bus, an asset's place where it is of one, and the seconds since the plant started."""

    demand: Callable[[str, float], float]
    sun: Callable[[str, int, float], float]  # that a generator could give
    plugged: Callable[[str, int, float], bool] = _always  # whether a deferrable load is


class Spells:
    """Something that is off at first, and then on and off by turns. The times that it is asked for never go back."""

    def __init__(
        self,
        seed: str,
        *,
        off: tuple[float, float],
        on: tuple[float, float],
        level: tuple[float, float] = (1.0, 1.0),
        edge: float = 0.0,
    ) -> None:
        """Each spell's length and level is drawn from a range. It changes with the time constant `edge`."""
        self._random = random.Random(seed)
        self._off, self._on, self._levels, self._edge = off, on, level, edge
        self._level = self._before = self._began = 0.0
        self._ends = self._random.uniform(*off)

    def at(self, time: float) -> float:
        while time >= self._ends:
            self._before = self._level
            self._began = self._ends
            self._level = 0.0 if self._before else self._random.uniform(*self._levels)
            self._ends += self._random.uniform(*(self._on if self._level else self._off))
        if not self._edge:
            return self._level
        return self._level + (self._before - self._level) * math.exp((self._began - time) / self._edge)


class Surprises:
    """The kettles, the clouds and the trips of one bus. The first minute has none."""

    def __init__(self, seed: str, kettle: float) -> None:
        """`kettle` is the most that one takes."""
        self._kettles = Spells(f"{seed}/kettles", off=(60, 180), on=(25, 60), level=(0.8 * kettle, kettle))
        self._clouds = Spells(f"{seed}/clouds", off=(60, 180), on=(25, 70), level=(0.55, 0.8), edge=_CLOUD_EDGE)
        self._trips = Spells(f"{seed}/trips", off=(600, 1800), on=(60, 300))

    def load(self, time: float) -> float:
        return self._kettles.at(time)

    def sky(self, time: float) -> float:
        """The share of the sun that comes through."""
        return 1 - self._clouds.at(time)

    def is_home(self, time: float) -> bool:
        return not self._trips.at(time)
