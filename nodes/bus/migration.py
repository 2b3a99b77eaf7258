"""Reading a bus's saved settings of version 1, which held whole fields of its data and not what the file had said.

So any value that differs from the file's is taken for a command, if the bus has ever had one.
"""

import contextlib
import hashlib
from typing import Any, NamedTuple

import msgspec
from msgspec.structs import replace

from ..dispatch.model.horizon import BusForecast
from ..framework.parsing import Refused
from .data import BusData
from .overrides import PROGRESS_KEYS, Overrides
from .progress import advanced, idle_until
from .saved import SavedBus, counts_alike, saved_bus, window_of
from .setting import ASSET_KEYS, Setting
from .setting_values import every_setting, value_of, with_value

_FLEET_KEYS = ("online", "period", "gain", "link", "limit")  # which hold whatever the bus's assets are


class Migrated(NamedTuple):
    file: BusData
    saved: SavedBus
    notes: list[str]


def migrated(file: BusData, fields: dict[str, Any], *, had_commands: bool) -> Migrated:
    """Raises ValueError if `fields` are not those of a bus."""
    read = msgspec.convert(fields | {"id": file.id}, BusData)
    old = replace(file, **{key: getattr(read, key) for key in fields if key in BusData.__struct_fields__})
    notes: list[str] = []
    if old.day is None:  # time changes nothing of such a bus, so only a command can have
        had_commands = True
    if old.day is None and file.connection is None and len(old.generators) > len(file.generators):
        file = replace(file, generators=file.generators + old.generators[len(file.generators) :])
        notes.append("its saved settings hold a generator that the file lacks, which stays until the next restart")
    same_equipment = _has_same_equipment(file, old) and fields.get("equipment") in (None, _equipment_digest(file))
    if had_commands and not same_equipment:
        notes.append("its assets have changed in the file, so the saved settings of those are dropped")

    data = _in_saved_interval(file, old)
    overrides = Overrides(file)
    settings = every_setting(old if same_equipment else replace(old, generators=(), day=None, sell=None))
    for setting in settings:
        if not (had_commands and _may_be_commanded(setting, same_equipment, has_horizon=old.day is not None)):
            continue
        if value_of(old, setting) != value_of(data, setting):
            with contextlib.suppress(Refused):  # the limit of an edge that the bus no longer has
                data = with_value(data, setting, value_of(old, setting))
                overrides.note(data, setting)
    saved = saved_bus(overrides, data)
    if old.day:
        _add_progress(saved, old.day)
    saved.began = fields.get("began")
    return Migrated(file, saved, notes)


def _may_be_commanded(setting: Setting, same_equipment: bool, *, has_horizon: bool) -> bool:
    if setting.key in _FLEET_KEYS or (setting.key == "demand" and not has_horizon):
        return True
    return same_equipment and setting.key not in PROGRESS_KEYS


def _has_same_equipment(file: BusData, old: BusData) -> bool:
    if file.connection != old.connection:
        return False
    if not counts_alike(file.day and file.day.horizon, old.day and old.day.horizon):
        return False
    if old.day and len(old.day.outlooks) != len(old.generators):
        return False
    return all(file.count(kind) == old.count(kind) for kind in ASSET_KEYS)


def _in_saved_interval(file: BusData, old: BusData) -> BusData:
    if not (file.day and old.day and counts_alike(file.day.horizon, old.day.horizon)):
        return file
    data = advanced(file, old.day.horizon.interval - file.day.horizon.interval, None)
    return idle_until(data, old.day.horizon.elapsed)


def _add_progress(saved: SavedBus, old: BusForecast) -> None:
    """Each asset takes that of the one that stood in its place."""
    for asset, battery in zip(saved.assets.get("battery", ()), old.batteries, strict=False):
        asset.stored = battery.initial
        asset.unmoved_size = None
    for place, asset in enumerate(saved.assets.get("deferrable", [])[: len(old.deferrable)]):
        asset.window = window_of(old, place)
    for asset, outlook in zip(saved.assets.get("generator", ()), old.outlooks, strict=False):
        asset.last_output = outlook.initial_output


def _equipment_digest(file: BusData) -> str | None:
    """What version 1 noted of a dated bus's assets, less all that depends on when its file is read."""
    day = file.day
    if day is None:
        return None
    constants = [series[0] if len(series) == 1 else "forecast" for series in (*day.series, file.sell or ())]
    curves = [(replace(generator.cost, linear=0.0), generator.loss) for generator in file.generators]
    ramps = [outlook.ramp for outlook in day.outlooks]
    return hashlib.sha256(msgspec.json.encode([constants, curves, ramps, day.batteries, day.deferrable])).hexdigest()
