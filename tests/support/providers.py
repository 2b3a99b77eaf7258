"""A provider on loopback, and a site that asks it."""

import http.server
import json
import threading
import urllib.parse
from datetime import datetime

from harness import write


def instant(text):
    return datetime.fromisoformat(text).timestamp()


class Provider:
    """`answer` takes a request, and returns a status, a body and perhaps headers. A body may be a generator."""

    def __init__(self, answer):
        self.answer = answer
        self.requests = []
        provider = self

        class Handler(http.server.BaseHTTPRequestHandler):
            def do_GET(self):
                self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                self.query = dict(urllib.parse.parse_qsl(urllib.parse.urlsplit(self.path).query))
                provider.requests.append(self)
                status, body, *headers = provider.answer(self)
                self.send_response(status)
                for header in dict(*headers).items():
                    self.send_header(*header)
                self.end_headers()
                body = json.dumps(body) if isinstance(body, dict) else body
                try:
                    for chunk in [body] if isinstance(body, str | bytes) else body:
                        self.wfile.write(chunk.encode() if isinstance(chunk, str) else chunk)
                except ConnectionError:
                    pass

            do_POST = do_GET

            def log_message(self, *_):
                pass

        self._server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()


def awattar(first, prices, step=3600):
    """Its reply, with prices in €/MWh from an instant on."""
    starts = ((first + n * step, price) for n, price in enumerate(prices))
    rows = [{"start_timestamp": t * 1000, "end_timestamp": (t + step) * 1000, "marketprice": p} for t, p in starts]
    return {"data": [row | {"unit": "Eur/MWh"} for row in rows]}


def site(buy="0.3 €/kWh", sun=None, name="site.json", **horizon):
    house = {"demand": "1 kW", "connection": {"import": "17 kW", "buy": buy}}
    if sun:
        house["generators"] = [{"max": sun, "cost": {"linear": 0}}]
    horizon = {"step": "1 h", "start": "2031-05-06 00:00", "timezone": "UTC"} | horizon
    return write({"name": "site", "horizon": horizon, "buses": {"house": house}}, name)
