"""What a reading of the meter may show of one device, which the meter sees at another moment than its driver does."""

import math
from collections import deque

from .merit_order import UNBOUNDED, Span
from .messages import Asset
from .response import Response
from .shortfall import Shortfall

_METER_DELAY = 2.5  # seconds by which a meter may be later than a device's own reading
_SLOWEST = 10.0  # seconds within which panels or a load reach a command, if they are going to
_RISE = 3.0  # seconds within which panels take up a higher limit, if the sun is there
_OWN_DELAY = 1.5  # seconds by which a device's own reading may be late
_TOLERANCE = 0.02  # of its size: it is at its command while it is within this
_GAIN_ERROR = 0.08  # of its command; a battery may measure on the other side of its inverter


class _History:
    """Values that each hold until the next."""

    def __init__(self) -> None:
        self._entries: deque[tuple[float, float]] = deque(maxlen=200)

    def add(self, at: float, value: float) -> None:
        self._entries.append((at, value))

    def clear(self) -> None:
        self._entries.clear()

    def since(self, start: float) -> list[float]:
        """Those that have held from that instant on, newest first."""
        values: list[float] = []
        for at, value in reversed(self._entries):
            values.append(value)
            if at <= start:
                break
        return values


class Track:
    """Panels, a load, or a battery that runs its own loop: it lies among its recent readings and fresh commands."""

    def __init__(self, now: float, asset: Asset) -> None:
        self.asset = asset
        self.power = 0.0  # as last measured
        self._readings = _History()
        self._measured_at = -math.inf
        self._command: float | None = None
        self.commanded_at = -math.inf
        self._awaited: list[tuple[float, float]] = []  # when it was sent to each power that it has not been seen at
        self._held_at = -math.inf  # when it was last seen at its command
        self.power_when_released = 0.0
        self.hear(now, asset)

    def hear(self, now: float, asset: Asset) -> None:
        self.asset = asset
        if asset.command != self._command:
            self.commanded_at = now - asset.command_age
            self._await(asset)
            self._command = asset.command
        power = self._taken_to_be(asset) if asset.power is None else asset.power
        if now - asset.power_age > self._measured_at + 0.05 or power != self.power:
            self._measured_at = now - asset.power_age
            self.power = power
            self._readings.add(self._measured_at, power)
        if asset.command is None:
            self.power_when_released = self.power
        if self._awaited and asset.power is not None and self._is_at(self._awaited[-1][1]):
            self._awaited.clear()
        if asset.command is not None and asset.power is not None and self._is_at(asset.command):
            self._held_at = now
        self._awaited = [(at, aim) for at, aim in self._awaited if now - at < _SLOWEST and self._may_reach(now, aim)]

    def _may_reach(self, now: float, aim: float) -> bool:
        return self.asset.kind != "generator" or self.asset.power is None or aim < self.power or self.may_rise(now)

    def may_rise(self, now: float) -> bool:
        """Whether these are panels that their limit holds down, or did a moment ago and that have not fallen since."""
        is_falling = self.power < max(self._readings.since(self._held_at), default=0.0) - _TOLERANCE * self.asset.size
        return now - self._held_at < _RISE and not is_falling

    @staticmethod
    def _taken_to_be(asset: Asset) -> float:
        """One that reports no power does as it is told."""
        if asset.holds_the_grid:
            return 0.0
        if asset.command is None:
            return asset.size if asset.kind == "generator" else 0.0
        return asset.command

    def _await(self, asset: Asset) -> None:
        """A new command may move it before its own readings say so, unless it was below both the old and the new."""
        if asset.holds_the_grid or (asset.command is None and asset.kind != "generator"):
            return
        aim = asset.size if asset.command is None else asset.command
        was_free = self.is_short or (self._command is None and asset.kind == "generator")
        if asset.power is None:
            self._awaited.append((self.commanded_at, self.power))
        elif aim < self.power or not was_free:
            self._awaited.append((self.commanded_at, aim))

    def _is_at(self, power: float) -> bool:
        return abs(self.power - power) <= _TOLERANCE * self.asset.size

    @property
    def is_short(self) -> bool:
        """Whether it has had its time and stays below its command, as panels do in a cloud, or a car that is full."""
        command = self._command
        return command is not None and not self._awaited and self.power < command and not self._is_at(command)

    def span(self, at: float) -> Span:
        """What a reading of the meter that came at this instant may show of it."""
        powers = self._readings.since(at - _METER_DELAY) + [power for _, power in self._awaited]
        return Span(min(powers), max(powers))


