"""Changing a node's settings over MQTT: `<base>/set/<setting>` and `<base>/get`, answered on `<base>/reply`.

A change is saved before it is acknowledged. A command with an id applies once. A refused command
changes nothing. Only a stop acts even where it cannot be saved, and its reply says so.
"""

import hashlib
import math
from collections.abc import Callable, Iterable
from typing import Any, Generic, Protocol, TypeVar, cast

import msgspec

from ...broker.topics import unescape
from .context import Context
from .parsing import Command, Refused, is_relative, parse_command, to_flag, to_number
from .pubsub import BAD_PAYLOAD, Message, Publisher, Subscription, decoder, encode
from .store import Saved
from .text import printable, quoted, suggest

T = TypeVar("T")

RATE, BURST = 200.0, 500.0  # commands a second for one node, and how many may come at once
_REMEMBERED = 256  # command ids
_SWITCHES = ("online", "enabled")  # setting one of these to false is a stop
RETAINED = "retained"  # as the value of a `get`, it asks for what the node retains


class Reply(msgspec.Struct, omit_defaults=True):
    """The answer to a command or a request: `value` if it is `ok`, and `error` if not."""

    ok: bool
    setting: str | None = None
    value: Any = None
    error: str | None = None
    id: str | int | None = None
    repeat: bool = False  # it had been applied already
    warning: str | None = None  # it was applied, but could not be saved


class Settings(Protocol):
    def read(self) -> dict[str, Any]:
        """Every setting that may be published."""
        ...

    def write(self, name: str, value: Any) -> Any:
        """Apply a value or raise Refused, and return what the reply may show."""
        ...

    def dump(self) -> dict[str, Any]:
        """What is to be saved for a restart."""
        ...


class Parameter(Generic[T]):
    """A node's setting. `value` is always the current one."""

    def __init__(self, name: str, default: T, on_change: Callable[[T], object] | None) -> None:
        self.name, self.value = name, default
        self._kind, self._on_change = type(default), on_change

    def convert(self, value: Any) -> T:
        """`value` as the default's type. Raises Refused if it is not one."""
        if self._kind is bool:
            return cast(T, to_flag(value))
        if self._kind in (int, float):
            number = to_number(value, cast(float, self.value))
            if math.isinf(number) or (self._kind is int and number != int(number)):
                raise Refused(f"{self.name} must be a {'whole' if self._kind is int else 'finite'} number")
            return cast(T, int(number) if self._kind is int else number)
        if self._kind is str and isinstance(value, int | float):
            return cast(T, encode(value).decode())
        try:
            return cast(T, value if self._kind is type(None) else msgspec.convert(value, self._kind, strict=False))
        except msgspec.ValidationError as error:
            raise Refused(f"{self.name}: {error}") from None

    def assign(self, value: Any) -> None:
        value = self.convert(value)
        if self._on_change:
            self._on_change(value)
        self.value = value


class Parameters:
    """The settings of a node that declares parameters."""

    def __init__(self) -> None:
        self.declared: dict[str, Parameter[Any]] = {}
        self._changed: set[str] = set()

    def read(self) -> dict[str, Any]:
        return {name: parameter.value for name, parameter in self.declared.items()}

    def write(self, name: str, value: Any) -> Any:
        if name not in self.declared:
            hint = suggest(name, self.declared) if self.declared else "this node has none"
            raise Refused(f"no parameter {quoted(name)}; {hint}")
        self.declared[name].assign(value)
        self._changed.add(name)
        return self.declared[name].value

    def dump(self) -> dict[str, Any]:
        return {name: self.declared[name].value for name in self._changed}

    def load(self, changes: dict[str, Any]) -> None:
        for name in changes.keys() & self.declared.keys():
            self.write(name, changes[name])


class CommandDesk:
    def __init__(
        self, context: Context, settings: Settings, announce: Callable[[], object], applied: Iterable[str]
    ) -> None:
        """`announce` publishes again what the node retains. The `applied` commands are from before a restart."""
        self._context, self._settings, self._announce = context, settings, announce
        self._seen: dict[str, Any] = dict.fromkeys(applied)
        self._tokens, self._filled = BURST, context.runtime.clock.now()
        self._reply = Publisher(context, f"{context.base}/reply", qos=1)
        self._prefix = len(context.runtime.resolve(f"{context.base}/set/"))
        Subscription(context, f"{context.base}/set/#", self._on_set, bytes)
        Subscription(context, f"{context.base}/get", self._on_get, bytes)

    def _admit(self) -> bool:
        now = self._context.runtime.clock.now()
        self._tokens, self._filled = min(BURST, self._tokens + (now - self._filled) * RATE), now
        if self._tokens < 1:
            self._context.drop()
            return False
        self._tokens -= 1
        return True

    def _on_get(self, message: Message[bytes]) -> None:
        if not message.retained and self._admit():
            try:
                asked: Command = decoder(Command)(message.data)
            except BAD_PAYLOAD:
                asked = Command()
            if asked.value == RETAINED:
                self._announce()
            else:
                self._reply.publish(Reply(True, value=self._settings.read(), id=asked.id))

    def _on_set(self, message: Message[bytes]) -> None:
        if not message.data or not self._admit():  # an empty payload only clears a retained message
            return
        setting = "/".join(map(unescape, message.topic[self._prefix :].split("/")))
        reply = Reply(False, printable(setting, 100))
        try:
            command = parse_command(message.data)
            reply.id = command.id
            if message.retained and is_relative(command.value):
                raise Refused("a retained relative change would apply at every reconnect; clear it")
            # Without an id, a command counts as seen only when the broker hands it over again as retained.
            mark = repr(command.id).encode() if command.id is not None else b"\0" + message.data
            key = hashlib.sha256(message.topic.encode() + mark).hexdigest()[:20]
            if key in self._seen and (command.id is not None or message.retained):
                reply.value, reply.repeat = self._seen[key], True
            else:
                self._apply(setting, command.value, key, reply)
            reply.ok = True
        except Refused as error:
            reply.error = printable(str(error))
        except Exception:
            self._context.fail()
            reply.error = "the node failed on this command; see its log"
        self._reply.publish(reply)

    def _apply(self, setting: str, value: Any, key: str, reply: Reply) -> None:
        store = self._context.runtime.store
        if store and not _is_stop(setting, value):  # a disk that refuses this trial would refuse the change too
            self.save()
        reply.value = self._settings.write(setting, value)
        self._seen.pop(key, None)
        self._seen[key] = reply.value
        if len(self._seen) > _REMEMBERED:
            del self._seen[next(iter(self._seen))]
        try:
            if store:
                self.save()
        except Refused as error:
            reply.warning = f"it has acted, but a restart would undo it: {error}"
            self._context.log.warning("%s has acted, but was not saved: %s", printable(setting, 100), error)

    def save(self) -> None:
        assert self._context.runtime.store
        try:
            self._context.runtime.store.save(self._context.base, Saved(1, self._settings.dump(), list(self._seen)))
        except OSError as error:
            raise Refused(f"cannot save the setting: {error.strerror}") from None


def _is_stop(setting: str, value: Any) -> bool:
    try:
        return setting in _SWITCHES and not to_flag(value)
    except Refused:
        return False
