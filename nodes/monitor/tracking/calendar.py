"""The events of a fleet that runs by the clock: forecasts that run out, and clocks that differ."""

from collections.abc import Hashable, Iterator

from ...dispatch.model.local_time import iso
from .fleet import FleetView
from .view import BusView

_Notice = tuple[Hashable, str, str]  # what tells it from an earlier one, the event's kind, and its text
_STAND_IN = "its last day is repeated, unless it has a fallback"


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
    forecast = bus.status.day
    if forecast is None:
        return
    horizon = forecast.horizon
    last = horizon.interval + horizon.intervals
    ends: dict[int, list[str]] = {}
    for setting, end in forecast.known.items():
        if end < last:
            ends.setdefault(end, []).append(setting)
        for first, after in forecast.gaps.get(setting, ()):
            if first < last and after > horizon.interval:
                since, until = (iso(horizon.begins(each), horizon.zone) for each in (first, after))
                text = f"the forecast of bus {bus.id} has no {setting} from {since} to {until}; {_STAND_IN}"
                yield (setting, after), "stale", text
    for end, settings in ends.items():
        when = iso(horizon.begins(end), horizon.zone)
        yield (
            end,
            "stale",
            f"the forecast of bus {bus.id} ends at {when} for {', '.join(settings)}; past that, {_STAND_IN}",
        )
