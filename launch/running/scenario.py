"""Playing a scenario as ordinary commands, and knowing when a run is over."""

import itertools
import math
from collections.abc import Callable, Collection, Sequence

from ...nodes.bus.peers import silence_limit
from ...nodes.framework.commands import Reply
from ...nodes.framework.node import Helper
from ...nodes.monitor.tracking.report import Report, stage
from ...nodes.monitor.tracking.tracker import Tracker
from ..model.topology import Step, Topology

_MAX_STAGES = 200  # kept for the report
_PATIENCE = 30.0  # seconds for which a step is sent again, which covers a respawn or a broker's restart


class Scenario(Helper):
    def __init__(
        self,
        steps: Sequence[Step],
        tracker: Tracker,
        expected: Collection[str],
        impair: Callable[[Step], object] | None = None,
    ) -> None:
        """`expected` are the buses that must have been heard of before a verdict counts.

        `impair` plays a step for an edge. Without it, as on a real network, such steps are left out.
        """
        self.stages: list[Report] = []
        self._tracker = tracker
        self._expected = expected
        self._impair = impair
        steps = [step for step in steps if impair or step.kind != "edge"]
        self._groups = [(at, list(group)) for at, group in itertools.groupby(steps, lambda step: step.at)][::-1]
        self._waiting = len(steps)
        self._finished_at = 0.0

    @property
    def next_due(self) -> float:
        return self._groups[-1][0] if self._groups else math.inf

    @property
    def busy(self) -> bool:
        """Whether a step has only just been taken, so that the verdict may be from before it."""
        return self._tracker.time < self._finished_at + 1.0

    def start(self) -> None:
        self._schedule()

    def _schedule(self) -> None:
        if self._groups:
            self.context.runtime.timers.at(self._groups[-1][0], self._play)

    def _play(self) -> None:
        at, steps = self._groups.pop()
        if at > 0 and len(self.stages) < _MAX_STAGES:
            self.stages.append(stage(self._tracker, at))
        for step in steps:
            if self._impair and step.kind == "edge":
                self._impair(step)
                self._finish(self.now() + self._longest_silence())  # an edge that it kills is given up only then
                continue
            target = f"{step.kind}/{step.target}"
            self.set_parameter(
                target, step.setting, step.value, lambda r, s=step: self._on_reply(s, r), timeout=_PATIENCE
            )
        self._schedule()

    def _longest_silence(self) -> float:
        return silence_limit(max((bus.status.period for bus in self._tracker.buses.values()), default=0.0))

    def _finish(self, at: float) -> None:
        self._waiting -= 1
        self._finished_at = max(self._finished_at, at)

    def _on_reply(self, step: Step, reply: Reply) -> None:
        self._finish(self.now())
        if not reply.ok:
            self.log.warning(
                "%s %s did not take %s at %g s: %s",
                step.kind,
                step.target,
                step.setting,
                step.at,
                reply.error,
            )

    def concluded(self) -> bool:
        """Whether the last step is done, and the fleet has since reached a verdict."""
        tracker = self._tracker
        if tracker.verdict == "unstable":
            return True
        if self._waiting or tracker.verdict == "settling" or any(i.verdict == "settling" for i in tracker.islands):
            return False
        # A verdict of infeasible from before the last step takes a moment to be overturned.
        pause = max(island.window for island in tracker.islands) * (2.5 if tracker.verdict == "infeasible" else 0.5)
        if tracker.terms and tracker.verdict == "settled" and not self._agreed():
            return False
        heard = all(name in tracker.buses and tracker.buses[name].presence != "unseen" for name in self._expected)
        return heard and tracker.time >= self._finished_at + pause

    def _agreed(self) -> bool:
        """Whether the setpoints are of the fleet as it has settled, or it is known why they cannot be."""
        setpoints = self._tracker.setpoints
        since_the_step = self._tracker.time - self._finished_at
        return setpoints.trouble is not None or (setpoints.age is not None and setpoints.age < since_the_step)


def time_limit(topology: Topology) -> float:
    """How long a fleet is given to settle when nobody has said."""
    longest = max((bus.period or 0.0 for bus in topology.buses.values()), default=0.0)
    return math.ceil(max((step.at for step in topology.scenario), default=0.0) + max(300.0, 10_000 * longest))
