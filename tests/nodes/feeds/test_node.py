"""The node of feeds on a virtual clock, with a bus that only takes its commands."""

import json
from concurrent.futures import Future

import pytest
from gridfleet.broker.virtual import VirtualBroker
from gridfleet.nodes.dispatch.model.horizon import Horizon
from gridfleet.nodes.dispatch.model.spans import Spans
from gridfleet.nodes.feeds.asking import Answer
from gridfleet.nodes.feeds.node import Feeds, FeedsSpec
from gridfleet.nodes.feeds.provider import Sent
from gridfleet.nodes.feeds.spec import FedSeries, Feed
from gridfleet.nodes.framework.clock import VirtualClock
from gridfleet.nodes.framework.context import Runtime
from gridfleet.nodes.framework.store import Store
from providers import instant

START = instant("2031-05-06T10:00Z")
HORIZON = Horizon(3600, 4, 3600, 0, START, "UTC")


class Bench:
    """`answer` takes the time, and gives an Answer, or None for one that never comes."""

    def __init__(self, feeds, answer, folder=None, setting="buy"):
        self.series = [FedSeries(f"b{n}", setting, feed) for n, feed in enumerate(feeds)]
        self.answer, self.folder = answer, folder
        self.clock = VirtualClock()
        self.asked, self.told = [], []
        self.restart()

    def restart(self):
        self.broker = VirtualBroker(self.clock.now)
        self.runtime = Runtime("site", self.broker, self.clock)
        self.runtime.store = self.folder and Store(self.folder, durable=False)
        self.broker.subscribe("site/bus/+/set/#", self.on_command)
        Feeds(FeedsSpec(HORIZON, self.series), self.begin).attach(self.runtime, "feeds")

    def begin(self, feed, window, now):
        self.asked.append((now - START, feed))
        future = Future()
        if answer := self.answer(now):
            future.set_result(answer)
        return future

    def on_command(self, topic, payload, retained):
        command = json.loads(payload)
        self.told.append(command["value"])
        reply = json.dumps({"ok": True, "id": command["id"]}).encode()
        self.broker.deliver(f"{topic.partition('/set/')[0]}/reply".encode(), reply, False)

    def run(self, seconds):
        end = self.clock.time + seconds
        while (due := self.runtime.timers.next_deadline) <= end:
            self.clock.time = max(due, self.clock.time)
            self.runtime.timers.run_due()
            self.broker.drain()
        self.clock.time = end
        assert not self.runtime.errors

    @property
    def times(self):
        return [time for time, _ in self.asked]


@pytest.mark.parametrize(("provider", "most", "seconds"), [("forecast-solar", 12, 3600), ("energy-charts", 2, 60)])
def test_failing_feeds_and_restarts_keep_to_a_providers_limit_and_none_is_starved(provider, most, seconds, tmp_path):
    bench = Bench([Feed(provider, {"n": n}) for n in range(5)], lambda now: Answer(error="down"), tmp_path)
    for _ in range(30):
        bench.run(240)
        bench.restart()
    assert max(sum(first <= each <= first + seconds for each in bench.times) for first in bench.times) == most
    assert min(sum(feed.keys["n"] == n for _, feed in bench.asked) for n in range(5)) >= 3


def test_the_wait_after_a_failure_doubles_and_a_silent_provider_is_a_failure():
    bench = Bench([Feed("awattar", {}, fallback=(300.0,))], lambda now: None)
    bench.run(1000)
    assert bench.times == [0, 60, 180, 420, 900]
    (told,) = bench.told
    assert set(told["values"]) == {None} and set(told["fallback"]) == {300}


def test_prices_are_asked_for_when_they_are_due_and_until_they_come():
    def answer(now):
        hours = 36 if now >= instant("2031-05-06T14:30+02:00") else 12
        return Answer(Sent("price", Spans.even(START, 3600, [100] * hours)))

    bench = Bench([Feed("awattar", {})], answer)
    bench.run(7 * 3600)
    assert [round(time / 1200) for time in bench.times] == [0, 6, 7, 8]  # at noon, 14:00, 14:20 and 14:40
    assert [told["values"].index(None) for told in bench.told] == [12, 34]


def test_new_sun_leaves_the_present_interval_to_its_measurement():
    def answer(now):
        return Answer(Sent("power", Spans.even(START, 3600, [now - START + 1] * 48)))

    bench = Bench([Feed("open-meteo", {})], answer, setting="generator/1/max")
    bench.run(4000)
    assert [instant(told["start"]) - START for told in bench.told] == [0, 7200]
