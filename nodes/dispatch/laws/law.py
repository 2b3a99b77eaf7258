"""The interface of a price law: what one bus does with its neighbours' messages each period."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

import msgspec

from ..model.ac_bus import AcState
from ..model.generator import LIMIT, Generator, Number
from ..model.lines import Corridor, EdgeLoss
from ..model.problem import BusProblem
from ..model.supply import Dispatch, Supply

if TYPE_CHECKING:
    from ..model.ac_lines import AcSite

MAX_PERIOD = 3600.0  # seconds

POSITIVE = 1 / LIMIT, LIMIT / 2  # the range of a gain or a cap

__all__ = ["MAX_PERIOD", "POSITIVE", "Coupled", "Edge", "Law", "Number", "Site", "Traits"]


class Edge(msgspec.Struct, omit_defaults=True, forbid_unknown_fields=True, gc=False):
    """The message on `F/edge/<from>/<to>`. A law extends it, with `kw_only=True`, to send more numbers.

    The bus fills in `period`, its own, and sets `hears` to 0 while it does not hear the receiver.
    """

    price: Number = msgspec.field(name="lambda")
    period: Annotated[float, msgspec.Meta(ge=0, le=MAX_PERIOD)] = 0.0
    hears: Annotated[int, msgspec.Meta(ge=0, le=1)] = 1


class Coupled(Edge):
    """An edge whose weight is the geometric mean of its two ends' gains.

    Both ends then weigh it alike, so power still balances when one bus's gain is changed.
    """

    gain: Annotated[float, msgspec.Meta(ge=0, le=LIMIT)] = 0.0  # 0 takes the receiver's

    def weight(self, own_gain: float) -> float:
        gain = self.gain
        return own_gain if gain == own_gain or not gain else math.sqrt(gain * own_gain)


@dataclass(slots=True)
class Site:
    """All that a law knows of its bus. `demand` is in MW, and `period` in seconds."""

    demand: float
    supply: Supply
    period: float
    lines: Mapping[str, Corridor] | None = None  # by neighbour, under `network: dc`
    revision: int = 0  # counts the changes to all of this
    horizon: BusProblem | None = None  # every interval's data, where the fleet plans ahead
    seed: str = ""  # differs for each bus and each start, and is the same in each simulation
    line_losses: Mapping[str, EdgeLoss] | None = None  # by neighbour, under `network: dc-losses`
    ac: "AcSite | None" = None  # under `network: ac`; `line_losses` then holds only those of its links
    bus: str = ""  # its id
    receivers: tuple[str, ...] = ()  # the neighbours that its data names and that it sends to


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What a law says of itself. The launcher and the monitor go by this, and never by a law's name."""

    parameters: Mapping[str, tuple[float, float]] = field(default_factory=dict[str, tuple[float, float]])  # and ranges
    linear_costs: bool = True  # or it needs the paper's strictly convex, increasing ones
    lines: bool = False  # it keeps within `site.lines`
    horizon: bool = False  # it plans over `site.horizon`, which takes a law that extends `Exact`
    line_losses: bool = False  # it supplies `site.line_losses` too
    ac: bool = False  # it keeps to `site.ac`, with voltages and reactive power
    prices_agree: bool = False  # once it has settled, as they do at the optimum where no line binds
    reveals_costs: bool = False  # to a neighbour, so it is refused under `telemetry: price`
    finite: bool = False  # it lands on the optimum and does not creep up to it, so its verdict can be quick
    coordinator: bool = False  # it needs one that hears every bus, so it runs only in simulation
    directed: bool = False  # it works where some edges carry messages only one way


class Law(ABC):
    """One instance runs on each bus. The topology's parameters arrive as keyword arguments.

    Before each step, the bus has set `price` to the last step's result, or to the initial λ.
    """

    traits: ClassVar[Traits] = Traits()
    message_type: type[Edge] = Edge

    price: float = 0.0
    gain: float | None = None  # what the `gain` setting changes
    price_cap: float | None = None

    def __init__(self, gain: float | None = None, price_cap: float | None = None) -> None:
        self.gain, self.price_cap = gain, price_cap

    def place(self, site: Site) -> "Law":
        """Called once, before the first step. It gives the law that the bus is to step."""
        return self

    def begin(self, site: Site) -> None:  # noqa: B027 - few laws need it
        """Called as the bus starts, once `site.seed` is known."""

    @abstractmethod
    def step(self, site: Site, heard: Mapping[str, Any]) -> Dispatch:
        """The bus's new price and outputs. `heard` holds the newest message on each live edge."""

    def message(self, neighbour: str) -> Edge | None:
        """What to send to a neighbour, whether or not the edge is live yet. With None, it keeps the last message."""
        return Edge(self.price)

    def messages(self, neighbours: Iterable[str]) -> Iterator[Edge | None]:
        """`message` for each. Each is sent before the next is asked for, so a law in a hurry may reuse one."""
        return map(self.message, neighbours)

    def __init_subclass__(cls) -> None:
        if "message" in vars(cls) and "messages" not in vars(cls):  # or a parent's shortcut would bypass it
            cls.messages = Law.messages

    def observe(self) -> Mapping[str, float] | None:
        """Numbers from inside the law, by name, for the bus to publish with its state and a run to keep."""
        return None

    def unrest(self, heard: Mapping[str, Any]) -> float | None:
        """How far this bus is from a fixed point, as a share of the spread of the grid's costs, if it can tell."""
        return None

    def flow(self, neighbour: str) -> float | None:
        """The MW that the law means an edge to export, under `network: dc`."""
        return None

    def line_loss(self, site: Site) -> float:
        """The bus's half of the MW that its lines lose, at the flows that the law means them to carry."""
        flows = ((loss, self.flow(name)) for name, loss in (site.line_losses or {}).items())
        return sum((loss.at(flow) for loss, flow in flows if flow is not None), 0.0)

    def ac_state(self) -> AcState | None:
        """The bus's voltage and reactive power under `network: ac`, or None if none of its lines is live."""
        return None

    def middle_angle(self, neighbour: str) -> float | None:
        """The angle in radians that the law means the middle of a line to have, if it keeps angles."""
        return None

    @property
    def runaway(self) -> bool:
        """Whether λ is far past any price that a feasible grid has been seen to need."""
        return False

    @classmethod
    def objection(cls, generator: Generator) -> str | None:
        """Why this law cannot dispatch a generator, if it cannot."""
        return None if cls.traits.linear_costs else generator.outside_assumptions()

    @property
    def cap(self) -> float | None:
        """The bound on |λ| that is in force, if there is one."""
        return self.price_cap

    def clamp(self, price: float) -> float:
        """`price` within ±cap, or within the limit on all numbers."""
        cap = self.cap or LIMIT
        return cap if price > cap else -cap if price < -cap else price


def observed_by(law: Law) -> dict[str, float | None] | None:
    """What a law observes, as plain numbers. Raises TypeError for anything else."""
    observed = law.observe()
    if not observed:
        return None
    try:
        return {str(name): float(value) for name, value in observed.items()}
    except (AttributeError, TypeError, ValueError):
        wanted = "one number for each name, like {'estimate': 1.5}"
        raise TypeError(f"{type(law).__name__}.observe must return {wanted}, and not {observed!r:.200}") from None
