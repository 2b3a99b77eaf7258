"""Numbers out of devices' payloads, and into them. A path or a payload is only ever text, and is never evaluated."""

import json
import math
import re
from typing import Any, cast

from ...dispatch.model.units import MEGAWATT_HOURS, MEGAWATTS
from ...framework.text import quoted
from ..specs import PLACEHOLDER, MqttSetpoint

PERCENT = {"%": 0.01}
SCALES = MEGAWATTS | MEGAWATT_HOURS | PERCENT

_NAMED_KEYS = 8
_NO_READING = ("", "null", "none", "unknown", "unavailable")
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


class NotThere(LookupError):
    """A payload says nothing of a path, so it is no update. The message says what it does hold."""


def steps_of(path: str) -> list[str]:
    """`ENERGY.Power[0]` and `ENERGY.Power.0` are the same, and a key may be in quotes."""
    return [step.strip('"') for step in re.sub(r"\[([0-9]+)\]", r".\1", path).removeprefix(".").split(".")]


def value_at(payload: bytes, path: str | None) -> Any:
    """What is at a dotted path in a JSON payload, or with no path its text. Raises NotThere."""
    text = payload.decode(errors="replace").strip()
    if path is None or not text:
        return text
    try:
        value: Any = json.loads(text)
    except (ValueError, RecursionError):
        raise NotThere(f"its payload {quoted(text)} is not JSON, so it has no {quoted(path)}") from None
    steps = steps_of(path)
    while steps and value is not None:
        value, steps = _descend(value, steps)
    return value


def _descend(value: Any, steps: list[str]) -> tuple[Any, list[str]]:
    """One level down. A key may itself hold dots, as a meter's `1.8.0` does."""
    if isinstance(value, list) and steps[0].isascii() and steps[0].isdigit():
        items = cast(list[Any], value)
        if int(steps[0]) < len(items):
            return items[int(steps[0])], steps[1:]
    keys = cast(dict[str, Any], value) if isinstance(value, dict) else {}
    for count in range(1, len(steps) + 1):
        if (key := ".".join(steps[:count])) in keys:
            return keys[key], steps[count:]
    found = ", ".join(map(quoted, list(keys)[:_NAMED_KEYS])) or "no keys"
    raise NotThere(f"its payload has no {quoted(steps[0])}, but {found}")


def number_at(payload: bytes, path: str | None) -> float | None:
    """None where the device says that it has no reading. Raises NotThere where it says nothing of it."""
    value = value_at(payload, path)
    if value is None:
        return None
    if isinstance(value, bool | list | dict):
        raise NotThere(f"{quoted(path)} holds {quoted(json.dumps(value))}, and not a number; make the path longer")
    text = str(value).strip().strip('"')
    if text.lower() in _NO_READING or text.lower().lstrip("+-") in ("nan", "inf", "infinity"):
        return None
    if not _NUMBER.fullmatch(text):
        raise NotThere(f"{quoted(text)} is not a number" + "; give a `path` to one" * text.startswith(("{", "[")))
    return float(text) if math.isfinite(float(text)) else None


def payload_for(setpoint: MqttSetpoint, power: float) -> str:
    """For this many MW, with the device's own sign. It is rounded towards zero, so never past a rating."""
    if power == 0 and setpoint.stop is not None:
        return setpoint.stop
    scale = _scale_of(setpoint)
    decimals = setpoint.decimals
    if decimals is None:  # whole amperes, or whole watts
        decimals = 0 if setpoint.ampere else max(round(math.log10(scale * 1e6)), 0)
    number = math.trunc(round(power / scale * 10.0**decimals, 6)) / 10.0**decimals
    return setpoint.payload.replace(PLACEHOLDER, f"{number + 0.0:.{max(decimals, 0)}f}")


def power_in(setpoint: MqttSetpoint, payload: str) -> float | None:
    """The MW that `payload_for` wrote, or None for any other payload."""
    if payload == setpoint.stop:
        return 0.0
    before, _, after = setpoint.payload.partition(PLACEHOLDER)
    number = payload.removeprefix(before).removesuffix(after)
    fits = before + number + after == payload and _NUMBER.fullmatch(number)
    return float(number) * _scale_of(setpoint) if fits else None


def _scale_of(setpoint: MqttSetpoint) -> float:
    return setpoint.ampere or MEGAWATTS[setpoint.unit]
