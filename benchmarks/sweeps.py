"""A sweep on the arrays engine, against the same sweep on the nodes."""

import time
from pathlib import Path

import numpy as np
from gridfleet.launch import simulate
from gridfleet.launch.running.sweep import Sweep

VARY = {"loss": [0.0, 0.1], "relaxation": [0.5, 0.6, 0.7, 0.8, 0.9], "delay": [0.0, 0.02]}
FIXED = {"period": 0.02, "duration": 8.0}  # 400 periods


def timed(case: Path, network: str, engine: str) -> tuple[float, list[dict]]:
    """Reading the case, tuning and the central optimum all count."""
    began = time.process_time()
    study = Sweep(case, VARY, FIXED | {"network": network}, engine=engine, trace=False)
    study.run(1, progress=False)
    return time.process_time() - began, study.rows


def engines(cases: Path) -> None:
    case = cases / "pglib_opf_case300_ieee.m"
    print("20 runs of case300, CPU s     arrays   nodes  ratio  simulate  ratio  gaps differ by")
    for network in ("none", "dc"):
        simulate(case, network=network, duration=0.1)  # so that neither engine pays for the imports
        arrays, rows = timed(case, network, "arrays")
        nodes, same_rows = timed(case, network, "nodes")
        # `simulate` does not look at every period, and so is quicker than a sweep on the nodes. A fifth stand for all.
        began = time.process_time()
        for row in (rows[0], rows[5], rows[10], rows[15]):
            law = {"relaxation": row["relaxation"]}
            simulate(case, network=network, law=law, loss=row["loss"], delay=row["delay"], series=False, **FIXED)
        plain = 5 * (time.process_time() - began)
        apart = np.abs([one["gap"] - other["gap"] for one, other in zip(rows, same_rows, strict=True)]).max()
        figures = f"{arrays:8.1f}{nodes:8.0f}{nodes / arrays:7.0f}{plain:10.0f}{plain / arrays:7.0f}  {apart:.0e}"
        print(f"{'network: ' + network:28}{figures}", flush=True)


PARTS = {"sweep": engines}
