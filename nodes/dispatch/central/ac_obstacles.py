"""Why no dispatch holds an island under `network: ac`, in words. Each function reads an elastic program's result."""

from typing import NamedTuple

from ..model.ac_bus import VoltageObstacle
from ..model.units import megavars
from .ac_rows import AcRows
from .conic import SolverResult

OUTSIDE = 1e-6  # per unit; a voltage that is less far past its limit is the solver's rounding


class AcObstacle(NamedTuple):
    interval: int  # counted from the current one
    words: str
    voltage: VoltageObstacle | None = None


def voltage_obstacle(rows: AcRows, result: SolverResult) -> AcObstacle | None:
    """The voltage that is furthest outside its limits, in any interval."""
    by_interval = {t: found for t in rows.intervals if (found := rows.outside(result, t, OUTSIDE))}
    if not by_interval:
        return None
    t = max(by_interval, key=lambda t: by_interval[t][0].distance)
    worst, *others = by_interval[t]
    digits = 3 if worst.distance >= 1e-3 else 6
    side = "below" if worst.voltage < worst.limit else "above"
    words = (
        f"no dispatch holds the voltages: the nearest leaves bus {worst.bus} at {worst.voltage:.{digits}f} per unit, "
        f"{side} {_limit_in_words(rows, worst)}"
    )
    if len(others) == 1:
        words += f", and bus {others[0].bus} outside its limits too"
    elif others:
        words += f", and {len(others)} more buses outside their limits"
    return AcObstacle(t, words, worst)


def _limit_in_words(rows: AcRows, obstacle: VoltageObstacle) -> str:
    data = rows.terms.sites[obstacle.bus].data
    if data.held_for is not None:
        return f"the {obstacle.limit:g} that it holds while bus {data.held_for} is silent"
    key = "min_voltage" if obstacle.limit == data.min_voltage else "max_voltage"
    return f"its {key} of {obstacle.limit:g}"


def binding_voltage(rows: AcRows, result: SolverResult, t: int, *, is_short: bool) -> AcObstacle | None:
    """A voltage on the limit that a shortage would pull it past, or a surplus push it past. `words` end a sentence.

    Failing that, any buses that each hold a voltage are named, since that decides what flows between them.
    """
    sites = rows.terms.sites
    for each in rows.on_a_limit(result, t):
        is_low = each.limit == sites[each.bus].data.min_voltage
        if is_low == is_short:
            return AcObstacle(t, f"with bus {each.bus} at {_limit_in_words(rows, each)}", each)
    holding = [name for name, site in sites.items() if site.data.holds_voltage]
    if len(holding) > 1:
        more = f" and {len(holding) - 2} more" if len(holding) > 2 else ""
        return AcObstacle(t, f"with buses {holding[0]}, {holding[1]}{more} each holding its voltage")
    return None


def reactive_obstacle(rows: AcRows, result: SolverResult, rounding: float) -> AcObstacle | None:
    """The first interval that cannot balance its reactive power to within `rounding` Mvar."""
    for t in rows.intervals:
        short = rows.reactive_shortfalls(result, t)
        total = sum(map(abs, short.values()))
        if total > rounding:
            bus = max(short, key=lambda name: abs(short[name]))
            side = "short" if short[bus] > 0 else "over"
            words = f"reactive power is {megavars(total)} {side}, most of all at bus {bus}"
            if full := rows.full(result, t):
                return AcObstacle(t, f"{words}, with line {full[0][0]}–{full[0][1]} at its limit")
            return AcObstacle(t, f"{words}; widen a generator's reactive_min and reactive_max")
    return None
