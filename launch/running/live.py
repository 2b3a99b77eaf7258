"""`gridfleet up`: the broker, the bus processes, the scenario and the monitor, ended in reverse order."""

import contextlib
import difflib
import logging
import math
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from ...broker.config import Account, Listener
from ...broker.discovery import advertise
from ...broker.endpoint import Credentials, Endpoint
from ...broker.server import EMBEDDED_LIMITS, Server
from ...broker.topics import escape
from ...nodes.framework.host import HEARTBEAT
from ...nodes.framework.loop import Interrupted, Loop, Signals
from ...nodes.framework.store import Store
from ...nodes.monitor.tracking.report import Report, stage
from ...nodes.recorder import Recorder
from ..files.topology.writer import to_yaml
from ..model.topology import Topology
from ..study.prediction import will_diverge
from ..study.tuning import TunedFleet
from .assignment import Assignment, require_devices
from .pacing import Governor
from .placement import place, select
from .scenario import Scenario, time_limit
from .supervisor import Supervisor, allow_files
from .watching import Watch

_STARTED = "embedded", "mosquitto"  # the brokers that `up` starts itself

_log = logging.getLogger("gridfleet.launcher")


@dataclass(frozen=True)
class Options:
    broker: str = "embedded"
    port: int | None = None
    credentials: Credentials = field(default_factory=Credentials)
    plain: bool = False
    patience: float = 15.0  # wall seconds to wait for a broker that we did not start
    processes: str | None = None
    only: str | None = None
    speed: float | None = None  # None is automatic
    duration: float | None = None
    until_settled: bool = False
    record: Path | None = None
    overwrite: bool = False
    quiet: bool = False
    state: Path | None = None  # a folder for the buses' settings that outlasts the run
    reread: Callable[[], Topology] | None = None  # loads the topology again, when a forecast table has changed
    drive: bool = False  # write to the devices
    emulate: bool = False  # drive emulators in their place


def up(planned: TunedFleet, options: Options) -> Report | None:
    """Run a fleet and return its report, or None if a signal came before it had started."""
    launch = _Launch(planned, options)
    with contextlib.suppress(Interrupted), launch.undo:
        launch.catch_signals()
        launch.open_recording()
        launch.start_broker()
        launch.connect()
        launch.start_workers()
        launch.advertise()
        launch.start_scenario()
        launch.watch_forecasts()
        launch.start_clock()
        return launch.watch()
    return None


