"""A topology's `lines`, and the checks that every reader of lines shares."""

from collections.abc import Iterable, Sequence

from ....nodes.dispatch.model.lines import Line, corridor
from ....nodes.dispatch.model.units import MEGAWATTS
from ..syntax.tree import Item
from ..syntax.values import Fields, Values

_RATINGS = MEGAWATTS | {"MVA": 1.0, "kVA": 1e-3}
ELECTRICAL_KEYS = ("reactance", "resistance", "charging", "limit", "tap", "shift", "angle_min", "angle_max")
LINE_KEYS = ("from", "to", *ELECTRICAL_KEYS, "base", "number")
MAX_NUMBER = 10**9


def angle_limits(low: float | None, high: float | None) -> tuple[float | None, float | None]:
    """As in MATPOWER, two zeros are no limit and so is a full turn, but a lone zero is one."""
    if low == high == 0:
        return None, None
    return None if low is None or low <= -360 else low, None if high is None or high >= 360 else high


def clashes(lines: Sequence[Line]) -> Iterable[tuple[Line, str]]:
    """The last line of each edge whose lines cannot stand together, and why."""
    edges: dict[frozenset[str], list[Line]] = {}
    for line in lines:
        edges.setdefault(frozenset((line.start, line.end)), []).append(line)
    for group in edges.values():
        if len(group) > 1 or group[0].shift or group[0].angle_min or group[0].angle_max:
            try:
                corridor(group[0].start, group)
            except ValueError as error:
                yield group[-1], str(error)


def read_line(values: Values, entry: Item, fields: Fields, ends: tuple[str, str], base: float, n: int) -> Line | None:
    what, faults = f"line {ends[0]}–{ends[1]}", len(values.log.faults)

    def number(key: str, infinite: float | None = None) -> float | None:
        units = _RATINGS if key == "limit" else None
        value = values.number(fields.get(key), f"{key} of {what}", units, infinite=infinite)
        if value == infinite:
            return None
        if units and value is not None:
            values.weigh(fields[key], f"{key} of {what}", "power", value)
        return value

    inf, given_base = float("inf"), number("base")
    line = Line(
        *ends,
        number("reactance"),
        number("limit", inf),
        number("tap") or 1.0,
        number("shift") or 0.0,
        *angle_limits(number("angle_min", -inf), number("angle_max", inf)),
        base if given_base is None else given_base,
        int(values.number(fields.get("number"), f"number of {what}", low=1, high=MAX_NUMBER) or n),
        number("resistance") or None,
        number("charging") or None,
    )
    if len(values.log.faults) == faults and (fault := line.fault()):
        values.fault(fields.get(fault[0], entry), f"{what}: {fault[1]}")
    if line.limit == 0:
        advice = "if you meant it to have no limit, leave the limit out"
        values.log.note(f"{entry.file}: a line with a limit of 0 carries nothing but messages; {advice}")
    return line if len(values.log.faults) == faults else None


def lines_by_bus(lines: Iterable[Line]) -> dict[str, list[Line]]:
    own: dict[str, list[Line]] = {}
    for line in lines:
        own.setdefault(line.start, []).append(line)
        own.setdefault(line.end, []).append(line)
    return own
