"""Asking a feed's provider once: its token, each of its requests and their pages, and the check of what comes back."""

import math
import os
import re
import threading
import urllib.parse
from concurrent.futures import Future
from pathlib import Path
from typing import NamedTuple

from ..dispatch.model.generator import LIMIT
from ..dispatch.model.local_time import DAY
from ..dispatch.model.spans import Spans
from ..framework.text import printable
from . import http
from .provider import FeedError, NoData, Request, Sent, Window
from .providers import PROVIDERS
from .spec import Feed

PATIENCE = 3 * http.TIMEOUT  # seconds for all of one asking, even if a host trickles its headers
_MAX_PAGES = 10
_MAX_DAYS = 400  # from a reply's first time to its last


class Answer(NamedTuple):
    """It may have both values and an error, where one of several requests failed."""

    sent: Sent | None = None
    error: str | None = None
    retry_at: float = 0.0
    requests: int = 1  # that were made


NO_ANSWER = Answer(error=f"it did not answer within {PATIENCE:g} s")


def begin_asking(feed: Feed, window: Window, now: float) -> Future[Answer]:
    """On a thread that never holds up its process's end. Whoever waits gives up after PATIENCE."""
    future: Future[Answer] = Future()
    threading.Thread(target=lambda: future.set_result(ask(feed, window, now)), daemon=True).start()
    return future


def ask(feed: Feed, window: Window, now: float) -> Answer:
    """It raises nothing. A provider may echo the token, so that is taken out of any error."""
    try:
        token = read_token(feed)
    except FeedError as error:
        return Answer(error=str(error))
    asking = _Asking(feed, window, now)
    for request in PROVIDERS[feed.provider].requests(feed.keys, token, window):
        asking.follow(request)
        if asking.retry_at:
            break
    # One of several entities may have nothing yet, as tomorrow's has in the morning.
    errors = [error for error in asking.errors if not (asking.sent and isinstance(error, NoData))]
    if not errors and not asking.sent:
        errors.append(NoData())
    why = str(errors[0]) if errors else None
    if why and token:
        for form in (token, urllib.parse.quote(token, safe=""), urllib.parse.quote_plus(token)):
            why = re.sub(re.escape(form), "…", why, flags=re.IGNORECASE)
    return Answer(asking.sent, why and printable(why, 300), asking.retry_at, asking.requests)


def read_token(feed: Feed) -> str | None:
    """Anew for each asking, so that it can be replaced while the site runs. Raises FeedError."""
    # Neither name is shown, since it may be the token itself, written there by mistake.
    if feed.token_file:
        place = "the file that `token_file` names"
        try:
            with Path(feed.token_file).open("rb") as file:
                token = file.read(10_000).decode("utf-8-sig", "replace").strip()
        except OSError as error:
            raise FeedError(f"cannot read {place}, relative to the topology: {error.strerror}") from None
    elif feed.token_env:
        place = "the variable that `token_env` names"
        token = os.environ.get(feed.token_env, "").strip()
    else:
        return None
    if not re.fullmatch(r"[!-~]+", token):
        raise FeedError(f"{place} holds no token; it must hold the token alone, on one line")
    return token


class _Asking:
    def __init__(self, feed: Feed, window: Window, now: float) -> None:
        self._feed = feed
        self._provider = PROVIDERS[feed.provider]
        self._window = window
        self._now = now
        self._base = (feed.url or (self._provider.url or "").format_map(feed.keys).lower()).rstrip("/")
        self.sent: Sent | None = None
        self.errors: list[FeedError] = []
        self.retry_at = 0.0
        self.requests = 0

    def follow(self, request: Request) -> None:
        """The request, and each further page of its reply."""
        url = self._base + request.target
        try:
            for _ in range(_MAX_PAGES):
                page = self._page(url, request)
                self._add(page)
                if page.next_page is None:
                    return
                url = urllib.parse.urljoin(url, page.next_page)
                if _host_of(url) != _host_of(self._base):
                    raise FeedError("its next page is on another host, and was not asked for")
            raise FeedError(f"its reply has more than the limit of {_MAX_PAGES} pages")
        except FeedError as error:
            self.errors.append(error)
            self.retry_at = max(self.retry_at, error.retry_at)
        except (ValueError, ArithmeticError) as error:
            self.errors.append(FeedError(f"its reply is not what was expected ({type(error).__name__})"))

    def _page(self, url: str, request: Request) -> Sent:
        self.requests += 1
        reply, retry_at = http.send(url, request, self._now)
        if reply.status != 200:
            self.retry_at = max(self.retry_at, retry_at)
        return self._provider.parse(reply, self._feed.keys, self._window)

    def _add(self, page: Sent) -> None:
        if not page.spans:
            return
        if self.sent and (self.sent.quantity, self.sent.currency) != (page.quantity, page.currency):
            raise FeedError("its replies are not all in one unit")
        if self.sent:
            page = page._replace(spans=self.sent.spans.over(page.spans))
        _check(page.spans)
        self.sent = page


def _host_of(url: str) -> tuple[str, str]:
    parts = urllib.parse.urlsplit(url)
    return parts.scheme, parts.netloc.lower()


def _check(spans: Spans) -> None:
    if not all(math.isfinite(value) and abs(value) <= LIMIT for value in spans.values):
        raise FeedError("its reply has a value that is out of all range")
    if not 1e8 < spans.start < spans.end < min(1e10, spans.start + _MAX_DAYS * DAY):
        raise FeedError("its reply has a time that is out of all range")
