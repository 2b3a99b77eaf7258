"""Feeds and tables under a running fleet: a week in virtual time, and real processes by the real clock."""

import json
import math
import time
from concurrent.futures import Future
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest
from gridfleet.broker.virtual import Network
from gridfleet.launch import load
from gridfleet.launch.files.fetching import fed_series
from gridfleet.launch.running import simulation
from gridfleet.launch.study.tuning import plan
from gridfleet.nodes.feeds.asking import ask
from gridfleet.nodes.feeds.node import Feeds, FeedsSpec
from gridfleet.nodes.framework.context import Runtime
from gridfleet.nodes.framework.store import Store
from harness import alive, cli, wait_for, write
from providers import Provider, awattar, instant, site

BERLIN = ZoneInfo("Europe/Berlin")
HOUR = 3600
BEGIN = instant("2031-10-22T00:00+02:00")  # the clocks go back on the 26th
END = instant("2031-10-29T00:00+01:00")
OUTAGE = instant("2031-10-23T12:00+02:00"), instant("2031-10-24T09:00+02:00")
THROTTLED = instant("2031-10-25T13:00+02:00"), instant("2031-10-25T18:00+02:00")
RESTART = instant("2031-10-24T03:10+02:00")  # in the outage, with the day's prices still missing


def true_price(hour):
    return 50 + hour // HOUR * 37 % 101


