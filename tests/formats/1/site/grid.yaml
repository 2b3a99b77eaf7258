version: 1
name: kept
period: 10 ms
agreement: true
horizon: {step: 1 h, intervals: 3, pace: 5, start: 2031-05-06 22:00, timezone: Europe/Berlin}
buses:
  meter:
    connection: {import: 10, export: 1, buy: [10, 50, 30], sell: 5}
  town:
    demand: 1
    batteries: [{power: 2, charge_power: 0.5, energy: 4, initial: 1, wear: 2}]
    deferrable: [{energy: 3, power: 2, from: "22:00", by: "01:00"}]
edges: [[meter, town]]
