"""The physics of one emulated device. It does no I/O, and takes the time as an argument. Powers are in MW."""

import math
from collections import deque
from collections.abc import Callable, Collection
from typing import NamedTuple

from ..specs import Wired

_EFFICIENCY = 0.95  # of a battery each way, unless the topology gives its own
_INSTANT = 1e-6  # seconds; less than this is rounding


class Delays(NamedTuple):
    """In seconds."""

    dead: float = 0.3  # before a command has any effect
    lag: float = 0.5  # the time constant with which the power then follows
    period: float = 1.0  # between two reports
    late: float = 0.3  # how old a report is when it is sent


USUAL_DELAYS = Delays()


class Report(NamedTuple):
    """What a device says of itself."""

    power: float
    charge: float


class Machine:
    """Under its own control a sunlit generator gives all that it can, and anything else stands idle.

    The exceptions are a battery with `self_consumption`, and a load that `is_eager`.
    """

    def __init__(
        self,
        wired: Wired,
        charge: float = 0.5,
        efficiencies: tuple[float, float] | None = None,
        delays: Delays = USUAL_DELAYS,
    ) -> None:
        self.wired = wired
        self.delays = delays
        self.power = 0.0
        self.charge = charge  # from 0 to 1
        self.command: float | None = None  # as last told
        self.writes = 0
        self.is_deaf = False  # it acknowledges commands, and ignores them
        self.is_silent = False  # it sends no reports
        self.is_eager = False  # of a load: it takes its full power unless it is told otherwise
        self.is_plugged = True  # of a load
        self.faults: Collection[str] = ()  # that it plays, by name
        self.distort: Callable[[float, Report], Report] | None = None  # a fault in its reports, given the time
        self.acting_on: float | None = None  # the command whose dead time is over
        self._on_their_way: deque[tuple[float, float | None]] = deque()
        self._reports: deque[tuple[float, Report]] = deque()
        self._measures_at = -math.inf
        self._reverts_at = math.inf
        self._efficiencies = efficiencies or (_EFFICIENCY, _EFFICIENCY)  # of charging, and of discharging

    def tell(self, now: float, command: float | None, revert: float | None) -> None:
        """A `command` of None hands it back to its own control, as does the passing of `revert` seconds."""
        self._reverts_at = now + revert if revert and command is not None else math.inf
        self.command = None if self.is_deaf else command
        self._on_their_way.append((now + self.delays.dead, self.command))

    def catch_up(self, now: float) -> None:
        """Act on the commands whose time has come."""
        if now >= self._reverts_at:
            self.tell(now, None, None)
        while self._on_their_way and self._on_their_way[0][0] <= now + _INSTANT:
            self.acting_on = self._on_their_way.popleft()[1]

    @property
    def room(self) -> tuple[float, float]:
        """The least and the most power of a battery, at its present charge."""
        size = self.wired.size
        return (-size if self.charge < 1 else 0.0), (size if self.charge > 0 else 0.0)

    def move(self, aim: float, seconds: float, hours: float) -> None:
        """Towards a power for `seconds`, which the site's day counts as `hours`."""
        lag = self.delays.lag
        self.power += (aim - self.power) * (-math.expm1(-seconds / lag) if lag else 1.0)
        if self.wired.energy:
            taken, given = self._efficiencies
            intake = -self.power / given if self.power > 0 else -self.power * taken
            self.charge = min(max(self.charge + hours * intake / self.wired.energy, 0.0), 1.0)

    def report(self, now: float, noise: Callable[[], float] = lambda: 1.0) -> Report | None:
        """The one that it sends now, if any is due. `noise` gives the factor by which its power is off."""
        if now + _INSTANT >= self._measures_at:
            self._measures_at = max(self._measures_at, now - self.delays.period) + self.delays.period
            self._reports.append((now + self.delays.late, Report(self.power, self.charge)))
        report = None
        while self._reports and self._reports[0][0] <= now + _INSTANT:
            report = self._reports.popleft()[1]
        if report is None or self.is_silent:
            return None
        report = report._replace(power=report.power * noise())
        return self.distort(now, report) if self.distort else report
