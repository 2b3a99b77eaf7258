"""How soon the meter shows what a battery is told, learned from the meter itself. Powers are in MW.

A battery follows a command after a dead time and then with a lag, and the meter shows that later still. Nobody knows
those times, so a grid of them is kept, and each pair is a *model*. Under the right model, the meter plus the battery is
a load that takes no notice of our commands. A model's *regret* is how much more that load has jumped about under it
than under the best. The models with little regret are believed, and at first that is all of them.

The meter tells little while the sun or a load moves too. So the battery's own readings choose among the models, as
if the meter were as late as they are, for as long as the meter does not rule their choice out.
"""

import bisect
import math

from .merit_order import Span

_DEAD_TIMES = (0.0, 0.3, 0.6, 1.0, 1.4, 2.0, 2.7, 3.6, 5.0, 7.0)  # seconds, of the battery and the meter together
_LAGS = (0.15, 0.4, 0.7, 1.1, 2.0, 3.5)  # seconds
_MODELS = [(dead, lag) for dead in _DEAD_TIMES for lag in _LAGS]
_SETTLING = 3.0  # lags
_MEMORY = _DEAD_TIMES[-1] + 2 * _SETTLING * _LAGS[-1]  # seconds after which every model has forgotten a command

# As shares of the battery's size:
_TELLING = 0.04  # models must differ by this for a reading to tell between them
_BELIEVED = 0.08  # the regret that a model may have, beyond twice the best one's
_BELIEVED_BY_ITS_OWN = 0.02  # the same for a battery's own readings, in which there is no house
_FORGETTING = 8.0  # regret fades as this much evidence comes in


class _Beliefs:
    """The models' regrets by one kind of evidence."""

    def __init__(self, size: float, slack: float) -> None:
        self._size = size
        self._slack = slack * size
        self._regrets = [0.0] * len(_MODELS)
        self.evidence = 0.0  # in all, as a share of the size
        self.believed = list(range(len(_MODELS)))
        self.best = len(_MODELS) // 2
        self.settling = _DEAD_TIMES[-1] + _SETTLING * _LAGS[-1]  # seconds, under the slowest model that is believed

    def weigh(self, rest: float, parts: list[float]) -> None:
        """Under the right model, `rest` and that model's part add up to nothing."""
        evidence = (max(parts) - min(parts)) / self._size
        if evidence < _TELLING:
            return
        self.evidence += evidence
        errors = [abs(rest + part) for part in parts]
        least = min(errors)
        kept = math.exp(-evidence / _FORGETTING)
        self._regrets = [kept * regret + error - least for regret, error in zip(self._regrets, errors, strict=True)]
        best = min(self._regrets)
        self.best = self._regrets.index(best)
        self.believed = [n for n, regret in enumerate(self._regrets) if regret <= 2 * best + self._slack]
        self.settling = max(_MODELS[n][0] + _SETTLING * _MODELS[n][1] for n in self.believed)


class Response:
    def __init__(self, size: float, power: float) -> None:
        """The battery has been at `power` for long."""
        self._times = [-math.inf]  # of each change
        self._aims = [power]  # from then on
        self._gaps = [[0.0] * len(_LAGS)]  # and how far the battery then was from its aim, under each lag
        self._shown = [power] * len(_MODELS)  # at the last reading, under each model
        self._moves = [0.0] * len(_MODELS)  # since the reading before
        self._by_the_meter = _Beliefs(size, _BELIEVED)
        self._by_its_own = _Beliefs(size, _BELIEVED_BY_ITS_OWN)

    @property
    def _beliefs(self) -> _Beliefs:
        own, meter = self._by_its_own, self._by_the_meter
        return own if own.evidence and own.best in meter.believed else meter

    @property
    def settling(self) -> float:
        """The seconds within which it reaches a command."""
        return self._beliefs.settling

    @property
    def dead_time(self) -> float:
        """The seconds for which a command most likely does not show."""
        return _MODELS[self._beliefs.best][0]

    def aim(self, at: float, power: float) -> None:
        """The battery makes for this power from that instant on."""
        before = self._aims[-1]
        if power == before:
            return
        at = max(at, self._times[-1])
        passed = at - self._times[-1]
        gaps = [before - power + gap * math.exp(-passed / lag) for gap, lag in zip(self._gaps[-1], _LAGS, strict=True)]
        self._times.append(at)
        self._aims.append(power)
        self._gaps.append(gaps)
        while self._times[1] < at - _MEMORY:
            del self._times[0], self._aims[0], self._gaps[0]

    def _under_each_model(self, at: float) -> list[float]:
        if at - self._times[-1] > _MEMORY:
            return [self._aims[-1]] * len(_MODELS)
        shown: list[float] = []
        for dead in _DEAD_TIMES:
            n = max(bisect.bisect_right(self._times, at - dead) - 1, 0)
            early = min(self._times[n] + dead - at, 0.0)
            aim = self._aims[n]
            shown += [aim + gap * math.exp(early / lag) for gap, lag in zip(self._gaps[n], _LAGS, strict=True)]
        return shown

    def read(self, at: float) -> None:
        """Work out what a reading of the meter that came at this instant shows of the battery, under each model."""
        shown = self._under_each_model(at)
        self._moves = [now - before for now, before in zip(shown, self._shown, strict=True)]
        self._shown = shown

    @property
    def span(self) -> Span:
        """What the last reading may show of the battery."""
        shown = [self._shown[n] for n in self._beliefs.believed]
        return Span(min(shown), max(shown))

    @property
    def move(self) -> float:
        """How far the battery most likely moved between the last two readings."""
        return self._moves[self._beliefs.best]

    def learn(self, rest: float) -> None:
        """`rest` is the change between the last two readings, in the meter plus all other devices."""
        self._by_the_meter.weigh(rest, self._moves)

    def learn_from_its_own(self, at: float, power: float) -> None:
        self._by_its_own.weigh(-power, self._under_each_model(at))
