"""What the batteries behind a meter do while it is tested, or not believed. Powers are in MW."""

import math
from typing import Annotated

import msgspec

from ...dispatch.model.generator import Number
from ..control import Control

_STEP = 0.25  # of a battery's size
_NEAR_ITS_RATING = 0.95  # of its size, where a step in what it holds the grid at would not move it
_CLEAR = 0.05  # of its charge: this far from a bound, it can move either way


class Caution(msgspec.Struct, frozen=True, omit_defaults=True):
    """The batteries are left to their own control, except in a probe."""

    is_distrusted: bool = False  # the meter is; otherwise it is only suspected
    step: Annotated[int, msgspec.Meta(ge=0, le=1000)] = 0  # of a probe: they stand aside in the odd ones
    flow: Number = 0.0  # the true import as far as it is known


class CautiousBattery:
    """A probe steps it towards rest. From rest, where the meter is not believed, it steps only against the flow."""

    def __init__(self, control: Control) -> None:
        self._control = control
        self._targets: tuple[float | None, float | None] | None = None  # in a probe's even steps, and in its odd ones

    def target(self, caution: Caution | None) -> float | None:
        """Its command under a caution, where None releases it. Call this with None too, once a caution is over."""
        if caution is None or not caution.step:
            self._targets = None
            return None
        if self._targets is None:
            self._targets = self._probing(caution)
            if self._control.wired.sets == "grid":  # it was judged by the very meter that is now in doubt
                self._control.try_again()
        return self._targets[caution.step % 2]

    def _probing(self, caution: Caution) -> tuple[float | None, float | None]:
        control = self._control
        power = (control.command or 0.0) if control.power is None else control.power
        change = self._change(power, caution)
        if caution.is_distrusted and (control.wired.sets == "grid" or control.wired.device.self_consumption):
            return None, None  # it may be holding the flow at zero, to which any step would add
        if control.wired.sets == "grid":
            return self._probing_by_the_grid(power, change)
        if caution.is_distrusted:
            return None, (power + change if change else None)
        return power, power + change

    def _probing_by_the_grid(self, power: float, change: float) -> tuple[float | None, float | None]:
        """More from the battery is less from the grid."""
        if abs(power) >= _NEAR_ITS_RATING * self._control.wired.size:
            return self._control.command, None
        if self._control.command is None:
            return None, -change
        return self._control.command, self._control.command - change

    def _change(self, power: float, caution: Caution) -> float:
        wired, measurement = self._control.wired, self._control.measurement
        step = _STEP * wired.size
        if abs(power) >= step / 2:
            return -math.copysign(min(step, abs(power)), power)
        charge = 0.5 if measurement is None or measurement.charge is None else measurement.charge
        may_give = charge > wired.charges[0] + _CLEAR
        may_take = charge < wired.charges[1] - _CLEAR
        if not caution.is_distrusted:
            return -step if may_take and (power > 0 or not may_give) else step
        change = min(max(caution.flow / 2, -step), step)
        return change if (may_give if change > 0 else may_take) else 0.0
