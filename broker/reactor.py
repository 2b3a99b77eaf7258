"""The one place where a process waits: on its sockets, its pipes and a wake-up call."""

import contextlib
import selectors
import socket
from collections.abc import Callable


class Reactor:
    def __init__(self) -> None:
        # poll() has no limit on descriptor numbers, and unlike epoll it accepts any kind of file.
        self._selector = selectors.PollSelector()
        self._bell, self._ear = socket.socketpair()
        self._bell.setblocking(False)
        self.watch(self._ear.fileno(), lambda: self._ear.recv(4096))

    def watch(self, fd: int, callback: Callable[[], object], *, writable: bool = False) -> None:
        """Call `callback` whenever `fd` can be read or, if asked, written."""
        self.forget(fd)
        self._selector.register(fd, selectors.EVENT_READ | (selectors.EVENT_WRITE * writable), callback)

    def forget(self, fd: int) -> None:
        with contextlib.suppress(KeyError):
            self._selector.unregister(fd)

    def wake(self) -> None:
        """End the current wait. Safe from another thread and from a signal handler."""
        with contextlib.suppress(OSError):
            self._bell.send(b"!")

    def poll(self, timeout: float) -> None:
        for key, _ in self._selector.select(max(timeout, 0.0)):
            if self._selector.get_map().get(key.fd) is key:  # an earlier callback may have closed it
                key.data()

    def close(self) -> None:
        self._selector.close()
        self._bell.close()
        self._ear.close()
