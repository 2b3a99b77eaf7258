"""One request, bounded in size and time. An address may hold a token, so none is ever logged or put in an error."""

import email.utils
import logging
import threading
import time
import urllib.parse
import urllib.request

import msgspec
import urllib3

from .provider import FeedError, Reply, Request

MAX_REPLY = 4 << 20  # bytes, once unpacked
TIMEOUT = 10.0  # seconds for a whole reply

_asking = threading.local()  # `now` is set in a thread while it is in `send`
for _name in ("connection", "connectionpool", "poolmanager", "response", "util.retry"):
    logging.getLogger(f"urllib3.{_name}").addFilter(lambda record: not getattr(_asking, "now", False))


def send(url: str, request: Request, now: float) -> tuple[Reply, float]:
    """The reply, and the instant before which it says not to ask again, or 0. Raises FeedError."""
    headers = {"User-Agent": "gridfleet", "Accept-Encoding": "gzip"}
    body = None
    if request.bearer:
        headers["Authorization"] = f"Bearer {request.bearer}"
    if request.json is not None:
        headers["Content-Type"] = "application/json"
        body = msgspec.json.encode(request.json)
    deadline = time.monotonic() + TIMEOUT
    _asking.now = True
    try:
        with _pool(url) as pool:
            response = pool.urlopen(
                "POST" if body else "GET",
                url,
                redirect=False,
                body=body,
                headers=headers,
                timeout=TIMEOUT,
                retries=False,
                preload_content=False,
            )
            with response:
                return Reply(response.status, _read(response, deadline)), _retry_at(response, now)
    except FeedError:
        raise
    except (urllib3.exceptions.HTTPError, OSError, ValueError) as error:
        raise FeedError(_cause(error)) from None
    finally:
        _asking.now = False


def _pool(url: str) -> urllib3.PoolManager:
    """Through the proxy that HTTPS_PROXY names, if any. A plain address is on the site's own network."""
    parts = urllib.parse.urlsplit(url)
    proxy = urllib.request.getproxies().get("https")
    if proxy and parts.scheme == "https" and not urllib.request.proxy_bypass(parts.hostname or ""):
        return urllib3.ProxyManager(proxy)
    return urllib3.PoolManager()


def _read(response: urllib3.BaseHTTPResponse, deadline: float) -> bytes:
    body = bytearray()
    while chunk := response.read1(65536, decode_content=True):
        body += chunk
        if len(body) > MAX_REPLY:
            raise FeedError(f"its reply is larger than the limit of {MAX_REPLY >> 20} MB")
        if time.monotonic() > deadline:
            raise TimeoutError
    return bytes(body)


def _retry_at(response: urllib3.BaseHTTPResponse, now: float) -> float:
    """`Retry-After` is a number of seconds, or a date."""
    text = response.headers.get("Retry-After", "").strip()
    try:
        return now + int(text) if text.isdigit() else email.utils.parsedate_to_datetime(text).timestamp()
    except (ValueError, OverflowError):
        return 0.0


def _cause(error: Exception) -> str:
    exceptions = urllib3.exceptions
    if isinstance(error, exceptions.NameResolutionError):
        return "its host was not found"
    if isinstance(error, exceptions.NewConnectionError | exceptions.ProxyError):
        return "it cannot be reached"
    if isinstance(error, exceptions.TimeoutError | TimeoutError):
        return f"it did not answer within {TIMEOUT:g} s"
    if isinstance(error, exceptions.SSLError):
        return "no secure connection could be made; check this host's clock and certificates"
    return "its reply broke off, or is not HTTP"
