"""Seeded random faults against live fleets, on each broker and under each law.

Before each fault a demand is changed and acknowledged. After it, fresh states must show every
acknowledged demand, every edge and the right outputs, and the launcher must have just its own processes.
"""

import argparse
import contextlib
import copy
import json
import os
import random
import signal
import statistics
import tempfile
import time
from collections import defaultdict

import garbage
import meshed
from gridfleet.broker.server import find_program
from harness import Processes, alive, cli, wait_for
from oracle import changed, outputs, ring


class Soak:
    def __init__(self, processes, kind, law, rng):
        self.processes, self.kind, self.rng, self.grid = processes, kind, rng, ring(law.partition(" with ")[0])
        self.faults = [fault for fault in FAULTS if "line" not in fault or "lines" in law]
        self.grid["agreement"] = self.agreeing = "agreement" in law
        if "lines" in law:
            self.grid["lines"] = [{"from": a, "to": b, "reactance": 0.1} for a, b in self.grid["edges"]]
        self.up, self.spy = processes.fleet(self.grid, "--broker", kind, "--processes", "each")
        self.population, self.commands = len(self.up.children()), 0

    def bus(self):
        return self.rng.choice(list(self.grid["buses"]))

    def broker(self):
        return self.up.child("mosquitto" if self.kind == "mosquitto" else "nats-server")

    def command(self, bus, setting, value):
        """Send until acknowledged, as an operator's program would."""
        self.commands += 1
        mark = f"soak-{self.commands}"

        def acknowledged():
            return any(json.loads(p).get("id") == mark for _, p in self.spy.messages[-50:] if mark.encode() in p)

        def send():
            self.spy.paho.publish(f"ring/bus/{bus}/set/{setting}", json.dumps({"value": value, "id": mark}))
            with contextlib.suppress(AssertionError):
                return wait_for(acknowledged, patience=0.5)

        wait_for(send, "an acknowledgement")

    def change_a_demand(self):
        bus, demand = self.bus(), round(self.rng.uniform(1, 30), 2)
        old = self.grid["buses"][bus]["demand"]
        if old and self.rng.random() < 0.5:  # a relative change shows up if it ever applies twice
            self.command(bus, "demand", f"{100 * (demand / old - 1):+.12f}%")
        else:
            self.command(bus, "demand", demand)
        self.grid["buses"][bus]["demand"] = demand

    def kill(self, *victims):
        for victim in victims:
            victim.kill()
        wait_for(lambda: not any(map(alive, victims)))

    def fault_kill_a_bus(self):
        self.kill(self.up.child(f"bus-{self.bus()}"))

    def fault_stop_a_bus(self):
        victim = self.up.child(f"bus-{self.bus()}")
        victim.terminate()
        wait_for(lambda: not alive(victim))

    def fault_freeze_a_bus(self):
        victim = self.up.child(f"bus-{(bus := self.bus())}")
        if self.agreeing:
            self.spy.await_setpoints(outputs(self.grid))
        since = time.monotonic()
        victim.suspend()
        if self.agreeing:  # its neighbours hold their flows, and nobody moves
            wait_for(lambda: sum("held" in each for each in self.spy.states(since, "setpoint").values()) == 2)
            self.spy.await_setpoints({name: x for name, x in outputs(self.grid).items() if name != bus})
        else:
            self.spy.await_dispatch(changed(self.grid, without=bus))
        victim.resume()

    def fault_kill_the_broker(self):
        self.kill(self.broker())

    def fault_kill_the_broker_and_a_bus(self):
        self.kill(self.broker(), self.up.child(f"bus-{self.bus()}"))

    def fault_freeze_the_broker(self):
        (broker := self.broker()).suspend()
        time.sleep(self.rng.uniform(0.2, 3))  # the length of the fault
        broker.resume()

    def fault_split_the_grid(self):
        edges = self.rng.sample(self.grid["edges"], 2)
        for a, b in edges:
            self.command(a, f"link/{b}", False)
        self.spy.await_dispatch(changed(self.grid, cut=edges))
        for a, b in edges:
            self.command(a, f"link/{b}", True)

    def await_optimum(self, grid):
        since, best = time.monotonic(), meshed.optimum(grid)[0]

        def there():
            states = self.spy.states(since).values()
            balanced = len(states) == 6 and abs(sum(s["output"] - s["demand"] for s in states)) < 0.01
            return balanced and abs(sum(s["cost"] for s in states) / best - 1) < 1e-4

        wait_for(there, "the optimum within the lines")

    def fault_tighten_a_line(self):
        grid = copy.deepcopy(self.grid)
        flows = meshed.optimum(grid)[1]
        n = max(range(6), key=lambda n: abs(flows[n]))
        grid["lines"][n]["limit"] = limit = round(abs(flows[n]) * self.rng.uniform(0.6, 0.9), 2)
        a, b = self.rng.sample(grid["edges"][n], 2)
        self.command(a, f"limit/{b}", limit)
        if meshed.optimum(grid):
            self.await_optimum(grid)
        self.command(a, f"limit/{b}", "inf")

    def fault_starve_a_bus_behind_its_lines(self):
        bus, since = self.rng.choice([2, 4]), time.monotonic()
        for other in (bus - 1, bus + 1):
            self.command(bus, f"limit/{other}", 0.1)
        wait_for(lambda: self.spy.states(since).get(str(bus), {}).get("runaway"), "the price to run away")
        for other in (bus - 1, bus + 1):
            self.command(bus, f"limit/{other}", "inf")

    def fault_leave_and_join(self):
        self.command(bus := self.bus(), "online", False)
        self.spy.await_dispatch(changed(self.grid, without=bus))
        self.command(bus, "online", True)

    def fault_start_a_bus_twice(self):
        assert "already running" in cli("node", "grid.json", self.bus(), code=1).stderr

    def fault_bad_messages(self):
        topics = [topic for topic in garbage.TOPICS if not topic.endswith(("state", "reply", "setpoint"))]
        for _ in range(300):
            self.spy.paho.publish(f"ring/{self.rng.choice(topics)}", self.rng.choice(garbage.PAYLOADS))

    def inflict(self, fault):
        """Returns the seconds from the end of the fault to the right dispatch."""
        self.change_a_demand()
        getattr(self, fault)()
        started = time.monotonic()
        self.spy.await_dispatch(self.grid)
        if self.agreeing:
            self.spy.await_setpoints(outputs(self.grid))
        taken = time.monotonic() - started
        wait_for(lambda: len(self.up.children()) == self.population, "the launcher to have just its own processes")
        return taken

    def finish(self, number):
        self.up.stop(number)
        wait_for(lambda: not self.up.children(), "every process to end")
        assert "Traceback" not in self.up.text, self.up.text


