"""A process that hosts buses or users' nodes. It imports nothing heavy, to fit on a small computer.

Its assignment arrives in a file with no name, so no secret shows in its arguments. Under a launcher,
each line on standard input sets the fleet clock, and the end of that input means that the launcher
has gone, however it went.
"""

import contextlib
import gc
import math
import os
import shutil
import sys
import threading
import time
from pathlib import Path

import msgspec

from ...broker.endpoint import BrokerError
from ...nodes.framework.host import Duplicate, Host
from ...nodes.framework.logs import log_to_stderr
from ...nodes.framework.loop import Interrupted, Loop
from ...nodes.framework.store import Store
from ...nodes.framework.text import printable
from ..model.classes import explain
from .assignment import Assignment
from .spawning import DUPLICATE, FAILED, READY


class _Lifeline:
    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        self._rest = b""
        self._launcher = os.getppid()
        loop.reactor.watch(0, self._read)
        threading.Thread(target=self._outlast, args=(self._launcher,), daemon=True).start()

    @property
    def is_orphaned(self) -> bool:
        """Whether the launcher has died. One that lives clears up after all of its workers have ended."""
        return os.getppid() != self._launcher

    def _read(self) -> None:
        if not (data := os.read(0, 65536)):
            self._loop.reactor.forget(0)
            self._loop.stop()
        *lines, self._rest = (self._rest + data).split(b"\n")
        if lines:
            clock = self._loop.clock
            clock.anchor, clock.base, clock.speed = map(float, lines[-1].split())

    @staticmethod
    def _outlast(launcher: int) -> None:
        """A node that is stuck in a callback never reads the end of its input."""
        while os.getppid() == launcher:
            time.sleep(1.0)
        time.sleep(3.0)
        os._exit(1)


def _start_companions(assignment: Assignment, loop: Loop, undo: contextlib.ExitStack) -> None:
    """They follow this process's clock, and it goes on without them if they fail."""
    from .supervisor import Supervisor

    supervisor = undo.enter_context(Supervisor(loop, assignment.companions, essential=False))
    supervisor.start()
    loop.wall.every(1.0, supervisor.send_clock)


def serve(assignment: Assignment) -> None:
    name = assignment.name
    guests = assignment.guests()
    assignment.buses.clear()  # each bus has taken what it needs, and the rest is a kilobyte
    with Host(assignment.endpoint, assignment.fleet, guests) as host, contextlib.suppress(Interrupted):
        loop = host.loop
        lifeline = _Lifeline(loop) if assignment.supervised else None
        durable = assignment.keeps_state or not lifeline
        try:
            if assignment.state_folder:
                loop.runtime.store = Store(Path(assignment.state_folder), durable=durable)
            if not lifeline:
                loop.follow_fleet_clock()
            host.claim(math.inf, first=assignment.first)
            if not lifeline:
                loop.start_clock()
            try:
                host.attach()
            except Exception as error:
                raise ValueError(f"{name} did not start: {explain(error)}") from error
            gc.freeze()  # what start-up made lives for good, and need not be scanned between ticks
            gc.enable()
            loop.wait(lambda: loop.connection.synced, 30.0)
            ready = f"{name} is running in fleet {assignment.fleet} on {assignment.endpoint}"
            print(READY if lifeline else printable(ready), file=sys.stderr)
            with contextlib.ExitStack() as undo:
                if assignment.companions:
                    _start_companions(assignment, loop, undo)
                host.run()
        finally:
            if lifeline and lifeline.is_orphaned and assignment.state_folder and not durable:
                shutil.rmtree(assignment.state_folder, ignore_errors=True)


def main() -> int:
    gc.disable()  # until the nodes are made
    with open(int(sys.argv[-1]), "rb") as file:
        assignment = msgspec.json.decode(file.read(), type=Assignment)
    log_to_stderr()
    try:
        serve(assignment)
    except (ValueError, BrokerError, Duplicate, OSError) as error:
        print(f"{FAILED if assignment.supervised else 'error: '}{printable(str(error), 1000)}", file=sys.stderr)
        if isinstance(error, Duplicate) and assignment.supervised:
            return DUPLICATE
        return 2 if isinstance(error, ValueError) else 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
