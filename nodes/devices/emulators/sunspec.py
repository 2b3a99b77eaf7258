"""The registers of one emulated SunSpec unit: a meter, a solar inverter, a battery, or several of them."""

import math
import struct
import threading
import time
from collections.abc import Collection, Sequence

from ..sunspec.faults import NoAnswer, Rejected
from ..sunspec.points import BASES, COMMON, END, MARKER, MODULE_LENGTH, MODULE_START, POINTS, Block, unimplemented
from .machine import Machine
from .quirks import Quirk

_WATT = 1e-6  # MW
_LENGTHS = {1: 66, 103: 50, 113: 60, 121: 30, 123: 24, 124: 24, 160: 128, 203: 105, 713: 7, 802: 62}
_RUNNING = 4  # an inverter's state
_MOST_DIGITS = 3000  # of a rating, which leaves room in 16 bits for ten times as much
_WRITE_MANY = 16  # the Modbus function
_NO_SUCH_REGISTER, _IS_BUSY = 2, 6  # Modbus exceptions
_BUSY_EVERY = 5  # requests
_UNREADABLE = range(10, 23)  # the offsets of model 123's power factor and reactive power
_INSIDE_A_POINT = (*range(2, 9), 13, 15, 19)  # the offsets in a module of model 160 at which no point begins
_SUN_METER = 2780.0  # W, that a chained meter of the sun shows


