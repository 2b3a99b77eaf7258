"""Which devices have lately given way to the connection's limits, for the `limited` event."""

from collections.abc import Mapping

from ...dispatch.model.units import megawatts
from ..messages import MAX_WORDS
from .messages import Connection
from .observer import Key

_SHOWN = 60.0  # seconds for which a device still counts as held back, so that each cloud is no event


class HeldBack:
    def __init__(self) -> None:
        self._against_import: dict[Key, float] = {}  # when each last was
        self._against_export: dict[Key, float] = {}

    def add(self, now: float, key: Key, *, against_import: bool) -> None:
        held = self._against_import if against_import else self._against_export
        held[key] = now

    def in_words(self, now: float, names: Mapping[Key, str], connection: Connection) -> str:
        """`names` has each device that is steered now."""
        export_cause = f"the export limit of {megawatts(connection.exports or 0.0)}"
        if connection.pays_to_export:
            export_cause = "the negative selling price"
        import_cause = f"the import limit of {megawatts(connection.imports or 0.0)}"
        sentences: list[str] = []
        for cause, held in ((export_cause, self._against_export), (import_cause, self._against_import)):
            recent = [names[key] for key, at in sorted(held.items()) if key in names and now - at < _SHOWN]
            if recent:
                sentences.append(f"{cause} overrules {', '.join(recent)}")
        return "; ".join(sentences)[:MAX_WORDS]
