"""Which of a file's assets each saved one now is, and the progress that it keeps. All of it is pure."""

from collections.abc import Callable, Sequence

from msgspec.structs import replace

from ..dispatch.model.connection import without_connection
from ..dispatch.model.deferrable import Deferrable
from ..dispatch.model.horizon import BusForecast
from .data import BusData
from .messages import AssetKind
from .saved import SavedAsset, SavedBus, Window, asset_digest
from .setting import ASSET_KEYS
from .setting_values import with_item

Places = dict[AssetKind, dict[int, int]]  # for each kind of asset, from its saved place to its place in the file


def matched(file: BusData, saved: SavedBus) -> Places:
    return {kind: _matched(file, saved, kind) for kind in ASSET_KEYS}


def are_all_in_place(file: BusData, saved: SavedBus, places: Places) -> bool:
    """Whether no asset has been added, removed or moved."""
    for kind in ASSET_KEYS:
        count = file.count(kind)
        if len(saved.assets.get(kind, ())) != count or places[kind] != {place: place for place in range(count)}:
            return False
    return True


def _matched(file: BusData, saved: SavedBus, kind: AssetKind) -> dict[int, int]:
    """Each saved asset goes to the one of its name, or else to one that is just like it, or else to the next."""
    assets = saved.assets.get(kind, [])
    old = list(range(len(assets)))
    new = list(range(file.count(kind)))
    places: dict[int, int] = {}
    if kind == "generator":
        if saved.connection and file.connection:
            places = dict(zip(old[-len(file.connection) :], file.connection, strict=True))
        old = list(without_connection(old, saved.connection))
        new = list(without_connection(new, file.connection is not None))
    digests = {place: asset_digest(file, kind, place) for place in new}
    likenesses: Sequence[Callable[[SavedAsset, int], bool]] = (
        lambda asset, place: asset.name is not None and asset.name == file.name_of(kind, place),
        lambda asset, place: asset.digest == digests[place],
        lambda asset, place: asset.name is None or file.name_of(kind, place) is None,
    )
    for is_like in likenesses:
        for before in old:
            like = [place for place in new if is_like(assets[before], place)]
            if like and before not in places:
                places[before] = like[0]
                new.remove(like[0])
    return places


def with_progress(day: BusForecast, saved: SavedBus, places: Places) -> BusForecast:
    for before, place in places["battery"].items():
        asset = saved.assets["battery"][before]
        battery = day.batteries[place]
        if asset.stored is not None and asset.unmoved_size != battery.energy:
            battery = replace(battery, initial=min(max(asset.stored, 0.0), battery.energy))
            day = replace(day, batteries=with_item(day.batteries, place, battery))
    for before, place in places["generator"].items():
        output = saved.assets["generator"][before].last_output
        if output is not None and day.outlooks[place].ramp is not None:
            outlook = replace(day.outlooks[place], initial_output=output)
            day = replace(day, outlooks=with_item(day.outlooks, place, outlook))
    for before, place in places["deferrable"].items():
        if window := saved.assets["deferrable"][before].window:
            load = _with_window(day, day.deferrable[place], window)
            day = replace(day, deferrable=with_item(day.deferrable, place, load))
    return day


def _with_window(day: BusForecast, load: Deferrable, window: Window) -> Deferrable:
    """What a load has had still counts if its hours are edited, so long as the old window meets the new one."""
    left = max(window.left + load.energy - window.energy, 0.0)
    opens, closes = day.window_of(load)
    meets = window.closes is not None and max(opens, day.horizon.plan_start) < window.closes and window.opens < closes
    return replace(load, left=left, window=opens if meets else window.opens)
