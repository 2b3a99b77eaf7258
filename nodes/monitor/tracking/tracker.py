"""Messages in, events out, with no I/O. Live runs, simulations and replays all use it.

It changes only in `feed` and `tick`, so the same calls always give the same events. It takes any
bytes on any topic, and its memory is bounded.
"""

import math
import statistics
from collections import deque
from collections.abc import Callable
from typing import Any

import msgspec

from ....broker.topics import escape, unescape
from ...bus.messages import MAX_ID, BusState, BusStatus
from ...bus.peers import silence_limit
from ...dispatch.model.horizon import Horizon
from ...dispatch.model.lines import Line, Network, corridors
from ...dispatch.model.power_flow import Loading
from ...framework.clock import ClockMessage
from ...framework.commands import Reply
from ...framework.host import Farewell, Heartbeat
from ...framework.pubsub import BAD_PAYLOAD, decoder, encode
from ...framework.text import natural, printable
from .congestion import Congestion, LineKey
from .grid import CentralSolve
from .island import Island, Verdict
from .plans import DispatchHistory, plan_report
from .view import BusView, components, parts_any
from .wording import headline

TOPICS = (
    *("bus/+/state", "bus/+/status", "bus/+/reply", "node/+/reply"),
    *("process/+/state", "process/+/status", "clock"),
)
MAX_BUSES = 100_000
MAX_EVENTS = 10_000
_MAX_STORED = 64 << 20  # bytes of status payloads
_MAX_PROCESSES = 5000
_RECONNECT_GRACE = 3.0  # seconds for buses to come back after we ourselves were cut off
_PROBLEM = (
    "demand",
    "generators",
    "period",
    "lines",
    "horizon",
    "day",
)  # what in a status changes the answer, or the pace
_START_UP = 1.0  # buses that appear this soon after the first are not newcomers


_decode_state = decoder(BusState)


class Event(msgspec.Struct, frozen=True):
    time: float
    kind: str
    bus: str | None
    text: str


