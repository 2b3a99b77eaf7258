"""A bus's saved state, reconciled with its file as that now is. All of it is pure.

The file wins wherever it has been edited. Elsewhere commands still hold, and assets keep their progress.
"""

from typing import Any, NamedTuple

import msgspec
from msgspec.structs import replace

from ..dispatch.model.generator import Cost, Loss, Number
from ..dispatch.model.horizon import Horizon
from ..framework.parsing import Refused
from .changes import Objection, check
from .data import BusData
from .matching import Places, are_all_in_place, matched, with_progress
from .overrides import Override, Overrides, covers, is_same
from .progress import advanced, idle_until
from .saved import SavedBus, SavedSetting, counts_alike, setting_digest
from .setting import Setting
from .setting_values import Value, with_value

_KINDS: dict[str, Any] = {"cost": Cost, "loss": Loss, "online": bool, "link": bool}  # of a value; others are numbers


class Restored(NamedTuple):
    data: BusData
    overrides: Overrides
    notes: list[str]  # of commands that no longer hold
    has_same_assets: bool


def restored(file: BusData, saved: SavedBus, objection: Objection | None, present: int | None = None) -> Restored:
    """`present` is the interval that the wall clock is in, for a bus that follows it."""
    data = _at_its_interval(file, saved, present)
    places = matched(file, saved)
    if data.day:
        data = replace(data, day=with_progress(data.day, saved, places))
    overrides = Overrides(file)
    values, notes = _values(overrides, data, saved, places)
    try:
        data = _with_values(data, values, objection)
    except Refused:
        for setting, value in values.items():
            try:
                data = _with_values(data, {setting: value}, objection)
            except Refused as error:
                overrides.by_setting.pop(setting, None)
                notes.append(f"the saved {setting} no longer fits the file, and is dropped: {error}")
    return Restored(data, overrides, notes, are_all_in_place(file, saved, places))


def _is_saved_interval(data: BusData, saved: SavedBus) -> bool:
    if not (data.day and saved.horizon):
        return False
    return counts_alike(data.day.horizon, saved.horizon) and data.day.horizon.interval == saved.horizon.interval


def _at_its_interval(file: BusData, saved: SavedBus, present: int | None) -> BusData:
    """A bus with no wall clock goes on from where it was, unless its file has another step or start."""
    if file.day is None:
        return file
    horizon = file.day.horizon
    goes_on = counts_alike(horizon, saved.horizon) and saved.start == horizon.plan_start
    if present is None and not goes_on:
        return file
    if present is None:
        assert saved.horizon
        present = saved.horizon.interval
    data = file
    if present != horizon.interval:
        data = advanced(file, present - horizon.interval, None)
    if saved.horizon and _is_saved_interval(data, saved):
        data = idle_until(data, saved.horizon.elapsed)
    return data


def _values(
    overrides: Overrides, data: BusData, saved: SavedBus, places: Places
) -> tuple[dict[Setting, Value], list[str]]:
    """The saved settings that still hold, and notes on the commands that do not. Their overrides are added."""
    horizon = data.day and data.day.horizon
    values: dict[Setting, Value] = {}
    notes: list[str] = []
    for name, kept in saved.settings.items():
        setting = _in_file(Setting.parse(name), data, places)
        if setting is None or _is_edited(overrides, setting, kept, saved.horizon, horizon):
            if kept.override:
                notes.append(f"the file has changed, so the saved {name} is dropped")
            continue
        value = overrides.in_file(setting, horizon)
        if kept.override and not _is_replaced(kept, value, horizon):
            override = _readable(kept.override, setting)
            if not counts_alike(horizon, saved.horizon):
                if not override.is_timeless:
                    notes.append(f"the saved {name} is for other intervals, and is dropped")
                    continue
                override = _from_present(override, value, horizon)
            overrides.by_setting[setting] = override
            value = override.over(value, horizon)
        if horizon and saved.horizon and counts_alike(horizon, saved.horizon):
            value = _with_gaps_filled(value, kept, saved.horizon, horizon)
        values[setting] = value
    return values, notes


