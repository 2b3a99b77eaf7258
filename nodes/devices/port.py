"""How a driver reaches one device, whatever it speaks. No call ever waits. Times are those of `HostTime`."""

from abc import ABC, abstractmethod
from typing import NamedTuple


class Measurement(NamedTuple):
    """Power is in MW, with the signs of `DeviceState`. None is what the device does not report."""

    at: float
    power: float | None = None
    charge: float | None = None  # from 0 to 1
    asleep: bool = False
    shared: bool = False  # the power is not this device's alone, so only the bus's total can be trusted
    connected: bool = True  # of a load: it is plugged in
    charge_at: float | None = None  # where the charge was not measured `at` the same time
    rating: float = 0.0  # as the device itself gives it
    # Ports leave these to `plausibility/`.
    doubt: str = ""  # why the rest of it is not believed
    unsure: bool = False  # of a meter: its power may be from before the devices moved, or is being tested


class Port(ABC):
    writes = 0  # messages or requests that changed the device
    silence = "nothing has been heard from it yet"  # why there is no measurement
    refusal = ""  # what is known against the last write
    patience_at_start = 0.0  # seconds for which no measurement is no news

    @abstractmethod
    def measure(self, now: float) -> Measurement | None:
        """The newest, or None if there is none that is fresh."""

    @abstractmethod
    def command(self, power: float, *, insist: bool = False) -> None:
        """Set the revert timer, and then this many MW. `insist` follows a command that had no effect."""

    @abstractmethod
    def release(self) -> None:
        """Hand the device back to its own control."""

    @property
    @abstractmethod
    def renewal(self) -> float | None:
        """The seconds after which a command must be written again, if it must."""

    @property
    @abstractmethod
    def has_timer(self) -> bool | None:
        """Whether the device gives up a command by itself, or None while that is not known."""

    def take_doubt(self) -> bool:
        """Whether the device may have missed or forgotten its last write, since this was last asked."""
        return False

    def close(self) -> None:  # noqa: B027 - few have anything to end
        """Stop reading. What was written goes out first."""
