"""One device by its MQTT mappings."""

import math
from collections.abc import Callable

from ...framework.text import quoted
from ..brokers import DeviceBrokerLink
from ..port import Measurement, Port
from ..specs import Direction, Keepalive, MqttReading, Wired
from .payloads import SCALES, NotThere, number_at, payload_for, value_at

_DUSK = 0.03  # of its size: an inverter that goes offline from less than this has only lost the sun


def sign_of(wired: Wired, own: Direction | None = None) -> float:
    """The factor between a device's numbers and ours, in which a load takes, a meter imports and the rest give."""
    against = "discharge" if wired.kind == "deferrable" else "charge"
    return -1.0 if (own or wired.device.positive) in (against, "export") else 1.0


class _Sum:
    """One reading, which is known while each of its parts has a value that is fresh.

    A part that has only ever been a JSON null is absent, as a phase is that the site does not have.
    """

    def __init__(
        self, reading: MqttReading, link: DeviceBrokerLink, on_news: Callable[[], object] | None = None
    ) -> None:
        self._reading = reading
        self._now = link.time.now
        self._on_news = on_news
        self._paths = reading.path or (None,)
        self._parts: dict[tuple[str, str | None], tuple[float, float]] = {}  # the value, and when it came
        self._absent: set[tuple[str, str | None]] = set()
        self._seen: set[tuple[str, str | None]] = set()  # the parts that have had a value
        self._complaints = dict.fromkeys(reading.mqtt, "has had no message")
        for topic in reading.mqtt:
            link.subscribe(topic, self._hear)

    def _hear(self, topic: str, payload: bytes, retained: bool) -> None:
        if retained:  # it may be of any age
            self._complaints[topic] = "has only a retained message"
            return
        for path in self._paths:
            try:
                value = number_at(payload, path)
            except NotThere as error:
                self._complaints[topic] = f"has no reading: {error}"
                continue
            if value is None:
                self._parts.pop((topic, path), None)
                self._complaints[topic] = "says that it has no reading"
                if (topic, path) not in self._seen and value_at(payload, path) in (None, "null"):
                    self._absent.add((topic, path))
            else:
                self._seen.add((topic, path))
                self._absent.discard((topic, path))
                self._parts[topic, path] = value, self._now()
                self._complaints[topic] = f"has had no reading for its max_age of {self._reading.max_age:g} s"
        if self._on_news:
            self._on_news()

    def total(self, now: float) -> tuple[float, float]:
        """In MW, MWh or as a share, with when its newest part came. Raises NotThere, which says why there is none."""
        for topic in self._reading.mqtt:
            for path in self._paths:
                if self._parts and (topic, path) in self._absent:
                    continue
                if now - self._parts.get((topic, path), (0.0, -math.inf))[1] > self._reading.max_age:
                    raise NotThere(f"{quoted(topic)} {self._complaints[topic]}")
        values, times = zip(*self._parts.values(), strict=True)
        return sum(values) * SCALES[self._reading.unit], max(times)


