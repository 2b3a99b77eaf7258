"""A quantity with a value for each interval: a list, or a forecast's column times something plus something."""

import itertools
import math
import re
from typing import Any, NamedTuple

from msgspec.structs import replace

from ....nodes.bus.data import to_limit
from ....nodes.dispatch.model.coverage import Coverage
from ....nodes.dispatch.model.generator import LIMIT
from ....nodes.dispatch.model.horizon import Horizon
from ....nodes.dispatch.model.units import MEGAWATT_HOURS, MEGAWATTS
from ....nodes.feeds.origin import Origin
from ..formats.tables.forecast import Column, Forecast
from ..syntax.scale import Kind
from ..syntax.tree import Item
from ..syntax.values import Values, normal_key

Series = tuple[Any, ...]

ADD_A_HORIZON = "add one, such as `horizon: {step: 1 h, intervals: 24}`"
_USES = {"linear": "cost_linear", "factor": "factor"}  # any other key takes a power
_POWER_UNIT = re.compile(r"\s*[kMG]?W$")


class Sourced(NamedTuple):
    values: Series
    origin: Origin = Origin()


class _Reference(NamedTuple):
    column: Item
    times: Item | None = None
    plus: Item | None = None


class Lists(NamedTuple):
    """How a file's lists stand to its horizon."""

    cycle: int | None = None  # the length of those that do not have a value for each interval
    passed: int | None = None  # under `start`: the intervals since their first value, if the file dates that
    known: int | None = None  # and how many from now on were known when they were written