class Tracker:
    def __init__(self, fleet: str) -> None:
        self.fleet = fleet
        self.edge_prefix = f"{escape(fleet)}/edge/"
        self.buses: dict[str, BusView] = {}
        self.islands: list[Island] = []
        self.processes: dict[str, tuple[str, Heartbeat, float]] = {}  # by instance: name, beat, when
        self.events: deque[Event] = deque(maxlen=MAX_EVENTS)
        self.on_event: Callable[[Event], object] = lambda event: None
        self.verdict: Verdict = "settling"
        self.time, self.speed = 0.0, 1.0
        self.connected = True
        self.lacking: set[str] = set()  # buses whose state has come without its status
        self.messages = self.dropped = 0
        self._edges_fed = self._edges_told = self._edges_reckoned = 0
        self._by_state_topic: dict[str, BusView] = {}
        self._prefix = len(escape(fleet)) + 1
        self._first_heard = math.inf
        self._deaf_until = self._regrouped_at = 0.0
        self._regroup = False
        self._disturbed: set[BusView] = set()
        self._partition: dict[str, int] | None = {}
        self._announced_partition: dict[str, int] = {}
        self._slowest_told: float | None = None
        self._sizes: dict[str, int] = {}
        self._stored = 0
        self.lines: dict[LineKey, tuple[int, Line]] = {}  # all that were ever heard of, numbered in that order
        self.network: Network = "none"
        self._congestion = Congestion()
        self.horizon: Horizon | None = None  # of the fleet, as last announced
        self.history = DispatchHistory()
        self._loading: tuple[tuple[int, float], Loading] | None = None

    @property
    def edge_messages(self) -> int:
        """As the buses counted them. Those of the first release do not, so theirs are heard here or reckoned."""
        return self._edges_told + self._edges_reckoned if self._edges_told or not self._edges_fed else self._edges_fed

    def feed(self, now: float, topic: str, payload: bytes, retained: bool) -> None:
        bus = self._by_state_topic.get(topic)
        if not bus and topic.startswith(self.edge_prefix):
            self._edges_fed += 1
            return
        self.messages += 1
        try:
            if bus and not retained:
                self._on_state(now, bus.id, _decode_state(payload))
                return
            match topic[self._prefix :].split("/"):
                case ["bus", level, "state"] if not retained:
                    self._on_state(now, unescape(level), _decode_state(payload))
                case ["bus", level, "status"] if payload:
                    self._on_status(now, unescape(level), payload, retained)
                case ["bus" | "node" as kind, level, "reply"] if not retained:
                    self._on_reply(now, kind, unescape(level), decoder(Reply)(payload))
                case ["process", level, "state"] if not retained:
                    self._on_heartbeat(now, unescape(level), decoder(Heartbeat)(payload))
                case ["process", _, "status"] if not retained:
                    self._on_farewell(now, decoder(Farewell)(payload))
                case ["clock"]:
                    self._on_clock(now, decoder(ClockMessage)(payload).speed if payload else None)
                case _:
                    pass
        except BAD_PAYLOAD:
            self.dropped += 1

    def _emit(self, now: float, kind: str, bus: str | None, text: str) -> None:
        self.events.append(event := Event(round(now, 3), kind, bus, printable(text, 300)))
        self.on_event(event)

    def _on_state(self, now: float, name: str, state: BusState) -> None:
        bus = self.buses.get(name)
        if (bus is None or bus.status.revision != state.revision) and len(self.lacking) < MAX_BUSES:
            self.lacking.add(name[:MAX_ID])
        if bus is None or not bus.status.online:
            return
        if bus.presence != "online":
            bus.counted = (state.heard or 0) if bus.presence == "unseen" else bus.counted  # before we listened
            self._arrive(now, bus)
        if state.heard is not None:
            self._edges_told += state.heard - bus.counted if state.heard >= bus.counted else state.heard
            bus.counted = state.heard
        elif bus.latest:
            self._edges_reckoned += max(state.ticks - bus.latest.ticks, 0) * len(state.links)
        if bus.latest is None or (bus.latest.links != state.links and set(bus.latest.links) != set(state.links)):
            self._regroup = True
        bus.latest, bus.heard_at = state, now
        bus.travel += abs(state.travel)
        bus.measure(state)

    def _on_status(self, now: float, name: str, payload: bytes, retained: bool) -> None:
        status: BusStatus = decoder(BusStatus)(payload)
        bus, stored = self.buses.get(name), self._stored + len(payload) - self._sizes.get(name, 0)
        full = stored > _MAX_STORED or (bus is None and len(self.buses) >= MAX_BUSES)
        if full or len(name) > MAX_ID or any(generator.fault() for generator in status.generators or ()):
            raise ValueError("not a status that a bus would send")
        if status.day and (status.day.horizon != status.horizon or status.day.fault(status.generators or ())):
            raise ValueError("not the horizon of this bus")
        if status.lines and not (bus and bus.status.lines == status.lines):
            self._learn_lines(name, status.lines)
        if bus and retained and bus.status.instance == status.instance and bus.status.revision >= status.revision:
            return
        self._stored, self._sizes[name] = stored, len(payload)
        self.lacking.discard(name)
        bus = self.buses[name] = bus or BusView(name, status)
        self._by_state_topic[f"{escape(self.fleet)}/bus/{escape(name)}/state"] = bus
        before, bus.status = bus.status, status
        if before.instance != status.instance:
            self._depart(now, bus, "lost")
        self.network = status.network
        if status.carried and (not retained or status.instance in self.processes):
            self.history.add(name, status.carried)
        if any(getattr(before, key) != getattr(status, key) for key in _PROBLEM):
            self._disturbed.add(bus)
        if not status.online:
            self._depart(now, bus, "left")
            if not retained or status.instance in self.processes:
                bus.presence = "left"
        elif not retained and bus.presence != "online":
            self._arrive(now, bus)

    def _learn_lines(self, bus: str, lines: list[Line]) -> None:
        if len(self.lines) > 10 * MAX_BUSES or any(bus not in (x.start, x.end) or x.fault() for x in lines):
            raise ValueError("not the lines of this bus")
        if len({line.other(bus) for line in lines}) < len(lines):
            corridors(bus, lines)
        for line in lines:
            self.lines.setdefault(line.order, (len(self.lines), line))

    def _arrive(self, now: float, bus: BusView) -> None:
        self._first_heard = min(self._first_heard, now)
        if bus.presence != "unseen":
            self._emit(now, "rejoined", bus.id, f"bus {bus.id} rejoined")
            bus.changed_at = now
        elif now > self._first_heard + _START_UP:
            self._emit(now, "joined", bus.id, f"bus {bus.id} joined")
            bus.changed_at = now
        bus.presence, bus.heard_at = "online", now
        bus.latest = bus.earlier = None
        self._regroup = True

    def _depart(self, now: float, bus: BusView, how: str) -> None:
        if bus.presence == "online":
            bus.presence, bus.changed_at = "left" if how == "left" else "lost", now
            self._regroup = True
            self._emit(now, how, bus.id, f"bus {bus.id} {'left' if how == 'left' else 'was lost'}")

    def _on_reply(self, now: float, kind: str, name: str, reply: Reply) -> None:
        if reply.setting is None or reply.repeat:
            return
        name = name[:MAX_ID]
        subject = name if kind == "bus" else None
        if not reply.ok:
            self._emit(now, "refused", subject, f"{kind} {name} refused {reply.setting}: {reply.error}")
        elif reply.setting != "online" or kind != "bus":
            value = f"{reply.value:g}" if isinstance(reply.value, float) else encode(reply.value).decode()
            change = (
                "changed" if reply.value is None else "has a new forecast" if value[0] == "[" else f"is now {value}"
            )
            self._emit(now, "changed", subject, f"{kind} {name}: {reply.setting} {change}")
            if bus := self.buses.get(subject or ""):
                bus.changed_at = now
                self._disturbed.add(bus)

    def _on_heartbeat(self, now: float, name: str, beat: Heartbeat) -> None:
        if beat.instance not in self.processes:
            if len(self.processes) >= _MAX_PROCESSES or sum(map(len, beat.nodes)) > 10_000:
                raise ValueError("too many processes")
            for bus in self.buses.values():
                if bus.presence == "unseen" and not bus.status.online and bus.status.instance == beat.instance:
                    bus.presence = "left"
        self.processes[beat.instance] = name, beat, now

    def _on_farewell(self, now: float, farewell: Farewell) -> None:
        if not farewell.online:
            self.processes.pop(farewell.instance, None)
            for bus in self.buses.values():
                if bus.status.instance == farewell.instance:
                    self._depart(now, bus, "lost" if farewell.lost else "left")

    def _on_clock(self, now: float, speed: float | None) -> None:
        told = self._slowest_told
        if speed and told and speed < 0.95 * min(told, 1.0):
            self._emit(now, "slowed", None, f"the host cannot keep up; the fleet clock runs at {speed:.2f}×")
            self._slowest_told = speed
        elif speed and (told is None or speed >= 1):
            self._slowest_told = speed
        self.speed = speed or 1.0

    def tick(
        self, now: float, connected: bool = True, ready: Callable[[list[CentralSolve]], bool] | None = None
    ) -> None:
        """Notice silences and pass a verdict. Call it about ten times a second.

        `ready` says whether the central solves that are due can be taken now. Without it, they run here.
        """
        if not connected or now - self.time > 0.6:  # silence means nothing if we were not listening
            self._deaf_until = max(self._deaf_until, now + (0.0 if connected else _RECONNECT_GRACE))
        self.time, self.connected = now, connected
        for bus in self.buses.values():
            if now - bus.heard_at > 1 and now - max(bus.heard_at, self._deaf_until) > silence_limit(bus.status.period):
                self._depart(now, bus, "lost")
        self.processes = {key: p for key, p in self.processes.items() if now - p[2] < 3.0 * max(self.speed, 1.0)}
        if self._regroup:
            self._find_islands(now)
        self._announce_partition(now)
        self._announce_interval(now)
        for island in self.islands:
            if not connected or (self._disturbed and not self._disturbed.isdisjoint(island.buses)):
                island.disturb(now)
        self._disturbed.clear()
        if (solves := [island.central_solve for island in self.islands if island.central_solve]) and (
            not ready or ready(solves)
        ):
            self.adopt_solutions()
        for island in self.islands:
            island.judge(now)
        for kind, text in self._congestion.update(now, [(i, i.loading) for i in self.islands if i.loading]):
            self._emit(now, kind, None, text)
        self._announce_verdict(now)

    def skip(self, now: float) -> None:
        self._emit(self.time, "skipped", None, f"nothing changes until {now:,.0f} s, so the simulation skips ahead")
        self._deaf_until = now

    def adopt_solutions(self) -> None:
        for island in self.islands:
            island.adopt()

    def _find_islands(self, now: float) -> None:
        self._regroup = False
        old = {frozenset(bus.id for bus in island.buses): island for island in self.islands}
        parents = {bus.id: island for island in self.islands for bus in island.buses}
        groups = components({bus.id: bus.state.links for bus in self.buses.values() if bus.live})
        islands: list[Island] = []
        for group in groups:
            if island := old.get(frozenset(group)):
                self._disturbed.add(island.buses[0])
            else:
                island = Island([self.buses[name] for name in group], now)
                for parent in dict.fromkeys(parents[name] for name in group if name in parents):
                    island.inherit(parent)
            islands.append(island)
        self.islands = islands
        partition = {name: number for number, group in enumerate(groups) for name in group}
        if partition != self._partition:
            self._partition, self._regrouped_at = partition, now

    def _announce_partition(self, now: float) -> None:
        """Only a partition that lasts is news: a bus that rejoins is alone for a moment."""
        before, after = self._announced_partition, self._partition
        if after is None or now - self._regrouped_at < 0.45:
            return
        count = len(self.islands)
        if parts_any(before, after):
            self._emit(now, "split", None, f"the grid split into {count} islands")
        if parts_any(after, before):
            self._emit(now, "merged", None, "islands merged" + (f"; {count} remain" if count > 1 else ""))
        self._announced_partition, self._partition = after, None

    def _announce_interval(self, now: float) -> None:
        """The fleet is where most of its largest island is."""
        if not (self.islands and self.islands[0].grid.horizon):
            return
        before = self.horizon
        self.horizon = after = statistics.mode(bus.status.horizon for bus in self.islands[0].buses)
        if before and after and before.interval != after.interval:
            late = "" if self.verdict != "settling" else ", before the last had settled"
            self._emit(now, "advanced", None, f"interval {after.interval} begins{late}")

    def plan(self) -> dict[str, Any] | None:
        """The plans of the buses that are on the fleet's interval, as a report."""
        if (horizon := self.horizon) is None:
            return None
        buses = sorted((bus for bus in self.buses.values() if bus.live), key=lambda bus: natural(bus.id))
        shape = horizon.interval, horizon.intervals
        plans = {b.id: plan for b in buses if (plan := b.plan) and (plan.interval, len(plan.price)) == shape}
        costs = [cost for island in self.islands if (cost := island.optimal_plan_cost) is not None]
        best = math.fsum(costs) if costs and len(costs) == len(self.islands) else None
        partial = dict.fromkeys(("cost", "mismatch")) if len(plans) < len(buses) else {}
        return plan_report(horizon, plans) | {"optimal_cost": best} | partial

    def _announce_verdict(self, now: float) -> None:
        verdicts = {island.verdict for island in self.islands}
        if not verdicts or any(bus.presence == "online" and not bus.latest for bus in self.buses.values()):
            verdicts.add("settling")
        before = self.verdict
        order: tuple[Verdict, ...] = ("unstable", "infeasible", "settling", "settled")
        self.verdict = next(verdict for verdict in order if verdict in verdicts)
        if self.verdict != before:
            if before == "infeasible" and self.verdict != "unstable" and self.islands:
                self._emit(now, "feasible", None, "demand can be met again")
            if self.verdict != "settling":
                self._emit(now, self.verdict, None, self.headline().partition(": ")[2])

    def total(self, field: str) -> float | None:
        """The sum of a state's field over the live buses, if they all publish it."""
        values: list[Any] = [getattr(bus.state, field) for bus in self.buses.values() if bus.live]
        return math.fsum(values) if values and None not in values else None

    @property
    def cost(self) -> float | None:
        return self.total("cost")

    @property
    def stored(self) -> float:
        return math.fsum(bus.state.stored or 0.0 for bus in self.buses.values() if bus.live)

    @property
    def mismatch(self) -> float | None:
        demand, loss, output = map(self.total, ("demand", "loss", "output"))
        return None if demand is None or loss is None or output is None else demand + loss - output

    @property
    def optimal_cost(self) -> float | None:
        costs = [cost for island in self.islands if (cost := island.optimal_cost) is not None]
        return math.fsum(costs) if costs and len(costs) == len(self.islands) else None

    @property
    def loading(self) -> Loading | None:
        """The lines in service with the flows that the reported outputs cause, if the grid has lines."""
        if not self.lines:
            return None
        moment = self.messages, self.time
        if self._loading is None or self._loading[0] != moment:
            self._loading = moment, Loading.joined([i.grid.loading() for i in self.islands if i.grid.has_lines])
        return self._loading[1]

    def headline(self) -> str:
        return headline(self)
