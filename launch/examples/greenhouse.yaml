# No power at all: a room and its thermostat, with typed messages and a service.
version: 1
duration: 30

nodes:
  - class: climate.py:Room
  - class: climate.py:Thermostat
    parameters: {target: 21}
