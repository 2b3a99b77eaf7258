"""A bus on an alternating-current grid: its voltage and reactive power, beyond the MW that it makes and takes."""

import math
from typing import Annotated, Literal, NamedTuple

import msgspec

from .generator import Number

MAX_VOLTAGE = 10.0  # per unit; more is surely in kV or in volts

Voltage = Annotated[float, msgspec.Meta(ge=0, le=MAX_VOLTAGE)]
ReactiveLimits = tuple[Number | None, Number | None]  # a generator's least and most Mvar; None is no limit
_Amount = Annotated[float, msgspec.Meta(ge=-1e60, le=1e60)]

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
    reactive_output: float = 0.0  # the Mvar that the generators of a `load` bus give, unless the dispatch says
    # These two count only under `network: ac`.
    adjustable: bool = False  # the dispatch chooses a reference's voltage within its limits, so it holds none
    reactive_limits: tuple[ReactiveLimits | None, ...] = ()  # by generator; None, or past the end, where not given


class AcData(msgspec.Struct, frozen=True, omit_defaults=True):
    """What a bus is told under `network: ac`: its `AcBus`, with every default decided. Its status holds it as `ac`."""

    min_voltage: Voltage  # both are the same where it holds its voltage
    max_voltage: Voltage
    reference: bool = False
    reactive_ratio: Number = 0.0
    reactive_demand: Number = 0.0
    conductance: Number = 0.0
    susceptance: Number = 0.0
    reactive_limits: tuple[ReactiveLimits, ...] = ()  # by generator; one that is past the end gives none
    held_for: str | None = None  # a silent neighbour, for whose sake the limits have closed in on the agreed voltage

    @property
    def holds_voltage(self) -> bool:
        """Whether its limits are a setpoint, and no range that the dispatch may use."""
        return self.min_voltage == self.max_voltage or self.held_for is not None

    def reactive_load(self, demand: float) -> float:
        """The Mvar that go with a demand in MW."""
        return self.reactive_ratio * (demand - self.conductance) + self.reactive_demand

    def past_a_limit(self, voltage: float) -> tuple[float, float]:
        """How far a voltage is past the nearer of its limits, which is negative within them, and that limit."""
        below = self.min_voltage - voltage
        above = voltage - self.max_voltage
        if below > above:
            return below, self.min_voltage
        return above, self.max_voltage

    @property
    def reactive_range(self) -> tuple[float, float]:
        """The least and the most Mvar that its generators give together."""
        ranges = [_as_range(limits) for limits in self.reactive_limits]
        return sum(low for low, _ in ranges), sum(high for _, high in ranges)

    def share_reactive(self, total: float) -> list[float]:
        """Each generator's part of `total` Mvar. They start nearest to zero, and share the rest by their room."""
        ranges = [_as_range(limits) for limits in self.reactive_limits]
        outputs = [min(max(0.0, low), high) for low, high in ranges]
        rest = total - sum(outputs)
        side = 1 if rest > 0 else 0
        rooms = [abs(limits[side] - output) for limits, output in zip(ranges, outputs, strict=True)]
        if math.inf in rooms:
            rooms = [float(room == math.inf) for room in rooms]
        whole = sum(rooms)
        if not whole:
            return outputs
        shared = (output + rest * room / whole for output, room in zip(outputs, rooms, strict=True))
        return [min(max(output, low), high) for output, (low, high) in zip(shared, ranges, strict=True)]


def _as_range(limits: ReactiveLimits) -> tuple[float, float]:
    low, high = limits
    return -math.inf if low is None else low, math.inf if high is None else high


class VoltageObstacle(NamedTuple):
    """The voltage that is furthest outside its limits, in the dispatch that comes nearest to holding them all."""

    bus: str
    voltage: float
    limit: float

    @property
    def distance(self) -> float:
        return abs(self.voltage - self.limit)


class AcState(msgspec.Struct, gc=False):
    """A bus in one interval of a dispatch under `network: ac`. Its state holds it as `ac`."""

    voltage: Voltage
    angle: _Amount  # degrees; only differences mean anything
    reactive: list[_Amount]  # the Mvar that each generator gives
    reactive_price: _Amount = msgspec.field(name="reactive_lambda")  # for each Mvar and hour
    exports: dict[str, tuple[_Amount, _Amount]]  # by neighbour: the MW and Mvar into that edge's series impedance
