"""What a site's feeds have sent, and how often they were asked. Feeds that make the same request share one record."""

import hashlib
import logging
from collections.abc import Iterable

import msgspec
from msgspec.structs import replace

from ..dispatch.model.local_time import DAY
from ..dispatch.model.spans import Spans
from ..framework.store import Saved, Store
from .asking import Answer
from .providers import PROVIDERS
from .schedule import allowed_at, is_due
from .spec import Feed, Record

_DAYS_KEPT = 3  # before the last value or the present, whichever is earlier; a stand-in is looked for in them

_log = logging.getLogger("gridfleet.feeds")


def request_id(feed: Feed) -> str:
    request = msgspec.json.encode([feed.keys, feed.url, feed.token_env], order="sorted")
    token_file = (feed.token_file or "").encode(errors="replace")
    return f"feed-{feed.provider}-{hashlib.sha256(request + token_file).hexdigest()[:12]}"


class Records:
    """`feeds` has one feed for each request, by its id."""

    def __init__(self, feeds: Iterable[Feed], store: Store | None) -> None:
        self._store = store
        self.feeds = {request_id(feed): feed for feed in feeds}
        self._records = {
            key: max(self._load(key), feed.record or Record(), key=lambda record: record.asked)
            for key, feed in self.feeds.items()
        }

    def __getitem__(self, key: str) -> Record:
        return self._records[key]

    def is_due(self, key: str, now: float, present: float) -> bool:
        return is_due(PROVIDERS[self.feeds[key].provider], self[key], now, present)

    def allowed_at(self, key: str, now: float) -> float:
        """A provider's limits count all the requests to it."""
        feed = self.feeds[key]
        alike = [other for other, each in self.feeds.items() if (each.provider, each.url) == (feed.provider, feed.url)]
        return allowed_at(PROVIDERS[feed.provider], map(self.__getitem__, alike), now)

    def begin(self, key: str, now: float) -> None:
        """A request is noted before it is made, so that even a process that keeps dying keeps to the limits."""
        record = self[key]
        recent = [each for each in record.requests if now - DAY - 1 < each <= now]
        self._keep(key, replace(record, requests=(*recent, now), failures=record.failures + 1))

    def finish(self, key: str, answer: Answer, present: float) -> None:
        record = self[key]
        requests = record.requests + (record.asked,) * (answer.requests - 1)
        retry_at = min(answer.retry_at, record.asked + 7 * DAY)
        record = replace(record, requests=requests, error=answer.error, retry_at=retry_at)
        if not answer.error:
            record = replace(record, failures=0)
        if sent := answer.sent:
            spans = sent.spans.over(sent.implied)
            if (sent.quantity, sent.currency) == (record.quantity, record.currency):
                spans = spans.over(Spans(record.spans))
            spans = spans.between(min(present, sent.spans.end) - _DAYS_KEPT * DAY, spans.end)
            record = replace(record, spans=tuple(map(tuple, spans)), quantity=sent.quantity, currency=sent.currency)
        self._keep(key, record)

    def _load(self, key: str) -> Record:
        try:
            saved = self._store and self._store.load(key)
            return msgspec.convert(saved.settings, Record) if saved else Record()
        except (ValueError, msgspec.ValidationError, OSError):
            _log.warning("the kept replies of %s cannot be read, so it is asked anew", key)
            return Record()

    def _keep(self, key: str, record: Record) -> None:
        self._records[key] = record
        try:
            if self._store:
                self._store.save(key, Saved(1, msgspec.to_builtins(record), []))
        except OSError as error:
            _log.warning("the replies of %s cannot be kept: %s", key, error.strerror)
