"""The node that joins one bus to its devices: it follows `setpoint`, and publishes `meter`.

It keeps the host's own time, since devices do. Only a setpoint's validity is in fleet seconds.
"""

import math
from dataclasses import dataclass

from ...broker.topics import escape
from ..bus.messages import BusSetpoint
from ..dispatch.model.units import megawatts
from ..framework.node import Node
from ..framework.pubsub import Message, Subscription
from .brokers import DeviceBrokerLink
from .control import Control, Write
from .host_time import HostTime
from .messages import MAX_WORDS, Condition, DeviceState, DriverState, Mode
from .metering import Metering
from .mqtt.port import MqttPort
from .port import Port
from .specs import DriverSpec, Wired
from .targets import target_of

_REPORT = 1.0  # seconds between two readings, and between two states
_RETRY = 10  # times the agreement's `every`, after which a device that did not follow is tried again


@dataclass
class _Attached:
    wired: Wired
    port: Port
    control: Control
    told: Condition = "waiting"  # in the log
    warned: bool = False  # that it has no timer


class Driver(Node):
    def __init__(self, spec: DriverSpec) -> None:
        self._spec = spec
        self._setpoint: BusSetpoint | None = None
        self._valid_until = -math.inf
        self._reported_at = -math.inf

    def start(self) -> None:
        spec = self._spec
        self._time = HostTime(self.context)
        bus = f"bus/{escape(spec.bus)}"
        self._enabled = self.declare_parameter("enabled", True)
        uses_mqtt = any(wired.device.sunspec is None for wired in spec.wired)
        self._link = DeviceBrokerLink(self.context, spec.broker if uses_mqtt else None)
        self._devices = [self._attach(wired) for wired in spec.wired]
        self._metering = Metering(spec, [each.control for each in self._devices])
        self._readings = self.create_publisher(f"{bus}/meter")
        self._state = self.create_publisher(f"{bus}/devices")
        Subscription(self.context, f"{bus}/setpoint", self._on_setpoint, BusSetpoint, retained=False)
        self._time.every(spec.tick, self._tick)

    def _attach(self, wired: Wired) -> _Attached:
        if wired.device.sunspec is None:
            port: Port = MqttPort(wired, self._link)
        else:
            from .sunspec.port import SunSpecPort  # which needs the extra `devices`

            port = SunSpecPort(wired, is_hybrid=self._spec.sharing_an_inverter(wired) is not None)
        retry = _RETRY * self._spec.every
        return _Attached(wired, port, Control(wired, self._time.now(), retry=retry))

    def stop(self) -> None:
        for each in self._devices:
            if self._spec.drive and each.control.command is not None:
                each.port.release()
        self._link.close()
        for each in self._devices:
            each.port.close()

    def _on_setpoint(self, message: Message[BusSetpoint]) -> None:
        if message.retained:  # it may be of any age
            return
        if message.data.mode == "agreed" and not self._spec.fits(message.data):
            self.context.drop()
            return
        self._setpoint = message.data
        self._valid_until = self.now() + (message.data.valid_for or 0.0)

    @property
    def _mode(self) -> Mode:
        if not self._enabled.value:
            return "switched off"
        return "driving" if self._spec.drive else "dry run"

    def _followed(self) -> BusSetpoint | None:
        """The setpoint, while it is agreed and has not run out."""
        setpoint = self._setpoint
        return setpoint if setpoint and setpoint.mode == "agreed" and self.now() < self._valid_until else None

    def _tick(self) -> None:
        now = self._time.now()
        for each in self._devices:
            each.control.observe(now, each.port.measure(now), each.port.patience_at_start)
        setpoint = self._followed() if self._enabled.value else None
        for each in self._devices:
            if each.wired.sets:
                self._steer(each, now, setpoint)
        if now - self._reported_at >= _REPORT:
            self._reported_at = now
            switched_off = self._spec.drive and not self._enabled.value
            self._readings.publish(self._metering.reading(now, self._followed(), switched_off=switched_off))
            self._publish_state()

    def _steer(self, each: _Attached, now: float, setpoint: BusSetpoint | None) -> None:
        control, port = each.control, each.port
        if port.has_timer is False and not each.warned:
            each.warned = True
            self.log.warning(
                "%s has no revert timer, so it keeps its last command if its driver dies or cannot reach it",
                self._name_of(each),
            )
        if self._spec.drive:
            control.judge(now, self._metering.commanded_power(control), port.refusal)
            if port.take_doubt():
                control.doubt()
        target = target_of(self._spec, each.wired, setpoint) if setpoint else None
        before = control.command
        write = control.decide(now, target, port.renewal, heard=self._setpoint is not None)
        if write and not self._spec.drive:
            self._say(each, write, before)
        elif write and write.action == "release":
            port.release()
        elif write:
            port.command(write.power, insist=write.action == "insist")

    def _say(self, each: _Attached, write: Write, before: float | None) -> None:
        """In a dry run, in place of writing."""
        if write.action == "command":
            how = (
                f"{'limit' if each.wired.sets == 'limit' else 'set'} {self._name_of(each)} to {megawatts(write.power)}"
            )
            if isinstance(each.port, MqttPort) and each.wired.device.setpoint:
                how += f", with {each.port.payload(write.power)} on {each.wired.device.setpoint.mqtt}"
            self.log.info("dry run: would %s", how)
        elif write.action == "release" and before is not None:
            self.log.info("dry run: would release %s", self._name_of(each))

    def _name_of(self, each: _Attached) -> str:
        return f"{each.wired.name} of bus {self._spec.bus}"

    def _publish_state(self) -> None:
        states: list[DeviceState] = []
        for each in self._devices:
            control = each.control
            state = DeviceState(each.wired.name, control.condition, each.port.writes, control.power)
            state.charge = control.measurement and control.measurement.charge
            state.command = control.command
            state.why = {"unreachable": each.port.silence, "unfollowed": control.why}.get(state.condition, "")[
                :MAX_WORDS
            ]
            states.append(state)
            if self._spec.logs_events and (event := state.event(self._spec.bus, each.told)):
                self.log.warning("%s", event[1])
            each.told = state.condition
        self._state.publish(DriverState(self._mode, states))
