"""One interval of a horizon: its copy of the exact law, and its part of each edge message.

The law knows nothing of trims (`trim.py`). It weighs an edge by the geometric mean of its own gain and the one that
it hears, so the gain on the wire carries the square of the edge's trim. Only while the two ends disagree on that
trim is a message rewritten before the law sees it.
"""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any

import msgspec
from msgspec.structs import replace

from ....model.generator import LIMIT
from ...law import Coupled, Site
from ..adaptive_weights import (
    ANGLE_RANGE,
    FACTORS,
    PRICE_RANGE,
    AdaptationRates,
    EdgeNotches,
    EdgeSample,
    Notches,
    WeightAdapter,
    reweigh,
)
from ..law import Exact
from ..messages import WAVE_LIMIT, Anchored, Level, Stiffness

_NOISE = 4e-8  # of the usual price; a wave that moves less is at rest

Size = Annotated[float, msgspec.Meta(ge=0, le=LIMIT)]


class IntervalMessage(msgspec.Struct, array_like=True, omit_defaults=True, gc=False):
    """One interval's part of an edge message."""

    wave: Level
    gain: Annotated[float, msgspec.Meta(ge=0, le=2 * WAVE_LIMIT)] = 0.0  # trims may raise it 1,024 times
    cap: Size = 0.0
    angle: Level = 0.0
    stiffness: Stiffness = 0.0
    trim: Notches = 0  # the sender's own
    used: EdgeNotches = 0  # the edge's, under which the wave was formed
    angle_trim: Notches = 0
    angle_used: EdgeNotches = 0

    weight = Coupled.weight


class Interval:
    __slots__ = ("_angle_trim", "_means", "_sent", "_trim", "_weighed", "heard", "law", "outputs", "site")

    def __init__(self, law: Exact, site: Site) -> None:
        self.law, self.site = law, site
        self.outputs: list[float] = []  # of the generators with no ramp
        self._forget()

    def _forget(self) -> None:
        self.heard: dict[Any, IntervalMessage] = {}  # by neighbour, or by a device's number
        self._weighed = self.heard  # as the law last saw it
        self._sent: dict[Any, IntervalMessage] = {}
        self._means: dict[str, IntervalMessage] = {}  # what goes to slower neighbours instead
        self._trim, self._angle_trim = WeightAdapter(PRICE_RANGE), WeightAdapter(ANGLE_RANGE)

    def restart(self) -> None:
        self.law.restart()
        self._forget()

    def step(self, gain: float | None) -> None:
        law, heard, sent = self.law, self.heard, self._sent
        weighed = heard
        for key, theirs in heard.items():
            if (ours := sent.get(key)) is None:
                sent[key] = IntervalMessage(0.0, used=theirs.used, angle_used=theirs.angle_used)
            elif not (
                ours.trim + theirs.trim == ours.used == theirs.used
                and ours.angle_trim + theirs.angle_trim == ours.angle_used == theirs.angle_used
            ):
                weighed = heard.copy() if weighed is heard else weighed
                weighed[key] = self._reweighed(key, ours, theirs)
        if len(sent) > len(heard):
            self._sent = sent = {key: sent[key] for key in heard}
        law.gain, self._weighed = gain, weighed
        dispatch = law.step(self.site, weighed)
        law.price, self.outputs = dispatch.price, list(dispatch.outputs)
        messages: Any = law.messages(sent)
        for ours, message in zip(sent.values(), messages):  # noqa: B905 - strict costs a call
            ours.wave, ours.gain, ours.cap = message.wave, message.gain * FACTORS[2 * ours.used], message.cap
            if law.line_ends:
                ours.angle, ours.stiffness = message.angle, message.stiffness * FACTORS[2 * ours.angle_used]

    def _kept(self, key: Any) -> Anchored:
        return self.law.line_ends.all[key].price if self.law.line_ends else self.law.waves[key]

    def _reweighed(self, key: Any, ours: IntervalMessage, theirs: IntervalMessage) -> IntervalMessage:
        """An end that gives no gain or no stiffness leaves it all to the other, so that wave goes untrimmed."""
        used = ours.trim + theirs.trim if theirs.gain else 0
        wave = reweigh(self._kept(key), ours.wave, theirs.wave, ours.used, theirs.used, used)
        part, ours.used = IntervalMessage(wave, theirs.gain * FACTORS[2 * (used - theirs.used)], theirs.cap), used
        if ends := self.law.line_ends:
            used = ours.angle_trim + theirs.angle_trim if ours.stiffness and theirs.stiffness else 0
            kept = ends.all[key].angle
            part.angle = reweigh(kept, ours.angle, theirs.angle, ours.angle_used, theirs.angle_used, used)
            part.stiffness, ours.angle_used = theirs.stiffness * FACTORS[2 * (used - theirs.angle_used)], used
        return part

    def look(self, pace: AdaptationRates) -> None:
        """After a step, move the trims."""
        law, sent = self.law, self._sent.items()
        noise = (law.gain or 1.0) * (_NOISE * law.usual_price) ** 2
        prices = (
            EdgeSample(key, self._kept(key).value, b.wave, b.gain / FACTORS[2 * b.used], b.used) for key, b in sent
        )
        self._trim.look(prices, pace, noise)
        if law.line_ends:
            ends = law.line_ends.all
            angles = (
                EdgeSample(key, ends[key].angle.value, b.angle, ends[key].stiffness, b.angle_used) for key, b in sent
            )
            self._angle_trim.look(angles, pace, noise)
        for _, part in sent:
            part.trim, part.angle_trim = self._trim.notches, self._angle_trim.notches if part.stiffness else 0

    def smooth(self, shares: Mapping[str, float]) -> None:
        """After a step, move the mean of the waves for each slower neighbour by its share."""
        before, self._means = self._means, {}
        for name, share in shares.items():
            if sent := self._sent.get(name):
                mean, last = replace(sent), before.get(name, sent)
                if (last.used, last.angle_used) == (sent.used, sent.angle_used):
                    mean.wave = last.wave + share * (sent.wave - last.wave)
                    mean.angle = last.angle + share * (sent.angle - last.angle)
                self._means[name] = mean

    def outgoing(self, keys: Iterable[Any]) -> list[IntervalMessage]:
        """What to send on each of these edges, live or not. The next step writes over them."""
        sent = self._sent | self._means if self._means else self._sent
        return [sent.get(key) or self._opening(key) for key in keys]

    def _opening(self, key: Any) -> IntervalMessage:
        m: Any = self.law.message(key)
        return (
            IntervalMessage(m.wave, m.gain, m.cap, m.angle, m.stiffness)
            if self.law.line_ends
            else IntervalMessage(m.wave, m.gain, m.cap)
        )

    def unrest(self) -> float:
        """Under a heavier weight, a gap between waves stands for that much more power."""
        return self.law.unrest(self._weighed) * FACTORS[2 * max(self._trim.notches, 0)]
