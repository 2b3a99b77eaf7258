"""The connection to the broker where the devices are, which is the fleet's own unless the topology names another."""

import logging
from collections.abc import Callable

from ...broker.connection import Connection, Handler
from ...broker.endpoint import BrokerError, Endpoint
from ...broker.mqtt import MqttConnection
from ...broker.session import Will
from ..framework.context import Context
from .host_time import HostTime

_SERVICE = 0.05  # seconds between two turns of a connection of our own
_AFTER_A_REFUSAL = 30.0  # seconds
_FIRST_COMPLAINT = 5.0  # seconds with no connection

_log = logging.getLogger("gridfleet.devices")


class DeviceBrokerLink:
    """Topics are whole, with no fleet's name before them. A broker that refuses us is tried again later."""

    def __init__(self, context: Context, endpoint: Endpoint | None, will: Will | None = None) -> None:
        """The `will` is left only on a connection of our own."""
        self._will = will
        self._context = context
        self._endpoint = endpoint
        self.time = HostTime(context)
        self._subscriptions: list[tuple[str, Handler]] = []
        self.on_connect: list[Callable[[], None]] = []
        self._own: MqttConnection | None = None
        self._open_at = 0.0
        self._complain_at: float | None = self.time.now() + _FIRST_COMPLAINT
        runtime = context.runtime
        if endpoint is None:
            runtime.connection.on_connect.append(context.guard(self._on_connect))
        else:
            self.time.every(_SERVICE, self._service)

    @property
    def _connection(self) -> Connection | None:
        return self._own if self._endpoint else self._context.runtime.connection

    @property
    def connected(self) -> bool:
        return self._connection is not None and self._connection.connected

    def subscribe(self, topic: str, handler: Handler) -> None:
        self._subscriptions.append((topic, self._context.guard(handler)))
        if self._connection:
            self._connection.subscribe(*self._subscriptions[-1])

    def publish(self, topic: str, payload: bytes, *, qos: int = 0, retain: bool = False) -> bool:
        """Say whether it was sent. Nothing is kept for later, since a late command is worse than none."""
        if self._connection is None or not self.connected:
            return False
        self._connection.sender(topic, qos, retain)(payload)
        return True

    def _on_connect(self) -> None:
        self._complain_at = None
        for callback in self.on_connect:
            callback()

    def _service(self) -> None:
        assert self._endpoint and self._context.runtime.reactor
        now = self.time.now()
        try:
            if self._own is None and now >= self._open_at:
                self._own = MqttConnection(self._endpoint, self._context.runtime.reactor, self._will)
                self._own.on_connect.append(self._context.guard(self._on_connect))
                for topic, handler in self._subscriptions:
                    self._own.subscribe(topic, handler)
            if self._own:
                self._own.service()
        except BrokerError as error:
            user = self._endpoint.credentials.username
            _log.warning("device_broker: %s", str(error).replace(f"user {user!r}", "its login"))
            self.close()
            self._open_at = now + _AFTER_A_REFUSAL
            self._complain_at = None
        if self._own and self._complain_at is not None and now >= self._complain_at:
            _log.warning("waiting for the device_broker at %s (%s)", self._endpoint, self._own.trouble)
            self._complain_at = None

    def close(self) -> None:
        """Send what is waiting, and end a connection of our own."""
        if self._own:
            self._own.close()
            self._own = None
