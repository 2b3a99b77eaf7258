"""A feed as a topology describes it. It holds the place of a token, and never the token."""

from typing import Any, Literal

import msgspec


class Feed(msgspec.Struct, frozen=True, omit_defaults=True):
    provider: str
    keys: dict[str, Any] = {}  # the provider's own, such as `country`; powers are in MW
    url: str | None = None  # in place of the provider's scheme and host
    token_file: str | None = None
    token_env: str | None = None
    times: float = 1.0
    plus: float = 0.0
    fallback: tuple[float | None, ...] = ()  # a series from the horizon's first interval, with None for no limit
    currency: str = ""  # that the topology's other costs name
    record: "Record | None" = None  # if it has been asked already


class Record(msgspec.Struct, frozen=True, omit_defaults=True):
    """What a provider has sent for one request, and when it was asked. The state folder keeps it."""

    spans: tuple[tuple[float, float, float], ...] = ()  # in MW or per MWh, before `times` and `plus`
    quantity: Literal["price", "power"] | None = None
    currency: str = ""
    requests: tuple[float, ...] = ()  # the instants of the last day's, for the provider's limits
    failures: int = 0  # in a row
    error: str | None = None  # of the last asking
    retry_at: float = 0.0  # the provider has said not to ask before this instant

    @property
    def asked(self) -> float:
        return self.requests[-1] if self.requests else 0.0


class FedSeries(msgspec.Struct, frozen=True, omit_defaults=True):
    bus: str
    setting: str
    feed: Feed
    other_terms: dict[str, Any] = {}  # of a generator's cost, which a command replaces whole

    @property
    def name(self) -> str:
        return f"{self.bus}/{self.setting}"

    @property
    def quantity(self) -> Literal["price", "power"]:
        return "price" if self.setting.endswith(("buy", "sell", "cost")) else "power"
