"""The same nodes as a live fleet, on a virtual clock and a virtual broker."""

import contextlib
import dataclasses
import logging
import math
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from ...broker.topics import escape
from ...broker.virtual import Network, VirtualBroker
from ...nodes.bus.node import Bus
from ...nodes.dispatch.laws.dual_ascent import Central, Coordinator
from ...nodes.framework.clock import VirtualClock
from ...nodes.framework.context import Runtime
from ...nodes.monitor.node import Observer
from ...nodes.monitor.tracking.fleet import Event
from ...nodes.monitor.tracking.report import Report, report, stage
from ...nodes.monitor.tracking.series import Run, Sample, sample
from ...nodes.recorder import Recorder
from ..files.topology.keywords import LawChoice, chosen_law
from ..model.classes import explain
from ..model.topology import Step, Topology
from ..study.tuning import TunedFleet
from .assignment import bus_guest, node_guest
from .experiment import Quantity, Steps, set_up
from .rerunning import describe, is_recording, recorded_run, stale_tuning
from .scenario import Scenario

_LONG_WAIT = 60.0  # seconds with nothing due, past which a settled fleet is not stepped
_MOTIONLESS = 1e-9  # of the largest price or output; a fleet that moves less skips a short wait too
_log = logging.getLogger("gridfleet.simulation")


