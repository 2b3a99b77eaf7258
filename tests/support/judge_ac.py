"""PYPOWER's AC power flow of a MATPOWER case under a report's dispatch."""

import io
import warnings

import numpy as np
from pypower.api import ppoption, runpf


def table(text, name):
    rows = text.partition(f"mpc.{name} = [")[2].partition("];")[0].replace(";", " ")
    return np.loadtxt(io.StringIO(rows), comments="%", ndmin=2)


def tables(path):
    text = path.read_text()
    base = float(text.partition("mpc.baseMVA =")[2].partition(";")[0])
    case = {"version": "2", "baseMVA": base} | {name: table(text, name) for name in ("bus", "gen", "branch")}
    case["gen"] = np.pad(case["gen"], ((0, 0), (0, 21 - case["gen"].shape[1])))
    return case


def power_flow(path, report, demand_factor=1.0):
    """Each bus's complex voltage, the MW that the reference adds and each branch's MVA; or None with no solution."""
    case = tables(path)
    case["bus"][:, 2:4] *= demand_factor
    outputs = {name: list(bus["outputs"] or ()) for name, bus in report["buses"].items()}
    for row in case["gen"]:
        row[1] = outputs[f"{row[0]:.0f}"].pop(0) if row[7] > 0 and f"{row[0]:.0f}" in outputs else 0.0
    with warnings.catch_warnings(action="ignore"):
        result, solved = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10, PF_MAX_IT=30))
    if not solved:
        return None
    voltages = {f"{row[0]:.0f}": row[7] * np.exp(1j * np.radians(row[8])) for row in result["bus"] if row[1] != 4}
    branches = result["branch"]
    loads = np.maximum(np.hypot(branches[:, 13], branches[:, 14]), np.hypot(branches[:, 15], branches[:, 16]))
    return (
        voltages,
        result["gen"][:, 1].sum() - case["gen"][:, 1].sum(),
        loads / np.where(branches[:, 5], branches[:, 5], np.inf),
    )


def furthest(ac, voltages):
    """The most that a report's `ac` differs from these voltages, per unit."""
    ours = {name: size * np.exp(1j * np.radians(ac["angles"][name])) for name, size in ac["voltages"].items()}
    assert ours.keys() == voltages.keys()
    return max(abs(ours[name] - voltage) for name, voltage in voltages.items())
