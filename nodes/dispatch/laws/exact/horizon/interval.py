"""One interval of a horizon: its copy of the exact law, and its part of each edge message.

The law knows nothing of the trims in `adaptive_weights.py`. It weighs an edge by the geometric mean of its own gain
and the one that it hears, so the gain on the wire carries the square of the edge's trim. Only while the two ends
disagree on that trim is a message rewritten before the law sees it.
"""

from collections.abc import Iterable, Mapping
from typing import Any

from msgspec.structs import replace

from ...law import Site
from ..adaptive_weights import ANGLE_RANGE, FACTORS, PRICE_RANGE, AdaptationRates, EdgeSample, WeightAdapter, reweigh
from ..law import Exact
from ..messages import Anchored
from .messages import IntervalMessage

_NOISE = 4e-8  # of the usual price; a wave that moves less is at rest


class Interval:
    """Its edges are keyed by a neighbour's name, or by the number of a device inside the bus."""

    __slots__ = ("_angle_trim", "_means", "_price_trim", "_sent", "_weighed", "heard", "law", "outputs", "site")

    def __init__(self, law: Exact, site: Site) -> None:
        self.law = law
        self.site = site
        self.outputs: list[float] = []  # of the generators with no ramp
        self._forget()

    def _forget(self) -> None:
        self.heard: dict[Any, IntervalMessage] = {}
        self._weighed = self.heard  # as the law last saw it
        self._sent: dict[Any, IntervalMessage] = {}
        self._means: dict[str, IntervalMessage] = {}  # what goes to slower neighbours instead
        self._price_trim = WeightAdapter(PRICE_RANGE)
        self._angle_trim = WeightAdapter(ANGLE_RANGE)

    def restart(self) -> None:
        self.law.restart()
        self._forget()

    def step(self, gain: float | None) -> None:
        """Step the law on what has been heard, and write its answers into the outgoing messages."""
        law = self.law
        heard = weighed = self.heard
        sent = self._sent
        for key, theirs in heard.items():
            ours = sent.get(key)
            if ours is None:
                sent[key] = IntervalMessage(0.0, used=theirs.used, angle_used=theirs.angle_used)
            elif not (
                ours.trim + theirs.trim == ours.used == theirs.used
                and ours.angle_trim + theirs.angle_trim == ours.angle_used == theirs.angle_used
            ):
                if weighed is heard:
                    weighed = heard.copy()
                weighed[key] = self._reweighed(key, ours, theirs)
        if len(sent) > len(heard):  # an edge has died
            self._sent = sent = {key: sent[key] for key in heard}
        self._weighed = weighed

        law.gain = gain
        dispatch = law.step(self.site, weighed)
        law.price = dispatch.price
        self.outputs = list(dispatch.outputs)

        messages: Any = law.messages(sent)
        for ours, message in zip(sent.values(), messages):  # noqa: B905 - strict costs a call
            ours.wave = message.wave
            ours.gain = message.gain * FACTORS[2 * ours.used]
            ours.cap = message.cap
            if law.line_ends:
                ours.angle = message.angle
                ours.stiffness = message.stiffness * FACTORS[2 * ours.angle_used]

    def _kept_wave(self, key: Any) -> Anchored:
        if self.law.line_ends:
            return self.law.line_ends.all[key].price
        return self.law.waves[key]

    def _reweighed(self, key: Any, ours: IntervalMessage, theirs: IntervalMessage) -> IntervalMessage:
        """Bring an edge under the sum of its two ends' trims, and return `theirs` as the law is to hear it.

        An end that gives no gain or no stiffness leaves it all to the other, so that wave goes untrimmed.
        """
        used = ours.trim + theirs.trim if theirs.gain else 0
        wave = reweigh(self._kept_wave(key), ours.wave, theirs.wave, ours.used, theirs.used, used)
        rewritten = IntervalMessage(wave, theirs.gain * FACTORS[2 * (used - theirs.used)], theirs.cap)
        ours.used = used
        if self.law.line_ends:
            used = ours.angle_trim + theirs.angle_trim if ours.stiffness and theirs.stiffness else 0
            kept = self.law.line_ends.all[key].angle
            rewritten.angle = reweigh(kept, ours.angle, theirs.angle, ours.angle_used, theirs.angle_used, used)
            rewritten.stiffness = theirs.stiffness * FACTORS[2 * (used - theirs.angle_used)]
            ours.angle_used = used
        return rewritten

    def adapt_weights(self, rates: AdaptationRates) -> None:
        """After a step, sample the waves and move the trims."""
        law = self.law
        edges = self._sent.items()
        noise = (law.gain or 1.0) * (_NOISE * law.usual_price) ** 2
        prices = (
            EdgeSample(key, self._kept_wave(key).value, sent.wave, sent.gain / FACTORS[2 * sent.used], sent.used)
            for key, sent in edges
        )
        self._price_trim.adapt(prices, rates, noise)
        if law.line_ends and any(end.sigma for end in law.line_ends.all.values()):  # or it has no angle
            ends = law.line_ends.all
            angles = (
                EdgeSample(key, ends[key].angle.value, sent.angle, ends[key].stiffness, sent.angle_used)
                for key, sent in edges
            )
            self._angle_trim.adapt(angles, rates, noise)
        for _, sent in edges:
            sent.trim = self._price_trim.notches
            sent.angle_trim = self._angle_trim.notches if sent.stiffness else 0

    def smooth(self, shares: Mapping[str, float]) -> None:
        """After a step, move the running mean of the waves for each slower neighbour by its share."""
        before = self._means
        self._means = {}
        for name, share in shares.items():
            if sent := self._sent.get(name):
                mean = replace(sent)
                last = before.get(name, sent)
                if (last.used, last.angle_used) == (sent.used, sent.angle_used):  # or the two are in different units
                    mean.wave = last.wave + share * (sent.wave - last.wave)
                    mean.angle = last.angle + share * (sent.angle - last.angle)
                self._means[name] = mean

    def outgoing(self, keys: Iterable[Any]) -> list[IntervalMessage]:
        """What to send on each of these edges, live or not. The next step writes over them."""
        sent = self._sent | self._means if self._means else self._sent
        return [sent.get(key) or self._opening(key) for key in keys]

    def _opening(self, key: Any) -> IntervalMessage:
        """What to send on an edge that is not live yet."""
        message: Any = self.law.message(key)
        if self.law.line_ends:
            return IntervalMessage(message.wave, message.gain, message.cap, message.angle, message.stiffness)
        return IntervalMessage(message.wave, message.gain, message.cap)

    def unrest(self) -> float:
        """The law's unrest, raised where the weights are, since a gap between waves then stands for more power."""
        return self.law.unrest(self._weighed) * FACTORS[2 * max(self._price_trim.notches, 0)]
