"""What the batteries behind a meter do while it is tested, or not believed. Powers are in MW."""

import math
from typing import Annotated

import msgspec

from ...dispatch.model.generator import Number
from ..control import Control

STEP = 0.25  # of a battery's size
_NEAR_ITS_RATING = 0.95  # of its size
_CLEAR = 0.05  # of its charge: this far from a bound, it can move either way

Share = Annotated[float, msgspec.Meta(ge=0, le=1)]


class Caution(msgspec.Struct, frozen=True, omit_defaults=True):
    """The meter is either not believed, and the batteries are left to their own control, or else in a probe."""

    is_distrusted: bool = False
    step: Annotated[int, msgspec.Meta(ge=0, le=1000)] = 0  # of the probe, from 1
    flow: Number = 0.0  # the import that the meter shows, with its sign turned while the votes are against it
    may_give: Share = 0.0  # how much more each battery may give in this step, as a share of its size
    may_take: Share = 0.0  # or take


class CautiousBattery:
    """Each step of a probe takes it towards rest, where the connection's limits allow that, and otherwise away."""

    def __init__(self, control: Control) -> None:
        self._control = control
        self._step = 0
        self._target: float | None = None

    def target(self, caution: Caution | None) -> float | None:
        """Its command under a caution, where None releases it. Call this with None too, once a caution is over."""
        if caution is None or not caution.step:
            self._step = 0
            return None
        if caution.step != self._step:
            self._step = caution.step
            self._target = self._next_target(caution)
        return self._target

    def reach(self, caution: Caution) -> float:
        """How far it would step now."""
        return abs(self._change(self._power, caution))

    @property
    def _power(self) -> float:
        control = self._control
        if control.power is not None:
            return control.power
        return 0.0 if control.wired.sets == "grid" else control.command or 0.0

    def _next_target(self, caution: Caution) -> float | None:
        control = self._control
        power = self._power
        change = self._change(power, caution)
        if control.wired.sets != "grid":
            return power + change
        control.try_again()  # it was judged by the very meter that is now in doubt
        aim = control.command
        if not change:
            return aim
        if aim and abs(power) < _NEAR_ITS_RATING * control.wired.size:  # it holds the true import, which has its sign
            return math.copysign(caution.flow, aim) - change
        return caution.flow - change

    def _change(self, power: float, caution: Caution) -> float:
        """How much more it is to give."""
        wired = self._control.wired
        measurement = self._control.measurement
        least, most = wired.room
        if measurement and measurement.charge is not None:
            if measurement.charge <= wired.charges[0] + _CLEAR:
                most = 0.0
            if measurement.charge >= wired.charges[1] - _CLEAR:
                least = 0.0
        up = max(min(caution.may_give * wired.size, most - power), 0.0)
        down = max(min(caution.may_take * wired.size, power - least), 0.0)
        half_a_step = STEP * wired.size / 2
        if power >= half_a_step and down >= half_a_step:
            return -min(down, power)
        if power <= -half_a_step and up >= half_a_step:
            return min(up, -power)
        if up > down or (up == down and caution.flow > 0):
            return up
        return -down
