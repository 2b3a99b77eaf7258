"""A topology's `horizon`, and the series and ramps that need one."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from msgspec.structs import replace

from ....nodes.dispatch.model.generator import LIMIT, Generator
from ....nodes.dispatch.model.horizon import MAX_INTERVALS, MAX_SERIES, GeneratorForecast, Horizon
from ....nodes.dispatch.model.local_time import DAY, Zone, zone_named
from ....nodes.dispatch.model.units import MEGAWATTS, megawatts
from ....nodes.feeds.origin import Origin, Origins
from ....nodes.framework.text import SECONDS, quoted
from ..formats.tables.source import Source
from ..syntax.tree import Item
from ..syntax.values import Fields, Values
from .host_zone import host_zone_name
from .series import Lists, Series, SeriesReader, Sourced
from .starting import Start, dated_horizon, read_time_of_day, start_of

if TYPE_CHECKING:
    from .forecast import Forecast

_KEYS = (
    "step",
    "intervals",
    "forecast",
    "demand_factor",
    "ramp",
    "pace",
    "cycle",
    "timezone",
    "start",
    "first",
    "until",
)
_RAMPS = MEGAWATTS | {f"{u}/{per}": s * n for per, n in (("h", 1), ("min", 60)) for u, s in MEGAWATTS.items()}
_STANDBY = 0.05  # of a generator's peak: the most that it may draw, as an inverter does at night


class HorizonReader:
    """With no horizon, `horizon` is None and whatever needs one is a fault."""

    def __init__(
        self,
        values: Values,
        item: Item | None,
        inherited: Horizon | None,
        table: Callable[[Item], Source | None],
        start: Start,
    ) -> None:
        """`start` is what the command line, or a file that starts from this one, puts in place of its own."""
        self.clock = inherited.clock if inherited else 0.0  # with no start: the time of day of the first interval
        self.files: list[Path] = []  # of its forecast
        self._lists = Lists()
        self._stand_ins = False
        self._values, self.horizon = values, inherited
        self.place = item or Item("the horizon", None)
        self._forecast: Forecast | None = None
        self._share: float | None = None
        self.factor: Series = (1.0,)  # of every plain demand
        self.factor_origin = Origin()
        if item is None:
            return
        fields = values.fields(item, "the horizon", _KEYS)
        start = start_of(values, item, start)
        self._stand_ins = start.stand_ins or (start.text or "").lower() == "now"
        zone = self._zone(start.timezone, fields.get("timezone", item))
        if forecast := fields.get("forecast"):
            sources = [source for each in forecast.items or [forecast] if (source := table(each))]
            values.log.check()
            if len(sources) > 1:
                sources = [source._replace(siblings=sources) for source in sources]
            self._forecast = _read_forecast(values, sources, zone, start)
            self.files = [source.path for source in sources]
        self.horizon = self._shape(item, fields, inherited, dated=start.text is not None)
        if start.text is not None:
            self.horizon, self._lists = dated_horizon(values, fields, self.horizon, start, self._forecast, self.place)
        elif first := fields.get("first"):
            self.clock = read_time_of_day(values, first, "the horizon's first") or 0.0
        elif self._forecast:
            self.clock = self._forecast.clock
        if "ramp" in fields:
            self._share = values.share(fields["ramp"], "the horizon's ramp", 0.0)
            if (self._share or 0.0) > 1 and not (fields["ramp"].text or "").strip().endswith("%"):
                values.fault(fields["ramp"], "the horizon's ramp is a share of each max; write it like 10%")
        if factor := fields.get("demand_factor"):
            found = self.read(factor, "factor", "demand_factor")
            self.factor, self.factor_origin = found or Sourced((values.share(factor, "the factor") or 0.0,))

    def _zone(self, name: str | None, item: Item) -> Zone | None:
        try:
            return zone_named(name) if name else None
        except ValueError as error:
            self._values.log.stop(item.file, item.line, f"timezone {quoted(name)}: {error}")

    def _shape(self, item: Item, fields: Fields, inherited: Horizon | None, *, dated: bool) -> Horizon:
        values, forecast = self._values, self._forecast
        step = values.number(fields.get("step"), "the horizon's step", SECONDS, 1e-3)
        count = values.number(fields.get("intervals"), "the number of intervals", low=1)
        cycle = values.number(fields.get("cycle"), "the cycle", low=1, high=MAX_SERIES)
        pace = values.number(fields.get("pace"), "the pace", SECONDS, 1e-3)
        values.log.check()
        if step and step < 60 and (fields["step"].text or "").strip()[-1].isdigit():
            values.log.note(f"the horizon's step has no unit, so it is {step:g} s; for hours, write {step:g} h")
        rows = forecast and forecast.row_length
        if step and rows and abs(step - rows) > 1e-3 * step and not (dated or count):
            why = f"the step is {step:g} s, but the forecast's rows are {rows:g} s apart"
            values.log.stop(item.file, item.line, f"{why}; leave it out, or give `intervals` too for each step's mean")
        step = (
            step
            or (forecast and forecast.step)
            or (inherited and inherited.step)
            or (forecast and forecast.likely_step)
        )
        if forecast and step:
            forecast.use_step(step)
            if not dated:
                forecast.cover_shared_time(step)
        if dated and step and not count:
            count = (inherited and inherited.intervals) or math.ceil(DAY / step - 1e-9)
        count = count or (forecast and forecast.count) or (inherited and inherited.intervals)
        if not step or not count:
            why = "a `step`, such as 1 h" if not step else "`intervals`, or a `forecast` with a row for each"
            values.log.stop(item.file, item.line, f"the horizon needs {why}")
        if count > MAX_INTERVALS or count != int(count):
            why = f"a horizon has a whole number of intervals, up to the limit of {MAX_INTERVALS:,}, and not {count:,g}"
            values.log.stop(item.file, item.line, f"{why}; give fewer `intervals`, or a longer `step`")
        if inherited and step != inherited.step:
            values.log.stop(item.file, item.line, "the step differs from that of the case's forecasts; leave it out")
        self._lists = Lists(int(cycle) if cycle else forecast and forecast.count)
        if forecast and forecast.count != count and not dated:
            if forecast.count > MAX_SERIES or (forecast.count < count and count % forecast.count):
                why = f"the forecast has {forecast.count:,} rows for {count:g} intervals; give a row for each"
                if forecast.count > count:
                    why = f"the forecast fills more than the limit of {MAX_SERIES:,} steps; give a longer `step`"
                values.log.stop(item.file, item.line, why)
            values.log.note(f"{forecast.file}: the plan moves through its {forecast.count:,} rows, which then repeat")
        return Horizon(step, int(count), pace or (inherited.pace if inherited else step), 0)

    def read(self, item: Item, key: str, what: str, *, renewable: bool = False) -> Sourced | None:
        """None for a single value. `key` is demand, min, max, linear or factor. One at fault comes as a zero.

        Only a `renewable` one may be a feed's, or learned.
        """
        series = SeriesReader(self._values, self.horizon, self._forecast, self._lists).read(
            item, key, what, self._stand_ins
        )
        if series and series.origin.is_renewed and not renewable:
            self._values.fault(item, f"{what} cannot be a feed, or learned; give a number, a list or a column")
        return series

    def finished(self, origins: Origins) -> Origins:
        """A bus's origins, less the empty ones, once the whole file has been read."""
        currency = next(iter(self._values.log.currencies), "")
        return {
            setting: origin._replace(feed=origin.feed and replace(origin.feed, currency=currency))
            for setting, origin in origins.items()
            if origin != Origin()
        }

    def generator_series(
        self, fields: Fields, what: str, *, standby: bool = False, renewable: bool = False
    ) -> tuple[Fields, dict[str, Series], Origins]:
        """A generator's fields with each series' first value in its place; the series; and their origins.

        With `standby`, a max that dips a little below a min of zero is power that the generator draws.
        """
        fields = dict(fields)
        found: dict[str, Series] = {}
        origins: dict[str, Origin] = {}

        def first(item: Item, key: str) -> Item:
            series = self.read(item, key, f"{key} of {what}", renewable=renewable)
            if series is None:
                return item
            found[key] = series.values
            origins[key.replace("linear", "cost")] = series.origin
            return _first_of(series.values, key, item)

        for key in fields.keys() & {"min", "max"}:
            fields[key] = first(fields[key], key)
        highs = [high for high in found.get("max", ()) if high is not None]
        if standby and highs and min(highs) < 0 and ("min" not in fields or fields["min"].text in ("0", "0.0")):
            if min(highs) < -_STANDBY * max(highs):
                at = found["max"].index(min(highs))
                why = f"max of {what} is {megawatts(min(highs))} in interval {at}, which is more than standby"
                self._values.fault(fields["max"], f"{why}; if the column's sign is reversed, add `times: -1`")
            self._values.log.note(f"{fields['max'].file}: where max of {what} is below zero, it draws that power")
            found["min"] = tuple(min(high or 0.0, 0.0) for high in found["max"])
            fields["min"] = _first_of(found["min"], "min", fields["max"])
            origins["min"] = Origin(origins["max"].coverage)
        if (cost := fields.get("cost")) and cost.pairs:
            pairs = [
                (k, first(v, "linear") if (k.text or "").strip().lower() == "linear" else v) for k, v in cost.pairs
            ]
            fields["cost"] = cost.with_pairs(pairs)
        return fields, found, origins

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


def _first_of(series: Series, key: str, place: Item) -> Item:
    endless = "-inf" if key == "min" else "inf"
    item = place.with_text(endless if series[0] is None else repr(series[0]))
    item.unit = None
    return item


def _read_forecast(values: Values, sources: list[Source], zone: Zone | None, start: Start) -> "Forecast":
    """Only a topology with tables imports their readers."""
    from ..formats.tables.times import Calendar
    from .forecast import Forecast

    calendar = Calendar(zone, zone_named(host_zone_name()), start.year, bool(start.text) or len(sources) > 1)
    return Forecast(values, sources, calendar)


def _share_of_max(outlook: GeneratorForecast, share: float | None) -> float | None:
    largest = max(math.inf if value is None else value for value in outlook.max)
    return min(float(f"{share * largest:.15g}"), LIMIT) if share is not None and 0 < largest < math.inf else None
