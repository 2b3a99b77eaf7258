"""One SunSpec device at a unit id: finding its models, and reading what it is and does. Powers are in watts."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from .chain import Place, Subdevice, walk
from .faults import NotSunSpec, Rejected
from .modbus import Connection
from .points import (
    COMMON,
    FLOAT_INVERTERS,
    FLOAT_METERS,
    INTEGER_INVERTERS,
    INTEGER_METERS,
    INVERTERS,
    METERS,
    MODULE_LENGTH,
    MODULE_POINTS,
    MODULE_START,
    POINTS,
    Block,
    Point,
    raw_of,
    text_of,
    unimplemented,
)

_MAX_REQUEST = 125  # registers, by the Modbus standard
_MAX_MODULES = 32  # of model 160
_HEADER = 2  # registers: a model's id and its length
_OFF = {"St": (1, 2), "InvSt": (0, 1)}  # the states off and sleeping, which model 701 numbers from zero
_CHARGES = ((124, "ChaState", ["WChaMax"]), (802, "SoC", ["WHRtg", "WChaRteMax"]), (713, "SoC", ["WHRtg"]))


class Names(NamedTuple):
    manufacturer: str | None
    model: str | None
    option: str | None  # where SolarEdge says what a meter measures
    version: str | None
    serial: str | None

    def is_by(self, maker: str) -> bool:
        return (self.manufacturer or "").lower().split()[:1] == [maker.lower()]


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
        chain = walk(connection, unit_id)
        self._connection_count = connection.count
        self.models = chain.models
        self.may_have_more = chain.may_go_on
        self.subdevices = chain.subdevices
        self._places: Subdevice = {}  # of the first of each model, until a subdevice is chosen
        for subdevice in reversed(self.subdevices):
            self._places |= subdevice
        self._read_by_point: set[Place] = set()  # the models that it will not give whole
        self._written_singly: set[int] = set()  # the addresses at which it will not take function 16

    @property
    def is_current(self) -> bool:
        """Whether it was found on the present connection. Addresses can move when a device restarts."""
        return self._connection_count == self._connection.count

    def choose(self, subdevice: int) -> None:
        """From now on, be only this one of the devices in its chain."""
        self._places = self.subdevices[subdevice]

    def block(self, model: int) -> Block | None:
        """A model as far as its last point that we know, or None if the device lacks it.

        It comes in one request, unless the device refuses that or the model is too long for one.
        """
        place = self._places.get(model)
        if place is None:
            return None
        points = _points_of(model, place.length)
        end = max((point.offset + point.size for point in points), default=_HEADER)
        if end <= _MAX_REQUEST and place not in self._read_by_point:
            try:
                return self._checked(model, self._connection.read(self._id, place.address, end))
            except Rejected as error:
                if not error.is_unsupported:
                    raise
        block = self._block_by_point(model, place, points, end)
        self._read_by_point.add(place)
        return block

    def _block_by_point(self, model: int, place: Place, points: list[Point], end: int) -> Block:
        """A point that it refuses counts as not implemented. Scale factors are read before and after."""
        registers = self._connection.read(self._id, place.address, _HEADER) + [0] * (end - _HEADER)
        factors = [point for point in points if point.type == "sunssf"]
        before = {point: self._read_point(place, point) for point in factors}
        values = {point: self._read_point(place, point) for point in points if point not in factors}
        for point in factors:
            if self._read_point(place, point) != before[point]:
                raise NotSunSpec("a scale factor changed while it was being read")
        for point, own in (before | values).items():
            registers[point.offset : point.offset + point.size] = own
        return self._checked(model, registers)

    def _read_point(self, place: Place, point: Point) -> list[int]:
        try:
            return self._connection.read(self._id, place.address + point.offset, point.size)
        except Rejected as error:
            if not error.is_unsupported:
                raise
        return unimplemented(point)

    def _checked(self, model: int, registers: list[int]) -> Block:
        if registers[0] != model:
            raise NotSunSpec("its models have moved")
        return Block(model, registers)

    def write(self, block: Block, values: Sequence[tuple[str, float]]) -> None:
        """Points that are neighbours, in one request if it takes that. Raises ValueError for what does not fit."""
        registers = [register for name, value in values for register in block.encoded(name, value)]
        address = self._places[block.model].address + POINTS[block.model][values[0][0]].offset
        if address not in self._written_singly:
            try:
                self._connection.write(self._id, address, registers)
                return
            except Rejected as error:
                has_long_point = len(registers) > len(values)
                if has_long_point or not error.is_unsupported:
                    raise
        for offset, register in enumerate(registers):
            self._connection.write_one(self._id, address + offset, register)
        self._written_singly.add(address)

    def _first(self, points: Iterable[tuple[int, str]], *, zero: bool = True) -> float | None:
        """The first of these that is implemented and, unless `zero` will do, is not zero."""
        for model, name in points:
            block = self.block(model)
            value = block.value(name) if block else None
            if value or (zero and value is not None):
                return value
        return None

    def names(self, subdevice: int | None = None) -> Names:
        """Its own, or those of one of the devices in its chain."""
        own = self._places
        try:
            if subdevice is not None:
                self.choose(subdevice)
            block = self.block(COMMON)
        finally:
            self._places = own
        return Names(*(block and text_of(point, block.registers) for point in POINTS[COMMON].values()))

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

    def _power(self, integers: Sequence[int], floats: Sequence[int]) -> tuple[float, Block] | None:
        """And the model that gave it. A float is finer, but Kostal's can be nonsense, so the two must agree."""
        coarse, fine = self._first_power(integers), self._first_power(floats)
        if coarse is None or fine is None:
            return coarse or fine
        step = coarse[1].scale("W_SF") or 0.0
        return fine if abs(fine[0] - coarse[0]) <= step else coarse

    def _first_power(self, models: Sequence[int]) -> tuple[float, Block] | None:
        for block in filter(None, map(self.block, models)):
            power = block.value("W")
            if power is not None:
                return power, block
        return None

    def inverter_power(self) -> tuple[float | None, bool]:
        """What it gives on its AC side, and whether it says that it is off. At night that is None or zero."""
        found = self._power(INTEGER_INVERTERS, FLOAT_INVERTERS)
        if found is None:
            return None, self.is_inverter
        power, block = found
        state = "InvSt" if block.model == 701 else "St"
        return power, not power and block.value(state) in _OFF[state]

    def meter_power(self) -> float | None:
        """With the maker's own sign, which SunSpec does not fix."""
        found = self._power(INTEGER_METERS, FLOAT_METERS)
        return None if found is None else found[0]

    def charge(self) -> float | None:
        """A battery's, in percent. An inverter with none may say 0, so that counts only beside a battery's size."""
        for model, name, sizes in _CHARGES:
            block = self.block(model)
            if block is None:
                continue
            charge = block.value(name)
            if charge or (charge == 0 and any(map(block.value, sizes))):
                return charge
        return None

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


def _points_of(model: int, length: int) -> list[Point]:
    """Those that we know and that lie wholly inside it, since some devices refuse a read that ends inside a point."""
    points = list(POINTS[model].values())
    if model == 160:
        for start in range(MODULE_START, _HEADER + length, MODULE_LENGTH)[:_MAX_MODULES]:
            points += [point._replace(offset=start + point.offset) for point in MODULE_POINTS.values()]
    return [point for point in points if point.offset + point.size <= _HEADER + length]
