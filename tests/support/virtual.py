"""A simulated fleet that a test can publish into and listen to."""

import json

from gridfleet.broker.virtual import Network
from gridfleet.launch import load
from gridfleet.launch.running.simulation import Simulation
from gridfleet.launch.study.tuning import plan
from gridfleet.nodes.monitor.tracking.report import report
from harness import write


class Virtual(Simulation):
    def __init__(self, grid, name="grid.json"):
        super().__init__(plan(load(write(grid, name) if isinstance(grid, dict) else grid)), Network())
        self.heard = []
        self.broker.subscribe("#", lambda topic, payload, retained: self.heard.append((topic, payload)))
        self.broker.drain()

    def run(self, seconds):
        self.advance(self.clock.time + seconds)
        self.observe()
        return report(self.tracker, None)

    def block(self, *topics):
        """From now on, lose every message on these topics and on no others."""
        broker, lost = self.broker, {f"{self.runtime.fleet}/{topic}".encode() for topic in topics}
        broker._route = lambda topic: ("", []) if topic in lost else type(broker)._route(broker, topic)
        broker._forget_routes()

    def publish(self, topic, payload, retained=False):
        topic = f"{self.runtime.fleet}/{topic}".encode()
        self.broker.deliver(topic, payload if isinstance(payload, bytes) else payload.encode(), retained)
        self.broker.drain()

    def command(self, target, setting, payload, retained=False):
        target = target if "/" in str(target) else f"bus/{target}"
        seen = len(self.heard)
        self.publish(f"{target}/set/{setting}", payload, retained)
        (reply,) = [p for topic, p in self.heard[seen:] if topic.endswith(f"/{target}/reply")]
        return json.loads(reply)


def outputs_of(report):
    return {name: bus["output"] for name, bus in report["buses"].items() if bus["online"]}
