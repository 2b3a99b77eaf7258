"""Each provider's replies, from a server on loopback. The values are those of `tests/inputs/feeds/expected.json`."""

import gzip
import json
import logging
import string
import subprocess
import sys
import threading
from pathlib import Path

import pytest
import reference
from gridfleet.launch import TopologyError, load, save, solve
from gridfleet.launch.cli.fetching import chart, fetch
from gridfleet.nodes.feeds import http
from gridfleet.nodes.feeds.asking import ask
from gridfleet.nodes.feeds.provider import Window
from gridfleet.nodes.feeds.providers.entsoe import ZONES
from gridfleet.nodes.feeds.spec import Feed
from providers import Provider, awattar, instant, site

TOKEN = "s3cret+T0ken/x"
START = instant("2031-05-06T00:00Z")
WINDOW = Window(START, START + 86400, 3600)
SCALES = {"EUR/MWh": 1, "p/kWh": 10, "c/kWh": 10, "EUR/kWh": 1e3, "GBP/kWh": 1e3, "W": 1e-6, "kW": 1e-3}
SCALES["W/m2"] = 5e-3 / 1000 * 0.86  # of 5 kW of panels, less the default losses
ERRORS = {"no_data": "no data", "unauthorized": "refused the token", "rate_limited": "limit of requests"}
PANELS = {"latitude": 50, "longitude": 10, "tilt": 30, "azimuth": 90, "peak": "5 kW"}


@pytest.fixture(autouse=True)
def token(monkeypatch):
    monkeypatch.setenv("FEED_TOKEN", TOKEN)


def check_reply(folder, name, right, capsys):
    def answer(request):
        file = right["next_pages"][0] if "page" in request.query else name
        return right["status"], (folder / file).read_text().replace("https://api.octopus.energy", server.url)

    series = right.get("series")
    is_sun = "latitude" in right["keys"] or "solcast" in name
    with Provider(answer) as server:
        feed = right["keys"] | {"url": server.url, "token_env": "FEED_TOKEN"}
        code = fetch(site(sun=feed) if is_sun else site(feed), start=series and series["start"], json=True)
    out, err = capsys.readouterr()
    if not series:
        assert (code, json.loads(out)) == (1, {})
        assert ERRORS.get(right["error"], right["error"]) in err
        return
    (found,) = json.loads(out).values()
    assert (code, instant(found["start"]), found["step"]) == (0, instant(series["start"]), series["step"])
    assert found["values"] == pytest.approx([value and value * SCALES[series["unit"]] for value in series["values"]])


@pytest.mark.parametrize(("name", "right"), reference.expected("feeds").items(), ids=reference.expected("feeds"))
def test_a_look_alike_of_a_real_reply(name, right, capsys):
    check_reply(reference.INPUTS / "feeds", name, right, capsys)


@pytest.mark.parametrize(
    ("feed", "parts"),
    [
        ({"feed": "awattar", "country": "at"}, ["/v1/marketdata?start=1935705600000&end=1936051200000"]),
        ({"feed": "energy-charts", "zone": "NL"}, ["/price?bzn=NL&start=2031-05-05&end=2031-05-09"]),
        ({"feed": "entsoe", "zone": "de_lu"}, ["in_Domain=10Y1001A1001A82H", "periodStart=203105050000", "s3cret%2B"]),
        ({"feed": "octopus", "tariff": "E-1R-AGILE-24-10-01-C"}, ["/products/AGILE-24-10-01/", "from=2031-05-05T00"]),
        ({"feed": "tibber"}, ["POST /v1-beta/gql", f"Bearer {TOKEN}", "resolution:QUARTER_HOURLY"]),
        ({"feed": "home-assistant", "entity": "sensor.p"}, ["/api/states/sensor.p", f"Bearer {TOKEN}"]),
        ({"feed": "forecast-solar", **PANELS}, ["/s3cret%2BT0ken%2Fx/estimate/50/10/30/-90/5?time=utc"]),
        ({"feed": "open-meteo", **PANELS}, ["azimuth=-90&hourly=global_tilted_irradiance&timeformat=unixtime"]),
    ],
    ids=lambda given: given["feed"] if isinstance(given, dict) else "",
)
def test_each_request_and_that_an_echoed_token_goes_nowhere(feed, parts, capsys, caplog):
    def echo(request):
        said = f"{request.path} {request.headers.get('Authorization')}"
        xml = f"<a><Reason><text>{said.replace('&', ' ')}</text></Reason></a>"
        echoed = {"reason": said, "message": {"text": said}, "errors": [{"message": said}]}
        return 400, xml if feed["feed"] == "entsoe" else echoed

    caplog.set_level(logging.DEBUG)
    with Provider(echo) as server:
        feed = feed | {"url": server.url, "token_env": "FEED_TOKEN"}
        grid = site(sun=feed) if "peak" in feed else site(feed)
        assert fetch(grid) == 1
    (request,) = server.requests
    assert [part for part in parts if part not in f"{request.requestline}{request.headers}{request.body}"] == []
    save(load(grid, feeds=False), "copy.yaml")
    assert "s3cret" not in "".join(capsys.readouterr()) + caplog.text + Path("copy.yaml").read_text()
    feeds = [[each.feed for each in load(file, feeds=False).origins["house"].values()] for file in (grid, "copy.yaml")]
    assert [(each.keys, each.url) for each in feeds[0]] == [(each.keys, each.url) for each in feeds[1]]


