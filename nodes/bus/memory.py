"""A bus's last agreement on disk, so that after a restart it knows what flowed to a neighbour that is silent."""

import logging
import math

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

    def recall(self, problem: BusProblem) -> Agreement | None:
        """The agreement on disk, if there is one for a bus of this shape. Without it, the bus only waits longer."""
        try:
            saved = self._store and self._store.load(self._key)
            agreement = saved and msgspec.convert(saved.settings, Agreement)
        except ValueError as error:
            self._log.warning("the last agreement is passed over: %s", error)
            return None
        if not agreement:
            return None
        plan = agreement.plan
        count = len(problem.demands)
        same_devices = all(len(outputs) == len(problem.generators[0]) for outputs in plan.outputs)
        same_devices = same_devices and (len(plan.batteries), len(plan.loads)) == (
            len(problem.batteries),
            len(problem.loads),
        )
        lists = [plan.demands, plan.outputs, *plan.batteries, *plan.loads, *filter(None, agreement.exports.values())]
        return agreement if same_devices and all(len(values) == count for values in lists) else None

    def keep(self, now: float, agreement: Agreement) -> None:
        """Write it, if it is new and the last write was long enough ago. Call this often."""
        if self._store is None or agreement.basis == self._basis or now - self._written_at < _GAP:
            return
        self._written_at = now
        try:
            self._store.save(self._key, Saved(1, msgspec.to_builtins(agreement), []))
            self._basis = agreement.basis
        except OSError as error:
            self._log.warning("cannot save the last agreement: %s", error.strerror)
