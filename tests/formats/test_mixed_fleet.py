"""Buses of each release and of today, in one fleet."""

import pytest
from days import small_day
from harness import Client, cli, kinds, report_of, wait_for, write
from lossy import radial
from oracle import changed, ring
from releases import FIRST, WITH_LINES_AND_DAYS, WITH_SITES, released

pytestmark = pytest.mark.slow


def start_halves(processes, url, grid, old, old_half, new_half):
    return [
        processes.start("up", write(grid), "--broker", url, "--only", half, env=env)
        for half, env in ((old_half, old), (new_half, None))
    ]


def settled_report(url, grid, env):
    """What `status` of that version says, once it is that the whole fleet has settled."""

    def settled():
        report = report_of("status", "--broker", url, "--fleet", grid["name"], env=env)
        whole = [len(island["buses"]) for island in report["islands"]] == [len(grid["buses"])]
        return whole and report["state"] == "settled" and report

    report = wait_for(settled, "the fleet to settle")
    assert not any(bus["dropped"] for bus in report["buses"].values())
    return report


@pytest.mark.parametrize(
    ("commit", "law"), [(FIRST, "exact"), (FIRST, "lee-shim"), *((WITH_LINES_AND_DAYS, x) for x in ("exact", "bids"))]
)
def test_half_a_fleet_of_each_settles_together(processes, nats, commit, law):
    url, grid, old = str(nats.listener.address), ring(law), released(commit)
    halves = start_halves(processes, url, grid, old, "1,3,4", "2,5,6")
    spy = processes.spy(url)
    spy.await_dispatch(grid)
    where = "--broker", url, "--fleet", "ring"
    cli("set", 2, "demand", 60, *where, env=old)
    cli("set", 4, "demand", 5, *where)
    spy.await_dispatch(changed(grid, d2=60, d4=5), 1e-4)
    for env in (old, None):
        settled_report(url, grid, env)
    assert not any("warning" in half.text for half in halves)


# a's 60 MW at 10 fill its line to c, and b makes the other 30 at 20.
TRIANGLE = {
    "name": "triangle",
    "buses": {
        "a": {"generators": [{"max": 200, "cost": {"linear": 10}}]},
        "b": {"generators": [{"max": 200, "cost": {"linear": 20}}]},
        "c": {"demand": 90},
    },
    "lines": [{"from": a, "to": b, "reactance": 0.1, "limit": 50} for a, b in ("ab", "ac", "bc")],
}


@pytest.mark.parametrize(
    ("grid", "old_half", "new_half", "cost"),
    [(TRIANGLE, "a", "b,c", 1200), (small_day(), "grid", "home", 450), (small_day(), "home", "grid", 450)],
    ids=["lines", "a new battery", "an old battery"],
)
def test_they_keep_within_lines_and_plan_a_day_together(processes, nats, grid, old_half, new_half, cost):
    url, old = str(nats.listener.address), released(WITH_LINES_AND_DAYS)
    halves = start_halves(processes, url, grid, old, old_half, new_half)
    for half in halves:
        half.expect("is up")
    for env in (old, None):
        report = settled_report(url, grid, env)
        assert report.get("plan", report)["cost"] == pytest.approx(cost, rel=1e-4)
    assert not any("warning" in half.text for half in halves)


def test_a_released_bus_in_a_fleet_with_losses_is_named_and_the_fleet_does_not_settle(processes, nats):
    url = str(nats.listener.address)
    lossless = radial(network="dc", lines=[{"from": "plant", "to": "town", "reactance": 0.2}])
    old = released(WITH_LINES_AND_DAYS)
    processes.start("up", write(lossless, "old.json"), "--broker", url, "--only", "town", env=old).expect("is up")
    report = report_of(
        "up", write(radial()), "--broker", url, "--only", "plant", "--until-settled", "--duration", 8, code=4
    )
    assert report["summary"].startswith("Settling: bus town does not count the lines' losses")
    assert "mixed" in kinds(report) and "settled" not in kinds(report)


# The first hour is cheap, so it buys 1 MWh for the demand, 2 for the load and 1 for the battery, which wears by 2.
SITE = {
    "name": "site",
    "period": 0.02,
    "horizon": {"step": "1 h", "intervals": 2, "start": "2031-05-06T22:00", "timezone": "UTC"},
    "agreement": True,
    "buses": {
        "meter": {"connection": {"import": 10, "export": 0, "buy": [10, 50]}},
        "town": {
            "demand": 1,
            "batteries": [{"power": 2, "energy": 4, "initial": 0, "wear": 2}],
            "deferrable": [{"energy": 2, "power": 2, "from": "22:00", "by": "00:00"}],
        },
    },
    "edges": [["meter", "town"]],
}


@pytest.mark.parametrize(("old_half", "new_half"), [("meter", "town"), ("town", "meter")])
def test_they_agree_on_a_dated_site_together(processes, nats, old_half, new_half):
    url, old = str(nats.listener.address), released(WITH_SITES)
    halves = start_halves(processes, url, SITE, old, old_half, new_half)
    for half in halves:
        half.expect("agreed")
    for env in (old, None):
        report = settled_report(url, SITE, env)
        assert report["plan"]["cost"] == pytest.approx(4 * 10 + 2, rel=2e-3)
        assert [bus["setpoint"]["mode"] for bus in report["buses"].values()] == ["agreed"] * 2
    assert not any("warning" in half.text for half in halves)


def test_they_count_the_lines_losses_together(processes, nats):
    url, old, grid = str(nats.listener.address), released(WITH_SITES), radial()
    for half in start_halves(processes, url, grid, old, "plant", "town"):
        half.expect("is up")
    for env in (old, None):
        assert settled_report(url, grid, env)["line_losses"] == pytest.approx(10, rel=1e-3)


ROBOT = """
from gridfleet.nodes import Node

class Robot(Node):
    def start(self):
        other = {"r1": "r2", "r2": "r1"}[self.name]
        served = self.create_publisher(f"{self.name}/served")
        answers = self.create_publisher(f"{self.name}/answer")
        self.create_service(f"{self.name}/double", lambda n: served.publish(n) or 2 * n, int)
        self.create_subscription(
            f"{self.name}/ask",
            lambda asked: self.request(f"{other}/double", asked.data, lambda reply: answers.publish(reply.value)),
        )
        ready = self.create_publisher(f"{self.name}/ready")
        self.create_timer(0.1, lambda: ready.publish(True))
"""


def test_they_call_each_others_services_with_a_slash_in_the_name(processes, nats):
    url = str(nats.listener.address)
    write(ROBOT, "robot.py")
    client = Client(url, "lab/#")
    for name, env in (("r1", released(WITH_SITES)), ("r2", None)):
        lab = {"name": "lab", "nodes": [{"name": name, "class": "robot.py:Robot"}]}
        processes.start("up", write(lab, f"{name}.json"), "--broker", url, env=env)
    wait_for(lambda: {"lab/r1/ready", "lab/r2/ready"} <= client.latest.keys())
    for name, number in (("r1", 3), ("r2", 4)):
        cli("pub", f"{name}/ask", number, "--broker", url, "--fleet", "lab")
    wait_for(lambda: {("lab/r1/answer", b"6"), ("lab/r2/answer", b"8")} <= set(client.messages))
    client.close()
    served = [message for message in client.messages if message[0].endswith("/served")]
    assert sorted(served) == [("lab/r1/served", b"4"), ("lab/r2/served", b"3")]
