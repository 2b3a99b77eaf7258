"""The node that joins one bus to its devices: it follows `setpoint` or its site's balancer, and publishes `meter`.

It keeps the host's own time, since devices do. Only a setpoint's validity is in fleet seconds.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from ...broker.topics import escape
from ..bus.messages import BusSetpoint, BusStatus
from ..dispatch.model.units import megawatts
from ..framework.node import Node
from ..framework.pubsub import Message, Subscription
from .balancing.giving_way import GivingWay
from .balancing.member import Member
from .balancing.messages import HEARTBEAT, Balance, Measured
from .brokers import DeviceBrokerLink
from .control import Control, Write
from .host_time import HostTime
from .messages import MAX_WORDS, DeviceState, DriverState, Mode, activity_of
from .metering import Metering
from .mqtt.port import MqttPort
from .plausibility.caution import Caution, CautiousBattery
from .plausibility.checks import Plausibility
from .port import Port
from .specs import DriverSpec, Wired
from .targets import target_of

T = TypeVar("T")

_REPORT = 1.0  # seconds between two readings, and between two states
_TOGETHER = 0.02  # seconds to wait after a meter's message, for its other phases and for the devices' own
_RETRY = 10  # times the agreement's `every`, after which a device that did not follow is tried again


@dataclass
class _BoundDevice:
    wired: Wired
    port: Port
    control: Control
    warned: bool = False  # that it has no timer


class Driver(Node):
    def __init__(self, spec: DriverSpec) -> None:
        self._spec = spec
        self._setpoint: BusSetpoint | None = None
        self._valid_until = -math.inf
        self._reported: DriverState | None = None
        self._told_at = -math.inf  # when the balancer was last told anything
        self._told: object = None  # and what of
        self._is_woken = False

    def start(self) -> None:
        spec = self._spec
        self._time = HostTime(self.context)
        bus = f"bus/{escape(spec.bus)}"
        self._enabled = self.declare_parameter("enabled", True)
        uses_mqtt = any(wired.device.sunspec is None for wired in spec.wired)
        self._link = DeviceBrokerLink(self.context, spec.broker if uses_mqtt else None)
        self._devices = [self._bind(wired) for wired in spec.wired]
        controls = [each.control for each in self._devices]
        self._metering = Metering(spec, controls)
        self._plausibility = Plausibility(spec, controls)
        self._cautious = {each: CautiousBattery(each) for each in controls if each.wired.kind == "battery"}
        self._member = spec.site and Member(spec, spec.site, controls, self._time.now())
        self._giving_way = GivingWay(spec)
        self._readings = self.create_publisher(f"{bus}/meter")
        self._state = self.create_publisher(f"{bus}/devices")
        self._measured = self.create_publisher(f"{bus}/measured")
        self._listen(f"{bus}/setpoint", self._on_setpoint, BusSetpoint)
        self.create_subscription(f"{bus}/status", self._on_status, BusStatus)
        if spec.site and self._member:
            self._listen(f"bus/{escape(spec.site.bus)}/setpoint", self._member.hear_site, BusSetpoint)
            self._listen(f"bus/{escape(spec.site.bus)}/balance", self._on_balance, Balance)
            for other in sorted({spec.site.bus, *spec.site.others} - {spec.bus}):
                self._listen_to_bus(other)
        self._time.every(spec.tick, self._tick)
        self._time.every(_REPORT, self._report)

    def _listen_to_bus(self, name: str) -> None:
        """Another one behind the same meter."""
        topic = f"bus/{escape(name)}"
        self._listen(
            f"{topic}/measured", lambda report: self._giving_way.hear(self._time.now(), name, report), Measured
        )
        self._listen(f"{topic}/setpoint", functools.partial(self._giving_way.hear_setpoint, name), BusSetpoint)

    def _listen(self, topic: str, callback: Callable[[T], object], kind: type[T]) -> None:
        """To all but retained messages, which may be of any age."""

        def hear(message: Message[T]) -> None:
            if not message.retained:
                callback(message.data)

        Subscription(self.context, topic, hear, kind, retained=False)

    def _bind(self, wired: Wired) -> _BoundDevice:
        spec = self._spec
        if wired.device.sunspec is None:
            is_followed = wired.kind == "meter" and spec.site is not None and spec.site.bus == spec.bus
            port: Port = MqttPort(wired, self._link, self._wake if is_followed else None)
        else:
            from .sunspec.port import SunSpecPort  # which needs the extra `devices`

            is_hybrid = spec.sharing_an_inverter(wired) is not None
            port = SunSpecPort(wired, is_hybrid=is_hybrid, store=self.context.runtime.store)
        return _BoundDevice(wired, port, Control(wired, self._time.now(), retry=_RETRY * spec.every))

    def stop(self) -> None:
        for each in self._devices:
            if self._spec.drive and each.control.command is not None:
                each.port.release()
        self._link.close()
        for each in self._devices:
            each.port.close()

    # What it hears.

    def _on_setpoint(self, setpoint: BusSetpoint) -> None:
        if setpoint.mode == "agreed" and not self._spec.fits(setpoint):
            self.context.drop()
            return
        self._setpoint = setpoint
        self._valid_until = self.now() + (setpoint.valid_for or 0.0)

    def _on_status(self, message: Message[BusStatus]) -> None:
        self._metering.hear_status(message.data)
        self._plausibility.hear_status(message.data)
        if self._member:
            self._member.hear_status(message.data)

    def _on_balance(self, balance: Balance) -> None:
        assert self._member
        now = self._time.now()
        self._member.hear_balance(now, balance)
        self._plausibility.hear_elsewhere(now - balance.assets_age)
        self._steer_all(now)

    def _wake(self) -> None:
        """The connection's meter has spoken, which is not to wait for a tick."""

        def look() -> None:
            self._is_woken = False
            now = self._time.now()
            self._observe(now)
            self._tell_the_balancer(now)

        if not self._is_woken:
            self._is_woken = True
            self._time.after(_TOGETHER, look)

    # Each tick.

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
        self._observe(now)
        self._steer_all(now)
        self._tell_the_balancer(now)

    def _observe(self, now: float) -> None:
        elsewhere = self._balance(now).assets_elsewhere if self._spec.meters_others else 0.0
        measurements = [each.port.measure(now) for each in self._devices]
        hours = self.now() * self._spec.hours_per_second
        believed = self._plausibility.believed(now, hours, measurements, elsewhere)
        for each, measurement in zip(self._devices, believed, strict=True):
            each.control.observe(now, measurement, each.port.patience_at_start)

    def _balance(self, now: float) -> Balance:
        return self._member.balance(now) if self._member else Balance()

    def _caution(self, balance: Balance) -> Caution | None:
        """That of the meter which its batteries follow: the connection's, or with no balancer its bus's own."""
        site = self._spec.site
        if site and site.steers and site.bus != self._spec.bus:
            return balance.caution
        return self._plausibility.caution

    def _tell_the_balancer(self, now: float) -> None:
        """Of any news, and otherwise now and then."""
        if self._member is None:
            return
        setpoint = self._followed()
        news = [(each.control.measurement, each.control.command) for each in self._devices]
        if news == self._told and now - self._told_at < HEARTBEAT:
            return
        self._told = news
        self._told_at = now
        intake = self._metering.intake(setpoint)
        measured = self._member.measured(now, setpoint, intake, enabled=self._enabled.value)
        if measured.connection:
            measured.connection.caution = self._plausibility.caution
        self._giving_way.hear(now, self._spec.bus, measured)
        self._measured.publish(measured)

    def _steer_all(self, now: float) -> None:
        setpoint = self._followed()
        balance = self._balance(now)
        caution = self._caution(balance)
        cautious_targets = {control: battery.target(caution) for control, battery in self._cautious.items()}
        for each in self._devices:
            if not each.wired.sets:
                continue
            order = self._member and self._member.order(balance, each.wired)
            if not self._enabled.value:
                self._steer(each, now, None)
            elif caution is not None and each.control in cautious_targets:
                self._steer(each, now, cautious_targets[each.control])
            elif caution is not None and caution.is_distrusted and setpoint:
                self._steer(each, now, self._giving_way.target(now, each.wired, setpoint))
            elif order and each.control.is_steerable and each.control.may_start(now):
                power = order.power if caution is None else _no_higher(order.power, each.control.command)
                self._steer(each, now, power, balance.deadband)
            elif setpoint and self._member and each.control.condition == "unplugged" and not balance.trouble:
                target = target_of(self._spec, each.wired, setpoint)
                self._steer(each, now, self._member.while_unplugged(balance, each.wired, target))
            elif setpoint and self._member and self._member.has_released_batteries(balance):
                self._steer(each, now, self._giving_way.target(now, each.wired, setpoint))
            else:
                self._steer(each, now, setpoint and target_of(self._spec, each.wired, setpoint))

    def _steer(self, each: _BoundDevice, now: float, target: float | None, noise: float | None = None) -> None:
        """`noise` comes with a balancer's target."""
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
        before = control.command
        write = control.decide(now, target, port.renewal, heard=self._setpoint is not None, noise=noise)
        if write and not self._spec.drive:
            self._say(each, write, before)
        elif write and write.action == "release":
            port.release()
        elif write:
            port.command(write.power, insist=write.action == "insist")

    def _say(self, each: _BoundDevice, write: Write, before: float | None) -> None:
        """In a dry run, in place of writing."""
        if write.action == "command":
            verb = "limit" if each.wired.sets == "limit" else "set"
            how = f"{verb} {self._name_of(each)} to {megawatts(write.power)}"
            if isinstance(each.port, MqttPort) and each.wired.device.setpoint:
                how += f", with {each.port.payload(write.power)} on {each.wired.device.setpoint.mqtt}"
            self.log.info("dry run: would %s", how)
        elif write.action == "release" and before is not None:
            self.log.info("dry run: would release %s", self._name_of(each))

    def _name_of(self, each: _BoundDevice) -> str:
        return f"{each.wired.label or each.wired.name} of bus {self._spec.bus}"

    # Each second.

    def _report(self) -> None:
        now = self._time.now()
        if self._devices:
            self._publish_reading(now)
        state = DriverState(self._mode, [self._state_of(now, each) for each in self._devices])
        state.balancing = self._member and self._member.state(now)
        if self._spec.logs_events or not self.connected:  # no monitor would show them
            for _, text in state.events(self._spec.bus, self._reported):
                self.log.warning("%s", text)
        self._reported = state
        self._state.publish(state)

    def _publish_reading(self, now: float) -> None:
        spec = self._spec
        balance = self._balance(now)
        caution = self._caution(balance)
        reading = self._metering.reading(
            now,
            self._followed(),
            switched_off=spec.drive and not self._enabled.value,
            elsewhere=balance.elsewhere if spec.meters_others else 0.0,
            balanced=balance.orders is not None,
            batteries_released=spec.drive and caution is not None and caution.is_distrusted,
        )
        self._readings.publish(reading)

    def _state_of(self, now: float, each: _BoundDevice) -> DeviceState:
        wired, control = each.wired, each.control
        state = DeviceState(wired.name, control.condition, each.port.writes, control.power, label=wired.label)
        state.charge = control.measurement and control.measurement.charge
        state.command = control.command
        reasons = {"unreachable": each.port.silence, "unfollowed": control.why, "implausible": control.why}
        state.why = reasons.get(state.condition, "")[:MAX_WORDS]
        state.left_out = self._plausibility.left_out(now, control)
        state.starts_in = math.ceil(control.starts_in)
        state.curtailed = self._metering.is_curtailed(now, control)
        if wired.kind == "battery" and wired.sets and control.condition == "ok" and self._enabled.value:
            state.activity = self._member and self._member.activity(now, wired)
            if state.activity is None and control.command is not None:
                power = control.command if wired.sets == "power" else control.power
                state.activity = activity_of(power or 0.0, wired.size)
        return state


def _no_higher(target: float | None, command: float | None) -> float | None:
    """For a load or for panels, which must not take up the room that a probe's step is to use. None is no bound."""
    return min((each for each in (target, command) if each is not None), default=None)
