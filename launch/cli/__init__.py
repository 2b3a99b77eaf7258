"""The `gridfleet` command. Each command imports what it needs when it runs, so `--help` is quick."""

import gc
import os
import sys
from typing import Annotated

import typer

from . import deploying, fetching, files, inspecting, messaging, output, probing, running, saving, sweeping
from .options import FAILED, Group, command

app = typer.Typer(
    name="gridfleet",
    help="Economic dispatch with no central controller: one light node for each bus, talking over MQTT.",
    epilog="Example: gridfleet up",
    cls=Group,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"gridfleet {version('gridfleet')}")
        raise typer.Exit


@app.callback()
def options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    pass


for _panel, _functions in {
    "Run": (running.up, running.simulate, sweeping.sweep),
    "Study a grid": (files.solve, files.check, fetching.fetch, files.convert, files.example),
    "Watch and steer": (
        inspecting.monitor,
        inspecting.status,
        inspecting.get,
        inspecting.set_,
        inspecting.leave,
        inspecting.join,
    ),
    "Topics and services": (
        messaging.topics,
        messaging.echo,
        messaging.hz,
        messaging.pub,
        messaging.call,
    ),
    "Savings": (saving.backtest, saving.ledger),
    "Devices": (probing.probe,),
    "Recordings": (files.replay, files.plot),
    "Several hosts": (deploying.node, deploying.broker, deploying.split),
}.items():
    for _function in _functions:
        command(app, _function, _panel)


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads would spin on the buses' cores
    gc.set_threshold(50_000)  # a large grid is millions of objects that all live on, so collecting often is waste
    output.prepare()
    code: object = 0
    try:
        with output.unless_unread():
            try:
                app(prog_name="gridfleet")
            except SystemExit as end:
                code = end.code
            sys.stdout.flush()
    except output.OutputLost as error:
        if code != FAILED:  # a command that failed has said so
            print(f"error: {error}", file=sys.stderr)
        code = FAILED
    raise SystemExit(code)
