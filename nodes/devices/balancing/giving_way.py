"""What loads and panels give up while a site's batteries are released, and the plan still counts on them.

No balancer can help then, since it or its meter has failed. So each driver works this out for itself, from what the
site's other drivers report and its buses plan. It does no I/O. Powers are in MW, and times in the host's seconds.
"""

import math

from msgspec.structs import replace

from ...bus.messages import BusSetpoint
from ...dispatch.model.connection import net_import
from ..specs import DriverSpec, Wired
from ..targets import agreed_power, target_of
from .messages import SILENCE, Connection, Measured


class GivingWay:
    def __init__(self, spec: DriverSpec) -> None:
        self._spec = spec
        self._reports: dict[str, Measured] = {}  # the last from each bus of the site, this one's included
        self._heard_at: dict[str, float] = {}
        self._setpoints: dict[str, BusSetpoint] = {}  # of the other buses, which go on planning if their drivers stop

    def hear(self, now: float, bus: str, measured: Measured) -> None:
        self._reports[bus] = measured
        self._heard_at[bus] = now

    def hear_setpoint(self, bus: str, setpoint: BusSetpoint) -> None:
        self._setpoints[bus] = setpoint

    def target(self, now: float, wired: Wired, setpoint: BusSetpoint) -> float | None:
        """The agreed one, less as much as would pass the connection's limits."""
        target = target_of(self._spec, wired, setpoint)
        connection = self._connection(now)
        if connection is None or connection.planned is None:
            return target
        missing = self._missing(now, setpoint)
        imported = connection.planned + missing
        if wired.kind == "deferrable" and connection.imports is not None:
            excess = min(imported - connection.imports, missing) - self._cut_first(now, wired, setpoint)
        elif wired.sets == "limit" and connection.exports is not None:
            excess = min(-imported - connection.exports, -missing)
        else:
            return target
        if excess <= 0:
            return target
        return max(agreed_power(setpoint, wired.kind, wired.place) - excess, 0.0)

    def _is_silent(self, now: float, bus: str) -> bool:
        return now - self._heard_at[bus] > SILENCE

    def _last_setpoint(self, bus: str) -> BusSetpoint:
        return self._setpoints.get(bus, BusSetpoint("released"))

    def _connection(self, now: float) -> Connection | None:
        for bus, report in self._reports.items():
            if report.connection is None:
                continue
            if not self._is_silent(now, bus):
                return report.connection
            outputs = self._last_setpoint(bus).outputs or ()
            if len(outputs) >= 2:
                return replace(report.connection, planned=net_import(outputs))
        return None

    def _missing(self, now: float, setpoint: BusSetpoint) -> float:
        """What the batteries were to give, of those that stand idle when they are released."""
        own = [each for each in self._spec.wired if each.kind == "battery" and each.sets]
        powers = [agreed_power(setpoint, "battery", each.place) for each in own if not each.device.self_consumption]
        for bus, report in self._reports.items():
            idle = [asset for asset in report.assets if asset.kind == "battery" and not asset.self_consumption]
            if bus == self._spec.bus or not idle:
                continue
            if self._is_silent(now, bus):
                powers += self._last_setpoint(bus).batteries or ()
            else:
                powers += [asset.planned or 0.0 for asset in idle]
        return math.fsum(powers)

    def _cut_first(self, now: float, wired: Wired, setpoint: BusSetpoint) -> float:
        """What the loads that come after this one in the merit order can give up."""
        own = [each for each in self._spec.wired if each.kind == "deferrable" and each.sets]
        powers = [agreed_power(setpoint, "deferrable", each.place) for each in own if each.place > wired.place]
        for bus, report in self._reports.items():
            if bus > self._spec.bus and not report.dry_run and not self._is_silent(now, bus):
                powers += [asset.planned or 0.0 for asset in report.assets if asset.kind == "deferrable"]
        return math.fsum(powers)
