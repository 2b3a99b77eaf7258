"""Agreed setpoints: how soon they come, how good they are, and what resting saves."""

import json
import subprocess
import time
from collections import defaultdict
from pathlib import Path

import days
import fleets
import networkx as nx
import numpy as np
import paho.mqtt.client as mqtt
import psutil
from gridfleet.broker.virtual import Network
from gridfleet.launch import Topology, load, solve
from gridfleet.launch.model.topology import paced
from gridfleet.launch.running.simulation import Simulation
from gridfleet.launch.study.tuning import override, plan

T = 0.02
GRIDS = "3_lmbd 5_pjm 14_ieee 24_ieee_rts 24_ieee_rts__api 30_as 30_as__api 57_ieee 57_ieee__api 118_ieee 200_activ"
GRIDS += " 300_ieee"
SITE = Path(__file__).parent.parent / "tests/inputs/site/shortage.yaml"


def case(cases: Path, name: str, **options: object) -> Topology:
    return load(cases / ("api" if "api" in name else "") / f"pglib_opf_case{name}.m", agree=True, **options)


def overload(topology: Topology, injections: dict[str, float]) -> float:
    """The worst line's share over its limit, by a power flow that owes nothing to gridfleet's."""
    lines, names = topology.lines, list(topology.buses)
    incidence = np.array([[(name == x.start) - (name == x.end) for name in names] for x in lines], float)
    b = np.array([x.base / (x.reactance * x.tap) for x in lines])
    shifted = -b * np.radians([x.shift for x in lines])
    power = np.array([injections[name] for name in names]) - incidence.T @ shifted
    flows = b * (incidence @ np.linalg.pinv(incidence.T @ (b[:, None] * incidence)) @ power) + shifted
    return max(abs(flow) / x.limit - 1 for flow, x in zip(flows, lines, strict=True) if x.limit)


def first_agreement(topology: Topology) -> tuple[int, str]:
    """The periods until every bus follows an agreement, and the worst of it and those in as long again."""
    fleet = Simulation(plan(override(paced(topology, 1e4), None, None, T)), Network())
    buses, rounds = {node.name: node for node in fleet.nodes}, defaultdict(dict)

    def hear(topic: str, payload: bytes, retained: bool) -> None:
        name = topic.split("/")[2]
        rounds[json.loads(payload)["round"]][name] = buses[name].rounds.agreement.plan

    fleet.broker.subscribe("+/bus/+/setpoint", hear)
    fleet.advance(400.0, lambda: any(len(each) == len(buses) for each in rounds.values()))
    first = round(fleet.clock.time / T)
    fleet.advance(fleet.clock.time + min(first, 300) * T)
    report = solve(topology)
    best = (
        report["plan"]["cost"] / topology.horizon.intervals / topology.horizon.hours
        if topology.horizon
        else report["cost"]
    )
    worst = np.array([0.0, -1.0, 0.0])
    for plans in (each for each in rounds.values() if len(each) == len(buses)):
        peak = np.abs([each.demands for each in plans.values()]).sum(axis=0).max()
        net = np.array([[sum(p.devices(t)) - d for t, d in enumerate(p.demands[:2])] for p in plans.values()])
        over = overload(topology, dict(zip(plans, net[:, 0], strict=True))) if topology.network == "dc" else 0.0
        cost = sum(each.cost for each in plans.values())
        worst = np.maximum(worst, [np.abs(net.sum(axis=0)).max() / peak, over, abs(cost / best - 1)])
    return first, f"imbalance {worst[0]:.3%}, overload {max(worst[1], 0):.3%}, cost {worst[2]:.3%}"


def table(cases: Path) -> None:
    topologies = {f"case{name}": case(cases, name, network="dc") for name in GRIDS.split()}
    topologies |= {name: load(day, agree=True) for name, day in days.inputs(cases).items()}
    for name in ("3_lmbd", "5_pjm", "14_ieee", "30_as", "57_ieee", "118_ieee", "200_activ", "300_ieee"):
        topologies[f"case{name}, bids"] = override(case(cases, name), "bids", None, None)
    for name, topology in topologies.items():
        first, worst = first_agreement(topology)
        print(f"{name:26} diameter {nx.diameter(nx.Graph(topology.edges)):3}, agreed in {first:5}; {worst}", flush=True)


def at_rest(*options: str) -> tuple[float, float]:
    """The share of a core that a settled site's buses take, and the bytes a second on its broker."""
    command = [*fleets.GRIDFLEET, "up", SITE, "--no-scenario", "--port", "0", "--speed", "1", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as up:
        try:
            port = int(next(line for line in up.stdout if " is up on " in line).split("127.0.0.1:")[1].split()[0])
            next(line for line in up.stdout if " settled " in line)
            time.sleep(20)
            sizes: list[int] = []
            client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
            client.on_message = lambda *heard: heard[2].retain or sizes.append(len(heard[2].payload))
            client.connect("127.0.0.1", port)
            client.subscribe("#")
            workers = fleets.workers(psutil.Process(up.pid))
            before, started = sum(sum(worker.cpu_times()[:2]) for worker in workers), time.monotonic()
            while time.monotonic() < started + 30:
                client.loop(0.1)
            seconds = time.monotonic() - started
            return (sum(sum(worker.cpu_times()[:2]) for worker in workers) - before) / seconds, sum(sizes) / seconds
        finally:
            up.terminate()


def resting(cases: Path) -> None:
    busy_cpu, busy_size = at_rest()
    cpu, size = at_rest("--agree")
    print(f"with no agreement: {busy_cpu:.1%} of a core and {busy_size / 1e3:.0f} kB/s")
    print(f"at rest: {cpu:.1%} and {size / 1e3:.0f} kB/s, which is 1/{busy_cpu / cpu:.1f} and 1/{busy_size / size:.1f}")


PARTS = {"agreement": table, "resting": resting}
