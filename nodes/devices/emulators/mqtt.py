"""An emulated MQTT device, which speaks just as a topology's mappings say that the real one does."""

from typing import Any

from ...framework.pubsub import encode
from ..brokers import DeviceBrokerLink
from ..mqtt.payloads import SCALES, power_in, steps_of
from ..mqtt.port import sign_of
from ..specs import MqttReading
from .faults import Fault
from .machine import Machine, Report


class Speaker:
    def __init__(self, machine: Machine, link: DeviceBrokerLink) -> None:
        self._machine = machine
        self._now = link.time.now
        self._device = machine.wired.device
        if self._device.setpoint:
            link.subscribe(self._device.setpoint.mqtt, self._on_command)

    def _on_command(self, topic: str, payload: bytes, retained: bool) -> None:
        setpoint = self._device.setpoint
        assert setpoint
        text = payload.decode(errors="replace")
        power = None if text == setpoint.release else power_in(setpoint, text)
        if retained or (power is None and text != setpoint.release):
            return
        if power is not None and setpoint.sets == "power":
            power *= sign_of(self._machine.wired, setpoint.positive)
        self._machine.writes += 1
        self._machine.tell(self._now(), power, setpoint.timeout)

    def add_readings(self, payloads: dict[str, Any], report: Report) -> None:
        """To the payloads by topic, which several devices may share."""
        device, machine = self._device, self._machine
        if device.power:
            power = report.power * sign_of(machine.wired, device.power.positive)
            _add(payloads, device.power, power, in_one_part=Fault.ONE_PHASE in machine.faults)
        if device.stored:
            _add(payloads, device.stored, report.charge * (1.0 if device.stored.unit == "%" else machine.wired.energy))
        if device.availability:
            is_off = Fault.OFF_AT_NIGHT in machine.faults and report.power <= 0
            word = "offline" if is_off else device.availability.online
            _put(payloads, device.availability.mqtt, device.availability.path, word)
        if device.connected:
            word = device.connected.words[0] if machine.is_plugged else "unplugged"
            _put(payloads, device.connected.mqtt, device.connected.path, word)


def _add(payloads: dict[str, Any], reading: MqttReading, total: float, *, in_one_part: bool = False) -> None:
    """A reading that is a sum has equal parts, or else one part and nulls."""
    places = [(topic, path) for topic in reading.mqtt for path in reading.path or (None,)]
    count = 1 if in_one_part else len(places)
    part = float(f"{total / SCALES[reading.unit] / count:.6g}")
    for n, (topic, path) in enumerate(places):
        _put(payloads, topic, path, part if n < count else None)


def _put(payloads: dict[str, Any], topic: str, path: str | None, value: float | str | None) -> None:
    *outer, last = topic, *(steps_of(path) if path else ())
    for key in outer:
        if not isinstance(payloads.get(key), dict):
            payloads[key] = {}
        payloads = payloads[key]
    payloads[last] = value


def as_bytes(payload: Any) -> bytes:
    return payload.encode() if isinstance(payload, str) else encode(payload)
