"""Seeded random faults against agreeing buses in virtual time, with every agreement judged by a power flow.

The judge uses none of gridfleet's mathematics. It reads what each bus proposed, so that it can also judge a round
whose verdict reached only some of its buses.

    python tests/support/chaos.py --faults 10000
"""

import argparse
import copy
import heapq
import json
import logging
import random
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from gridfleet.broker.virtual import VirtualBroker, _Outlet
from gridfleet.launch import load
from gridfleet.launch.running.assignment import bus_guest
from gridfleet.launch.study.tuning import plan
from gridfleet.nodes.framework.clock import VirtualClock
from gridfleet.nodes.framework.context import Runtime
from gridfleet.nodes.framework.store import Store

PERIOD, TOLERANCE = 0.1, 1e-3
FAULTS = "network", "restart", "kill the root", "leave", "cut", "one way", "partition", "demand", "period", "heal"


def random_fleet(rng):
    """Most buses could carry their own demand, so that parts of a broken grid can still agree."""
    count, kind = rng.randint(3, 7), rng.choice(["exact", "lines", "lines", "bids", "lee-shim", "day"])
    edges = {(rng.randrange(n), n) for n in range(1, count)}
    edges |= {tuple(sorted(rng.sample(range(count), 2))) for _ in range(rng.randrange(count))}
    buses = {}
    for n in range(count):
        unit = {"max": rng.uniform(60, 90), "cost": {"linear": rng.uniform(5, 30), "quadratic": rng.uniform(0.1, 0.3)}}
        buses[str(n)] = {"demand": rng.uniform(5, 30), "generators": [unit] * (n == 0 or rng.random() < 0.8)}
    grid = {"name": "chaos", "period": PERIOD, "agreement": True, "buses": buses}
    grid["edges"] = [[str(a), str(b)] for a, b in sorted(edges)]
    if kind == "lines":
        grid["lines"] = [
            {"from": a, "to": b, "reactance": rng.uniform(0.05, 0.3), "limit": rng.uniform(8, 40)}
            for a, b in grid["edges"]
        ]
    elif kind == "day":
        grid["horizon"] = {"step": "1 h", "intervals": 3, "pace": 25}
        for bus in buses.values():
            bus["demand"] = [bus["demand"] * rng.uniform(0.6, 1.4) for _ in range(3)]
        buses["1"]["batteries"] = [{"power": 5, "energy": 10, "round_trip_efficiency": 0.9}]
    elif kind != "exact":
        grid["law"] = {"name": kind, "gain": 0.3} if kind == "lee-shim" else kind
    return grid


class Unreliable(VirtualBroker):
    """Between buses it loses and delays messages, which may overtake each other, and it blocks some directions."""

    def __init__(self, now, rng):
        super().__init__(now)
        self.rng, self.loss, self.delay, self.blocked = rng, 0.0, 0.0, set()

    def sender(self, topic, qos=0, retain=False):
        _, kind, *ends = topic.split("/")
        if kind not in ("edge", "round"):
            return super().sender(topic, qos, retain)
        outlet = _Outlet(topic, self._ready)

        def send(payload):
            if tuple(ends) not in self.blocked and self.rng.random() >= self.loss:
                arrival = round(self._now() + self.delay * self.rng.random() ** 3, 9)
                heapq.heappush(self._delayed, (arrival, next(self._order), outlet, payload))

        return send


