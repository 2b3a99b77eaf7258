"""`topics`, `pub` and `call` on a running fleet, and the topics of a service."""

import json
from pathlib import Path

import pytest
from gridfleet.nodes import Node
from harness import Client, cli, report_of, wait_for
from oracle import ring
from virtual import Virtual

ROBOT = """
from gridfleet.nodes import Node, Refused

class Robot(Node):
    def start(self):
        self.total = 0.0
        self.create_service("r1/add", self.add, float)
        self.create_subscription("r1/drive", lambda message: self.add(message.data), float)
        pose = self.create_publisher("r1/pose")
        self.create_timer(0.1, lambda: pose.publish(self.total))

    def add(self, amount):
        if amount == 13:
            raise Refused("unlucky")
        self.total += amount
        return {"total": self.total}
"""


@pytest.fixture
def robot(processes):
    Path("robot.py").write_text(ROBOT)
    Path("lab.yaml").write_text("nodes: [{class: 'robot.py:Robot'}]")
    client = Client(processes.start("up", "lab.yaml", "--port", 0).url, "#")
    wait_for(lambda: "lab/r1/pose" in client.latest)
    yield client
    client.close()


@pytest.mark.slow
def test_a_message_and_a_call_reach_a_node(robot):
    assert cli("pub", "r1/drive", "-2", "--count", 3, "--rate", 50).stdout == "published on lab/r1/drive\n"
    assert json.loads(cli("call", "r1/add", "10").stdout) == {"total": 4.0}
    assert "unlucky" in cli("call", "r1/add", "13", code=2).stderr
    assert "not valid JSON" in cli("call", "r1/add", "{oops", code=2).stderr
    assert "no service 'r1/sub'" in cli("call", "r1/sub", "--timeout", 0.2, code=1).stderr
    assert "+ and # are for subscriptions" in cli("pub", "r1/+", "1", code=2).stderr


@pytest.mark.slow
def test_topics_lists_those_in_use_and_those_retained(robot):
    assert "not JSON" in cli("pub", "lab/r1/name", "Robby", "--retain").stderr
    assert not cli("pub", "/charger/mode", "OFF").stderr
    wait_for(lambda: ("charger/mode", b"OFF") in robot.messages)
    assert {"lab/r1/name", "lab/r1/pose"} <= set(cli("topics").stdout.split())
    found = report_of("topics", "r1/#")["topics"]
    assert list(found) == ["lab/r1/name", "lab/r1/pose"]
    assert found["lab/r1/name"] == {"rate": 0, "retained": True} and found["lab/r1/pose"]["rate"] > 0


def replies(fleet):
    return [(topic, json.loads(payload).get("value")) for topic, payload in fleet.heard if topic.endswith("/reply")]


@pytest.mark.parametrize("topic", ["service/r1/reset", "service/r1%2Freset"])
def test_a_service_with_a_slash_answers_on_its_levels_and_where_earlier_releases_ask(topic):
    fleet, node = Virtual(ring()), Node()
    node.attach(fleet.runtime, "n")
    node.create_service("r1/reset", lambda value: value + 1, int)
    for value in (1, 2):
        fleet.publish(topic, json.dumps({"value": value, "id": "the same"}))
    assert replies(fleet) == [(f"ring/{topic}/reply", 2), (f"ring/{topic}/reply", 3)]


def test_a_request_is_served_once_and_reaches_a_service_of_an_earlier_release():
    fleet, node, served, answers = Virtual(ring()), Node(), [], []
    node.attach(fleet.runtime, "n")
    for name in ("r1", "r1/reset", "r1/reply", "/r1"):
        node.create_service(name, lambda value, name=name: served.append(name))
    old = node.create_publisher("service/r2%2Freset/reply")
    node.create_subscription("service/r2%2Freset", lambda asked: old.publish({"ok": True, "id": asked.data["id"]}))
    for name in ("r1", "r1/reset", "r1/reply", "/r1", "r2/reset"):
        node.request(name, None, answers.append)
    fleet.run(3)
    assert served == ["r1", "r1/reset", "r1/reply", "/r1"] and [answer.ok for answer in answers] == [True] * 5
