"""The faults that an emulated device can play, by the names that its emulator's `faults` setting takes."""

import math
from collections.abc import Collection
from enum import StrEnum

from ...framework.text import quoted, suggest
from .machine import Report
from .quirks import Quirk

_MINUTE = 60.0
_SPIKE = 0.065535  # MW: a register of all ones
_WILD_CHARGE = 65.535  # likewise


class Fault(StrEnum):
    STUCK = "stuck"  # it repeats one reading
    SLOW = "slow"  # it measures once a minute, and repeats that
    REVERSED = "reversed"  # its power has the wrong sign
    SPIKES = "spikes"  # one reading a minute is 65.5 kW, or twenty times its size if that is more
    BLANKS = "blanks"  # one reading a minute has a charge of 0%
    WILD_CHARGE = "wild charge"  # its charge is 6553.5%
    SILENT = "silent"  # it sends nothing
    EAGER = "eager"  # a load takes its full power unless it is told otherwise
    UNPLUGGED = "unplugged"
    ONE_PHASE = "one phase"  # of a power that is a sum, all but the first part are null
    OFF_AT_NIGHT = "off at night"  # its availability is offline while it gives nothing


def faults_in(text: str, devices: Collection[str]) -> dict[str, set[Fault | Quirk]]:
    """By device, from text like `meter: stuck, battery 1: blanks`. Raises ValueError."""
    known: dict[str, Fault | Quirk] = {each.value: each for each in (*Fault, *Quirk)}
    faults: dict[str, set[Fault | Quirk]] = {name: set() for name in devices}
    for entry in filter(str.strip, text.split(",")):
        device, _, name = (part.strip() for part in entry.lower().partition(":"))
        if device not in faults:
            raise ValueError(f"it has no device {quoted(device)}; write like `meter: stuck`, of: {', '.join(devices)}")
        if name not in known:
            raise ValueError(f"there is no fault {quoted(name)}; {suggest(name, list(known))}")
        faults[device].add(known[name])
    return faults


class Distortion:
    """What some faults do to one device's reports."""

    def __init__(self, faults: Collection[Fault | Quirk], size: float) -> None:
        self._faults = faults
        self._size = size
        self._held: Report | None = None
        self._minute_began = -math.inf

    def __call__(self, now: float, report: Report) -> Report:
        faults = self._faults
        is_new_minute = now - self._minute_began >= _MINUTE - 1e-6
        if is_new_minute:
            self._minute_began = now
        if self._held is None or (is_new_minute and Fault.STUCK not in faults):
            self._held = report
        if Fault.STUCK in faults or Fault.SLOW in faults:
            report = self._held
        if Fault.REVERSED in faults:
            report = report._replace(power=-report.power)
        if Fault.SPIKES in faults and is_new_minute:
            report = report._replace(power=max(_SPIKE, 20 * self._size))
        if Fault.BLANKS in faults and is_new_minute:
            report = report._replace(charge=0.0)
        if Fault.WILD_CHARGE in faults:
            report = report._replace(charge=_WILD_CHARGE)
        return report
