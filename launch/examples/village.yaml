# A day with a tariff, solar power and two batteries, and a cloud at noon.
version: 1
period: 10 ms
duration: 124
agreement: true      # the batteries follow setpoints that the buses have agreed on

horizon: {step: 1 h, forecast: village.csv, pace: 5}      # an hour passes in five seconds

buses:
  grid:
    generators:
      - {min: 0, max: 800 kW, cost: {linear: {column: buy}}}
      - {min: -300 kW, max: 0, cost: {linear: {column: sell}}}
  square: {demand: {column: load, times: 200 kW}}
  school:
    demand: {column: load, times: 300 kW}
    batteries: [{power: 400 kW, energy: 1600 kWh, charge_efficiency: 0.95, discharge_efficiency: 0.95}]
  field:
    demand: {column: load, times: 100 kW}
    generators: [{max: {column: sun, times: 1400 kW}}]
  mill:
    demand: {column: load, times: 250 kW}
    batteries: [{power: 200 kW, energy: 400 kWh, round_trip_efficiency: 0.81}]
  farm:
    demand: {column: load, times: 150 kW}
    generators: [{max: 500 kW, ramp: 150 kW, cost: {linear: 240 $/MWh, quadratic: 60 $/MW^2h}}]

edges: [[grid, square], [square, school], [school, field], [square, mill], [mill, farm]]

scenario:
  - {at: 60, bus: field, max: {column: cloudy, times: 1400 kW}}      # the forecast was wrong
  - {at: 75, bus: field, max: {column: sun, times: 1400 kW}}         # tomorrow will be fine
