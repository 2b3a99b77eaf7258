"""The verdict on an island, as a state machine. `island.py` gathers the evidence, and this file alone decides.

| State | Means |
|---|---|
| settling | Nothing can be said yet |
| settled | Prices and outputs have stopped, power balances, and any central optimum has been reached |
| infeasible | No dispatch meets the demand, or takes the surplus |
| unstable | Prices run away, or swing without dying down |

A bad verdict is hard to enter and easy to keep, so that a transient neither raises one nor clears one.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

Verdict = Literal["settling", "settled", "infeasible", "unstable"]

WORST_FIRST: tuple[Verdict, ...] = ("unstable", "infeasible", "settling", "settled")  # a fleet has its worst island's


class Evidence(NamedTuple):
    diverging: bool  # prices are at the limit of all numbers, or have swung for many windows
    swinging: bool  # they swung in the last window, or no window has passed since the last change
    infeasibility_proven: bool
    infeasibility_suspected: bool  # true whenever it is proven
    converged: bool  # still and balanced for a window, and at any central optimum


_Rule = tuple[Callable[[Evidence], bool], Verdict]

_DIVERGES: _Rule = (lambda seen: seen.diverging, "unstable")
_STILL_SWINGS: _Rule = (lambda seen: seen.swinging, "unstable")
_FALLS_SHORT: _Rule = (lambda seen: seen.infeasibility_proven, "infeasible")
_MAY_STILL_FALL_SHORT: _Rule = (lambda seen: seen.infeasibility_suspected, "infeasible")
_CONVERGES: _Rule = (lambda seen: seen.converged, "settled")

# From each state, the first rule that holds gives the next. If none does, that is `settling`.
_TRANSITIONS: dict[Verdict, tuple[_Rule, ...]] = {
    "settling": (_DIVERGES, _FALLS_SHORT, _CONVERGES),
    "settled": (_DIVERGES, _FALLS_SHORT, _CONVERGES),
    "infeasible": (_DIVERGES, _MAY_STILL_FALL_SHORT, _CONVERGES),
    "unstable": (_DIVERGES, _STILL_SWINGS, _FALLS_SHORT, _CONVERGES),
}


def after_evidence(verdict: Verdict, evidence: Evidence) -> Verdict:
    for holds, following in _TRANSITIONS[verdict]:
        if holds(evidence):
            return following
    return "settling"


def after_change(verdict: Verdict) -> Verdict:
    """The verdict once a bus's data or the island's members have changed. A bad one stands until it is disproved."""
    return "settling" if verdict == "settled" else verdict
