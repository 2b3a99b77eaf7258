"""Commands for a fleet that is spread over several hosts."""

import dataclasses
import os
import sys
import time
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from .options import Agree, Drive, Emulate, Force, Login, Model, Remote, Source, State, Tuning, seconds

Host = Annotated[str, Option(metavar="ADDRESS", help="Where the broker listens; 0.0.0.0 is every interface.")]
Pem = Path | None


def node(
    topology: Source,
    bus: Annotated[str | None, Argument(help="A bus or a node of the file; optional if it holds just one.")] = None,
    *,
    tuning: Tuning,
    model: Model,
    agree: Agree = False,
    drive: Drive = False,
    emulate: Emulate = False,
    state: State = None,
    remote: Remote,
) -> None:
    """Run one bus in the foreground, with its devices. It waits for its broker, and joins whoever it names.

    Example: gridfleet node fleet/5.yaml --broker mqtt://lab-pi:1883
    """
    from ...broker.discovery import locate
    from ...broker.endpoint import Endpoint
    from ...nodes.framework.text import quoted, suggest
    from ..running import spawning
    from ..running.assignment import Assignment, require_devices
    from ..study.tuning import override, plan

    given = model.load(topology, partial=True, agree=agree, feeds=[bus] if bus else True, state=state)
    given = override(given, tuning.law, tuning.gain, seconds(tuning.period, "--period"))
    names = [*given.buses, *(spec.name for spec in given.nodes)]
    name = names[0] if bus is None and len(names) == 1 else bus
    if name is None or name not in names:
        raise ValueError(
            f"{f'no bus {quoted(name)}' if name else 'name a bus'} in {topology}; {suggest(name or '', names)}"
        )
    url, fleet = locate(remote.broker, remote.fleet or given.name)
    require_devices(given, drive=drive, emulate=emulate)
    devices: list[Any] = []
    if given.wiring and name in given.buses:
        import msgspec

        from ..running.drivers import device_nodes

        renamed = dataclasses.replace(given, name=fleet or given.name)
        nodes = device_nodes(renamed, [name], drive=drive, emulate=emulate, own_broker=False, logs_events=True)
        devices = msgspec.to_builtins(nodes.drivers + nodes.balancers + nodes.emulators)
        for warning in nodes.warnings:
            print(f"warning: {warning}", file=sys.stderr)
    if given.horizon and given.horizon.dated:
        from ..running.ledgers import ledger_nodes

        devices += ledger_nodes(given, [name], emulate=emulate)
    assignment = Assignment(
        endpoint=Endpoint.parse(url, remote.gather()),
        fleet=fleet or given.name,
        buses=[plan(given).assignment(name)] if name in given.buses else [],
        nodes=[spec for spec in given.nodes if spec.name == name and name not in given.buses],
        state_folder=state and str(state.absolute()),
        supervised=False,
        devices=devices,
    )
    if name in given.buses and given.horizon and given.horizon.dated:
        from msgspec.structs import replace

        from ..running.forecast_nodes import feed_nodes, table_nodes

        # Each has a process of its own, so that neither a slow provider nor a long table holds up the bus.
        again = model.options() | {"partial": True, "stand_ins": True, "feeds": False}
        roles = filter(None, (feed_nodes(given, [name]), table_nodes(given, name, topology, again)))
        apart = Assignment(assignment.endpoint, assignment.fleet, [], [], assignment.state_folder, keeps_state=True)
        assignment = replace(assignment, companions=[replace(apart, forecasts=each) for each in roles])
    # Becoming a worker sheds the readers, numpy and the rest of the grid's data, and keeps the process id.
    arguments, file = spawning.command(assignment)
    os.set_inheritable(file.fileno(), True)
    sys.stderr.flush()
    os.execv(arguments[0], arguments)


def _for_broker(advice: str) -> str:
    return f"{advice} with `up`, or `gridfleet broker mosquitto`"


