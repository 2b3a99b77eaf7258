"""Reading a fleet's messages into what an observer knows of it. It takes any bytes, and its memory is bounded."""

import math
from collections.abc import Callable

from ....broker.topics import escape, unescape
from ...bus.messages import MAX_ID, BusSetpoint, BusState, BusStatus
from ...bus.peers import silence_limit
from ...dispatch.model.lines import LOSSY, Line, corridors, fullest
from ...framework.clock import ClockMessage
from ...framework.commands import Reply
from ...framework.host import Farewell, Heartbeat
from ...framework.pubsub import BAD_PAYLOAD, decoder, encode
from .fleet import FleetView
from .view import BusView, Presence

TOPICS = (
    *("bus/+/state", "bus/+/status", "bus/+/setpoint", "bus/+/devices", "bus/+/reply", "node/+/reply"),
    *("bus/+/ledger", "process/+/state", "process/+/status", "clock"),
)
_SITE_UNITS = {
    **dict.fromkeys(("demand", "min", "max", "import", "export"), "kW"),
    **dict.fromkeys(("stored", "min_energy", "energy"), "kWh"),
}
MAX_BUSES = 100_000
_MAX_STORED = 64 << 20  # bytes of status payloads
_MAX_PROCESSES = 5000
_MAX_NODE_NAMES = 10_000  # characters in one heartbeat
_HEARTBEAT_TIMEOUT = 3.0  # wall seconds, which is a dozen heartbeats
_MISSED_AT_REST = 2.5  # states
_START_UP = 1.0  # seconds; buses that appear this soon after the first are not newcomers
_NOTABLY_SLOWER = 0.95  # of the last speed that an event told of
_PROBLEM_FIELDS = ("demand", "generators", "period", "lines", "horizon", "day")  # they change the answer, or the pace

_decode_state = decoder(BusState)


class EdgeCount:
    """How many edge messages the buses have heard. Most say; older ones do not, and theirs are worked out."""

    def __init__(self) -> None:
        self.overheard = 0  # by the observer itself, as it does while recording
        self._told = 0
        self._reckoned = 0  # from steps and live edges

    def add(self, bus: BusView, state: BusState) -> None:
        if state.heard is not None:
            restarted = state.heard < bus.counted
            self._told += state.heard if restarted else state.heard - bus.counted
            bus.counted = state.heard
        elif bus.latest:
            self._reckoned += max(state.ticks - bus.latest.ticks, 0) * len(state.links)

    @property
    def total(self) -> int:
        if self.overheard and not self._told:
            return self.overheard
        return self._told + self._reckoned


