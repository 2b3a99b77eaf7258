"""What a provider is: the requests that ask it for a forecast, a parser of its replies, and its limits. No I/O."""

import datetime
import urllib.parse
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeVar

import msgspec

from ..dispatch.model.local_time import HOUR
from ..dispatch.model.spans import Spans
from ..dispatch.model.stamped import lengths_in_step, usual_step
from ..dispatch.model.written_units import parse_unit

T = TypeVar("T")
Quantity = Literal["price", "power"]
Keys = Mapping[str, Any]


class FeedError(OSError):
    """Why a feed gave nothing. `retry_at` is the instant before which its provider must not be asked again."""

    def __init__(self, why: str, retry_at: float = 0.0) -> None:
        super().__init__(why)
        self.retry_at = retry_at


class NoData(FeedError):
    """The provider answered, and has nothing for that time."""

    def __init__(self, why: str = "it has no data for that time") -> None:
        super().__init__(why)


class Key(NamedTuple):
    """One of a provider's own keys. Text must match `pattern` as a whole."""

    example: str
    kind: Literal["text", "texts", "number", "power", "share"] = "text"
    pattern: str = ".+"
    low: float = 0.0
    high: float = 1e6
    required: bool = True


class Window(NamedTuple):
    """The instants between which values are wanted, and the horizon's step."""

    start: float
    end: float
    step: float


class Request(NamedTuple):
    path: str
    query: Mapping[str, str | float] = {}
    bearer: str | None = None  # a token for the Authorization header
    json: Any = None  # with it, the request is a POST

    @property
    def target(self) -> str:
        if not self.query:
            return self.path
        return f"{self.path}?{urllib.parse.urlencode(self.query, safe=':')}"


class Reply(NamedTuple):
    status: int
    body: bytes


class Sent(NamedTuple):
    """What one reply says, in MW or per MWh."""

    quantity: Quantity
    spans: Spans
    currency: str = ""
    step: float | None = None  # if it is not that of the spans
    implied: Spans = Spans()  # what is known without being sent, such as that there is no sun at night
    next_page: str | None = None


class Provider(NamedTuple):
    title: str
    quantity: Quantity | None  # None if only its reply tells
    keys: Mapping[str, Key]
    url: str | None  # its scheme and host, which may name a key in braces
    requests: Callable[[Keys, str | None, Window], Sequence[Request]]  # from its keys and its token
    parse: Callable[[Reply, Keys, Window], Sent]  # raises FeedError
    token: Literal["needed", "optional", "unused"] = "unused"
    limits: Sequence[tuple[int, float]] = ()  # at most so many requests in so many seconds
    refresh: float = 6 * HOUR  # seconds between requests, while nothing is awaited
    publishes: float | None = None  # the time of day in Central Europe at which it has tomorrow's prices


PANEL_KEYS = {
    "latitude": Key("50.1", "number", low=-90, high=90),
    "longitude": Key("8.7", "number", low=-180, high=180),
    "tilt": Key("30", "number", high=90),
    "azimuth": Key("180 for south", "number", high=360),
    "peak": Key("5 kW", "power", low=1e-9),
}


def require_success(reply: Reply, said: str = "") -> None:
    """`said` is the provider's own reason, if it gave one."""
    if reply.status == 200:
        return
    why = "it refused the request"
    if reply.status in (401, 403):
        why = "it refused the token"
    elif reply.status == 429:
        why = "its limit of requests is reached"
    elif reply.status >= 500:
        why = "it is unavailable"
    elif reply.status < 400:
        why = "it points to another address, which is not followed; give that as `url`"
    if said:
        raise FeedError(f"{why} (HTTP {reply.status}: {said})")
    raise FeedError(f"{why} (HTTP {reply.status})")


def decoded(reply: Reply, kind: type[T]) -> T:
    """A successful reply's JSON."""
    require_success(reply)
    try:
        return msgspec.json.decode(reply.body, type=kind)
    except (ValueError, msgspec.DecodeError, RecursionError) as error:
        raise FeedError(f"its reply is not what was expected: {error}") from None


def error_body(reply: Reply, kind: type[T]) -> T | None:
    """The JSON of a reply that may be an error's, where it has this form."""
    try:
        return decoded(reply._replace(status=200), kind)
    except FeedError:
        return None


def instant(moment: datetime.datetime) -> float:
    if moment.tzinfo is None:
        raise FeedError("its reply has a time with no zone")
    return moment.timestamp()


def utc(moment: float, form: str) -> str:
    return datetime.datetime.fromtimestamp(moment, datetime.UTC).strftime(form)


def from_starts(starts: Sequence[float], values: Sequence[float | None], lone_step: float = HOUR) -> Spans:
    """Values that have no ends. None is a gap, and so is a value that is left out."""
    if len(starts) != len(values):
        raise FeedError(f"its reply has {len(starts)} times for {len(values)} values")
    by_start = dict(zip(starts, values, strict=True))
    stamps = sorted(by_start)
    step = usual_step(stamps) if len(stamps) > 1 else lone_step
    if step is None:
        raise FeedError("the times in its reply have no regular step")
    spans = zip(stamps, lengths_in_step(stamps, step), map(by_start.get, stamps), strict=False)
    return Spans((start, start + length, value) for start, length, value in spans if value is not None)


def priced(spans: Spans, unit_text: str) -> Sent:
    """Prices in a unit such as `ct/kWh`."""
    unit = parse_unit(unit_text)
    if unit is None or unit.kind != "money" or unit.order != 1:
        raise FeedError(f"its prices are in a unit that is not known, {unit_text!r}")
    return Sent("price", spans.scaled(unit.scale * (unit.coin or 1.0)), unit.currency)
