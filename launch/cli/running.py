"""Commands that run a fleet."""

import contextlib
import dataclasses
import sys
from typing import Annotated, Any

from typer import Option

from .options import (
    FAILED,
    Ac,
    Agree,
    Drive,
    Emulate,
    Ending,
    Force,
    Json,
    Login,
    Model,
    Record,
    Simulated,
    Source,
    State,
    Tuning,
    seconds,
    share,
)


def up(
    topology: Source = "ieee30",
    *,
    tuning: Tuning,
    model: Model,
    ending: Ending,
    agree: Agree = False,
    ac: Ac = False,
    drive: Drive = False,
    emulate: Emulate = False,
    broker: Annotated[
        str, Option(metavar="embedded|mosquitto|URL", help="Start a broker, or use a running one.")
    ] = "embedded",
    port: Annotated[
        int | None, Option(min=0, max=65535, metavar="N", help="The started broker's port, if not 1883.")
    ] = None,
    processes: Annotated[str | None, Option(metavar="N|each", help="How many processes host the buses.")] = None,
    only: Annotated[str | None, Option(metavar="BUSES", help="Run only these here, such as 1-15,22.")] = None,
    speed: Annotated[str, Option(metavar="auto|X", help="Fleet seconds for each wall second.")] = "auto",
    state: State = None,
    wait: Annotated[str, Option(metavar="S", help="How long to wait for a broker at a URL.")] = "15",
    plain: Annotated[bool, Option("--plain", help="Send each message through paho, with no batching.")] = False,
    record: Record = None,
    force: Force = False,
    json: Json = False,
    login: Login,
) -> int:
    """Start a broker, the buses and the monitor.

    Example: gridfleet up ieee30 --law exact
    """
    from ...nodes.bus.data import in_range
    from ...nodes.framework.clock import MAX_SPEED, MIN_SPEED
    from ..running import live
    from ..running.experiment import prepare
    from ..running.placement import select
    from ..running.simulation import ac_checker
    from ..study.tuning import plan
    from . import words

    duration, period = seconds(ending.duration, "--duration"), seconds(tuning.period, "--period")
    options = live.Options(
        broker=broker,
        port=port,
        credentials=login.gather(),
        plain=plain,
        patience=seconds(wait, "--wait") or 0.0,
        processes=processes,
        only=only,
        speed=None if speed == "auto" else in_range("--speed", share(speed, "--speed"), MIN_SPEED, MAX_SPEED),
        duration=duration,
        until_settled=ending.until_settled,
        record=record,
        overwrite=force,
        quiet=json,
        state=state,
        drive=drive,
        emulate=emulate,
        reread=lambda: model.load(topology, agree=agree, quiet=True, stand_ins=True, feeds=False),
    )
    feeds: bool | set[str] = True
    if only is not None:  # the other buses' feeds are asked where they run, and their tokens are there
        whole = model.load(topology, agree=agree, quiet=True, state=state, feeds=False)
        feeds = select([*whole.buses, *(node.name for node in whole.nodes)], only)
    given = model.load(topology, agree=agree, ac=ac, state=state, feeds=feeds)
    given = prepare(
        given, tuning.law, tuning.gain, period, not ending.no_scenario, duration, seconds(ending.pace, "--pace")
    )
    check = ac_checker(given) if ac else None
    with contextlib.redirect_stdout(sys.stderr):  # tuning imports a user's law, which may print
        planned = plan(given)
    report = live.up(planned, options)
    if report is None:
        return 0
    if check:
        report["ac"] = check(report)
    words.show(report, json, words.run)
    return FAILED if report["errors"] else words.exit_code(report) if ending.until_settled else 0


def simulate(
    topology: Source = "ieee30",
    *,
    tuning: Tuning,
    model: Model,
    ending: Ending,
    agree: Agree = False,
    ac: Ac = False,
    simulated: Simulated,
    trace: Annotated[bool, Option("--trace", help="Record every bus's state after every period.")] = False,
    record: Record = None,
    force: Force = False,
    json: Json = False,
) -> int:
    """Run the same nodes in virtual time, repeatably.

    In place of a topology it takes a recording, and runs that again.

    Example: gridfleet simulate ieee30 --law exact --loss 30%
    """
    from ...nodes.framework.loop import Signals
    from ...nodes.monitor.ui.display import print_event
    from ..running import simulation
    from ..running.rerunning import is_recording
    from . import words

    if trace and record is None:
        raise ValueError("--trace goes into a recording; add --record FILE, and then `gridfleet plot` draws it")
    given = topology
    model_options: dict[str, Any] = dataclasses.asdict(model) | {"agree": agree or None}
    if not is_recording(topology):
        given = model.load(topology, agree=agree, ac=ac)
        model_options = {}
    # With --json, what a user's node prints must not end up in the report.
    with (
        contextlib.redirect_stdout(sys.stderr if json else sys.stdout),
        words.progress("simulating") as advance,
        Signals() as signals,
    ):
        report = simulation.simulate(
            given,
            law=tuning.law,
            gain=tuning.gain,
            period=seconds(tuning.period, "--period"),
            duration=seconds(ending.duration, "--duration"),
            until_settled=ending.until_settled,
            scenario=not ending.no_scenario,
            trace=trace,
            pace=seconds(ending.pace, "--pace"),
            skip=not simulated.no_skip,
            record=record,
            overwrite=force,
            series=False,
            ac=ac,
            on_event=None if json else lambda event: print_event(event, sys.stdout),
            on_progress=lambda now, end: advance(now, end) or signals.caught,
            **simulated.options(),
            **model_options,
        ).report
    words.show(report, json, words.run)
    if signals.caught:
        return 130
    return FAILED if report["errors"] else words.exit_code(report) if ending.until_settled else 0
