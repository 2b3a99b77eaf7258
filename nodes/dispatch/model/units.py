"""Power as people write and read it."""

from typing import NamedTuple

MEGAWATTS = {"MW": 1.0, "kW": 1e-3, "GW": 1e3, "W": 1e-6}
MEGAWATT_HOURS = {f"{unit}h": scale for unit, scale in MEGAWATTS.items()}


def megawatts(power: float, beside: float = 0.0) -> str:
    """MW in words, with at least two significant digits: `34.4 MW`, `60 kW`, `0.1 kW` or `45 W`.

    Zero is in kW, unless it stands `beside` a power that is in MW.
    """
    size = abs(power)
    if size >= 1:
        return f"{power:,.1f} MW"
    if not size:
        return "0 MW" if abs(beside) >= 1 else "0 kW"
    if size >= 0.9999e-4:
        return f"{float(f'{power * 1e3:.3g}'):g} kW"
    return f"{power * 1e6:.3g} W"


def megavars(power: float) -> str:
    """Reactive power in words, likewise."""
    return megawatts(power).replace("W", "var")


def megavoltamperes(power: float) -> str:
    """Apparent power in words, likewise."""
    return megawatts(power).replace("W", "VA")


class PowerUnit(NamedTuple):
    """The unit in which a site's powers are shown."""

    name: str
    per_megawatt: float

    @classmethod
    def for_site(cls, demand: float) -> "PowerUnit":
        """kW where the largest demand, in MW, is under one."""
        return cls("kW", 1e3) if 0 < abs(demand) < 1 else cls("MW", 1.0)

    def of(self, power: float | None) -> float | None:
        """MW in this unit, or MWh in this unit's hours."""
        return None if power is None else power * self.per_megawatt


def imbalance(mismatch: float) -> str:
    """A mismatch in words: `2.0 MW short`, or `over` for a surplus."""
    return f"{megawatts(abs(mismatch))} {'short' if mismatch > 0 else 'over'}"


def in_interval(name: str, shortfall: str, cause: str) -> str:
    """Such as `in interval 2, 2.0 MW short, as the batteries are empty`. The cause may be empty."""
    return ", ".join(filter(None, (f"in {name}", shortfall, cause)))
