# A small grid to copy and edit, with every common key explained.
version: 1

# The fleet's name starts each of its topics. It defaults to this file's name.
# name: my-grid

# `exact` reaches the optimum with nothing to tune. The paper's law is {name: lee-shim, gain: 40}.
law: exact

# Each bus steps once a period. Leave this out and the launcher chooses.
period: 10 ms

buses:
  hydro:                                   # an id is any text
    generators:
      - min: 10                            # MW
        max: 120
        cost: {linear: 10, quadratic: 0.05}   # per hour; also constant and cubic, or points
        loss: {quadratic: 0.0002}          # MW lost; also constant and linear
  gas:
    demand: 30                             # MW
    generators:
      - {min: 0, max: 100, cost: {linear: 14, quadratic: 0.1}}
  town:
    demand: 90
    period: 20 ms                          # a bus may have a period of its own

edges:                                     # who talks to whom
  - [hydro, town]
  - [gas, town]

scenario:                                  # ordinary commands, sent at these fleet times
  - {at: 5, bus: town, demand: +25%}
