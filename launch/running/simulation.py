"""The same nodes as a live fleet, on a virtual clock and a virtual broker."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ...broker.topics import escape
from ...broker.virtual import Network, VirtualBroker
from ...nodes.bus.data import in_range
from ...nodes.bus.node import Bus
from ...nodes.bus.planning import PlanningBus
from ...nodes.dispatch.laws.dual_ascent import Central, Coordinator
from ...nodes.framework.clock import VirtualClock
from ...nodes.framework.context import Runtime
from ...nodes.monitor.node import Observer
from ...nodes.monitor.tracking.fleet import Event
from ...nodes.monitor.tracking.report import Report, report, stage
from ...nodes.monitor.tracking.series import Run, Sample, sample
from ...nodes.recorder import Recorder
from ..files import load
from ..files.topology.writer import to_yaml
from ..model.topology import Topology, paced
from ..study.tuning import TunedFleet, override, plan
from .assignment import bus_guest, explain, node_guest
from .scenario import Scenario, time_limit

_IDLE = 60.0  # seconds with nothing due, past which a fleet at rest is not stepped


class Simulation:
    """A fleet that advances only when it is told to."""

    def __init__(self, planned: TunedFleet, network: Network, recorder: Recorder | None = None) -> None:
        topology = planned.topology
        self.clock = VirtualClock()
        between_buses = f"{escape(topology.name)}/edge/", f"{escape(topology.name)}/round/"
        self.broker = VirtualBroker(self.clock.now, dataclasses.replace(network, prefix=between_buses))
        self.runtime = runtime = Runtime(topology.name, self.broker, self.clock, "simulation")
        runtime.instance = "simulation"
        self.observer = Observer(topology.name, recorder)
        self.observer.attach(runtime, "monitor")
        self.observer.begin(planned.state_period)
        self.tracker = self.observer.tracker
        central = topology.law.kind is Central
        coordinator = Coordinator(topology.law.parameters.get("price_cap")) if central else None
        guests = [bus_guest(planned.assignment(name), coordinator and Central(coordinator)) for name in topology.buses]
        guests += map(node_guest, topology.nodes)
        self.nodes = [guest.node for guest in guests]
        for name, node, parameters in guests:
            try:
                node.attach(runtime, name, parameters)
            except Exception as error:
                raise ValueError(f"{node.topic_root} {name} did not start: {explain(error)}") from error
        if coordinator and (period := topology.period):
            runtime.timers.every(period, lambda: coordinator.step(period), offset=period / 2)
        self.scenario = Scenario(topology.scenario, self.tracker, topology.buses)
        self.scenario.attach(runtime, "scenario")
        self._resting_since = 0.0
        self._interval_clocks = [node.clock for node in self.nodes[:1] if isinstance(node, PlanningBus)]
        self._agreeing: list[Any] = self.nodes[: len(topology.buses)] if topology.agreement else []
        self._gather_states()

    def advance(self, end: float, until: Callable[[], object] = lambda: False, *, skip: bool = False) -> None:
        """Run to the instant `end`, with its steps, or until a condition holds."""
        clock, timers, broker = self.clock, self.runtime.timers, self.broker
        broker.drain()
        judged = self.tracker.time
        while not until():
            if skip and judged != (judged := self.tracker.time):
                self._skip(end)
            instant = min(timers.next_deadline, broker.next_arrival)
            if instant > end:
                clock.time = max(end, clock.time)
                return
            clock.time = max(instant, clock.time)
            broker.drain()
            timers.run_due()
            broker.drain()

    def _skip(self, end: float) -> None:
        """Jump to just before the next scenario step, or `end`, if the fleet has been at rest and that is far off."""
        tracker, now = self.tracker, self.clock.time
        linger = 2 * max((island.window for island in tracker.islands), default=math.inf)
        due = min(self.scenario.next_due, end, *(clock.end for clock in self._interval_clocks))
        # A shortage is at rest once its prices are on their cap.
        resting = tracker.verdict == "settled" or (
            tracker.verdict == "infeasible" and all(i.verdict == "settled" or i.still for i in tracker.islands)
        )
        if not resting or self.scenario.busy or not all(bus.resting or not bus.data.online for bus in self._agreeing):
            self._resting_since = now
        elif now - self._resting_since >= linger and due - now > max(_IDLE, 2 * linger):
            self.clock.time = self._resting_since = math.floor(due - linger)
            self.runtime.timers.skip()
            for bus in self._agreeing:
                bus.skip(self.clock.time - now)
            self.observer.skip()

    def observe(self) -> None:
        """Bring the tracker up to this very instant."""
        self._gather_states()
        self.observer.tick()

    def _gather_states(self) -> None:
        self.broker.drain()
        for node in self.nodes:
            if isinstance(node, Bus):
                node.publish_state()
        self.broker.drain()


def simulate(
    topology: Topology | str | Path = "ieee30",
    *,
    law: str | None = None,
    gain: float | None = None,
    period: float | None = None,
    network: str | None = None,
    duration: float | None = None,
    until_settled: bool = False,
    scenario: bool = True,
    delay: float = 0.0,
    jitter: float = 0.0,
    loss: float = 0.0,
    seed: int = 0,
    demand: float | None = None,
    pace: float | None = None,
    skip: bool = True,
    record: str | Path | None = None,
    overwrite: bool = False,
    series: bool = True,
    on_event: Callable[[Event], object] | None = None,
    on_progress: Callable[[float, float | None], object] | None = None,
    agree: bool | None = None,
    start: str | None = None,
    ac: bool = False,
) -> Run:
    """Run a fleet in virtual time. The same arguments always give the same run.

    With no duration, here or in the topology, it plays the scenario and runs on to a verdict. `delay`,
    `jitter` and `loss` act on edge and round messages. `series=False` keeps only the report. `on_progress` gets
    the fleet time and the end, if known, and stops the run by returning True. With `skip`, a fleet at rest
    jumps over a wait of more than a minute, unless it has nodes of the user's, whose timers may be due at any time.
    With `ac`, an AC power flow checks the final dispatch.
    """
    given = prepare(
        load(topology, network=network, demand=demand, agree=agree, start=start, ac=ac),
        law,
        gain,
        period,
        scenario,
        duration,
        pace,
    )
    check = ac_checker(given) if ac else None
    in_range("the loss", loss, 0.0, 1.0)
    planned = plan(given, in_range("the delay", delay, 0.0) + in_range("the jitter", jitter, 0.0) / 2)
    if duration is None and not until_settled:
        duration = given.duration
    if not given.buses and (duration is None or until_settled):
        raise ValueError("with no buses there is nothing to settle; give a --duration")
    open_ended = until_settled or duration is None
    end = duration or time_limit(planned.topology)
    samples: list[Sample] = []
    done = False
    with Recorder(Path(record), given.name, overwrite=overwrite) if record else contextlib.nullcontext() as recorder:
        if recorder:
            recorder.describe(to_yaml(planned.topology))
        fleet = Simulation(planned, Network(delay, jitter, loss, seed), recorder)
        tracker = fleet.tracker

        def on_tick() -> None:
            nonlocal done
            if series:
                samples.append(sample(tracker))
            stop = on_progress and on_progress(tracker.time, None if open_ended else end)
            done = stop is True or (open_ended and fleet.scenario.concluded())

        fleet.observer.on_tick.append(on_tick)
        tracker.on_event = on_event or tracker.on_event
        started = time.monotonic()
        fleet.advance(end, lambda: done, skip=skip and not given.nodes)
        fleet.observe()
        result = report(tracker, tracker.time / max(time.monotonic() - started, 1e-9))
        for node in fleet.nodes:
            node.detach()
    result["stages"] = [*fleet.scenario.stages, stage(tracker, result["time"])]
    result["nodes"] = {node.name: {"process": "simulation"} for node in given.nodes}
    result["errors"] = fleet.runtime.errors + bool(recorder and recorder.error)
    if check:
        result["ac"] = check(result)
    return Run.collect(tracker, samples, result)


def ac_checker(topology: Topology) -> Callable[[Report], Report | None]:
    """What gives a run's report its `ac`. Raises ValueError now, and not after the run, if nothing can."""
    from ..study.ac_check import ac_check, require_checkable

    require_checkable(topology)
    return lambda result: ac_check(topology, result)


def prepare(
    source: Topology | str | Path,
    law: str | None,
    gain: float | None,
    period: float | None,
    scenario: bool,
    duration: float | None,
    pace: float | None = None,
) -> Topology:
    """A topology with a run's options applied. A step at the run's very end is not played."""
    topology = override(load(source), law, gain, period)
    if pace is not None:
        topology = paced(topology, in_range("the pace", pace, 1e-3))
    end = math.inf if duration is None else in_range("the duration", duration, 1e-6)
    steps = tuple(step for step in topology.scenario if scenario and step.at < end)
    return dataclasses.replace(topology, scenario=steps, duration=topology.duration if scenario else None)
