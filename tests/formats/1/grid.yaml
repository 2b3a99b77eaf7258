version: 1
name: kept
law: {name: exact, damping: 0.2}
period: 0.05
price_cap: 100
duration: 6
buses:
  plant:
    generators:
      - {min: 0, max: 30, cost: {points: [[0, 0], [30, 300]]}}
      - {min: 0, max: .inf, cost: {constant: 5, linear: 18}, loss: {linear: 0.1}}
  town: {demand: 39, initial_lambda: 10}
edges: [[plant, town]]
scenario:
  - {at: 3, bus: town, demand: +9}
