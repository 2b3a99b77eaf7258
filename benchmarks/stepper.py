"""Steps a simulation by ten periods for each line of input, and prints the CPU seconds that those took.

Its arguments are a grid, a network model and a law.
It runs under the last release too. Two of these that take turns see the same machine, however its speed drifts.
"""

import sys
import time

from gridfleet.broker.virtual import Network
from gridfleet.launch import load
from gridfleet.launch.running.simulation import Simulation
from gridfleet.launch.study.tuning import override, plan

T = 0.01

if __name__ == "__main__":
    grid, network, law = sys.argv[1:]
    fleet = Simulation(plan(override(load(grid, network=network), law, None, T)), Network())
    for turn, _ in enumerate(sys.stdin, 1):
        started = time.process_time()
        fleet.advance(10 * T * turn)
        print(time.process_time() - started, flush=True)
