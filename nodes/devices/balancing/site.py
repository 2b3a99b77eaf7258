"""The merit order, put to the devices of one site. It does no I/O, and takes the time as an argument.

With no agreement a device is left to its own control, except while the connection's limits need it.
"""

import math
from collections.abc import Collection

from ...bus.messages import BusPlan
from ..messages import Activity, activity_of
from .held_back import HeldBack
from .merit_order import UNBOUNDED, Limits, Load, Span, Storage, Targets, shared_limit, window_for
from .messages import HEARTBEAT, ROUNDING, SILENCE, Balance, Connection, Measured, Order
from .moment import Moment
from .observer import Flows, Key, SiteObserver
from .raising import Raising
from .ties import LastingTies
from .tracks import BatteryTrack, Track

_HOLD = 10.0  # seconds for which a device with no plan stays ours, after the limits last needed it
_NOTABLE = 0.03  # of a device's size: it is held back, or has room to spare
_MARGIN = 0.015  # of a limit, by which it is kept clear of, so that noise and a slow approach stay inside it
_NOISE = 1.5  # standard deviations


class Site:
    def __init__(self, bus: str, others: Collection[str], *, steers: bool = True) -> None:
        """`bus` has the meter, and the `others` are behind it too. Unless it `steers`, it only keeps their accounts."""
        self._bus = bus
        self._steers = steers
        self._observer = SiteObserver()
        self._intakes: dict[str, float | None] = dict.fromkeys(others)
        self._ties = {name: LastingTies() for name in (bus, *others)}
        self._heard_at: dict[str, float] = {}
        self._driven: set[str] = set()  # the buses that have had assets to steer, and are in no dry run
        self._started: float | None = None
        self._answered_at = -math.inf
        self._needed_at: dict[Key, float] = {}  # when the limits last needed each device
        self._held = HeldBack()
        self._raising = Raising(bus)

    def hear(self, now: float, bus: str, measured: Measured) -> Balance | None:
        """Take a driver's report. Returns the orders, if they are due."""
        self._heard_at[bus] = now
        self._hear_assets(now, bus, measured)
        if bus != self._bus or measured.connection is None:
            if bus in self._intakes:
                self._intakes[bus] = measured.intake
            return None
        for silent in [name for name, at in self._heard_at.items() if now - at > SILENCE]:
            del self._heard_at[silent]
            self._observer.hear(now, silent, ())
        is_news = self._observer.read(now, measured.connection)
        if is_news and measured.connection.power is not None:
            self._raising.recent.add(now, measured.connection.power)
        if not is_news and now - self._answered_at < 0.8 * HEARTBEAT:
            return None
        self._answered_at = now
        return self._balance(now, measured.connection)

    def _hear_assets(self, now: float, bus: str, measured: Measured) -> None:
        """Those in a dry run do not move, so a device that is driven must not leave a share of the work to them."""
        if measured.dry_run:
            self._driven.discard(bus)
        elif measured.assets:
            self._driven.add(bus)
        is_left_out = measured.dry_run and bool(self._driven)
        self._observer.hear(now, bus, () if is_left_out else measured.assets)

    def hear_plan(self, now: float, bus: str, plan: BusPlan) -> None:
        self._ties[bus].hear(now, plan)

    def _balance(self, now: float, connection: Connection) -> Balance:
        observer = self._observer
        balance = Balance(elsewhere=self._elsewhere(now), caution=connection.caution)
        balance.assets_elsewhere = self._assets_elsewhere()
        balance.assets_age = self._age_elsewhere(now)
        flows = observer.flows()
        if not self._steers:
            return balance
        if flows is None:
            is_news = connection.readings and connection.caution is None
            balance.trouble = "the connection's meter has no reading" if is_news else ""
        elif silence := observer.silence(now):
            balance.trouble = f"the connection's meter has been silent for {silence:.0f} s"
        else:
            balance.deadband = _NOISE * observer.noise.deviation / max(len(self._tracks("battery")), 1)
            self._steer(now, connection, flows, balance)
        return balance

    def _elsewhere(self, now: float) -> float | None:
        """A bus that has gone keeps its last figure, as its neighbours hold its flow. One that never came has none."""
        if self._started is None:
            self._started = now
        if None in self._intakes.values() and now - self._started < SILENCE:
            return None
        return math.fsum(intake or 0.0 for intake in self._intakes.values())

    def _assets_elsewhere(self) -> float | None:
        assets = [track.asset for (bus, _), track in self._observer.tracks.items() if bus != self._bus]
        if not self._steers:
            return None
        powers = [(each.command if each.power is None else each.power) or 0.0 for each in assets]
        return sum(x if each.kind == "deferrable" else -x for each, x in zip(assets, powers, strict=True))

    def _age_elsewhere(self, now: float) -> float:
        tracks = self._observer.tracks.items()
        ages = [now - self._heard_at[bus] + track.asset.power_age for (bus, _), track in tracks if bus != self._bus]
        return min(ages, default=0.0)

    def _tracks(self, kind: str) -> dict[Key, Track | BatteryTrack]:
        return {key: track for key, track in sorted(self._observer.tracks.items()) if track.asset.kind == kind}

    def _simple_tracks(self, kind: str) -> dict[Key, Track]:
        return {key: track for key, track in self._tracks(kind).items() if isinstance(track, Track)}

    def _steer(self, now: float, connection: Connection, flows: Flows, balance: Balance) -> None:
        batteries = self._tracks("battery")
        loads = self._simple_tracks("deferrable")
        panels = self._simple_tracks("generator")
        storage = [_storage(track, _room(track)) for track in batteries.values()]
        window = self._window(connection, batteries, storage)
        moment = Moment(flows, window, _limits(connection), storage, [_load(track) for track in loads.values()])
        moment = self._raising.adjusted(now, moment, loads, batteries, connection, self._observer.size)
        dependable = moment._replace(storage=[_dependable(now, track) for track in batteries.values()])
        # The panels come first, since the batteries wait for what a higher limit lets through.
        orders = self._order_panels(now, panels, dependable, connection)
        rising = _rising(now, list(panels.values()), [order.power for order in orders.values()], flows.sun)
        orders |= self._order_batteries(now, batteries, moment._replace(rising=rising))
        if connection.caution:
            dependable = dependable._replace(storage=[_in_a_probe(track) for track in batteries.values()])
        orders |= self._order_loads(now, loads, dependable)
        balance.orders = {}
        for (bus, name), order in orders.items():
            balance.orders.setdefault(bus, {})[name] = order
        balance.limited = self._held.in_words(now, {key: self._name(key) for key in orders}, connection)

    def _order_panels(
        self, now: float, panels: dict[Key, Track], moment: Moment, connection: Connection
    ) -> dict[Key, Order]:
        orders: dict[Key, Order] = {}
        shares = _panel_limits(moment.targets().sun_limit, list(panels.values())) if panels else []
        for (key, track), share in zip(panels.items(), shares, strict=True):
            orders[key] = Order(_panel_limit(track, share, connection, moment.limits))
            if orders[key].power == share and track.power >= share - _NOTABLE * track.asset.size:
                self._held.add(now, key, against_import=False)
        return orders

    def _order_batteries(
        self, now: float, batteries: dict[Key, Track | BatteryTrack], moment: Moment
    ) -> dict[Key, Order]:
        orders: dict[Key, Order] = {}
        is_free = len(batteries) == 1 and moment.window == UNBOUNDED
        for n, (key, track) in enumerate(batteries.items()):
            # One that falls short is still asked for all, or it could never show that it has recovered.
            storage = list(moment.storage)
            storage[n] = storage[n]._replace(room=Span(track.asset.low, track.asset.high))
            targets = moment._replace(storage=storage).targets()
            if abs(targets.forced) > _NOTABLE * track.asset.size:
                self._held.add(now, key, against_import=targets.forced > 0)
            is_ours = track.asset.planned is not None or self._is_needed(now, key, targets.forced != 0)
            orders[key] = _battery_order(track, targets, n, is_free=is_free) if is_ours else Order()
            follows_by_itself = is_free and track.asset.self_consumption
            if isinstance(track, BatteryTrack) and (is_ours or follows_by_itself):
                track.expect(now, targets.batteries[n])
        return orders

    def _order_loads(self, now: float, loads: dict[Key, Track], moment: Moment) -> dict[Key, Order]:
        orders: dict[Key, Order] = {}
        allowances = moment.allowances() if loads else []
        for (key, track), load, allowed in zip(loads.items(), moment.loads, allowances, strict=True):
            if allowed < min(load.planned, load.most) - _NOTABLE * track.asset.size:
                self._held.add(now, key, against_import=True)
            is_ours = track.asset.planned is not None or self._is_needed(now, key, allowed < load.planned)
            orders[key] = Order(allowed if is_ours else None)
        return orders

    def _window(
        self, connection: Connection, batteries: dict[Key, Track | BatteryTrack], storage: list[Storage]
    ) -> Span:
        assets = [track.asset for track in batteries.values()]
        planned = sum(each.planned for each in storage)
        if connection.planned is None or any(asset.planned is None for asset in assets):
            is_left_alone = len(assets) == 1 and assets[0].self_consumption and assets[0].planned is None
            return UNBOUNDED if is_left_alone else Span(planned, planned)
        low, high = window_for(connection.planned, planned, ROUNDING * self._observer.size)
        for (bus, _), battery in zip(batteries, storage, strict=True):
            ties = self._ties[bus].ties
            if ties.may_charge:
                low += battery.room.low - battery.planned
            if ties.may_discharge:
                high += battery.room.high - battery.planned
        return Span(low, high)

    def _is_needed(self, now: float, key: Key, just_now: bool) -> bool:
        if just_now:
            self._needed_at[key] = now
        return now - self._needed_at.get(key, -math.inf) < _HOLD

    def _name(self, key: Key) -> str:
        name = self._observer.tracks[key].asset.label or key[1]
        return name if key[0] == self._bus else f"{name} of bus {key[0]}"


