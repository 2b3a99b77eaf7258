"""The terminal under the monitor: frames out, keys in, and everything put back at the end.

Frames are written from a thread that keeps only the newest, so a slow or stopped terminal holds up
nothing else.
"""

import contextlib
import os
import re
import signal
import sys
import termios
import threading
import tty
from typing import Any, Self

from rich.console import Console, Group
from rich.control import Control
from rich.screen import Screen
from rich.text import Text

from .glyphs import same_width

_KEYS = re.compile(r"\x1b[\[O][0-9;]*[A-Za-z~]|.", re.DOTALL)
_NAMES = {
    "\x1b[A": "up",
    "\x1bOA": "up",
    "k": "up",
    "\x1b[B": "down",
    "\x1bOB": "down",
    "j": "down",
    "\x1b": "escape",
}


def is_terminal() -> bool:
    return sys.stdout.isatty() and os.environ.get("TERM", "") not in ("dumb", "unknown")


def _in_foreground(fd: int, *, unless_known: bool = False) -> bool:
    try:
        return os.tcgetpgrp(fd) == os.getpgrp()
    except OSError:  # it is not this process's own terminal
        return unless_known


class Terminal:
    def __init__(self) -> None:
        self._console = Console(force_terminal=True)
        self._frame: list[Text] | None = None
        self._fresh = threading.Event()
        self._thread: threading.Thread | None = None
        self._signal: int | None = None
        self._handlers: dict[int, Any] = {}
        self._modes: list[Any] | None = None
        self.keyboard: int | None = None  # the descriptor to watch for keys

    @property
    def size(self) -> tuple[int, int]:
        try:
            width, height = os.get_terminal_size(sys.stdout.fileno())
        except OSError:
            width = height = 0
        return max(width or 80, 20), max(height or 24, 6)

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._handlers = {n: signal.signal(n, self._catch) for n in (signal.SIGTSTP, signal.SIGCONT)}
        self.follow_job_control()
        return self

    def __exit__(self, *_: object) -> None:
        self._release()
        for number, handler in self._handlers.items():
            signal.signal(number, handler)

    def _catch(self, number: int, frame: object) -> None:
        self._signal = number

    def follow_job_control(self) -> None:
        """Give the terminal back before stopping, and hold it only while in the foreground. Call it often."""
        caught, self._signal = self._signal, None
        if caught or not _in_foreground(sys.stdout.fileno(), unless_known=True):
            self._release()
        if caught == signal.SIGTSTP:
            signal.signal(signal.SIGTSTP, signal.SIG_DFL)
            signal.raise_signal(signal.SIGTSTP)
            signal.signal(signal.SIGTSTP, self._catch)
        elif not self._thread and _in_foreground(sys.stdout.fileno(), unless_known=True):
            self._take()

    def _take(self) -> None:
        with contextlib.suppress(OSError, termios.error):
            if _in_foreground(0):
                self._modes = termios.tcgetattr(0)
                tty.setcbreak(0, termios.TCSANOW)
                self.keyboard = 0
        self._fresh = threading.Event()
        self._thread = threading.Thread(target=self._write_frames, args=(self._fresh,), daemon=True)
        self._thread.start()

    def _release(self) -> None:
        if thread := self._thread:
            self._thread = None
            self._fresh.set()
            thread.join(2.0)
        if self._modes and _in_foreground(0):  # from the background, they are the shell's to set
            with contextlib.suppress(OSError, termios.error):
                termios.tcsetattr(0, termios.TCSANOW, self._modes)
        self._modes = self.keyboard = None

    def show(self, frame: list[Text]) -> None:
        encoding = self._console.encoding
        for line in () if encoding.startswith("utf") else frame:
            line.plain = same_width(line.plain, encoding)
        self._frame = frame
        self._fresh.set()

    def _write_frames(self, fresh: threading.Event) -> None:
        console = self._console
        with contextlib.suppress(OSError), console.screen():  # after SIGHUP there may be no terminal
            while fresh.wait():
                fresh.clear()
                if (frame := self._frame) is None or self._thread is not threading.current_thread():
                    return
                console.size = self.size
                console.print(Control.home(), Screen(Group(*frame)), end="", no_wrap=True, overflow="crop")

    def keys(self) -> list[str] | None:
        """The keys pressed, or None once the keyboard has gone. Call it only when there is input."""
        if not _in_foreground(0, unless_known=True):
            return []
        try:
            typed = os.read(0, 256).decode(errors="ignore")
        except OSError:
            typed = ""
        return [_NAMES.get(key[0], key[0]) for key in _KEYS.finditer(typed)] if typed else None