def broker(
    kind: Annotated[str, Argument(metavar="[embedded|mosquitto]", help="Which broker to run.")] = "embedded",
    *,
    host: Host = "127.0.0.1",
    port: Annotated[
        int | None, Option(min=0, max=65535, metavar="N", help="By default 1883, or 8883 with TLS.")
    ] = None,
    accounts: Annotated[
        Path | None, Option(metavar="DIR", help="Enforce the logins and rights that `split` wrote.")
    ] = None,
    insecure: Annotated[bool, Option("--insecure", help="Listen beyond loopback with no credentials.")] = False,
    cluster_port: Annotated[
        int | None, Option(min=1, max=65535, metavar="N", help="Join a NATS cluster from this port.")
    ] = None,
    route: Annotated[
        list[str] | None, Option(metavar="HOST:PORT", help="Another server's cluster port. Repeat it.")
    ] = None,
    login: Login,
) -> None:
    """Run a broker alone, and start it again if it dies.

    With a user name and password it admits only that user. With --cert and --key it speaks TLS, and with
    --ca it also requires client certificates.

    Example: gridfleet broker --host 0.0.0.0 --accounts fleet
    """
    from ...broker.config import Account, Listener
    from ...broker.discovery import advertise
    from ...broker.endpoint import Credentials, Endpoint
    from ...broker.server import EMBEDDED_LIMITS, Server
    from ...nodes.framework.loop import Signals
    from ..running.split import read_accounts

    if kind not in ("embedded", "mosquitto"):
        raise ValueError("the broker is `embedded` or `mosquitto`")
    given = login.gather()
    if bool(given.username) != bool(given.password):
        raise ValueError("a login needs both a user name and a password")
    users = read_accounts(accounts) if accounts else ()
    if given.username and given.password and not accounts:
        users = (Account(given.username, given.password),)
    listener = Listener(
        host=host,
        port=(8883 if given.cert else 1883) if port is None else port,
        accounts=users,
        cert=given.cert,
        key=given.key,
        ca=given.ca,
        cluster_port=cluster_port,
        routes=Endpoint.parse(",".join(route).replace("nats://", ""), Credentials()).addresses if route else (),
        insecure=insecure,
    )
    with Signals() as signals, Server(kind, listener, any_port=port is None) as server:
        address = server.listener.address
        if listener.port not in (0, address.port):
            print(f"port {listener.port} is taken, so the broker uses another", file=sys.stderr)
        with advertise(str(address), None):
            limits = f" ({_for_broker(EMBEDDED_LIMITS)})" * (server.kind == "nats")
            print(f"{server.kind} is listening on {address._replace(host=host)}{limits}", flush=True)
            while not signals.caught:
                time.sleep(0.1)
                for refusal in server.refusals():
                    print(_for_broker(refusal), file=sys.stderr)
                if server.revive():
                    print("the broker died, and was started again", file=sys.stderr)


def split(
    topology: Source,
    folder: Annotated[Path, Argument(metavar="DIR", help="A new or empty folder.")],
    *,
    tuning: Tuning,
    model: Model,
    agree: Agree = False,
    host: Host = "127.0.0.1",
    port: Annotated[int, Option(min=1, max=65535, metavar="N", help="The port in the broker configurations.")] = 1883,
    cert: Annotated[Pem, Option(metavar="FILE", help="The broker's certificate, for TLS.")] = None,
    key: Annotated[Pem, Option(metavar="FILE", help="Its key.")] = None,
    ca: Annotated[Pem, Option(metavar="FILE", help="Require client certificates from this CA.")] = None,
    force: Force = False,
) -> None:
    """Write a file and a login for each bus, and broker configurations that enforce its rights.

    Example: gridfleet split ieee30 fleet
    """
    from ...broker.config import Listener
    from ..model.classes import CannotLoad
    from ..running import split as splitter
    from ..study.tuning import override, plan
    from .words import say

    given = override(
        model.load(topology, agree=agree, feeds=False), tuning.law, tuning.gain, seconds(tuning.period, "--period")
    )
    files = [path and os.path.abspath(path) for path in (cert, key, ca)]
    # It is not insecure once `split` has added the accounts.
    listener = Listener(host, port, cert=files[0], key=files[1], ca=files[2], insecure=True)
    try:
        planned = plan(given)
    except CannotLoad as error:  # it may be installed only where the buses run
        print(f"warning: {error}; so the law is not tuned", file=sys.stderr)
        planned = plan(given, imports=False)
    splitter.split(planned, folder, listener, overwrite=force)
    say(f"wrote {len(given.buses)} bus files, their credentials, mosquitto.conf and nats.conf in {folder}")
    if given.scenario or given.nodes:
        say("the scenario and the nodes belong to no one bus, so they are left out")