class _Launch:
    """The steps of `up`. Each puts its own undoing on `undo`, which runs them in reverse."""

    def __init__(self, planned: TunedFleet, options: Options) -> None:
        self.undo = contextlib.ExitStack()
        self._planned, self._options = planned, options
        self._topology = topology = planned.topology
        names = [*topology.buses, *(node.name for node in topology.nodes)]
        self._local = select(names, options.only) if options.only is not None else set(names)
        self._groups = place([bus for name, bus in topology.buses.items() if name in self._local], options.processes)
        self._owns_clock = options.only is None or options.speed is not None
        self._speed = options.speed
        if (horizon := topology.horizon) and horizon.wall_clock:
            if options.speed not in (None, 1.0) or horizon.pace != horizon.step:
                raise ValueError("under `start: now` the day follows the wall clock, so leave out --speed and --pace")
            self._speed = 1.0  # a busy host then lengthens its periods, and never slows the day
        self._store = options.state and Store(options.state, durable=True)
        topology.law.require_no_coordinator()
        allow_files(len(self._groups) + len(topology.nodes))
        self._notes = list(topology.notes)
        self._drivers: list[Any] = []
        self._balancers: list[Any] = []
        self._emulators: list[Any] = []
        require_devices(topology, drive=options.drive, emulate=options.emulate)
        if topology.wiring:
            self._prepare_devices()
        if topology.has_impaired_edges:
            self._warn("the edges' own delay, jitter and loss act only in `simulate`, and are left out here")
        if will_diverge(topology):
            self._warn("this fleet will diverge, as its period is too long for its gain; see `gridfleet check`")

    def _prepare_devices(self) -> None:
        from .drivers import device_nodes

        options = self._options
        nodes = device_nodes(
            self._topology,
            self._local,
            drive=options.drive,
            emulate=options.emulate,
            own_broker=options.broker in _STARTED,
            logs_events=False,
        )
        self._drivers = msgspec.to_builtins(nodes.drivers)  # which a worker with none need not know how to read
        self._balancers = msgspec.to_builtins(nodes.balancers)
        self._emulators = msgspec.to_builtins(nodes.emulators)
        if options.drive:  # a setpoint's validity is in fleet seconds, so those must not be slowed unasked
            self._speed = self._speed or 1.0
        for warning in nodes.warnings:
            self._warn(warning)

    def _warn(self, text: str) -> None:
        self._notes.append(text)
        _log.warning("%s", text)

    def catch_signals(self) -> None:
        self._signals = self.undo.enter_context(Signals())

    def open_recording(self) -> None:
        self._recorder: Recorder | None = None
        if path := self._options.record:
            recorder = Recorder(path, self._topology.name, overwrite=self._options.overwrite)
            self._recorder = self.undo.enter_context(recorder)
            recorder.describe(to_yaml(self._topology))

    def start_broker(self) -> None:
        self._endpoint, self._server = _broker(self._options, self.undo)

    def connect(self) -> None:
        # Whoever sets the clock clears it on the way out, or its will does.
        will = (f"{escape(self._topology.name)}/clock", b"", True) if self._owns_clock else None
        self._loop = loop = self.undo.enter_context(Loop(self._endpoint, self._topology.name, will, self._signals))
        if server := self._server:
            loop.wall.every(0.5, lambda: [_log.warning("%s", refusal) for refusal in server.refusals()])
            loop.wall.every(0.2, lambda: server.revive() and _log.warning("the broker died, and was started again"))
        self._watch = Watch(loop, self._recorder, self._notes)
        if not self._owns_clock:
            loop.follow_fleet_clock(lambda: self._supervisor.send_clock())
        self._watch.listen()
        loop.connect(self._options.patience, _log.warning)

    def start_workers(self) -> None:
        topology, assign = self._topology, self._planned.assignment
        folder = self._state_folder()
        empty = Assignment(
            self._endpoint, topology.name, [], [], folder, first=bool(self._server), keeps_state=bool(self._store)
        )
        shares = [replace(empty, buses=list(map(assign, group))) for group in self._groups]
        # A user's node gets a process of its own, so that it can never hold up a bus.
        shares += [replace(empty, nodes=[node]) for node in topology.nodes if node.name in self._local]
        # The drivers share one, since two buses' devices may be behind an address that takes only one client.
        if self._drivers:
            shares.append(replace(empty, devices=self._drivers))
        if self._balancers:  # apart from them, so that they are there to fall back if it dies
            shares.append(replace(empty, devices=self._balancers))
        if topology.horizon and topology.horizon.dated:
            from .forecast_nodes import feed_nodes
            from .ledgers import ledger_nodes

            if feeds := feed_nodes(topology, self._local):
                shares.append(replace(empty, forecasts=feeds))
            # Apart too, so that a slow disk never holds a device up.
            if ledgers := ledger_nodes(topology, self._local, emulate=self._options.emulate):
                shares.append(replace(empty, devices=ledgers))
        emulators = [replace(empty, devices=self._emulators)] if self._emulators else []
        self._supervisor = self.undo.enter_context(Supervisor(self._loop, shares, underneath=emulators))
        self._supervisor.start()

    def _state_folder(self) -> str:
        if self._options.state:
            return str(self._options.state.absolute())
        return self.undo.enter_context(tempfile.TemporaryDirectory(prefix="gridfleet-", ignore_cleanup_errors=True))

    def advertise(self) -> None:
        self.undo.enter_context(advertise(str(self._endpoint), self._topology.name))
        limits = f" ({EMBEDDED_LIMITS})" if self._server and self._server.kind == "nats" else ""
        _log.info("fleet %s is up on %s%s", self._topology.name, self._endpoint, limits)

    def start_scenario(self) -> None:
        steps = [step for step in self._topology.scenario if step.target in self._local]
        self._scenario = Scenario(steps, self._watch.tracker, self._topology.buses)
        self._scenario.attach(self._loop.runtime, "scenario")

    def watch_forecasts(self) -> None:
        topology, read = self._topology, self._options.reread
        if read and topology.horizon and topology.horizon.dated and topology.forecast_files:
            from .rereading import Rereader

            Rereader(topology, read, self._local, self._store).attach(self._loop.runtime, "forecasts")

    def start_clock(self) -> None:
        if self._owns_clock:
            self.undo.callback(_Pacemaker(self._loop, self._supervisor, self._watch, self._speed).stop)
        else:
            self._loop.clock.set_speed(self._loop.announced.speed if self._loop.announced else 1.0)
            self._supervisor.send_clock()

    def watch(self) -> Report:
        options, scenario = self._options, self._scenario
        end = options.duration or (time_limit(self._topology) if options.until_settled else math.inf)
        result = self._watch.run(end, scenario.concluded if options.until_settled else None, quiet=options.quiet)
        result["stages"] = [*scenario.stages, stage(self._watch.tracker, result["time"])]
        return result


