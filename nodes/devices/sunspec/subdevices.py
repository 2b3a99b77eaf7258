"""Which of the devices under one unit id is meant. They are counted from 0, in the order of the chain."""

from collections.abc import Sequence

from .faults import NotSunSpec
from .points import INVERTERS, METERS
from .unit import Unit

_GRID_METER = "export+import"  # SolarEdge's option for a meter at the connection


def holding(unit: Unit, models: Sequence[int]) -> list[int]:
    """The subdevices that have any of these models."""
    return [number for number, subdevice in enumerate(unit.subdevices) if subdevice.keys() & set(models)]


def grid_meter(unit: Unit) -> int | None:
    """The subdevice that says that it measures the connection, if just one does."""
    options = {number: unit.names(number).option or "" for number in holding(unit, METERS)}
    found = [number for number, option in options.items() if option.lower().replace(" ", "") == _GRID_METER]
    return found[0] if len(found) == 1 else None


def choose(unit: Unit, given: int | None, *, is_meter: bool, is_at_the_grid: bool) -> None:
    """Narrow `unit` to the subdevice that is `given`, or to the only one that can be meant. Raises NotSunSpec."""
    if given is not None:
        if given >= len(unit.subdevices):
            raise NotSunSpec(f"it has no subdevice {given}; its last is {len(unit.subdevices) - 1}")
        unit.choose(given)
        return
    candidates = holding(unit, METERS if is_meter else INVERTERS)
    if len(candidates) < 2:
        return
    chosen = grid_meter(unit) if is_at_the_grid else None
    if chosen is None:
        listed = ", ".join(f"{number} ({_label(unit, number)})" for number in candidates)
        kind = "meters" if is_meter else "inverters"
        raise NotSunSpec(f"it has {len(candidates)} {kind}, so add `subdevice` with one of: {listed}")
    unit.choose(chosen)


def _label(unit: Unit, number: int) -> str:
    names = unit.names(number)
    return names.option or names.model or "no name"
