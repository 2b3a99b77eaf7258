"""What a ledger's node is given."""

import msgspec

from ..dispatch.model.horizon import Horizon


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
    has_meter: bool = False  # at its bus's connection. With none it keeps no books, and only learns
    others: tuple[str, ...] = ()  # the buses behind that meter
    learned: tuple[Learned, ...] = ()
    is_emulated: bool = False
