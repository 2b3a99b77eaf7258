"""The registers of one emulated SunSpec unit: a meter, a solar inverter, a battery, or several of them."""

import math
import struct
import threading
import time
from collections.abc import Sequence

from ..sunspec.points import BASES, END, MARKER, POINTS, Block
from .machine import Machine

_WATT = 1e-6  # MW
_LENGTHS = {1: 66, 103: 50, 121: 30, 123: 24, 124: 24, 203: 105, 802: 62}
_RUNNING = 4  # an inverter's state
_MOST_DIGITS = 3000  # of a rating, which leaves room in 16 bits for ten times as much


class Image:
    """The server's thread reads and writes it, and the emulator's `show`s what its machines do."""

    base = BASES[0]

    def __init__(self, machines: Sequence[Machine], size: float) -> None:
        """`size` is the MW that its meter must be able to show."""
        self._machines = {machine.wired.kind: machine for machine in machines}
        self._lock = threading.Lock()
        sun, battery = self._machines.get("generator"), self._machines.get("battery")
        models = [1, *(103, 121) * bool(sun or battery), *(123,) * bool(sun), *(124, 802) * bool(battery)]
        self._registers = list(MARKER)
        self._starts: dict[int, int] = {}
        for model in models + [203] * ("meter" in self._machines):
            self._starts[model] = len(self._registers)
            self._registers += [model, _LENGTHS[model], *[0] * _LENGTHS[model]]
        self._registers += [END, 0]
        self.size = len(self._registers)
        self._rating = max((each.wired.high or 2 * each.wired.size for each in (sun, battery) if each), default=0.0)
        self._describe(size)

    def _describe(self, size: float) -> None:
        for name, text in (("Mn", "gridfleet"), ("Md", "emulated " + " and ".join(self._machines))):
            point = POINTS[1][name]
            words = struct.unpack(f">{point.size}H", text.encode()[: 2 * point.size].ljust(2 * point.size, b"\0"))
            self._put(1, name, words)
        rating = self._rating / _WATT
        self._set(203, W_SF=_factor(size / _WATT))
        self._set(103, W_SF=_factor(rating), St=_RUNNING)
        self._set(121, WMax_SF=_factor(rating), WMax=rating)
        self._set(123, WMaxLimPct_SF=-2, WMaxLimPct=100)
        if battery := self._machines.get("battery"):
            power, energy = battery.wired.size / _WATT, battery.wired.energy / _WATT
            self._set(124, WChaMax_SF=_factor(power), ChaState_SF=-2, InOutWRte_SF=-2)
            self._set(124, WChaMax=power, OutWRte=100, InWRte=100)
            self._set(802, WHRtg_SF=_factor(energy), WChaDisChaMax_SF=_factor(power), SoC_SF=-2, W_SF=_factor(power))
            self._set(802, WHRtg=energy, WChaRteMax=power, WDisChaRteMax=power)

    def _block(self, model: int) -> Block:
        return Block(model, self._registers[self._starts[model] :][: _LENGTHS[model] + 2])

    def _put(self, model: int, name: str, words: Sequence[int]) -> None:
        start = self._starts[model] + POINTS[model][name].offset
        self._registers[start : start + len(words)] = words

    def _set(self, model: int, **values: float) -> None:
        """In their order, so a scale factor goes first. A model that it lacks is passed over."""
        for name, value in values.items() if model in self._starts else ():
            try:
                self._put(model, name, self._block(model).encoded(name, value))
            except ValueError:  # past its range, a real one has no reading either
                self._put(model, name, [0x8000])

    def show(self, powers: dict[str, float]) -> None:
        """The MW that it measures, by the kind of device. A switch whose timer has run out goes off."""
        with self._lock:
            self._set(203, W=powers.get("meter", 0.0) / _WATT)
            self._set(103, W=(powers.get("generator", 0.0) + powers.get("battery", 0.0)) / _WATT)
            if battery := self._machines.get("battery"):
                self._set(124, ChaState=100 * battery.charge)
                self._set(802, SoC=100 * battery.charge, W=powers["battery"] / _WATT)
                if battery.command is None and not battery.is_deaf:
                    self._set(124, StorCtl_Mod=0)
            if (sun := self._machines.get("generator")) and sun.command is None and not sun.is_deaf:
                self._set(123, WMaxLim_Ena=0)

    def read(self, address: int, count: int) -> Sequence[int]:
        with self._lock:
            return self._registers[address - self.base :][:count]

    def write(self, address: int, registers: Sequence[int]) -> None:
        """Only a write restarts a revert timer."""
        start = address - self.base
        with self._lock:
            for model, kind in ((123, "generator"), (124, "battery")):
                first = self._starts.get(model, math.inf) + 2
                if first <= start and start + len(registers) <= first + _LENGTHS[model]:
                    self._registers[start : start + len(registers)] = registers
                    self._machines[kind].writes += 1
                    self._machines[kind].tell(time.monotonic(), *self._command(self._block(model)))

    def _command(self, block: Block) -> tuple[float | None, float | None]:
        """What a model's registers now ask for, and its revert time."""
        if block.model == 123:
            limit = (block.value("WMaxLimPct") or 0.0) / 100 * self._rating
            return limit if block.value("WMaxLim_Ena") else None, block.value("WMaxLimPct_RvrtTms")
        mode = int(block.value("StorCtl_Mod") or 0)
        least = -(block.value("InWRte") or 0.0) if mode & 1 else -100.0
        most = (block.value("OutWRte") or 0.0) if mode & 2 else 100.0
        power = min(max(0.0, least), most) / 100 * (block.value("WChaMax") or 0.0) * _WATT
        return power if mode else None, block.value("InOutWRte_RvrtTms")


def _factor(rating: float) -> int:
    return max(math.ceil(math.log10(max(rating, 1.0) / _MOST_DIGITS)), -1)
