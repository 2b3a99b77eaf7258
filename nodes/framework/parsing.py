"""A command's payload as a value: JSON or bare text, numbers with units, percentages and flags."""

import math
import re
from collections.abc import Mapping
from typing import Annotated, Any

import msgspec

from .pubsub import BAD_PAYLOAD, decoder
from .text import parse_number, quoted

MAX_COMMAND = 32 * 1024  # bytes


class Refused(ValueError):
    """Raise this to refuse a setting or a request. Its text goes back to the sender."""


class Command(msgspec.Struct, forbid_unknown_fields=True):
    value: Any = None
    id: Annotated[str, msgspec.Meta(max_length=128)] | int | None = None


def is_relative(value: object) -> bool:
    return isinstance(value, str) and re.fullmatch(r"\s*[-+−].*%\s*", value, re.DOTALL) is not None


def to_number(value: object, current: float | None, units: Mapping[str, float] | None = None) -> float:
    """A plain number is absolute, and a signed percentage changes `current`."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise Refused("expected a number such as 75.4, or a change such as -20%")
    text = str(value).strip()
    try:
        if not text.endswith("%"):
            return parse_number(text, units)
        percent = parse_number(text[:-1])
    except ValueError as error:
        raise Refused(str(error)) from None
    if not is_relative(text):
        raise Refused(f"{quoted(text)} is ambiguous; write +{percent:g}% or {percent - 100:+g}% for a change")
    if current is None or not math.isfinite(current * percent):
        raise Refused("there is no finite value to take a percentage of; give a number")
    return scaled(current, factor_of(text))


def factor_of(percentage: str) -> float:
    """What a signed percentage multiplies by: 0.8 for `-20%`."""
    return 1 + parse_number(percentage.strip()[:-1]) / 100


def scaled(value: float, factor: float = 1.0) -> float:
    """Their product, without the noise that binary fractions leave in its last digits."""
    return float(f"{value * factor:.15g}")


def to_flag(value: object) -> bool:
    word = str(value).strip().lower()
    if word not in ("true", "false", "1", "0", "on", "off", "yes", "no"):
        raise Refused(f"expected true or false, not {quoted(value)}")
    return word in ("true", "1", "on", "yes")


def parse_command(payload: bytes) -> Command:
    if len(payload) > MAX_COMMAND:
        raise Refused(f"a command may have {MAX_COMMAND} bytes at most")
    try:
        text = payload.decode("utf-8-sig").strip()
    except UnicodeDecodeError:
        raise Refused("the payload is not UTF-8 text") from None
    if text.count("[") + text.count("{") > 500:
        raise Refused("the payload has too many lists or objects")
    try:
        value = decoder(Any)(text.encode())
    except BAD_PAYLOAD:
        if text.startswith(("{", "[")):
            raise Refused('the payload is not valid JSON; write it like {"value": 75.4}') from None
        return Command(text)
    if not isinstance(value, dict) or not ("value" in value or "id" in value):
        return Command(value)
    try:
        return msgspec.convert(value, Command)
    except msgspec.ValidationError as error:
        raise Refused(f'expected {{"value": …, "id": "…"}}: {error}') from None
