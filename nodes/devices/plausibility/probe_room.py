"""How far a probe may move the flow through a meter, inside the connection's limits. Powers are in MW."""

import math

from .caution import STEP, Caution

_HOPELESS = 10.0  # seconds past a limit, after which following the meter is plainly not bringing it back


class ProbeRoom:
    def __init__(self, batteries: float) -> None:
        """`batteries` is the size of all that a probe moves."""
        self.imports: float | None = None  # the limits, where there are any
        self.exports: float | None = None
        self._batteries = batteries
        self._power = 0.0
        self._past_since = math.inf
        self._seconds_past = 0.0

    def read(self, now: float, power: float, margin: float) -> None:
        """The meter's value, which is past a limit if it is more than `margin` over it."""
        self._power = power
        if min(self._room(power)) < -margin:
            self._past_since = min(self._past_since, now)
        else:
            self._past_since = math.inf
        self._seconds_past = max(now - self._past_since, 0.0)

    @property
    def is_past_a_limit(self) -> bool:
        return self._past_since < math.inf

    @property
    def is_needed(self) -> bool:
        """Whether the batteries must follow the meter, to bring it back inside a limit."""
        return self.is_past_a_limit and self._seconds_past < _HOPELESS

    def caution(self, step: int, *, seems_reversed: bool = False) -> Caution:
        """A step keeps the limits whichever sign the meter has, unless it stays past one by its own account."""
        rooms = [self._room(-self._power)]
        if self._seconds_past < _HOPELESS:
            rooms.append(self._room(self._power))
        down = self._share(min(room for room, _ in rooms))
        up = self._share(min(room for _, room in rooms))
        flow = -self._power if seems_reversed else self._power
        return Caution(step=step, flow=flow, may_give=down, may_take=up)

    def _room(self, flow: float) -> tuple[float, float]:
        """By how much this import may fall, and rise."""
        down = math.inf if self.exports is None else flow + self.exports
        up = math.inf if self.imports is None else self.imports - flow
        return down, up

    def _share(self, room: float) -> float:
        if not self._batteries:
            return 0.0
        return min(max(room / self._batteries, 0.0), STEP)