def _in_file(setting: Setting, data: BusData, places: Places) -> Setting | None:
    """A saved setting by its asset's place in the file, or None if the bus no longer has it."""
    if setting.kind:
        place = places[setting.kind].get(setting.place)
        return None if place is None else Setting.of_asset(setting.kind, place, setting.key)
    if setting.key in ("buy", "sell") and not data.connection:
        return None
    return setting


def _readable(override: Override, setting: Setting) -> Override:
    return replace(override, now=msgspec.convert(override.now, _KINDS.get(setting.key, Number | None)))


def _from_present(override: Override, in_file: Value, horizon: Horizon | None) -> Override:
    """One that was made for other intervals, without its measurement of one of those."""
    override = replace(override, interval=horizon.interval if horizon else 0)
    return replace(override, now=override.over(in_file, horizon).as_forecast().now)


def _is_edited(
    overrides: Overrides, setting: Setting, kept: SavedSetting, then: Horizon | None, now: Horizon | None
) -> bool:
    """Whether the file says anything else of a setting. A dated forecast is judged where both readings know it."""
    if kept.digest != setting_digest(overrides.file, setting):
        return True
    if not kept.file_series:
        return False
    if not (then and now and counts_alike(now, then)):  # the two cannot be compared
        return False
    in_file = overrides.in_file(setting, now)
    if in_file.series[: len(kept.file_series)] == kept.file_series:  # a list that starts whenever it is read
        return False
    earlier = then.shifted(kept.file_series, now.interval - then.interval)
    for interval, (old, new) in enumerate(zip(earlier, in_file.series, strict=False), now.interval):
        was_saved = kept.file_coverage is None or 0 <= interval - then.interval < len(kept.file_series)
        both_know = was_saved and covers(kept.file_coverage, interval) and covers(in_file.coverage, interval)
        if both_know and not is_same(old, new):
            return True
    return False


def _is_replaced(kept: SavedSetting, in_file: Value, now: Horizon | None) -> bool:
    """Whether the table that the bus was started on has run out, and the file now has newer rows.

    Commands since have only stood in for those, and may be from before an edit such as that of a fee.
    """
    if not (now and kept.file_coverage and in_file.coverage):
        return False
    return kept.file_coverage.end <= now.interval < in_file.coverage.end


def _with_gaps_filled(value: Value, kept: SavedSetting, then: Horizon, now: Horizon) -> Value:
    """A table may have been replaced by one that holds only tomorrow. What the bus knew of today then stays."""
    had = kept.series or kept.file_series
    if not (value.coverage and kept.coverage and had):
        return value
    series = list(now.lengthened(value.series, now.memory))
    has_later_last_day = kept.coverage.end >= value.coverage.end
    known: list[int] = []
    for t, earlier in enumerate(then.shifted(had, now.interval - then.interval)[: len(series)]):
        interval = now.interval + t
        if value.coverage.covers(interval):
            continue
        was_known = 0 <= interval - then.interval < len(had) and kept.coverage.covers(interval)
        if was_known:
            known.append(interval)
        if was_known or has_later_last_day:
            series[t] = earlier
    filled = Value(value.now, tuple(series), value.coverage)
    if known:
        filled = filled._replace(coverage=value.coverage.including(now.interval, known))
    return filled if series[0] == value.series[0] else filled.as_forecast()


def _with_values(data: BusData, values: dict[Setting, Value], objection: Objection | None) -> BusData:
    """They are judged together, since a min may be valid only with its new max. Raises Refused."""
    changed = data
    for setting in sorted(values, key=lambda setting: setting.key == "limit"):  # which needs its link
        changed = with_value(changed, setting, values[setting])
    for setting in values:
        check(changed, setting, data, objection)
    return changed