class Image:
    """The server's thread reads and writes it, and the emulator's `show`s what its machines do."""

    base = BASES[0]
    size = 2000  # registers, which is room for every quirk's models

    def __init__(self, machines: Sequence[Machine], size: float) -> None:
        """`size` is the MW that its meter must be able to show."""
        self._machines = {machine.wired.kind: machine for machine in machines}
        self._lock = threading.Lock()
        self._quirks: Collection[Quirk] = ()
        self._requests = 0
        self._models = {model: _blank(model) for model in _LENGTHS}  # of which `_chain` shows those that it has
        sun, battery = self._machines.get("generator"), self._machines.get("battery")
        self._rating = max((each.wired.high or 2 * each.wired.size for each in (sun, battery) if each), default=0.0)
        self._describe(size)

    def play(self, quirks: Collection[Quirk]) -> None:
        """From now on it has these faults, and no others."""
        with self._lock:
            self._quirks = quirks
            if Quirk.OWNERS_SWITCH in quirks:
                self._set(123, WMaxLim_Ena=1)

    def _chain(self) -> list[list[int]]:
        """The registers of each of its models, in their order."""
        kinds, quirks = self._machines.keys(), self._quirks
        is_inverter = bool(kinds & {"generator", "battery"})
        has = {
            COMMON: True,
            103: is_inverter,
            113: is_inverter and Quirk.WRONG_FLOATS in quirks,
            121: is_inverter,
            123: "generator" in kinds,
            124: "battery" in kinds,
            160: is_inverter and Quirk.WHOLE_POINTS in quirks,
            713: is_inverter and "battery" not in kinds and Quirk.NO_STORAGE in quirks,
            802: "battery" in kinds,
        }
        chain = [self._models[model] for model, has_it in has.items() if has_it]
        if "meter" not in kinds:
            return chain
        subdevice = self._machines["meter"].wired.device.subdevice
        if subdevice is None and Quirk.CHAINED_METERS in quirks:
            subdevice = 2
        for _ in range(1, subdevice or 0):
            chain += [_common(Opt="Production"), _filled(_blank(203), W_SF=0, W=_SUN_METER)]
        if subdevice:
            chain.append(_common(Opt="Export+Import"))
        return [*chain, self._models[203]]

    def _describe(self, size: float) -> None:
        self._models[COMMON] = _common(Md="emulated " + " and ".join(self._machines))
        rating = self._rating / _WATT
        self._set(203, W_SF=_factor(size / _WATT))
        self._set(103, W_SF=_factor(rating), St=_RUNNING)
        self._set(113, St=_RUNNING)
        self._set(160, N=(_LENGTHS[160] + 2 - MODULE_START) // MODULE_LENGTH)
        self._set(121, WMax_SF=_factor(rating), WMax=rating)
        self._set(123, WMaxLimPct_SF=-2, WMaxLimPct=100)
        if battery := self._machines.get("battery"):
            power, energy = battery.wired.size / _WATT, battery.wired.energy / _WATT
            self._set(124, WChaMax_SF=_factor(power), ChaState_SF=-2, InOutWRte_SF=-2)
            self._set(124, WChaMax=power, OutWRte=100, InWRte=100)
            self._set(802, WHRtg_SF=_factor(energy), WChaDisChaMax_SF=_factor(power), SoC_SF=-2, W_SF=_factor(power))
            self._set(802, WHRtg=energy, WChaRteMax=power, WDisChaRteMax=power)

    def _set(self, model: int, **values: float) -> None:
        _filled(self._models[model], **values)

    def show(self, powers: dict[str, float], charge: float = 0.0) -> None:
        """The MW that it measures, by the kind of device, and any battery's charge.

        A switch whose timer has run out goes off.
        """
        with self._lock:
            self._set(203, W=powers.get("meter", 0.0) / _WATT)
            output = (powers.get("generator", 0.0) + powers.get("battery", 0.0)) / _WATT
            self._set(103, W=output)
            _put(self._models[113], "W", self._block(113).encoded("W", output)[::-1])
            if battery := self._machines.get("battery"):
                self._set(124, ChaState=100 * charge)
                self._set(802, SoC=100 * charge, W=powers["battery"] / _WATT)
                if battery.command is None and not battery.is_deaf:
                    self._set(124, StorCtl_Mod=0)
            if (sun := self._machines.get("generator")) and sun.command is None and not sun.is_deaf:
                self._set(123, WMaxLim_Ena=Quirk.OWNERS_SWITCH in self._quirks)

    def read(self, address: int, count: int) -> Sequence[int]:
        with self._lock:
            self._take_request()
            start = address - self.base
            registers = list(MARKER)
            for model in self._chain():
                if self._refuses(model[0], start - len(registers), start + count - len(registers)):
                    raise Rejected(_NO_SUCH_REGISTER)
                registers += model
            if Quirk.SILENT_END not in self._quirks:
                registers += [END, 0]
            if start + count <= len(registers):
                return registers[start : start + count]
            raise NoAnswer if Quirk.SILENT_END in self._quirks else Rejected(_NO_SUCH_REGISTER)

    def _take_request(self) -> None:
        self._requests += 1
        if Quirk.BUSY in self._quirks and self._requests % _BUSY_EVERY == 0:
            raise Rejected(_IS_BUSY)

    def _refuses(self, model: int, start: int, end: int) -> bool:
        """A read of these offsets from the model's id."""
        if model == 123 and Quirk.UNREADABLE_POINTS in self._quirks:
            return start < _UNREADABLE.stop and end > _UNREADABLE.start
        is_in_a_module = model == 160 and MODULE_START < end < _LENGTHS[160] + 2
        return is_in_a_module and (end - MODULE_START) % MODULE_LENGTH in _INSIDE_A_POINT

    def write(self, address: int, registers: Sequence[int], function: int) -> None:
        """Only a write restarts a revert timer."""
        with self._lock:
            self._take_request()
            if function == _WRITE_MANY and Quirk.SINGLE_WRITES in self._quirks:
                raise Rejected(_NO_SUCH_REGISTER)
            offset = address - self.base - len(MARKER)
            for model in self._chain():
                if model[0] in (123, 124) and 2 <= offset <= len(model) - len(registers):
                    model[offset : offset + len(registers)] = registers
                    machine = self._machines["generator" if model[0] == 123 else "battery"]
                    machine.writes += 1
                    machine.tell(time.monotonic(), *self._command(self._block(model[0])))
                offset -= len(model)

    def _block(self, model: int) -> Block:
        return Block(model, self._models[model])

    def _command(self, block: Block) -> tuple[float | None, float | None]:
        """What a model's registers now ask for, and its revert time."""
        if block.model == 123:
            limit = (block.value("WMaxLimPct") or 0.0) / 100 * self._rating
            is_on = block.value("WMaxLim_Ena") or Quirk.OWNERS_SWITCH in self._quirks
            return limit if is_on else None, block.value("WMaxLimPct_RvrtTms")
        mode = int(block.value("StorCtl_Mod") or 0)
        least = -(block.value("InWRte") or 0.0) if mode & 1 else -100.0
        most = (block.value("OutWRte") or 0.0) if mode & 2 else 100.0
        power = min(max(0.0, least), most) / 100 * (block.value("WChaMax") or 0.0) * _WATT
        return power if mode else None, block.value("InOutWRte_RvrtTms")


def _blank(model: int) -> list[int]:
    return [model, _LENGTHS[model], *[0] * _LENGTHS[model]]


def _put(model: list[int], name: str, words: Sequence[int]) -> None:
    start = POINTS[model[0]][name].offset
    model[start : start + len(words)] = words


def _filled(model: list[int], **values: float) -> list[int]:
    """A model's registers, with these values put in them in their order, so a scale factor goes first."""
    for name, value in values.items():
        try:
            _put(model, name, Block(model[0], model).encoded(name, value))
        except ValueError:  # past its range, a real one has no reading either
            _put(model, name, unimplemented(POINTS[model[0]][name]))
    return model


def _common(**texts: str) -> list[int]:
    model = _blank(COMMON)
    for name, text in {"Mn": "gridfleet", **texts}.items():
        size = POINTS[COMMON][name].size
        _put(model, name, struct.unpack(f">{size}H", text.encode()[: 2 * size].ljust(2 * size, b"\0")))
    return model


def _factor(rating: float) -> int:
    return max(math.ceil(math.log10(max(rating, 1.0) / _MOST_DIGITS)), -1)