class Simulation:
    """A fleet that advances only when it is told to."""

    def __init__(self, planned: TunedFleet, network: Network, recorder: Recorder | None = None) -> None:
        topology = planned.topology
        self.clock = VirtualClock()
        self._between_buses = f"{escape(topology.name)}/edge/", f"{escape(topology.name)}/round/"
        self._directed = topology.directed
        self.broker = VirtualBroker(self.clock.now, dataclasses.replace(network, prefix=self._between_buses))
        for (sender, receiver), own in topology.impairments.items():
            for fault, value in own.items():
                self._impair(Step(0.0, "edge", sender, fault, value, receiver))
        self.runtime = runtime = Runtime(topology.name, self.broker, self.clock, "simulation")
        runtime.instance = f"simulation-{network.seed}" if network.seed else "simulation"  # each `site.seed` holds it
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
        self.scenario = Scenario(topology.scenario, self.tracker, topology.buses, self._impair)
        self.scenario.attach(runtime, "scenario")
        self._resting_since = 0.0
        self._first_bus = [node for node in self.nodes[:1] if isinstance(node, Bus)]
        self._agreeing: list[Any] = self.nodes[: len(topology.buses)] if topology.agreement else []
        # A user's law may do anything at any time, and chance may end an edge. Buses that agree rest by themselves.
        is_ours = all(topology.law_of(name).kind for name in topology.buses)
        is_lossy = network.loss or network.adjustable
        self.skips_short_waits = is_ours and not is_lossy and not topology.agreement
        self._mark: list[list[float]] = []  # the prices and the outputs at the last verdict
        self._moved_at = 0.0
        self.has_skipped = False
        self._trace: Callable[[], object] | None = None
        self._trace_period = min((bus.period or math.inf for bus in topology.buses.values()), default=math.inf)
        self._next_sample = math.inf
        self._gather_states()

    def _impair(self, step: Step) -> None:
        if not step.target:
            self.broker.impair(None, step.setting, step.value)
            return
        ends = escape(step.target), escape(step.other)
        for sender, receiver in [ends] if self._directed else [ends, ends[::-1]]:
            for prefix in self._between_buses:
                self.broker.impair(f"{prefix}{sender}/{receiver}", step.setting, step.value)

    def trace(self, on_sample: Callable[[], object]) -> None:
        """From now on, bring the tracker up to date and call this after every period of the quickest bus."""
        self._trace = on_sample
        self.skips_short_waits = False
        self._next_sample = self.clock.time

    def _take_sample(self) -> None:
        assert self._trace
        period = self._trace_period
        self._next_sample = round((math.floor((self.clock.time + 6e-10) / period) + 1) * period, 9)
        self._gather_states()
        self.observer.tick(traced=True)
        self._trace()

    def advance(self, end: float, until: Callable[[], object] = lambda: False, *, skip: bool = False) -> None:
        """Run to the instant `end`, with its steps, or until a condition holds."""
        clock = self.clock
        timers = self.runtime.timers
        broker = self.broker
        broker.drain()
        judged = self.tracker.time
        while not until():
            if skip and judged != self.tracker.time:
                judged = self.tracker.time
                self._skip(end)
            instant = min(timers.next_deadline, broker.next_arrival, self._next_sample)
            if instant > end:
                clock.time = max(end, clock.time)
                return
            clock.time = max(instant, clock.time)
            broker.drain()
            timers.run_due()
            broker.drain()
            if clock.time >= self._next_sample:
                self._take_sample()

    def _skip(self, end: float) -> None:
        """Jump to just before the next scenario step, or `end`, if the fleet has been at rest and that is far off."""
        tracker = self.tracker
        now = self.clock.time
        linger = 2 * max((island.window for island in tracker.islands), default=math.inf)
        due = min(self.scenario.next_due, end, *(bus.interval_end for bus in self._first_bus))
        if not self._is_at_rest():
            self._resting_since = self._moved_at = now
            return
        if self.skips_short_waits and self._has_moved():
            self._moved_at = now
        is_long = now - self._resting_since >= linger and due - now > max(_LONG_WAIT, 2 * linger)
        is_short = self.skips_short_waits and now - self._moved_at >= linger / 2 and due - now > 2 * linger + 1
        if is_long or is_short:
            self.clock.time = self._resting_since = self._moved_at = math.floor(due - linger)
            self.runtime.timers.skip()
            for bus in self._agreeing:
                bus.skip(self.clock.time - now)
            self.observer.skip()
            self.has_skipped = True

    def _is_at_rest(self) -> bool:
        """A shortage is at rest once its prices are on their cap."""
        if self.scenario.busy or any(bus.data.online and not bus.resting for bus in self._agreeing):
            return False
        if self.tracker.verdict == "infeasible":
            return all(island.verdict == "settled" or island.still for island in self.tracker.islands)
        return self.tracker.verdict == "settled"

    def _has_moved(self) -> bool:
        """Whether any price or output, in any interval, has left where it was when this last said so."""
        states = [bus.state for bus in self.tracker.buses.values() if bus.live]
        prices = [price or 0.0 for state in states for price in (state.plan.price if state.plan else [state.price])]
        outputs = [x or 0.0 for state in states for x in (state.plan.output if state.plan else [state.output])]
        if self._mark and _is_near(prices, self._mark[0]) and _is_near(outputs, self._mark[1]):
            return False
        self._mark = [prices, outputs]
        return True

    def observe(self) -> None:
        """Bring the tracker up to this very instant."""
        self._gather_states()
        self.observer.tick()

    def _gather_states(self) -> None:
        self.broker.drain()
        for node in self.nodes:
            if isinstance(node, Bus):
                node.context.guard(node.publish_state)()  # a user's law may fail in `observe`
        self.broker.drain()


def _is_near(values: Sequence[float], mark: Sequence[float]) -> bool:
    room = _MOTIONLESS * max(map(abs, values), default=0.0)
    return len(values) == len(mark) and all(abs(a - b) <= room for a, b in zip(values, mark, strict=True))


