"""The SunSpec points that gridfleet reads or writes, and how each lies in 16-bit registers. It does no I/O.

A device holds a chain of *models*, each a block of registers that starts with its id and its length. A *point* is one
value in a model. Most are whole numbers, to be multiplied by ten to the power of another point, their *scale factor*.
Each type has one value that means "not implemented". The facts are those of the SunSpec Alliance's model definitions.
"""

import math
import struct
from collections.abc import Sequence
from typing import NamedTuple

MARKER = [0x5375, 0x6E53]  # "SunS"
BASES = (40000, 0, 50000)  # where the marker may be
END = 0xFFFF  # the id that ends the chain

COMMON = 1  # the model that names a device, and so begins each device in a chain of several
INTEGER_INVERTERS, FLOAT_INVERTERS = (701, 101, 102, 103), (111, 112, 113)
INTEGER_METERS, FLOAT_METERS = (201, 202, 203, 204), (211, 212, 213, 214)
INVERTERS = INTEGER_INVERTERS + FLOAT_INVERTERS
METERS = INTEGER_METERS + FLOAT_METERS
MODULE_START, MODULE_LENGTH = 10, 20  # of the inputs that model 160 lists


class Point(NamedTuple):
    offset: int  # from the model's id
    type: str
    factor: str | None = None
    size: int = 1  # registers


class _Type(NamedTuple):
    format: str  # for `struct`
    missing: int | None  # None for a float, whose NaN says so


_TYPES = {
    **dict.fromkeys(("int16", "sunssf"), _Type(">h", -0x8000)),
    **dict.fromkeys(("uint16", "enum16", "bitfield16", "count"), _Type(">H", 0xFFFF)),
    "int32": _Type(">i", -0x80000000),
    "uint32": _Type(">I", 0xFFFFFFFF),
    "float32": _Type(">f", None),
}
_WIDEST_FACTOR = 10  # that SunSpec allows, either way


def _scaled(name: str, offset: int, kind: str, factor: str, factor_offset: int) -> dict[str, Point]:
    return {name: Point(offset, kind, factor, 2 if kind.endswith("32") else 1), factor: Point(factor_offset, "sunssf")}


_INTEGER_INVERTER = _scaled("W", 14, "int16", "W_SF", 15) | {"St": Point(38, "enum16")}
_FLOAT_INVERTER = {"W": Point(22, "float32", size=2), "St": Point(48, "enum16")}
_FLOAT_METER = {"W": Point(28, "float32", size=2)}

