"""Messages in, verdicts and events out, with no I/O. Live runs, simulations and replays all use it.

It changes only in `feed` and `tick`, so the same calls always give the same events.
"""

import statistics
from collections.abc import Callable

from .calendar import Calendar
from .congestion import Congestion
from .fleet import FleetView
from .inbox import Inbox
from .island import Island
from .setpoints import Setpoints
from .target import CentralSolve
from .verdict import WORST_FIRST
from .view import components, parts_any
from .wording import headline, mixed_networks

_RECONNECT_GRACE = 3.0  # seconds for buses to come back after we ourselves were cut off
_LATE_TICK = 0.6  # seconds between two ticks, past which the observer itself was held up
_NOTABLE_JUMP = 25.0  # seconds; a simulation's shorter ones would crowd out the fleet's own events
_LASTING = 0.45  # seconds for which a partition must hold; a bus that rejoins is alone for less


class Tracker(FleetView):
    def __init__(self, fleet: str) -> None:
        super().__init__(fleet)
        self.inbox = Inbox(self)
        self.feed = self.inbox.feed
        self.setpoints = Setpoints(self)
        self.inbox.on_setpoint = self.setpoints.hear
        self._calendar = Calendar(self)
        self._congestion = Congestion()
        self._deaf_until = 0.0
        self._without_losses: list[str] = []  # as last announced
        # A partition gives each bus the number of its island.
        self._announced_partition: dict[str, int] = {}
        self._new_partition: dict[str, int] | None = {}  # None once it has been announced
        self._partitioned_at = 0.0

    @property
    def edge_messages(self) -> int:
        return self.inbox.edges.total

    def headline(self) -> str:
        return headline(self)

    def tick(
        self, now: float, connected: bool = True, ready: Callable[[list[CentralSolve]], bool] | None = None
    ) -> None:
        """Notice silences and pass a verdict. Call it about ten times a second.

        `ready` says whether the central solves that are due can be taken now. Without it, they run here.
        """
        # Silence means nothing if we were not listening.
        if not connected:
            self._deaf_until = max(self._deaf_until, now + _RECONNECT_GRACE)
        elif now - self.time > _LATE_TICK:
            self._deaf_until = max(self._deaf_until, now)
        self.time = now
        self.connected = connected
        inbox = self.inbox
        inbox.notice_silences(now, self._deaf_until)
        if inbox.rewired:
            inbox.rewired = False
            self._find_islands(now)
        self._announce_partition(now)
        self._announce_interval(now)

        for island in self.islands:
            if not connected or (inbox.disturbed and not inbox.disturbed.isdisjoint(island.buses)):
                island.disturb(now)
        inbox.disturbed.clear()
        solves = [island.target.pending for island in self.islands if island.target.pending]
        if solves and (ready is None or ready(solves)):
            self.adopt_solutions()
        for island in self.islands:
            island.judge(now)

        loadings = [(island, island.loading) for island in self.islands if island.loading]
        for kind, text in self._congestion.update(now, loadings):
            self.emit(now, kind, None, text)
        self._announce_verdict(now)
        if self.terms:
            self.setpoints.announce(now)

    def skip(self, now: float) -> None:
        """A simulation's clock has jumped to `now`."""
        if now - self.time >= _NOTABLE_JUMP:
            self.emit(self.time, "skipped", None, f"nothing changes until {now:,.0f} s, so the simulation skips ahead")
        self._deaf_until = now
        for bus in self.buses.values():  # its agreement would have been renewed all along
            bus.setpoint_at += now - self.time

    def adopt_solutions(self) -> None:
        """Take every central solve that is due, waiting for it if need be."""
        for island in self.islands:
            island.target.adopt()

    def _find_islands(self, now: float) -> None:
        by_members = {frozenset(bus.id for bus in island.buses): island for island in self.islands}
        by_bus = {bus.id: island for island in self.islands for bus in island.buses}
        groups = components({bus.id: bus.state.links for bus in self.buses.values() if bus.live})
        self.islands = []
        for group in groups:
            island = by_members.get(frozenset(group))
            if island:  # its edges may have changed all the same
                self.inbox.disturbed.add(island.buses[0])
            else:
                parents = dict.fromkeys(by_bus[name] for name in group if name in by_bus)
                island = Island([self.buses[name] for name in group], now, list(parents))
            self.islands.append(island)
        partition = {name: number for number, group in enumerate(groups) for name in group}
        if partition != self._new_partition:
            self._new_partition = partition
            self._partitioned_at = now

    def _announce_partition(self, now: float) -> None:
        before = self._announced_partition
        after = self._new_partition
        if after is None or now - self._partitioned_at < _LASTING:
            return
        count = len(self.islands)
        if parts_any(before, after):
            self.emit(now, "split", None, f"the grid split into {count} islands")
        if parts_any(after, before):
            remain = f"; {count} remain" if count > 1 else ""
            self.emit(now, "merged", None, f"islands merged{remain}")
        self._announced_partition = after
        self._new_partition = None

    def _announce_interval(self, now: float) -> None:
        """The fleet is on the interval that most of its largest island is on."""
        if not (self.islands and self.islands[0].grid.horizon):
            return
        before = self.horizon
        horizons = [bus.status.horizon for bus in self.islands[0].buses if bus.status.horizon]
        interval = statistics.mode(horizon.interval for horizon in horizons)
        self.horizon = max((each for each in horizons if each.interval == interval), key=lambda each: each.elapsed)
        if before and self.horizon and before.interval != self.horizon.interval:
            late = ", before the last had settled" if self.verdict == "settling" else ""
            self.emit(now, "advanced", None, f"{self.horizon.name(interval)} begins{late}")
        if self.horizon.dated:
            self._calendar.announce(now)

    def _announce_verdict(self, now: float) -> None:
        verdicts = {island.verdict for island in self.islands}
        if not verdicts or any(bus.presence == "online" and not bus.latest for bus in self.buses.values()):
            verdicts.add("settling")
        without_losses = self.without_losses
        if without_losses:
            verdicts.add("settling")
            if not set(without_losses) <= set(self._without_losses):
                self.emit(now, "mixed", without_losses[0], mixed_networks(without_losses, self.network))
        self._without_losses = without_losses
        before = self.verdict
        self.verdict = next(verdict for verdict in WORST_FIRST if verdict in verdicts)
        if self.verdict == before:
            return
        if before == "infeasible" and self.verdict != "unstable" and self.islands:
            self.emit(now, "feasible", None, "demand can be met again")
        if self.verdict != "settling":
            self.emit(now, self.verdict, None, self.headline().partition(": ")[2])
