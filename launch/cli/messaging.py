"""Commands that list, read and write a running fleet's topics, and call its services."""

import math
import sys
from collections import Counter
from typing import Annotated

from typer import Argument, Option

from .inspecting import Timeout
from .options import Duration, Json, Remote, seconds

Topic = Annotated[str, Argument(help="In full or relative to the fleet; + and # are wildcards.")]

_MAX_TOPICS = 100_000


def topics(
    topic: Annotated[str | None, Argument(help="Only those that match, such as 'bus/5/#'.")] = None,
    *,
    duration: Annotated[str, Option(metavar="S", help="How long to listen.")] = "2",
    json: Json = False,
    remote: Remote,
) -> None:
    """List the topics that carry a message while it listens, or keep a retained one.

    Example: gridfleet topics 'bus/5/#'
    """
    from ...broker.topics import escape
    from ...nodes.framework.text import natural
    from ..running.remote import tap
    from . import words

    span = seconds(duration, "--duration") or 0.0
    counts: Counter[str] = Counter()
    kept: set[str] = set()

    def on_message(name: str, payload: bytes, retained: bool) -> None:
        if name in counts or len(counts) < _MAX_TOPICS:
            counts[name] += not retained
            if retained:
                kept.add(name)

    if topic is None:
        topic = f"/{escape(remote.find()[1])}/#"
    with tap(remote.broker, remote.fleet, remote.gather(), topic, on_message) as loop:
        counts = Counter(dict.fromkeys(counts, 0))  # what came while it connected is not within the span
        loop.run(duration=span)
        span = loop.clock.now()
    names = sorted(counts, key=lambda name: [natural(level) for level in name.split("/")])
    found = {name: {"rate": round(counts[name] / span, 3), "retained": name in kept} for name in names}
    words.show({"topics": found}, json, lambda _: names)
    if not names:
        print(f"no message came within {span:.0f} s; listen for longer with --duration", file=sys.stderr)


def echo(
    topic: Topic,
    *,
    count: Annotated[int | None, Option(min=1, metavar="N", help="Stop after this many messages.")] = None,
    duration: Duration = None,
    remote: Remote,
) -> None:
    """Print the messages on a topic.

    Example: gridfleet echo 'edge/5/+' --count 10
    """
    from ...nodes.framework.text import printable
    from ..running.remote import tap

    span, left = seconds(duration, "--duration") or math.inf, count or math.inf
    lines: list[str] = []

    def on_message(topic: str, payload: bytes, retained: bool) -> None:
        nonlocal left
        if left > 0:
            left -= 1
            lines.append(printable(f"{topic} {payload.decode(errors='backslashreplace')}", 100_000))

    def done() -> bool:
        if lines:
            print("\n".join(lines), flush=True)
            lines.clear()
        return left <= 0

    with tap(remote.broker, remote.fleet, remote.gather(), topic, on_message) as loop:
        loop.run(done, span)
        done()


def hz(topic: Topic, *, duration: Duration = None, remote: Remote) -> None:
    """Print how many messages a second a topic carries.

    Example: gridfleet hz 'edge/5/+' --duration 3
    """
    from ..running.remote import Rates, tap

    span, rates = seconds(duration, "--duration") or math.inf, Rates()
    with tap(remote.broker, remote.fleet, remote.gather(), topic, rates.count) as loop:
        rates.read()
        for end in range(1, 1 << 40):
            loop.run(duration=min(end, span))
            if loop.signals.caught:
                return
            found = rates.read()
            lines = [f"{rate:10.1f} Hz  {name}" for name, rate in found.items() if len(found) <= 12]
            if len(found) > 1:
                spread = f"{min(found.values()):.1f} to {max(found.values()):.1f} Hz each"
                lines.append(f"{sum(found.values()):10.1f} Hz  in all, on {len(found)} topics ({spread})")
            print("\n".join(lines or ["no messages"]), flush=True)
            if end >= span:
                return


def pub(
    topic: Annotated[str, Argument(help="Relative to the fleet, or with a leading slash outside it.")],
    payload: Annotated[str, Argument(help="Sent as typed. Nodes read JSON, such as 21.5 or '{\"on\": true}'.")],
    *,
    retain: Annotated[bool, Option("--retain", help="Have the broker keep it; an empty payload clears that.")] = False,
    rate: Annotated[
        float | None, Option(min=1e-6, max=1000, metavar="HZ", help="Repeat it this often, until Ctrl-C.")
    ] = None,
    count: Annotated[int | None, Option(min=1, metavar="N", help="Send this many, by default 1 a second.")] = None,
    remote: Remote,
) -> None:
    """Publish a message.

    Example: gridfleet pub room/temperature '{"celsius": 30}'
    """
    import os

    from ..running.remote import place, publish
    from .words import say

    if rate is not None and math.isnan(rate):
        raise ValueError("--rate must be a number of messages a second")
    endpoint, full = place(remote.broker, remote.fleet, remote.gather(), topic)
    if payload and not topic.startswith("/") and _json_fault(payload):
        print("warning: this is not JSON, which most nodes need; text goes in double quotes", file=sys.stderr)
    times = count or (math.inf if rate else 1)
    publish(endpoint, full, os.fsencode(payload), retain=retain, count=times, period=1 / (rate or 1.0))
    say(f"published on {full}")


def _json_fault(text: str) -> str | None:
    import msgspec

    try:
        msgspec.json.decode(text)
    except (msgspec.DecodeError, RecursionError, UnicodeError) as error:
        return str(error)
    return None


def call(
    service: Annotated[str, Argument(help="Its name, as its node gave it.")],
    payload: Annotated[str, Argument(help="The request, as JSON. Any other word is sent as text.")] = "null",
    *,
    timeout: Timeout = "5",
    remote: Remote,
) -> None:
    """Call a service, and print its answer as JSON.

    Example: gridfleet call heater true
    """
    import msgspec

    from ...nodes.framework.text import printable, quoted
    from ..running.remote import request
    from .output import unless_unread

    fault = _json_fault(payload)
    if fault and payload.lstrip().startswith(("{", "[", '"')):
        raise ValueError(f'the payload is not valid JSON ({fault}); write it like {{"on": true}}')
    value = payload if fault else msgspec.json.decode(payload)
    reply = request(*remote.find(), service, value, seconds(timeout, "--timeout") or 0.0)
    if not reply.ok:
        raise ValueError(f"the service {quoted(service)} refused: {reply.error}")
    with unless_unread():
        print(printable(msgspec.json.encode(reply.value).decode(), sys.maxsize))
