"""What the nodes of one process share, and what each is given."""

import logging
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ...broker.connection import Connection
from ...broker.reactor import Reactor
from ...broker.topics import check_topic, escape
from .clock import Clock
from .store import Saved, Store
from .timers import Scheduler


class Runtime:
    """One connection, one clock and one set of timers, under one fleet's name."""

    def __init__(self, fleet: str, connection: Connection, clock: Clock, process: str = "main") -> None:
        self.fleet, self.connection, self.clock, self.process = fleet, connection, clock, process
        self.instance = os.urandom(6).hex()  # tells this run of the process from any other
        self.timers = Scheduler(clock.now)
        self.store: Store | None = None
        self.wall: Callable[[], float] | None = None  # gives the Unix time; a simulation has none
        self.real_timers: Scheduler | None = None  # in the host's own seconds, whatever the fleet's speed; likewise
        self.reactor: Reactor | None = None  # for a node that has a connection of its own; likewise
        self.stalled = False  # connected, as far as TCP knows, but nothing comes back
        self.dropped = self.errors = 0

    @property
    def connected(self) -> bool:
        return self.connection.connected and not self.stalled

    def resolve(self, topic: str, *, wildcards: bool = False) -> str:
        """A topic is relative to the fleet, unless it starts with a slash."""
        full = topic[1:] if topic.startswith("/") else f"{escape(self.fleet)}/{topic}"
        check_topic(full, wildcards=wildcards)
        return full


@dataclass(slots=True)
class Context:
    """One node's place in a runtime."""

    runtime: Runtime
    name: str
    base: str  # the prefix of its own topics
    parameters: Mapping[str, Any]
    log: logging.Logger
    cleanups: dict[object, Callable[[], object]] = field(default_factory=dict[object, Callable[[], object]])
    saved: Saved | None = None  # its settings from before a restart, while it starts
    running: bool = True
    dropped: int = 0
    errors: int = 0

    def drop(self) -> None:
        """Count a message that could not be used."""
        self.dropped += 1
        self.runtime.dropped += 1

    def fail(self) -> None:
        """Count the exception being handled. Only the 1st, 2nd, 4th and so on are logged."""
        self.errors += 1
        self.runtime.errors += 1
        if self.errors.bit_count() == 1:
            self.log.exception("error %d in a callback", self.errors)

    def guard(self, callback: Callable[..., object]) -> Callable[..., None]:
        """`callback`, made unable to take other nodes down with it."""

        def guarded(*arguments: object) -> None:
            try:
                callback(*arguments)
            except Exception:
                self.fail()

        return guarded
