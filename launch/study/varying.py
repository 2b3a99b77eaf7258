"""The values that a study varies, as people type them, and their combinations."""

import itertools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any, cast

from ...nodes.framework.text import quoted

MAX_RUNS = 100_000

_NUMBER = r"[+-]?(?:\d+(?:\.\d+)?|\.\d+)(?:[eE][+-]?\d{1,2})?"
_RANGE = re.compile(rf"({_NUMBER})\.\.({_NUMBER})(?:\.\.({_NUMBER}))?")


def parse_vary(texts: Sequence[str]) -> dict[str, list[object]]:
    """Read options such as `gain=10,20`, `seed=0..9` and `loss=0..0.5..0.1`. Raises ValueError.

    A range includes both ends, and its third part is its step. A value that is no number, true or false stays text.
    """
    vary: dict[str, list[object]] = {}
    for text in texts:
        key, equals, listed = (part.strip() for part in text.partition("="))
        items = [item.strip() for item in listed.split(",")]
        if not key or not equals or not all(items):
            raise ValueError(f"--vary {quoted(text)} needs a name and its values, such as gain=10,20 or seed=0..9")
        if key in vary:
            raise ValueError(f"--vary names {quoted(key)} twice; list all its values once, with commas between them")
        vary[key] = [value for item in items for value in _values(item)]
    return vary


def _values(item: str) -> Sequence[object]:
    if re.fullmatch(_NUMBER, item):
        return [_number(Decimal(item), whole=_is_whole(item))]
    if item.lower() in ("true", "false"):
        return [item.lower() == "true"]
    ends = _RANGE.fullmatch(item)
    if ends:
        return _range(item, ends[1], ends[2], ends[3])
    if re.match(rf"{_NUMBER}[^./]*\.\.", item):
        raise ValueError(f"the range {quoted(item)} needs bare numbers, such as 0..9, or 0..0.5..0.1 with a step")
    return [item]


def _range(item: str, first: str, last: str, step: str | None) -> list[float]:
    """Decimal arithmetic keeps the third value of 0.1..1..0.1 at 0.3."""
    if step is None and not (_is_whole(first) and _is_whole(last)):
        raise ValueError(f"the range {quoted(item)} needs a step as its third part, such as 0..0.5..0.1")
    step = step or "1"
    if Decimal(step) <= 0 or Decimal(last) < Decimal(first):
        raise ValueError(f"the range {quoted(item)} is empty; write it as lowest..highest..step")
    count = int((Decimal(last) - Decimal(first)) / Decimal(step)) + 1
    if count > MAX_RUNS:
        raise ValueError(f"the range {quoted(item)} has more than {MAX_RUNS:,} values; give it a longer step")
    whole = _is_whole(first) and _is_whole(step)
    return [_number(Decimal(first) + n * Decimal(step), whole=whole) for n in range(count)]


def _is_whole(number: str) -> bool:
    return number.lstrip("+-").isdigit()


def _number(value: Decimal, *, whole: bool) -> float:
    return int(value) if whole else float(value)


def combinations(vary: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Every way to choose one value for each key, with the last key changing fastest. Raises ValueError."""
    if not isinstance(cast(object, vary), Mapping):
        raise ValueError("`vary` maps each name to its values, such as {'gain': [10, 20]}")
    choices = {key: _listed(key, values) for key, values in vary.items()}
    if math.prod(map(len, choices.values())) > MAX_RUNS:
        raise ValueError(f"that makes more than {MAX_RUNS:,} runs; vary fewer values")
    return [dict(zip(choices, chosen, strict=True)) for chosen in itertools.product(*choices.values())]


def _listed(key: str, values: Any) -> list[Any]:
    """A lone value stands for a list of one, and numpy's numbers become Python's."""
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        return [values]
    listed = list(itertools.islice(cast(Iterable[Any], values), MAX_RUNS + 1))
    if not listed:
        raise ValueError(f"{quoted(key)} has no values to vary; give at least one")
    return [value.item() if getattr(value, "shape", None) == () else value for value in listed]