def _limits(connection: Connection) -> Limits:
    """At a negative selling price, no more is to be exported than the plan has."""
    imports = math.inf if connection.imports is None else connection.imports
    exports = math.inf if connection.exports is None else connection.exports
    if connection.pays_to_export:
        exports = min(exports, max(-(connection.planned or 0.0), 0.0))
    return Limits(imports * (1 - _MARGIN), exports * (1 - _MARGIN))


def _planned_power(battery: Track | BatteryTrack) -> float:
    """With no plan, what it does by itself."""
    if battery.asset.planned is not None:
        return battery.asset.planned
    return battery.power if battery.asset.command is None else 0.0


def _room(battery: Track | BatteryTrack) -> Span:
    return battery.room if isinstance(battery, BatteryTrack) else Span(battery.asset.low, battery.asset.high)


def _dependable(now: float, battery: Track | BatteryTrack) -> Storage:
    room = battery.dependable_room(now) if isinstance(battery, BatteryTrack) else _room(battery)
    return _storage(battery, room)


def _in_a_probe(battery: Track | BatteryTrack) -> Storage:
    """It does not follow its orders then, so a load can count only on what it gives."""
    return Storage(_planned_power(battery), Span(0.0, max(battery.power, 0.0)))


def _storage(battery: Track | BatteryTrack, room: Span) -> Storage:
    energies = [math.inf if each is None else each for each in (battery.asset.to_take, battery.asset.to_give)]
    return Storage(_planned_power(battery), room, *energies)


