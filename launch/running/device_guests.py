"""The nodes that a worker makes for devices. Only a worker that is given one imports this."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import msgspec

from ...nodes.devices.emulators.site import EmulatedSite
from ...nodes.devices.specs import DriverSpec
from ...nodes.framework.host import Guest

if TYPE_CHECKING:
    from ...nodes.devices.emulators.plant import Plant


class DeviceNode(msgspec.Struct, frozen=True):
    role: Literal["driver", "balancer", "home-assistant", "emulator"]
    spec: DriverSpec
    site: EmulatedSite | None = None  # for an emulator

    @property
    def name(self) -> str:
        return f"{self.role}-{self.spec.bus}"


def device_guest(given: Any) -> Guest:
    """`given` is a `DeviceNode`, or its plain values, or one of `ledgers.ledger_nodes`."""
    if not isinstance(given, DeviceNode) and given["role"] == "ledger":
        from ...nodes.ledger.node import ledger_guest

        return ledger_guest(given["spec"])
    node = msgspec.convert(given, DeviceNode)
    if node.role == "emulator":
        from ...nodes.devices.emulators.node import Emulator

        return Guest(node.name, Emulator(plants_of([node])[node.spec.bus], node.spec.bus))
    if node.role == "driver":
        from ...nodes.devices.driver import Driver

        return Guest(node.name, Driver(node.spec))
    if node.role == "balancer":
        from ...nodes.devices.balancing.node import Balancer

        assert node.spec.site
        return Guest(node.name, Balancer(node.spec.site))
    from ...nodes.devices.home_assistant import Bridge

    return Guest(node.name, Bridge(node.spec))


def plants_of(emulators: Sequence[DeviceNode], *, with_twins: bool = False) -> "dict[str, Plant]":
    """By each bus. Those behind one meter share one."""
    from ...nodes.devices.balancing.merit_order import Limits
    from ...nodes.devices.emulators.plant import Plant, PlantBus

    groups: dict[str, list[PlantBus]] = {}
    for node in emulators:
        assert node.site
        spec = node.spec
        groups.setdefault(spec.site.bus if spec.site else spec.bus, []).append(PlantBus(spec, node.site))
    plants: dict[str, Plant] = {}
    for buses in groups.values():
        site = buses[0].spec.site
        limits = (
            Limits(*(math.inf if most is None else most for most in (site.imports, site.exports))) if site else Limits()
        )
        plant = Plant(buses, limits, with_twin=with_twins)
        plants |= dict.fromkeys(plant.buses, plant)
    return plants
