"""A bus's answers to `get` and `set`, which keep its data private where asked. All of it is pure."""

from typing import Any, cast

import msgspec

from ..dispatch.model.connection import Connection
from ..dispatch.model.deferrable import clock_text
from ..framework.parsing import Refused, scaled
from .changes import Objection, change, negated
from .data import BusData
from .setting import Setting
from .setting_values import every_setting, value_of


def shown_settings(bus: BusData, gain: float | None, *, private: bool) -> dict[str, Any]:
    """The answer to `get`. `gain` is the law's own."""
    shown: dict[str, Any] = {}
    for setting in every_setting(bus):
        if private and setting.is_private:
            continue
        value = value_of(bus, setting).now
        for name in _names(bus, setting):
            shown[name] = clock_text(value) if setting.key == "by" else _rounded(value)
    if bus.connection and not private:
        imported, exported = Connection.of(bus.generators)
        shown |= {"import": _rounded(imported.max), "export": _rounded(negated(exported.min))}
        for place in bus.connection:
            shown[str(Setting.of_asset("generator", place, "cost"))] = bus.generators[place].cost
    return shown | {"gain": gain}


def _names(bus: BusData, setting: Setting) -> list[str]:
    """A bus's only generator or battery needs no number. Beside a connection, a generator is shown both ways."""
    if setting.kind in (None, "deferrable"):
        return [str(setting)]
    if bus.count(setting.kind) == 1:
        return [setting.key]
    if setting.kind == "generator" and setting.place == 0 and len(bus.own_generators) == 1:
        return [setting.key, str(setting)]
    return [str(setting)]


def commanded(
    bus: BusData, name: str, value: Any, gain: float | None, objection: Objection, *, private: bool
) -> tuple[BusData, Any]:
    """The bus after a command, and what the reply may show. Raises Refused.

    `gain` is the law's own, to which a percentage applies.
    """
    setting = Setting.parse(name)
    if setting.key == "gain":
        bus = msgspec.structs.replace(bus, gain=gain)
    secret = private and setting.is_private
    try:
        bus, reply = change(bus, name, value, objection)
    except Refused:
        if secret:  # the reason would quote a limit or a cost
            raise Refused(f"{name} was not a valid change; the reason is private to the bus") from None
        raise
    return bus, None if secret else _rounded(reply)


def _rounded(value: Any) -> Any:
    """4.2 kW is 0.0042 MW to a reader, whatever its nearest binary fraction."""
    if isinstance(value, list):
        return list(map(_rounded, cast(list[Any], value)))
    return scaled(value) if isinstance(value, float) else value
