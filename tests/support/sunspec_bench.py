"""A SunSpec port on a device of `registers.py`, with everything closed at the test's end."""

import contextlib
import time

from gridfleet.nodes.devices.specs import Device, Wired
from gridfleet.nodes.devices.sunspec.port import SunSpecPort
from harness import wait_for
from registers import Server
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP


def serve(stack, units, **options):
    return stack.enter_context(contextlib.closing(Server(units, **options)))


def attach(stack, server, kind="generator", hybrid=False, store=None, **keys):
    wired = Wired(kind, 0, Device(server.address, **keys), size=0.0 if kind == "meter" else 0.005, energy=0.01)
    return stack.enter_context(contextlib.closing(SunSpecPort(wired, is_hybrid=hybrid, store=store)))


def fresh(port):
    """A measurement that was begun after this call."""
    since = time.monotonic()
    return wait_for(lambda: (seen := port.measure(time.monotonic())) and seen.at > since and seen, lambda: port.silence)


def done(port, order, *arguments, **options):
    order(*arguments, **options)
    wait_for(lambda: port._order is port._carried_out, "the write")


def read_back(server, model):
    """By pysunspec2."""
    device = SunSpecModbusClientDeviceTCP(slave_id=1, ipaddr="127.0.0.1", ipport=server.port)
    device.scan()
    return {name: point.cvalue for name, point in device.models[model][0].points.items()}
