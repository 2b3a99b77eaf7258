"""A battery's data, and how its stored energy follows from its output."""

from collections.abc import Sequence
from itertools import accumulate

import msgspec

from .generator import LIMIT, Number

_ROUNDING = 1e-3  # of its power; a fleet that has settled leaves less burning than this where none is wanted


class Battery(msgspec.Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """Power is in MW at its terminals, positive when discharging, and energy is in MWh.

    `initial` is the energy where the plan starts, and `final` the least at the horizon's end. A list of `hours` has
    each interval's length.
    """

    power: Number
    energy: Number
    initial: Number
    final: Number
    min_energy: Number
    charge_efficiency: Number
    discharge_efficiency: Number
    # A released monitor refuses a battery that has any of these. Only None is sure to be left out of a status.
    charge_power: Number | None = None  # None is `power`
    max_energy: Number | None = None  # None is `energy`
    wear: Number | None = None  # the cost of each MWh discharged

    @property
    def most_charge(self) -> float:
        return self.power if self.charge_power is None else self.charge_power

    @property
    def ceiling(self) -> float:
        """The most energy that it is to be charged to."""
        return self.energy if self.max_energy is None else self.max_energy

    def fault(self) -> tuple[str, str] | None:
        """The key at fault and why, or None for a battery that can be planned."""
        for key in ("charge_efficiency", "discharge_efficiency"):
            if not 1 / LIMIT <= (value := getattr(self, key)) <= 1:
                return key, f"its {key} is {value:g}; it must be above 0 and at most 1, such as 0.95 or 95%"
        for key in ("power", "energy", "charge_power", "wear"):
            if (getattr(self, key) or 0.0) < 0:
                return key, f"its {key} is negative; give it with no sign"
        for key in ("min_energy", "initial", "final", "max_energy"):
            if not 0 <= (value := getattr(self, key) or 0.0) <= self.energy:
                return key, f"its {key} is {value:g} MWh; it must be from 0 to its energy of {self.energy:g} MWh"
        for key in ("min_energy", "final"):
            if getattr(self, key) > self.ceiling:
                return key, f"its {key} is above its max_energy; lower the one or raise the other"
        return None

    def intake(self, output: float) -> float:
        """The MWh that an hour at this output adds to what is stored."""
        if output > 0:
            return -output / self.discharge_efficiency
        return -output * self.charge_efficiency

    def least_intake(self, output: float) -> float:
        """The least MWh that an hour at this mean output can add, by charging and discharging in turns at full power.

        Losing energy so on purpose is called *burning* it.
        """
        span = self.power + self.most_charge
        if not span:
            return 0.0
        charge = (self.power - output) * (self.most_charge / span)
        discharge = (self.most_charge + output) * (self.power / span)
        return charge * self.charge_efficiency - discharge / self.discharge_efficiency

    def reach(self, hours: float) -> float:
        """The MWh that it would hold after charging at full power for these hours, were it large enough."""
        return self.initial + hours * self.most_charge * self.charge_efficiency

    def floors(self, hours: Sequence[float]) -> list[float]:
        """The least energy at each interval's end, or as near to that as it can charge in time."""
        wanted = [self.min_energy] * (len(hours) - 1) + [max(self.min_energy, self.final)]
        if self.initial >= wanted[-1]:
            return wanted
        return [min(floor, self.reach(passed)) for floor, passed in zip(wanted, accumulate(hours), strict=True)]

    @property
    def top(self) -> float:
        """The most energy in a plan. One that is found above its ceiling need not be drained."""
        return max(self.ceiling, self.initial)

    def stored(self, outputs: Sequence[float], hours: Sequence[float]) -> list[float]:
        """The energy at each interval's end under these outputs, burning only what would otherwise not fit."""
        top = self.top
        ceilings = [top]  # the most from which the later outputs are still possible, last interval first
        for t in range(len(outputs) - 1, 0, -1):
            ceilings.append(min(top, ceilings[-1] - hours[t] * self.least_intake(outputs[t])))
        level = self.initial
        levels: list[float] = []
        for output, length, ceiling in zip(outputs, hours, reversed(ceilings), strict=False):
            level = max(min(level + length * self.intake(output), ceiling), 0.0)
            levels.append(level)
        return levels

    def burnt(self, outputs: Sequence[float], hours: Sequence[float], levels: Sequence[float]) -> list[float]:
        """The MW that it both charges and discharges in each interval, where it is `stored` as `levels`."""
        lost_per_mw = 1 / self.discharge_efficiency - self.charge_efficiency
        rounding = _ROUNDING * self.power * lost_per_mw + 1e-12
        steps = zip(outputs, hours, [self.initial, *levels], levels, strict=False)
        lost = [self.intake(output) - (after - before) / length for output, length, before, after in steps]
        return [each / lost_per_mw if lost_per_mw and each > rounding else 0.0 for each in lost]

    def costs(self, outputs: Sequence[float], hours: Sequence[float]) -> list[float]:
        """The cost per hour of its wear, in each interval."""
        if not self.wear:
            return [0.0] * len(outputs)
        burnt = self.burnt(outputs, hours, self.stored(outputs, hours))
        return [self.wear * (max(output, 0.0) + extra) for output, extra in zip(outputs, burnt, strict=True)]
