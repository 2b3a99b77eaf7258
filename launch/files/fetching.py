"""Asking a topology's feeds once, and laying what they send over its buses."""

import contextlib
import dataclasses
import time
from collections.abc import Collection, Sequence
from concurrent.futures import Future
from pathlib import Path

from msgspec.structs import asdict, replace

from ...nodes.bus.changes import change
from ...nodes.bus.setting import Setting
from ...nodes.dispatch.model.horizon import Horizon
from ...nodes.dispatch.model.local_time import iso
from ...nodes.feeds.asking import NO_ANSWER, PATIENCE, Answer, begin_asking
from ...nodes.feeds.laying import commands, currencies_differ, misfit, values_from, window_at
from ...nodes.feeds.provider import FeedError
from ...nodes.feeds.providers import PROVIDERS
from ...nodes.feeds.records import Records, request_id
from ...nodes.feeds.spec import FedSeries, Record
from ...nodes.framework.parsing import Refused
from ...nodes.framework.store import Store
from ..model.topology import Topology

_LONGEST_WAIT = 65.0  # seconds, for a limit that counts by the minute


def fed_series(topology: Topology, buses: Collection[str] | None = None) -> list[FedSeries]:
    """Of these buses, or of all."""
    found: list[FedSeries] = []
    for bus, origins in topology.origins.items():
        for name, origin in origins.items():
            if origin.feed is None or (buses is not None and bus not in buses):
                continue
            setting = Setting.parse(name)
            terms = asdict(topology.buses[bus].generators[setting.place].cost) if setting.key == "cost" else {}
            found.append(FedSeries(bus, name, origin.feed, terms))
    return found


def ask_once(records: Records, horizon: Horizon) -> dict[str, Answer]:
    """Each request that is due, or that failed when it was last made. Those that a limit holds back are left out."""
    answers: dict[str, Answer] = {}
    present = horizon.plan_start
    asking: dict[str, Future[Answer]] = {}
    for key, feed in records.feeds.items():
        now = time.time()
        wait = records.allowed_at(key, now) - now
        record = records[key]
        has_the_present = any(start <= present < end for start, end, _ in record.spans)
        is_wanted = record.failures or not has_the_present or records.is_due(key, now, present)
        if not is_wanted or wait > (0 if has_the_present else _LONGEST_WAIT):
            continue
        time.sleep(max(wait, 0.0))
        records.begin(key, time.time())
        asking[key] = begin_asking(feed, window_at(horizon, present), time.time())
    deadline = time.monotonic() + PATIENCE
    for key, future in asking.items():
        answers[key] = NO_ANSWER
        with contextlib.suppress(TimeoutError):
            answers[key] = future.result(max(deadline - time.monotonic(), 0.0))
        records.finish(key, answers[key], present)
    return answers


def why_nothing(series: FedSeries, record: Record) -> str | None:
    """Why a feed's last asking was of no use to a series, if it was not."""
    why = record.error or misfit(series, record.quantity, record.currency)
    if not why and not record.spans:
        why = "its limit of requests is reached"
    return why and f"{series.name} has nothing new from {PROVIDERS[series.feed.provider].title}: {why}"


def with_feeds(topology: Topology, buses: Collection[str] | None, state: Path | None) -> Topology:
    """With its feeds' values, and their records. Raises FeedError for one that has neither values nor a fallback.

    The `state` folder has the last replies, and a feed that is not due is not asked.
    """
    horizon = topology.horizon
    fed = [series for series in fed_series(topology, buses) if series.feed.record is None]
    if horizon is None or not fed:
        return topology
    records = Records((series.feed for series in fed), state and Store(state, durable=True))
    ask_once(records, horizon)
    data = dict(topology.buses)
    origins = {bus: dict(own) for bus, own in topology.origins.items()}
    notes = list(topology.notes)
    for series in fed:
        record = records[request_id(series.feed)]
        values = values_from(series, record, horizon, horizon.interval)
        if not values:
            raise FeedError(f"{why_nothing(series, record)}; to go on without it, give it a `fallback`")
        try:
            for value in commands(series, values, horizon, horizon.interval):
                data[series.bus] = change(data[series.bus], series.setting, value)[0]
        except Refused as error:
            raise ValueError(f"{series.name} cannot take its feed's values: {error}") from None
        notes += _notes(series, record, [value.is_known for value in values], horizon)
        origin = origins[series.bus][series.setting]
        origins[series.bus][series.setting] = origin._replace(feed=replace(series.feed, record=record))
    return dataclasses.replace(topology, buses=data, origins=origins, notes=tuple(notes))


def _notes(series: FedSeries, record: Record, known: Sequence[bool], horizon: Horizon) -> list[str]:
    feed = series.feed
    notes = list(filter(None, [why_nothing(series, record)]))
    if not all(known[: horizon.intervals]):
        when = iso(horizon.begins(horizon.interval + known.index(False)), horizon.zone)
        stand_in = "its fallback" if feed.fallback else "its last day"
        notes.append(f"{series.name}: its feed has nothing for {when}; where it has nothing, {stand_in} stands in")
    if feed.times != 1 and currencies_differ(feed, record.currency):
        rate = f"1 {record.currency} is {feed.times:g} {feed.currency}"
        notes.append(f"{series.name}: `times` was taken to hold the rate of exchange too, so that {rate}")
    return notes
