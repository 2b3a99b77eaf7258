"""What a user's own law takes over from the law that it extends, and which laws can be neighbours."""

import functools
import inspect
import logging
from collections.abc import Mapping
from typing import Any

import msgspec

from ...nodes.dispatch.laws import Law
from ...nodes.framework.text import quoted
from ..model.topology import Topology

_log = logging.getLogger("gridfleet.launcher")


def taken_by(kind: type[Law], parameters: Mapping[str, Any], *, tuned: bool) -> dict[str, Any]:
    """Those of another law's parameters that this class's constructor takes, by name or through `**parameters`.

    A default that a user's class has of its own is the user's choice, so no `tuned` value replaces it.
    """
    taken: dict[str, Any] = {}
    left = dict(parameters)
    for ancestor in kind.__mro__:
        if "__init__" not in vars(ancestor):
            continue
        is_ours = ancestor.__module__.startswith(Law.__module__.rpartition(".")[0])
        arguments = inspect.signature(vars(ancestor)["__init__"]).parameters
        for name in [name for name in left if name in arguments]:
            value = left.pop(name)
            if is_ours or not tuned or arguments[name].default in (None, inspect.Parameter.empty):
                taken[name] = value
        if ancestor is Law or not any(each.kind is each.VAR_KEYWORD for each in arguments.values()):
            break
    if left and tuned:
        _warn_once(kind.__name__, tuple(left))
    return taken


@functools.cache
def _warn_once(law: str, untuned: tuple[str, ...]) -> None:
    fix = "let its __init__ take **parameters, and pass them on"
    _log.warning("%s is not tuned in full, since it takes no %s; %s", law, ", ".join(untuned), fix)


def require_one_language(topology: Topology, kinds: Mapping[str, type[Law] | None]) -> None:
    """Raises ValueError for neighbours that would drop each other's messages. `kinds` has each bus's law, if known."""
    for first, second in topology.edges:
        one, other = kinds.get(first), kinds.get(second)
        if one and other and one is not other and _fields(one) != _fields(other):
            raise ValueError(
                f"bus {quoted(first)} runs {one.__name__} and its neighbour {quoted(second)} runs {other.__name__}, "
                "which cannot read each other's messages; let one law extend the other, or give both one message_type"
            )


def _fields(kind: type[Law]) -> set[str]:
    return {field.encode_name for field in msgspec.structs.fields(kind.message_type)}
