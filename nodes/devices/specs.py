"""What a topology says of its devices. Fields are named as its keys are, with powers in MW and times in seconds."""

from typing import Literal
from urllib.parse import urlsplit

import msgspec

from ...broker.endpoint import Endpoint
from ..bus.messages import BusSetpoint

Kind = Literal["meter", "generator", "battery", "deferrable"]
Direction = Literal["discharge", "charge"]
Sets = Literal["limit", "power", "grid"]

MODBUS_PORT = 502
PLACEHOLDER = "{value}"
AMPERES = "A"


class MqttReading(msgspec.Struct, frozen=True, omit_defaults=True):
    """The sum of what is at each `path` in each of the topics `mqtt`. With no path, a payload is a plain number."""

    mqtt: tuple[str, ...]
    unit: str
    path: tuple[str, ...] = ()
    max_age: float = 60.0
    positive: Direction | None = None  # None is the device's


class MqttSetpoint(msgspec.Struct, frozen=True, omit_defaults=True):
    """A `limit` holds a generator down, `power` is the device's own, and `grid` is what its bus is to import."""

    mqtt: str
    unit: str
    sets: Sets
    payload: str = PLACEHOLDER
    release: str | None = None  # None waits for the `timeout` or, with none, sets a power of zero
    stop: str | None = None  # sent in place of a power of zero
    decimals: int | None = None  # None gives whole watts
    min: float | None = None
    max: float | None = None
    timeout: float | None = None  # after which the device itself gives up a command
    repeat: float | None = None  # None is a third of `timeout`
    positive: Direction | None = None
    phases: int | None = None  # of one in amperes
    volts: float = 230.0

    @property
    def ampere(self) -> float | None:
        """The MW of one ampere on each phase, where that is its unit."""
        return 1e-6 * self.volts * (self.phases or 1) if self.unit == AMPERES else None

    @property
    def step(self) -> float | None:
        """The MW between two of its values, where it is in amperes."""
        return self.ampere and self.ampere / 10 ** (self.decimals or 0)


class Availability(msgspec.Struct, frozen=True, omit_defaults=True):
    """The device is there while the last payload on this topic, or what is at its `path`, is `online`."""

    mqtt: str
    online: str = "online"
    path: str | None = None


class Connected(msgspec.Struct, frozen=True, omit_defaults=True):
    """A load is plugged in while the last payload on this topic, or what is at its `path`, is any of these words."""

    mqtt: str
    words: tuple[str, ...] = msgspec.field(default=("true",), name="is")
    path: str | None = None


class Keepalive(msgspec.Struct, frozen=True, omit_defaults=True):
    """A request that makes a device go on reporting. `first` is sent instead, once for each connection."""

    mqtt: str
    payload: str = ""
    first: str | None = None
    every: float = 30.0


class Device(msgspec.Struct, frozen=True, omit_defaults=True):
    """One meter, inverter, battery or charger: at a SunSpec address, or by MQTT mappings."""

    sunspec: str | None = None  # HOST:PORT
    unit_id: int = 1
    subdevice: int | None = None  # which of several that are chained under one unit id, from 0
    revert: float = 60.0  # for its revert timer; 0 leaves that alone
    rating: float | None = None  # for one that does not give its own
    power: MqttReading | None = None
    stored: MqttReading | None = None
    setpoint: MqttSetpoint | None = None
    availability: Availability | None = None
    connected: Connected | None = None
    keepalive: tuple[Keepalive, ...] = ()
    positive: Literal["discharge", "charge", "import", "export", "demand"] | None = None
    deadband: float | None = None  # None is a share of its size
    interval: float | None = None  # the least time between two writes; None depends on whether it is balanced
    patience: float = 20.0  # for how long it may be off its setpoint
    self_consumption: bool = False  # of a battery: when it is released, it follows the connection's meter by itself

    def topics(self) -> tuple[list[str], list[str]]:
        """Those that its driver publishes on, and those that it listens to."""
        written = [each.mqtt for each in (self.setpoint, *self.keepalive) if each]
        read = [topic for reading in (self.power, self.stored) if reading for topic in reading.mqtt]
        return written, read + [each.mqtt for each in (self.availability, self.connected) if each]


class BusDevices(msgspec.Struct, frozen=True):
    """A bus's devices, each by the place of the generator, battery or deferrable load that it is."""

    meter: Device | None = None
    generator: dict[int, Device] = {}
    battery: dict[int, Device] = {}
    deferrable: dict[int, Device] = {}

    def each(self) -> list[tuple[Kind, int, Device]]:
        kinds: tuple[Kind, ...] = "generator", "battery", "deferrable"
        own: list[tuple[Kind, int, Device]] = [("meter", 0, self.meter)] if self.meter else []
        return own + [(kind, place, device) for kind in kinds for place, device in sorted(getattr(self, kind).items())]


class DeviceBroker(msgspec.Struct, frozen=True, omit_defaults=True):
    """`credentials` is the path of a file, so that no secret is ever part of a topology."""

    url: str
    credentials: str | None = None


class HomeAssistant(msgspec.Struct, frozen=True, omit_defaults=True):
    prefix: str = "homeassistant"  # of its discovery topics
    every: float = 10.0
    currency: str | None = None


