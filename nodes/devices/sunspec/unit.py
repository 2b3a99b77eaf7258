"""One SunSpec device at a unit id: finding its models, and reading what it is and does. Powers are in watts."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from .modbus import Connection, Rejected
from .points import (
    BASES,
    END,
    INVERTERS,
    MARKER,
    METERS,
    MODULE_LENGTH,
    MODULE_POINTS,
    MODULE_START,
    POINTS,
    Block,
    raw_of,
    text_of,
)

USUAL_UNITS = "SMA's inverters are usually unit 126, and Fronius's meters 200 or 240"

_MAX_REQUEST = 125  # registers, by the Modbus standard
_MAX_MODELS = 200
_LAST_ADDRESS = 0xFFFF
_OFF = {"St": (1, 2), "InvSt": (0, 1)}  # the states off and sleeping, which model 701 numbers from zero


class NotSunSpec(Exception):
    """It answers, but not as a SunSpec device, or no longer as it did."""


class Nameplate(NamedTuple):
    """None is what the device lacks, or does not report just now."""

    rating: float | None  # what its limit is a percentage of
    most_charge: float | None
    most_discharge: float | None
    energy: float | None  # Wh


class Unit:
    """Making one walks its chain of models. Every method may raise NoAnswer, Rejected or NotSunSpec."""

    def __init__(self, connection: Connection, unit_id: int) -> None:
        self._connection = connection
        self._id = unit_id
        self.models: list[int] = []  # in the device's order, known to us or not
        self._places: dict[int, tuple[int, int]] = {}  # the address and length of the first of each
        connection.open()
        self._connection_count = connection.count
        self._walk(self._find_marker() + len(MARKER))

    @property
    def is_current(self) -> bool:
        """Whether it was found on the present connection. Addresses can move when a device restarts."""
        return self._connection_count == self._connection.count

    def _find_marker(self) -> int:
        why = "no marker at register 40000, 0 or 50000"
        for base in BASES:
            try:
                if self._connection.read(self._id, base, len(MARKER)) == MARKER:
                    return base
            except Rejected as error:
                why = str(error) if base == BASES[0] else why
        raise NotSunSpec(f"unit {self._id} gives no SunSpec map: {why}; {USUAL_UNITS}")

    def _walk(self, address: int) -> None:
        """By the lengths that the device gives, since some differ from the standard's."""
        while len(self.models) < _MAX_MODELS and address < _LAST_ADDRESS:
            try:
                model, length = self._connection.read(self._id, address, 2)
            except Rejected:  # some have no end marker
                return
            if model in (END, 0):
                return
            self.models.append(model)
            self._places.setdefault(model, (address, length))
            address += 2 + length

    def block(self, model: int) -> Block | None:
        """A model as far as its last point that we know, in one request, or None if the device lacks it."""
        if model not in self._places:
            return None
        address, length = self._places[model]
        needed = _MAX_REQUEST if model == 160 else max(p.offset + p.size for p in POINTS[model].values())
        registers = self._connection.read(self._id, address, min(needed, length + 2, _LAST_ADDRESS + 1 - address))
        if registers[0] != model:
            raise NotSunSpec("its models have moved")
        return Block(model, registers)

    def write(self, block: Block, values: Sequence[tuple[str, float]]) -> None:
        """Points that are neighbours, in one request. Raises ValueError for a value that does not fit."""
        registers = [register for name, value in values for register in block.encoded(name, value)]
        offset = POINTS[block.model][values[0][0]].offset
        self._connection.write(self._id, self._places[block.model][0] + offset, registers)

    def _first(self, points: Iterable[tuple[int, str]], *, zero: bool = True) -> float | None:
        """The first of these that is implemented and, unless `zero` will do, is not zero."""
        for model, name in points:
            block = self.block(model)
            value = block.value(name) if block else None
            if value or (zero and value is not None):
                return value
        return None

    def names(self) -> list[str | None]:
        """Its manufacturer, its model and its version."""
        block = self.block(1)
        return [block and text_of(POINTS[1][name], block.registers) for name in ("Mn", "Md", "Vr")]

    def nameplate(self) -> Nameplate:
        return Nameplate(
            self._first([(121, "WMax"), (702, "WMax"), (702, "WMaxRtg"), (120, "WRtg")], zero=False),
            self._first([(802, "WChaRteMax"), (702, "WChaRteMaxRtg"), (124, "WChaMax")], zero=False),
            self._first([(802, "WDisChaRteMax"), (702, "WDisChaRteMaxRtg"), (124, "WChaMax")], zero=False),
            self._first([(713, "WHRtg"), (802, "WHRtg"), (120, "WHRtg")], zero=False),
        )

    @property
    def is_inverter(self) -> bool:
        return any(model in self._places for model in INVERTERS)

    @property
    def is_meter(self) -> bool:
        return any(model in self._places for model in METERS)

    def inverter_power(self) -> tuple[float | None, bool]:
        """What it gives on its AC side, and whether it says that it is off. At night that is None or zero."""
        for block in filter(None, map(self.block, INVERTERS)):
            if (power := block.value("W")) is not None:
                state = "InvSt" if block.model == 701 else "St"
                return power, not power and block.value(state) in _OFF[state]
        return None, self.is_inverter

    def meter_power(self) -> float | None:
        """With the maker's own sign, which SunSpec does not fix."""
        return self._first((model, "W") for model in METERS)

    def charge(self) -> float | None:
        """A battery's, in percent."""
        return self._first([(124, "ChaState"), (802, "SoC"), (713, "SoC")])

    def battery_power(self) -> float | None:
        """What its battery gives, where it reports that apart from any sun on the same inverter."""
        if (power := self._first([(802, "W")])) is not None:
            return power
        block = self.block(160)
        scale = block and block.scale("DCW_SF")
        if block is None or scale is None:
            return None
        powers: dict[str, float | None] = {}  # Fronius lists its battery as two inputs, StCha and StDisCha
        for start in range(MODULE_START, len(block.registers), MODULE_LENGTH):
            name = (text_of(MODULE_POINTS["IDStr"], block.registers, start) or "").lower().replace(" ", "")
            powers[name[:5]] = raw_of(MODULE_POINTS["DCW"], block.registers, start)
        taken, given = powers.get("stcha"), powers.get("stdis")
        return None if taken is None or given is None else scale * (given - taken)
