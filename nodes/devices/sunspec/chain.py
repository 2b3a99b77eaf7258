"""Finding where a SunSpec device keeps its models, by walking their chain."""

import time
from typing import NamedTuple

from .faults import NoAnswer, NotSunSpec, Rejected
from .modbus import Connection
from .points import BASES, COMMON, END, MARKER, METERS

USUAL_UNITS = "SMA's inverters are usually unit 126, Kostal's 71, and Fronius's meters 200 or 240"
USUAL_PORTS = "Kostal and SolarEdge usually listen on port 1502"

_MAX_MODELS = 200
_LAST_ADDRESS = 0xFFFF
_REFUSALS, _SILENCES = 4, 2  # at one address, that end a walk
_SILENCE_STANDS = 600.0  # seconds, after which an address that gave no answer is asked again


class Place(NamedTuple):
    address: int  # of a model's id
    length: int  # as the device gives it, which leaves out the id and the length themselves


Subdevice = dict[int, Place]  # by model


class Chain(NamedTuple):
    models: list[int]  # in the device's order, known to us or not
    subdevices: list[Subdevice]  # most chains hold one; SolarEdge's holds the inverter, and then each of its meters
    may_go_on: bool  # it ended at a fault that may pass


def walk(connection: Connection, unit_id: int) -> Chain:
    """By the lengths that the device gives, since some differ from the standard's.

    Raises NoAnswer, Rejected or NotSunSpec.
    """
    connection.open()
    base = _find_marker(connection, unit_id)
    models: list[int] = []
    subdevices: list[Subdevice] = [{}]
    address = base + len(MARKER)
    while len(models) < _MAX_MODELS and address < _LAST_ADDRESS:
        header = _header(connection, unit_id, base, address)
        if isinstance(header, Rejected):
            return Chain(models, subdevices, may_go_on=not header.is_unsupported)
        if header is None or header[0] in (END, 0):
            break
        model, length = header
        if model in (COMMON, *METERS) and model in subdevices[-1]:
            subdevices.append({})
        models.append(model)
        subdevices[-1].setdefault(model, Place(address, min(length, _LAST_ADDRESS - address - 1)))
        address += 2 + length
    return Chain(models, subdevices, may_go_on=False)


def _find_marker(connection: Connection, unit_id: int) -> int:
    why = "no marker at register 40000, 0 or 50000"
    for base in BASES:
        try:
            if connection.read(unit_id, base, len(MARKER)) == MARKER:
                return base
        except Rejected as error:
            if base == BASES[0]:
                why = str(error)
    raise NotSunSpec(f"unit {unit_id} gives no SunSpec map: {why}; {USUAL_UNITS}")


def _header(connection: Connection, unit_id: int, base: int, address: int) -> list[int] | Rejected | None:
    """A model's id and length; or, past the end of a map with no end marker, the refusal, or None for silence.

    A fault that may pass counts only if it comes again while the marker still answers. A silence costs the
    connection, which other units share, so it is remembered.
    """
    silent_since = connection.silences.get((unit_id, address))
    if silent_since is not None and time.monotonic() - silent_since < _SILENCE_STANDS:
        return None
    refusals = silences = 0
    while True:
        try:
            return connection.read(unit_id, address, 2)
        except Rejected as error:
            refusals += 1
            if error.is_unsupported or refusals == _REFUSALS:
                return error
        except NoAnswer:
            silences += 1
            connection.open()
        connection.read(unit_id, base, len(MARKER))
        if silences == _SILENCES:
            connection.silences[unit_id, address] = time.monotonic()
            return None
