"""A feed as a topology describes it. It holds the place of a token, and never the token."""

from typing import Any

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
