"""How much a battery can be counted on for, once it has done less than it was asked. Powers are in MW.

A battery may be cold, nearly full, or at a reserve that only its inverter knows. The panels or a load then give way,
after which the battery is asked for no more than it gives, and its shortfall no longer shows. So the shortfall is
remembered. It fades slowly at first, which tries the battery again at the cost of only a little past the limit.
"""

import math

_FADING = 120.0  # seconds after which it is counted on for its whole size again
_PATIENCE = 3.0  # seconds for which it must stand still short of its target, where a limit cannot wait longer
_TOLERANCE = 0.02  # of its size


class Shortfall:
    """In one direction, charging or discharging, which counts as positive here."""

    def __init__(self, size: float) -> None:
        self._size = size
        self._shown = 0.0  # the most that it has done since it last fell short
        self._fell_short_at = -math.inf
        self._stands_at = 0.0
        self._stands_since = math.inf  # there, and short of its target

    def most(self, now: float) -> float:
        """Infinite unless it has fallen short lately."""
        faded = (now - self._fell_short_at) / _FADING
        if faded >= 1:
            return math.inf
        return self._shown + self._size * faded**2

    def hear(self, now: float, target: float, power: float, *, known_at: float, patience: float | None) -> None:
        """Its `power` is `known_at` that instant, which may be some time ago.

        `patience` is the seconds that it may take to answer a command, and None if it follows the meter itself.
        """
        tolerance = _TOLERANCE * self._size
        self._shown = max(self._shown, power)
        is_short = target > max(power, 0.0) + tolerance
        if not is_short:
            self._stands_since = math.inf
        elif math.isinf(self._stands_since) or power > self._stands_at + tolerance:
            self._stands_since = now
            self._stands_at = power
        if patience is None or math.isfinite(self.most(now)):
            patience = _PATIENCE
        if known_at - self._stands_since >= patience:
            self._shown = max(power, 0.0)
            self._fell_short_at = now
