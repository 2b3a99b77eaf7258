"""The nodes that a worker makes for devices. Only a worker that is given one imports this."""

from typing import Any, Literal

import msgspec

from ...nodes.devices.emulators.site import EmulatedSite
from ...nodes.devices.specs import DriverSpec
from ...nodes.framework.host import Guest


class DeviceNode(msgspec.Struct, frozen=True):
    role: Literal["driver", "home-assistant", "emulator"]
    spec: DriverSpec
    site: EmulatedSite | None = None  # for an emulator


def device_guest(given: Any) -> Guest:
    role, spec, site = msgspec.structs.astuple(msgspec.convert(given, DeviceNode))
    name = f"{role}-{spec.bus}"
    if role == "driver":
        from ...nodes.devices.driver import Driver

        return Guest(name, Driver(spec))
    if role == "emulator":
        from ...nodes.devices.emulators.node import Emulator

        return Guest(name, Emulator(spec, site))
    from ...nodes.devices.home_assistant import Bridge

    return Guest(name, Bridge(spec))
