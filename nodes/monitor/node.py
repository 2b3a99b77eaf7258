"""The node that listens to a whole fleet, and passes what it hears to a tracker and a recorder."""

import threading
from collections.abc import Callable
from typing import Protocol

from ...broker.topics import escape
from ..framework.clock import to_microseconds
from ..framework.commands import RETAINED
from ..framework.node import Helper
from ..framework.parsing import Command
from ..framework.pubsub import encode
from .tracking.inbox import MAX_BUSES, TOPICS
from .tracking.target import CentralSolve
from .tracking.tracker import Tracker

_FIRST_REFRESH, _REFRESH = 0.3, 2.0  # seconds between requests for statuses that went missing


class Journal(Protocol):
    """Whatever keeps all that a tracker is given, so that it can be given again."""

    def write(self, now: float, topic: str, payload: bytes, retained: bool = False) -> None: ...

    def tick(self, now: float, connected: bool, solved: bool, skipped: bool = False, traced: bool = False) -> None: ...


class Observer(Helper):
    def __init__(self, fleet: str, recorder: Journal | None = None, *, live: bool = False) -> None:
        """A `live` observer leaves central solves to a thread, so that they never hold up its loop."""
        self._live = live
        self._solved = True  # or a central solve is still running
        self._solver: threading.Thread | None = None
        self.tracker = Tracker(fleet)
        self.recorder = recorder
        self.on_tick: list[Callable[[], object]] = []
        self._refreshed = 0.0
        self._lacked: set[str] = set()

    def start(self) -> None:
        runtime = self.context.runtime
        # Edges are nearly all of the traffic, and only a recording needs them.
        for pattern in ("#",) if self.recorder else TOPICS:
            runtime.connection.subscribe(runtime.resolve(pattern, wildcards=True), self._on_message)
        runtime.connection.route_room += 3 * MAX_BUSES

    def begin(self, period: float = 0.1) -> None:
        """Start passing verdicts, each just after the states of its instant."""
        self._refreshed = self.now()
        self.create_timer(period, self.tick, offset=1e-6)

    def _on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        now = to_microseconds(self.context.runtime.clock.now())
        if self.recorder and (not topic.endswith("/echo") or "/process/" not in topic):
            self.recorder.write(now, topic, payload, retained)
        self.tracker.feed(now, topic, payload, retained)

    def _ready(self, solves: list[CentralSolve]) -> bool:
        self._solved = all(central_solve.done for central_solve in solves)
        if not self._solved and not (self._solver and self._solver.is_alive()):
            self._solver = threading.Thread(
                target=lambda: [central_solve.result() for central_solve in solves], daemon=True
            )
            self._solver.start()
        return self._solved

    def _ask(self) -> None:
        """Ask the broker for the statuses that are lacking and, where it has not had them, the buses."""
        tracker = self.tracker
        runtime = self.context.runtime
        lacking = tracker.inbox.lacking
        tracker.inbox.lacking = set()
        if lacking:
            runtime.connection.refresh()
        for name in sorted(lacking & self._lacked if tracker.buses else lacking):
            topic = runtime.resolve(f"bus/{escape(name)}/get")
            runtime.connection.sender(topic)(encode(Command(RETAINED)))
        self._lacked = lacking

    @property
    def is_waiting(self) -> bool:
        """Whether it hears buses that it knows nothing of yet."""
        return any(name not in self.tracker.buses for name in self.tracker.inbox.lacking | self._lacked)

    def skip(self) -> None:
        """A simulation's clock has jumped."""
        now = to_microseconds(self.now())
        self.tracker.skip(now)
        if self.recorder:
            self.recorder.tick(now, self.connected, True, skipped=True)

    def tick(self, *, traced: bool = False) -> None:
        """Pass a verdict. A `traced` one is a sample of a simulation's trace."""
        now = to_microseconds(self.now())
        tracker = self.tracker
        self._solved = True
        tracker.tick(now, self.connected, self._ready if self._live else None)
        if self.recorder:
            self.recorder.tick(now, self.connected, self._solved, traced=traced)
        if now - self._refreshed >= (_REFRESH if tracker.buses or self._lacked else _FIRST_REFRESH):
            self._refreshed = now
            self._ask()
        for callback in self.on_tick:
            callback()
