"""What a bus with no agreement carries out: its plan, as that stood before each change. It does no I/O.

The law's working is out of balance for a while after any change, so it cannot be booked step by step. An interval is
cut into *stretches* at the changes anywhere in the island, and each is booked at the plan that stood at its end. Every
bus cuts at the same moments, since each message says for how many steps its sender has heard of no change.
"""

import copy
from collections.abc import Mapping, Set

from ..dispatch.laws.exact.horizon.messages import PlanWave
from .account import Books, EnergyAccount, Flows
from .inputs import Inputs
from .intervals import Intervals
from .optimiser import Optimiser

# In fleet seconds. Neither is round, or commands that are evenly spaced could fall on it and part two buses' books.
_SETTLING = 2.7  # a plan that has stood for less has not settled, and its time goes to the next stretch
_LONGEST = 27.1  # unless changes have come that fast for this long


class Stretches:
    def __init__(self, account: EnergyAccount, inputs: Inputs, optimiser: Optimiser, intervals: Intervals) -> None:
        self._account = account
        self._inputs = inputs
        self._optimiser = optimiser
        self._intervals = intervals
        self._live: Set[str] = set()
        self._calm = 0  # the least that a neighbour's message gave, at the last step
        self._changed_at = intervals.clock.began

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
        clock = self._intervals.clock
        has_settled = moment - max(self._changed_at, clock.began) >= _SETTLING
        is_overdue = self._hours_to(moment) >= _LONGEST * self._intervals.hours_per_second
        if has_settled or is_overdue:
            self.end(moment, was_there=was_there)
        self._changed_at = max(self._changed_at, moment)

    def end(self, moment: float, *, was_there: bool = True) -> None:
        """Book the stretch that runs up to this moment."""
        self._book(self._account.books, moment, was_there=was_there)

    def books_at(self, moment: float) -> Books:
        """What the books would be if the stretch ended then."""
        books = copy.deepcopy(self._account.books)
        self._book(books, moment, was_there=True)
        return books

    def _hours_to(self, moment: float) -> float:
        return max(self._intervals.hours_at(moment) - self._account.books.hours, 0.0)

    def _book(self, books: Books, moment: float, *, was_there: bool) -> None:
        hours = self._hours_to(moment)
        if was_there and self._inputs.data.online and self._optimiser.steps:
            books.book(hours, Flows.by_plan(self._inputs.problem, self._optimiser.schedule()))
        else:
            books.idle += hours
