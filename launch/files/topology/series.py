"""A quantity with a value for each interval: a list, or a forecast's column times something plus something."""

import math
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

from msgspec.structs import replace

from ....nodes.bus.data import to_limit
from ....nodes.dispatch.model.coverage import Coverage
from ....nodes.dispatch.model.generator import LIMIT
from ....nodes.dispatch.model.horizon import Horizon
from ....nodes.dispatch.model.spans import Spans
from ....nodes.dispatch.model.units import MEGAWATT_HOURS, MEGAWATTS
from ....nodes.dispatch.model.written_units import has_own_unit
from ....nodes.feeds.origin import Origin
from ..syntax.scale import Kind
from ..syntax.tree import Item
from ..syntax.values import Values, normal_key
from .feeds import read_feed

if TYPE_CHECKING:
    from .forecast import Column, Forecast

Series = tuple[Any, ...]

ADD_A_HORIZON = "add one, such as `horizon: {step: 1 h, intervals: 24}`"
_USES = {"linear": "cost_linear", "factor": "factor"}  # any other key takes a power
_USUAL_PRICE = 100.0  # per MWh; `split` asks no feed, and still tunes the law to the size of its prices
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
    def __init__(self, values: Values, horizon: Horizon | None, forecast: "Forecast | None", lists: Lists) -> None:
        self._values = values
        self._horizon = horizon
        self._forecast = forecast
        self._lists = lists

    def read(self, item: Item, key: str, what: str, stand_ins: bool) -> Sourced | None:
        """With `stand_ins`, a gap in a dated table is no fault."""
        values = self._values
        faults = len(values.log.faults)
        keys = {normal_key(name.text or "") for name, _ in item.pairs or ()}
        if "learned" in keys:
            return self._learned(item, key, what)
        if "feed" in keys:
            return self._fed(item, key, what)
        reference = None if item.items is not None else self._reference(item, what)
        if item.items is None and reference is None:
            return None
        numbers, origin = Sourced(())
        if self._horizon is None:
            values.fault(item, f"{what} is a series, which needs a horizon; {ADD_A_HORIZON}")
        elif reference is None:
            numbers, origin = self._listed(item, key, what, self._horizon)
        elif self._forecast is None:
            values.fault(item, f"{what} is a series, which needs a `forecast` table in the horizon")
        elif column := self._forecast.column(reference.column, _USES.get(key, "total")):
            spans = self._spans(item, reference, column, key, what)
            if len(values.log.faults) == faults:
                numbers, coverage = self._forecast.lay(column, spans, self._horizon, stand_ins=stand_ins)
                origin = Origin(coverage, spans if column.table.kind == "dated" else None)
        if len(values.log.faults) == faults and any(LIMIT < abs(number) < math.inf for number in numbers):
            values.fault(item, f"{what} must stay within ±{LIMIT:g}")
        if len(values.log.faults) > faults or not numbers:
            return Sourced((0.0,))
        if key in ("min", "max"):
            numbers = [to_limit(key, number) for number in numbers]
        return Sourced(tuple(numbers), origin)

    def _any_series(self, item: Item, key: str, what: str) -> Sourced:
        """One that only stands in for another, so that a single value will do, and a gap is no fault."""
        series = self.read(item, key, what, stand_ins=True)
        if series is None:
            number = self._number(item, key, what)
            self._weigh(item, [number], key, what, column=False)
            return Sourced((to_limit(key, number) if key in ("min", "max") else number,))
        if series.origin.is_renewed:
            self._values.fault(item, f"{what}: what stands in must be a number, a list or a column")
        return series

    def _learned(self, item: Item, key: str, what: str) -> Sourced:
        given = self._values.fields(item, what, ("learned",)).get("learned")
        if given is None or key not in ("demand", "max") or not (self._horizon and self._horizon.dated):
            needs = "a horizon with a `start`, and a value to begin with, like {learned: 0.5 kW}"
            self._values.fault(item, f"{what}: only a demand or a generator's max is learned, and it needs {needs}")
            return Sourced((0.0,))
        found = self._any_series(given, key, what)
        values = found.values
        if key == "max" and len(values) == 1:  # a max of one value would pass for the generator's rating
            values *= self._horizon.memory
        return Sourced(values, Origin(history=found.origin.history, learned=True))

    def _fed(self, item: Item, key: str, what: str) -> Sourced:
        """Until the feed is asked it has its fallback's values, or a placeholder, and none of them counts as known."""
        values = self._values
        horizon = self._horizon
        if not (horizon and horizon.dated):
            values.fault(item, f"{what} is a feed, which needs a start, like `horizon: {{step: 15 min, start: now}}`")
            return Sourced((0.0,))
        found = read_feed(values, item, what, is_price=key == "linear")
        if found is None:
            return Sourced((0.0,))
        feed, fields = found
        if "times" in fields:
            feed = replace(feed, times=values.share(fields["times"], f"times of {what}") or 0.0)
        feed = replace(feed, plus=self._plus(fields.get("plus"), key, what, column=False))
        fallback = Sourced(())
        if "fallback" in fields:
            fallback = self._any_series(fields["fallback"], key, f"fallback of {what}")
        if key == "linear":
            self._note_bare_price(fields.get("plus"), [feed.plus], f"plus of {what}")
            self._note_bare_price(fields.get("fallback"), fallback.values, f"fallback of {what}")
        origin = Origin(Coverage(horizon.interval), fallback.origin.history, replace(feed, fallback=fallback.values))
        placeholder = _USUAL_PRICE * feed.times + feed.plus if key == "linear" else 0.0
        return Sourced(fallback.values or (placeholder,), origin)

    def _note_bare_price(self, item: Item | None, prices: Iterable[float], what: str) -> None:
        """Beside a feed, which is in a market's own money, a number or a list this small was meant for each kWh."""
        if item is None or item.pairs is not None:
            return
        has_unit = any(has_own_unit(cell.text or "") for cell in item.items or [item])
        if not has_unit and 0 < max(map(abs, prices), default=0.0) < 5:
            self._values.log.note(f"{item.file}: {what} has no unit and was read as per MWh; give it one like €/kWh")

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

    def _number(self, cell: Item, key: str, what: str, hours: float = 1.0) -> float:
        """An energy is taken for what these hours use."""
        values = self._values
        if key == "linear":
            return values.money(cell, what, 1) or 0.0
        if key == "factor" or (cell.unit and cell.unit.kind == "share"):
            return values.share(cell, what) or 0.0
        units = MEGAWATTS | {unit: scale / hours for unit, scale in MEGAWATT_HOURS.items()}
        return values.number(cell, what, units, infinite={"min": -math.inf, "max": math.inf}.get(key)) or 0.0

    def _weigh(self, cell: Item, numbers: Iterable[float], key: str, what: str, *, column: bool) -> None:
        kind: Kind = "price" if key == "linear" else "power"
        size = max((abs(number) for number in numbers if math.isfinite(number)), default=0.0)
        if key != "factor":
            self._values.weigh(cell, what, kind, size, column=column)

    def _listed(self, item: Item, key: str, what: str, horizon: Horizon) -> Sourced:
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
        known: dict[str | None, float] = {}  # cells that are alike are read once
        for cell in cells:
            if cell.text not in known:
                known[cell.text] = self._number(cell, key, what, horizon.hours)
        numbers = tuple(known[cell.text] for cell in cells)
        if numbers:
            self._weigh(cells[0], numbers, key, what, column=False)
        if not (horizon.dated and numbers):
            return Sourced(numbers)
        origin = Origin()
        if self._lists.known is not None:
            origin = Origin(Coverage(max(horizon.interval + self._lists.known, 0)))
        if not passed:
            return Sourced(horizon.lengthened(numbers, horizon.memory), origin)
        then = replace(horizon, origin=horizon.begins(horizon.interval - passed), interval=0)
        return Sourced(then.shifted(numbers, passed), origin)

    def _spans(self, item: Item, reference: _Reference, column: "Column", key: str, what: str) -> Spans:
        """The whole of a column, after `times` and `plus`."""
        spans = column.table.spans(column.field, lambda cell: self._number(cell, key, what))
        text = (reference.times and reference.times.text) or "1"
        times = self._times(item, text, key, what)
        first = column.table.cell(column.field)
        has_unit = first.unit.kind != "share" if first.unit else (first.text or "")[-1:].isalpha()
        if has_unit and times != self._times(item, _POWER_UNIT.sub("", text), "factor", what):
            self._values.fault(item, f"{what}: its column has a unit already, so its multiplier takes none")
        if has_unit or reference.times is None:
            self._weigh(first, spans.values, key, f"column {column.field.label}", column=True)
        return spans.scaled(times, self._plus(reference.plus, key, what, column=first.unit is not None))

    def _plus(self, item: Item | None, key: str, what: str, *, column: bool) -> float:
        if item is None or self._horizon is None:
            return 0.0
        plus = self._number(item, key, f"plus of {what}", self._horizon.hours)
        self._weigh(item, [plus], key, f"plus of {what}", column=column)
        return plus

    def _times(self, item: Item, text: str, key: str, what: str) -> float:
        if _POWER_UNIT.search(text) and key not in _USES:
            return self._values.number(item.with_text(text), f"times of {what}", MEGAWATTS) or 0.0
        unit = item.unit if key != "factor" else None  # of the table in whose cell the reference stands
        scale = unit.scale * (unit.coin or 1.0) if unit and unit.kind in ("power", "money") else 1.0
        return scale * (self._values.share(item.with_text(text), f"times of {what}") or 0.0)
