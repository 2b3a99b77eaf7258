"""What a bus keeps on disk. All of it is pure.

The file says what the site *is*. The saved state holds only what *happened*: the batteries' charge, what each load has
had, and commands. Beside each it notes what the file said then, so that a restart can tell what has been edited since.
"""

import hashlib
from typing import Any, Literal

import msgspec
from msgspec.structs import replace

from ..dispatch.model.coverage import Coverage
from ..dispatch.model.generator import Number
from ..dispatch.model.horizon import BusForecast, Horizon
from .data import BusData
from .messages import AssetKind
from .overrides import Override, Overrides, Series, without_forecast
from .setting import ASSET_KEYS, Setting
from .setting_values import value_of


class Window(msgspec.Struct):
    """A deferrable load's, which it has begun to take its energy in."""

    opens: float  # an instant
    closes: float | None  # None once it has
    left: Number  # MWh still to take
    energy: Number  # of the whole that the file asked for


class SavedAsset(msgspec.Struct, omit_defaults=True):
    """Its progress is None until it has made any."""

    digest: str  # of what the file said of it
    name: str | None = None
    stored: Number | None = None  # of a battery
    unmoved_size: Number | None = None  # its size, while that charge is only the file's `initial`
    window: Window | None = None  # of a deferrable load
    last_output: Number | None = None  # of a generator that has a ramp


class SavedSetting(msgspec.Struct, omit_defaults=True):
    """The series here are dated, and hold two days from the saved interval, which is enough for any time of day."""

    digest: str  # of the file's value, less any dated forecast
    override: Override | None = None
    file_series: Series = ()
    file_coverage: Coverage | None = None
    series: Series = ()  # as the bus had it, if that was not the file's
    coverage: Coverage | None = None


class SavedBus(msgspec.Struct, omit_defaults=True):
    """The `settings` of a bus's file in the state folder. Version 1 had no number; `migration.py` reads it."""

    version: Literal[2]
    settings: dict[str, SavedSetting] = {}  # those with an override, and forecasts that have an end
    assets: dict[AssetKind, list[SavedAsset]] = {}
    connection: bool = False
    horizon: Horizon | None = None  # its present interval, and how much of that lies before the saved charge
    start: float | None = None  # the instant at which the file's plan began
    began: float | None = None  # the fleet time at which the present interval did
    books: dict[str, Any] | None = None  # of the present interval


def saved_bus(overrides: Overrides, data: BusData) -> SavedBus:
    """Of a bus that is now `data`."""
    file = overrides.file
    saved = SavedBus(2, connection=file.connection is not None)
    settings = list(overrides.by_setting)
    if data.day and file.day:
        saved.horizon = data.day.horizon
        saved.start = file.day.horizon.plan_start
        settings += map(Setting.parse, data.day.known)
    saved.settings = {str(setting): _saved_setting(overrides, data, setting) for setting in settings}
    for kind in ASSET_KEYS:
        if count := file.count(kind):
            saved.assets[kind] = [_saved_asset(file, data, kind, place) for place in range(count)]
    return saved


def _saved_setting(overrides: Overrides, data: BusData, setting: Setting) -> SavedSetting:
    saved = SavedSetting(setting_digest(overrides.file, setting), overrides.by_setting.get(setting))
    if not (data.day and data.day.horizon.dated):
        return saved
    horizon = data.day.horizon
    in_file = overrides.in_file(setting, horizon)
    if len(in_file.series) > 1:
        saved.file_series = in_file.series[: horizon.memory]
        saved.file_coverage = in_file.coverage
    value = value_of(data, setting)
    saved.coverage = value.coverage
    if value.coverage and value.series[: horizon.memory] != saved.file_series:
        saved.series = value.series[: horizon.memory]
    return saved


def _saved_asset(file: BusData, data: BusData, kind: AssetKind, place: int) -> SavedAsset:
    saved = SavedAsset(asset_digest(file, kind, place), file.name_of(kind, place))
    if not (data.day and file.day):
        return saved
    if kind == "battery":
        battery = file.day.batteries[place]
        saved.stored = data.day.batteries[place].initial
        saved.unmoved_size = battery.energy if saved.stored == battery.initial else None
    elif kind == "generator":
        if data.day.outlooks[place].initial_output != file.day.outlooks[place].initial_output:
            saved.last_output = data.day.outlooks[place].initial_output
    else:
        saved.window = window_of(data.day, place)
    return saved


def window_of(day: BusForecast, place: int) -> Window | None:
    load = day.deferrable[place]
    if load.left is None or load.window is None:
        return None
    opens, closes = day.window_of(load)
    return Window(load.window, closes if opens == load.window else None, load.left, load.energy)


def counts_alike(horizon: Horizon | None, saved: Horizon | None) -> bool:
    """Whether an interval's number means the same in both."""
    if horizon is None or saved is None:
        return horizon is saved
    return (horizon.step, horizon.origin) == (saved.step, saved.origin)


def setting_digest(file: BusData, setting: Setting) -> str:
    """Of a setting's value in the file. A dated forecast starts from when the file is read, so it is left out."""
    value = value_of(file, setting)
    is_dated = file.day is not None and file.day.horizon.dated and len(value.series) > 1
    return _digest([without_forecast(value), "forecast" if is_dated else value.series])


def asset_digest(file: BusData, kind: AssetKind, place: int) -> str:
    """By which an asset with no name is known again, wherever it has moved to in its list."""
    if kind == "generator":
        return _digest([setting_digest(file, Setting.of_asset(kind, place, key)) for key in ASSET_KEYS[kind]])
    assert file.day
    if kind == "battery":
        return _digest(replace(file.day.batteries[place], initial=0.0, final=0.0))
    return _digest(file.day.deferrable[place])


def _digest(value: Any) -> str:
    return hashlib.sha256(msgspec.json.encode(value)).hexdigest()[:16]
