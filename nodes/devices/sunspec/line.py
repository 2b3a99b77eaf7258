"""One thread and one connection for each host and port, since many devices take only one client."""

import logging
import threading
from typing import ClassVar, Protocol

from .modbus import TIMEOUT, Connection

_WAKE = 0.1  # seconds

_log = logging.getLogger("gridfleet.devices")


class Served(Protocol):
    def serve(self, connection: Connection) -> None:
        """Do whatever is due. It runs on the line's thread."""

    @property
    def is_done(self) -> bool:
        """Whether it has been closed, and has written its last."""
        ...


class Line:
    """Its ports take turns, so there is one request at a time."""

    _open: ClassVar[dict[tuple[str, int], "Line"]] = {}
    _lock: ClassVar[threading.Lock] = threading.Lock()

    def __init__(self, address: tuple[str, int], first: Served) -> None:
        self._address = address
        self._ports = [first]
        self._bell = threading.Event()
        self._turned = threading.Condition()
        threading.Thread(target=self._run, daemon=True).start()

    @classmethod
    def join(cls, address: tuple[str, int], port: Served) -> "Line":
        """The line to this address, which serves `port` from now on."""
        with cls._lock:
            if address in cls._open:
                cls._open[address]._ports.append(port)
            else:
                cls._open[address] = cls(address, port)
            return cls._open[address]

    def ring(self) -> None:
        """There is something to write."""
        self._bell.set()

    def wait_for(self, port: Served) -> None:
        """Until it is done, or has had as long as one request may take."""
        self.ring()
        with self._turned:
            self._turned.wait_for(lambda: port.is_done, TIMEOUT)

    def _run(self) -> None:
        connection = Connection(*self._address)
        while ports := self._still_open():
            self._bell.clear()
            for port in ports:
                try:
                    port.serve(connection)
                except Exception:
                    _log.exception("error in serving %s", self._address[0])
                with self._turned:
                    self._turned.notify_all()
            self._bell.wait(_WAKE)
        connection.close()

    def _still_open(self) -> list[Served]:
        with self._lock:
            self._ports = [port for port in self._ports if not port.is_done]
            if not self._ports:
                del self._open[self._address]
            return list(self._ports)
