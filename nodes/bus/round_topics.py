"""A bus's messages in the rounds of agreement, on one topic for each edge and direction."""

from collections.abc import Callable, Iterable

from ...broker.connection import Sender
from ...broker.topics import escape, unescape
from ..dispatch.agreement.messages import RoundMessage
from ..framework.context import Context
from ..framework.pubsub import BAD_PAYLOAD, Message, Subscription, decoder, encode
from .agreeing import Agreeing
from .messages import MAX_NEIGHBOURS
from .peers import MAX_STRANGERS

_decode = decoder(RoundMessage)


class RoundTopics:
    def __init__(self, context: Context, agreeing: Agreeing, on_heard: Callable[[], None]) -> None:
        """`on_heard` is called after each message that `agreeing` has taken."""
        self._context = context
        self._agreeing = agreeing
        self._on_heard = on_heard
        self._senders: dict[str, Sender] = {}
        Subscription(context, f"round/+/{escape(context.name)}", self._on_message, bytes, retained=False)

    def _on_message(self, message: Message[bytes]) -> None:
        name = unescape(message.topic.split("/")[-2])
        if message.retained or not self._agreeing.knows(name):
            return
        try:
            heard: RoundMessage = _decode(message.data)
        except BAD_PAYLOAD:
            self._context.drop()
            return
        if self._agreeing.hear(self._context.runtime.clock.now(), name, heard):
            self._on_heard()
        else:
            self._context.drop()

    def send(self, messages: Iterable[tuple[str, RoundMessage]]) -> None:
        for neighbour, message in messages:
            sender = self._senders.get(neighbour) or self._open(neighbour)
            sender(encode(message))

    def _open(self, neighbour: str) -> Sender:
        if len(self._senders) > MAX_NEIGHBOURS + MAX_STRANGERS:  # strangers have come and gone
            self._senders.clear()
        runtime = self._context.runtime
        topic = runtime.resolve(f"round/{escape(self._context.name)}/{escape(neighbour)}")
        self._senders[neighbour] = runtime.connection.sender(topic)
        return self._senders[neighbour]
