"""Commands that talk to a running fleet."""

import contextlib
import math
import sys
from typing import Annotated, Any

from typer import Argument, Option

from .options import FAILED, Duration, Force, Json, Record, Remote, seconds

Target = Annotated[str, Argument(metavar="BUS", help="A bus id, or node/NAME for another node.")]
Timeout = Annotated[str, Option(metavar="S", help="How long to wait for the reply.")]


def _warn(text: str) -> None:
    print(text, file=sys.stderr)


def monitor(
    *,
    duration: Duration = None,
    record: Record = None,
    force: Force = False,
    json: Json = False,
    remote: Remote,
) -> int:
    """Watch a running fleet.

    Example: gridfleet monitor --broker mqtt://lab-pi:1883
    """
    from ...nodes.framework.loop import Interrupted, Loop
    from ...nodes.recorder import Recorder
    from ..running.watching import Watch
    from . import words

    span = seconds(duration, "--duration") or math.inf
    endpoint, fleet = remote.find()
    with contextlib.suppress(Interrupted), contextlib.ExitStack() as stack:
        loop = stack.enter_context(Loop(endpoint, fleet))
        recorder = stack.enter_context(Recorder(record, fleet, overwrite=force)) if record else None
        watch = Watch(loop, recorder)
        watch.join(math.inf, _warn)
        if recorder:
            watch.record_topology()
        report = watch.run(loop.clock.now() + span, quiet=json)
        words.show(report, json, words.run if report["buses"] else words.status)
        return FAILED if recorder and recorder.error else 0
    return 0


def status(*, json: Json = False, remote: Remote) -> None:
    """Print a running fleet's buses, nodes and processes once.

    Example: gridfleet status --json
    """
    from ...broker.endpoint import BrokerError
    from ...nodes.framework.loop import Loop
    from ..running.remote import PATIENCE
    from ..running.watching import Watch
    from . import words

    endpoint, fleet = remote.find()
    with Loop(endpoint, fleet) as loop:
        watch = Watch(loop)
        watch.join(PATIENCE, _warn)
        report = watch.snapshot()
    if not report["buses"] and not report["processes"]:
        raise BrokerError(f"nothing of fleet {fleet} is running on {endpoint}")
    words.show(report, json, words.status)


def _ask(remote: Remote, target: str, setting: str | None, value: object, timeout: str) -> tuple[str, Any]:
    from ..running.remote import ask

    target = target if target.startswith(("bus/", "node/")) else f"bus/{target}"
    reply = ask(*remote.find(), target, setting, value, seconds(timeout, "--timeout") or 0.0)
    who = target.replace("/", " ", 1)
    if not reply.ok:
        raise ValueError(f"{who} refused {setting}: {reply.error}")
    if reply.warning:
        _warn(f"warning: {reply.warning}")
    return who, reply.value


def _text(value: object) -> str:
    import msgspec

    return msgspec.json.encode(value).decode()


def get(
    bus: Target,
    setting: Annotated[str | None, Argument(help="Leave it out for all.")] = None,
    *,
    timeout: Timeout = "5",
    json: Json = False,
    remote: Remote,
) -> None:
    """Read a bus's settings.

    Example: gridfleet get 5 demand
    """
    from ...nodes.framework.text import quoted, suggest
    from . import words

    who, values = _ask(remote, bus, None, None, timeout)
    if setting is None:
        words.show(values, json, lambda values: (f"{name}: {_text(value)}" for name, value in values.items()))
    elif setting in values:
        words.say(_text(values[setting]))
    else:
        raise ValueError(f"{who} has no setting {quoted(setting)}, or keeps it private; {suggest(setting, values)}")


def set_(
    bus: Target,
    setting: Annotated[str, Argument(help="Such as demand, max, buy or link/NEIGHBOUR; `get` lists all.")],
    value: Annotated[str, Argument(help="A number, a change such as -20%, true, false, or JSON.")],
    unit: Annotated[str, Argument(metavar="[UNIT]", help="Such as kW, if the number is not in MW.")] = "",
    *,
    timeout: Timeout = "5",
    remote: Remote,
) -> None:
    """Change a setting, and wait for the reply.

    Example: gridfleet set 5 demand -20%
    """
    import msgspec

    from . import bare_numbers
    from .words import say

    try:
        parsed = msgspec.json.decode(value) if value.lstrip().startswith(("{", "[")) else value
    except (msgspec.DecodeError, RecursionError) as error:
        raise ValueError(f'the value is not valid JSON ({error}); write it like {{"linear": 2}}') from None
    if unit and not isinstance(parsed, str):
        raise ValueError('a unit goes with one number; in a list, write each like "12 kW"')
    parsed = f"{value} {unit}" if unit else parsed
    doubt = None
    number = bare_numbers.largest_bare_number(setting, parsed)
    if number is not None and not bus.startswith("node/"):
        doubt = bare_numbers.doubt(setting, number, _ask(remote, bus, None, None, timeout)[1])
    who, new = _ask(remote, bus, setting, parsed, timeout)
    if doubt:
        _warn(f"warning: {doubt}")
    say(f"{who}: {setting} {'changed' if new is None else f'is now {_text(new)}'}")


def leave(bus: Target, *, timeout: Timeout = "5", remote: Remote) -> None:
    """Take a bus out of the fleet, with its demand and its generators.

    Example: gridfleet leave 1
    """
    set_(bus, "online", "false", timeout=timeout, remote=remote)


def join(bus: Target, *, timeout: Timeout = "5", remote: Remote) -> None:
    """Bring back a bus that left.

    Example: gridfleet join 1
    """
    set_(bus, "online", "true", timeout=timeout, remote=remote)
