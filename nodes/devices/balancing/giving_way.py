"""What loads and panels give up while a site's batteries are released, and the plan still counts on them.

No balancer can help then, since it or its meter has failed. So each driver works this out for itself, from what the
site's other drivers report. It does no I/O. Powers are in MW.
"""

import math
from collections.abc import Iterator

from ...bus.messages import BusSetpoint
from ..specs import DriverSpec, Wired
from ..targets import agreed_power, target_of
from .messages import Asset, Connection, Measured


class GivingWay:
    def __init__(self, spec: DriverSpec) -> None:
        self._spec = spec
        self._reports: dict[str, Measured] = {}  # the last from each bus of the site, this one's included

    def hear(self, bus: str, measured: Measured) -> None:
        self._reports[bus] = measured

    def target(self, wired: Wired, setpoint: BusSetpoint) -> float | None:
        """The agreed one, less as much as would pass the connection's limits."""
        target = target_of(self._spec, wired, setpoint)
        connection = self._connection()
        if connection is None or connection.planned is None:
            return target
        missing = self._missing(setpoint)
        imported = connection.planned + missing
        if wired.kind == "deferrable" and connection.imports is not None:
            excess = min(imported - connection.imports, missing) - self._cut_first(wired, setpoint)
        elif wired.sets == "limit" and connection.exports is not None:
            excess = min(-imported - connection.exports, -missing)
        else:
            return target
        if excess <= 0:
            return target
        return max(agreed_power(setpoint, wired.kind, wired.place) - excess, 0.0)

    def _connection(self) -> Connection | None:
        return next((report.connection for report in self._reports.values() if report.connection), None)

    def _elsewhere(self, kind: str) -> Iterator[tuple[str, Asset]]:
        for bus, report in self._reports.items():
            if bus != self._spec.bus:
                yield from ((bus, asset) for asset in report.assets if asset.kind == kind)

    def _missing(self, setpoint: BusSetpoint) -> float:
        """What the batteries were to give, of those that stand idle when they are released."""
        own = [each for each in self._spec.wired if each.kind == "battery" and each.sets]
        powers = [agreed_power(setpoint, "battery", each.place) for each in own if not each.device.self_consumption]
        powers += [asset.planned or 0.0 for _, asset in self._elsewhere("battery") if not asset.self_consumption]
        return math.fsum(powers)

    def _cut_first(self, wired: Wired, setpoint: BusSetpoint) -> float:
        """What the loads that come after this one in the merit order can give up."""
        own = [each for each in self._spec.wired if each.kind == "deferrable" and each.sets]
        powers = [agreed_power(setpoint, "deferrable", each.place) for each in own if each.place > wired.place]
        for bus, asset in self._elsewhere("deferrable"):
            if bus > self._spec.bus and not self._reports[bus].dry_run:
                powers.append(asset.planned or 0.0)
        return math.fsum(powers)
