# Your own price law: dual subgradient with a diminishing step, on the three-bus grid.
version: 1
case: three-bus
law: {class: dual_subgradient.py:DualSubgradient, step: 0.05}
duration: 60

buses:
  town: {period: 10 ms}   # this law needs one period for all
