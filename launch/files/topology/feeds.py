"""A series that a node renews, `{feed: …}` or `{learned: …}`, as a topology file writes it."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from ....nodes.feeds.origin import Origin


def renewed_fields(
    origin: Origin,
    values: Sequence[float | None],
    written: Callable[[Sequence[float | None]], Any],
    folder: Path | None,
) -> dict[str, Any]:
    """`written` gives a plain series' form. A token's file is named relative to `folder`, or else by its name alone."""
    feed = origin.feed
    if feed is None:
        return {"learned": written(values)}
    fields: dict[str, Any] = {"feed": feed.provider, **feed.keys}
    if feed.url:
        fields["url"] = feed.url
    if feed.token_file:
        fields["token_file"] = os.path.relpath(feed.token_file, folder or os.path.dirname(feed.token_file))
    if feed.token_env:
        fields["token_env"] = feed.token_env
    if feed.times != 1:
        fields["times"] = feed.times
    if feed.plus:
        fields["plus"] = feed.plus
    if feed.fallback:
        fields["fallback"] = written(feed.fallback)
    return fields