def true_sun(hour):
    """The Wh of the hour that begins at an instant, which differ from day to day."""
    return round(max(math.cos((hour / HOUR % 24 - 11) / 3), 0) * (900 + hour // 86400 % 7 * 100)) * (
        6 <= hour / HOUR % 24 < 16
    )


class Week:
    """Two providers, and a site that asks them, all on one virtual clock."""

    def __init__(self, monkeypatch):
        self.began = BEGIN
        self.fleet = None
        self.asked = {"prices": [], "sun": []}
        self.agreed = {}  # by the instant at which an interval begins: its price and its sun
        self.stale = []
        for module in ("launch.files.topology.starting", "launch.files.fetching"):
            monkeypatch.setattr(f"gridfleet.{module}.time", self)
        monkeypatch.setattr(simulation, "Runtime", self.runtime)

    monotonic = staticmethod(time.monotonic)

    def sleep(self, seconds):
        assert seconds == 0

    def time(self):
        return self.began + (self.fleet.clock.time if self.fleet else 0)

    @staticmethod
    def runtime(*arguments):
        runtime = Runtime(*arguments)
        runtime.store = Store(Path("state"), durable=False)
        return runtime

    def answer(self, request):
        now = self.time()
        kind = "sun" if "estimate" in request.path else "prices"
        self.asked[kind].append(now)
        if OUTAGE[0] <= now < OUTAGE[1]:
            return 503, "<html>"
        if THROTTLED[0] <= now < THROTTLED[1]:
            return 429, "", {"Retry-After": str(2 * HOUR)}
        local = datetime.fromtimestamp(now, BERLIN)
        midnight = local.replace(hour=0, minute=0, second=0, microsecond=0)
        if kind == "prices":
            end = (midnight + timedelta(days=1 + (local.hour >= 14))).timestamp()
            first = int(request.query["start"]) // 1000
            return 200, awattar(first, map(true_price, range(first, int(end), HOUR)))
        today = int(midnight.timestamp() + 12 * HOUR) // 86400 * 86400
        hours = [today + day * 86400 + hour * HOUR for day in (0, 1) for hour in range(5, 16)]
        energies = {datetime.fromtimestamp(hour + HOUR, UTC).isoformat(): true_sun(hour) for hour in hours}
        return 200, {"result": {"watt_hours_period": energies}}

    @staticmethod
    def ask_at_once(*arguments):
        future = Future()
        future.set_result(ask(*arguments))
        return future

    def run(self, grid, begin, end):
        self.began = begin
        self.fleet = None
        topology = load(grid, state=Path("state"))
        self.fleet = fleet = simulation.Simulation(plan(topology), Network())
        fleet.runtime.instance = f"run-{begin}"  # or its commands would pass for repeats of the last run's
        Feeds(FeedsSpec(topology.horizon, fed_series(topology)), self.ask_at_once).attach(fleet.runtime, "feeds")
        fleet.broker.subscribe("site/bus/house/setpoint", self.on_setpoint)
        fleet.advance(end - begin - 1, skip=True)
        assert fleet.runtime.errors == 0
        self.stale += [event.text for event in fleet.tracker.events if event.kind == "stale"]

    def on_setpoint(self, topic, payload, retained):
        if json.loads(payload)["mode"] == "agreed":
            panels, bought, _ = self.fleet.nodes[0].data.generators
            self.agreed[self.time() // HOUR * HOUR] = bought.cost.linear, panels.max * 1e6


def most_within(seconds, instants):
    return max(sum(first <= each <= first + seconds for each in instants) for first in instants)


@pytest.mark.slow
def test_a_week_across_a_change_of_the_clocks_with_an_outage_429s_and_a_restart(monkeypatch):
    week = Week(monkeypatch)
    with Provider(week.answer) as server:
        sun = {"feed": "forecast-solar", "url": server.url, "latitude": 50, "longitude": 10, "tilt": 30}
        house = {
            "demand": "1 kW",
            "generators": [{"max": sun | {"azimuth": 180, "peak": "2 kW"}}],
            "connection": {"import": "9 kW", "buy": {"feed": "awattar", "country": "de", "url": server.url}},
        }
        buses = {"house": house, "shed": {"batteries": [{"power": "1 kW", "energy": "3 kWh", "wear": 5}]}}
        horizon = {"step": "1 h", "start": "now", "timezone": "Europe/Berlin", "intervals": 12}
        grid = write(
            {"name": "site", "agreement": True, "horizon": horizon, "buses": buses, "edges": [["house", "shed"]]}
        )
        week.run(grid, BEGIN, RESTART)
        week.run(grid, RESTART, END)

    assert sorted(week.agreed) == list(range(int(BEGIN), int(END), HOUR)) and len(week.agreed) == 169
    for hour, (price, sun) in week.agreed.items():
        was_missing = instant("2031-10-24T00:00+02:00") <= hour < OUTAGE[1]
        assert price == true_price(int(hour) - 86400 * was_missing), datetime.fromtimestamp(hour, BERLIN)
        assert sun == pytest.approx(true_sun(int(hour)), abs=1e-6), datetime.fromtimestamp(hour, BERLIN)
    assert any("ends at 2031-10-24T00:00:00+02:00 for buy" in text for text in week.stale)
    assert most_within(86400, week.asked["prices"]) <= 100 and most_within(HOUR, week.asked["sun"]) <= 12
    for asked in week.asked.values():
        refused = [each for each in asked if THROTTLED[0] <= each < THROTTLED[1]]
        assert refused and not any(first < each < first + 2 * HOUR for first in refused for each in asked)
    for day in (22, 26, 27, 28):  # tomorrow's prices are asked for within minutes of being due
        due = datetime(2031, 10, day, 14, tzinfo=BERLIN).timestamp()
        assert any(due <= each < due + 25 * 60 for each in week.asked["prices"])


def await_price(spy, price):
    def house():
        return spy.states().get("house", {})

    wait_for(lambda: house().get("lambda") == pytest.approx(price, abs=0.1), lambda: f"{price} in {house()}")


@pytest.mark.slow
@pytest.mark.parametrize("command", ["up", "node"])
def test_a_feed_that_was_dead_at_the_start_is_heard_from_its_own_process(command, processes, monkeypatch):
    monkeypatch.setenv("FEED_TOKEN", "s3cret")
    first = time.time() // HOUR * HOUR - HOUR
    rows = [[datetime.fromtimestamp(first + n * HOUR, UTC).isoformat() for n in (m, m + 1)] for m in range(6)]
    rates = [{"start": start, "end": end, "value_inc_vat": 0.25} for start, end in rows]
    with Provider(lambda request: (503, "")) as server:
        feed = {"feed": "home-assistant", "url": server.url, "entity": "event.rates", "token_env": "FEED_TOKEN"}
        grid = site(feed | {"fallback": "0.4 £/kWh"}, start="now", intervals=3)
        if command == "up":
            running = processes.start("up", grid, "--port", 0, "--state", "state", "--record", "run.mcap")
            spy = processes.spy(running.url, "site")
        else:
            cli("split", grid, "fleet")
            url = processes.start("broker", "--port", 0, "--accounts", "fleet").url
            login = "--credentials", "fleet/credentials/bus-house.json"
            running = processes.start("node", "fleet/house.yaml", "--broker", url, "--state", "state", *login)
            observer = json.loads(Path("fleet/credentials/observer.json").read_text())
            spy = processes.spy(url, "site", login=observer)
        await_price(spy, 400)
        feeds = running.child("node-feeds-house")
        server.answer = lambda request: (200, {"state": "", "attributes": {"rates": rates}})
        (file,) = Path("state").glob("feed-*.json")
        saved = json.loads(file.read_text())
        saved["settings"] |= {"requests": [time.time() + 2 * HOUR]}  # as after a step of the clock, so it is due
        file.write_text(json.dumps(saved))
        feeds.kill()
        await_price(spy, 250)
        running.stop()
    assert server.requests[-1].headers["Authorization"] == "Bearer s3cret"
    written = b"".join(path.read_bytes() for path in Path().rglob("*") if path.is_file())
    assert b"s3cret" not in written and "s3cret" not in running.text


@pytest.mark.slow
def test_node_rereads_its_table_and_keeps_today_when_it_holds_only_later_rows(processes, nats):
    def tariff(first, prices):
        rows = (f"{datetime.fromtimestamp(first + n * HOUR, UTC).isoformat()},{p}\n" for n, p in enumerate(prices))
        Path("tariff.csv").write_text("time,price\n" + "".join(rows))

    hour = time.time() // HOUR * HOUR
    tariff(hour, [100] * 3)
    url = str(nats.listener.address)
    grid = site({"column": "price"}, start="now", intervals=6, forecast="tariff.csv")
    node = processes.start("node", grid, "--broker", url)
    spy = processes.spy(url, "site")
    statuses = processes.client(url, "site/bus/house/status")
    await_price(spy, 100)
    watcher = node.child("node-tables-house")
    tariff(hour, [200] * 3)
    await_price(spy, 200)
    tariff(hour + 3 * HOUR, [300] * 3)

    def planned():
        return json.loads(statuses.messages[-1][1])["day"]["outlooks"][0]["linear"]

    wait_for(lambda: 300 in planned(), planned)
    assert planned()[:2] == [200, 200]
    node.stop()
    wait_for(lambda: not alive(watcher), "the watcher's end")


@pytest.mark.slow
def test_up_only_asks_no_feed_of_a_bus_that_runs_elsewhere(processes):
    with Provider(lambda request: (200, awattar(time.time() // HOUR * HOUR, [100] * 9))) as server:
        feeds = {"house": {"feed": "awattar", "country": "de"}, "shed": {"feed": "tibber", "token_file": "elsewhere"}}
        buses = {name: {"connection": {"buy": feed | {"url": server.url}}} for name, feed in feeds.items()}
        horizon = {"step": "1 h", "start": "now", "intervals": 3}
        grid = write({"name": "site", "horizon": horizon, "buses": buses, "edges": [["house", "shed"]]})
        running = processes.start("up", grid, "--port", 0, "--only", "house")
        spy = processes.spy(running.url, "site")
        wait_for(lambda: "house" in spy.states(), "the house's state")
        running.stop()
    assert {request.command for request in server.requests} == {"GET"}