def test_a_token_that_is_written_in_place_of_its_file_is_not_shown(capsys):
    assert fetch(site({"feed": "tibber", "url": "http://127.0.0.1:1", "token_file": "s3cret-T0ken"})) == 1
    error = capsys.readouterr().err
    assert "`token_file`" in error and "s3cret" not in error


def test_each_zones_code_has_its_check_character():
    alphabet = string.digits + string.ascii_uppercase + "-"
    for code in ZONES.values():
        total = sum(alphabet.index(each) * (16 - place) for place, each in enumerate(code[:15]))
        assert alphabet[36 - (total - 1) % 37] == code[15], code


def error_of(provider, keys, *reply):
    with Provider(lambda request: reply) as server:
        return ask(Feed(provider, keys, server.url, token_env="FEED_TOKEN"), WINDOW, START).error


def test_a_reply_is_bounded_in_size_once_unpacked():
    packed = gzip.compress(b" " * (http.MAX_REPLY + 1))
    assert "limit of 4 MB" in error_of("awattar", {"country": "de"}, 200, packed, {"Content-Encoding": "gzip"})


def test_a_reply_that_trickles_is_given_up(monkeypatch):
    monkeypatch.setattr(http, "TIMEOUT", 0.1)
    drips = (threading.Event().wait(0.02) or " " for _ in range(200))
    assert "did not answer" in error_of("awattar", {"country": "de"}, 200, drips)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_xml_with_entities_is_refused(encoding):
    xml = '<!DOCTYPE a [<!ENTITY x "No matching data">]><a><Reason><text>&x;</text></Reason></a>'
    assert "document type" in error_of("entsoe", {"zone": "NL"}, 200, xml.encode(encoding))


def test_neither_a_page_nor_a_redirection_leaves_the_host():
    keys = {"tariff": "E-1R-X-C"}
    with Provider(lambda request: (200, {"results": []})) as other:
        assert "another host" in error_of("octopus", keys, 200, {"results": [], "next": other.url})
        assert "not followed" in error_of("octopus", keys, 302, "", {"Location": other.url})
    assert other.requests == []
    assert "limit of 10 pages" in error_of("octopus", keys, 200, {"results": [], "next": "?page=2"})


@pytest.mark.parametrize(
    "body",
    ["", "<html>", "[" * 100_000, {"data": None}, awattar(START, ["7"]), awattar(START, [1e300]), awattar(1e15, [1])],
    ids=range(7),
)
def test_a_reply_that_makes_no_sense_is_an_error(body):
    assert error_of("awattar", {"country": "de"}, 200, body).startswith("its reply")


@pytest.mark.parametrize("header", ["120", "Tue, 06 May 2031 00:02:00 GMT"])
def test_retry_after(header):
    with Provider(lambda request: (429, "", {"Retry-After": header})) as server:
        assert ask(Feed("awattar", {"country": "de"}, server.url), WINDOW, START).retry_at == START + 120


def test_solve_asks_once_for_both_prices_and_a_fallback_fills_the_gaps():
    with Provider(lambda request: (200, awattar(START, [100, None, -50]))) as server:
        feed = {"feed": "awattar", "country": "de", "url": server.url, "fallback": "0.4 €/kWh"}
        grid = json.loads(Path(site(feed | {"times": 1.2, "plus": "0.1 €/kWh"}, intervals=4)).read_text())
        grid["buses"]["house"]["connection"] |= {"sell": feed, "export": 0}
        Path("site.json").write_text(json.dumps(grid))
        assert solve("site.json")["plan"]["cost"] == pytest.approx(0.22 + 0.4 + 0.04 + 0.4)
        assert len(server.requests) == 1
        assert "nothing for 2031-05-06T01:00" in " ".join(load("site.json").notes)


