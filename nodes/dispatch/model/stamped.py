"""How long each value lasts, in a series that stamps only when each begins."""

import itertools
import statistics
from collections.abc import Sequence

_JITTER = 0.1  # of a step: how far a logger's stamps may stray and still be in step
_NEW_STEP = 12  # gaps in a row that are alike, and so show a change of step rather than lost values


def gaps_between(stamps: Sequence[float]) -> list[float]:
    return [round(later - earlier, 3) for earlier, later in itertools.pairwise(stamps)]


def without_jitter(stamps: list[float]) -> list[float]:
    """Stamps that are minutes apart and stray a few seconds from whole minutes, as a logger's do, on those minutes."""
    gaps = set(gaps_between(stamps))
    if len(gaps) < 2 or min(gaps) < 4 * 60 or any(10 < stamp % 60 < 50 for stamp in stamps):
        return stamps
    return [60.0 * round(stamp / 60) for stamp in stamps]


def usual_step(stamps: Sequence[float]) -> float | None:
    """The step of rising stamps that come in step, though some may be lost. None if they come at any time."""
    gaps = gaps_between(stamps)
    if not gaps:
        return None
    median = statistics.median_low(gaps)
    if 2 * sum(abs(gap - median) <= _JITTER * median for gap in gaps) > len(gaps):
        return median
    least = min(gaps)
    if least >= 60 and all(gap % least == 0 for gap in gaps):
        return least
    return None


def lengths_in_step(stamps: Sequence[float], step: float) -> list[float]:
    """Each value lasts until the next. Where one is lost, the value before it lasts only a step, which leaves a gap."""
    lengths: list[float] = []
    last = step
    for gap, alike in itertools.groupby(gaps_between(stamps)):
        count = len(list(alike))
        if count >= _NEW_STEP:
            step = gap
        lengths += [gap if gap <= 1.5 * step else step] * count
        last = min(gap, step) if count > 1 else step
    return [*lengths, last]
