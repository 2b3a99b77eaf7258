"""The bus node. It knows only its own data, never waits for another bus, and holds its output while cut off."""

import math
from collections.abc import Iterable, Sequence

from ...broker.topics import escape, unescape
from ..dispatch.laws.law import Edge, Law, Site
from ..dispatch.model.generator import LIMIT
from ..dispatch.model.lines import Line, Network, corridors, edge_losses
from ..dispatch.model.problem import BusProblem, BusSchedule
from ..dispatch.model.supply import Supply
from ..framework.node import Node
from ..framework.parsing import Refused
from ..framework.pubsub import BAD_PAYLOAD, decoder, encode
from ..framework.timers import Timer
from .data import BusData, check_id
from .messages import BusState, BusStatus, Limit
from .peers import Peer, Peers
from .settings import BusSettings

RECONNECT_GRACE = 2.5  # seconds; neighbours come back after their own backoff
# By whether a bus's generators are at their least, and at their most.
_LIMITS: dict[tuple[bool, bool], Limit] = {
    (False, False): "free",
    (True, False): "min",
    (False, True): "max",
    (True, True): "fixed",
}


class Bus(Node):
    topic_root = "bus"
    settings_type = BusSettings

    def __init__(
        self,
        data: BusData,
        law: Law,
        law_name: str,
        *,
        private: bool = False,
        state_period: float = 0.05,
        network: Network = "none",
    ) -> None:
        """A `private` bus publishes its price and nothing of its data. It sends a state each `state_period`."""
        assert data.period
        self._present = data  # what the law works on, which a subclass may amend
        self._period = data.period  # of the timer, as neighbours are told
        self._site = Site(data.demand, Supply(data.generators), data.period)
        self._network: Network = network
        self._take_lines(data)
        if data.day:
            self._site.horizon = data.problem()
        law.price = data.initial_lambda
        law.gain = data.gain or law.gain
        law = law.place(self._site)
        self._traits = law.traits  # they hold even where a planner is stepped in its place
        self._law = self._to_step(law, law_name)
        self._law_name = law_name
        self._private = private
        self._state_period = state_period
        self._settings = self.settings_type(data, self._law, law.objection, private, self._on_change)
        self._dispatch = self._site.supply.at(self._law.price)
        self._decode = decoder(self._law.message_type)
        self._timer: Timer | None = None  # None while it has left the fleet
        self._travel = 0.0  # Σ|Δλ| since the last state
        self._heard = 0  # good edge messages
        self._ticks = 0
        self._late = 0  # steps that earlier timers skipped
        self._revision = 0  # of the status
        self._announced = False
        self._was_cut_off = False

    def _take_lines(self, data: BusData) -> None:
        if self._network != "none":
            self._site.lines = corridors(data.id, data.lines)
        if self._network == "dc-losses":
            self._site.line_losses = edge_losses(data.id, data.lines)

    def _to_step(self, law: Law, law_name: str) -> Law:
        """What this bus steps each period."""
        return law

    @property
    def data(self) -> BusData:
        return self._settings.data

    @property
    def interval_end(self) -> float:
        """The fleet time at which the current interval ends. With no horizon it never does."""
        return math.inf

    def command_target(self) -> BusSettings:
        return self._settings

    def start(self) -> None:
        me = escape(self.name)
        context = self.context
        self._runtime = runtime = context.runtime
        self._site.seed = f"{runtime.instance}/{self.name}"
        self._law.begin(self._site)
        # Edges are the hot path, so they trade bytes straight with the connection.
        self._peers = Peers(lambda other: runtime.connection.sender(runtime.resolve(f"edge/{me}/{escape(other)}")))
        self._live = self._peers.live
        self._by_topic: dict[str, Peer] = {}
        self._state = self.create_publisher(f"bus/{me}/state")
        self._status = self.create_publisher(f"bus/{me}/status", qos=1, retain=True)
        inbox = runtime.resolve(f"edge/+/{me}", wildcards=True)
        runtime.connection.subscribe(inbox, self._on_edge, retained=False)
        context.cleanups[inbox] = lambda: runtime.connection.unsubscribe(inbox, self._on_edge)
        self._housekeeper = self.create_timer(self._state_period, self._keep_house)
        self._rewire()

    def on_connect(self) -> None:
        self._announced = True
        self._announce()
        self._send(self._peers.all.values())

    def stop(self) -> None:
        self._send(self._peers.all.values(), goodbye=True)
        self._announce(online=False)

    def _on_edge(self, topic: str, payload: bytes, retained: bool) -> None:
        if retained or self._timer is None:
            return
        try:
            edge: Edge = self._decode(payload)
        except BAD_PAYLOAD:
            self._reject(topic)
            return
        self._heard += 1
        peer = self._by_topic.get(topic)
        if peer and peer.hears and edge.hears:  # nearly every message: one more on a live edge
            peer.latest = self._live[peer.name] = edge
            peer.fresh = True
            return
        peer = peer or self._find_peer(topic)
        if peer and self._peers.hear(peer, edge):
            self.context.guard(self._send)([peer])  # answering at once makes a new edge live before the next step

    def _reject(self, topic: str) -> None:
        self.context.drop()
        if self.context.dropped == 1:
            self.log.warning("dropped a message on %s that is not in %s's format", topic, self._law_name)

    def _find_peer(self, topic: str) -> Peer | None:
        """The peer that an edge's topic names, which may be a new stranger. None if it is not to be answered."""
        level = topic.split("/")[-2]
        name = unescape(level)
        if name in self.data.cut:
            return None
        try:
            valid = escape(check_id(name)) == level and name != self.name
        except Refused:
            valid = False
        peer = (self._peers.all.get(name) or self._peers.admit(name)) if valid else None
        if peer is None:
            self.context.drop()
        elif peer.named:
            self._by_topic[topic] = peer
        return peer

    def _step(self) -> None:
        """One period: step the law, and send each neighbour its message. While cut off, the bus holds still."""
        runtime = self._runtime
        if runtime.stalled or not runtime.connection.connected:
            return
        law = self._law
        before = law.price
        dispatch = law.step(self._site, self._live)
        price = dispatch.price
        if not -LIMIT <= price <= LIMIT:
            if math.isnan(price):
                law.price = before
                raise ArithmeticError("the law's price is not a number")
            price = math.copysign(LIMIT, price)
        self._dispatch = dispatch
        law.price = price
        self._travel += abs(price - before)
        self._ticks += 1
        period = self._period
        peers = self._peers.all
        for peer, edge in zip(peers.values(), law.messages(peers)):  # noqa: B905 - strict costs a call
            edge.period = period
            edge.hears = peer.hears
            peer.send(encode(edge))

    def _send(self, peers: Iterable[Peer], goodbye: bool = False) -> None:
        """Send messages between steps. A `goodbye` says that the bus no longer hears, so the edge ends at once."""
        if self._timer is None:
            return
        for peer in peers:
            edge = self._law.message(peer.name)
            edge.period = self._period
            edge.hears = 0 if goodbye else peer.hears
            peer.send(encode(edge))

    def _keep_house(self) -> None:
        """Each state period: drop the edges that have gone silent, and publish the state."""
        if not self.connected:
            self._was_cut_off = True
        elif self._timer is not None:
            self._peers.expire(self.now(), self._period, RECONNECT_GRACE * self._was_cut_off)
            self._was_cut_off = False
            self.publish_state()

    def publish_state(self) -> None:
        if self._timer is None:
            return
        law = self._law
        site = self._site
        state = BusState(
            time=round(self.now(), 6),
            price=law.price,
            travel=self._travel,
            links=list(self._peers.live),
            ticks=self._ticks,
            late=self._late + self._timer.late,
            revision=self._revision,
            capped=abs(law.price) >= (law.cap or math.inf),
            dropped=self.context.dropped,
            heard=self._heard,
        )
        self._travel = 0.0
        if self._private or site.lines is not None or site.horizon:
            state.unrest = law.unrest(self._peers.live)
            state.runaway = law.runaway
        if not self._private:
            self._add_powers(state)
        self._amend_state(state)
        self._state.publish(state)

    def _add_powers(self, state: BusState) -> None:
        supply = self._site.supply
        outputs = self._dispatch.outputs
        state.demand = self._present.demand
        state.output = math.fsum(outputs)
        state.loss = supply.loss(outputs) if outputs else 0.0
        state.cost = supply.cost(outputs) if outputs else 0.0
        at_min = self._dispatch.net <= supply.least + 1e-9
        at_max = self._dispatch.net >= supply.most - 1e-9
        state.limit = _LIMITS[at_min, at_max]
        if len(outputs) > 1:
            state.outputs = list(outputs)
        if self._site.lines is not None:
            state.flows = [self._law.flow(name) or 0.0 for name in state.links]
        if self._site.line_losses:
            state.line_loss = self._law.line_loss(self._site)

    def _amend_state(self, state: BusState) -> None:
        """A subclass adds its own fields here, just before a state is published."""

    def _amend_status(self, status: BusStatus) -> None:
        """A subclass adds its own fields here, just before a status is published."""

    def _announce(self, online: bool = True) -> None:
        """Publish the status, which the broker retains."""
        data = self.data
        runtime = self._runtime
        self._revision += 1
        status = BusStatus(
            online=online and data.online,
            time=round(self.now(), 6),
            period=self._site.period,
            neighbours=list(data.neighbours),
            process=runtime.process,
            instance=runtime.instance,
            revision=self._revision,
            law=self._law_name,
            bounded=self._law.cap is not None,
            gain=self._law.gain,
            agree=self._traits.prices_agree,
            finite=self._traits.finite,
            network=self._network,
            lines=[Line(x.start, x.end, number=x.number) if self._private else x for x in data.lines],
        )
        if not self._private:
            status.demand = data.demand
            status.generators = list(data.generators)
            status.connection = data.sell is not None
            status.names = data.names
        self._amend_status(status)
        self._status.publish(status)

    def _on_change(self, before: BusData) -> None:
        """Bring the law, the edges and the status into line with data that a command has changed."""
        data = self.data
        if data.lines != before.lines:
            self._take_lines(data)
        self._law.gain = data.gain or self._law.gain
        self._give_the_law(data)
        self._rewire()
        if self._announced:  # settings restored at start-up go out with the first status
            self._announce()
            if data.online != before.online or data.period != before.period or data.neighbours != before.neighbours:
                self._send(self._peers.all.values())

    def _give_the_law(self, data: BusData, exports: Sequence[float] = ()) -> None:
        """Have the law work on `data`. `exports` are MW that leave the bus in each interval, besides its demand."""
        site = self._site
        self._present = data
        site.demand = data.demand + exports[0] if exports else data.demand
        site.revision += 1
        if data.generators != site.supply.generators:
            site.supply = Supply(data.generators)
            self._dispatch = site.supply.at(self._law.price)

    def _problem(self) -> BusProblem:
        """The data that the law works on, for each interval."""
        return self._present.problem()

    def _schedule(self) -> BusSchedule:
        """The law's working as it stands."""
        lost = [self._law.line_loss(self._site)] if self._site.line_losses else ()
        return BusSchedule([self._law.price], [list(self._dispatch.outputs)], line_losses=lost)

    def _interval_laws(self) -> Sequence[Law]:
        return [self._law]

    def _step_every(self, period: float | None) -> None:
        """Set the timer that steps the law, or with None stop it."""
        if self._timer and period != self._period:
            self._late += self._timer.late
            self._timer.cancel()
            self._timer = None
        if period:
            self._period = period
            self._timer = self._timer or self.create_timer(period, self._step)

    def _rewire(self) -> None:
        """Bring the edges and the timer into line with the data."""
        data = self.data
        assert data.period
        for peer in list(self._peers.all.values()):
            if peer.name in data.cut or not data.online:
                self._send([peer], goodbye=True)
                self._peers.remove(peer.name)
        self._by_topic.clear()
        self._site.period = data.period
        self._step_every(data.period if data.online else None)
        if data.online:
            for neighbour in data.neighbours:
                self._peers.name(neighbour)