FAULTS = [name for name in vars(Soak) if name.startswith("fault_")]


def soak(count, seed, setups):
    rng, times = random.Random(seed), defaultdict(list)
    for kind, law in setups:
        with Processes() as processes:
            run = Soak(processes, kind, law, rng)
            for _ in range(-(-count // len(setups))):
                fault = rng.choice(run.faults)
                print(f"{sum(map(len, times.values())) + 1:4} {kind} {law} {fault}", end=" ", flush=True)
                try:
                    times[fault].append(run.inflict(fault))
                except AssertionError:
                    print("".join(run.up.err[-20:] + run.up.out[-20:]))
                    raise
                print(f"{times[fault][-1]:.1f} s")
            run.finish(rng.choice([signal.SIGTERM, signal.SIGKILL]))
    return times


if __name__ == "__main__":
    parser = argparse.ArgumentParser("scripts/soak", description=__doc__)
    parser.add_argument("--faults", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--laws", nargs="+", default=["exact", "exact with lines", "exact with agreement", "bids", "lee-shim"]
    )
    options = parser.parse_args()
    brokers = ["embedded", *["mosquitto"] * bool(find_program("mosquitto"))]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        os.environ["GRIDFLEET_RUNTIME_DIR"] = folder
        results = soak(options.faults, options.seed, [(k, law) for k in brokers for law in options.laws])
    print(f"\n{'fault':28}count  median s  worst s")
    for name, taken in sorted(results.items()):
        print(f"{name[6:].replace('_', ' '):28}{len(taken):5}{statistics.median(taken):10.1f}{max(taken):9.1f}")
    print(f"{sum(map(len, results.values()))} faults, and the fleet recovered from each")
