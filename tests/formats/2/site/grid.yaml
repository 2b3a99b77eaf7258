version: 1
name: kept
period: 0.01
horizon: {step: 1 h, intervals: 3, pace: 5, start: "2031-05-06 22:00", timezone: Europe/Berlin}
agreement: true
buses:
  meter:
    connection: {import: 10, export: 1, buy: [10, 50, 30], sell: 5}
  town:
    demand: 1
    generators: [{name: diesel, max: 2, ramp: 1, initial_output: 1, cost: {linear: 70}}]
    batteries: [{name: pack, power: 2, charge_power: 0.5, energy: 4, initial: 1, wear: 2}]
    deferrable: [{name: car, energy: 3, power: 2, from: "22:00", by: "01:00"}]
edges: [[meter, town]]
scenario:
  - {at: 1, bus: meter, import: 8}
