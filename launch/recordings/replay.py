"""Playing a recording back through the tracker. It opens no connection, so it can command nothing."""

import contextlib
import logging
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from ...broker.reactor import Reactor
from ...nodes.framework.loop import Signals
from ...nodes.framework.pubsub import decoder
from ...nodes.monitor.tracking.report import Report, report
from ...nodes.monitor.tracking.series import Run, Sample, sample
from ...nodes.monitor.tracking.tracker import Tracker
from ...nodes.monitor.ui.display import FRAME, Display
from ...nodes.recorder import TICKS, Entry, Recording, Tick


class Playback:
    def __init__(self, path: Path) -> None:
        self.recording = Recording(path)
        self.tracker = Tracker(self.recording.fleet)
        self._first: float | None = None
        self._wall = self._skipped = 0.0
        self._traced = False  # the last tick was a sample of a trace

    def ticks(self, on_edge: Callable[[Entry], object] | None = None) -> Iterator[float]:
        """Feed the tracker, and pause at each tick with the fleet time since the first."""
        tracker = self.tracker
        for entry in self.recording:
            if entry.topic == TICKS:
                tick: Tick = decoder(Tick)(entry.payload)
                if tick.skipped:
                    self._skipped += entry.time - tracker.time
                    tracker.skip(entry.time)
                    continue
                tracker.tick(entry.time, tick.connected, lambda _, solved=tick.solved: solved)
                self._first = entry.time if self._first is None else self._first
                self._wall = tick.wall
                self._traced = tick.traced
                yield entry.time - self._first - self._skipped
            else:
                tracker.feed(*entry)
                if on_edge and entry.topic.startswith(tracker.inbox.edge_prefix):
                    on_edge(entry)
        if self.recording.cut_short:
            log = logging.getLogger("gridfleet.replay")
            log.warning("%s was cut short; it holds the run up to %.1f s", self.recording.path, tracker.time)

    def report(self) -> Report:
        return report(self.tracker, (self.tracker.time - (self._first or 0.0)) / self._wall if self._wall else None)

    def collect(
        self,
        on_edge: Callable[[Entry], object] | None = None,
        on_progress: Callable[[int], object] | None = None,
    ) -> Run:
        """`on_progress` gets the number of bytes read so far."""
        samples: list[Sample] = []
        for _ in self.ticks(on_edge):
            if on_progress:
                on_progress(self.recording.position)
            conditions = self.recording.conditions
            if self._traced or not (conditions and conditions.trace):
                samples.append(sample(self.tracker))
        return Run.collect(self.tracker, samples, self.report())


def read_recording(path: str | Path) -> Run:
    """A recording as arrays and a report."""
    return Playback(Path(path)).collect()


def replay(path: Path, speed: float | None, *, quiet: bool = False) -> Report:
    """Show a recording. With no speed, it plays in real time on a terminal and at once elsewhere."""
    playback = Playback(path)
    with Signals() as signals, contextlib.closing(Reactor()) as reactor:

        def stop() -> None:
            signals.caught = True

        with Display(playback.tracker, reactor, path.name, on_quit=stop, command=None, quiet=quiet) as display:
            speed = speed or (1.0 if display.full_screen else math.inf)
            start = time.monotonic()
            for elapsed in playback.ticks():
                display.remember()
                while not signals.caught:
                    before = time.monotonic()
                    reactor.poll(FRAME if display.screen.paused else min(start + elapsed / speed - before, FRAME))
                    display.refresh()
                    if display.screen.paused:
                        start += time.monotonic() - before
                    elif time.monotonic() >= start + elapsed / speed:
                        break
                if signals.caught:
                    break
    return playback.report()
