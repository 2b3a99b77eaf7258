"""Talking to a running fleet from outside: finding it, commanding it and listening to its topics."""

import contextlib
import itertools
import math
import time
from collections import Counter
from collections.abc import Callable, Generator

from ...broker.connection import MAX_PAYLOAD
from ...broker.discovery import locate
from ...broker.endpoint import BrokerError, Credentials, Endpoint
from ...broker.topics import check_topic, escape, unescape
from ...nodes.framework.commands import Reply
from ...nodes.framework.loop import Loop
from ...nodes.framework.node import Helper
from ...nodes.framework.text import printable, quoted

PATIENCE = 3.0  # wall seconds for a broker to answer


def find(url: str | None, fleet: str | None, credentials: Credentials) -> tuple[Endpoint, str]:
    """A broker and a fleet. With no name given or running here, listen for the fleets on the broker."""
    url, fleet = locate(url, fleet)
    endpoint = Endpoint.parse(url, credentials)
    if fleet is not None:
        return endpoint, fleet
    heard: set[str] = set()
    with Loop(endpoint, "unknown") as loop:
        loop.connection.subscribe(
            "+/process/+/state",
            lambda topic, _, retained: None if retained else heard.add(topic.split("/")[0]),
        )
        try:
            loop.connect(PATIENCE)
        except BrokerError as error:
            raise BrokerError(f"{error}; start a fleet with `gridfleet up`, or give --broker") from None
        loop.wait(lambda: heard, 1.5)
        loop.wait(lambda: False, 0.3)  # long enough for any other fleet's heartbeat
    if len(heard) > 1:
        raise ValueError(
            f"several fleets run on {endpoint} ({', '.join(sorted(map(unescape, heard)))}); choose with --fleet"
        )
    if not heard:
        raise BrokerError(f"no fleet is heard on {endpoint}; start one, or name it with --fleet")
    return endpoint, unescape(heard.pop())


def ask(endpoint: Endpoint, fleet: str, target: str, setting: str | None, value: object, timeout: float) -> Reply:
    """Set a setting or, with none, read them all. Raises BrokerError if there is no answer."""
    replies: list[Reply] = []
    with Loop(endpoint, fleet) as loop:
        loop.connect(PATIENCE)
        loop.start_clock()
        operator = Helper()
        operator.attach(loop.runtime, "operator")
        if setting is None:
            operator.get_parameters(target, replies.append, timeout=timeout)
        else:
            operator.set_parameter(target, setting, value, replies.append, timeout=timeout)
        loop.wait(lambda: replies, math.inf)
    if not replies[0].ok and replies[0].setting is None:
        raise BrokerError(
            f"{target.replace('/', ' ', 1)} of fleet {fleet} did not answer within {timeout:g} s; check its name with "
            "`gridfleet status`, and that this user may send commands"
        )
    return replies[0]


def request(endpoint: Endpoint, fleet: str, service: str, value: object, timeout: float) -> Reply:
    """Call a service once. Raises BrokerError if there is no answer within `timeout` wall seconds."""
    replies: list[Reply] = []
    with Loop(endpoint, fleet) as loop:
        loop.connect(PATIENCE)
        operator = Helper()
        operator.attach(loop.runtime, "operator")
        operator.request(service, value, replies.append)  # the fleet clock stands, so this never times out
        if not loop.wait(lambda: replies, timeout):
            raise BrokerError(
                f"no service {quoted(service)} of fleet {fleet} answered within {timeout:g} s; check its name, "
                "that its node is in `gridfleet status`, and that this user may call it"
            )
    return replies[0]


def place(url: str | None, fleet: str | None, credentials: Credentials, topic: str) -> tuple[Endpoint, str]:
    """A broker and a full topic. A topic is the fleet's unless it starts with a slash or with the fleet's name."""
    check_topic(topic.removeprefix("/"), wildcards=False)
    if topic.startswith("/"):
        return Endpoint.parse(locate(url, fleet)[0], credentials), topic[1:]
    endpoint, fleet = find(url, fleet, credentials)
    if topic.startswith(f"{escape(fleet)}/"):
        return endpoint, topic
    return endpoint, f"{escape(fleet)}/{topic}"


def publish(endpoint: Endpoint, topic: str, payload: bytes, *, retain: bool, count: float, period: float) -> None:
    """Send a message `count` times, `period` wall seconds apart.

    A broker drops in silence what a user may not publish. So this listens for each message, and raises BrokerError
    if one does not come back.
    """
    check_topic(topic, wildcards=False)
    if len(payload) > MAX_PAYLOAD:
        raise ValueError(f"a payload has at most {MAX_PAYLOAD:,} bytes")
    echoes: list[None] = []

    def on_message(_: str, heard: bytes, retained: bool) -> None:
        if heard == payload and not retained:
            echoes.append(None)

    with Loop(endpoint, "unknown") as loop:
        loop.connection.subscribe(topic, on_message)
        loop.connect(PATIENCE)
        send = loop.connection.sender(topic, 1, retain)
        started = time.monotonic()
        for sent in itertools.count(1):
            echoes.clear()
            send(payload)
            if not loop.wait(lambda: echoes, PATIENCE):
                raise BrokerError(
                    f"the message on {topic} did not come back from {endpoint}, so it may not have been passed on; "
                    "check that this user may publish and read that topic"
                )
            if sent >= count:
                return
            due = started + sent * period
            loop.wall.at(due, lambda: None)
            loop.wait(lambda: False, due - time.monotonic())


@contextlib.contextmanager
def tap(
    url: str | None,
    fleet: str | None,
    credentials: Credentials,
    pattern: str,
    handler: Callable[[str, bytes, bool], None],
) -> Generator[Loop]:
    """A loop that hears `pattern`, whether that is a full topic or relative to the fleet."""
    check_topic(pattern, wildcards=True)
    first = pattern.split("/")[0]
    if first in ("edge", "round", "bus", "node", "process", "service", "clock"):
        endpoint, fleet = find(url, fleet, credentials)
        patterns = [pattern if first == escape(fleet) else f"{escape(fleet)}/{pattern}"]
    else:
        url, fleet = locate(url, fleet)
        endpoint, patterns = Endpoint.parse(url, credentials), [pattern.removeprefix("/")]
        if fleet and first not in ("", "+", "#", escape(fleet)) and not first.startswith("$"):
            patterns.append(f"{escape(fleet)}/{pattern}")
    with Loop(endpoint, fleet or "unknown") as loop:
        latest: list[object] = [None]

        def once(topic: str, payload: bytes, retained: bool) -> None:
            if payload is not latest[0] or len(payload) < 2:  # both filters may match one message
                latest[0] = payload
                handler(topic, payload, retained)

        for each in patterns:
            loop.connection.subscribe(each, once)
        loop.connect(PATIENCE)
        if len(loop.connection.refused) == len(patterns):
            loop.require_subscriptions()
        loop.start_clock()
        yield loop


class Rates:
    """Messages a second on each topic, over the time since the last reading."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._since = time.monotonic()

    def count(self, topic: str, payload: bytes, retained: bool) -> None:
        if not retained:
            self._counts[topic if topic in self._counts or len(self._counts) < 20_000 else "(others)"] += 1

    def read(self) -> dict[str, float]:
        now = time.monotonic()
        rates = {printable(topic): count / (now - self._since) for topic, count in sorted(self._counts.items())}
        self._counts, self._since = Counter(), now
        return rates
