"""What a ledger's node is given."""

import msgspec

from ..bus.messages import AssetKind
from ..dispatch.model.horizon import Horizon


class MeteredAsset(msgspec.Struct, frozen=True):
    """A generator, battery or deferrable load that has a device."""

    bus: str
    kind: AssetKind
    place: int
    is_sunlit: bool = False

    @property
    def device(self) -> str:
        """As its driver names it."""
        return f"{self.kind} {self.place + 1}"

    @property
    def key(self) -> str:
        """As the ledger names it, such as `house/battery/1`."""
        return f"{self.bus}/{self.kind}/{self.place + 1}"


class Learned(msgspec.Struct, frozen=True):
    """A series that is written `{learned: ...}`."""

    generator: int | None  # the place of the generator whose max it is; None for the demand
    seed: tuple[tuple[float, float], ...] = ()  # from a table of history: each interval's start, and its MW

    @property
    def setting(self) -> str:
        return "demand" if self.generator is None else f"generator/{self.generator + 1}/max"


class LedgerSpec(msgspec.Struct, frozen=True):
    bus: str
    horizon: Horizon
    assets: tuple[MeteredAsset, ...] = ()  # its bus's, and those of any others behind its meter
    has_meter: bool = False  # at its bus's connection. With none it keeps no books, and only learns
    learned: tuple[Learned, ...] = ()
    is_emulated: bool = False
