"""A bus's settings as commands see them: read, changed, saved, and kept private where asked."""

from collections.abc import Callable
from typing import Any

import msgspec

from ..dispatch.laws.law import Law
from ..dispatch.model.deferrable import clock_text
from ..dispatch.model.generator import Generator
from ..dispatch.model.lines import by_neighbour, edge_limit
from ..framework.parsing import Refused
from .changes import change
from .data import GENERATOR_SETTINGS, BusData
from .forecasts import present_need

_SECRETS = ("demand", "generator", "limit", "stored", "battery", "buy", "sell", "deferrable", *GENERATOR_SETTINGS)


def _changes_a_generator(setting: str) -> bool:
    return setting.partition("/")[0] in ("generator", "buy", "sell", *GENERATOR_SETTINGS)


def _ignore(setting: str) -> None:
    pass


class BusSettings:
    def __init__(
        self,
        data: BusData,
        law: Law,
        objection: Callable[[Generator], str | None],
        private: bool,
        on_change: Callable[[BusData], None],
    ) -> None:
        """`objection` says why the fleet's law cannot take a generator. `on_change` is given the data as it was."""
        self.data = self._initial = data
        self._law = law
        self._objection = objection
        self._private = private
        self._on_change = on_change
        self.on_command: Callable[[str], None] = _ignore  # is told which setting is about to change

    def read(self) -> dict[str, Any]:
        data = self.data
        values: dict[str, Any] = {"online": data.online, "period": data.period, "gain": self._law.gain}
        if not self._private:
            values["demand"] = data.demand
            for number, generator in enumerate(data.generators, 1):
                prefix = f"generator/{number}/" if len(data.generators) > 1 else ""
                values |= {prefix + key: getattr(generator, key) for key in GENERATOR_SETTINGS}
            batteries = data.day.batteries if data.day else ()
            for number, battery in enumerate(batteries, 1):
                values[f"battery/{number}/stored" if len(batteries) > 1 else "stored"] = battery.initial
            if data.sell is not None:
                imported = list(data.generators)[-2]
                values |= {"buy": imported.cost.linear, "sell": data.sell[0]}
            for number, load in enumerate(data.day.deferrable if data.day else (), 1):
                assert data.day
                values[f"deferrable/{number}/energy"] = present_need(load, data.day)[1]
                values[f"deferrable/{number}/by"] = clock_text(load.by)
            values |= {f"limit/{name}": edge_limit(lines) for name, lines in by_neighbour(data.id, data.lines).items()}
        return values | {f"link/{name}": name in data.neighbours for name in data.neighbours + data.cut}

    def write(self, name: str, value: Any) -> Any:
        secret = self._private and name.partition("/")[0] in _SECRETS
        try:
            data, new = change(msgspec.structs.replace(self.data, gain=self._law.gain), name, value)
            for _, generator in data.every_generator() if _changes_a_generator(name) else ():
                if why := self._objection(generator):
                    raise Refused(f"this fleet's law cannot take that generator: {why}; use --law exact")
        except Refused:
            if secret:  # the reason would quote a limit or a cost
                raise Refused(f"{name} was not a valid change; the reason is private to the bus") from None
            raise
        if name != "gain":  # the law's own was lent only so that a percentage could apply to it
            data = msgspec.structs.replace(data, gain=self.data.gain)
        self.on_command(name)
        self.become(data)
        return None if secret else new

    def dump(self) -> dict[str, Any]:
        """The fields that differ from the bus's file."""
        now = msgspec.structs.asdict(self.data)
        before = msgspec.structs.asdict(self._initial)
        return {key: value for key, value in now.items() if value != before[key]}

    def load(self, changes: dict[str, Any]) -> None:
        self.become(msgspec.convert(msgspec.to_builtins(self._initial) | changes, BusData))

    def become(self, data: BusData) -> None:
        """Take new data, and tell the bus."""
        before = self.data
        self.data = data
        self._on_change(before)
