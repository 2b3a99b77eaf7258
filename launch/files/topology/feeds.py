"""A series that a node renews, `{feed: …}` or `{learned: …}`, as a topology file has it."""

import os
import re
import urllib.parse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ....nodes.dispatch.model.units import MEGAWATTS
from ....nodes.feeds.origin import Origin
from ....nodes.feeds.spec import Feed
from ....nodes.framework.text import quoted, suggest
from ..syntax.tree import Item
from ..syntax.values import Fields, Values, normal_key

if TYPE_CHECKING:
    from ....nodes.feeds.provider import Key, Provider

_COMMON_KEYS = ("feed", "url", "token_file", "token_env", "times", "plus", "fallback")


def read_feed(values: Values, item: Item, what: str, *, is_price: bool) -> tuple[Feed, Fields] | None:
    """The feed, less `times`, `plus` and `fallback`, and its fields. None if it names no provider that will do."""
    from ....nodes.feeds.providers import PROVIDERS

    given = values.fields(item, what, None)
    name = normal_key(given["feed"].text or "").replace("_", "-").replace(".", "-") if "feed" in given else ""
    name = name.replace("entso-e", "entsoe")
    if name not in PROVIDERS:
        values.fault(item, f"{what}: there is no feed {quoted(name)}; {suggest(name, PROVIDERS)}")
        return None
    provider = PROVIDERS[name]
    if provider.quantity not in (None, "price" if is_price else "power"):
        values.fault(item, f"{what} cannot come from {name}, which gives a {provider.quantity}")
        return None
    if "token" in given:
        values.fault(item, f"{what}: a token would be copied with this file; give `token_file` or `token_env`")
        return None
    fields = values.fields(item, f"the {name} feed", (*_COMMON_KEYS, *provider.keys))
    keys: dict[str, Any] = {}
    for key, kind in provider.keys.items():
        if key in fields:
            keys[key] = _read_key(values, fields[key], key, kind)
        elif kind.required:
            values.fault(item, f"{what}: the {name} feed needs `{key}`, such as {kind.example}")
    if provider.url is None and "url" not in fields:
        values.fault(item, f"{what}: the {name} feed needs `url`, such as http://homeassistant.local:8123")
    url = _read_url(values, fields["url"]) if "url" in fields else None
    return Feed(name, keys, url, *_read_token_place(values, item, fields, provider)), fields


def _read_key(values: Values, item: Item, name: str, key: "Key") -> Any:
    if key.kind == "power":
        if (item.text or "").strip()[-1:].isdigit():
            values.fault(item, f"{name} needs its unit, such as {key.example}")
        item = item.with_text(re.sub(r"(?<=W)p$", "", item.text.strip())) if item.text else item
        return values.number(item, name, MEGAWATTS, key.low, key.high)
    if key.kind == "share":
        return values.share(item, name, key.low, key.high)
    if key.kind == "number":
        return values.number(item, f"{name}, such as {key.example}", {"°": 1.0}, key.low, key.high)
    listed = item.items if key.kind == "texts" and item.items else [item]
    texts = [values.text(each, name) or "" for each in listed]
    for text in texts:
        if not re.fullmatch(key.pattern, text, re.ASCII):
            values.fault(item, f"{quoted(text)} will not do for {name}; write one such as {key.example}")
    return texts if key.kind == "texts" else texts[0]


def _read_url(values: Values, item: Item) -> str:
    """It is never quoted in a fault, since it may hold a secret."""
    url = values.text(item, "url") or ""
    try:
        parts = urllib.parse.urlsplit(url)
        is_sound = parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        is_sound = False
    if not is_sound or re.search(r"[@?#\s]", url):
        values.fault(item, "a url is a scheme and a host, like http://homeassistant.local:8123, with no login or query")
    return url


def _read_token_place(
    values: Values, item: Item, fields: Fields, provider: "Provider"
) -> tuple[str | None, str | None]:
    """The file, with its whole path, or the variable. Neither is read until the feed is asked."""
    file, variable = (values.text(fields[key], key) if key in fields else None for key in ("token_file", "token_env"))
    if file and variable:
        values.fault(item, "this feed has both `token_file` and `token_env`; remove one")
    if not file and not variable and provider.token == "needed":
        values.fault(item, f"{provider.title} needs a token; give `token_file`, or name a variable in `token_env`")
    if variable and not re.fullmatch(r"[A-Za-z_]\w{0,63}", variable, re.ASCII):
        values.fault(fields["token_env"], "token_env is the name of a variable, like TIBBER_TOKEN, and not the token")
    if file:
        file = os.path.abspath(Path(item.file).parent / os.path.expanduser(file))
    return file, variable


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
    if "peak" in fields:
        fields["peak"] = f"{fields['peak']!r} MW"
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
