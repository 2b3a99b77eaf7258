"""Showing a tracker: full screen with keys on a terminal, and otherwise one line for each event."""

import contextlib
import logging
import sys
import time
from collections.abc import Callable
from typing import Self, TextIO

from ....broker.reactor import Reactor
from ...framework.logs import SafeFormatter
from ..tracking.fleet import Event
from ..tracking.tracker import Tracker
from .panels import event_line
from .screen import LIVE_KEYS, REPLAY_KEYS, Screen
from .terminal import Terminal, is_terminal

FRAME = 0.2  # wall seconds
_FIRST_STEP = 0.01  # of the site's demand, that `+` gives a bus with none

Commander = Callable[[str, str, object], object]  # bus, setting, value


def print_event(event: Event, stream: TextIO) -> None:
    with contextlib.suppress(OSError):  # a closed pipe must not end the fleet
        print(event_line(event).plain, file=stream, flush=True)


class Display(logging.Handler):
    """While it holds the screen, log lines appear among the events, and are printed at the end."""

    def __init__(
        self,
        tracker: Tracker,
        reactor: Reactor,
        where: str,
        *,
        on_quit: Callable[[], object],
        command: Commander | None,
        quiet: bool = False,
    ) -> None:
        """With no `command`, keys cannot change the fleet. `quiet` keeps standard output free."""
        super().__init__()
        self._tracker, self._reactor, self._on_quit, self._command = tracker, reactor, on_quit, command
        self._terminal = Terminal() if is_terminal() and not quiet else None
        self.screen = Screen(tracker, where, LIVE_KEYS if command else REPLAY_KEYS)
        self._stack = contextlib.ExitStack()
        self._held: list[str] = []
        self._next_frame = 0.0
        self._keyboard: int | None = None
        if not self._terminal:
            tracker.on_event = lambda event: print_event(event, sys.stderr if quiet else sys.stdout)

    @property
    def full_screen(self) -> bool:
        return self._terminal is not None

    def __enter__(self) -> Self:
        if self._terminal:
            logger = logging.getLogger("gridfleet")
            self._stack.callback(setattr, logger, "handlers", logger.handlers)
            logger.handlers = [self]
            self._stack.enter_context(self._terminal)
            self._stack.callback(self._reactor.forget, 0)
            self._follow_keyboard()
        return self

    def _follow_keyboard(self) -> None:
        assert self._terminal
        self._terminal.follow_job_control()
        if (keyboard := self._terminal.keyboard) != self._keyboard:
            self._reactor.forget(0)
            self._keyboard, self._next_frame = keyboard, 0.0
            if keyboard is not None:
                self._reactor.watch(keyboard, self._on_keys)

    def __exit__(self, *_: object) -> None:
        self._stack.close()
        with contextlib.suppress(OSError):
            sys.stderr.writelines(f"{line}\n" for line in self._held)

    def emit(self, record: logging.LogRecord) -> None:
        text = SafeFormatter().format(record)
        self.screen.note(text.partition("\n")[0])
        self._held = [*self._held[-200:], text]

    def remember(self) -> None:
        if self._terminal:
            self.screen.remember()

    def refresh(self, *, force: bool = False) -> None:
        """Draw a frame if one is due. Slow frames come less often, so that reading messages comes first."""
        if self._terminal:
            self._follow_keyboard()
        start = time.monotonic()
        if self._terminal and (force or start >= self._next_frame):
            self._terminal.show(self.screen.draw(*self._terminal.size, start))
            self._next_frame = start + max(0.9 * FRAME, 15 * (time.monotonic() - start))

    def _on_keys(self) -> None:
        assert self._terminal
        keys = self._terminal.keys()
        if keys is None:
            self._reactor.forget(0)
        for key in keys or ():
            self._press(key)
        self.refresh(force=True)

    def _press(self, key: str) -> None:
        screen = self.screen
        bus = self._tracker.buses.get(screen.chosen or "")
        if key == "q":
            self._on_quit()
        elif key in ("p", " "):
            screen.paused = not screen.paused
        elif key in ("up", "down"):
            screen.choose(1 if key == "down" else -1)
        elif key == "d":
            screen.shows_day = not screen.shows_day
        elif key == "escape":
            screen.chosen = None
        elif key in ("+", "=", "-", "l") and self._command:
            if bus is None:
                screen.note("choose a bus with ↑ or ↓ first")
            elif key == "l":
                self._command(bus.id, "online", bus.presence != "online")
            elif bus.status.demand == 0 and key != "-":  # no percentage moves a demand of zero
                self._command(bus.id, "demand", float(f"{_FIRST_STEP * self._tracker.demand:.2g}") or 1.0)
            else:
                raising = (key != "-") == ((bus.status.demand or 0.0) >= 0)
                self._command(bus.id, "demand", "+10%" if raising else "-10%")