def simulate(
    topology: Topology | str | Path = "ieee30",
    *,
    law: LawChoice | None = None,
    gain: Quantity | None = None,
    period: Quantity | None = None,
    network: str | None = None,
    communication: object = None,
    duration: Quantity | None = None,
    until_settled: bool = False,
    scenario: bool | Steps = True,
    delay: Quantity | None = None,
    jitter: Quantity | None = None,
    loss: Quantity | None = None,
    seed: int | None = None,
    demand: Quantity | None = None,
    pace: Quantity | None = None,
    skip: bool = True,
    trace: bool = False,
    record: str | Path | None = None,
    overwrite: bool = False,
    series: bool = True,
    on_event: Callable[[Event], object] | None = None,
    on_progress: Callable[[float, float | None], object] | None = None,
    on_sample: Callable[[Sample], object] | None = None,
    agree: bool | None = None,
    start: str | None = None,
    ac: bool = False,
) -> Run:
    """Run a fleet in virtual time. The same arguments always give the same run.

    With no duration, here or in the topology, it plays the scenario and runs on to a verdict. `law`, `communication`
    and a list for `scenario` are as a file has them; `law` may also be a class. `delay`, `jitter` and `loss` act on
    edge and round messages, and `seed` decides their draws and each `site.seed`. A number may be text with a unit.

    With `trace` there is a sample for every period. `series=False` keeps only the report. `on_progress` gets the fleet
    time and the end, if known, and `on_sample` each sample; either stops the run by returning True. With `skip`, a
    fleet at rest jumps over a wait, unless it has nodes of the user's, whose timers may be due at any time.
    With `ac`, an AC power flow checks the final dispatch. A recording in place of a topology is run again.
    """
    of_a_rerun: tuple[str, ...] = ()
    if is_recording(topology):
        topology, recorded = recorded_run(Path(str(topology)))
        if law is None or chosen_law(law, topology.law).name == topology.law.name:
            of_a_rerun = stale_tuning(
                delay=delay, jitter=jitter, period=period, demand=demand, network=network, communication=communication
            )
        delay = recorded.delay if delay is None else delay
        jitter = recorded.jitter if jitter is None else jitter
        loss = recorded.loss if loss is None else loss
        seed = recorded.seed if seed is None else seed
        skip = skip and recorded.skip
        trace = trace or recorded.trace
    experiment = set_up(
        topology,
        law=law,
        gain=gain,
        period=period,
        network=network,
        communication=communication,
        duration=duration,
        until_settled=until_settled,
        scenario=scenario,
        delay=delay,
        jitter=jitter,
        loss=loss,
        seed=seed,
        demand=demand,
        pace=pace,
        agree=agree,
        start=start,
        ac=ac,
    )
    given = experiment.given
    check = ac_checker(given) if ac else None
    notes = [*experiment.notes, *of_a_rerun]
    for note in notes:
        _log.warning("%s", note)
    samples: list[Sample] = []
    done = False

    def take_sample() -> None:
        nonlocal done
        taken = sample(fleet.tracker)
        if series:
            samples.append(taken)
        if on_sample and on_sample(taken) is True:
            done = True

    def on_tick() -> None:
        nonlocal done
        if on_progress and on_progress(fleet.tracker.time, None if experiment.open_ended else experiment.end) is True:
            done = True
        if experiment.open_ended and fleet.scenario.concluded():
            done = True

    with Recorder(Path(record), given.name, overwrite=overwrite) if record else contextlib.nullcontext() as recorder:
        if recorder:
            describe(recorder, experiment, skip=skip, trace=trace)
        fleet = Simulation(experiment.planned, experiment.network, recorder)
        tracker = fleet.tracker
        tracker.on_event = on_event or tracker.on_event
        fleet.observer.on_tick.append(on_tick)
        if trace and given.buses:
            fleet.trace(take_sample)
        elif series or on_sample:
            fleet.observer.on_tick.append(take_sample)
        started = time.monotonic()
        fleet.advance(experiment.end, lambda: done, skip=skip and not given.nodes)
        fleet.observe()
        result = report(tracker, tracker.time / max(time.monotonic() - started, 1e-9))
        for node in fleet.nodes:
            node.detach()
        if recorder and fleet.clock.time != experiment.duration:
            describe(recorder, experiment._replace(duration=fleet.clock.time), skip=skip, trace=trace)
    result["stages"] = [*fleet.scenario.stages, stage(tracker, result["time"])]
    result["nodes"] = {node.name: {"process": "simulation"} for node in given.nodes}
    result["errors"] = fleet.runtime.errors + bool(recorder and recorder.error)
    if notes:
        result["notes"] = notes
    if check:
        result["ac"] = check(result)
    return Run.collect(tracker, samples, result)


def ac_checker(topology: Topology) -> Callable[[Report], Report | None]:
    """What gives a run's report its `ac`. Raises ValueError now, and not after the run, if nothing can."""
    from ..study.ac_check import ac_check, require_checkable

    require_checkable(topology)
    return lambda result: ac_check(topology, result)
