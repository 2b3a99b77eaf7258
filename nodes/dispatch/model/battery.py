"""A battery's data, and how its stored energy follows from its output."""

from collections.abc import Sequence

import msgspec

from .generator import LIMIT, Number

_ROUNDING = 1e-3  # of its power; a fleet that has settled leaves less burning than this where none is wanted


class Battery(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Power is in MW at its terminals, positive when discharging, and energy is in MWh.

    `initial` is the energy at the start of the current interval, and `final` the least at the horizon's end.
    """

    power: Number
    energy: Number
    initial: Number
    final: Number
    min_energy: Number = 0.0
    charge_efficiency: Number = 1.0
    discharge_efficiency: Number = 1.0

    def fault(self) -> tuple[str, str] | None:
        """The key at fault and why, or None for a battery that can be planned."""
        for key in ("charge_efficiency", "discharge_efficiency"):
            if not 1 / LIMIT <= (value := getattr(self, key)) <= 1:
                return key, f"its {key} is {value:g}; it must be above 0 and at most 1, such as 0.95 or 95%"
        for key in ("power", "energy"):
            if getattr(self, key) < 0:
                return key, f"its {key} is negative; give it with no sign"
        for key in ("min_energy", "initial", "final"):
            if not 0 <= (value := getattr(self, key)) <= self.energy:
                return key, f"its {key} is {value:g} MWh; it must be from 0 to its energy of {self.energy:g} MWh"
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
        charge = (self.power - output) / 2
        discharge = (self.power + output) / 2
        return charge * self.charge_efficiency - discharge / self.discharge_efficiency

    def reach(self, hours: float) -> float:
        """The MWh that it would hold after charging at full power for these hours, were it large enough."""
        return self.initial + hours * self.power * self.charge_efficiency

    def floors(self, count: int, hours: float) -> list[float]:
        """The least energy at the end of each of `count` intervals, or as near to that as it can charge in time."""
        wanted = [self.min_energy] * (count - 1) + [max(self.min_energy, self.final)]
        return [min(floor, self.reach((t + 1) * hours)) for t, floor in enumerate(wanted)]

    def stored(self, outputs: Sequence[float], hours: float) -> list[float]:
        """The energy at each interval's end under these outputs, burning only what would otherwise not fit."""
        ceilings = [self.energy]  # the most from which the later outputs are still possible, last interval first
        for output in outputs[:0:-1]:
            ceilings.append(min(self.energy, ceilings[-1] - hours * self.least_intake(output)))
        level = self.initial
        levels: list[float] = []
        for output, ceiling in zip(outputs, reversed(ceilings), strict=True):
            level = max(min(level + hours * self.intake(output), ceiling), 0.0)
            levels.append(level)
        return levels

    def burning(self, outputs: Sequence[float], hours: float) -> float:
        """The most MW that it both charges and discharges within one interval, or 0 where that is only rounding."""
        lost_per_mw = 1 / self.discharge_efficiency - self.charge_efficiency
        levels = self.stored(outputs, hours)
        steps = zip(outputs, [self.initial, *levels], levels, strict=False)
        burnt = max(self.intake(output) - (after - before) / hours for output, before, after in steps)
        if not lost_per_mw or burnt <= _ROUNDING * self.power * lost_per_mw + 1e-12:
            return 0.0
        return burnt / lost_per_mw
