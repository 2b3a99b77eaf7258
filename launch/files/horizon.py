"""A topology's `horizon`, and the series, ramps and batteries that need one."""

import math
import re
from collections.abc import Callable
from typing import Any

from msgspec.structs import replace

from ...nodes.bus.data import to_limit
from ...nodes.dispatch.model.battery import Battery
from ...nodes.dispatch.model.generator import LIMIT, Generator
from ...nodes.dispatch.model.horizon import MAX_INTERVALS, MAX_SERIES, GeneratorForecast, Horizon
from ...nodes.dispatch.model.units import MEGAWATT_HOURS, MEGAWATTS
from ...nodes.framework.text import SECONDS
from .tables.forecast import Forecast
from .tables.source import Source
from .tree import Item
from .values import Fields, Values

BATTERY_KEYS = (
    *("power", "energy", "min_energy", "initial", "final"),
    *("charge_efficiency", "discharge_efficiency", "round_trip_efficiency"),
)
_KEYS = ("step", "intervals", "forecast", "demand_factor", "ramp", "pace", "cycle")
_RAMPS = MEGAWATTS | {f"{u}/{per}": s * n for per, n in (("h", 1), ("min", 60)) for u, s in MEGAWATTS.items()}
_FIX = "add one, such as `horizon: {step: 1 h, intervals: 24}`"

Series = tuple[Any, ...]


