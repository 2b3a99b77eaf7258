"""A battery's data, and how its stored energy follows from its output."""

from collections.abc import Sequence

import msgspec

from .generator import LIMIT, Number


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
        """The key at fault and why."""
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
        """MWh stored in an hour at this output."""
        return -output / self.discharge_efficiency if output > 0 else -output * self.charge_efficiency

    def least_intake(self, output: float) -> float:
        """The same, if it fills the rest of the hour with charging and discharging by turns."""
        charge, discharge = (self.power - output) / 2, (self.power + output) / 2
        return charge * self.charge_efficiency - discharge / self.discharge_efficiency

    def reach(self, hours: float) -> float:
        return self.initial + hours * self.power * self.charge_efficiency

    def floors(self, count: int, hours: float) -> list[float]:
        """The least energy at each interval's end. What it cannot reach, it comes as near to as it can."""
        wanted = [self.min_energy] * (count - 1) + [max(self.min_energy, self.final)]
        return [min(floor, self.reach((t + 1) * hours)) for t, floor in enumerate(wanted)]

    def stored(self, outputs: Sequence[float], hours: float) -> list[float]:
        """The energy at each interval's end, burning only what would otherwise not fit."""
        ceilings = [self.energy]
        for output in outputs[:0:-1]:
            ceilings.append(min(self.energy, ceilings[-1] - hours * self.least_intake(output)))
        level, levels = self.initial, list[float]()
        for output, ceiling in zip(outputs, ceilings[::-1], strict=True):
            levels.append(level := max(min(level + hours * self.intake(output), ceiling), 0.0))
        return levels

    def burning(self, outputs: Sequence[float], hours: float) -> float:
        """The most MW that it both charges and discharges within one interval, or 0 where that is only rounding."""
        levels, waste = self.stored(outputs, hours), 1 / self.discharge_efficiency - self.charge_efficiency
        steps = zip(outputs, [self.initial, *levels], levels, strict=False)
        most = max(self.intake(output) - (after - before) / hours for output, before, after in steps)
        return most / waste if waste and most > 1e-3 * self.power * waste + 1e-12 else 0.0
