"""The class that every node extends, and how a node enters and leaves a runtime."""

import logging
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, TypeVar

import msgspec

from ...broker.topics import escape
from .commands import CommandDesk, Parameter, Parameters, Reply, Settings
from .context import Context, Runtime
from .parsing import Refused
from .pubsub import Message, Publisher, Subscription
from .requests import Caller, serve, service_topics
from .text import quoted, suggest
from .timers import Timer

T = TypeVar("T")


class Node:
    """Override `start` and create publishers, subscriptions and timers there.

    Callbacks run one at a time on the process's loop, so they need no locks and must not block. An
    exception in one is logged and counted, and everything else carries on. Topics are relative to the
    fleet's name unless they start with a slash, and times are fleet seconds.
    """

    topic_root: ClassVar[str] = "node"  # its own topics are under <topic_root>/<name>/
    __context: Context  # two underscores, so that no name in a subclass can collide

    def start(self) -> None:
        """Called once, when the node has its name, its clock and its connection."""

    def on_connect(self) -> None:
        """Called after `start` and after every reconnect: the place to publish what is retained."""

    def stop(self) -> None:
        """Called once at an orderly end. What it publishes is still sent."""

    @property
    def name(self) -> str:
        return self.context.name

    @property
    def log(self) -> logging.Logger:
        """A logger whose lines carry the node's name."""
        return self.context.log

    @property
    def connected(self) -> bool:
        return self.context.runtime.connected

    def now(self) -> float:
        return self.context.runtime.clock.now()

    def create_publisher(self, topic: str, *, qos: int = 0, retain: bool = False) -> Publisher:
        return Publisher(self.context, topic, qos, retain)

    def create_subscription(
        self, topic: str, callback: Callable[[Message[T]], object], type: type[T] | Any = Any, *, qos: int = 0
    ) -> Subscription:
        """Call back with each message that is valid JSON for `type`. Others are counted and dropped.

        `type` is anything that msgspec decodes, such as `float` or a dataclass. `bytes` skips decoding.
        """
        return Subscription(self.context, topic, callback, type, qos)

    def create_timer(self, period: float, callback: Callable[[], object], *, offset: float = 0.0) -> Timer:
        """Call back at each whole multiple of `period`, plus `offset`."""
        return self.context.runtime.timers.every(period, callback, offset, self.context)

    def call_later(self, delay: float, callback: Callable[[], object]) -> Timer:
        return self.context.runtime.timers.at(self.now() + delay, callback, self.context)

    def declare_parameter(self, name: str, default: T, on_change: Callable[[T], object] | None = None) -> Parameter[T]:
        """A setting of the default's type, which the topology and `node/<name>/set/<parameter>` can change.

        `on_change` sees each new value before it applies, and may raise `Refused`.
        """
        given = self.context.parameters
        parameter = self.__parameters.declared[name] = Parameter(name, default, on_change)
        if name in given:
            parameter.value = parameter.convert(given[name])
        return parameter

    def set_parameter(
        self,
        target: str,
        name: str,
        value: object,
        callback: Callable[[Reply], object] | None = None,
        *,
        timeout: float = 5.0,
    ) -> None:
        """Change a setting of `bus/<id>` or `node/<name>`. With no callback, a refusal is logged."""

        def complain(reply: Reply) -> None:
            if not reply.ok:
                self.log.warning("%s did not take %s: %s", target, name, reply.error)

        base = _base(target)
        group, slash, rest = name.partition("/")
        levels = [group, rest] if slash and group in ("link", "limit") else name.split("/")  # a bus id may hold a slash
        topic = f"{base}/set/{'/'.join(map(escape, levels))}"
        self.__caller(base, ordered=True).call([topic], value, callback or complain, timeout)

    def get_parameters(self, target: str, callback: Callable[[Reply], object], *, timeout: float = 5.0) -> None:
        """Ask `bus/<id>` or `node/<name>` for all its settings."""
        base = _base(target)
        self.__caller(base, ordered=True).call([f"{base}/get"], None, callback, timeout)

    def create_service(self, name: str, handler: Callable[[T], object], type: type[T] | Any = Any) -> None:
        """Answer requests for `name` with what `handler` returns. It may raise `Refused`."""

        def convert(value: object) -> Any:
            try:
                return msgspec.convert(value, type)
            except msgspec.ValidationError as error:
                raise Refused(str(error)) from None

        serve(self.context, name, handler, convert)

    def request(self, name: str, data: object, callback: Callable[[Reply], object], *, timeout: float = 2.0) -> None:
        """Call a service. `callback` runs exactly once, with the answer or with an error at the timeout."""
        topics = service_topics(name)
        self.__caller(*topics, ordered=False).call(topics, data, callback, timeout)

    # What follows serves the framework's own nodes, and is not part of the stable API.

    @property
    def context(self) -> Context:
        try:
            return self.__context
        except AttributeError:
            raise RuntimeError("this node is not running yet; do this in start(), not in __init__()") from None

    def command_target(self) -> Settings | None:
        """What commands change, or None for a node that takes none."""
        return self.__parameters

    def attach(self, runtime: Runtime, name: str, parameters: Mapping[str, Any] | None = None) -> None:
        log = logging.getLogger(f"gridfleet.{self.topic_root} {name}")
        self.__context = context = Context(runtime, name, f"{self.topic_root}/{escape(name)}", parameters or {}, log)
        self.__parameters = Parameters()
        self.__callers: dict[tuple[str, ...], Caller] = {}
        saved = context.saved = runtime.store.load(context.base) if runtime.store else None
        self.start()
        context.saved = None
        for unknown in context.parameters.keys() - self.__parameters.declared.keys():
            raise Refused(f"{name} has no parameter {quoted(unknown)}; {suggest(unknown, self.__parameters.declared)}")
        if saved:
            self.__parameters.load(saved.settings)
        on_connect = context.guard(self.on_connect)
        self.__desk = None
        if settings := self.command_target():
            self.__desk = CommandDesk(context, settings, on_connect, saved.commands if saved else ())
        runtime.connection.on_connect.append(on_connect)
        context.cleanups[self] = lambda: runtime.connection.on_connect.remove(on_connect)
        if runtime.connection.connected:
            on_connect()

    def save_settings(self) -> None:
        """For settings that change with no command. Raises Refused if the disk does."""
        if self.__desk and self.context.runtime.store:
            self.__desk.save()

    def detach(self) -> None:
        self.context.guard(self.stop)()
        self.context.running = False
        while self.context.cleanups:
            self.context.cleanups.popitem()[1]()

    def __caller(self, *bases: str, ordered: bool) -> Caller:
        if bases not in self.__callers:
            self.__callers[bases] = Caller(self.context, [f"{base}/reply" for base in bases], ordered=ordered)
        return self.__callers[bases]


class Helper(Node):
    """A node that only serves the program it is in, and takes no commands."""

    def command_target(self) -> None:
        return None


def _base(target: str) -> str:
    kind, _, name = target.partition("/")
    if kind not in ("bus", "node") or not name:
        raise ValueError(f"a target is bus/<id> or node/<name>, not {quoted(target)}")
    return f"{kind}/{escape(name)}"
