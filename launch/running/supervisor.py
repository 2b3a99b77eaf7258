"""Starting worker processes, starting them again when they die, and ending them by one path."""

import contextlib
import logging
import os
import resource
import signal
import subprocess
import time
from collections.abc import Sequence
from typing import Self

from msgspec.structs import replace

from ...nodes.framework.loop import Loop
from . import spawning
from .assignment import Assignment

MAX_RESPAWNS = 5  # in a row
_RELEASING = 6.0  # seconds more for a process that has devices to release
_HEALTHY = 10.0  # a process that ran for this many seconds starts its count afresh

_log = logging.getLogger("gridfleet.launcher")


class LaunchError(Exception):
    """The fleet could not be started or kept going."""


def allow_files(processes: int) -> None:
    """Raise the limit on open files, which on macOS starts at 256. A broker that starts later inherits it."""
    needed = 2 * processes + 64
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft != resource.RLIM_INFINITY and soft < needed:
        try:
            resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))
        except (ValueError, OSError):
            raise ValueError(
                f"{processes} processes need {needed} open files, which is more than this system allows; "
                "give --processes a lower number, or raise the limit with `ulimit -Hn`"
            ) from None


class _Child:
    def __init__(self, assignment: Assignment, loop: Loop) -> None:
        self.assignment, self._loop = assignment, loop
        self.process: subprocess.Popen[bytes] | None = None
        self.ready = self.given_up = False
        self.failure: str | None = None
        self.deaths = 0
        self.started = self.respawn_at = 0.0
        self._rest = b""

    def spawn(self) -> None:
        arguments, file = spawning.command(self.assignment)
        self.assignment = replace(self.assignment, first=False)
        with file:
            # Its own group keeps Ctrl-C for the launcher, and has the kernel wake it if it is orphaned while stopped.
            self.process = process = subprocess.Popen(
                arguments,
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                pass_fds=[file.fileno()],
                process_group=0,
                env={key: value for key, value in os.environ.items() if key != "GRIDFLEET_PASSWORD"},
            )
        assert process.stdin and process.stdout
        os.set_blocking(process.stdin.fileno(), False)
        os.set_blocking(process.stdout.fileno(), False)
        self.ready, self.failure, self.started, self._rest = False, None, time.monotonic(), b""
        self._loop.reactor.watch(process.stdout.fileno(), self._read)
        self.send_clock()

    def send_clock(self) -> None:
        clock = self._loop.clock
        if self.process and self.process.stdin:
            with contextlib.suppress(OSError):
                self.process.stdin.write(f"{clock.anchor!r} {clock.base!r} {clock.speed!r}\n".encode())

    def _read(self) -> None:
        assert self.process and self.process.stdout
        data: bytes | None = self.process.stdout.read(65536)
        if data == b"":
            self._loop.reactor.forget(self.process.stdout.fileno())
        *lines, rest = (self._rest + (data or b"")).split(b"\n")
        self._rest = rest[-65536:]
        for line in (line.decode(errors="replace") for line in lines):
            if line.endswith(spawning.READY):
                self.ready = True
            elif spawning.FAILED in line:
                self.failure = line.partition(spawning.FAILED)[2]
            else:
                _log.info("%s", line, extra={"verbatim": True})

    def reap(self) -> None:
        assert self.process and self.process.stdin and self.process.stdout
        self.process.wait()
        self._read()
        self._loop.reactor.forget(self.process.stdout.fileno())
        self.process.stdin.close()
        self.process.stdout.close()
        self.process = None


class Supervisor:
    def __init__(
        self,
        loop: Loop,
        assignments: Sequence[Assignment],
        underneath: Sequence[Assignment] = (),
        *,
        essential: bool = True,
    ) -> None:
        """Those `underneath` start before the rest and end after them, as emulators must for their drivers.

        Unless they are `essential`, nothing waits for them to start, and their end is no error.
        """
        self._essential = essential
        self._loop = loop
        self._layers = [[_Child(assignment, loop) for assignment in layer] for layer in (underneath, assignments)]
        self._children: list[_Child] = []  # that have been started
        self._running = False

    def __enter__(self) -> Self:
        return self

    @property
    def pids(self) -> set[int]:
        return {child.process.pid for child in self._children if child.process}

    def start(self) -> None:
        """Return once every process has its nodes and subscriptions. One that fails first fails the launch."""
        self._loop.wall.every(0.05, self._watch)
        for layer in self._layers:
            self._children += layer
            for child in layer:
                child.spawn()
            patience = 60.0 + len(self._children)
            if self._essential and not self._loop.wait(lambda: all(c.ready for c in self._children), patience):
                raise LaunchError("the bus processes did not come up in time")
        self._running = True

    def send_clock(self) -> None:
        for child in self._children:
            child.send_clock()

    def _watch(self) -> None:
        now = time.monotonic()
        for child in self._children:
            if child.process is None:
                if not child.given_up and now >= child.respawn_at:
                    child.spawn()
            elif (code := child.process.poll()) is not None:
                child.reap()
                self._bury(child, code, now)

    def _bury(self, child: _Child, code: int, now: float) -> None:
        name = child.assignment.name
        why = child.failure or _ending(code)
        if not self._running:
            raise (ValueError if code == 2 else LaunchError)(child.failure or f"process {name} died: {why}")
        child.deaths = 1 if now - child.started > _HEALTHY else child.deaths + 1
        if code == spawning.DUPLICATE or child.deaths > MAX_RESPAWNS:
            child.given_up = True
            _log.error("process %s died (%s), and will not be started again", name, why)
            if self._essential and all(other.given_up for other in self._children):
                raise LaunchError(f"every process has died for good; the last was {name} ({why})")
        else:
            child.respawn_at = now + 0.2 * 2 ** (child.deaths - 1)
            _log.warning("process %s died (%s); starting it again", name, why)

    def __exit__(self, *_: object) -> None:
        for layer in reversed(self._layers):
            self._end(layer)

    def _end(self, children: Sequence[_Child]) -> None:
        """Ask, then insist, then kill."""
        alive = [child.process for child in children if child.process]
        releasing = _RELEASING * any(child.assignment.devices for child in children)
        for process in alive:
            if process.stdin:
                process.stdin.close()
            process.send_signal(signal.SIGCONT)
        for escalation, patience in ((signal.SIGTERM, 2.0 + releasing + len(alive) / 20), (signal.SIGKILL, 1.0)):
            deadline = time.monotonic() + patience
            for process in alive:
                try:
                    process.wait(max(deadline - time.monotonic(), 0.0))
                except subprocess.TimeoutExpired:
                    process.send_signal(escalation)
        for child in children:
            child.given_up = True
            if child.process:
                child.reap()


def _ending(code: int) -> str:
    """How a process ended, from its return code: `exit code 1`, or `signal SIGKILL`."""
    if code >= 0:
        return f"exit code {code}"
    try:
        return f"signal {signal.Signals(-code).name}"
    except ValueError:
        return f"signal {-code}"
