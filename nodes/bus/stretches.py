"""What a bus with no agreement carries out: its plan, as that stood before each change. It does no I/O.

The law's working is out of balance for a while after any change, so it cannot be booked step by step. An interval is
cut into *stretches* at the changes anywhere in the island, and each is booked at the plan that stood at its end. Every
bus cuts at the same moments, since each message says for how many steps its sender has heard of no change.
"""

import copy
from collections.abc import Mapping, Set

from ..dispatch.laws.exact.horizon.messages import PlanWave
from .account import EnergyAccount, Flows, IntervalBooks
from .inputs import Inputs
from .intervals import Intervals, Turn
from .optimiser import Optimiser

# In fleet seconds. Neither is round, or commands that are evenly spaced could fall on it and part two buses' books.
_SETTLING = 2.7  # a plan that has stood for less has not settled, and its time goes to the next stretch
_LONGEST = 27.1  # unless changes have come that fast for this long


class Stretches:
    def __init__(
        self, account: EnergyAccount, inputs: Inputs, optimiser: Optimiser, intervals: Intervals, now: float
    ) -> None:
        """A bus that is started again at once is taken to have kept to the plan that it comes to."""
        self._account = account
        self._inputs = inputs
        self._optimiser = optimiser
        self._intervals = intervals
        self._live: Set[str] = set()
        self._calm = 0  # the least that a neighbour's message gave, at the last step
        self._changed_at = now
        self._ended_at = now  # the last stretch

    def listen(self, now: float, heard: Mapping[str, PlanWave], period: float) -> None:
        """Call this before each step, while the plan still stands as it did before what is heard."""
        calm = min((edge.calm for edge in heard.values()), default=0)
        if heard.keys() != self._live:
            self._live = set(heard)
            self.change(now)
        elif calm < self._calm:
            self.change(now - calm * period)
        self._calm = calm

    def change(self, moment: float, *, was_there: bool = True) -> None:
        """Something is about to change the plan. Until then the bus kept to it, if it `was_there`."""
        began = self._intervals.clock.began
        has_settled = moment - max(self._changed_at, began) >= _SETTLING
        is_overdue = moment - max(self._ended_at, began) >= _LONGEST
        if has_settled or is_overdue:
            self.end(moment, was_there=was_there)
        self._changed_at = max(self._changed_at, moment)

    def end(self, moment: float, *, was_there: bool = True) -> None:
        """Book the stretch that runs up to this moment."""
        self._account.catch_up(moment, self._flows() if was_there else None)
        self._ended_at = moment

    def end_interval(self, turn: Turn) -> None:
        """Book the last stretch, as far as the bus ran. A newcomer's first few steps are no plan, and do not count."""
        if turn.on_time or turn.ran_for >= _SETTLING * self._intervals.hours_per_second:
            self._account.books.book_until(turn.ran_for, self._flows())

    def arrive(self, now: float) -> None:
        """The bus has come to an interval that had begun without it."""
        self._changed_at = self._ended_at = self._intervals.clock.began
        self.change(now, was_there=False)

    def books_at(self, moment: float) -> IntervalBooks:
        """What the books would be if the stretch ended then."""
        books = copy.deepcopy(self._account.books)
        books.book_until(self._intervals.hours_at(moment), self._flows())
        return books

    def _flows(self) -> Flows | None:
        if not (self._inputs.data.online and self._optimiser.steps):
            return None
        return Flows.by_plan(self._inputs.problem, self._optimiser.schedule())
