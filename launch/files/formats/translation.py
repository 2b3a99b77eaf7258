"""Another program's network, as it is turned into the keys of a topology file.

The keys are then read as a file's are, so an imported grid passes the same checks as one that was typed.
"""

import datetime
import math
import statistics
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from ....nodes.bus.messages import MAX_ID
from ....nodes.dispatch.model.horizon import MAX_INTERVALS
from ....nodes.framework.optional import library
from ....nodes.framework.text import quoted
from ..syntax.faults import Log

Keys = dict[str, Any]
Quantity = float | NDArray[np.float64]  # one value, or one for each interval

_NAMES_SHOWN = 4
_LINK_REACTANCE = 0.1  # per unit, in a grid that has no line to take it from
_LINK_ANGLE = math.radians(30)  # across the second half of a full link, at most


class Window(NamedTuple):
    """Which rows of a network's time series to plan over. None leaves it to the reader."""

    start: object = None
    intervals: int | None = None

    def rows(self, times: Sequence[Any], usual: int) -> slice:
        """`times` label the rows, and `usual` is how many to take if the caller has not said. Raises ValueError."""
        first = 0 if self.start is None or len(times) == 1 else _row_at(times, self.start)
        left = len(times) - first
        count = min(usual, left) if self.intervals is None else self.intervals
        if count != int(count) or not 1 <= count <= left:
            raise ValueError(f"intervals must be a whole number from 1 to the {left:,} rows that follow, not {count}")
        if count > MAX_INTERVALS:
            raise ValueError(
                f"a horizon has up to {MAX_INTERVALS:,} intervals, and this would have {count:,}; "
                "in Python, choose some with `start` and `intervals`"
            )
        return slice(first, first + int(count))


def _row_at(times: Sequence[Any], start: object) -> int:
    """The row that holds the time `start` or, where rows have other labels, the row with that label."""
    span = f"the series run from {times[0]} to {times[-1]}"
    if not isinstance(times[0], datetime.datetime):
        if start not in list(times):
            raise ValueError(f"no row is labelled {quoted(str(start))}; {span}")
        return list(times).index(start)
    try:
        wanted = library("pandas", "a time series").Timestamp(str(start))
    except ValueError:
        raise ValueError(f"the start {quoted(str(start))} is not a time such as '2016-06-21 00:00'") from None
    if wanted.tzinfo is not None:
        raise ValueError("the series' times have no zone; give the start with no offset")
    if not times[0] <= wanted <= times[-1]:
        raise ValueError(f"the start {wanted} is outside the series; {span}")
    after = next((row for row, time in enumerate(times) if time > wanted), len(times))
    return after - 1


def listed(names: Iterable[object]) -> str:
    """The first few of many names, for a note."""
    texts = [str(name) for name in names]
    shown = ", ".join(texts[:_NAMES_SHOWN])
    if len(texts) > _NAMES_SHOWN:
        return f"{shown} and {len(texts) - _NAMES_SHOWN} more"
    return shown


def written(value: Quantity) -> float | list[float]:
    """A quantity as a file has it: one number where it never changes, and otherwise a list."""
    values: list[float] = (np.atleast_1d(value) + 0.0).tolist()
    if len(set(values)) == 1:
        return values[0]
    return values


