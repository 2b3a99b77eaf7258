"""Modbus TCP, as a client and as a server. This is the only file that uses pymodbus, whose API changes often."""

import asyncio
import logging
import socket
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, cast

from pymodbus.client import ModbusTcpClient
from pymodbus.constants import ExcCodes
from pymodbus.exceptions import ModbusException
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from .faults import NoAnswer, Rejected

TIMEOUT = 2.0  # seconds
_PAUSE = 1.0  # seconds after connecting, for a device that did not answer a request that came at once
_BUSY_TRIES, _BUSY_PAUSE = 3, 0.1  # of one request, and the seconds between them

logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # each fault is reported once, in our own words


class Connection:
    """To one host and port, for one thread. Any failure closes it, so a late reply can never pass for a later one's."""

    def __init__(self, host: str, port: int) -> None:
        self._address = host, port
        self._client = ModbusTcpClient(host, port=port, timeout=TIMEOUT, retries=0)
        self.count = 0  # of the times that it has connected
        self.silences: dict[tuple[int, int], float] = {}  # when a unit was found silent at an address, past its map
        self._answered = False  # on this connection
        self._needs_a_pause = False

    def open(self) -> None:
        """Connect, unless it is connected. Raises NoAnswer."""
        if self._client.socket:
            return
        if self._address[0].endswith(".invalid"):
            raise NoAnswer("its address is a placeholder; write the device's own, or use --emulate")
        try:  # pymodbus's own `connect` would not say why it failed
            self._client.socket = socket.create_connection(self._address, TIMEOUT)
        except OSError as error:
            raise NoAnswer((error.strerror or str(error)).lower()) from None
        self.count += 1
        self._answered = False
        if self._needs_a_pause:
            time.sleep(_PAUSE)

    def read(self, unit: int, address: int, count: int) -> list[int]:
        """Holding registers. Raises NoAnswer or Rejected."""
        reply = self._ask(lambda: self._client.read_holding_registers(address, count=count, device_id=unit))
        if len(reply.registers) != count:
            self.close()
            raise NoAnswer(f"it sent {len(reply.registers)} registers for {count}")
        return reply.registers

    def write(self, unit: int, address: int, registers: Sequence[int]) -> None:
        """By function 16, which SunSpec requires of every device. Raises NoAnswer or Rejected."""
        self._ask(lambda: self._client.write_registers(address, list(registers), device_id=unit))

    def write_one(self, unit: int, address: int, register: int) -> None:
        """By function 6. Raises NoAnswer or Rejected."""
        self._ask(lambda: self._client.write_register(address, register, device_id=unit))

    def _ask(self, request: Callable[[], Any]) -> Any:
        for _ in range(_BUSY_TRIES - 1):
            try:
                return self._ask_once(request)
            except Rejected as error:
                if not error.is_busy:
                    raise
            time.sleep(_BUSY_PAUSE)
        return self._ask_once(request)

    def _ask_once(self, request: Callable[[], Any]) -> Any:
        if not self._client.socket:  # pymodbus would connect by itself, perhaps to a device that has changed
            raise NoAnswer("its connection has closed")
        try:
            reply = request()
        except (ModbusException, OSError):
            self._needs_a_pause = self._needs_a_pause or not self._answered
            self.close()
            raise NoAnswer(f"no reply came within {TIMEOUT:g} s, or it closed the connection") from None
        self._answered = True
        if reply.isError():
            raise Rejected(int(reply.exception_code))
        return reply

    def close(self) -> None:
        self._client.close()


class ServedUnit(Protocol):
    """The registers of one unit id. Its methods run on the server's thread, and may raise Rejected or NoAnswer."""

    base: int  # the address of the first
    size: int

    def read(self, address: int, count: int) -> Sequence[int]: ...

    def write(self, address: int, registers: Sequence[int], function: int) -> None: ...


def serve(units: Mapping[int, ServedUnit], port: int) -> None:
    """Answer on loopback, from a thread that ends with the process. Raises OSError if the port is taken."""
    listening = threading.Event()
    failures: list[Exception] = []

    async def run() -> None:
        try:
            server = ModbusTcpServer([_served(*pair) for pair in units.items()], address=("127.0.0.1", port))
            await server.serve_forever(background=True)
        except Exception as error:
            failures.append(error)
        listening.set()
        await asyncio.Event().wait()

    threading.Thread(target=lambda: asyncio.run(run()), daemon=True).start()
    listening.wait()
    if failures:
        raise OSError(f"cannot serve Modbus on port {port}: {failures[0]}")


def _served(unit_id: int, unit: ServedUnit) -> SimDevice:
    async def act(
        function: int, start: int, address: int, count: int, registers: list[int], values: list[int] | list[bool] | None
    ) -> ExcCodes | None:
        try:
            if values:
                unit.write(address, cast(list[int], values), function)
            else:
                registers[address - start : address - start + count] = unit.read(address, count)
        except Rejected as error:
            return ExcCodes(error.code)
        except NoAnswer:
            await asyncio.sleep(2 * TIMEOUT)  # by when the client has hung up
            return ExcCodes.ILLEGAL_ADDRESS
        return None

    return SimDevice(unit_id, [SimData(unit.base, values=[0] * unit.size, datatype=DataType.REGISTERS)], action=act)