class Chaos:
    def __init__(self, seed, folder):
        self.rng = rng = random.Random(seed)
        self.grid = random_fleet(rng)
        (folder / "grid.json").write_text(json.dumps(self.grid))
        self.planned = plan(load(folder / "grid.json"))
        self.clock = VirtualClock()
        self.broker = Unreliable(self.clock.now, rng)
        self.runtime = Runtime("chaos", self.broker, self.clock)
        self.runtime.store = Store(folder / "state", durable=False) if rng.random() < 0.7 else None
        self.nodes, self.starts, self.undo = {}, [], []
        self.opened = set()  # edges that have ever been opened on purpose
        self.proposals = {}  # by round: what each start of a bus reported in it
        self.judged = {}  # by round: the proposals that it covers
        self.setpoints = []
        self.broker.subscribe("chaos/bus/+/setpoint", lambda topic, payload, _: self.setpoints.append((topic, payload)))
        for name in rng.sample(list(self.grid["buses"]), len(self.grid["buses"])):
            self.start(name)
            self.run(rng.choice([0, 0, 6]))

    def start(self, name):
        self.runtime.instance = f"start {len(self.starts)} {self.rng.random()}"
        self.nodes[name] = node = bus_guest(self.planned.assignment(name)).node
        node.attach(self.runtime, name)
        self.starts.append(node)

    def kill(self, name):
        context = self.nodes.pop(name).context
        context.running = False
        while context.cleanups:
            context.cleanups.popitem()[1]()

    def command(self, name, setting, value):
        self.broker.deliver(f"chaos/bus/{name}/set/{setting}".encode(), json.dumps(value).encode(), False)

    def run(self, seconds):
        end, timers = self.clock.time + seconds, self.runtime.timers
        while (instant := min(timers.next_deadline, self.broker.next_arrival)) <= end:
            self.clock.time = max(instant, self.clock.time)
            self.broker.drain()
            timers.run_due()
            self.broker.drain()
            self.check()
        self.clock.time = end

    def inflict(self, fault):
        rng, blocked = self.rng, self.broker.blocked
        name, edge = rng.choice(list(self.nodes)), tuple(rng.sample(rng.choice(self.grid["edges"]), 2))
        if fault == "network":
            self.broker.loss, self.broker.delay = rng.choice([0, 0.1, 0.4]), rng.choice([0, 3, 12]) * PERIOD
        elif fault in ("restart", "kill the root") and len(self.nodes) > 1:
            if fault == "kill the root":
                name = min(self.nodes, key=lambda name: self.nodes[name].rounds.tree.token)
            self.kill(name)
            self.run(rng.choice([0, 0.3]))
            self.start(name) if fault == "restart" else self.undo.append(lambda: self.start(name))
        elif fault == "leave":
            self.opened |= {frozenset(edge) for edge in self.grid["edges"] if name in edge}
            self.command(name, "online", False)
            self.undo.append(lambda: self.command(name, "online", True))
        elif fault == "cut":
            self.opened.add(frozenset(edge))
            self.command(edge[0], f"link/{edge[1]}", False)
            self.undo.append(lambda: self.command(edge[0], f"link/{edge[1]}", True))
        elif fault in ("one way", "partition"):
            side = {name for name in self.grid["buses"] if rng.random() < 0.5}
            crossing = {(a, b) for a in self.grid["buses"] for b in self.grid["buses"] if (a in side) != (b in side)}
            blocked |= {edge} if fault == "one way" else crossing
            self.undo.append(blocked.clear)
        elif fault == "demand":
            self.command(name, "demand", f"{rng.uniform(-25, 25):+.3f}%")
        elif fault == "period" and self.planned.topology.law.name != "lee-shim":
            self.command(name, "period", PERIOD * rng.choice([0.5, 1, 3]))
        while self.undo and (fault == "heal" or len(self.undo) > 2):
            self.undo.pop(0)()
        self.run(rng.choice([0.1, 0.5, 3, 8, 15]))

    def recovers(self):
        """With every fault undone, whether all the buses come to follow one new agreement."""
        self.broker.loss = self.broker.delay = 0
        for name in self.grid["buses"].keys() - self.nodes.keys():
            self.start(name)
        self.broker.blocked.clear()
        for name, node in self.nodes.items():
            self.command(name, "online", True)
            for other in node.data.cut:
                self.command(name, f"link/{other}", True)
            spare = self.grid["buses"][name]["generators"] or "lines" not in self.grid
            self.command(name, "demand", [10 * bool(spare)] * 3 if node.data.day else 5 * bool(spare))
        known = set(self.judged)
        for _ in range(300):
            self.run(1)
            if any(len(self.judged[number]) == len(self.nodes) for number in self.judged.keys() - known):
                return True
        return False

    def check(self):
        assert not self.runtime.errors
        for name, node in self.nodes.items():
            for past in node.rounds._rounds:
                reports, start = self.proposals.setdefault(past.number, {}), (name, node.rounds.tree.token)
                if past.summed_at is not None and start not in reports:
                    reports[start] = copy.copy(past)  # a bus that leaves forgets which edges it counted
        for topic, payload in self.setpoints:
            name, setpoint = topic.split("/")[2], json.loads(payload)
            if setpoint["mode"] == "agreed":
                number = setpoint["round"]
                if number not in self.judged:
                    self.judged[number] = self.judge(number)
                plan = self.judged[number].get(name)
                assert plan, f"bus {name} follows round {number}, which does not cover it"
                followed = setpoint["outputs"] + setpoint["batteries"]
                assert setpoint.get("cut") or any(np.allclose(followed, plan.devices(t)) for t in range(len(plan.net)))
        self.setpoints.clear()

    def judge(self, number):
        """Walk from the round's root along the edges that it counted, and check all that this covers."""
        reports = self.proposals[number]
        queue = [key for key, past in reports.items() if past.origin == key[1]]
        for name, token in queue:
            assert (name, token) in reports, f"round {number} was agreed before bus {name} had reported"
            queue += [key for key in reports[name, token].partners.items() if key not in queue]
        rounds = {name: reports[name, token] for name, token in queue}
        assert len(rounds) == len(queue), "it covers two starts of one bus"
        for name, past in rounds.items():
            for other in {b for edge in self.grid["edges"] if name in edge for b in edge} - rounds.keys():
                assert past.held.get(other) or {name, other} in self.opened, f"bus {other} was left out"
        if next(iter(rounds.values())).renewal:
            (basis,) = {past.standing.basis for past in rounds.values()}
            assert all(past.standing.plan is self.judged[basis][name] for name, past in rounds.items())
            return {name: past.standing.plan for name, past in rounds.items()}
        for t in range(len(next(iter(rounds.values())).working.demands)):
            self.judge_interval(rounds, t)
        return {name: past.working for name, past in rounds.items()}

    def judge_interval(self, rounds, t):
        names, injections, demand, passing = list(rounds), [], 0, 0
        for name, past in rounds.items():
            proposal, units = past.working, self.grid["buses"][name]["generators"]
            assert all(0 <= x <= unit["max"] for x, unit in zip(proposal.outputs[t], units, strict=True))
            held = sum(flows[t] for other, flows in past.held.items() if flows and other not in rounds)
            injections.append(sum(proposal.devices(t)) - proposal.demands[t] - held)
            demand += max(map(abs, proposal.demands))
            passing += sum(map(abs, proposal.devices(t))) + sum(max(map(abs, f), default=0) for f in past.held.values())
        allowed = TOLERANCE * max(demand, passing / 100) * (1 if t < 2 else 10)
        assert abs(sum(injections)) <= allowed + 1e-9, f"{sum(injections):.3g} MW out of balance"
        lines = [
            line
            for line in self.grid.get("lines", ())
            if line["to"] in getattr(rounds.get(line["from"]), "partners", ())
        ]
        if lines and not any(flows for past in rounds.values() for flows in past.held.values()):
            incidence = np.array([[(name == x["from"]) - (name == x["to"]) for name in names] for x in lines], float)
            carried = incidence / np.array([[line["reactance"]] for line in lines])
            flows = carried @ np.linalg.pinv(incidence.T @ carried) @ injections
            assert (np.abs(flows) <= 1.005 * np.array([line["limit"] for line in lines])).all(), "a line is over"


def run(seed, faults=25):
    """One random fleet. Returns how many of each fault it had, and how many agreements were judged."""
    with tempfile.TemporaryDirectory() as folder:
        chaos, counts = Chaos(seed, Path(folder)), Counter()
        for _ in range(faults):
            counts[fault := chaos.rng.choice(FAULTS)] += 1
            chaos.inflict(fault)
        assert chaos.recovers(), "no agreement came once the faults were undone"
        return counts, len(chaos.judged)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=1000, help="of the first fleet; each has 25 faults")
    options = parser.parse_args()
    logging.basicConfig()
    total, judged, failed = Counter(), 0, 0
    for seed in range(options.seed, options.seed + -(-options.faults // 25)):
        try:
            counts, agreements = run(seed)
            total, judged = total + counts, judged + agreements
        except AssertionError as error:
            failed += 1
            print(f"seed {seed}: {error}", flush=True)
    print(f"{total.total()} faults passed: {dict(total)}\n{judged} agreements judged; {failed} fleets failed")
    raise SystemExit(bool(failed))
