"""Asking another node and waiting for its answer, without blocking."""

import functools
import itertools
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ...broker.topics import escape
from .commands import Reply
from .context import Context
from .parsing import Command, Refused
from .pubsub import Message, Publisher, Subscription
from .timers import Timer

RESEND = 0.5  # seconds between tries of a command; its id makes a repeat harmless
_MAX_WAITING = 10_000


def service_topics(name: str) -> list[str]:
    """Where a service is asked. A slash in its name parts levels, unless that gives an empty one or a reply's topic.

    Earlier releases write the whole name as one level. So a name with a slash has that topic too, and a node asks and
    answers on both.
    """
    as_one_level = f"service/{escape(name)}"
    levels = name.split("/")
    if len(levels) == 1 or not all(levels) or levels[-1] == "reply":
        return [as_one_level]
    return [f"service/{'/'.join(map(escape, levels))}", as_one_level]


@dataclass
class _Call:
    id: str
    topics: Sequence[str]
    value: Any
    callback: Callable[[Reply], object]
    timeout: float
    deadline: float
    timer: Timer | None = None


class Caller:
    """Calls to one node or service, which answers on any of `reply_topics`.

    Commands (`ordered`) go one at a time and are sent again until answered, so they apply in order
    even across a reconnect. Requests go at once and only once, since a service may not be idempotent.
    """

    def __init__(self, context: Context, reply_topics: Sequence[str], *, ordered: bool) -> None:
        self._context, self._ordered = context, ordered
        self._ids = (f"{context.runtime.instance}-{context.name[:64]}-{n}" for n in itertools.count())
        self._sent: dict[str, _Call] = {}
        self._queue: deque[_Call] = deque()
        for topic in reply_topics:
            Subscription(context, topic, self._on_reply, Reply, retained=False)
        context.cleanups[self] = self._cancel

    def call(self, topics: Sequence[str], value: Any, callback: Callable[[Reply], object], timeout: float) -> None:
        callback = self._context.guard(callback)
        if len(self._queue) + len(self._sent) >= _MAX_WAITING:
            callback(Reply(False, error="too many calls are waiting for an answer"))
            return
        deadline = self._context.runtime.clock.now() + timeout
        self._queue.append(_Call(next(self._ids), topics, value, callback, timeout, deadline))
        self._advance()

    def _advance(self) -> None:
        while self._queue and not (self._ordered and self._sent):
            call = self._queue.popleft()
            self._send(call)
            self._sent[call.id] = call

    def _send(self, call: _Call) -> None:
        runtime = self._context.runtime
        if runtime.connected or not self._ordered:
            for topic in call.topics:
                Publisher(self._context, topic, qos=1).publish(Command(call.value, call.id))
        again = runtime.clock.now() + RESEND
        if self._ordered and again < call.deadline:
            call.timer = runtime.timers.at(again, lambda: self._send(call))
        else:
            silence = Reply(False, error=f"no answer within {call.timeout:g} s", id=call.id)
            call.timer = runtime.timers.at(call.deadline, self._context.guard(lambda: self._finish(silence)))

    def _on_reply(self, message: Message[Reply]) -> None:
        self._finish(message.data)

    def _finish(self, reply: Reply) -> None:
        if call := self._sent.pop(str(reply.id), None):
            if call.timer:
                call.timer.cancel()
            call.callback(reply)
            self._advance()

    def _cancel(self) -> None:
        for call in self._sent.values():
            if call.timer:
                call.timer.cancel()


def serve(context: Context, name: str, handler: Callable[[Any], object], convert: Callable[[Any], Any]) -> None:
    """Answer each request for a service with what `handler` returns. One that comes on both its topics counts once."""
    topics = service_topics(name)
    first_copies: dict[object, str] = {}  # by id, the topic on which a request has come

    def is_second_copy(topic: str, asker: object) -> bool:
        if len(topics) == 1 or asker is None:
            return False
        if first_copies.pop(asker, topic) != topic:
            return True
        first_copies[asker] = topic
        if len(first_copies) > _MAX_WAITING:
            del first_copies[next(iter(first_copies))]
        return False

    def on_request(replies: Publisher, message: Message[Command]) -> None:
        asker = message.data.id
        if message.retained or is_second_copy(message.topic, asker):
            return
        try:
            replies.publish(Reply(True, value=handler(convert(message.data.value)), id=asker))
        except Refused as error:
            replies.publish(Reply(False, error=str(error), id=asker))
        except Exception as error:
            context.fail()
            replies.publish(Reply(False, error=f"the service failed with {type(error).__name__}", id=asker))

    for topic in topics:
        replies = Publisher(context, f"{topic}/reply", qos=1)
        Subscription(context, topic, functools.partial(on_request, replies), Command)
