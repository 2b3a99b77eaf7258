"""A sweep on the arrays engine, against the same sweep on the nodes."""

import time
from pathlib import Path

import numpy as np
from gridfleet.launch import simulate
from gridfleet.launch.running.sweep import Sweep

VARY = {"loss": [0.0, 0.1], "relaxation": [0.5, 0.6, 0.7, 0.8, 0.9], "delay": [0.0, 0.02]}
T = 0.02
PERIODS = {"none": 400, "dc": 200}  # with lines, a period costs the nodes about twice as much


def timed(case: Path, fixed: dict, engine: str) -> tuple[float, list[dict]]:
    """Reading the case, tuning and the central optimum all count."""
    began = time.process_time()
    study = Sweep(case, VARY, fixed, engine=engine, trace=False)
    study.run(1, progress=False)
    return time.process_time() - began, study.rows


def engines(cases: Path) -> None:
    case = cases / "pglib_opf_case300_ieee.m"
    print("20 runs of case300, CPU s     arrays   nodes  ratio  simulate  ratio  gaps differ by")
    for network, periods in PERIODS.items():
        fixed = {"network": network, "period": T, "duration": periods * T}
        simulate(case, network=network, duration=0.1)  # so that neither engine pays for the imports
        arrays, rows = timed(case, fixed, "arrays")
        nodes, same_rows = timed(case, fixed, "nodes")
        # `simulate` does not look at every period, and so is quicker than a sweep on the nodes. A fifth stand for all.
        began = time.process_time()
        for row in (rows[0], rows[5], rows[10], rows[15]):
            law = {"relaxation": row["relaxation"]}
            simulate(case, law=law, loss=row["loss"], delay=row["delay"], series=False, **fixed)
        plain = 5 * (time.process_time() - began)
        apart = np.abs([one["gap"] - other["gap"] for one, other in zip(rows, same_rows, strict=True)]).max()
        figures = f"{arrays:8.1f}{nodes:8.0f}{nodes / arrays:7.0f}{plain:10.0f}{plain / arrays:7.0f}  {apart:.0e}"
        print(f"{'network: ' + network:28}{figures}", flush=True)


PARTS = {"sweep": engines}
