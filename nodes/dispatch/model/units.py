"""Power as people write and read it."""

MEGAWATTS = {"MW": 1.0, "kW": 1e-3, "GW": 1e3, "W": 1e-6}
MEGAWATT_HOURS = {f"{unit}h": scale for unit, scale in MEGAWATTS.items()}


def megawatts(power: float) -> str:
    return f"{power:,.1f} MW" if abs(power) >= 1 else f"{round(power, 3) + 0.0:g} MW"


def imbalance(mismatch: float) -> str:
    return f"{megawatts(abs(mismatch))} {'short' if mismatch > 0 else 'over'}"
