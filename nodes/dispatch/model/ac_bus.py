"""What an AC power flow needs to know of a bus, beyond the MW that it makes and takes."""

from typing import Literal, NamedTuple

BusType = Literal["load", "generator", "reference"]
BUS_TYPES: tuple[BusType, ...] = ("load", "generator", "reference")


class AcBus(NamedTuple):
    """Voltages are per unit. A `generator` bus holds its voltage, and a `reference` also makes up what is short."""

    type: BusType | None = None  # None is `generator` where the bus has one or a battery, and otherwise `load`
    voltage: float = 1.0  # that it holds or, at a `load` bus, that the search starts from
    angle: float = 0.0  # degrees, likewise
    reactive_ratio: float = 0.0  # Mvar for each MW of its demand, so that its power factor holds as that changes
    reactive_demand: float = 0.0  # Mvar besides
    conductance: float = 0.0  # the MW of its demand that a shunt takes at 1 per unit, and which goes with V²
    susceptance: float = 0.0  # the Mvar that a shunt gives at 1 per unit
    min_voltage: float = 0.9
    max_voltage: float = 1.1
