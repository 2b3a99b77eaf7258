"""When to write to one device, and whether it does as it is told. It does no I/O, and takes the time as an argument.

| Condition | Means | The device is |
|---|---|---|
| waiting | It has not been heard yet | left alone |
| ok | It answers and, if it has a command, follows it | given its setpoint |
| asleep | It answers, and says that it is off | left alone |
| unplugged | It is a load that is not connected | given its setpoint, so that it resumes at once |
| unreachable | It does not answer | released, as soon as it can be |
| unfollowed | Its power has been off its command for `patience` | released, and tried again later |
| implausible | Its readings are not believed | released |

A load is never released for a fault, since a charger that is left to itself takes its full power. It keeps its
setpoint or, if it takes more than it is told, is told to stop until it does.
"""

import math
from collections import deque
from typing import Literal, NamedTuple

from ..dispatch.model.units import megawatts
from .charger import Charger
from .messages import Condition
from .port import Measurement
from .specs import Wired

_DEADBAND = 0.01  # of its size
_ERROR_OF_SIZE, _ERROR_OF_COMMAND = 0.05, 0.1  # a device follows while it is within either
_SETTLING = 0.25  # of its patience: how long it is given to reach a new command
_INTERVAL = 2.0  # seconds between two commands
_BALANCED_INTERVAL = 0.8  # the same under a balancer, so that a meter which reports each second is answered at once
_NEARLY_EMPTY, _NEARLY_FULL = 0.15, 0.9  # past which a battery may hold its own power back
_RESERVE = 0.02  # of a battery's charge: this near the topology's bound, it counts as there
_SLOW_TO_START = 3.0  # times its patience, for which a load may take less than it is told
_FORGIVEN = 900.0  # seconds of being told nothing, after which such a load starts afresh
_ON_ITS_WAY = 3.0  # seconds; the least that it is given
_MOVING = 1.5  # seconds in which most of a change is over
_FIRST_SETPOINT = 5.0  # seconds to wait for one, before releasing what an earlier driver may have left
_FIRST_SETPOINT_OF_A_LOAD = 60.0  # longer, since a charger that is released takes its full power


class Write(NamedTuple):
    action: Literal["command", "renew", "insist", "release"]
    power: float = 0.0


