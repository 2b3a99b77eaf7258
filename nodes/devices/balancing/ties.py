"""Ties in the plan of a battery that has no connection on its own bus, and so cannot break them by itself.

Its bus's prices show them. If it is to charge later at no lower a price, it may as well take what would be exported
now. If it is to discharge later at no higher a price, it may as well cover what would be imported now. That holds only
at the margin, but the buses plan again as its charge changes.
"""

from typing import NamedTuple

from ...bus.messages import BusPlan

_SAME_PRICE = 0.002  # of the plan's highest
_AT_REST = 0.01  # of the battery's highest planned power
_LASTING = 5.0  # seconds; prices move for a moment whenever the buses take in readings


class Ties(NamedTuple):
    may_charge: bool = False
    may_discharge: bool = False


def ties_in(plan: BusPlan) -> Ties:
    prices = [price or 0.0 for price in plan.price]
    same = _SAME_PRICE * max(map(abs, prices))
    rest = _AT_REST * max(map(abs, plan.battery), default=0.0)

    def comes_later(way: float) -> bool:
        """Before it next goes the other way, so that to go sooner can neither overfill nor empty it."""
        for t, (power, price) in enumerate(zip(plan.battery, prices, strict=False)):
            if way * power < -rest:
                return False
            if t > 0 and way * power > rest and way * (prices[0] - price) >= -same:
                return True
        return False

    return Ties(comes_later(-1.0), comes_later(1.0))


class LastingTies:
    """Those of one bus, which change only once its plans have said so for a while."""

    def __init__(self) -> None:
        self.ties = Ties()
        self._confirmed_at: float | None = None

    def hear(self, now: float, plan: BusPlan) -> None:
        found = ties_in(plan)
        if found == self.ties or self._confirmed_at is None or now - self._confirmed_at >= _LASTING:
            self.ties = found
            self._confirmed_at = now
