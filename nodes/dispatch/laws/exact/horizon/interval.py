"""One interval of a horizon: its copy of the exact law, and its part of each edge message."""

from collections.abc import Mapping, Sequence
from typing import Any

from msgspec.structs import replace

from ...law import Site
from ..law import Exact
from ..messages import IntervalMessage


class Interval:
    """Its edges are keyed by a neighbour's name, or by the number of a device inside the bus."""

    __slots__ = ("_means", "_rewords", "heard", "law", "outgoing", "outputs", "site")

    def __init__(self, law: Exact, site: Site) -> None:
        self.law = law
        self.site = site
        self.outputs: Sequence[float] = ()  # of the generators with no ramp
        self._rewords = type(law).messages is not Exact.messages  # a user's law has messages of its own
        self._forget()

    def _forget(self) -> None:
        self.heard: dict[Any, IntervalMessage] = {}
        self.outgoing: dict[Any, IntervalMessage] = {}  # on each live edge; the next step writes over them
        self._means: dict[str, IntervalMessage] = {}  # what goes to slower neighbours

    def restart(self) -> None:
        self.law.restart()
        self._forget()

    def step(self, gain: float | None) -> None:
        """Step the law on what has been heard."""
        law = self.law
        law.gain = gain
        dispatch = law.step(self.site, self.heard)
        law.price = dispatch.price
        self.outputs = dispatch.outputs
        assert law.line_ends
        self.outgoing = law.line_ends.sent
        if self._rewords:
            self.outgoing = {key: self._reworded(key, sent) for key, sent in self.outgoing.items()}

    def _reworded(self, key: Any, sent: IntervalMessage) -> IntervalMessage:
        """A message with the numbers that a user's law puts in it."""
        own: Any = next(self.law.messages((key,)))
        angle = getattr(own, "angle", sent.angle)
        stiffness = getattr(own, "stiffness", sent.stiffness)
        return replace(sent, wave=own.wave, gain=own.gain, cap=own.cap, angle=angle, stiffness=stiffness)

    def opening(self, key: Any) -> IntervalMessage:
        """What to send on an edge that is not live yet."""
        message = self.law.opening(key)
        return self._reworded(key, message) if self._rewords else message

    def smooth(self, shares: Mapping[str, float]) -> None:
        """After a step, send each slower neighbour a running mean of the waves, which moves by its share."""
        before = self._means
        self._means = {}
        for name, share in shares.items():
            if sent := self.outgoing.get(name):
                mean = replace(sent)
                last = before.get(name, sent)
                if (last.used, last.angle_used) == (sent.used, sent.angle_used):  # or the two are in different units
                    mean.wave = last.wave + share * (sent.wave - last.wave)
                    mean.angle = last.angle + share * (sent.angle - last.angle)
                self._means[name] = mean
        self.outgoing = self.outgoing | self._means