class Translation:
    """`source` names the network in faults. Powers are in MW, and impedances per unit on `base` MVA."""

    def __init__(self, source: str, base: float) -> None:
        self.source = source
        self.base = base
        self.log = Log()
        self.buses: dict[str, Keys] = {}
        self.horizon: Keys | None = None
        self._demands: dict[str, Quantity] = {}
        self._reactive_demands: dict[str, tuple[float, float]] = {}  # the Mvar that follow the demand, and the rest
        self._lines: list[Keys] = []

    def note(self, message: str) -> None:
        self.log.note(message)

    def refuse(self, message: str) -> None:
        """Something that changes the answer cannot be carried over. Reading goes on, to find all such things."""
        self.log.add(self.source, None, message)

    def plan_over(self, hours: float, times: Sequence[Any]) -> None:
        """Give the grid a horizon, with an interval of these hours for each of `times`."""
        self.horizon = {"step": f"{hours * 3600:.15g} s", "intervals": len(times)}
        if isinstance(times[0], datetime.datetime):
            self.horizon["first"] = f"{times[0]:%H:%M}"

    def add_bus(self, name: str, **ac: object) -> None:
        self.buses[name] = {"ac": {"type": "load", **ac}}

    def add_inner_bus(self, wanted: str) -> str:
        """Add a bus that the network has no name for, and return the name that it gets."""
        name = wanted[:MAX_ID]
        number = 1
        while name in self.buses:
            number += 1
            name = f"{wanted[: MAX_ID - 8]} {number}"
        self.add_bus(name, min_voltage=0.0, max_voltage=2.0)
        return name

    def hold_voltage(self, bus: str, voltage: float, *, reference: bool = False) -> None:
        ac = self.buses[bus]["ac"]
        if ac["type"] != "reference":
            ac["type"] = "reference" if reference else "generator"
            ac["voltage"] = voltage

    def free_voltage(self, bus: str) -> None:
        """Let an AC dispatch choose the voltage of a reference bus."""
        self.buses[bus]["ac"]["adjustable"] = True

    def fix_voltage(self, bus: str, voltage: float) -> None:
        """Leave an AC dispatch no choice of a bus's voltage."""
        self.buses[bus]["ac"] |= {"min_voltage": voltage, "max_voltage": voltage}

    def add_demand(self, bus: str, power: Quantity, reactive: Quantity = 0.0) -> None:
        """A load, whose mean power factor is to hold as its demand changes."""
        self._demands[bus] = self._demands.get(bus, 0.0) + power
        following, steady = self._reactive_demands.get(bus, (0.0, 0.0))
        self._reactive_demands[bus] = following + float(np.mean(reactive)), steady

    def add_reactive_demand(self, bus: str, reactive: Quantity) -> None:
        """Mvar that a bus takes whatever its demand."""
        following, steady = self._reactive_demands.get(bus, (0.0, 0.0))
        self._reactive_demands[bus] = following, steady + float(np.mean(reactive))

    def add_shunt(self, bus: str, conductance: float, susceptance: float) -> None:
        """The MW that it takes, and the Mvar that it gives, at 1 per unit."""
        ac = self.buses[bus]["ac"]
        ac["conductance"] = ac.get("conductance", 0.0) + conductance
        ac["susceptance"] = ac.get("susceptance", 0.0) + susceptance
        self.add_demand(bus, conductance)

    def add_generator(self, bus: str, low: Quantity, high: Quantity, cost: Keys, **more: object) -> None:
        generator = {"min": written(low), "max": written(high), "cost": cost or {"linear": 0.0}, **more}
        self.buses[bus].setdefault("generators", []).append(generator)

    def add_battery(self, bus: str, **keys: float) -> None:
        # With units, the reader does not wonder whether a small number was meant as a share.
        levels = {
            key: f"{keys[key]:.15g} MWh" for key in keys.keys() & {"initial", "final", "min_energy", "max_energy"}
        }
        self.buses[bus].setdefault("batteries", []).append(keys | levels)

    def add_line(self, start: str, end: str, **keys: float | None) -> None:
        self._lines.append({"from": start, "to": end, **keys})

    def add_link(self, name: str, start: str, end: str, low: float, high: float) -> None:
        """A flow from `start` to `end` that is free to choose, from `low` to `high` MW. Add the lines first.

        Our own link has the same limit both ways, and cannot share an edge with a line. Any other gets a bus in its
        middle. The first half is then a link with no limit, which leaves the middle's angle free. The second half is
        a line whose limits on its angle are those on the flow.
        """
        if low == high == 0 or start == end:
            return
        lines = [line for line in self._lines if "reactance" in line]
        if low == -high and not any({line["from"], line["to"]} == {start, end} for line in lines):
            self.add_line(start, end, limit=high)
            return
        middle = self.add_inner_bus(name)
        self.note(f"a link that is one-way or beside a line has a bus in its middle, such as {quoted(name)}")
        reactance = statistics.median(
            [abs(line["reactance"]) for line in lines if line["reactance"]] or [_LINK_REACTANCE]
        )
        largest = max((abs(bound) for bound in (low, high) if math.isfinite(bound)), default=0.0)
        if largest:
            reactance = min(reactance, _LINK_ANGLE * self.base / largest)
        degrees_per_mw = math.degrees(reactance / self.base)
        self.add_line(start, middle)
        self.add_line(
            middle,
            end,
            reactance=reactance,
            limit=max(abs(low), abs(high)),
            angle_min=low * degrees_per_mw,
            angle_max=high * degrees_per_mw,
        )

    def keys(self, overrides: Mapping[str, Any]) -> Keys:
        """The topology's keys, with a caller's `overrides` laid over them. Raises TopologyError if any was refused."""
        self.log.check()
        for name, bus in self.buses.items():
            demand = self._demands.get(name, 0.0)
            bus["demand"] = written(demand)
            following, steady = self._reactive_demands.get(name, (0.0, 0.0))
            loads = float(np.mean(demand)) - bus["ac"].get("conductance", 0.0)
            if abs(following) < 1e3 * abs(loads) and not bus["ac"].get("conductance"):
                bus["ac"] |= {"reactive_ratio": following / loads, "reactive_demand": steady}
            else:
                bus["ac"]["reactive_demand"] = following + steady
        keys: Keys = {"base": self.base, "buses": self.buses}
        if self._lines:
            keys["lines"] = self._lines
        if self.horizon:
            keys["horizon"] = self.horizon
        return _overlaid(keys, overrides)


def _overlaid(keys: Keys, overrides: Mapping[str, Any]) -> Keys:
    """Lines add to the network's, a horizon's and a bus's keys replace those of the same name, and the rest is new."""
    merged = keys | dict(overrides)
    if "lines" in keys and "lines" in overrides:
        merged["lines"] = [*keys["lines"], *overrides["lines"]]
    if "horizon" in keys and "horizon" in overrides:
        merged["horizon"] = keys["horizon"] | dict(overrides["horizon"])
    if "buses" in overrides:
        if not isinstance(overrides["buses"], Mapping):
            raise ValueError("`buses` amends the network's, so give it as a mapping, like {'3': {'period': 0.01}}")
        merged["buses"] = buses = dict(keys["buses"])
        for name, own in cast(Mapping[object, Keys], overrides["buses"]).items():
            if str(name) not in buses and not any(key in overrides for key in ("lines", "edges")):
                raise ValueError(f"the network has no bus {quoted(str(name))}; its buses are {listed(keys['buses'])}")
            buses[str(name)] = buses.get(str(name), {}) | own
    return merged
