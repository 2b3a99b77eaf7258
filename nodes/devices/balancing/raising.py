"""What each load is to take just now, where that is more or less than its planned mean. Powers are in MW.

The merit order then serves those powers as far as the limits allow. It does no I/O, and takes the time as an argument.
"""

import math
from collections.abc import Iterable

from msgspec.structs import replace

from .margin import LEAST_MARGIN, RecentImport
from .merit_order import Limits, Load, Span
from .messages import ROUNDING, Asset, Connection
from .moment import Moment
from .observer import Key
from .scarcity import filling, is_to_discharge, most_discharge, to_spare
from .tracks import BatteryTrack, Track

_LEAD = 0.05  # of a battery's size, by which a load that is being raised may be ahead of it
_SHORT_OF = 0.1  # of a load's size, by which it may always stay under what it is told
_STEADY = 10.0  # seconds

_Batteries = dict[Key, Track | BatteryTrack]


class Raising:
    def __init__(self, bus: str) -> None:
        """`bus` has the connection."""
        self._bus = bus
        self.recent = RecentImport()

    def adjusted(
        self,
        now: float,
        moment: Moment,
        loads: dict[Key, Track],
        batteries: _Batteries,
        connection: Connection,
        size: float,
    ) -> Moment:
        """With the loads' powers, and the margin and the batteries' window to suit. `size` is that of all devices."""
        moment = self._with_least_margin(moment, loads, connection.imports)
        waiting = _waiting_for_batteries(moment, loads.values(), sum(each.asset.size for each in batteries.values()))
        if any(waiting):  # they charge meanwhile, as for a load that will lack energy
            pairs = zip(moment.loads, waiting, strict=True)
            moment = moment._replace(loads=[load._replace(planned=0.0) if waits else load for load, waits in pairs])
            connection = replace(connection, is_scarce=True)
        moment = self._with_loads_raised(now, moment, loads, batteries, connection, size)
        return _with_idle_room_only(moment, loads.values(), batteries.values())

    def _with_least_margin(self, moment: Moment, tracks: dict[Key, Track], limit: float | None) -> Moment:
        """While a load runs by the plan, which has no margin at all."""
        steps = [track.asset.step for track in tracks.values() if track.asset.planned]
        if not (limit and steps):
            return moment
        margin = LEAST_MARGIN * limit
        moment = moment._replace(limits=Limits(limit - margin, moment.limits.exports))
        if min(steps) > margin and self.recent.is_within(limit):
            return moment._replace(leeway=margin)
        return moment

    def _with_loads_raised(
        self,
        now: float,
        moment: Moment,
        tracks: dict[Key, Track],
        batteries: _Batteries,
        connection: Connection,
        size: float,
    ) -> Moment:
        """As `scarcity.py` has it. Assets on other buses keep to the plan, since a line may be what holds them back."""
        is_full = _is_full(connection)
        highs = [self._most_raised(key, track.asset, is_full=is_full) for key, track in tracks.items()]
        imports = _import_to_fill(moment, connection, size)
        if imports is None or not (is_full or any(highs)):
            return moment
        demand, sun, taking = moment.flows
        room = imports + sun - demand
        leeway = moment.leeway if imports else 0.0
        spared = 0.0
        # A battery may be slower than a load. So that the limit is kept, the load is raised as the battery comes up.
        giving = 0.0 if imports else moment.limits.imports
        for ((bus, _), track), battery in zip(batteries.items(), moment.storage, strict=True):
            own = to_spare(battery, is_hurried=bus == self._bus)
            spared += own
            giving += min(own, track.power + _LEAD * track.asset.size)

        shut_out = [allowed == 0 for allowed in moment.allowances()]

        def filled(discharge: float) -> Moment:
            loads = filling(moment.loads, highs, room + leeway + discharge, shut_out)
            return moment._replace(loads=[_steadied(now, *each) for each in zip(loads, tracks.values(), strict=True)])

        soon = sum(map(min, filled(spared).allowances(), (load.most for load in moment.loads)))
        needed = max(taking, soon) - room
        high = most_discharge(max(moment.window.high, spared), needed, moment.loads, is_scarce=connection.is_scarce)
        if not is_full:
            high = max(high, moment.window.high)
        return filled(min(giving, spared))._replace(window=Span(min(moment.window.low, high), high))

    def _most_raised(self, key: Key, load: Asset, *, is_full: bool) -> float:
        """One that is not measured is booked at its planned power, so it is never given more."""
        may_be_raised = key[0] == self._bus and load.power is not None and (is_full or load.may_hurry)
        return load.high if may_be_raised else 0.0


def _import_to_fill(moment: Moment, connection: Connection, size: float) -> float | None:
    """Up to which a load can be raised at no higher cost. None where it is to use the sun as that comes."""
    if connection.planned is None:
        return None
    rounding = ROUNDING * size
    if connection.planned > rounding or _is_full(connection):
        return moment.limits.imports
    if connection.planned > -rounding and any(map(is_to_discharge, moment.storage)):
        return 0.0
    return None


def _is_full(connection: Connection) -> bool:
    """Whether the plan has it at its import limit, or its room is scarce for a load."""
    if not (connection.imports and connection.planned):
        return False
    return connection.is_scarce or connection.planned >= (1 - ROUNDING) * connection.imports


def _waiting_for_batteries(moment: Moment, loads: Iterable[Track], rating: float) -> list[bool]:
    """A charger has few starts. So one that needs the batteries to reach its least waits until they can keep it up.

    `rating` is the most that they can ever give.
    """
    spare = moment.load_limit + moment.flows.sun - moment.flows.demand
    steady = sum(each.steady_discharge for each in moment.storage)
    assets = (track.asset for track in loads)
    return [each.command == 0 and bool(each.planned) and steady < each.low - spare <= rating for each in assets]


def _with_idle_room_only(moment: Moment, loads: Iterable[Track], batteries: Iterable[Track | BatteryTrack]) -> Moment:
    """No battery makes room for what a load is told and does not take. Yet a car may start to take it at any time.

    So such a load is raised only into the room that there is, and a little more for one that always takes a bit less.
    """
    demand, sun, taking = moment.flows
    unused = moment.load_limit + sun + sum(each.power for each in batteries) - demand - taking
    held: list[Load] = []
    for load, track in zip(moment.loads, loads, strict=True):
        command = track.asset.command
        if command and track.is_short and math.isfinite(unused):
            most = load.nearest(track.power + unused + _SHORT_OF * track.asset.size)
            load = load._replace(planned=min(load.planned, max(command, most)))
        held.append(load)
    return moment._replace(loads=held)


def _steadied(now: float, load: Load, track: Track) -> Load:
    """One in whole amperes is not raised by a single one soon after a change, or noise would keep it switching."""
    command = track.asset.command
    if command and command < load.planned < command + 1.5 * load.step and now - track.commanded_at < _STEADY:
        return load._replace(planned=command)
    return load
