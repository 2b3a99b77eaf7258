"""What passes between the drivers of a site and its balancer. Powers are in MW, and ages in the host's seconds."""

from typing import Annotated, Literal

import msgspec

from ...dispatch.model.generator import Number
from ..messages import Activity, Words
from ..plausibility.caution import Caution

HEARTBEAT = 1.5  # seconds after which a driver speaks with no news, and the balancer answers it
SILENCE = 3 * HEARTBEAT  # after which either is gone
ROUNDING = 0.005  # of the devices' size; a connection that is planned to carry no more is idle

Age = Annotated[float, msgspec.Meta(ge=0, le=1e9)]
Size = Annotated[float, msgspec.Meta(ge=0, le=1e12)]


class Asset(msgspec.Struct, omit_defaults=True, gc=False):
    """A battery, an array of panels or a load that its driver can steer just now. Signs are those of `DeviceState`."""

    name: Words  # such as `battery 1`
    kind: Literal["battery", "generator", "deferrable"]
    size: Annotated[float, msgspec.Meta(gt=0, le=1e12)]
    low: Number  # what it can be told now; a load takes nothing or at least this, and no limit above `high` binds
    high: Number
    planned: Number | None = None  # None with no agreement, and for panels that the plan does not limit
    power: Number | None = None  # as measured
    power_age: Age = 0.0
    command: Number | None = None  # in force
    command_age: Age = 0.0
    to_take: Size | None = None  # of a battery: the MWh that would fill it
    to_give: Size | None = None  # and that would empty it
    step: Size = 0.0  # of a load that is told whole amperes: the power of one
    may_hurry: bool = False  # of a load: it may take the interval's energy as early as it can
    label: Words = ""  # the name that the topology gives it
    has_a_cost: bool = False  # of a generator, so the plan may hold it down for that reason
    holds_the_grid: bool = False  # of a battery: it is told what the site is to import
    self_consumption: bool = False  # of a battery: it follows the meter by itself when it is released
    at_a_reserve: bool = False  # of a battery: its range is narrowed by a bound that only the topology knows


class Connection(msgspec.Struct, omit_defaults=True, gc=False):
    imports: Size | None = None  # its limits at present; None is no limit
    exports: Size | None = None
    pays_to_export: bool = False  # the selling price is negative
    planned: Number | None = None  # the agreed import
    is_scarce: bool = False  # a load of its bus will lack energy or buy it dearer, so unused room is worth storing
    power: Number | None = None  # the import, as measured
    power_age: Age = 0.0
    readings: int = 0  # how many its meter has given
    caution: Caution | None = None  # while its meter is tested, or not believed


class Measured(msgspec.Struct, omit_defaults=True, gc=False):
    """`F/bus/<id>/measured`, from a driver to its site's balancer."""

    assets: Annotated[list[Asset], msgspec.Meta(max_length=1000)] = []
    intake: Number | None = None  # of the meter's import, what this bus accounts for; not from the meter's own bus
    connection: Connection | None = None  # only from that bus
    dry_run: bool = False  # its driver writes nothing


class Order(msgspec.Struct, omit_defaults=True, gc=False):
    power: Number | None = None  # None leaves the device to its own control
    activity: Activity | None = None


class Balance(msgspec.Struct, omit_defaults=True, gc=False):
    """`F/bus/<id>/balance`, from the balancer beside that bus's meter to the drivers of its site."""

    orders: dict[str, dict[str, Order]] | None = None  # by bus and asset; None while there is no meter to go by
    trouble: Words = ""  # why there are none, unless it is only starting
    limited: Words = ""  # what is held back for the connection's sake
    deadband: Size = 0.0  # a smaller change is noise
    elsewhere: Number | None = None  # of the meter's import, what the other buses account for, once that is known
    assets_elsewhere: Number | None = None  # what their steered assets take, less what they give
    assets_age: Age = 0.0  # of the newest reading in that
    caution: Caution | None = None  # the connection's, which overrules the batteries' orders
