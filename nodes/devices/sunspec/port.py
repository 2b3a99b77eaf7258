"""One SunSpec device, as a meter, a solar inverter or a battery.

The driver leaves its newest order here and takes the newest measurement. Everything that may wait is in `serve`, on
the line's thread.
"""

import time
from typing import NamedTuple

from ...framework.store import Store
from ..port import Measurement, Port
from ..specs import Wired, split_address
from . import subdevices
from .chain import USUAL_PORTS, USUAL_UNITS
from .controls import controls_of
from .faults import NoAnswer, NotSunSpec, Rejected
from .found import FoundNote
from .line import Line
from .modbus import Connection
from .unit import Nameplate, Unit
from .writer import Writer

_WATT = 1e-6  # MW
_POLL = 1.0  # seconds
_LONGEST_RETRY = 5.0
_FRESH = 8.0  # seconds; long enough for one lost reply and a new connection
_WALK_AGAIN = 30.0  # seconds, for a device that may have more models than it has shown
_RENEWALS = 3  # within the revert time


class _Order(NamedTuple):
    power: float | None  # MW, or None to release
    insist: bool = False


class SunSpecPort(Port):
    patience_at_start = _FRESH

    def __init__(self, wired: Wired, *, is_hybrid: bool = False, store: Store | None = None) -> None:
        """A hybrid has the sun and a battery on one inverter, and the topology names both.

        `store` keeps the note of how the device was found.
        """
        assert wired.device.sunspec
        self._wired = wired
        self._device = wired.device
        self._is_hybrid = is_hybrid
        self._store = store
        self._order = self._carried_out = _Order(None)  # compared by identity
        self._measurement: Measurement | None = None
        self._unit: Unit | None = None
        self._nameplate = Nameplate(None, None, None, None)
        self._writer: Writer | None = None
        self._timer: float | None = None  # the seconds of the device's revert timer, which are 0 where it has none
        self._due = 0.0  # the next reading
        self._walked_at = 0.0
        self._put_off: _Order | None = None  # that the device could not take just now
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
        is_new = self._order is not self._carried_out and self._order is not self._put_off
        is_urgent = is_new and (self._closing or not self._failures)
        if self.is_done or not (is_urgent or time.monotonic() >= self._due):
            return
        try:
            unit = self._found(connection)
            self._carry_out(unit)
            if time.monotonic() >= self._due:
                self._due = time.monotonic() + _POLL
                if not self._closing:
                    self._measurement = self._read(unit)
            self._failures = 0
        except (NoAnswer, Rejected, NotSunSpec) as error:
            self.silence = (
                f"{self._device.sunspec}, unit {self._device.unit_id}: {error}{self._hint(error, connection)}"
            )
            if not (isinstance(error, Rejected) and error.is_busy):
                self._unit = None
            self._failures += 1
            self._due = time.monotonic() + min(_POLL * 2.0 ** min(self._failures - 2, 9), _LONGEST_RETRY)

    def _hint(self, error: Exception, connection: Connection) -> str:
        if self._measurement or not isinstance(error, NoAnswer):
            return ""
        return f"; {USUAL_UNITS}" if connection.count else f"; {USUAL_PORTS}"

    def _found(self, connection: Connection) -> Unit:
        connection.open()
        unit = self._unit
        if unit and unit.is_current:
            lacks_something = unit.may_have_more or (self._wired.kind != "meter" and self._writer is None)
            if not lacks_something or time.monotonic() - self._walked_at < _WALK_AGAIN:
                return unit
        elif self._measurement:
            self._doubt = True  # it may have restarted
        unit = Unit(connection, self._device.unit_id)
        is_meter = self._wired.kind == "meter"
        is_at_the_grid = is_meter and self._device.positive != "demand"
        subdevices.choose(unit, self._device.subdevice, is_meter=is_meter, is_at_the_grid=is_at_the_grid)
        if not is_meter:
            self._learn(unit)
        self._unit = unit
        self._walked_at = time.monotonic()
        return unit

    def _learn(self, unit: Unit) -> None:
        """Its rating and its controls, some of which an inverter does not report at night."""
        device = self._device
        self._nameplate = unit.nameplate()
        if self._nameplate.rating is None and device.rating:
            self._nameplate = self._nameplate._replace(rating=device.rating / _WATT)
        wanted = ["limit"] if self._wired.kind == "generator" else ["battery", *["setpoint"] * (not self._is_hybrid)]
        control = next((each for each in controls_of(unit) if each.name in wanted), None)
        if control is None:
            return
        names = unit.names()
        identity = " ".join(filter(None, (names.manufacturer, names.model, names.serial))) or "a device"
        if self._writer is None or not self._writer.note.is_of(identity, control.model):
            key = f"found-{device.sunspec}-{device.unit_id}-{device.subdevice or 0}-{control.name}"
            self._writer = Writer(control, names, FoundNote(self._store, key, identity, control.model))
        own = self._writer.timer(unit)
        self._timer = 0.0 if own is None else device.revert or own

    def _read(self, unit: Unit) -> Measurement:
        now = time.monotonic()
        if self._wired.kind == "meter":
            power = unit.meter_power()
            if power is None:
                raise NotSunSpec("it reports no power" if unit.is_meter else f"it is no meter; {USUAL_UNITS}")
            return Measurement(now, _WATT * (-power if self._device.positive == "export" else power))
        rating = _WATT * (self._nameplate.rating or 0.0)
        total, asleep = unit.inverter_power()
        battery = unit.battery_power() if self._is_hybrid or self._wired.kind == "battery" else None
        if battery is not None and self._wired.kind == "battery" and self._device.positive == "charge":
            battery = -battery
        shared = self._is_hybrid and battery is None
        if self._wired.kind == "generator":
            if not unit.is_inverter:
                raise NotSunSpec(f"it is no inverter; {USUAL_UNITS}")
            if self._measurement and self._measurement.asleep and not asleep:
                self._learn(unit)
            sun = (total or 0.0) - (battery or 0.0) * self._is_hybrid
            return Measurement(now, _WATT * sun, asleep=asleep, shared=shared, rating=rating)
        charge = unit.charge()
        if charge is None:
            raise NotSunSpec("it reports no battery's charge")
        if battery is None:
            battery = 0.0 if shared else total or 0.0
        return Measurement(now, _WATT * battery, charge / 100, shared=shared, rating=rating)

    def _carry_out(self, unit: Unit) -> None:
        """An order stays until the device has answered it for good, or a newer one has replaced it."""
        order = self._order
        if order is self._carried_out:
            return
        try:
            self.refusal = self._write(unit, order)
        except ValueError as error:
            self.refusal = str(error)
        except Rejected as error:
            self.refusal = f"it refused a write with {error}"
            if not error.is_unsupported:
                self._put_off = order
                return
        self._carried_out = order

    def _write(self, unit: Unit, order: _Order) -> str:
        """Returns what is known against it."""
        if self._writer is None or self._nameplate.rating is None:
            self._learn(unit)
        writer = self._writer
        if writer is None:
            return "" if order.power is None else "it has no control that gridfleet can use"
        before = writer.writes
        try:
            if order.power is None:
                writer.release(unit)
                return ""
            watts = order.power / _WATT
            against = writer.command(unit, watts, self._nameplate, self._device.revert, insist=order.insist)
        finally:
            self.writes += writer.writes - before
        self._timer = writer.timer(unit) or 0.0
        return against
