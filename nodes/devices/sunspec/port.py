"""One SunSpec device, as a meter, a solar inverter or a battery.

The driver leaves its newest order here and takes the newest measurement. Everything that may wait is in `serve`, on
the line's thread.
"""

import time
from typing import NamedTuple

from ...dispatch.model.units import megawatts
from ..port import Measurement, Port, is_far_over
from ..specs import Wired, split_address
from .controls import Control, Writes, controls_of
from .line import Line
from .modbus import Connection, NoAnswer, Rejected
from .points import POINTS, Block
from .unit import USUAL_UNITS, Nameplate, NotSunSpec, Unit

_WATT = 1e-6  # MW
_POLL = 1.0  # seconds
_LONGEST_RETRY = 5.0
_FRESH = 8.0  # seconds; long enough for one lost reply and a new connection
_RENEWALS = 3  # within the revert time


class _Order(NamedTuple):
    power: float | None  # MW, or None to release
    insist: bool = False


class SunSpecPort(Port):
    patience_at_start = _FRESH

    def __init__(self, wired: Wired, *, is_hybrid: bool = False) -> None:
        """A hybrid has the sun and a battery on one inverter, and the topology names both."""
        assert wired.device.sunspec
        self._wired = wired
        self._device = wired.device
        self._is_hybrid = is_hybrid
        self._order = self._carried_out = _Order(None)  # compared by identity
        self._measurement: Measurement | None = None
        self._unit: Unit | None = None
        self._nameplate = Nameplate(None, None, None, None)
        self._control: Control | None = None
        self._timer: float | None = None  # the seconds of the device's revert timer, which are 0 where it has none
        self._due = 0.0
        self._failures = 0
        self._doubt = False
        self._closing = self._given_up = False
        self._line = Line.join(split_address(wired.device.sunspec), self)

    # On the driver's thread.

    def measure(self, now: float) -> Measurement | None:
        measurement = self._measurement
        return measurement if measurement and now - measurement.at <= _FRESH else None

    def command(self, power: float, *, insist: bool = False) -> None:
        self._order = _Order(power, insist)
        self._line.ring()

    def release(self) -> None:
        self._order = _Order(None)
        self._line.ring()

    @property
    def renewal(self) -> float | None:
        seconds = self._device.revert if self._timer is None else self._timer
        return seconds / _RENEWALS or None

    @property
    def has_timer(self) -> bool | None:
        return None if self._timer is None else self._timer > 0

    def take_doubt(self) -> bool:
        doubt = self._doubt
        self._doubt = False
        return doubt

    def close(self) -> None:
        self._closing = True
        self._line.wait_for(self)
        self._given_up = True

    @property
    def is_done(self) -> bool:
        return self._given_up or (self._closing and self._order is self._carried_out)

    # On the line's thread.

    def serve(self, connection: Connection) -> None:
        is_urgent = self._order is not self._carried_out and (self._closing or not self._failures)
        if self.is_done or not (is_urgent or time.monotonic() >= self._due):
            return
        try:
            connection.open()
            if self._unit is None or not self._unit.is_current:
                self._find(connection)
            assert self._unit
            self._carry_out(self._unit)
            if time.monotonic() >= self._due and not self._closing:
                self._due = time.monotonic() + _POLL
                self._measurement = self._read(self._unit)
            self._failures = 0
        except (NoAnswer, Rejected, NotSunSpec) as error:
            hint = f"; {USUAL_UNITS}" * (isinstance(error, NoAnswer) and connection.count > 0 and not self._measurement)
            self.silence = f"{self._device.sunspec}, unit {self._device.unit_id}: {error}{hint}"
            self._unit = None
            self._failures += 1
            self._due = time.monotonic() + min(_POLL * 2.0 ** min(self._failures - 2, 9), _LONGEST_RETRY)

    def _find(self, connection: Connection) -> None:
        unit = Unit(connection, self._device.unit_id)
        self._learn(unit)
        self._unit = unit
        self._doubt = self._measurement is not None  # it may have restarted

    def _learn(self, unit: Unit) -> None:
        """Its rating and its controls, some of which an inverter does not report at night."""
        if self._wired.kind == "meter":
            return
        self._nameplate = unit.nameplate()
        if self._nameplate.rating is None and self._device.rating:
            self._nameplate = self._nameplate._replace(rating=self._device.rating / _WATT)
        wanted = ["limit"] if self._wired.kind == "generator" else ["battery", *["setpoint"] * (not self._is_hybrid)]
        control = next((each for each in controls_of(unit) if each.name in wanted), None)
        if type(control) is not type(self._control):
            self._control = control
        if control and (block := unit.block(control.model)):
            own = block.value(control.timer)
            self._timer = 0.0 if own is None else self._device.revert or own

    def _read(self, unit: Unit) -> Measurement:
        now = time.monotonic()
        if self._wired.kind == "meter":
            power = unit.meter_power()
            if power is None:
                raise NotSunSpec("it reports no power" if unit.is_meter else f"it is no meter; {USUAL_UNITS}")
            return Measurement(now, self._checked(-power if self._device.positive == "export" else power))
        total, asleep = unit.inverter_power()
        battery = unit.battery_power()
        if battery is not None and self._wired.kind == "battery" and self._device.positive == "charge":
            battery = -battery
        shared = self._is_hybrid and battery is None
        if self._wired.kind == "generator":
            if not unit.is_inverter:
                raise NotSunSpec(f"it is no inverter; {USUAL_UNITS}")
            if self._measurement and self._measurement.asleep and not asleep:
                self._learn(unit)
            sun = (total or 0.0) - (battery or 0.0) * self._is_hybrid
            return Measurement(now, self._checked(sun), asleep=asleep, shared=shared)
        charge = unit.charge()
        if charge is None or not 0 <= charge <= 100:
            raise NotSunSpec("it reports no battery's charge")
        if battery is None:
            battery = 0.0 if shared else total or 0.0
        return Measurement(now, self._checked(battery), charge / 100, shared=shared)

    def _checked(self, watts: float) -> float:
        """In MW. Some devices change a scale factor a moment apart from its value."""
        rating = max(self._wired.rating, (self._nameplate.rating or 0.0) * _WATT)
        if is_far_over(watts * _WATT, rating):
            raise NotSunSpec(f"it reads {megawatts(watts * _WATT)}, which is far over its rating")
        return watts * _WATT

    def _carry_out(self, unit: Unit) -> None:
        """An order stays until the device has answered it, or a newer one has replaced it."""
        order = self._order
        if order is self._carried_out:
            return
        try:
            self.refusal = self._write(unit, order)
        except (Rejected, ValueError) as error:
            self.refusal = f"it refused a write with {error}" if isinstance(error, Rejected) else str(error)
        self._carried_out = order

    def _write(self, unit: Unit, order: _Order) -> str:
        """Returns what reading back has against it. That proves little either way, so only power decides."""
        if self._control is None or self._nameplate.rating is None:
            self._learn(unit)
        control = self._control
        block = control and unit.block(control.model)  # afresh, for its scale factors
        if control is None or block is None:
            return "" if order.power is None else "it has no control that gridfleet can use"
        if order.power is None:
            self._send(unit, block, control.release(block))
            return ""
        command = control.command(block, order.power / _WATT, self._nameplate, insist=order.insist)
        timer = control.timer_writes(block, self._device.revert)
        self._send(unit, block, timer + command)
        after = unit.block(control.model)
        assert after
        self._timer = after.value(control.timer) or 0.0
        written = dict(pair for request in timer + command for pair in request)
        for name, value in written.items():
            point = POINTS[block.model][name]
            if list(after.registers[point.offset :][: point.size]) != block.encoded(name, value):
                return f"its {name} does not read back as written; check that it allows control over Modbus"
        return ""

    def _send(self, unit: Unit, block: Block, writes: Writes) -> None:
        for request in writes:
            unit.write(block, request)
            self.writes += 1
