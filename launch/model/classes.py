"""A user's own laws and nodes, from the names that a topology gives them. Only this file runs their code."""

import importlib
import importlib.util
import os
import sys
import traceback
from typing import Any, TypeVar

from ...nodes.dispatch.laws import Law
from .topology import LawSpec

T = TypeVar("T")


class CannotLoad(ValueError):
    pass


def law_class(law: LawSpec) -> type[Law]:
    return law.kind or law.given or load_class(law.source or law.name, Law)


def load_class(source: str, base: type[T]) -> type[T]:
    place, _, name = source.rpartition(":")
    try:
        kind = getattr(_import(place), name, None)
    except Exception as error:
        raise CannotLoad(f"cannot load {source}: {explain(error)}") from error
    if not (isinstance(kind, type) and issubclass(kind, base)):
        raise CannotLoad(f"{place} has no class {name} that extends {base.__name__}")
    return kind


def instance(kind: type[T], source: str, parameters: dict[str, Any]) -> T:
    try:
        return kind(**parameters)
    except Exception as error:
        raise CannotLoad(f"cannot load {source}: {explain(error)}") from error


def explain(error: Exception) -> str:
    """An error in a user's code, with the line of theirs that raised it."""
    own = os.path.dirname(os.path.dirname(os.path.dirname(os.path.abspath(__file__))))
    ours = tuple(os.path.join(own, folder, "") for folder in ("broker", "nodes"))
    frames = [
        f for f in traceback.extract_tb(error.__traceback__)[1:] if not f.filename.startswith((*ours, "<", __file__))
    ]
    place = f" ({frames[-1].filename}:{frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{place}"


def _import(place: str) -> object:
    if not place.endswith(".py"):
        return importlib.import_module(place)
    # The time is in the name, so that a notebook sees an edit.
    key = f"gridfleet_user_{abs(hash((place, os.stat(place).st_mtime_ns)))}"
    if key not in sys.modules:
        if (folder := os.path.dirname(place)) not in sys.path:
            sys.path.append(folder)
        spec = importlib.util.spec_from_file_location(key, place)
        assert spec and spec.loader
        module = sys.modules[key] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules[key]
            raise
    return sys.modules[key]
