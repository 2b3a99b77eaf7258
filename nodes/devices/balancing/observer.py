"""From a site's meter and devices to the load that they meet. It does no I/O, and takes the time as an argument."""

import math
from collections import deque
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from .estimate import Estimate, Noise
from .merit_order import Span
from .messages import Asset, Connection
from .tracks import BatteryTrack, Track

Key = tuple[str, str]  # an asset's bus and name

_SHORTEST_SILENCE = 5.0  # seconds
_MISSED = 2.5  # times the second longest recent gap between two readings, after which a meter is silent
_GAPS = 30
_OVER = 4.0  # standard deviations of the noise, by which a reading is past a limit
_CALM = 0.008  # of the devices' size
_NO_POWER = Span(0.0, 0.0)


class Flows(NamedTuple):
    """In MW."""

    demand: float  # all that nothing here steers
    sun: float  # from the panels that can be limited
    taking: float  # by the loads that can be cut


class SiteObserver:
    def __init__(self) -> None:
        self.tracks: dict[Key, Track | BatteryTrack] = {}
        self.noise = Noise()
        self._estimates: list[Estimate] = []  # of the meter plus the batteries; less the loads; plus the panels
        self._readings = 0
        self._power: float | None = None  # the meter's last
        self._read_at = self._changed_at = -math.inf  # when that came, and when it first came
        self._gaps: deque[float] = deque(maxlen=_GAPS)

    @property
    def size(self) -> float:
        return sum(track.asset.size for track in self.tracks.values())

    def hear(self, now: float, bus: str, assets: Iterable[Asset]) -> None:
        """All that a bus can steer. One that it no longer can becomes part of the demand."""
        given = {(bus, asset.name): asset for asset in assets}
        for key, track in list(self.tracks.items()):
            if key[0] == bus and (key not in given or _track_type(given[key]) is not type(track)):
                del self.tracks[key]
                self._estimates = []
        for key, asset in given.items():
            if key in self.tracks:
                self.tracks[key].hear(now, asset)
            else:
                self.tracks[key] = _track_type(asset)(now, asset)
                if asset.kind != "deferrable":  # a car that comes back has been no part of the demand
                    self._estimates = []

    def read(self, now: float, connection: Connection) -> bool:
        """Take the meter's reading, and say whether it is a new one."""
        power = connection.power
        is_new = power is not None and connection.readings != self._readings
        self._readings = connection.readings
        if power is None:
            self._power = None
            return False
        if not is_new:
            return False
        at = now - connection.power_age
        if math.isfinite(self._read_at):
            self._gaps.append(at - self._read_at)
        elif connection.power_age > _SHORTEST_SILENCE:  # the meter may have died before this balancer started
            return False
        self._read_at = at
        if power != self._power:
            self._changed_at = at
        elif any(track.commanded_at >= self._changed_at for track in self.tracks.values()):
            return False  # some meters repeat an old value, and to answer it again would wind the devices up
        self._take(at, power, connection)
        return True

    def silence(self, now: float) -> float | None:
        """The seconds for which the meter has said nothing, if that is too long to go by it."""
        waited = now - self._read_at
        if len(self._gaps) < 2:
            return None
        usual = sorted(self._gaps)[-2]  # the longest may have been an outage
        return waited if waited > max(_MISSED * usual, _SHORTEST_SILENCE) else None

    def flows(self) -> Flows | None:
        """None while the meter has no reading."""
        if self._power is None:
            return None
        if not self._estimates:
            self._estimates = [Estimate(span) for span in self._spans(self._read_at, self._power)]
        net, without_loads, demand = (estimate.value for estimate in self._estimates)
        return Flows(demand, demand - without_loads, net - without_loads)

    def _take(self, at: float, power: float, connection: Connection) -> None:
        """Nothing is averaged while the meter is past a limit, and no sun while that moves."""
        self._learn(at, power)
        self._power = power
        spans = self._spans(at, power)
        self.noise.add(spans[2], self.size)
        panels = [track.span(at) for track in self.tracks.values() if track.asset.kind == "generator"]
        is_sun_moving = sum(span.high - span.low for span in panels) > max(_CALM * self.size, 3 * self.noise.deviation)
        is_over = _excess(power, connection) > _OVER * self.noise.deviation
        moving = is_over or is_sun_moving, is_over or is_sun_moving, is_over
        for estimate, span, is_moving in zip(self._estimates, spans, moving, strict=False):
            estimate.add(span, self.noise.deviation, is_moving=is_moving)

    def _learn(self, at: float, power: float) -> None:
        """Each battery's response, from how the meter has moved with it."""
        batteries = [track for track in self.tracks.values() if isinstance(track, BatteryTrack)]
        for battery in batteries:
            battery.response.read(at)
        if self._power is None or not self._estimates or any(battery.is_astray for battery in batteries):
            return
        others = [track.span(at) for track in self.tracks.values() if isinstance(track, Track)]
        if sum(span.high - span.low for span in others) > _CALM * self.size:  # their moves would be taken for its own
            return
        moves = [battery.response.move for battery in batteries]
        for battery, own in zip(batteries, moves, strict=True):
            battery.response.learn(power - self._power + sum(moves) - own)

    def _spans(self, at: float, power: float) -> list[Span]:
        """In which each of the estimates lies, by this reading."""
        totals: dict[str, Span] = {}
        for track in self.tracks.values():
            total = totals.get(track.asset.kind, _NO_POWER)
            span = track.span(at)
            totals[track.asset.kind] = Span(total.low + span.low, total.high + span.high)
        return _cumulative(power, totals)


def _excess(power: float, connection: Connection) -> float:
    """By how much an import is past the limit on its side."""
    limit = connection.imports if power > 0 else connection.exports
    return -math.inf if limit is None else abs(power) - limit


def _cumulative(power: float, totals: Mapping[str, Span]) -> list[Span]:
    batteries, loads, sun = (totals.get(kind, _NO_POWER) for kind in ("battery", "deferrable", "generator"))
    net = Span(power + batteries.low, power + batteries.high)
    without_loads = Span(net.low - loads.high, net.high - loads.low)
    return [net, without_loads, Span(without_loads.low + sun.low, without_loads.high + sun.high)]


def _track_type(asset: Asset) -> type[Track] | type[BatteryTrack]:
    return BatteryTrack if asset.kind == "battery" and not asset.holds_the_grid else Track
