"""Seeded random feeders as MATPOWER cases, and PYPOWER as the judge of a dispatch on one."""

import copy
import warnings
from typing import NamedTuple

import numpy as np
from judge_ac import table, tables
from pypower.api import ppoption, runopf, runpf

KINDS = "peak", "noon", "negative"


def write_feeder(path, seed, buses=(8, 60), kind=None, loops=0):
    """A feeder on which voltage binds: too low at `peak`, and too high at `noon` and at a `negative` price.

    Every third has spurs that are fifty times smaller. Some have a tap, charging, a capacitor or a tight rating.
    """
    rng = np.random.default_rng(seed)
    kind = kind or KINDS[seed // 3 % 3]
    count = int(rng.integers(*buses))
    straight = rng.uniform(0.4, 0.95)
    feeds = [0] + [n - 1 if rng.random() < straight else int(rng.integers(n)) for n in range(1, count)]
    size = np.ones(count)
    for n in range(3, count):
        size[n] = 0.02 if seed % 3 == 0 and (size[feeds[n]] < 1 or rng.random() < 0.1) else 1.0
    demand = 0.1 * size * rng.lognormal(0, 0.7, count) * (rng.random(count) < 0.85)
    demand[:2] = 0, 0.1
    load = demand * (1 + 1j * rng.uniform(0.1, 0.5, count))
    impedance = rng.lognormal(0, 0.8, count) / size**0.8 * np.exp(1j * rng.uniform(0.3, 1.2, count))

    def carried(powers):
        total = powers.copy()
        for n in range(count - 1, 0, -1):
            total[feeds[n]] += total[n]
        return total

    def falls(powers):
        fall = (impedance * carried(powers).conj()).real
        fall[0] = 0
        for n in range(1, count):
            fall[n] += fall[feeds[n]]
        return fall

    impedance *= rng.uniform(0.065, 0.085) / falls(load).max()
    capacity = np.zeros(count)
    if kind == "peak":
        while falls(load - capacity).max() > 0.03:
            weakest = np.argmax(falls(load - capacity))
            capacity[weakest] += 0.15 * size[weakest] * rng.uniform(0.5, 1.5)
        costs = rng.uniform(80, 160, count)
    else:
        load *= 0.3
        sunny = rng.random(count) < 0.5
        sunny[[0, -1]] = False, True
        capacity = size * rng.uniform(0.5, 1.5, count) * sunny
        capacity *= rng.uniform(0.1, 0.15) / falls(capacity + 0j).max()
        costs = np.full(count, 0.0 if kind == "noon" else -60.0)
    rating = (
        1.6 * np.maximum(abs(carried(load)), carried(capacity) * rng.choice([0.45, 1.0], p=[0.3, 0.7])) + 0.05 * size
    )
    reactive = capacity * rng.choice([0.0, 0.33], p=[0.25, 0.75])
    source = 1.0 if kind == "peak" else 1.02
    total = 20 * (abs(load).sum() + capacity.sum())

    bus = [[n + 1, 1, load[n].real, load[n].imag, 0, 0, 1, 1, 0, 11, 1, 1.05, 0.95] for n in range(count)]
    bus[0] = [1, 3, 0, 0, 0, 0, 1, source, 0, 11, 1, source, source]
    bus[2][5] = 0.02 * rng.integers(2)
    gen = [[1, 0, 0, total, -total, source, 1, 1, total, -total]]
    gencost = [[2, 0, 0, 3, 0, {"peak": 60, "noon": 30, "negative": -20}[kind], 0]]
    for n in np.flatnonzero(capacity):
        gen.append([n + 1, 0, 0, reactive[n], -reactive[n], 1, 1, 1, capacity[n], 0])
        gencost.append([2, 0, 0, 3, (kind == "peak") * rng.integers(2) * 15 / capacity[n], costs[n], 0])
    charging = 0.002 * rng.integers(2) * size
    branch = [
        [feeds[n] + 1, n + 1, impedance[n].real, impedance[n].imag, charging[n], rating[n], 0, 0, 0, 0, 1, -360, 360]
        for n in range(1, count)
    ]
    branch[0][8] = rng.choice([0, 0.995])
    joined = {frozenset(row[:2]) for row in branch}
    while len(branch) < count - 1 + loops:
        ends = (rng.choice(np.flatnonzero(size == 1), 2, replace=False) + 1).tolist()
        if frozenset(ends) not in joined:
            joined.add(frozenset(ends))
            tie = 6 * np.median(impedance.real), 3 * np.median(impedance.imag)
            branch.append([*ends, *tie, 0, rating.max(), 0, 0, 0, 0, 1, -360, 360])

    text = f"function mpc = {path.stem}\nmpc.version = '2';\nmpc.baseMVA = 1;\n"
    for name, rows in {"bus": bus, "gen": gen, "branch": branch, "gencost": gencost}.items():
        lines = "".join(" ".join(f"{value + 0:.8g}" for value in row) + ";\n" for row in rows)
        text += f"mpc.{name} = [\n{lines}];\n"
    path.write_text(text)
    return path


class Truth(NamedTuple):
    """What a dispatch does on the real grid."""

    cost: float  # with the reference making up what is short
    outside: float  # per unit, by which the worst voltage is past its limits
    loading: float  # of the fullest line, as a share of its rating
    voltages: dict


class Judge:
    def __init__(self, path):
        self.case = tables(path) | {"gencost": table(path.read_text(), "gencost")}

    def optimum(self):
        """By PYPOWER's interior-point method, or None where that fails."""
        options = ppoption(
            VERBOSE=0, OUT_ALL=0, PDIPM_COSTTOL=1e-9, PDIPM_COMPTOL=1e-8, PDIPM_GRADTOL=1e-7, PDIPM_MAX_IT=50
        )
        with warnings.catch_warnings(action="ignore"):
            result = runopf(copy.deepcopy(self.case), options)
        return float(result["f"]) if result["success"] else None

    def flow(self, outputs, reactive, demands=None, source=None):
        """Each is by bus: its generators' MW and Mvar, and its demand if that has changed. None with no solution.

        Only the reference holds a voltage: the case's, or `source`.
        """
        case = copy.deepcopy(self.case)
        bus, gen = case["bus"], case["gen"]
        for row in bus:
            row[1] = 3 if row[1] == 3 else 1
            if demands and row[2]:
                row[2:4] *= demands[f"{row[0]:.0f}"] / row[2]
        left = {name: list(zip(outputs[name], reactive[name], strict=True)) for name in outputs if outputs[name]}
        for row in gen[:]:
            row[1:3] = left[f"{row[0]:.0f}"].pop(0) if row[7] > 0 else (0, 0)
            row[5] = source or row[5]
        with warnings.catch_warnings(action="ignore"):
            result, solved = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-9, PF_MAX_IT=30))
        if not solved:
            return None
        sizes, branch = result["bus"][:, 7], result["branch"]
        loads = np.maximum(np.hypot(branch[:, 13], branch[:, 14]), np.hypot(branch[:, 15], branch[:, 16]))
        pairs = zip(case["gencost"], result["gen"], strict=True)
        return Truth(
            cost=sum(np.polyval(cost[4:], row[1]) for cost, row in pairs if row[7] > 0),
            outside=max(0.0, (sizes - bus[:, 11]).max(), (bus[:, 12] - sizes).max()),
            loading=(loads / np.where(branch[:, 5], branch[:, 5], np.inf)).max(),
            voltages={f"{number:.0f}": size for number, size in zip(bus[:, 0], sizes, strict=True)},
        )

    def of_report(self, report):
        buses = report["buses"]
        source = next(f"{row[0]:.0f}" for row in self.case["bus"] if row[1] == 3)
        outputs = {name: bus["outputs"] for name, bus in buses.items()}
        reactive = {name: bus["reactive_outputs"] for name, bus in buses.items()}
        demands = {name: bus["demand"] for name, bus in buses.items()}
        return self.flow(outputs, reactive, demands, buses[source]["voltage"])


def meets_targets(truth, best):
    """Cost within 0.1% of the optimum or below it, no voltage 0.001 outside its limits, and no line 0.5% over."""
    return bool(truth) and truth.cost <= best + 1e-3 * abs(best) and truth.outside <= 1e-3 and truth.loading <= 1.005
