"""The `device` and `meter` keys of a topology, set aside unread as they are met. `wiring.py` reads them, if any."""

from typing import Literal

from ..syntax.tree import Item

Kind = Literal["meter", "connection", "generator", "battery", "deferrable"]  # `connection` is its meter


class DeviceKeys:
    def __init__(self) -> None:
        self.items: dict[tuple[str, Kind, int], Item] = {}  # by bus, kind and place
        self._moved: dict[tuple[str, Kind], dict[int, int]] = {}  # the new places of what a case had

    def add(self, bus: str, kind: Kind, place: int, item: Item | None) -> None:
        if item:
            self.items[bus, kind, place] = item

    def relist(self, bus: str, kind: Kind, kept: dict[int, int]) -> None:
        """The file has listed these anew. `kept` has the new place of each that it only amends."""
        self._moved[bus, kind] = kept

    def place_now(self, bus: str, kind: Kind, place: int) -> int | None:
        """Of one that a case had there, or None if the file has replaced it."""
        return self._moved.get((bus, kind), {place: place}).get(place)
