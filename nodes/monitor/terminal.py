"""The terminal under the monitor: frames out, keys in, and everything put back at the end.

Frames are written from a thread that keeps only the newest, so a slow or stopped terminal holds up
nothing else.
"""

import contextlib
import os
import re
import sys
import termios
import threading
import tty
from typing import Any, Self

from rich.console import Console, Group
from rich.control import Control
from rich.screen import Screen
from rich.text import Text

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


class Terminal:
    def __init__(self) -> None:
        self._console = Console(force_terminal=True)
        self._frame: list[Text] | None = None
        self._fresh = threading.Event()
        self._thread = threading.Thread(target=self._write_frames, daemon=True)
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
        with contextlib.suppress(OSError, termios.error):
            if os.tcgetpgrp(0) == os.getpgrp():  # a background job must leave the keyboard alone
                self._modes = termios.tcgetattr(0)
                tty.setcbreak(0, termios.TCSANOW)
                self.keyboard = 0
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._frame = None
        self._fresh.set()
        self._thread.join(2.0)
        if self._modes:
            with contextlib.suppress(OSError, termios.error):
                termios.tcsetattr(0, termios.TCSANOW, self._modes)

    def show(self, frame: list[Text]) -> None:
        self._frame = frame
        self._fresh.set()

    def _write_frames(self) -> None:
        console = self._console
        with contextlib.suppress(OSError), console.screen():  # after SIGHUP there may be no terminal
            while self._fresh.wait():
                self._fresh.clear()
                if (frame := self._frame) is None:
                    return
                console.size = self.size
                console.print(Control.home(), Screen(Group(*frame)), end="", no_wrap=True, overflow="crop")

    def keys(self) -> list[str] | None:
        """The keys pressed, or None once the keyboard has gone. Call it only when there is input."""
        try:
            typed = os.read(0, 256).decode(errors="ignore")
        except OSError:
            typed = ""
        return [_NAMES.get(key[0], key[0]) for key in _KEYS.finditer(typed)] if typed else None
