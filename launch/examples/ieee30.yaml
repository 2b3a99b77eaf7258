# The 30-bus experiment of Lee and Shim: their gain, period and scenario.
#
# Method and scenario: S. Lee and H. Shim, "Distributed Algorithm for Economic Dispatch Problem with
# Separable Losses", arXiv 1904.13145.
# Demands, branches, limits and costs: O. Alsac and B. Stott, "Optimal Load Flow with Steady State
# Security", IEEE Trans. PAS 93(3), 1974, by way of case30_as in PGLib-OPF v23.07 (IEEE PES, CC BY 4.0).
# The loss coefficients are gridfleet's own, within the range that the paper gives.
version: 1
law: {name: lee-shim, gain: 40}
period: 5 ms
duration: 40

buses:
  1:
    generators:
      - {min: 50, max: 200, cost: {linear: 2, quadratic: 0.00375}, loss: {quadratic: 0.0001}}
  2:
    demand: 21.7
    generators:
      - {min: 20, max: 80, cost: {linear: 1.75, quadratic: 0.0175}, loss: {quadratic: 0.0003}}
  3: {demand: 2.4}
  4: {demand: 7.6}
  5:
    demand: 94.2
    generators:
      - {min: 15, max: 50, cost: {linear: 1, quadratic: 0.0625}, loss: {quadratic: 0.0005}}
  6: {demand: 0}
  7: {demand: 22.8}
  8:
    demand: 30
    generators:
      - {min: 10, max: 35, cost: {linear: 3.25, quadratic: 0.00834}, loss: {quadratic: 0.0007}}
  9: {demand: 0}
  10: {demand: 5.8}
  11:
    generators:
      - {min: 10, max: 30, cost: {linear: 3, quadratic: 0.025}, loss: {quadratic: 0.0002}}
  12: {demand: 11.2}
  13:
    generators:
      - {min: 12, max: 40, cost: {linear: 3, quadratic: 0.025}, loss: {quadratic: 0.0004}}
  14: {demand: 6.2}
  15: {demand: 8.2}
  16: {demand: 3.5}
  17: {demand: 9}
  18: {demand: 3.2}
  19: {demand: 9.5}
  20: {demand: 2.2}
  21: {demand: 17.5}
  22: {demand: 0}
  23: {demand: 3.2}
  24: {demand: 8.7}
  25: {demand: 0}
  26: {demand: 3.5}
  27: {demand: 0}
  28: {demand: 0}
  29: {demand: 2.4}
  30: {demand: 10.6}

edges: [
  [1, 2], [1, 3], [2, 4], [3, 4], [2, 5], [2, 6], [4, 6], [5, 7], [6, 7],
  [6, 8], [6, 9], [6, 10], [9, 11], [9, 10], [4, 12], [12, 13], [12, 14], [12, 15],
  [12, 16], [14, 15], [16, 17], [15, 18], [18, 19], [19, 20], [10, 20], [10, 17], [10, 21],
  [10, 22], [21, 22], [15, 23], [22, 24], [23, 24], [24, 25], [25, 26], [25, 27], [28, 27],
  [27, 29], [27, 30], [29, 30], [8, 28], [6, 28],
]

scenario:                              # S1 is the first ten seconds
  - {at: 10, bus: 5, demand: -20%}     # S2
  - {at: 20, bus: 1, online: false}    # S3: the rest cannot meet the demand
  - {at: 30, bus: 1, online: true}     # S4
  - {at: 30, bus: 8, max: +20%}
