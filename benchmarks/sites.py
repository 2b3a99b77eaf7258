"""A site by the calendar: a week in virtual time, and the speed of a day's plan against the last release."""

import csv
import dataclasses
import json
import random
import shutil
from collections import defaultdict
from datetime import UTC, datetime
from pathlib import Path

import fleets
import numpy as np
import psutil
import release
import yaml
from gridfleet.broker.virtual import Network
from gridfleet.launch import Topology, load, solve
from gridfleet.launch.running.simulation import Simulation
from gridfleet.launch.study.tuning import plan
from gridfleet.nodes.bus.changes import change
from gridfleet.nodes.bus.progress import Progress, advanced, progressed

ROOT = Path(__file__).parent.parent
DAYS = 7
START = datetime(2031, 5, 5, 12, tzinfo=UTC)
CAR = {"energy": 0.3, "power": 0.1, "from": "19:00", "by": "07:00"}
NOISE = 0.05  # of a demand, as a standard deviation
TARIFF = "generator/1/cost"


def village() -> tuple[Topology, list[list[float]]]:
    """The example with a car, by the calendar, and each day's buying prices from noon."""
    shutil.copy(ROOT / "launch/examples/village.csv", ".")
    grid = yaml.safe_load((ROOT / "launch/examples/village.yaml").read_text())
    del grid["scenario"], grid["duration"]
    grid["horizon"] = {"step": "1 h", "forecast": "village.csv", "start": START.isoformat(), "timezone": "UTC"}
    grid["buses"]["square"]["deferrable"] = [CAR]
    grid["period"] = 0.05
    Path("village.json").write_text(json.dumps(grid))
    usual = [float(row["buy ($/MWh)"]) for row in csv.DictReader(Path("village.csv").read_text().splitlines())]
    rng = random.Random(1)
    tariffs = [[usual[(12 + hour) % 24] * rng.uniform(0.85, 1.15) for hour in range(48)] for _ in range(DAYS)]
    return load("village.json"), tariffs


def dated(tariffs: list[list[float]], day: int) -> dict:
    start = datetime.fromtimestamp(START.timestamp() + 86400 * day, UTC)
    return {"linear": {"start": start.isoformat(), "values": tariffs[day]}}