class Planning:
    """With no horizon, `horizon` is None and whatever needs one is a fault."""

    def __init__(
        self, values: Values, item: Item | None, inherited: Horizon | None, table: Callable[[Item], Source | None]
    ) -> None:
        self._values, self.horizon = values, inherited
        self.place = item or Item("the horizon", None)
        self._forecast: Forecast | None = None
        self._cycle: int | None = None
        self._share: float | None = None
        self.factor: Series = (1.0,)
        if item is None:
            return
        fields = values.fields(item, "the horizon", _KEYS)
        if "forecast" in fields:
            if (source := table(fields["forecast"])) is None:
                values.log.check()
            self._forecast = source and Forecast(values, source)
        self.horizon = self._shape(item, fields, inherited)
        if "ramp" in fields:
            self._share = values.share(fields["ramp"], "the horizon's ramp", 0.0)
            if (self._share or 0.0) > 1 and not (fields["ramp"].text or "").strip().endswith("%"):
                values.fault(fields["ramp"], "the horizon's ramp is a share of each max; write it like 10%")
        if factor := fields.get("demand_factor"):
            self.factor = self.series(factor, "factor", "demand_factor") or (values.share(factor, "the factor") or 0.0,)

    def _shape(self, item: Item, fields: Fields, inherited: Horizon | None) -> Horizon:
        values, forecast = self._values, self._forecast
        step = values.number(fields.get("step"), "the horizon's step", SECONDS, 1e-3)
        count = values.number(fields.get("intervals"), "the number of intervals", low=1)
        cycle = values.number(fields.get("cycle"), "the cycle", low=1, high=MAX_SERIES)
        pace = values.number(fields.get("pace"), "the pace", SECONDS, 1e-3)
        values.log.check()
        if step and step < 60 and (fields["step"].text or "").strip()[-1].isdigit():
            values.log.note(f"the horizon's step has no unit, so it is {step:g} s; for hours, write {step:g} h")
        told = forecast and forecast.step
        if step and told and abs(step - told) > 1e-3 * step:
            values.log.stop(
                item.file, item.line, f"the step is {step:g} s, but the forecast's rows are {told:g} s apart"
            )
        step = step or told or (inherited and inherited.step)
        count = count or (forecast and forecast.count) or (inherited and inherited.intervals)
        if not step or not count:
            why = "a `step`, such as 1 h" if not step else "`intervals`, or a `forecast` with a row for each"
            values.log.stop(item.file, item.line, f"the horizon needs {why}")
        if count > MAX_INTERVALS or count != int(count):
            why = f"a horizon has a whole number of intervals, up to the limit of {MAX_INTERVALS:,}, and not {count:,g}"
            values.log.stop(item.file, item.line, f"{why}; `intervals` may be fewer than the forecast's rows")
        if inherited and step != inherited.step:
            values.log.stop(item.file, item.line, "the step differs from that of the case's forecasts; leave it out")
        self._cycle = int(cycle) if cycle else forecast and forecast.count
        if forecast and forecast.count != count:
            if forecast.count > MAX_SERIES or (forecast.count < count and count % forecast.count):
                why = f"the forecast has {forecast.count:,} rows for {count:g} intervals"
                values.log.stop(item.file, item.line, f"{why}; give a row for each, and at most {MAX_SERIES:,}")
            values.log.note(f"{forecast.file}: the plan moves through its {forecast.count:,} rows, which then repeat")
        return Horizon(step, int(count), pace or (inherited.pace if inherited else step))

    def _one(self, item: Item, key: str, what: str) -> Any:
        if key == "linear":
            return self._values.money(item, what, 1)
        if key == "factor" or (item.unit and item.unit.kind == "share"):
            return self._values.share(item, what)
        infinite = {"min": -math.inf, "max": math.inf}.get(key)
        return self._values.number(item, what, MEGAWATTS, infinite=infinite)

    def _reference(self, item: Item, key: str, what: str) -> tuple[Item, Item | None] | None:
        """A column and its multiplier. In a table's cell they are written `load`, or `0.3 * load`."""
        if item.pairs is not None:
            fields = self._values.fields(item, what, ("column", "times"))
            return fields.get("column", item.with_text("")), fields.get("times")
        parts = [part.strip() for part in re.split(r"[*×]", item.text or "")]
        for name, *times in (parts, parts[::-1]) if self._forecast and len(parts) <= 2 else ():
            if self._forecast and not re.fullmatch(r"[-+\d.,]+", name) and self._forecast.find(name):
                return item.with_text(name), item.with_text(times[0]) if times else None
        return None

    def series(self, item: Item, key: str, what: str) -> Series | None:
        """None for a single value. `key` is demand, min, max, linear or factor. One at fault comes as a zero."""
        values, faults = self._values, len(self._values.log.faults)
        reference = None if item.items is not None else self._reference(item, key, what)
        if item.items is None and reference is None:
            return None
        if self.horizon is None or (reference and not self._forecast):
            needs = f"a horizon; {_FIX}" if self.horizon is None else "a `forecast` table in the horizon"
            values.fault(item, f"{what} is a series, which needs {needs}")
            return (0.0,)
        cells, times = item.items, 1.0
        if reference and self._forecast:
            use = {"linear": "cost_linear", "factor": "factor"}.get(key, "total")
            cells, times = self._forecast.cells(reference[0], use), self._times(item, reference[1], key, what)
            if (
                cells
                and cells[0].unit
                and cells[0].unit.kind != "share"
                and times != self._times(item, reference[1], "", "")
            ):
                values.fault(item, f"{what}: its column has a unit already, so its multiplier takes none")
        elif cells is not None and len(cells) not in (self.horizon.intervals, self._cycle):
            values.fault(
                item, f"{what} has {len(cells)} values for {self.horizon.intervals} intervals; give one for each"
            )
        for cell in (cell for cell in cells or () if cell.empty):
            values.fault(cell, f"{what} has a gap; give a value for each interval")
        numbers = [self._one(cell, key, what) for cell in cells or () if not cell.empty]
        if len(values.log.faults) == faults and any(LIMIT < abs(number * times) < math.inf for number in numbers):
            values.fault(item, f"{what} must stay within ±{LIMIT:g}")
        if len(values.log.faults) > faults or not numbers:
            return (0.0,)
        scaled = [number if math.isinf(number) or times == 1 else float(f"{number * times:.15g}") for number in numbers]
        return tuple(to_limit(key, number) for number in scaled) if key in ("min", "max") else tuple(scaled)

    def _times(self, item: Item, times: Item | None, key: str, what: str) -> float:
        """With no `key`, the bare number."""
        text = (times and times.text) or "1"
        bare = re.sub(r"\s*[kMG]?W$", "", text)
        if not key:
            return self._values.share(item.with_text(bare), "times") or 0.0
        if bare != text and key not in ("linear", "factor"):
            return self._values.number(item.with_text(text), f"times of {what}", MEGAWATTS) or 0.0
        unit = item.unit  # of a table's column
        scale = unit.scale * (unit.coin or 1.0) if unit and unit.kind in ("power", "money") else 1.0
        return scale * (self._values.share(item.with_text(text), f"times of {what}") or 0.0)

    def split(self, fields: Fields, what: str) -> tuple[Fields, dict[str, Series]]:
        """A generator's fields with each series' first value in its place, and the series."""
        fields, found = dict(fields), dict[str, Series]()

        def first(item: Item, key: str) -> Item:
            if (series := self.series(item, key, f"{key} of {what}")) is None:
                return item
            found[key] = series
            return Item(
                item.file, item.line, repr(series[0]) if series[0] is not None else "-" * (key == "min") + "inf"
            )

        for key in fields.keys() & {"min", "max"}:
            fields[key] = first(fields[key], key)
        if (cost := fields.get("cost")) and cost.pairs:
            pairs = [
                (k, first(v, "linear") if (k.text or "").strip().lower() == "linear" else v) for k, v in cost.pairs
            ]
            fields["cost"] = cost.with_pairs(pairs)
        return fields, found

    def outlook(
        self, generator: Generator, fields: Fields, series: dict[str, Series], base: GeneratorForecast | None, what: str
    ) -> GeneratorForecast:
        values, steady = self._values, GeneratorForecast.steady(generator)
        given = {
            key: getattr(steady, key) for key in ("min", "max", "linear") if key.replace("linear", "cost") in fields
        }
        outlook = replace(base or steady, **(given | series))
        if self.horizon is None and fields.keys() & {"ramp", "initial_output"}:
            values.log.note("a ramp has no effect without a horizon")
        if start := fields.get("initial_output"):
            outlook = replace(outlook, initial_output=values.number(start, f"initial_output of {what}", MEGAWATTS))
        if (ramp := fields.get("ramp")) and (ramp.text or "").strip().endswith("%"):
            if None in outlook.max:
                values.fault(ramp, f"{what} has no max to take a percentage of; give its ramp in MW for each hour")
            return replace(outlook, ramp=_share_of_max(outlook, values.share(ramp, f"ramp of {what}", 0.0, 1e6)))
        if ramp:
            return replace(outlook, ramp=values.number(ramp, f"ramp of {what}", _RAMPS, 0.0))
        return outlook

    def with_default_ramp(self, outlook: GeneratorForecast) -> GeneratorForecast:
        return outlook if outlook.ramp is not None else replace(outlook, ramp=_share_of_max(outlook, self._share))

    def battery(self, entry: Item, fields: Fields, what: str) -> Battery | None:
        values, faults = self._values, len(self._values.log.faults)
        if self.horizon is None:
            values.fault(entry, f"a battery needs a horizon to plan over; {_FIX}")
        if efficiency := fields.get("efficiency"):
            both = "charge_efficiency and discharge_efficiency, or round_trip_efficiency"
            values.fault(efficiency, f"`efficiency` is ambiguous, as it may be for one way or both; give {both}")
        if "round_trip_efficiency" in fields and fields.keys() & {"charge_efficiency", "discharge_efficiency"}:
            values.fault(entry, f"{what} has a round-trip efficiency and a one-way one; give one kind")
        if not {"power", "energy"} <= fields.keys():
            values.fault(entry, f"{what} needs a power and an energy, like {{power: 400 kW, energy: 1600 kWh}}")
        size = values.number(fields.get("energy"), f"energy of {what}", MEGAWATT_HOURS) or 0.0

        def energy(key: str, default: float) -> float:
            if (item := fields.get(key)) and (item.text or "").strip().endswith("%"):
                return size * (values.share(item, f"{key} of {what}") or 0.0)
            return default if item is None else values.number(item, f"{key} of {what}", MEGAWATT_HOURS) or 0.0

        shares = {k: values.share(item, f"{k} of {what}") or 0.0 for k, item in fields.items() if "_eff" in k}
        if not 0 < (round_trip := shares.pop("round_trip_efficiency", 1.0)) <= 1 and len(values.log.faults) == faults:
            values.fault(entry, f"{what}: its round_trip_efficiency must be above 0 and at most 1, such as 0.9 or 90%")
        least = energy("min_energy", 0.0)
        initial = energy("initial", max(size / 2, min(least, size)))
        battery = Battery(
            values.number(fields.get("power"), f"power of {what}", MEGAWATTS) or 0.0,
            *(size, initial, energy("final", initial), least),
            *(shares.get(f"{way}_efficiency", math.sqrt(abs(round_trip))) for way in ("charge", "discharge")),
        )
        if len(values.log.faults) == faults and (fault := battery.fault()):
            values.fault(fields.get(fault[0], entry), f"{what}: {fault[1]}")
        return battery if len(values.log.faults) == faults else None


def _share_of_max(outlook: GeneratorForecast, share: float | None) -> float | None:
    largest = max(math.inf if value is None else value for value in outlook.max)
    return min(float(f"{share * largest:.15g}"), LIMIT) if share is not None and 0 < largest < math.inf else None
