"""The exact law over a horizon: `planner.py` runs a copy for each interval, and `devices.py` steps the batteries."""
