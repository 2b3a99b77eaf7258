"""The fleet's setpoints as an observer sees them: their totals, and the events of agreement."""

import math
from collections import deque
from typing import Any

import msgspec

from ...bus.messages import BusSetpoint
from ...dispatch.model.units import megawatts
from ...framework.text import natural
from .fleet import FleetView
from .view import BusView

_LASTING = 0.45  # seconds for which a neighbour must be silent; one that is started again is back sooner
_WAITING = 3.0  # seconds for which a bus must wait for a neighbour, since a fleet takes a moment to start
_OVERDUE_WINDOWS = 50  # of a verdict, after which an agreement is overdue
_RECENT_ROUNDS = 256


class Setpoints:
    def __init__(self, fleet: FleetView) -> None:
        self._fleet = fleet
        self.first: float | None = None  # when every live bus first followed an agreement
        self.count = 0  # of agreed rounds
        self.trouble: str | None = None  # why there is no fresh agreement, once an event has said so
        self._rounds: deque[int | None] = deque(maxlen=_RECENT_ROUNDS)
        self._began: float | None = None
        self._announced: dict[str, BusSetpoint] = {}  # as they were at the last `agreed` event
        self._released: set[str] = set()
        self._since: dict[tuple[str, str], float] = {}  # by kind and bus: since when each condition has held
        self._told: set[tuple[str, str]] = set()

    def hear(self, bus: BusView) -> None:
        assert bus.setpoint
        if bus.setpoint.mode == "released":
            if bus.id not in self._released:
                self._released.add(bus.id)
                self._fleet.emit(bus.setpoint_at, "released", bus.id, f"bus {bus.id} has released its devices")
            return
        self._released.discard(bus.id)
        if bus.setpoint.round not in self._rounds:
            self._rounds.append(bus.setpoint.round)
            self.count += 1

    def followed(self) -> dict[str, BusSetpoint]:
        """By bus, the setpoints that drivers would be following, even those of a bus that has since been lost."""
        now = self._fleet.time
        return {name: setpoint for name, bus in self._fleet.buses.items() if (setpoint := bus.followed(now))}

    def age_of(self, bus: BusView) -> float | None:
        if bus.setpoint is None or bus.setpoint.age is None:
            return None
        return bus.setpoint.age + max(self._fleet.time - bus.setpoint_at, 0.0)

    @property
    def age(self) -> float | None:
        """The seconds since the oldest agreement that a live bus follows. None unless each follows one."""
        ages = [self.age_of(bus) for bus in self._fleet.buses.values() if bus.live]
        known = [age for age in ages if age is not None]
        return max(known) if known and len(known) == len(ages) else None

    @property
    def mismatch(self) -> float | None:
        """The MW by which the setpoints fall short. Towards a bus that has none, the held flow counts."""
        followed = self.followed()
        if self.age is None:
            return None
        held = [flow for each in followed.values() for to, flow in (each.held or {}).items() if to not in followed]
        own = [(each.demand or 0.0) + (each.loss or 0.0) - (each.output or 0.0) for each in followed.values()]
        return math.fsum(held + own + [each.line_loss or 0.0 for each in followed.values()])

    @property
    def cost(self) -> float | None:
        """Per hour, if the buses publish their costs."""
        costs: list[float] = []
        for name, setpoint in self.followed().items():
            generators = self._fleet.buses[name].status.generators
            if generators is None:
                return None
            day = self._fleet.buses[name].status.day
            given = zip(day.batteries if day else (), setpoint.batteries or (), strict=False)
            costs += [(battery.wear or 0.0) * max(output, 0.0) for battery, output in given]
            costs += [generator.cost(x) for generator, x in zip(generators, setpoint.outputs or (), strict=False)]
        return None if self.age is None else math.fsum(costs)

    @property
    def silent(self) -> list[str]:
        """The buses whose neighbours hold their flows."""
        return sorted((name for kind, name in self._told if kind == "silent"), key=natural)

    def report(self) -> dict[str, Any]:
        fields = {"first": self.first, "count": self.count, "age": self.age, "mismatch": self.mismatch}
        return fields | {"cost": self.cost, "silent": self.silent}

    def bus_report(self, bus: BusView) -> dict[str, Any] | None:
        """Its newest setpoint, as old as it now is."""
        if bus.setpoint is None:
            return None
        if bus.followed(self._fleet.time) is None:
            return {"mode": "released"}
        valid_for = (bus.setpoint.valid_for or 0.0) - max(self._fleet.time - bus.setpoint_at, 0.0)
        return msgspec.to_builtins(bus.setpoint) | {"age": self.age_of(bus), "valid_for": valid_for}

    def announce(self, now: float) -> None:
        """Give the events that are due. Call it after each verdict."""
        live = [bus for bus in self._fleet.buses.values() if bus.live]
        if not live:
            return
        self._began = now if self._began is None else self._began
        waiting = self._announce_conditions(now, live)
        age = self.age
        if age is not None and self.first is None:
            self.first = round(now, 3)
        overdue = waiting or self._overdue(now - self._began if age is None and self.first is None else age)
        if overdue and self.trouble is None:
            self.trouble = overdue
            if not waiting:
                self._fleet.emit(now, "unagreed", None, f"{overdue}; devices keep to their last setpoints, if any")
        if age is not None:
            self._announce_agreement(now, recovered=self.trouble is not None and not overdue)

    def _overdue(self, age: float | None) -> str | None:
        fleet = self._fleet
        assert fleet.terms
        if fleet.verdict in ("infeasible", "unstable"):
            return f"nothing can be agreed while the fleet is {fleet.verdict}"
        if age is None:  # a bus has only just started, or has been released
            return self.trouble
        patience = max(_OVERDUE_WINDOWS * max((island.window for island in fleet.islands), default=0.0), _WAITING)
        return f"nothing has been agreed for {age:.0f} s" if age > patience else None

    def _announce_conditions(self, now: float, live: list[BusView]) -> str | None:
        """Say who is silent, who is waited for and which readings are stale, and return what holds up the rounds."""
        texts: dict[tuple[str, str], tuple[str, float, str]] = {}  # the event's kind, its delay and its text
        closed = self._fleet.terms is not None and self._fleet.terms.silence == "closed"
        for bus in live:
            state = bus.state.agreement
            if state is None:
                continue
            for name in state.silent:
                how = "its last agreed flows are held" if closed else "its lines are taken for open"
                texts["silent", name] = "silent", _LASTING, f"bus {name} is silent to bus {bus.id}; {how}"
            for name in state.unheard:
                text = f"bus {bus.id} waits to hear from bus {name}; start it, or set link/{name} to false"
                texts["waiting", name] = "unagreed", _WAITING, text
            for name in state.mute:
                text = f"bus {name} takes no part in rounds; run it with this gridfleet, and with agreement on"
                texts["mute", name] = "unagreed", _WAITING, text
            if state.stale:
                texts["stale", bus.id] = "stale", 0.0, f"bus {bus.id} has had no reading of {' or '.join(state.stale)}"
        self._since = {key: self._since.get(key, now) for key in texts}
        self._told &= texts.keys()
        for key, (kind, delay, text) in texts.items():
            if key not in self._told and now - self._since[key] >= delay:
                self._told.add(key)
                self._fleet.emit(now, kind, key[1], text)
        return next((texts[key][2] for key in texts if key in self._told and key[0] in ("waiting", "mute")), None)

    def _announce_agreement(self, now: float, *, recovered: bool) -> None:
        """Once each island follows one round, if that has moved the setpoints or has ended a trouble."""
        fleet = self._fleet
        assert fleet.terms
        followed = self.followed()
        for island in fleet.islands:
            if len({bus.setpoint and bus.setpoint.round for bus in island.buses}) > 1:
                return
        demand = math.fsum(abs(setpoint.demand or 0.0) for setpoint in followed.values())
        moved = math.fsum(_distance(setpoint, self._announced.get(name)) for name, setpoint in followed.items())
        fresh = recovered and (self.age or 0.0) <= _WAITING
        if any(setpoint.cut for setpoint in followed.values()) and not fresh:  # that is no agreement's doing
            return
        if fresh or not self._announced or moved > fleet.terms.tolerance * max(demand, 1e-6):
            self._announced = followed
            self.trouble = None if recovered else self.trouble
            cost = "" if self.cost is None else f", at a cost of {self.cost:,.2f} an hour"
            amount = f"{megawatts(demand)} of demand" if demand else "no demand"
            fleet.emit(now, "agreed", None, f"setpoints for {amount}{cost}")


def _distance(now: BusSetpoint, before: BusSetpoint | None) -> float:
    """The MW by which a bus's devices have been moved."""
    ours = [*(now.outputs or ()), *(now.batteries or ())]
    theirs = [*(before.outputs or ()), *(before.batteries or ())] if before else []
    return math.fsum(abs(a - b) for a, b in zip(ours, theirs or [0.0] * len(ours), strict=False))
