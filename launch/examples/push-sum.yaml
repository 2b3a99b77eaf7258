# Push-sum on a directed graph: a law for edges that carry messages only one way.
version: 1
case: three-bus
law: {class: push_sum.py:PushSum, step: 0.015}

communication:
  directed: true
  edges: [[hydro, gas], [gas, town], [town, hydro], [hydro, town]]

scenario:
  - {at: 5, edge: [gas, town], loss: 30%, delay: 20 ms}
  - {at: 5, bus: town, demand: +25%}
