"""A bus's last agreement on disk, so that after a restart it knows what flowed to a neighbour that is silent."""

import logging
import math
from collections.abc import Collection

import msgspec

from ...broker.topics import escape
from ..dispatch.agreement.proposal import Agreement
from ..dispatch.model.problem import BusProblem
from ..framework.store import Saved, Store

_GAP = 60.0  # fleet seconds between two writes, which spares a small computer's memory card


class Memory:
    def __init__(self, store: Store | None, bus: str, log: logging.Logger) -> None:
        self._store = store
        self._key = f"agreement/{escape(bus)}"
        self._log = log
        self._written_at = -math.inf
        self._basis: int | None = None  # of the one on disk

    def recall(self, problem: BusProblem, named: Collection[str] | None = None) -> Agreement | None:
        """The agreement on disk, if there is one for a bus of this shape. Without it, the bus only waits longer.

        A neighbour that the bus named then, and that is not `named` now, has been taken out of its file, and so has
        the flow to it.
        """
        try:
            saved = self._store and self._store.load(self._key)
            if not saved:
                return None
            agreement = msgspec.convert(saved.settings, Agreement)
            strangers = msgspec.convert(saved.settings.get("strangers", []), list[str])
        except ValueError as error:
            self._log.warning("the last agreement is passed over: %s", error)
            return None
        if named is not None:
            exports = agreement.exports.items()
            agreement.exports = {name: flows for name, flows in exports if name in named or name in strangers}
        return agreement if _fits(agreement, problem) else None

    def keep(self, now: float, agreement: Agreement, named: Collection[str]) -> None:
        """Write it, if it is new and the last write was long enough ago. Call this often."""
        if self._store is None or agreement.basis == self._basis or now - self._written_at < _GAP:
            return
        self._written_at = now
        strangers = [name for name in agreement.exports if name not in named]
        try:
            self._store.save(self._key, Saved(1, msgspec.to_builtins(agreement) | {"strangers": strangers}, []))
            self._basis = agreement.basis
        except OSError as error:
            self._log.warning("cannot save the last agreement: %s", error.strerror)


def _fits(agreement: Agreement, problem: BusProblem) -> bool:
    """Whether it is for as many assets of each kind, and as many intervals."""
    plan = agreement.plan
    if (len(plan.batteries), len(plan.loads)) != (len(problem.batteries), len(problem.loads)):
        return False
    if any(len(outputs) != len(problem.generators[0]) for outputs in plan.outputs):
        return False
    lists = [plan.demands, plan.outputs, *plan.batteries, *plan.loads, *filter(None, agreement.exports.values())]
    return all(len(values) == len(problem.demands) for values in lists)