class Inbox:
    """It updates the buses and processes of a `FleetView`, and notes what the next verdict must take into account."""

    def __init__(self, view: FleetView) -> None:
        self._view = view
        self._root = f"{escape(view.fleet)}/"
        self.edge_prefix = f"{self._root}edge/"
        self._round_prefix = f"{self._root}round/"
        self.on_setpoint: Callable[[BusView], object] = lambda bus: None
        self.edges = EdgeCount()
        self.lacking: set[str] = set()  # buses whose state has come without its status
        self.rewired = False  # a bus or an edge has come or gone
        self.disturbed: set[BusView] = set()  # buses whose data has changed
        self._by_state_topic: dict[str, BusView] = {}
        self._first_heard = math.inf
        self._slowest_told: float | None = None
        self._sizes: dict[str, int] = {}  # of each bus's status
        self._stored = 0  # their sum

    def feed(self, now: float, topic: str, payload: bytes, retained: bool) -> None:
        bus = self._by_state_topic.get(topic)
        if not bus and topic.startswith(self.edge_prefix):
            self.edges.overheard += 1
            return
        if not bus and topic.startswith(self._round_prefix):  # heard only while recording
            return
        self._view.messages += 1
        try:
            if bus and not retained:  # nearly every message
                self._on_state(now, bus.id, _decode_state(payload))
            else:
                self._route(now, topic, payload, retained)
        except BAD_PAYLOAD:
            self._view.dropped += 1

    def _route(self, now: float, topic: str, payload: bytes, retained: bool) -> None:
        match topic[len(self._root) :].split("/"):
            case ["bus", level, "state"] if not retained:
                self._on_state(now, unescape(level), _decode_state(payload))
            case ["bus", level, "status"] if payload:
                self._on_status(now, unescape(level), payload, retained)
            case ["bus", level, "setpoint"] if not retained:
                self._on_setpoint(now, unescape(level), decoder(BusSetpoint)(payload))
            case ["bus", level, "devices"] if not retained:
                self._on_devices(now, unescape(level), payload)
            case ["bus", level, "ledger"]:
                self._on_ledger(unescape(level), payload)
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

    def notice_silences(self, now: float, deaf_until: float) -> None:
        """Give up the buses and processes that have gone quiet. Silence before `deaf_until` does not count."""
        view = self._view
        for bus in view.buses.values():
            if now - bus.heard_at > 1 and now - max(bus.heard_at, deaf_until) > _patience(bus):
                self._depart(now, bus, "lost")
        timeout = _HEARTBEAT_TIMEOUT * max(view.speed, 1.0)
        view.processes = {key: process for key, process in view.processes.items() if now - process[2] < timeout}

    def _on_state(self, now: float, name: str, state: BusState) -> None:
        bus = self._view.buses.get(name)
        if (bus is None or bus.status.revision != state.revision) and len(self.lacking) < MAX_BUSES:
            self.lacking.add(name[:MAX_ID])
        if bus is None or not bus.status.online:
            return
        if bus.presence != "online":
            if bus.presence == "unseen":  # what it heard before we listened does not count
                bus.counted = state.heard or 0
            self._arrive(now, bus)
        self.edges.add(bus, state)
        if bus.latest is None or (bus.latest.links != state.links and set(bus.latest.links) != set(state.links)):
            self.rewired = True
        amendments = None
        if state.agreement:
            _check_amendments(bus.status, state)
            amendments = bus.amendments
        bus.latest = state
        bus.heard_at = now
        if state.agreement and bus.amendments != amendments:
            self.disturbed.add(bus)
        bus.travel += abs(state.travel)
        bus.measure(state)

    def _on_setpoint(self, now: float, name: str, setpoint: BusSetpoint) -> None:
        if setpoint.mode == "agreed" and None in (setpoint.round, setpoint.age, setpoint.demand, setpoint.output):
            raise ValueError("not a setpoint that a bus would send")
        if bus := self._view.buses.get(name):
            bus.setpoint = setpoint
            bus.setpoint_at = now
            self.on_setpoint(bus)

    def _on_devices(self, now: float, name: str, payload: bytes) -> None:
        from ...devices.messages import DriverState  # only a fleet with devices needs it

        driver: DriverState = decoder(DriverState)(payload)
        bus = self._view.buses.get(name)
        if bus is None:
            return
        for kind, text in driver.events(name, bus.driver):
            if self._view.unit.name == "kW":  # a driver does not know the fleet's unit
                text = text.replace(" 0 MW", " 0 kW")
            self._view.emit(now, kind, name, text)
        bus.driver = driver
        bus.driver_at = now

    def _on_ledger(self, name: str, payload: bytes) -> None:
        from ...ledger.messages import Today  # only a site that keeps one needs it

        if bus := self._view.buses.get(name):
            bus.today = decoder(Today)(payload) if payload else None

    def _on_status(self, now: float, name: str, payload: bytes, retained: bool) -> None:
        view = self._view
        status: BusStatus = decoder(BusStatus)(payload)
        bus = view.buses.get(name)
        stored = self._stored + len(payload) - self._sizes.get(name, 0)
        if stored > _MAX_STORED or (bus is None and len(view.buses) >= MAX_BUSES):
            raise ValueError("too many statuses")
        _check_status(name, status)
        if status.lines and not (bus and bus.status.lines == status.lines):
            self._learn_lines(name, status.lines)
        if bus and retained and bus.status.instance == status.instance and bus.status.revision >= status.revision:
            return
        self._stored = stored
        self._sizes[name] = len(payload)
        self.lacking.discard(name)
        if bus is None:
            bus = view.buses[name] = BusView(name, status)
            self._by_state_topic[f"{self._root}bus/{escape(name)}/state"] = bus
        self._take_status(now, bus, status, retained)

    def _take_status(self, now: float, bus: BusView, status: BusStatus, retained: bool) -> None:
        view = self._view
        before = bus.status
        bus.status = status
        if view.network in LOSSY:
            view.network = fullest(each.status.network for each in view.buses.values())
        else:
            view.network = status.network
        view.terms = status.agreement or view.terms
        if before.instance != status.instance:  # it has been started again
            self._depart(now, bus, "lost")
        of_this_run = not retained or status.instance in view.processes
        if status.carried and of_this_run:
            view.history.add(bus.id, status.carried)
        if any(getattr(before, key) != getattr(status, key) for key in _PROBLEM_FIELDS):
            self.disturbed.add(bus)
        if not status.online:
            self._depart(now, bus, "left")
            if of_this_run:
                bus.presence = "left"
        elif not retained and bus.presence != "online":
            self._arrive(now, bus)

    def _learn_lines(self, bus: str, lines: list[Line]) -> None:
        known = self._view.lines
        if len(known) > 10 * MAX_BUSES or any(bus not in (line.start, line.end) or line.fault() for line in lines):
            raise ValueError("not the lines of this bus")
        if len({line.other(bus) for line in lines}) < len(lines):
            corridors(bus, lines)  # raises ValueError for parallel lines that cannot stand together
        for line in lines:
            known.setdefault(line.order, (len(known), line))

    def _arrive(self, now: float, bus: BusView) -> None:
        self._first_heard = min(self._first_heard, now)
        if bus.presence != "unseen" or now > self._first_heard + _START_UP:
            how = "joined" if bus.presence == "unseen" else "rejoined"
            self._view.emit(now, how, bus.id, f"bus {bus.id} {how}")
            bus.changed_at = now
        bus.presence = "online"
        bus.heard_at = now
        bus.latest = bus.earlier = None
        self.rewired = True

    def _depart(self, now: float, bus: BusView, how: Presence) -> None:
        if bus.presence == "online":
            bus.presence = how
            bus.changed_at = now
            self.rewired = True
            self._view.emit(now, how, bus.id, f"bus {bus.id} {'left' if how == 'left' else 'was lost'}")

    def _on_reply(self, now: float, kind: str, name: str, reply: Reply) -> None:
        """`kind` is `bus` or `node`. A bus that leaves or joins has events of its own."""
        if reply.setting is None or reply.repeat:
            return
        name = name[:MAX_ID]
        subject = name if kind == "bus" else None
        if not reply.ok:
            self._view.emit(now, "refused", subject, f"{kind} {name} refused {reply.setting}: {reply.error}")
        elif reply.setting != "online" or kind != "bus":
            unit = _site_unit(reply.setting) if kind == "bus" and self._view.unit.name == "kW" else None
            self._view.emit(now, "changed", subject, f"{kind} {name}: {reply.setting} {_change(reply.value, unit)}")
            if bus := self._view.buses.get(subject or ""):
                bus.changed_at = now
                self.disturbed.add(bus)

    def _on_heartbeat(self, now: float, name: str, beat: Heartbeat) -> None:
        view = self._view
        if beat.instance not in view.processes:
            if len(view.processes) >= _MAX_PROCESSES or sum(map(len, beat.nodes)) > _MAX_NODE_NAMES:
                raise ValueError("too many processes")
            for bus in view.buses.values():  # a retained status is of this run, now that its process is heard
                if bus.presence == "unseen" and not bus.status.online and bus.status.instance == beat.instance:
                    bus.presence = "left"
        view.processes[beat.instance] = name, beat, now

    def _on_farewell(self, now: float, farewell: Farewell) -> None:
        if not farewell.online:
            self._view.processes.pop(farewell.instance, None)
            for bus in self._view.buses.values():
                if bus.status.instance == farewell.instance:
                    self._depart(now, bus, "lost" if farewell.lost else "left")

    def _on_clock(self, now: float, speed: float | None) -> None:
        told = self._slowest_told
        if speed and told and speed < _NOTABLY_SLOWER * min(told, 1.0):
            self._view.emit(now, "slowed", None, f"the host cannot keep up; the fleet clock runs at {speed:.2f}×")
            self._slowest_told = speed
        elif speed and (told is None or speed >= 1):
            self._slowest_told = speed
        self._view.speed = speed or 1.0