class BatteryTrack:
    """A battery that is told its power. While it follows, its commands say more than its own readings do.

    They say it sooner, and the meter then comes to rest at its target even if the battery gives a little more or less.
    """

    def __init__(self, now: float, asset: Asset) -> None:
        self.asset = asset
        self.power = asset.power or 0.0
        self.response = Response(asset.size, self.power)
        self.commanded_at = -math.inf
        self._command: float | None = None
        self._commands = _History()
        self._measured_at = -math.inf
        self._reach = Span(-math.inf, math.inf)  # narrowed to where it stays, if it does not get to its command
        self._readings = _History()
        self._strays = _History()  # its readings while it is released, or does not follow
        self._strayed_at = -math.inf
        self._charging = Shortfall(asset.size)
        self._discharging = Shortfall(asset.size)
        self.hear(now, asset)

    def hear(self, now: float, asset: Asset) -> None:
        self.asset = asset
        if asset.command != self._command:
            self.commanded_at = now - asset.command_age
            if self._command is None:
                self._commands.clear()
                self._commands.add(-math.inf, self.power)
            self._command = asset.command
            if asset.command is not None:
                self._commands.add(self.commanded_at, asset.command)
                self.response.aim(self.commanded_at, self._reach.nearest(asset.command))
        if asset.power is None:
            self.power = asset.command or 0.0
            self.response.aim(now, self.power)
        elif now - asset.power_age > self._measured_at + 0.05 or asset.power != self.power:
            self._measured_at = now - asset.power_age
            self.power = asset.power
            self._readings.add(self._measured_at, self.power)
            self._compare()
            if not self.is_astray:
                self.response.learn_from_its_own(self._measured_at, self.power)

    def _compare(self) -> None:
        """A new reading, with what the battery has been told."""
        at = self._measured_at
        command = self._command
        if command is not None:
            self._reach = self._reach_shown(command)
        if command is None or self._reach.nearest(command) != command:
            if at - self._strayed_at > _SLOWEST:
                self._strays.clear()
            self._strays.add(at, self.power)
            self._strayed_at = at
            self.response.aim(at, self.power)
        else:
            self.response.aim(at, command)

    def _reach_shown(self, command: float) -> Span:
        told = self._commands.since(self._measured_at - self.response.settling - _OWN_DELAY)
        tolerance = max(_TOLERANCE * self.asset.size, _GAIN_ERROR * abs(command))
        least = command if math.isfinite(self._reach.high) else min(told)
        most = command if math.isfinite(self._reach.low) else max(told)
        if self.power < least - tolerance:
            return Span(-math.inf, self.power)
        if self.power > most + tolerance:
            return Span(self.power, math.inf)
        return Span(-math.inf, math.inf)

    @property
    def is_astray(self) -> bool:
        """Whether its last reading was not the work of a command."""
        return self._strayed_at == self._measured_at > -math.inf

    @property
    def room(self) -> Span:
        """What it can do now, which is less than its driver says if it has been seen to fall short."""
        low, high = self.asset.low, self.asset.high
        if self._command is None:
            return Span(low, high)
        return Span(max(low, min(self._reach.low, 0.0)), min(high, max(self._reach.high, 0.0)))

    def expect(self, now: float, target: float) -> None:
        """Compare it with its command or, while it is left to its own control, with this `target`."""
        if self.asset.power is None:
            return
        patience = None
        known_at = now  # since the target of one that is released is its own power plus the meter's
        if self._command is not None:
            target = self._command
            known_at = self._measured_at
            patience = self.response.settling + _OWN_DELAY
            if abs(target - self.power) <= _GAIN_ERROR * abs(target):
                target = self.power
        self._charging.hear(now, -target, -self.power, known_at=known_at, patience=patience)
        self._discharging.hear(now, target, self.power, known_at=known_at, patience=patience)

    def dependable_room(self, now: float) -> Span:
        """What the panels and the loads may count on it for."""
        low, high = self.room
        return Span(max(low, -self._charging.most(now)), min(high, self._discharging.most(now)))

    def span(self, at: float) -> Span:
        """What a reading of the meter that came at this instant may show of it. Its response has `read` that."""
        powers: list[float] = []
        if self.is_astray or at - self._strayed_at < _METER_DELAY:
            powers += self._strays.since(at - _METER_DELAY)
        if not self.is_astray or self.commanded_at > at - _SLOWEST:
            powers += map(self._possible(at).nearest, self.response.span)
        return Span(min(powers), max(powers))

    def _possible(self, at: float) -> Span:
        """It lies among its recent readings and commands, whatever has been learned of its response."""
        powers = self._readings.since(at - _METER_DELAY)
        if not powers:
            return UNBOUNDED
        # A command that has been replaced is still to come for as long as the dead time lasts.
        lately = max(_METER_DELAY, self.response.dead_time + _OWN_DELAY)
        powers += self._commands.since(min(at - lately, self._measured_at - _OWN_DELAY))
        return Span(min(powers), max(powers))
