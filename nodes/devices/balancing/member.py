"""A driver's side of balancing: what it tells its site's balancer, and whose target a device gets. It does no I/O.

While the balancer gives orders, they count. When it or its meter is silent, devices go back to the agreed setpoints,
except that a battery is released if the plan wanted it to follow the meter.
"""

import math
from collections.abc import Sequence

from msgspec.structs import replace

from ...bus.messages import BusSetpoint, BusStatus
from ...dispatch.model.connection import Connection as ConnectionOf
from ...dispatch.model.connection import connection_limits, net_import
from ..control import Control
from ..messages import Activity, BalancingState
from ..specs import DriverSpec, SiteSpec, Wired
from ..targets import agreed_limit, agreed_power, charge_range
from .messages import HEARTBEAT, ROUNDING, SILENCE, Asset, Balance, Connection, Measured, Order

_FIRST_BALANCE = 15.0  # seconds to wait for one, since the balancer may start later
_UNHEARD = 2 * HEARTBEAT  # seconds for which orders may leave out a bus that has something to steer
_RESUMING = 0.2  # of the power of a load that has no least one, which is about 6 A of 32
_UNRATED = 2.0  # times a forecast's peak, which is taken for the rating of panels that have none
_HEADROOM = 1.5  # and times their power, where that is more


