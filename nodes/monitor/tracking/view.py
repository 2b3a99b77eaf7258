"""What an observer knows of one bus, and how buses group into islands."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from msgspec.structs import replace

from ...bus.messages import Amendments, BusPlan, BusSetpoint, BusState, BusStatus
from ...dispatch.laws import LAWS, Law

if TYPE_CHECKING:
    from ...devices.messages import DriverState
    from ...ledger.messages import Today

_DRIVER_SILENCE = 5.0  # seconds; a driver speaks once a second

# "unseen" is a retained status and nothing more, which an earlier run may have left behind.
Presence = Literal["unseen", "online", "left", "lost"]


@dataclass(slots=True, eq=False)
class BusView:
    id: str
    status: BusStatus
    presence: Presence = "unseen"
    latest: BusState | None = None
    heard_at: float = 0.0
    changed_at: float = -1e9
    travel: float = 0.0  # Σ|Δλ| since the last verdict
    earlier: BusState | None = None  # a state from a while ago, to measure rates against
    rate: float | None = None  # of λ, per second
    real_period: float | None = None
    counted: int = 0  # of the edge messages that it has heard
    setpoint: BusSetpoint | None = None  # the newest
    setpoint_at: float = 0.0  # when that came
    driver: "DriverState | None" = None  # the newest, where the bus has real devices
    driver_at: float = 0.0
    today: "Today | None" = None  # its ledger's books since midnight

    @property
    def state(self) -> BusState:
        assert self.latest
        return self.latest

    @property
    def live(self) -> bool:
        return self.presence == "online" and self.latest is not None

    @property
    def plan(self) -> BusPlan | None:
        """Its plan, if that is for the horizon which its status gives."""
        plan, horizon = self.latest and self.latest.plan, self.status.horizon
        fits = plan and horizon and (plan.interval, len(plan.price)) == (horizon.interval, horizon.intervals)
        return plan if fits and self.live else None

    @property
    def plan_with_held(self) -> BusPlan | None:
        """Its plan as the rest of its island sees it, with held flows among its demand."""
        plan = self.plan
        if plan and plan.demand and self.held:
            return replace(plan, demand=[demand + held for demand, held in zip(plan.demand, self.held, strict=True)])
        return plan

    @property
    def amendments(self) -> Amendments | None:
        """The readings and held flows that its law works on, if they are of the data in its status."""
        state = self.latest
        if state is None or state.agreement is None or state.revision != self.status.revision:
            return None
        return state.agreement.amendments

    @property
    def held(self) -> list[float]:
        """Its export to silent neighbours in each interval, which is empty if it has none."""
        amendments = self.amendments
        return amendments.exports if amendments else []

    def followed(self, now: float) -> BusSetpoint | None:
        """The setpoint that a driver would be following now."""
        setpoint = self.setpoint
        if setpoint and setpoint.mode == "agreed" and now - self.setpoint_at <= (setpoint.valid_for or 0.0):
            return setpoint
        return None

    def driver_is_heard(self, now: float, speed: float) -> bool:
        return self.driver is not None and now - self.driver_at <= _DRIVER_SILENCE * max(speed, 1.0)

    @property
    def prices_agree(self) -> bool:
        status = self.status
        return LAWS.get(status.law, Law).traits.prices_agree if status.agree is None else status.agree

    @property
    def takes_lines(self) -> bool:
        return LAWS.get(self.status.law, Law).traits.lines

    def take_travel(self) -> float:
        """Σ|Δλ| since this was last called."""
        travel = self.travel
        self.travel = 0.0
        return travel

    def measure(self, state: BusState) -> None:
        """Work out `rate` and `real_period`, over at least half a second and four periods."""
        earlier = self.earlier
        if earlier is None or state.time < earlier.time or state.ticks < earlier.ticks:
            self.earlier = state
        elif (span := state.time - earlier.time) >= max(0.499, 4 * self.status.period):
            self.rate = (state.price - earlier.price) / span
            self.real_period = span / (state.ticks - earlier.ticks) if state.ticks > earlier.ticks else None
            self.earlier = state


def components(neighbours: Mapping[str, Iterable[str]]) -> list[list[str]]:
    """The groups joined by edges that both ends list, largest first."""
    links = {name: set(others) for name, others in neighbours.items()}
    groups: list[list[str]] = []
    seen: set[str] = set()
    for first in links:
        if first not in seen:
            seen.add(first)
            groups.append(group := [first])
            for name in group:
                found = sorted(other for other in links[name] - seen if name in links.get(other, ()))
                seen.update(found)
                group += found
    return sorted(groups, key=len, reverse=True)


def parts_any(before: Mapping[str, int], after: Mapping[str, int]) -> bool:
    """Whether two buses that shared an island `before` are on different ones `after`."""
    went: dict[int, int] = {}
    return any(went.setdefault(island, after[bus]) != after[bus] for bus, island in before.items() if bus in after)
