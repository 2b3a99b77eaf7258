# Your own nodes: a solar plant that follows the sun, and a driver that follows a setpoint.
version: 1
duration: 24
agreement: true

buses:
  solar:
    generators: [{min: 0, max: 0, cost: {linear: 0}}]
  gas:
    generators: [{min: 0, max: 120, cost: {linear: 14, quadratic: 0.1}}]
  town: {demand: 80}

edges: [[solar, town], [gas, town]]

nodes:
  - class: sun.py:Sun
    parameters: {bus: solar, peak: 60, day: 24}
  - class: driver.py:Driver
    parameters: {bus: gas}
