"""The faults of real SunSpec devices that an emulator can play. The comments name makers that have them."""

from enum import StrEnum


class Quirk(StrEnum):
    OWNERS_SWITCH = "owner's switch"  # SMA, Kostal: the limit is always enabled, and only 100% ends it
    WRONG_FLOATS = "wrong floats"  # Kostal: model 113 has the two words of each number swapped
    SINGLE_WRITES = "single writes"  # Kostal: function 16 is refused
    BUSY = "busy"  # one request in five gets exception 6
    CHAINED_METERS = "chained meters"  # SolarEdge: a meter of the sun comes before that of the grid
    UNREADABLE_POINTS = "unreadable points"  # SMA: parts of model 123 are refused
    WHOLE_POINTS = "whole points"  # a long model 160, in which a read that ends inside a point is refused
    SILENT_END = "silent end"  # SAX: no end marker, and no answer past the end
    NO_STORAGE = "no storage"  # model 713 says 0% where there is no battery