class MqttPort(Port):
    def __init__(self, wired: Wired, link: DeviceBrokerLink, on_news: Callable[[], object] | None = None) -> None:
        """`on_news` is called after each message about its power."""
        self._wired = wired
        self._device = device = wired.device
        self._link = link
        self._power = device.power and _Sum(device.power, link, on_news)
        self._stored = device.stored and _Sum(device.stored, link)
        self.patience_at_start = max((each.max_age for each in (device.power, device.stored) if each), default=5.0)
        self._offline = False
        self._is_plugged = True  # until it says otherwise
        self._last_power = 0.0
        self._doubt = False
        self._kept_alive: dict[Keepalive, float] = {}  # when, on this connection
        if device.availability:
            link.subscribe(device.availability.mqtt, self._on_availability)
        if device.connected:
            link.subscribe(device.connected.mqtt, self._on_plug)
        link.on_connect.append(self._on_connect)

    def _on_connect(self) -> None:
        self._doubt = True
        self._kept_alive.clear()

    def _on_availability(self, topic: str, payload: bytes, retained: bool) -> None:
        """A retained one counts, since that is how a will is left."""
        assert self._device.availability
        try:
            word = str(value_at(payload, self._device.availability.path))
        except NotThere:
            return
        was_offline = self._offline
        self._offline = word.lower() != self._device.availability.online.lower()
        if was_offline and not self._offline:  # it may have restarted
            self._on_connect()

    def _on_plug(self, topic: str, payload: bytes, retained: bool) -> None:
        """A retained one counts, since many chargers tell only of a change."""
        connected = self._device.connected
        assert connected
        try:
            word = str(value_at(payload, connected.path)).strip('"').lower()
        except NotThere:
            return
        was_plugged = self._is_plugged
        self._is_plugged = word in (each.lower() for each in connected.words)
        if self._is_plugged and not was_plugged:  # some forget their current with each car
            self._doubt = True

    def _keep_alive(self, now: float) -> None:
        for keepalive in self._device.keepalive:
            last = self._kept_alive.get(keepalive)
            if last is None or now - last >= keepalive.every:
                payload = keepalive.first if last is None and keepalive.first is not None else keepalive.payload
                if self._link.publish(keepalive.mqtt, payload.encode()):
                    self._kept_alive[keepalive] = now

    def measure(self, now: float) -> Measurement | None:
        self._keep_alive(now)
        try:
            return self._measurement(now)._replace(connected=self._is_plugged)
        except NotThere as error:
            if not (self._is_plugged or self._offline) and self._link.connected:  # it has no power to tell of
                return Measurement(now, 0.0, connected=False)
            self.silence = str(error) if self._link.connected else "its broker cannot be reached"
            if self._offline:
                self.patience_at_start = 0.0
            return None

    def _measurement(self, now: float) -> Measurement:
        """Its power decides whether it answers. A charge is needed only from one that gives no power."""
        if self._offline and self._wired.is_sunlit and self._last_power <= _DUSK * self._wired.size:
            return Measurement(now, 0.0, asleep=True)
        if self._offline:
            raise NotThere("it says that it is offline")
        if self._power is None:
            at, charge = self._charge(now) if self._stored else (now, None)
            return Measurement(at, None, charge)
        assert self._device.power
        power, at = self._power.total(now)
        self._last_power = sign_of(self._wired, self._device.power.positive) * power
        try:
            charge_at, charge = self._charge(now) if self._stored else (None, None)
        except NotThere as error:
            self.silence = str(error)
            charge_at = charge = None
        return Measurement(at, self._last_power, charge, charge_at=charge_at)

    def _charge(self, now: float) -> tuple[float, float]:
        assert self._stored and self._device.stored
        level, at = self._stored.total(now)
        charge = level if self._device.stored.unit == "%" else level / (self._wired.energy or math.inf)
        return at, charge

    def payload(self, power: float) -> str:
        setpoint = self._device.setpoint
        assert setpoint
        sign = 1.0 if setpoint.sets != "power" else sign_of(self._wired, setpoint.positive)
        return payload_for(setpoint, sign * power)

    def command(self, power: float, *, insist: bool = False) -> None:
        self._send(self.payload(power))

    def release(self) -> None:
        setpoint = self._device.setpoint
        assert setpoint
        if setpoint.release is not None:
            self._send(setpoint.release)
        elif setpoint.timeout is None:
            self._send(self.payload(0.0))

    def _send(self, payload: str) -> None:
        """Never retained, or the device would be given it again at each of its restarts."""
        assert self._device.setpoint
        self.writes += self._link.publish(self._device.setpoint.mqtt, payload.encode(), qos=1)

    @property
    def renewal(self) -> float | None:
        setpoint = self._device.setpoint
        return setpoint and (setpoint.repeat or (setpoint.timeout and setpoint.timeout / 3))

    @property
    def has_timer(self) -> bool | None:
        return self._device.setpoint is not None and self._device.setpoint.timeout is not None

    def take_doubt(self) -> bool:
        doubt = self._doubt
        self._doubt = False
        return doubt