class Member:
    def __init__(self, spec: DriverSpec, site: SiteSpec, controls: Sequence[Control], now: float) -> None:
        self._spec = spec
        self._site = site
        self._has_the_meter = site.bus == spec.bus
        self._meter = next((each for each in controls if each.wired.kind == "meter"), None)
        self._controls = {each.wired.name: each for each in controls if self._is_steered(each.wired)}
        self._limits = site.imports, site.exports
        self._pays_to_export = False
        self._charge_ranges = list(spec.charge_ranges)
        self._costly: set[int] = set()  # the places of the generators that have a cost
        self._is_idle = False  # the connection is, in the plan
        self._balance = Balance()
        self._heard_until = now + _FIRST_BALANCE
        self._has_assets = False  # to steer, as it last told the balancer
        self._unheard_since = math.inf
        self._readings = 0
        self._metered_at = -math.inf

    def _is_steered(self, wired: Wired) -> bool:
        """An engine keeps to its setpoint, as does a battery that holds some other meter than the connection's."""
        if wired.sets == "grid" and self._meter and not self._has_the_meter:
            return False
        is_an_engine = wired.kind == "generator" and wired.sets == "power"
        return self._site.steers and wired.sets is not None and not is_an_engine and wired.size > 0

    # What it hears.

    def hear_status(self, status: BusStatus) -> None:
        """Of its own bus, whose limits and reserves may change with each interval and command."""
        if status.generators and len(status.generators) == self._spec.generators:
            self._costly = {n for n, each in enumerate(status.generators) if each.cost.linear or each.cost.quadratic}
            if self._has_the_meter:
                self._limits = connection_limits(status.generators)
                self._pays_to_export = ConnectionOf.of(status.generators).exported.cost.linear < 0
        if status.day and len(status.day.batteries) == len(self._charge_ranges):
            self._charge_ranges = list(map(charge_range, status.day.batteries))

    def hear_site(self, setpoint: BusSetpoint) -> None:
        """That of the bus with the connection."""
        outputs = setpoint.outputs or ()
        self._is_idle = len(outputs) >= 2 and abs(net_import(outputs)) <= ROUNDING * self._site.size

    def hear_balance(self, now: float, balance: Balance) -> None:
        self._balance = balance
        self._heard_until = now + SILENCE
        if self._has_assets and balance.orders is not None and self._spec.bus not in balance.orders:
            self._unheard_since = min(self._unheard_since, now)
        else:
            self._unheard_since = math.inf

    def balance(self, now: float) -> Balance:
        """The newest, or one with no orders if the balancer is silent, or does not hear this bus."""
        if now > self._heard_until:
            return Balance(trouble=f"the balancer of bus {self._site.bus} is silent")
        if now - self._unheard_since > _UNHEARD:
            trouble = f"the balancer of bus {self._site.bus} does not hear bus {self._spec.bus}"
            return replace(self._balance, orders=None, trouble=trouble if self._spec.drive else "")
        return self._balance

    def state(self, now: float) -> BalancingState | None:
        if not self._site.steers:
            return None
        balance = self.balance(now)
        is_held = self._has_the_meter and self._spec.drive
        return BalancingState(balance.trouble, balance.limited if is_held else "")

    # Whose target a device gets.

    def order(self, balance: Balance, wired: Wired) -> Order | None:
        """None leaves it to the agreed setpoint."""
        control = self._controls.get(wired.name)
        if control is None:
            return None
        if balance.orders is None:
            return Order() if wired.kind == "battery" and self._is_idle else None
        order = balance.orders.get(self._spec.bus, {}).get(wired.name)
        if order is None:  # the balancer has yet to hear of it
            return Order(control.command)
        battery = self._spec.sharing_an_inverter(wired) if wired.kind == "generator" else None
        if battery and order.power is not None:  # an inverter's limit is on both together
            own = self.order(balance, battery) or Order()
            beside = self._controls[battery.name].power if own.power is None else own.power
            return Order(order.power + (beside or 0.0))
        return order

    def while_unplugged(self, balance: Balance, wired: Wired, target: float | None) -> float | None:
        """Others may have taken the car's room by the time that it is back. So it resumes low, and is raised then."""
        if not target or balance.orders is None or self._limits[0] is None or wired.name not in self._controls:
            return target
        return min(target, wired.low or _RESUMING * wired.size)

    def has_released_batteries(self, balance: Balance) -> bool:
        """Whether they were to follow the meter, and have fallen back on their own control."""
        return bool(balance.trouble) and self._is_idle

    def activity(self, now: float, wired: Wired) -> Activity | None:
        order = self.order(self.balance(now), wired)
        return order and order.activity

    # What it tells the balancer.

    def measured(self, now: float, setpoint: BusSetpoint | None, intake: float | None, *, enabled: bool) -> Measured:
        """`setpoint` is the one in force, and `intake` what its bus accounts for."""
        ready = [each for each in self._controls.values() if enabled and each.is_steerable]
        assets = [self._asset(now, each, setpoint) for each in ready]
        self._has_assets = bool(assets)
        if self._has_the_meter:
            return Measured(assets, connection=self._connection(now, setpoint), dry_run=not self._spec.drive)
        return Measured(assets, intake, dry_run=not self._spec.drive)

    def _connection(self, now: float, setpoint: BusSetpoint | None) -> Connection:
        connection = Connection(*self._limits, self._pays_to_export)
        if setpoint:
            connection.planned = net_import(setpoint.outputs or ())
            connection.is_scarce = setpoint.lacking or setpoint.storing
        measurement = self._meter and self._meter.measurement
        if measurement and measurement.power is not None:
            if measurement.at > self._metered_at:
                self._metered_at = measurement.at
                self._readings += 1
            connection.power = measurement.power
            connection.power_age = max(now - measurement.at, 0.0)
        connection.readings = self._readings
        return connection

    def _asset(self, now: float, control: Control, setpoint: BusSetpoint | None) -> Asset:
        wired, measurement = control.wired, control.measurement
        assert wired.kind != "meter" and measurement
        asset = Asset(wired.name, wired.kind, wired.size, wired.low or 0.0, wired.high or 0.0, label=wired.label)
        if not (measurement.shared and wired.kind == "battery"):
            asset.power = measurement.power
            asset.power_age = max(now - measurement.at, 0.0)
        if self._spec.drive and control.command is not None:
            asset.command = control.command
            asset.command_age = min(max(now - control.changed_at, 0.0), 1e6)
        if wired.kind == "generator":
            self._describe_panels(asset, wired, setpoint, shared=measurement.shared)
            return asset
        asset.planned = setpoint and agreed_power(setpoint, wired.kind, wired.place)
        if wired.device.setpoint:
            asset.step = wired.device.setpoint.step or 0.0
        if not control.may_start(now):
            asset.planned = 0.0
        if setpoint and setpoint.early:
            asset.may_hurry = control.may_stop_early(now)
        if wired.kind == "battery":
            self._describe_battery(asset, wired, measurement.charge)
        return asset

    def _describe_panels(self, asset: Asset, wired: Wired, setpoint: BusSetpoint | None, *, shared: bool) -> None:
        asset.planned = setpoint and agreed_limit(setpoint, wired.place)
        asset.has_a_cost = wired.place in self._costly
        asset.high = wired.high or max(_UNRATED * wired.size, _HEADROOM * (asset.power or 0.0))
        battery = self._spec.sharing_an_inverter(wired)
        if battery is None:
            return
        beside = self._controls[battery.name]  # which the inverter's limit includes, and perhaps its power too
        told = beside.command if self._spec.drive else None
        if asset.command is not None:
            asset.command -= (beside.power if told is None else told) or 0.0
        if shared and asset.power is not None:
            asset.power -= told or 0.0

    def _describe_battery(self, asset: Asset, wired: Wired, charge: float | None) -> None:
        asset.self_consumption = wired.device.self_consumption
        if wired.sets == "grid":  # its `low` and `high` are the connection's
            asset.holds_the_grid = True
            asset.low, asset.high = -wired.size, wired.size
        if charge is None:
            if wired.device.stored:  # it has yet to say, and may be empty
                asset.to_give = 0.0
            return
        least, most = self._charge_ranges[wired.place]
        asset.to_take = max(most - charge, 0.0) * wired.energy
        asset.to_give = max(charge - least, 0.0) * wired.energy
        if charge <= least:
            asset.high = min(asset.high, 0.0)
            asset.at_a_reserve = least > 0
        if charge >= most:
            asset.low = max(asset.low, 0.0)
            asset.at_a_reserve = most < 1
