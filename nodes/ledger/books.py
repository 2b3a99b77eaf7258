"""What a site's powers cost. The ledger and backtests both keep their books with this. Powers are in MW.

cost = purchases − sales + wear + fuel
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..devices.balancing.merit_order import Limits
from ..dispatch.model.battery import Battery
from ..dispatch.model.generator import Generator
from ..dispatch.model.local_time import HOUR

_ROUNDING = 1e-12  # MW


class Terms(NamedTuple):
    """The prices and limits of one interval, for all the buses behind one connection."""

    buy: float
    sell: float  # as it is paid, even where that is above `buy`
    limits: Limits
    generators: Sequence[Generator]  # without the connection's two
    batteries: Sequence[Battery]


class Powers(NamedTuple):
    """Signs are those of a plan: a battery's is positive when it discharges, and a load's when it takes."""

    grid: float  # the import; an export is negative
    generators: Sequence[float]
    batteries: Sequence[float]
    loads: Sequence[float]
    curtailed: float = 0.0


@dataclass(slots=True)
class Books:
    """Totals over some time. Energy is in MWh."""

    seconds: float = 0.0
    imported: float = 0.0
    exported: float = 0.0
    curtailed: float = 0.0
    over_limit: float = 0.0  # through the connection beyond its limits, either way
    purchases: float = 0.0
    sales: float = 0.0
    wear: float = 0.0
    fuel: float = 0.0

    @property
    def cost(self) -> float:
        return self.purchases - self.sales + self.wear + self.fuel

    def enter(self, terms: Terms, powers: Powers, seconds: float) -> None:
        """Count powers that lasted these seconds."""
        hours = seconds / HOUR
        self.seconds += seconds
        if powers.grid > 0:
            self.imported += powers.grid * hours
            self.purchases += powers.grid * hours * terms.buy
            excess = powers.grid - terms.limits.imports
        else:
            self.exported -= powers.grid * hours
            self.sales -= powers.grid * hours * terms.sell
            excess = -powers.grid - terms.limits.exports
        if excess > _ROUNDING:
            self.over_limit += excess * hours
        self.curtailed += powers.curtailed * hours
        for battery, power in zip(terms.batteries, powers.batteries, strict=True):
            if battery.wear and power > 0:
                self.wear += battery.wear * power * hours
        for generator, power in zip(terms.generators, powers.generators, strict=True):
            self.fuel += generator.cost(power) * hours

    def add(self, other: "Books") -> None:
        self.seconds += other.seconds
        self.imported += other.imported
        self.exported += other.exported
        self.curtailed += other.curtailed
        self.over_limit += other.over_limit
        self.purchases += other.purchases
        self.sales += other.sales
        self.wear += other.wear
        self.fuel += other.fuel