class Wiring(msgspec.Struct, frozen=True):
    """All that a topology says of real devices."""

    buses: dict[str, BusDevices] = {}
    broker: DeviceBroker | None = None
    home_assistant: HomeAssistant | None = None
    sites: dict[str, tuple[str, ...]] = {}  # by each bus whose meter is its connection's: the other buses behind it
    balancing: bool = True


class Wired(msgspec.Struct, frozen=True):
    """A device, with what its driver needs to know of its place in the plan."""

    kind: Kind
    place: int
    device: Device
    size: float  # the MW against which its errors are judged; of a meter, the most that is usual, or 0
    low: float | None = None  # the least and the most that it may be told; a load may also be told nothing
    high: float | None = None
    has_rating: bool = True  # or its size is only the peak of a forecast, which a reading may well pass
    energy: float = 0.0  # of a battery
    room: tuple[float, float] = (0.0, 0.0)  # a battery's own least and most power, whatever its setpoint sets
    charges: tuple[float, float] = (0.0, 1.0)  # and the least and the most charge that the file gives it
    is_sunlit: bool = False  # a generator whose power, unless it is held down, is all that is available
    label: str = ""  # the name that the topology gives its asset

    @property
    def name(self) -> str:
        return "meter" if self.kind == "meter" else f"{self.kind} {self.place + 1}"

    @property
    def rating(self) -> float:
        """In MW, or 0 if it is not known."""
        return self.size * self.has_rating

    @property
    def sets(self) -> Sets | None:
        """What its commands mean, or None for one that is only read."""
        if self.device.sunspec is None:
            return self.device.setpoint and self.device.setpoint.sets
        if self.kind == "meter":
            return None
        return "limit" if self.kind == "generator" else "power"


class SiteSpec(msgspec.Struct, frozen=True):
    """The buses that are behind one connection's meter."""

    bus: str  # that has the connection
    others: tuple[str, ...]
    steers: bool  # its balancer does; otherwise that only keeps the buses' accounts apart
    size: float  # the MW of all its driven devices together
    imports: float | None = None  # the file's narrowest limits, which hold until the bus's status gives its own
    exports: float | None = None


class DriverSpec(msgspec.Struct, frozen=True):
    """What one bus's driver, its bridge to Home Assistant and its emulator are given."""

    bus: str
    wired: tuple[Wired, ...]
    generators: int  # how many the bus has, with the two of any connection
    batteries: tuple[float, ...]  # the MWh that each can hold
    loads: int
    has_connection: bool
    every: float  # of the agreement
    drive: bool = False
    broker: Endpoint | None = None  # where the MQTT devices are; None is the fleet's
    home_assistant: HomeAssistant | None = None
    logs_events: bool = False  # there is no monitor beside it to show them
    site: SiteSpec | None = None  # only where it has a balancer
    demand: float = 0.0  # the file's, until the bus's status gives its own; likewise:
    charge_ranges: tuple[tuple[float, float], ...] = ()  # each battery's least and most, from 0 to 1
    hours_per_second: float = 1 / 3600  # of the site's day, in a fleet second
    tick: float = 0.25  # seconds between two looks at the devices

    @property
    def driver_name(self) -> str:
        return f"driver-{self.bus}"

    @property
    def meters_others(self) -> bool:
        """Whether other buses are behind this bus's meter."""
        return self.site is not None and self.site.bus == self.bus and bool(self.site.others)

    def fits(self, setpoint: BusSetpoint) -> bool:
        """Whether an agreed setpoint has a power for each of this bus's devices."""
        lists = setpoint.outputs, setpoint.limits or setpoint.outputs, setpoint.batteries, setpoint.deferrable
        counts = self.generators, self.generators, len(self.batteries), self.loads
        return all(len(powers or ()) == count for powers, count in zip(lists, counts, strict=True))

    def sharing_an_inverter(self, wired: Wired) -> Wired | None:
        """The battery that is at a generator's own SunSpec address and unit, or the generator at a battery's."""
        place = wired.device.sunspec, wired.device.unit_id
        for other in self.wired if wired.device.sunspec else ():
            is_the_other_half = {wired.kind, other.kind} == {"generator", "battery"}
            if is_the_other_half and (other.device.sunspec, other.device.unit_id) == place:
                return other
        return None


def split_address(text: str) -> tuple[str, int]:
    """`HOST` or `HOST:PORT`. Raises ValueError for anything else, such as a range of addresses."""
    text = text.strip().removeprefix("tcp://")
    if text.count(":") > 1 and not text.startswith("["):  # IPv6 with no port
        text = f"[{text}]"
    try:
        parts = urlsplit(f"//{text}")
        host, port = parts.hostname or "", parts.port
        host.encode("idna")
    except ValueError:
        host, port = "", None
    if not host or port == 0 or not text.isprintable() or any(sign in text for sign in " /@?#*,\\"):
        raise ValueError("write one device's address, as HOST or HOST:PORT")
    return host, port or MODBUS_PORT


def join_address(host: str, port: int) -> str:
    """The `HOST:PORT` that `split_address` reads."""
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
