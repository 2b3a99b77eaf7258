"""The devices behind a meter. Powers are in MW."""

from typing import NamedTuple

LATE = 3  # seconds by which a meter's readings may be behind those of the devices, or ahead of them


class Behind(NamedTuple):
    """At one moment."""

    intake: float  # what they take together, less what they give; only its changes mean anything
    batteries: float  # the part of that which is, or may be, a battery's
    elsewhere: float  # the part of both which is on other buses,
    elsewhere_at: float  # and when that was measured, since it comes late by way of the balancer
    size: float
    aim: float | None  # the import at which a battery may be holding the grid by itself, if one may
    is_held: bool  # the meter is where such a battery would hold it, so it need not show their moves
    is_flat_out: bool  # the batteries are at their full power against the flow that the meter shows
    taken: float | None  # what they take now, where all that can give power is measured
    is_timely: bool  # no battery has been sent elsewhere since a reading that is now old
