"""What a bus makes of each neighbour, for the rounds.

| It is | When | And so |
|---|---|---|
| live | Its prices and its rounds are both heard | It takes part |
| open | Either end has switched the edge off, or it has left | The edge carries nothing |
| silent | It has stopped talking, and a flow to it was once agreed | That flow is held, since the wire is still there |
| mute | Its prices are heard and its rounds are not, as from an older gridfleet | Nothing is agreed |
| unheard | It is named, and none of those | Nothing is agreed |
"""

from collections.abc import Callable, Collection

from .messages import RoundMessage
from .proposal import Agreement
from .rounds import Edges

_MAX_LEAP = 2**52  # in round numbers; a false one far ahead would use them all up


class Neighbours:
    def __init__(self, silence_limit: Callable[[float], float], *, hold_flows: bool) -> None:
        """`silence_limit` gives the seconds for which a bus of some period may be quiet."""
        self._silence_limit = silence_limit
        self._hold_flows = hold_flows
        self.heard: dict[str, RoundMessage] = {}  # the newest from each that is talking
        self._expires: dict[str, float] = {}
        self._opened: set[str] = set()  # by them, as they last said
        self._expected: dict[str, float] = {}  # until when each is given to connect, before it counts as silent
        self.silent: list[str] = []
        self.mute: list[str] = []
        self.unheard: list[str] = []

    def expect(self, name: str, now: float, period: float) -> None:
        """An edge is to come alive, as at the start."""
        self._expected[name] = now + self._silence_limit(period)

    def hear(self, name: str, message: RoundMessage, now: float, period: float, own_round: int) -> bool:
        """Take a message, unless it cannot be true. `period` is this bus's own."""
        if own_round and message.round > own_round + _MAX_LEAP:
            return False
        last = self.heard.get(name)
        if last and last.token == message.token and last.count >= message.count:  # it has been overtaken
            return True
        self.heard[name] = message
        self._expires[name] = now + self._silence_limit(max(message.period, period))
        if message.open:
            self._opened.add(name)
        elif name in self._opened:
            self._opened.remove(name)
            self.expect(name, now, max(message.period, period))
        return True

    def give_time(self, until: float) -> None:
        """Count nobody as quiet before then."""
        self._expires = {name: max(expires, until) for name, expires in self._expires.items()}

    def expire(self, now: float) -> list[str]:
        """Forget the messages of those that have been quiet too long, and return their names."""
        quiet = [name for name, expires in self._expires.items() if now > expires]
        for name in quiet:
            del self.heard[name], self._expires[name]
        return quiet

    def edges(
        self,
        now: float,
        *,
        named: Collection[str],
        cut: Collection[str],
        priced: Collection[str],
        last: Agreement | None,
        interval: int,
    ) -> Edges:
        """Sort the neighbours. `priced` are those on whose edge the law is live, and `last` has the agreed flows."""
        live: dict[str, RoundMessage] = {}
        held: dict[str, list[float]] = {}
        self.silent, self.mute, self.unheard = [], [], []
        agreed = last.exports if last else {}
        for name in dict.fromkeys([*named, *cut, *priced, *agreed]):
            if name in priced:
                if name in self.heard and name not in self._opened:
                    live[name] = self.heard[name]
                else:
                    self.mute.append(name)
            elif name in cut or name in self._opened:
                held[name] = []
            elif last and name in agreed and now >= self._expected.get(name, 0.0):
                held[name] = last.exports_from(name, interval) if self._hold_flows else []
                if agreed[name]:
                    self.silent.append(name)
            else:
                self.unheard.append(name)
        return Edges(live, held, waiting=self.is_waiting())

    def is_waiting(self) -> bool:
        return bool(self.mute or self.unheard)
