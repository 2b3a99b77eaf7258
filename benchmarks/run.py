"""Run the benchmarks. Every comparison is a ratio within one run, since machines differ."""

import argparse
import os
import platform
import sys
import tempfile
from pathlib import Path

import agreement
import central
import days
import fleets
import imports
import laws
import messaging
import networks
import pypglib
import release
import savings
import sites
import sweeps
import tables
import voltages

PARTS = {"messaging": lambda cases: messaging.main()} | fleets.PARTS | central.PARTS | laws.PARTS | days.PARTS
PARTS |= release.PARTS | savings.PARTS | tables.PARTS
PARTS |= agreement.PARTS | sites.PARTS | networks.PARTS | voltages.PARTS | imports.PARTS | sweeps.PARTS
QUICK = ["messaging", "paper", "case300", "scaling", "help", "solver"]

if __name__ == "__main__":
    parser = argparse.ArgumentParser("scripts/benchmark", description=__doc__)
    others = ", ".join(name for name in PARTS if name not in QUICK)
    parser.add_argument("parts", nargs="*", default=QUICK, help=f"of {', '.join(QUICK)} (the default), {others}")
    parser.add_argument("--cases", type=Path, default=Path(pypglib.__file__).parent / "opf", help="PGLib-OPF's folder")
    parser.add_argument("--feeders", type=Path, action="append", default=[], help="a folder of MATPOWER feeders")
    options = parser.parse_args()
    voltages.FOLDERS += [folder.absolute() for folder in options.feeders]
    if unknown := set(options.parts) - PARTS.keys():
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    print(f"{os.cpu_count()} cores, {platform.machine()}, {platform.system()}, Python {platform.python_version()}")
    cases = options.cases.absolute()
    with tempfile.TemporaryDirectory() as folder:
        os.environ["GRIDFLEET_RUNTIME_DIR"] = folder
        os.chdir(folder)
        for part in options.parts:
            PARTS[part](cases)
            sys.stdout.flush()