def _load(track: Track) -> Load:
    asset = track.asset
    planned = max(track.power_when_released, 0.0) if asset.planned is None else asset.planned
    return Load(planned, asset.low, max(track.power, 0.0) if track.is_short else math.inf, asset.step)


def _battery_order(track: Track | BatteryTrack, targets: Targets, place: int, *, is_free: bool) -> Order:
    """It `is_free` if it is the only one, and its window has no bounds."""
    asset = track.asset
    power = targets.batteries[place]
    is_following = abs(targets.grid) < 1e-12 or (is_free and power != 0)
    activity: Activity = "following the house" if is_following else activity_of(power, asset.size)
    is_at_its_reserve = asset.at_a_reserve and power == 0
    if is_free and asset.self_consumption and not is_at_its_reserve:
        return Order(None, activity)
    if asset.holds_the_grid:
        return Order(0.0 if is_free and not is_at_its_reserve else targets.grid, activity)
    return Order(power, activity)


def _rising(now: float, panels: list[Track], limits: list[float | None], sun: float) -> float:
    """How much more than `sun` the panels may soon give, because a limit that held them down is being raised."""
    if not any(track.may_rise(now) for track in panels):
        return 0.0
    pairs = zip(panels, limits, strict=True)
    soon = [limit if limit is not None and track.may_rise(now) else track.power for track, limit in pairs]
    rise = sum(soon) - sun
    return rise if rise > _NOTABLE * sum(track.asset.size for track in panels) else 0.0


def _panel_limits(limit: float, panels: list[Track]) -> list[float]:
    if math.isinf(limit) or len(panels) <= 1:
        return [limit] * len(panels)
    needs: list[float] = []
    for track in panels:
        is_free = track.is_short or track.asset.command is None
        needs.append(max(track.power, 0.0) + _NOTABLE * track.asset.size if is_free else track.asset.high)
    return shared_limit(limit, [track.asset.size for track in panels], needs)


def _panel_limit(track: Track, share: float, connection: Connection, limits: Limits) -> float | None:
    """The plan's own limit counts only where the export limit is not its reason, as at a negative buying price."""
    asset = track.asset
    if asset.planned is not None and connection.planned is not None:
        is_for_the_export = -connection.planned >= limits.exports - ROUNDING * asset.size
        if asset.has_a_cost or not is_for_the_export:
            share = min(share, asset.planned)
    # A limit that is in force goes only once it is well clear, so that noise does not switch it on and off.
    clear = asset.high if asset.command is None else asset.high + _NOTABLE * asset.size
    return None if share >= clear else share