class SeriesReader:
    def __init__(self, values: Values, horizon: Horizon | None, forecast: Forecast | None, lists: Lists) -> None:
        self._values = values
        self._horizon = horizon
        self._forecast = forecast
        self._lists = lists
        self.known: int | None = None  # of the last series: the intervals until its dated table ends

    def read(self, item: Item, key: str, what: str) -> Sourced | None:
        if any(normal_key(name.text or "") == "learned" for name, _ in item.pairs or ()):
            return self._learned(item, key, what)
        series = self._read(item, key, what)
        if series is None:
            return None
        if self.known is None or self._horizon is None:
            return Sourced(series)
        return Sourced(series, Origin(Coverage(max(self._horizon.interval + self.known, 0))))

    def _learned(self, item: Item, key: str, what: str) -> Sourced:
        given = self._values.fields(item, what, ("learned",)).get("learned")
        if given is None or key not in ("demand", "max") or not (self._horizon and self._horizon.dated):
            needs = "a horizon with a `start`, and a value to begin with, like {learned: 0.5 kW}"
            self._values.fault(item, f"{what}: only a demand or a generator's max is learned, and it needs {needs}")
            return Sourced((0.0,))
        found = self.read(given, key, what) or Sourced((self._values.number(given, what, MEGAWATTS) or 0.0,))
        return Sourced(found.values, Origin(history=found.origin.history, learned=True))

    def _read(self, item: Item, key: str, what: str) -> Series | None:
        values = self._values
        faults = len(values.log.faults)
        reference = None if item.items is not None else self._reference(item, what)
        if item.items is None and reference is None:
            return None
        numbers: list[float] = []
        if self._horizon is None:
            values.fault(item, f"{what} is a series, which needs a horizon; {ADD_A_HORIZON}")
        elif reference is None:
            numbers = self._listed(item, key, what, self._horizon)
        elif self._forecast is None:
            values.fault(item, f"{what} is a series, which needs a `forecast` table in the horizon")
        elif column := self._forecast.column(reference.column, _USES.get(key, "total")):
            numbers = self._from_column(item, reference, column, key, what)
        if len(values.log.faults) == faults and any(LIMIT < abs(number) < math.inf for number in numbers):
            values.fault(item, f"{what} must stay within ±{LIMIT:g}")
        if len(values.log.faults) > faults or not numbers:
            return (0.0,)
        return tuple(to_limit(key, number) for number in numbers) if key in ("min", "max") else tuple(numbers)

    def _reference(self, item: Item, what: str) -> _Reference | None:
        """In a table's cell it is written `load`, or `0.3 * load`."""
        if item.pairs is not None:
            fields = self._values.fields(item, what, ("column", "times", "plus"))
            return _Reference(fields.get("column", item.with_text("")), fields.get("times"), fields.get("plus"))
        parts = [part.strip() for part in re.split(r"[*×]", item.text or "")]
        if self._forecast is None or len(parts) > 2:
            return None
        for name, *times in (parts, parts[::-1]):
            if not re.fullmatch(r"[-+\d.,]+", name) and self._forecast.has(name):
                return _Reference(item.with_text(name), item.with_text(times[0]) if times else None)
        return None

    def _numbers(self, cells: list[Item], key: str, what: str, hours: float) -> list[float]:
        """An energy is taken for what a row of these hours uses. Cells that are alike are read once."""
        values = self._values
        units = MEGAWATTS | {unit: scale / hours for unit, scale in MEGAWATT_HOURS.items()}
        infinite = {"min": -math.inf, "max": math.inf}.get(key)
        known: dict[str | None, float] = {}
        for cell in cells:
            if cell.text in known:
                continue
            if key == "linear":
                number = values.money(cell, what, 1)
            elif key == "factor" or (cell.unit and cell.unit.kind == "share"):
                number = values.share(cell, what)
            else:
                number = values.number(cell, what, units, infinite=infinite)
            known[cell.text] = number or 0.0
        return [known[cell.text] for cell in cells]

    def _weigh(self, cells: list[Item], numbers: list[float], key: str, what: str, *, column: bool) -> None:
        kind: Kind = "price" if key == "linear" else "power"
        size = max((abs(number) for number in numbers if math.isfinite(number)), default=0.0)
        if key != "factor" and cells:
            self._values.weigh(cells[0], what, kind, size, column=column)

    def _listed(self, item: Item, key: str, what: str, horizon: Horizon) -> list[float]:
        cells = item.items or []
        passed = self._lists.passed
        if len(cells) not in (horizon.intervals, self._lists.cycle) and passed is None:
            self._values.fault(
                item, f"{what} has {len(cells)} values for {horizon.intervals} intervals; give one for each"
            )
        for cell in cells:
            if cell.empty:
                self._values.fault(cell, f"{what} has a gap; give a value for each interval")
        cells = [cell for cell in cells if not cell.empty]
        numbers = self._numbers(cells, key, what, horizon.hours)
        self._weigh(cells, numbers, key, what, column=False)
        if not (horizon.dated and numbers):
            return numbers
        self.known = self._lists.known
        if not passed:
            return list(horizon.lengthened(tuple(numbers), horizon.memory))
        then = replace(horizon, origin=horizon.begins(horizon.interval - passed), interval=0)
        return list(then.shifted(tuple(numbers), passed))

    def _from_column(self, item: Item, reference: _Reference, column: Column, key: str, what: str) -> list[float]:
        assert self._horizon
        values = self._values
        numbers = self._numbers(column.cells, key, what, column.hours or self._horizon.hours)
        if column.counter:
            numbers = [after - before for before, after in itertools.pairwise(numbers)]
            for cell, number in zip(column.cells[1:], numbers, strict=True):
                if number < 0:
                    values.log.stop(cell.file, cell.line, f"the counter in {column.name} falls here; correct it")
        text = (reference.times and reference.times.text) or "1"
        times = self._times(item, text, key, what)
        first = column.cells[0]
        has_unit = first.unit.kind != "share" if first.unit else (first.text or "")[-1:].isalpha()
        if has_unit and times != self._times(item, _POWER_UNIT.sub("", text), "factor", what):
            values.fault(item, f"{what}: its column has a unit already, so its multiplier takes none")
        if has_unit or reference.times is None:
            self._weigh(column.cells, numbers, key, column.name, column=True)
        plus = (
            self._numbers([reference.plus], key, f"plus of {what}", self._horizon.hours)[0] if reference.plus else 0.0
        )
        if reference.plus:
            self._weigh([reference.plus], [plus], key, f"plus of {what}", column=first.unit is not None)
        if times != 1 or plus:
            numbers = [n if math.isinf(n) else float(f"{n * times + plus:.15g}") for n in numbers]
        self.known = column.known
        return [numbers[row] for row in column.rows]

    def _times(self, item: Item, text: str, key: str, what: str) -> float:
        if _POWER_UNIT.search(text) and key not in _USES:
            return self._values.number(item.with_text(text), f"times of {what}", MEGAWATTS) or 0.0
        unit = item.unit if key != "factor" else None  # of the table in whose cell the reference stands
        scale = unit.scale * (unit.coin or 1.0) if unit and unit.kind in ("power", "money") else 1.0
        return scale * (self._values.share(item.with_text(text), f"times of {what}") or 0.0)
