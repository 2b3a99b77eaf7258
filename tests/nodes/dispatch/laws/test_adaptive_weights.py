"""Trimmed weights: quick through a drift, and harmless otherwise."""

import itertools
import json

import msgspec
import pytest
from days import small_day
from gridfleet.broker.connection import MAX_PAYLOAD
from gridfleet.nodes.dispatch.laws.exact.adaptive_weights import (
    PRICE_RANGE,
    STEPS_PER_SAMPLE,
    AdaptationRates,
    TrimmedWave,
    WeightAdapter,
    reweigh,
)
from gridfleet.nodes.dispatch.laws.exact.horizon.messages import PlanWave
from gridfleet.nodes.dispatch.laws.exact.messages import Anchored, IntervalMessage
from gridfleet.nodes.dispatch.model.horizon import MAX_INTERVALS
from virtual import Virtual


def test_a_new_weight_keeps_the_price_and_the_flow():
    # At a price of 50 and a weight of 1, 6 MW go out. They form their wave under a weight of 1/2, and we go to 2.
    kept = Anchored(56.0)
    heard = reweigh(kept, 44.0, 62.0, ours=0, theirs=-4, used=4)
    assert (kept.value, kept.anchor, heard) == (53, 53, 53)


@pytest.mark.parametrize(("price", "flow", "notches"), [(1, 0, PRICE_RANGE[0]), (0, 1, PRICE_RANGE[1]), (0, 0, 0)])
def test_a_drifting_price_lightens_an_edge_and_a_drifting_flow_weighs_it_down(price, flow, notches):
    trim, kept = WeightAdapter(PRICE_RANGE), TrimmedWave(0.0)
    for n in range(40):
        kept.value = n * (price + flow)
        trim.adapt([(kept, n * (price - flow), 1.0, 0)], AdaptationRates.of(0.06, 0), 1e-9)
    assert abs(trim.notches - notches) <= bool(notches)


def test_trims_come_to_rest_whatever_the_waves_do():
    trim, price, flow, seen = WeightAdapter(PRICE_RANGE), 0.0, 0.0, []
    kept = TrimmedWave(0.0)
    for n in range(20_000):
        price, flow = (price + 1, flow) if n // 30 % 2 else (price, flow + 1)
        kept.value = price + flow
        trim.adapt([(kept, price - flow, 1.0, 0)], AdaptationRates.of(0.06, STEPS_PER_SAMPLE * n), 1e-9)
        seen.append(trim.notches)
    assert len(set(seen[:200])) > 10 and len(set(seen[10_000:])) == 1


def chain():
    """Up to 10 MW cost 10, and the rest 50."""
    units = [{"max": 10, "cost": {"linear": 10}}, {"max": 10, "cost": {"linear": 50}}]
    buses = {"a": {"generators": units}, "b": {"demand": 1}, "c": {"demand": 1}, "d": {"demand": 7}}
    return small_day(buses=buses, edges=[["a", "b"], ["b", "c"], ["c", "d"]])


def last(fleet, edge):
    return json.loads(next(payload for topic, payload in fleet.heard[::-1] if topic.endswith(f"/edge/{edge}")))


def test_a_slight_imbalance_carries_a_price_to_the_next_cost_even_after_a_long_rest():
    fleet = Virtual(chain())
    assert fleet.run(30)["state"] == "settled" and last(fleet, "a/b")["calm"] > 2900
    gain = last(fleet, "a/b")["gain"]
    fleet.command("d", "demand", "[8.01, 7, 7, 7]")
    fleet.run(0.05)
    assert last(fleet, "a/b")["calm"] <= 5
    # With fixed weights, a step adds at most twice the imbalance to the sum of weight × price over the six edge ends.
    fixed = 6 * gain * (50 - 10) / (2 * 0.01)
    plan = fleet.run(0.01 * fixed / 4)["plan"]
    assert plan["buses"]["d"]["lambda"] == pytest.approx([50, 10, 10, 10], rel=1e-3)


@pytest.mark.parametrize("place", range(5, 9))
def test_a_message_with_a_trim_out_of_range_is_dropped(place):
    fleet = Virtual(chain())
    fleet.run(2)
    message = last(fleet, "a/b")
    message["plan"][0] = [10, 1, 0, 0, 0, *(99 * (n == place) for n in range(5, 9))]
    fleet.publish("edge/a/b", json.dumps(message))
    report = fleet.run(1)
    assert (report["state"], report["buses"]["b"]["dropped"], fleet.runtime.errors) == ("settled", 1, 0)


def test_the_longest_plan_fits_a_message():
    long = -1.2345678901234567e-100
    plan = list(itertools.repeat(IntervalMessage(*[long] * 5, -10, -20, -10, -20), MAX_INTERVALS))
    assert len(msgspec.json.encode(PlanWave(long, wave=long, plan=plan, interval=0, step=1))) < MAX_PAYLOAD
