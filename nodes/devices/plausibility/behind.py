"""The devices behind a meter, and how the meter can answer their moves. Powers are in MW."""

from typing import Literal, NamedTuple

Answer = Literal["right", "reversed", "deaf"]

_NEAR = 0.4  # how far from 1, or from -1, the meter's change may be, as a share of the move


class Behind(NamedTuple):
    """At one moment."""

    intake: float  # what they take together, less what they give; only its changes mean anything
    batteries: float  # the part of that which is, or may be, a battery's
    size: float
    follows_it: bool  # a battery may be following the meter by itself, so its moves are the load's and not ours
    holds_it: bool  # and the meter is where that battery would hold it, so it need not show their moves
    demand: float | None  # what the meter leaves for the rest, where nothing else is known to give power
    is_timely: bool  # no battery has been sent elsewhere since a reading that is now old


def answer_to(move: float, change: float) -> Answer | None:
    """By the meter's `change` while their intake made this `move`. None where it fits neither sign."""
    if abs(change - move) < _NEAR * abs(move):
        return "right"
    if abs(change + move) < _NEAR * abs(move):
        return "reversed"
    return None
