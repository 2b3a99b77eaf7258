"""The node that keeps a site's feeds fresh: it asks each when it is due, and tells the buses what has changed."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import NamedTuple

import msgspec

from ..bus.dated import IntervalValue
from ..dispatch.model.horizon import Horizon
from ..framework.commands import Reply
from ..framework.node import Helper
from .asking import NO_ANSWER, PATIENCE, Answer, begin_asking
from .laying import commands, misfit, values_from, window_at
from .provider import Window
from .providers import PROVIDERS
from .records import Records, request_id
from .spec import FedSeries, Feed, Record

_LOOK = 20.0  # fleet seconds between looks at what is due, unless intervals are shorter
_POLL = 0.1  # and between looks for an answer
_COMMAND_PATIENCE = 30.0  # seconds for which a command is sent again, which covers a respawn or a broker's restart


class FeedsSpec(msgspec.Struct, frozen=True):
    horizon: Horizon
    series: list[FedSeries]


class _Told(NamedTuple):
    """What a bus has of a series, or has refused: the values from an interval on, and the record behind them."""

    interval: int
    values: Sequence[IntervalValue]
    record: Record | None = None
    checked: int | None = None  # the interval in which that was last found to be enough


class Feeds(Helper):
    """It takes no commands, so that nobody on the broker can point a token at another host."""

    def __init__(self, spec: FeedsSpec, begin: Callable[[Feed, Window, float], Future[Answer]] = begin_asking) -> None:
        self._horizon = spec.horizon
        self._series = [(request_id(series.feed), series) for series in spec.series]
        self._begin = begin
        self._asking: set[str] = set()  # by request
        self._errors: dict[str, str | None] = {}  # that were last logged, by series
        self._told: dict[str, _Told] = {}
        self._unanswered: dict[str, int] = {}  # commands, by series

    def start(self) -> None:
        self._records = Records((series.feed for _, series in self._series), self.context.runtime.store)
        for _, series in self._series:
            if record := series.feed.record:  # its bus has started with these values
                first = self._horizon.interval
                self._told[series.name] = _Told(first, values_from(series, record, self._horizon, first))
                self._errors[series.name] = record.error
        self.create_timer(min(_LOOK, self._horizon.pace), self._look)
        self.call_later(0, self._look)

    def _present(self) -> float:
        """The instant that the horizon has reached."""
        horizon = self._horizon
        wall = self.context.runtime.wall
        if wall and horizon.wall_clock:
            return wall()
        return horizon.plan_start + self.now() * horizon.step / horizon.pace

    def _real_time(self) -> float:
        """By which providers count, however fast the horizon runs."""
        wall = self.context.runtime.wall
        return wall() if wall else self._present()

    def _look(self) -> None:
        records = self._records
        now = self._real_time()
        # The one that has waited longest goes first, so that a tight limit starves none.
        for key in sorted(records.feeds.keys() - self._asking, key=lambda key: records[key].asked):
            if records.is_due(key, now, self._present()) and records.allowed_at(key, now) <= now:
                self._asking.add(key)
                records.begin(key, now)
                window = window_at(self._horizon, self._present())
                self._await(key, self._begin(records.feeds[key], window, now), now + PATIENCE)
        self._tell_buses()

    def _await(self, key: str, future: Future[Answer], deadline: float) -> None:
        if not future.done() and self._real_time() < deadline:
            self.call_later(_POLL, lambda: self._await(key, future, deadline))
            return
        self._asking.remove(key)
        self._records.finish(key, future.result() if future.done() else NO_ANSWER, self._present())
        for own, series in self._series:
            if own == key:
                self._report(series, self._records[key])
        self._tell_buses()

    def _report(self, series: FedSeries, record: Record) -> None:
        """Each failure is logged once, for as long as it lasts."""
        error = record.error or misfit(series, record.quantity, record.currency)
        title = PROVIDERS[series.feed.provider].title
        if error and error != self._errors.get(series.name):
            self.log.warning("%s has nothing new from %s: %s", series.name, title, error)
        elif not error and self._errors.get(series.name):
            self.log.info("%s hears from %s again", series.name, title)
        self._errors[series.name] = error

    def _tell_buses(self) -> None:
        horizon = self._horizon
        interval = math.floor((self._present() - horizon.begins(0)) / horizon.step + 1e-9)
        for key, series in self._series:
            record = self._records[key]
            told = self._told.get(series.name, _Told(interval, ()))
            if not self._unanswered.get(series.name) and (told.record is not record or told.checked != interval):
                self._tell(series, record, told, interval)

    def _tell(self, series: FedSeries, record: Record, told: _Told, interval: int) -> None:
        """Only when the bus lacks something, so that what was sent over MQTT meanwhile is not undone for nothing."""
        values = values_from(series, record, self._horizon, interval)
        had = told.values[interval - told.interval :] if interval >= told.interval else ()
        watched = (self._horizon.intervals + len(values)) // 2
        if values[:watched] == list(had[:watched]):
            self._told[series.name] = told._replace(record=record, checked=interval)
            return
        self._told[series.name] = _Told(interval, values, record, interval)
        # A power that the bus knows may have been measured since, and a measurement is better than any forecast.
        skipped = 0
        if series.quantity == "power" and had and (had[0].is_known or had[0] == values[0]):
            skipped = 1
        for value in commands(series, values[skipped:], self._horizon, interval + skipped):
            self._unanswered[series.name] = self._unanswered.get(series.name, 0) + 1
            self.set_parameter(
                f"bus/{series.bus}",
                series.setting,
                value,
                lambda reply: self._on_reply(series, reply),
                timeout=_COMMAND_PATIENCE,
            )

    def _on_reply(self, series: FedSeries, reply: Reply) -> None:
        self._unanswered[series.name] -= 1
        if reply.ok:
            return
        self.log.warning("bus %s did not take its new forecast of %s: %s", series.bus, series.setting, reply.error)
        told = self._told[series.name]._replace(values=())  # so it is sent again in the next interval
        if (reply.error or "").startswith("no answer"):
            told = told._replace(checked=None)  # or at once
        self._told[series.name] = told
