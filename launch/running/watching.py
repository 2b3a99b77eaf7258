"""The monitor on a live loop, as `up`, `monitor` and `status` use it."""

import math
import time
from collections.abc import Callable, Sequence

from msgspec.structs import replace

from ...nodes.bus.data import BusData
from ...nodes.dispatch.laws import LAWS
from ...nodes.framework.host import HEARTBEAT
from ...nodes.framework.loop import Loop
from ...nodes.monitor.node import Observer
from ...nodes.monitor.tracking.report import Report, report
from ...nodes.monitor.tracking.tracker import Tracker
from ...nodes.monitor.ui.display import FRAME, Display
from ...nodes.recorder import Recorder
from ..files.topology.writer import to_yaml
from ..model.topology import LawSpec, Topology

_LARGE = 1000  # buses, past which states come less often and a verdict costs more


class Watch:
    def __init__(self, loop: Loop, recorder: Recorder | None = None, notes: Sequence[str] = ()) -> None:
        """`notes` were printed before the screen opened, and would be hidden behind it."""
        self._loop, self._recorder, self._notes = loop, recorder, notes
        self.observer = Observer(loop.runtime.fleet, recorder, live=True)
        self.tracker = self.observer.tracker

    def listen(self) -> None:
        self.observer.attach(self._loop.runtime, "monitor")

    def join(self, patience: float, on_waiting: Callable[[str], object]) -> None:
        """Attach to a fleet that is already running, and take its time."""
        loop = self._loop
        loop.follow_fleet_clock()
        loop.connect(patience, on_waiting)
        loop.wait(lambda: loop.announced, 0.2)
        loop.start_clock()
        self.listen()

    def run(self, end: float = math.inf, until: Callable[[], bool] | None = None, *, quiet: bool = False) -> Report:
        """Show the fleet until its clock reads `end`, a verdict's `until` holds, or the user ends it."""
        loop, observer = self._loop, self.observer
        started = time.monotonic(), loop.clock.now()

        def command(bus: str, setting: str, value: object) -> None:
            observer.set_parameter(f"bus/{bus}", setting, value, timeout=2.0)

        where = str(loop.connection.endpoint)
        with Display(self.tracker, loop.reactor, where, on_quit=loop.stop, command=command, quiet=quiet) as display:
            for note in self._notes:
                display.screen.note(note)
            observer.on_tick += [display.remember, lambda: until and until() and loop.stop()]
            observer.begin(0.1 if len(self.tracker.buses) <= _LARGE else 0.25)
            loop.wall.every(FRAME, display.refresh)
            loop.run(duration=end)
            observer.tick()
            speed = (loop.clock.now() - started[1]) / (time.monotonic() - started[0])
        result = report(self.tracker, round(speed, 4))
        failed = sum(beat.errors for _, beat, _ in self.tracker.processes.values())
        failed += len(loop.connection.refused) + bool(self._recorder and self._recorder.error)
        return result | {"errors": failed}

    def record_topology(self) -> None:
        """Store the fleet as its statuses describe it, once they are in. An observer has no file."""

        def describe() -> None:
            if self._recorder and self.tracker.islands and self.tracker.time >= started + 0.3:
                self._recorder.describe(to_yaml(_observed(self.tracker)))
                timer.cancel()

        started = self.observer.now()
        timer = self.observer.create_timer(0.1, describe)

    def snapshot(self) -> Report:
        """Listen for just as long as a verdict takes."""
        loop, tracker = self._loop, self.tracker
        start, heartbeats_in = loop.clock.now(), time.monotonic() + 2.5 * HEARTBEAT
        self.observer.begin()

        def enough() -> bool:
            nonlocal start
            if self.observer.is_waiting and time.monotonic() < heartbeats_in + 3.0:
                start = tracker.time
            if tracker.terms and time.monotonic() < heartbeats_in + 2.0 and not _all_have_spoken(tracker):
                start = tracker.time
            heard = tracker.time - start
            windows = [
                i.window * (1.6 if i.target.single_price else 5.6) for i in tracker.islands if i.verdict == "settling"
            ]
            needed = max(0.8 if tracker.buses else 1.5, max(windows, default=0.0) + 0.2)
            if any(i.target.pending or (i.target.why_infeasible and i.verdict == "settling") for i in tracker.islands):
                return False
            return heard >= needed and time.monotonic() >= heartbeats_in

        loop.wait(enough, 15.0)
        if not tracker.buses:
            loop.require_subscriptions()
        return report(tracker, tracker.speed)


def _all_have_spoken(tracker: Tracker) -> bool:
    """A bus at rest sends its state and its setpoint only now and then."""
    running = [bus for bus in tracker.buses.values() if bus.status.online and bus.status.instance in tracker.processes]
    return bool(running) and all(bus.live and bus.setpoint for bus in running)


def _observed(tracker: Tracker) -> Topology:
    statuses = {name: bus.status for name, bus in tracker.buses.items() if bus.presence != "unseen"}
    buses = {
        name: BusData(name, s.demand or 0.0, tuple(s.generators or ()), s.period, s.gain, online=s.online)
        for name, s in statuses.items()
    }
    buses = {
        name: replace(
            bus, neighbours=tuple(statuses[name].neighbours), lines=tuple(statuses[name].lines), day=statuses[name].day
        )
        for name, bus in buses.items()
    }
    first = next(iter(statuses.values()))
    law = LawSpec(first.law) if first.law in LAWS else LawSpec()
    telemetry = "price" if first.demand is None else "full"
    return Topology(tracker.fleet, buses, law, telemetry=telemetry, network=first.network, agreement=first.agreement)
