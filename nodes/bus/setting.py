"""The name of a bus's setting, such as `demand`, `generator/2/max` or `link/north`, taken apart once."""

from typing import NamedTuple

from ..framework.parsing import Refused
from ..framework.text import quoted, suggest
from .data import BusData, check_id
from .messages import AssetKind

GENERATOR_KEYS = ("min", "max", "cost", "loss")
CONNECTION_KEYS = ("buy", "sell", "import", "export")
EDGE_KEYS = ("link", "limit")
_BUS_KEYS = ("demand", "online", "period", "gain")
ASSET_KEYS: dict[AssetKind, tuple[str, ...]] = {
    "generator": GENERATOR_KEYS,
    "battery": ("stored", "min_energy"),
    "deferrable": ("energy", "by"),
}
_PUBLIC_KEYS = ("online", "period", "gain", "link")  # all that a bus tells of under `telemetry: price`
_NOUNS: dict[AssetKind, tuple[str, str]] = {
    "generator": ("generator", "generators"),
    "battery": ("battery", "batteries"),
    "deferrable": ("deferrable load", "deferrable loads"),
}
_SUGGESTIONS = (
    *_BUS_KEYS,
    *GENERATOR_KEYS,
    "stored",
    *CONNECTION_KEYS,
    "min_energy",
    "deferrable/<n>/energy",
    "deferrable/<n>/by",
    "link/<neighbour>",
    "limit/<neighbour>",
)


class Setting(NamedTuple):
    """`target` is an asset's number or name, or for an edge the neighbour's id. It is empty for a bus's only asset."""

    key: str  # such as `max`
    kind: AssetKind | None = None
    target: str = ""

    @classmethod
    def parse(cls, name: str) -> "Setting":
        """Raises Refused if no bus has such a setting."""
        if name in _BUS_KEYS or name in CONNECTION_KEYS:
            return cls(name)
        group, _, rest = name.partition("/")
        if group in EDGE_KEYS and rest:
            return cls(group, target=check_id(rest))
        for kind, keys in ASSET_KEYS.items():
            if name in keys and kind != "deferrable":
                return cls(name, kind)
            if group == kind:
                target, _, key = rest.rpartition("/")
                if not target or key not in keys:
                    raise Refused(f"write {' or '.join(f'{kind}/<n>/{each}' for each in keys)}, with n from 1")
                return cls(key, kind, target)
        raise Refused(f"no setting {quoted(name)}; {suggest(name, _SUGGESTIONS)}")

    @classmethod
    def of_asset(cls, kind: AssetKind, place: int, key: str) -> "Setting":
        return cls(key, kind, str(place + 1))

    def __str__(self) -> str:
        if not self.target:
            return self.key
        if self.kind:
            return f"{self.kind}/{self.target}/{self.key}"
        return f"{self.key}/{self.target}"

    @property
    def place(self) -> int:
        """Of its asset among those of that kind, from 0. The setting must have come from `on`."""
        return int(self.target) - 1

    @property
    def is_private(self) -> bool:
        """Whether its value would tell of the bus's demand, costs or limits."""
        return self.key not in _PUBLIC_KEYS

    def on(self, bus: BusData) -> "Setting":
        """The one form in which this bus holds it. Raises Refused if the bus has no such setting.

        An asset goes by its number. `import` is the max of one generator, and `export` the negated min of another.
        """
        if self.kind:
            return Setting.of_asset(self.kind, _place(bus, self.kind, self), self.key)
        if self.key not in CONNECTION_KEYS:
            return self
        if bus.connection is None:
            raise Refused(f"bus {bus.id} has no connection; for a generator, set its cost, min or max")
        if self.key == "import":
            return Setting.of_asset("generator", bus.connection.imported, "max")
        if self.key == "export":
            return Setting.of_asset("generator", bus.connection.exported, "min")
        return self


def _place(bus: BusData, kind: AssetKind, setting: Setting) -> int:
    count = bus.count(kind)
    singular, plural = _NOUNS[kind]
    if not count:
        raise Refused(f"bus {bus.id} has no {singular}")
    if not setting.target:
        own = len(bus.own_generators) if kind == "generator" else count
        if not own:
            raise Refused(f"bus {bus.id} has no generator; for its connection, set import, export, buy or sell")
        if own > 1:
            raise Refused(f"bus {bus.id} has {own} {plural}; write {kind}/<n>/{setting.key}, with n from 1")
        return 0
    if setting.target in map(str, range(1, count + 1)):
        return setting.place
    names = bus.names.get(kind, ())
    if setting.target in names:
        return names.index(setting.target)
    or_names = "".join(f" or {quoted(name)}" for name in names if name)
    raise Refused(f"write {kind}/<n>/{setting.key}, with n from 1 to {count}{or_names}")
