"""The physics of one emulated device. It does no I/O, and takes the time as an argument. Powers are in MW."""

import math

from ..specs import Wired

_LAG = 0.3  # seconds; the time constant with which it follows
_EFFICIENCY = 0.95  # of a battery each way, unless the topology gives its own


class Machine:
    """Under its own control a sunlit generator gives all that it can, and anything else stands idle."""

    def __init__(self, wired: Wired, charge: float = 0.5, efficiencies: tuple[float, float] | None = None) -> None:
        self.wired = wired
        self.power = 0.0
        self.charge = charge  # from 0 to 1
        self.command: float | None = None
        self.writes = 0
        self.is_deaf = False  # it acknowledges commands, and ignores them
        self._reverts_at = math.inf
        self._efficiencies = efficiencies or (_EFFICIENCY, _EFFICIENCY)  # of charging, and of discharging

    def tell(self, now: float, command: float | None, revert: float | None) -> None:
        """A `command` of None hands it back to its own control, as does the passing of `revert` seconds."""
        self._reverts_at = now + revert if revert else math.inf
        self.command = None if self.is_deaf else command

    def run(self, now: float, seconds: float, hours: float, sun: float, offset: float = 0.0) -> None:
        """For `seconds`, which the site's day counts as `hours`. Its power follows `command` + `offset`."""
        if now >= self._reverts_at:
            self.command = None
        wired = self.wired
        aim = 0.0 if self.command is None else self.command + offset
        if wired.is_sunlit:
            aim = sun if self.command is None else min(max(aim, 0.0), sun)
        elif wired.kind == "battery":
            aim = min(max(aim, -wired.size if self.charge < 1 else 0.0), wired.size if self.charge > 0 else 0.0)
        self.power += (aim - self.power) * -math.expm1(-seconds / _LAG)
        if wired.energy:
            taken, given = self._efficiencies
            intake = -self.power / given if self.power > 0 else -self.power * taken
            self.charge = min(max(self.charge + hours * intake / wired.energy, 0.0), 1.0)
