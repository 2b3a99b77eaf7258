"""Numbers with no unit that look out of place beside those that have one.

A bare power is MW and a bare price is per MWh. On a site in kW that is rarely what was meant, so it gets a note.
"""

from typing import Literal, NamedTuple

Kind = Literal["power", "energy", "price"]

_OUT_OF_SCALE = 30  # times the largest that has a unit; a bare number that was meant as kW is about a thousand
_READ_AS = {"power": "MW", "energy": "MWh", "price": "per MWh"}
_EXAMPLES = {"power": "kW", "energy": "kWh", "price": "€/kWh"}
_MAX_NOTES = 3


class _Bare(NamedTuple):
    size: float
    place: str
    what: str
    column: bool


class Scales:
    def __init__(self) -> None:
        self._largest: dict[Kind, float] = {}  # of those with a unit
        self._bare: dict[Kind, list[_Bare]] = {"power": [], "energy": [], "price": []}
        self._small_units = False

    def with_unit(self, kind: Kind, value: float, text: str) -> None:
        self._largest[kind] = max(self._largest.get(kind, 0.0), abs(value))
        self._small_units = self._small_units or text.lower().rstrip("h").endswith(("kw", " w"))

    def without_unit(self, kind: Kind, value: float, place: str, what: str, *, column: bool = False) -> None:
        if value:
            self._bare[kind].append(_Bare(abs(value), place, what, column))

    def notes(self) -> list[str]:
        notes: list[str] = []
        for kind, entries in self._bare.items():
            odd = [bare for bare in entries if self._is_odd(kind, bare)]
            for bare in list({bare.what: bare for bare in odd}.values())[:_MAX_NOTES]:
                how = f"was read as {_READ_AS[kind]}; if that is wrong, give it one such as {_EXAMPLES[kind]}"
                notes.append(f"{bare.place}: {bare.what} has no unit and {how}")
        return notes

    def _is_odd(self, kind: Kind, bare: _Bare) -> bool:
        if bare.column and self._small_units:
            return True
        if kind == "price":
            return bare.size * _OUT_OF_SCALE < self._largest.get("price", 0.0)
        around = max(self._largest.get("power", 0.0), self._largest.get(kind, 0.0))
        return self._small_units and bare.size > _OUT_OF_SCALE * around
