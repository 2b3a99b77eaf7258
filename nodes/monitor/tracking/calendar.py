"""The events of a fleet that runs by the clock: forecasts that run out, and clocks that differ."""

from collections.abc import Hashable, Iterator

from ...dispatch.model.local_time import iso
from .fleet import FleetView
from .view import BusView

_Notice = tuple[Hashable, str, str]  # what tells it from an earlier one, the event's kind, and its text


class Calendar:
    """Each notice is given once, for as long as it holds."""

    def __init__(self, fleet: FleetView) -> None:
        self._fleet = fleet
        self._told: set[Hashable] = set()

    def announce(self, now: float) -> None:
        holding: set[Hashable] = set()
        for bus in self._fleet.buses.values():
            for key, kind, text in _notices(bus) if bus.live else ():
                holding.add((bus.id, key))
                if (bus.id, key) not in self._told:
                    self._fleet.emit(now, kind, bus.id, text)
        self._told = holding


def _notices(bus: BusView) -> Iterator[_Notice]:
    for other, seconds in (bus.state.clocks_ahead or {}).items():
        text = f"the clock of bus {other} is {seconds:,.1f} s ahead of that of bus {bus.id}; set both hosts' clocks"
        yield other, "skewed", text
    day = bus.status.day
    if day and day.known:
        horizon = day.horizon
        end = min(day.known.values())
        if end < horizon.interval + horizon.intervals:
            when = iso(horizon.begins(end), horizon.zone)
            yield end, "stale", f"the forecast of bus {bus.id} ends at {when}; past that, its last day is repeated"