def test_a_dead_feed_is_never_zero_and_the_state_folder_has_its_last_day():
    with Provider(lambda request: (200, awattar(START, range(100, 124)))) as server:
        grid = site({"feed": "awattar", "country": "de", "url": server.url}, intervals=3)
        load(grid, state=Path("state"))
        load(grid, state=Path("state"))
        assert len(server.requests) == 1
        server.answer = lambda request: (503, "")
        later = load(grid, start="2031-05-20 05:00", state=Path("state"))
        assert later.buses["house"].day.outlooks[0].linear[:3] == (105, 106, 107)
        assert "it is unavailable" in " ".join(later.notes)
        with pytest.raises(OSError, match=r"unavailable.*give it a `fallback`"):
            solve(grid)


def test_the_night_before_the_first_sunrise_is_known_to_be_dark():
    body = (reference.INPUTS / "feeds/forecast-solar-two-days.json").read_text()
    with Provider(lambda request: (200, body)) as server:
        sun = {"feed": "forecast-solar", **PANELS, "url": server.url, "fallback": "1 kW"}
        given = load(site(sun=sun, start="2026-12-10 00:00", intervals=48))
    assert given.buses["house"].day.outlooks[0].max[:9] == pytest.approx([0] * 7 + [120e-6, 650e-6])
    assert given.notes == ()


def test_prices_in_another_currency_are_not_added_to_ours():
    with Provider(lambda request: (200, awattar(START, [100] * 24))) as server:
        feed = {"feed": "awattar", "country": "de", "url": server.url, "plus": "0.5 SEK/kWh"}
        with pytest.raises(OSError, match="in EUR, and the other costs in SEK"):
            load(site(feed))
        assert solve(site(feed | {"times": 11}))["plan"]["cost"] == pytest.approx(24 * 1.6)
        with_vat_alone = load(site(feed | {"times": 1.25}, intervals=30))
        assert "1 EUR is 1.25 SEK" in with_vat_alone.notes[-1]


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"buy": {"feed": "awatar"}}, "did you mean 'awattar'"),
        ({"buy": {"feed": "awattar"}}, "needs `country`"),
        ({"buy": {"feed": "awattar", "country": "de/x"}}, "such as de or at"),
        ({"buy": {"feed": "awattar", "country": "de"}, "start": None, "intervals": 2}, "needs a start"),
        ({"buy": {"feed": "tibber"}}, "needs a token"),
        ({"buy": {"feed": "tibber", "token": TOKEN}}, "give `token_file`"),
        ({"buy": {"feed": "tibber", "token_env": TOKEN}}, "name of a variable"),
        ({"buy": {"feed": "tibber", "token_env": "A", "url": "http://me:s3cret@127.0.0.1"}}, "no login"),
        ({"buy": {"feed": "open-meteo", **PANELS}}, "gives a power"),
        ({"sun": {"feed": "open-meteo", **PANELS, "peak": 5}}, "peak needs its unit"),
        ({"sun": {"feed": "open-meteo", **PANELS, "azimuth": -90}}, "180 for south"),
        ({"sun": {"feed": "open-meteo", **PANELS, "fallback": {"learned": 0}}}, "a number, a list or a column"),
    ],
)
def test_a_faulty_feed_is_refused(given, words):
    with pytest.raises(TopologyError) as caught:
        load(site(**given), feeds=False)
    assert words in str(caught.value) and "s3cret" not in str(caught.value)


@pytest.mark.parametrize("key", ["plus", "fallback"])
def test_a_small_price_with_no_unit_beside_a_feed_gets_a_note(key):
    def notes(price):
        return load(site({"feed": "awattar", "country": "de", key: price}), feeds=False).notes

    assert f"{key} of" in notes(0.3)[0] and notes("0.3 €/kWh") == notes(300) == ()


def test_only_a_site_that_asks_a_feed_imports_the_http_client():
    grid = site({"feed": "awattar", "country": "de"})
    loads = f"load('village'); load({grid!r}, feeds=False)"
    code = f"import sys; from gridfleet.launch import load; {loads}; sys.exit('urllib3' in sys.modules)"
    subprocess.run([sys.executable, "-P", "-c", code], check=True)


def test_the_chart_shows_sizes_and_gaps():
    rows = [line.partition("|")[2] for line in chart([4, None, 1, 2.5], 4, "", "", "utf-8")[:4]]
    assert rows == ["█", "█  ▄", "█  █", "█?██"]
