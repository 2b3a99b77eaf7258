"""Power as people write and read it."""

MEGAWATTS = {"MW": 1.0, "kW": 1e-3, "GW": 1e3, "W": 1e-6}
MEGAWATT_HOURS = {f"{unit}h": scale for unit, scale in MEGAWATTS.items()}


def megawatts(power: float) -> str:
    """MW in words, with at least two significant digits: `34.4 MW`, `0.06 MW`, `0.1 kW` or `45 W`."""
    size = abs(power)
    if size >= 1:
        return f"{power:,.1f} MW"
    if size >= 0.01 or not size:
        return f"{round(power, 3) + 0.0:g} MW"
    if size >= 0.9999e-4:
        return f"{power * 1e3:.3g} kW"
    return f"{power * 1e6:.3g} W"


def imbalance(mismatch: float) -> str:
    """A mismatch in words: `2.0 MW short`, or `over` for a surplus."""
    return f"{megawatts(abs(mismatch))} {'short' if mismatch > 0 else 'over'}"


def in_interval(number: int, shortfall: str, cause: str) -> str:
    """Such as `in interval 2, 2.0 MW short, as the batteries are empty`. The cause may be empty."""
    return ", ".join(filter(None, (f"in interval {number}", shortfall, cause)))