def replanned(topology: Topology, tariffs: list[list[float]]) -> float:
    """The week's cost under a central solver that plans the same 24 hours anew each hour."""
    buses, cost = dict(topology.buses), 0.0
    for hour in range(24 * DAYS):
        if hour % 24 == 0:
            buses["grid"], _ = change(buses["grid"], TARIFF, dated(tariffs, hour // 24))
        report = solve(dataclasses.replace(topology, buses=buses))
        cost += report["cost"]
        for name, planned in report["plan"]["buses"].items():
            bus = buses[name]
            done = Progress(planned["stored"][: len(bus.day.batteries)], planned.get("deferrable", [])[:1])
            buses[name] = advanced(progressed(bus, done, 0.0), 1, report["buses"][name]["outputs"])
    return cost


class Devices:
    """Follows the setpoints as devices would, and keeps its own books."""

    def __init__(self, fleet: Simulation, topology: Topology, tariffs: list[list[float]]) -> None:
        self.fleet, self.buses, self.tariffs = fleet, topology.buses, tariffs
        self.setpoints: dict[str, dict] = {}
        self.levels = {name: bus.day.batteries[0].initial for name, bus in self.buses.items() if bus.day.batteries}
        self.car: dict[int, float] = defaultdict(float)  # MWh, by day
        self.agreed: dict[int, set[str]] = defaultdict(set)  # the buses, by interval
        self.cost = self.imbalance = self.since = 0.0
        fleet.broker.subscribe("village/bus/+/setpoint", self.hear)

    def hear(self, topic: str, payload: bytes, retained: bool) -> None:
        self.accrue()
        name, setpoint = topic.split("/")[2], json.loads(payload)
        if setpoint["mode"] == "agreed":
            self.setpoints[name] = setpoint
            self.agreed[int(self.fleet.clock.time // 3600)].add(name)

    def accrue(self) -> None:
        hours, hour = (self.fleet.clock.time - self.since) / 3600, int(self.since // 3600)
        self.since = self.fleet.clock.time
        if hours == 0:
            return
        self.imbalance += hours * abs(sum(each["output"] - each["demand"] for each in self.setpoints.values()))
        for name, setpoint in self.setpoints.items():
            for battery, power in zip(self.buses[name].day.batteries, setpoint["batteries"], strict=True):
                efficiency = 1 / battery.discharge_efficiency if power > 0 else battery.charge_efficiency
                self.levels[name] -= hours * power * efficiency
            self.car[hour // 24] += hours * sum(setpoint["deferrable"])
            if name == "grid":
                bought, sold = setpoint["outputs"]
                paid = self.buses[name].day.outlooks[1].linear[hour % 24]
                self.cost += hours * (bought * self.tariffs[hour // 24][hour % 24] + sold * paid)
            elif name == "farm":
                self.cost += hours * self.buses[name].generators[0].cost(setpoint["outputs"][0])


def run_week(noise: float) -> float:
    topology, tariffs = village()
    fleet, rng = Simulation(plan(topology), Network()), random.Random(2)
    devices, memory = Devices(fleet, topology, tariffs), []
    for quarter in range(4 * 24 * DAYS):
        fleet.advance(900.0 * quarter + 1e-3, skip=True)
        devices.accrue()
        if quarter % 96 == 0:
            fleet.scenario.set_parameter("bus/grid", TARIFF, dated(tariffs, quarter // 96))
            memory.append(psutil.Process().memory_info().rss / 2**20)
        for name, bus in topology.buses.items() if noise else ():
            if forecast := bus.day.demand[quarter // 4 % 24 % len(bus.day.demand)]:
                fleet.scenario.set_parameter(f"bus/{name}", "demand", forecast * rng.gauss(1, noise))
    fleet.advance(86400.0 * DAYS - 1e-3, skip=True)
    devices.accrue()
    held = {node.data.id: node.data_now().day.batteries for node in fleet.nodes}
    drift = max(abs(level - held[name][0].initial) for name, level in devices.levels.items())
    agreed = sum(len(devices.agreed[hour]) == len(topology.buses) for hour in range(24 * DAYS))
    print(
        f"a week with {noise:.0%} noise: {agreed} of {24 * DAYS} intervals agreed; "
        f"{1e3 * devices.imbalance:.2f} kWh out of balance; batteries within {1e3 * drift:.4f} kWh of their setpoints; "
        f"the car had {', '.join(f'{1e3 * devices.car[day]:.2f}' for day in range(DAYS))} of 300 kWh; "
        f"MB each day {', '.join(f'{size:.0f}' for size in memory)}",
        flush=True,
    )
    return devices.cost


def true_week(cases: Path) -> None:
    cost, best = run_week(0.0), replanned(*village())
    print(f"its cost is {cost:,.2f}, which is {cost / best - 1:+.3%} from a replanning solver's {best:,.2f}")


def campus_speed(cases: Path) -> None:
    """`campus` without the keys that the last release lacks: from midnight, with two generators for its connection."""
    shutil.copy(ROOT / "tests/inputs/site/campus.csv", ".")
    grid = yaml.safe_load((ROOT / "tests/inputs/site/campus.yaml").read_text())
    del grid["agreement"], grid["buses"]["homes"]["deferrable"]
    grid["horizon"] = {"forecast": "campus.csv"}
    imported = {"max": "150 kW", "cost": {"linear": {"column": "buy"}}}
    exported = {"min": "-50 kW", "max": 0, "cost": {"linear": {"column": "sell"}}}
    grid["buses"]["grid"] = {"generators": [imported, exported]}
    for key in ("charge_power", "max_energy", "wear"):
        del grid["buses"]["store"]["batteries"][0][key]
    Path("campus.json").write_text(json.dumps(grid))
    command, old = ("simulate", "campus.json", "--until-settled"), release.released()
    before, now = np.min([[fleets.cpu_seconds(*command, env=env) for env in (old, {})] for _ in range(3)], axis=0)
    print(f"campus to the verdict: {before / now:.2f}× as fast as {release.RELEASE}, in {now:.1f} s")


PARTS = {"week": true_week, "noisy-week": lambda cases: run_week(NOISE), "campus": campus_speed}