class Control:
    def __init__(self, wired: Wired, now: float, *, retry: float) -> None:
        """A device that did not follow is tried again after `retry` seconds."""
        self.wired = wired
        self._device = wired.device
        self._retry = retry
        self._started = now
        self._is_limit = wired.sets == "limit"
        self.condition: Condition = "waiting"
        self.why = ""  # it does not follow, or is not believed
        self._charger = Charger(wired) if wired.kind == "deferrable" else None
        self._is_short = False  # of a load that is off its command: it takes less
        self.starts_in = 0.0  # the seconds that a charger must wait before it gets its target
        self.measurement: Measurement | None = None
        self.command: float | None = None  # in force
        self._in_doubt = True  # the device may hold something else
        self._written_at = self.changed_at = -math.inf
        self._replaced: deque[tuple[float, float]] = deque(maxlen=30)  # earlier commands, each after when it ended
        self._wrong_since: float | None = None
        self._insisted = False
        self._retry_at = 0.0

    @property
    def power(self) -> float | None:
        """As measured."""
        return self.measurement and self.measurement.power

    @property
    def is_steerable(self) -> bool:
        """Whether a balancer can count on it. A load that takes less than it may can still be cut."""
        return self.condition == "ok" or (self.condition == "unfollowed" and self._is_short)

    @property
    def is_stuck(self) -> bool:
        """Whether the plan must take its power as it is. A load that takes too little may yet catch up."""
        if self._charger:
            return self.condition == "unfollowed" and not self._is_short
        return self.condition in ("unreachable", "unfollowed", "implausible")

    def may_start(self, now: float) -> bool:
        """False of a charger that is stopped, and has started as often as it may."""
        return not (self._charger and self._is_stopped and self._charger.wait(now))

    def may_stop_early(self, now: float) -> bool:
        """Whether it is a charger that can afford the start which a stop before the interval's end may cost."""
        return self._charger is not None and self._charger.has_starts_to_spare(now)

    @property
    def _is_stopped(self) -> bool:
        if self.command is None:
            return (self.power or 0.0) <= self._tolerance(0.0)
        return self.command == 0

    def doubt(self) -> None:
        """The device may have missed its last write."""
        self._in_doubt = True

    def try_again(self) -> None:
        """If it did not follow, at the next look."""
        self._retry_at = 0.0

    def observe(self, now: float, measurement: Measurement | None, patience_at_start: float) -> None:
        self.measurement = measurement
        if measurement is None:
            if self.condition != "waiting" or now - self._started >= patience_at_start:
                self.condition = "unreachable"
        elif measurement.doubt:
            if self.condition != "implausible":
                self.why = measurement.doubt
            self.condition = "implausible"
        elif measurement.asleep:
            self.condition = "asleep"
        elif not measurement.connected and (measurement.power or 0.0) <= self._tolerance(0.0):
            self.condition = "unplugged"
        elif self.condition != "unfollowed" or now >= self._retry_at:
            if self.condition == "unplugged":  # it is only now on its way to its command
                self.changed_at = now
            self.condition = "ok"

    def judge(self, now: float, power: float | None, refusal: str) -> None:
        """Compare the `power` that the command is for with that command. With none, only a `refusal` can tell."""
        command = self.command
        if self._charger and self.condition == "unfollowed":
            self._judge_again(now, power)
        if command is None or self.condition != "ok" or not self._is_wrong(now, command, power, refusal):
            self._wrong_since = None
            self._insisted = False
            return
        is_short = self._charger is not None and power is not None and power < command
        if self._wrong_since is None or is_short != self._is_short:
            self._wrong_since = now
        self._is_short = is_short
        if now - self._wrong_since >= self._device.patience * (_SLOW_TO_START if is_short else 1.0):
            told = f"a limit of {megawatts(command)}" if self._is_limit else f"a setpoint of {megawatts(command)}"
            seen = "" if power is None else f"it is at {megawatts(power, beside=command)} under {told}"
            self.why = ", and ".join(filter(None, (seen, refusal)))
            self.condition = "unfollowed"
            self._retry_at = math.inf if self._charger else now + self._retry

    def _judge_again(self, now: float, power: float | None) -> None:
        """A load that did not follow still has a command, so it shows by itself when it does again."""
        command = self.command
        if command is None or power is None:
            self.condition = "ok"
        elif not self._is_short:
            if power - command <= self._tolerance(command):
                self.condition = "ok"
        elif command == 0 and power <= self._tolerance(0.0):  # which a full car does too
            if now - self.changed_at >= _FORGIVEN:
                self.condition = "ok"
        elif command - power <= self._tolerance(command):
            self.condition = "ok"

    def _is_wrong(self, now: float, command: float, power: float | None, refusal: str) -> bool:
        if power is None:
            return bool(refusal)
        if self._is_tapering(command, power) or self._can_do_no_more(power - command):
            return False
        # Commands may change each second, and a device that is among the last few is on its way.
        lately = now - max(_SETTLING * self._device.patience, _ON_ITS_WAY)
        told = [command, *(earlier for ended, earlier in self._replaced if ended > lately)]
        command = min(max(power, min(told)), max(told))
        error = power - command if self._is_limit else abs(power - command)
        return error > self._tolerance(command)

    def _is_tapering(self, command: float, power: float) -> bool:
        """Whether it is a battery that does less than it is told, for being nearly full or nearly empty."""
        charge = self.measurement and self.measurement.charge
        if charge is None or self.wired.sets != "power":
            return False
        margin = self._tolerance(0.0)
        if command < 0:
            return charge >= _NEARLY_FULL and command <= power <= margin
        return charge <= _NEARLY_EMPTY and -margin <= power <= command

    def _can_do_no_more(self, excess: float) -> bool:
        """Whether it is a battery that holds the grid, and is at its rating, empty or full against this much import."""
        if self.wired.sets != "grid" or self.measurement is None:
            return False
        power, charge = self.measurement.power, self.measurement.charge
        least_power, most_power = self.wired.room
        least_charge, most_charge = self.wired.charges
        if excess > 0:
            is_empty = charge is not None and charge <= max(_NEARLY_EMPTY, least_charge + _RESERVE)
            return is_empty or (power is not None and power >= most_power - self._tolerance(most_power))
        is_full = charge is not None and charge >= min(_NEARLY_FULL, most_charge - _RESERVE)
        return is_full or (power is not None and power <= least_power + self._tolerance(least_power))

    def _tolerance(self, command: float) -> float:
        return max(_ERROR_OF_SIZE * self.wired.size, _ERROR_OF_COMMAND * abs(command))

    def decide(
        self, now: float, target: float | None, renewal: float | None, *, heard: bool, noise: float | None = None
    ) -> Write | None:
        """What to write now. A `target` of None is no command, and `heard` says that some setpoint has come.

        `noise` comes with a balancer's target, and is the MW by which that may move for no reason.
        """
        self.starts_in = 0.0
        if self.condition in ("waiting", "asleep") and self.command is None:
            return None
        if target is None or (self.condition != "ok" and not self._charger):
            has_waited = heard or now - self._started >= _FIRST_SETPOINT
            if self._charger:
                has_waited = now - self._started >= _FIRST_SETPOINT_OF_A_LOAD
            may_hold_one = self._in_doubt and has_waited
            return self._write(now, "release", None) if self.command is not None or may_hold_one else None
        target = self._for_a_load(now, self._charger, target) if self._charger else self._within_rating(target)
        since = now - self._written_at
        deadband, interval = self._device.deadband, self._device.interval
        if deadband is None:
            deadband = max(_DEADBAND * self.wired.size, noise or 0.0)
        if interval is None:
            interval = _INTERVAL if noise is None else _BALANCED_INTERVAL
        if self.command is None or self._in_doubt:
            return self._write(now, "command", target) if since >= interval else None
        is_stop = target == 0  # which never waits
        # A renewal is no command to wait after.
        switches = self._charger is not None and bool(self.wired.low) and is_stop != (self.command == 0)
        if (switches or abs(target - self.command) > deadband) and (is_stop or now - self.changed_at >= interval):
            return self._write(now, "command", target)
        if (
            self._wrong_since is not None
            and not self._insisted
            and now - self._wrong_since >= self._device.patience / 2
        ):
            self._insisted = True
            return self._write(now, "insist", target)
        if renewal is not None and since >= renewal:
            return self._write(now, "renew", target)
        return None

    def _for_a_load(self, now: float, charger: Charger, target: float) -> float:
        power = 0.0 if self.is_stuck else charger.nearest(target)
        if power and not self.may_start(now):
            self.starts_in = charger.wait(now)
            return 0.0
        return power

    def _within_rating(self, power: float) -> float:
        low, high = self.wired.low, self.wired.high
        return min(max(power, -math.inf if low is None else low), math.inf if high is None else high)

    def _write(
        self, now: float, action: Literal["command", "renew", "insist", "release"], power: float | None
    ) -> Write:
        is_start = bool(power) or (power is None and self.command == 0)  # a charger may start when it is released
        if self._charger and is_start and self._is_stopped and self.condition != "unplugged":
            self._charger.started(now)
        if action != "renew" and power != self.command:
            self.changed_at = now
            if self.command is not None:
                self._replaced.append((now, self.command))
        self.command = power
        self._written_at = now
        self._in_doubt = False
        return Write(action, power or 0.0)

    def is_settling(self, now: float) -> bool:
        """Whether it may still be on its way to a new command."""
        return now - self.changed_at < _SETTLING * self._device.patience

    def is_behind(self, now: float, metered_at: float) -> bool:
        """Whether it is settling, and it or the meter was last measured before it could have moved."""
        earliest = min(self.measurement.at if self.measurement else math.inf, metered_at)
        return self.is_settling(now) and earliest <= self.changed_at + _MOVING

    def available(self, now: float, limited_power: float | None, *, driven: bool) -> float | None:
        """What a sunlit generator could give. While a limit holds `limited_power` down, its power says nothing."""
        measurement = self.measurement
        if measurement is None or measurement.power is None or measurement.shared:
            return None
        lately = min(now, measurement.at + _MOVING) - _SETTLING * self._device.patience
        limits = [limit for ended, limit in self._replaced if ended > lately]
        if self.command is not None:
            limits.append(self.command)
        if driven and any((limited_power or 0.0) >= limit - self._tolerance(limit) for limit in limits):
            return None
        return max(measurement.power, 0.0)