def _broker(options: Options, stack: contextlib.ExitStack) -> tuple[Endpoint, Server | None]:
    given = options.credentials
    if options.broker not in _STARTED:
        if options.broker == "nats" or difflib.get_close_matches(options.broker, _STARTED, 1, 0.85):
            raise ValueError(f"--broker takes embedded, mosquitto or a URL such as mqtt://{options.broker}")
        if options.port is not None:
            raise ValueError("--port is for a broker that `up` starts; put the port in the URL")
        return Endpoint.parse(options.broker, given, options.plain), None
    if given.ca or given.cert:
        raise ValueError("the broker that `up` starts is on loopback, with no TLS; for TLS, run `gridfleet broker`")
    accounts = (Account(given.username, given.password),) if given.username and given.password else ()
    listener = Listener(port=1883 if options.port is None else options.port, accounts=accounts)
    server = stack.enter_context(Server(options.broker, listener, any_port=options.port is None))
    if listener.port not in (0, server.listener.port):
        _log.warning("port %d is taken, so the broker listens on port %d", listener.port, server.listener.port)
    return Endpoint.parse(str(server.listener.address), given, options.plain), server


class _Pacemaker:
    """Starts the fleet clock, and tells the workers and `F/clock` of each change in its speed."""

    def __init__(self, loop: Loop, supervisor: Supervisor, watch: Watch, speed: float | None) -> None:
        self._loop, self._supervisor, self._tracker = loop, supervisor, watch.tracker
        self._publisher = watch.observer.create_publisher("clock", qos=1, retain=True)
        self._governor = Governor()
        loop.connection.on_connect.append(self._announce)
        self._set(speed or 1.0)
        if speed is None:
            loop.wall.every(1.1 * HEARTBEAT, self._govern)

    def _govern(self) -> None:
        ours = self._supervisor.pids
        beats = [(beat, at) for _, beat, at in self._tracker.processes.values() if beat.buses and beat.pid in ours]
        if (speed := self._governor.update(beats)) != self._loop.clock.speed:
            self._set(speed)

    def _set(self, speed: float) -> None:
        self._loop.clock.set_speed(speed)
        self._supervisor.send_clock()
        self._announce()

    def _announce(self) -> None:
        self._publisher.publish(self._loop.clock.describe())

    def stop(self) -> None:
        self._publisher.publish(b"")