def _check_status(name: str, status: BusStatus) -> None:
    """Raises ValueError for what no bus would send, and a solver could not take."""
    generators = status.generators or ()
    if len(name) > MAX_ID or any(generator.fault() for generator in generators):
        raise ValueError("not a status that a bus would send")
    if status.day and (status.day.horizon != status.horizon or status.day.fault(generators)):
        raise ValueError("not the horizon of this bus")


def _check_amendments(status: BusStatus, state: BusState) -> None:
    """Raises ValueError for amendments that do not fit the bus's data."""
    amendments = state.agreement and state.agreement.amendments
    if not amendments or state.revision != status.revision:
        return
    if len(amendments.exports) not in (0, status.horizon.intervals if status.horizon else 1):
        raise ValueError("not the horizon of this bus")
    _, generators, day = amendments.apply(0.0, tuple(status.generators or ()), status.day)
    if any(device.fault() for device in (*generators, *(day.batteries if day else ()))):
        raise ValueError("not the devices of this bus")


def _patience(bus: BusView) -> float:
    """The seconds for which a bus may send no state. One at rest says how often it will."""
    resting = bus.latest.agreement.resting if bus.latest and bus.latest.agreement else 0.0
    return max(silence_limit(bus.status.period), _MISSED_AT_REST * resting)


def _site_unit(setting: str) -> str | None:
    """That in which a site's events give a bus's setting, if it is a power or an energy."""
    if setting.startswith(("limit/", "link/")):
        return "kW" if setting.startswith("limit/") else None
    return _SITE_UNITS.get(setting.rpartition("/")[2])


def _change(value: object, unit: str | None) -> str:
    """What a reply's value says has happened to a setting. With a `unit`, it is a thousand times as many of those."""
    if unit and isinstance(value, float | int):
        return f"is now {1e3 * value:g} {unit}"
    if value is None:
        return "changed"
    if isinstance(value, list):
        return "has a new forecast"
    if isinstance(value, float):
        return f"is now {value:g}"
    return f"is now {encode(value).decode()}"
