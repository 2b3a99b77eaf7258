"""A note of what a device's points held before we wrote to them, kept on disk until they have been put back.

It is what lets a driver that was killed, and started again, still leave the device as it was found.
"""

import logging

import msgspec

from ....broker.discovery import runtime_folder
from ...framework.store import Saved, Store

_log = logging.getLogger("gridfleet.devices")


class _Kept(msgspec.Struct):
    device: str  # its names and serial number, since another device may come to have its address
    model: int
    points: dict[str, float | None]


class FoundNote:
    def __init__(self, store: Store | None, key: str, device: str, model: int) -> None:
        """A `store` that ends with this run will not do, so the user's runtime folder stands in for it."""
        self._store = store if store and store.durable else _in_runtime_folder()
        self._key = key
        self._kept = _Kept(device, model, {})
        kept = self._load()
        if kept and self.is_of(kept.device, kept.model):
            self._kept = kept

    @property
    def points(self) -> dict[str, float | None]:
        """Empty while the device holds nothing of ours."""
        return self._kept.points

    def is_of(self, device: str, model: int) -> bool:
        return (device, model) == (self._kept.device, self._kept.model)

    def add(self, points: dict[str, float | None]) -> None:
        """Before they are written. The first value of each stands."""
        if points.keys() <= self.points.keys():
            return
        self._kept.points = points | self.points
        try:
            if self._store:
                self._store.save(self._key, Saved(1, msgspec.to_builtins(self._kept), []))
        except OSError as error:
            _log.warning(
                "cannot save how %s was found (%s), so a kill would leave it changed", self._kept.device, error
            )

    def clear(self) -> None:
        self._kept.points = {}
        try:
            if self._store:
                self._store.remove(self._key)
        except OSError as error:
            _log.warning("cannot remove the note of how %s was found: %s", self._kept.device, error)

    def _load(self) -> _Kept | None:
        try:
            saved = self._store and self._store.load(self._key)
            return msgspec.convert(saved.settings, _Kept) if saved else None
        except (OSError, ValueError, msgspec.ValidationError) as error:
            _log.warning("cannot tell how %s was found: %s", self._kept.device, error)
            return None


def _in_runtime_folder() -> Store | None:
    folder = runtime_folder()
    return None if folder is None else Store(folder, durable=False)
