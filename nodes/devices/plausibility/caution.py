"""What the batteries behind a meter do while it is tested, or not believed. Powers are in MW."""

import math

import msgspec

from ...dispatch.model.generator import Number
from ..control import Control

_PROBE = 0.15  # of a battery's size


class Caution(msgspec.Struct, frozen=True, omit_defaults=True):
    """The batteries are left to their own control or, with a `probe`, make one small move and stay there."""

    is_distrusted: bool = False  # the meter is; otherwise it is only suspected
    probe: Number | None = None  # the true import as far as it is known, or else 0


class CautiousBattery:
    """A probe takes a battery towards rest, or from rest against the flow, so it never adds to the flow."""

    def __init__(self, control: Control) -> None:
        self._control = control
        self._caution: Caution | None = None
        self._target: float | None = None

    def target(self, caution: Caution | None) -> float | None:
        """Its command under a caution, where None releases it. Call this with None too, once a caution is over."""
        if caution != self._caution:
            self._caution = caution
            self._target = None if caution is None or caution.probe is None else self._probing(caution.probe)
        return self._target

    def _probing(self, flow: float) -> float | None:
        control = self._control
        if control.wired.sets != "power":  # it holds the grid by a meter of its own
            return control.command
        power = (control.command or 0.0) if control.power is None else control.power
        step = _PROBE * control.wired.size
        if abs(power) >= step / 2:
            return math.copysign(max(abs(power) - step, 0.0), power)
        target = min(max(power + flow, -step), step)
        charge = control.measurement and control.measurement.charge
        least, most = control.wired.charges
        if charge is not None and (charge <= least if target > 0 else charge >= most):
            return control.command
        return target
