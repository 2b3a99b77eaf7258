"""A live process's event loop. Each turn reads the inbox, fires the timers and writes one batch."""

import math
import signal
import threading
import time
from collections.abc import Callable
from typing import Any, Self

from ...broker.endpoint import BrokerError, Endpoint
from ...broker.mqtt import MqttConnection
from ...broker.reactor import Reactor
from ...broker.session import Will
from ...broker.topics import escape
from .clock import ClockMessage, LiveClock
from .context import Runtime
from .pubsub import BAD_PAYLOAD, decoder
from .timers import Scheduler

_LONGEST_WAIT = 0.05  # seconds; bounds how late a reconnect or a keepalive can be


class Interrupted(Exception):
    """A signal asked the process to end before what it waited for had happened."""


class Signals:
    """Turns SIGINT, SIGTERM and SIGHUP into a flag, so that every way out takes the same path."""

    def __init__(self) -> None:
        self.caught = False
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
                if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # respect nohup
                    self._previous[number] = signal.signal(number, self._catch)
        return self

    def _catch(self, number: int, frame: object) -> None:
        self.caught = True

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)


class Loop:
    """Its clock stands at zero until it is given a speed."""

    def __init__(
        self, endpoint: Endpoint, fleet: str, will: Will | None = None, signals: Signals | None = None
    ) -> None:
        self.reactor = Reactor()
        self.clock = LiveClock()
        self.connection = MqttConnection(endpoint, self.reactor, will)
        self.runtime = Runtime(fleet, self.connection, self.clock)
        self.runtime.wall = time.time
        self.wall = self.runtime.real_timers = Scheduler(time.monotonic)
        self.runtime.reactor = self.reactor
        self.hold_until = 0.0  # fleet timers wait until this monotonic instant
        self.after_timers: Callable[[], None] = lambda: None
        self.announced: ClockMessage | None = None
        self.signals = signals or Signals()
        self._own_signals = signals is None

    def __enter__(self) -> Self:
        if self._own_signals:
            self.signals.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self.connection.close()
            self.reactor.close()
        finally:
            if self._own_signals:
                self.signals.__exit__()

    def stop(self) -> None:
        self.signals.caught = True

    def turn(self, limit: float = math.inf) -> None:
        """Fleet timers stop firing once the clock has reached `limit`."""
        timers, clock = self.runtime.timers, self.clock
        self.connection.service()
        wall = time.monotonic()
        fleet_wait = (min(timers.next_deadline, limit) - clock.now()) / clock.speed if clock.speed else math.inf
        self.reactor.poll(min(max(fleet_wait, self.hold_until - wall), self.wall.next_deadline - wall, _LONGEST_WAIT))
        self.wall.run_due()
        if time.monotonic() >= self.hold_until and clock.now() < limit and timers.run_due():
            self.after_timers()

    def run(self, until: Callable[[], object] = lambda: False, duration: float = math.inf) -> None:
        """Turn until `until` holds, the fleet clock reads `duration`, or a signal comes."""
        while not (self.signals.caught or until() or self.clock.now() >= duration):
            self.turn(duration)

    def wait(self, condition: Callable[[], object], seconds: float) -> bool:
        """Turn until `condition` holds, for at most `seconds` of wall time. Raises Interrupted at a signal."""
        deadline = time.monotonic() + seconds
        self.run(lambda: condition() or time.monotonic() >= deadline)
        if self.signals.caught:
            raise Interrupted
        return bool(condition())

    def connect(self, patience: float, on_waiting: Callable[[str], object] = lambda text: None) -> None:
        """Wait for the broker to accept us and our subscriptions. Raises BrokerError if it does not."""
        connection = self.connection
        if not self.wait(lambda: connection.connected, min(patience, 1.5)):
            on_waiting(f"waiting for {connection.endpoint} ({connection.trouble})")
            if not self.wait(lambda: connection.connected, patience - 1.5):
                raise BrokerError(f"no broker answers at {connection.endpoint} ({connection.trouble})")
        self.wait(lambda: connection.synced, 30.0)

    def require_subscriptions(self) -> None:
        for pattern in self.connection.refused:
            raise BrokerError(self.connection.explain_refusal(pattern))

    def follow_fleet_clock(self, on_change: Callable[[], object] = lambda: None) -> None:
        """Keep to the speed on `F/clock`. Call `start_clock` once the retained value has had time to come."""

        def on_clock(topic: str, payload: bytes, retained: bool) -> None:
            try:
                self.announced = decoder(ClockMessage)(payload) if payload else None
            except BAD_PAYLOAD:
                self.runtime.dropped += 1
                return
            if self.clock.speed:
                self.clock.follow(self.announced)
                on_change()

        self.connection.subscribe(f"{escape(self.runtime.fleet)}/clock", on_clock)

    def start_clock(self) -> None:
        self.clock.follow(self.announced)
