"""A forecast that says when it starts, and how it is laid over the series that a bus has."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import msgspec

from ..dispatch.model.horizon import MAX_SERIES, Horizon, Seconds
from ..dispatch.model.local_time import iso, parse_instant
from ..framework.parsing import Refused

T = TypeVar("T")


class _Payload(msgspec.Struct, forbid_unknown_fields=True):
    start: str
    values: list[Any]
    step: Seconds | None = None  # by default, the horizon's


class DatedList(NamedTuple):
    start: float  # an instant
    step: float
    values: list[Any]

    @classmethod
    def of(cls, value: Any, horizon: Horizon) -> "DatedList":
        """From `{"start": "2031-05-07T00:00+02:00", "step": 900, "values": [...]}`. Raises Refused."""
        try:
            payload = msgspec.convert(value, _Payload)
            return cls(parse_instant(payload.start, horizon.zone), payload.step or horizon.step, payload.values)
        except ValueError as error:
            raise Refused(f"a dated forecast has a start, a step in seconds and values: {error}") from None

    def end(self, horizon: Horizon) -> int:
        """The number of the first interval that it does not wholly cover."""
        return math.floor((self.start + len(self.values) * self.step - horizon.begins(0)) / horizon.step + 1e-6)

    def by_interval(self, horizon: Horizon, numbers: Sequence[float | None]) -> tuple[int, list[float | None]]:
        """The first interval that it covers, counted from now, and its mean in each from there. None is no limit."""
        first = max(math.ceil((self.start - horizon.begins(0)) / horizon.step - 1e-6), horizon.interval)
        end = self.end(horizon)
        if end <= first:
            now = iso(horizon.begins(horizon.interval), horizon.zone)
            raise Refused(f"this forecast covers no whole interval from the present one, at {now}")
        if end - horizon.interval > MAX_SERIES:
            raise Refused(f"this forecast ends more than the limit of {MAX_SERIES:,} intervals ahead; check its start")
        means: list[float | None] = []
        for interval in range(first, end):
            low = (horizon.begins(interval) - self.start) / self.step
            high = low + horizon.step / self.step
            places = range(math.floor(low + 1e-6), min(math.ceil(high - 1e-6), len(numbers)))
            parts = [(min(high, n + 1) - max(low, n), value) for n in places if (value := numbers[n]) is not None]
            if len(places) == 1:
                means.append(numbers[places[0]])
            else:
                means.append(sum(w * value for w, value in parts) / (high - low) if len(parts) == len(places) else None)
        return first - horizon.interval, means


def laid_over(horizon: Horizon, series: tuple[T, ...], first: int, values: Sequence[T]) -> tuple[T, ...]:
    """A dated series with these values from the interval `first` on. What they do not cover stays as it was."""
    series = horizon.lengthened(series, max(first + len(values), horizon.memory))
    return (*series[:first], *values, *series[first + len(values) :])