POINTS: dict[int, dict[str, Point]] = {
    COMMON: {
        "Mn": Point(2, "string", size=16),
        "Md": Point(18, "string", size=16),
        "Opt": Point(34, "string", size=8),
        "Vr": Point(42, "string", size=8),
        "SN": Point(50, "string", size=16),
    },
    **dict.fromkeys((101, 102, 103), _INTEGER_INVERTER),
    **dict.fromkeys((111, 112, 113), _FLOAT_INVERTER),
    120: _scaled("WRtg", 3, "uint16", "WRtg_SF", 4) | _scaled("WHRtg", 19, "uint16", "WHRtg_SF", 20),
    121: _scaled("WMax", 2, "uint16", "WMax_SF", 22),
    123: {
        **_scaled("WMaxLimPct", 5, "uint16", "WMaxLimPct_SF", 23),
        "WMaxLimPct_RvrtTms": Point(7, "uint16"),
        "WMaxLim_Ena": Point(9, "enum16"),
    },
    124: {
        **_scaled("WChaMax", 2, "uint16", "WChaMax_SF", 18),
        "StorCtl_Mod": Point(5, "bitfield16"),
        **_scaled("ChaState", 8, "uint16", "ChaState_SF", 22),
        **_scaled("OutWRte", 12, "int16", "InOutWRte_SF", 25),
        **_scaled("InWRte", 13, "int16", "InOutWRte_SF", 25),
        "InOutWRte_RvrtTms": Point(15, "uint16"),
        "ChaGriSet": Point(17, "enum16"),
    },
    160: {"DCW_SF": Point(4, "sunssf"), "N": Point(8, "count")},
    **dict.fromkeys((201, 202, 203, 204), _scaled("W", 18, "int16", "W_SF", 22)),
    **dict.fromkeys((211, 212, 213, 214), _FLOAT_METER),
    701: _scaled("W", 10, "int16", "W_SF", 116) | {"InvSt": Point(4, "enum16")},
    702: {
        **_scaled("WMaxRtg", 2, "uint16", "W_SF", 45),
        **_scaled("WChaRteMaxRtg", 10, "uint16", "W_SF", 45),
        **_scaled("WDisChaRteMaxRtg", 11, "uint16", "W_SF", 45),
        **_scaled("WMax", 26, "uint16", "W_SF", 45),
    },
    704: {
        "WMaxLimPctEna": Point(14, "enum16"),
        **_scaled("WMaxLimPct", 15, "uint16", "WMaxLimPct_SF", 54),
        "WMaxLimPctEnaRvrt": Point(17, "enum16"),
        "WMaxLimPctRvrtTms": Point(18, "uint32", size=2),
        "WSetEna": Point(22, "enum16"),
        "WSetMod": Point(23, "enum16"),
        **_scaled("WSet", 24, "int32", "WSet_SF", 55),
        **_scaled("WSetPct", 28, "int16", "WSetPct_SF", 56),
        "WSetEnaRvrt": Point(30, "enum16"),
        "WSetRvrtTms": Point(31, "uint32", size=2),
    },
    713: _scaled("WHRtg", 2, "uint16", "WH_SF", 7) | _scaled("SoC", 4, "uint16", "Pct_SF", 8),
    802: {
        **_scaled("WHRtg", 3, "uint16", "WHRtg_SF", 53),
        **_scaled("WChaRteMax", 4, "uint16", "WChaDisChaMax_SF", 54),
        **_scaled("WDisChaRteMax", 5, "uint16", "WChaDisChaMax_SF", 54),
        **_scaled("SoC", 11, "uint16", "SoC_SF", 56),
        **_scaled("W", 47, "int16", "W_SF", 63),
    },
}
MODULE_POINTS = {"IDStr": Point(1, "string", size=8), "DCW": Point(11, "uint16", "DCW_SF")}


def _bytes(registers: Sequence[int]) -> bytes:
    return struct.pack(f">{len(registers)}H", *registers)


def unimplemented(point: Point) -> list[int]:
    """The registers that say "not implemented"."""
    if point.type == "string":
        return [0] * point.size
    kind = _TYPES[point.type]
    packed = struct.pack(kind.format, math.nan if kind.missing is None else kind.missing)
    return list(struct.unpack(f">{point.size}H", packed))


def text_of(point: Point, registers: Sequence[int], start: int = 0) -> str | None:
    own = registers[start + point.offset :][: point.size]
    return _bytes(own).partition(b"\0")[0].decode(errors="replace").strip() or None


def raw_of(point: Point, registers: Sequence[int], start: int = 0) -> float | None:
    """Before its scale factor. None if it is not implemented, or lies past the end of a short model."""
    own = registers[start + point.offset :][: point.size]
    if len(own) < point.size:
        return None
    kind = _TYPES[point.type]
    (raw,) = struct.unpack(kind.format, _bytes(own))
    return None if raw == kind.missing or not math.isfinite(raw) else raw


class Block(NamedTuple):
    """One model's registers from its id on, read so that each value and its scale factor belong together."""

    model: int
    registers: Sequence[int]

    def scale(self, factor: str | None) -> float | None:
        if factor is None:
            return 1.0
        power = raw_of(POINTS[self.model][factor], self.registers)
        return None if power is None or abs(power) > _WIDEST_FACTOR else 10.0**power

    def value(self, name: str) -> float | None:
        """None unless both the point and its scale factor are implemented."""
        point = POINTS[self.model][name]
        raw, scale = raw_of(point, self.registers), self.scale(point.factor)
        return None if raw is None or scale is None else round(raw * scale, _WIDEST_FACTOR)

    def encoded(self, name: str, value: float) -> list[int]:
        """The registers for a value under this block's own factor, rounded towards zero. Raises ValueError."""
        point = POINTS[self.model][name]
        kind, scale = _TYPES[point.type], self.scale(point.factor)
        if scale is None:
            raise ValueError(f"it gives no scale factor for {name}")
        raw = value if kind.missing is None else math.trunc(round(value / scale, 6))
        try:
            packed = struct.pack(kind.format, raw)
        except struct.error:
            packed = b""
        if not packed or raw == kind.missing:
            raise ValueError(f"{value:g} does not fit its {name}")
        return list(struct.unpack(f">{point.size}H", packed))
