"""The emulator's quirks: a plain Modbus client meets each one, and the driver's port copes with it."""

import contextlib
import struct

import pytest
from gridfleet.broker.server import free_port
from gridfleet.nodes.devices.emulators.machine import Machine
from gridfleet.nodes.devices.emulators.quirks import Quirk
from gridfleet.nodes.devices.emulators.sunspec import Image
from gridfleet.nodes.devices.specs import Device, Wired
from gridfleet.nodes.devices.sunspec.modbus import serve
from gridfleet.nodes.devices.sunspec.port import SunSpecPort
from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ModbusException
from sunspec_bench import done, fresh

INVERTER, FLOATS = 40070, 40122  # after the marker and model 1, and after model 103
LIMIT, AFTER = 40154, 40180  # after model 121, and after model 123


def is_silent(client, address):
    try:
        client.read_holding_registers(address, count=2)
    except ModbusException:
        return True
    return False


def read(client, address, count=1):
    reply = client.read_holding_registers(address, count=count)
    return reply.exception_code if reply.isError() else reply.registers


SHOWS = {
    Quirk.OWNERS_SWITCH: lambda client: read(client, LIMIT + 9) == [1],
    Quirk.WRONG_FLOATS: lambda client: (
        struct.pack(">2H", *read(client, FLOATS + 22, 2)[::-1]) == struct.pack(">f", 4e3)
    ),
    Quirk.SINGLE_WRITES: lambda client: client.write_registers(LIMIT + 5, [10000]).isError(),
    Quirk.BUSY: lambda client: 6 in [read(client, INVERTER) for _ in range(5)],
    Quirk.CHAINED_METERS: lambda client: read(client, AFTER + 68 + 18) == [2780],
    Quirk.UNREADABLE_POINTS: lambda client: read(client, LIMIT, 24) == 2,
    Quirk.WHOLE_POINTS: lambda client: read(client, AFTER, 125) == 2,
    Quirk.SILENT_END: lambda client: is_silent(client, AFTER + 107),
    Quirk.NO_STORAGE: lambda client: read(client, AFTER, 5) == [713, 7, 0, 0, 0],
}


@pytest.mark.slow
@pytest.mark.parametrize("quirk", Quirk)
def test_an_emulated_quirk_shows_and_the_driver_copes(quirk):
    number = free_port()
    address = f"127.0.0.1:{number}"
    sun = Machine(Wired("generator", 0, Device(address), size=0.005, high=0.005, is_sunlit=True))
    meter = Machine(Wired("meter", 0, Device(address, positive="import"), size=0.0))
    image = Image([sun, meter], 0.01)
    image.show({"generator": 0.004, "meter": 0.0004})
    serve({1: image}, number)
    with ModbusTcpClient("127.0.0.1", port=number, timeout=1, retries=0) as client:
        image.play([quirk])
        assert SHOWS[quirk](client)
    with contextlib.closing(SunSpecPort(sun.wired)) as port, contextlib.closing(SunSpecPort(meter.wired)) as grid:
        assert (fresh(port).power, fresh(grid).power) == pytest.approx((0.004, 0.0004))
        done(port, port.command, 0.002)
        assert (sun.command, port.refusal) == (pytest.approx(0.002), "")
        done(port, port.release)
        assert sun.command == (pytest.approx(0.005) if quirk is Quirk.OWNERS_SWITCH else None)
