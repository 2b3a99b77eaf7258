# A village's low-voltage feeder. The sun rises, the far end's voltage reaches its limit, and its price falls.
version: 1
network: ac
base: 0.1                                  # MVA; with 400 V, one per unit is 1.6 ohms
period: 10 ms
duration: 40

buses:
  substation:
    ac: {type: reference, voltage: 1.02}
    generators: [{min: -250 kW, max: 250 kW, cost: {linear: 0.1 €/kWh}}]
  school:
    demand: 18 kW
    ac: {reactive_ratio: 0.3, min_voltage: 0.95, max_voltage: 1.05}
    generators: [{max: 0 kW, cost: {linear: 0}, reactive_max: 6 kvar}]
  shop:
    demand: 12 kW
    ac: {reactive_ratio: 0.3, min_voltage: 0.95, max_voltage: 1.05}
  lane:
    demand: 8 kW
    ac: {reactive_ratio: 0.2, min_voltage: 0.95, max_voltage: 1.05}
  mill:
    demand: 6 kW
    ac: {reactive_ratio: 0.4, min_voltage: 0.95, max_voltage: 1.05}
    generators: [{max: 0 kW, cost: {linear: 0}, reactive_max: 4 kvar}]
  farm:
    demand: 5 kW
    ac: {reactive_ratio: 0.3, min_voltage: 0.95, max_voltage: 1.05}
    generators: [{max: 0 kW, cost: {linear: 0}, reactive_max: 8 kvar}]

lines:                                     # resistances and reactances per unit
  - {from: substation, to: school, resistance: 0.015, reactance: 0.02, limit: 250 kVA}
  - {from: school, to: shop, resistance: 0.025, reactance: 0.01, limit: 150 kVA}
  - {from: shop, to: lane, resistance: 0.06, reactance: 0.015, limit: 80 kVA}
  - {from: shop, to: mill, resistance: 0.05, reactance: 0.015, limit: 100 kVA}
  - {from: mill, to: farm, resistance: 0.08, reactance: 0.02, limit: 100 kVA}

scenario:
  - {at: 8, bus: school, max: 10 kW}       # morning: every panel gives all that it can
  - {at: 8, bus: mill, max: 8 kW}
  - {at: 8, bus: farm, max: 15 kW}
  - {at: 16, bus: school, max: 20 kW}      # the farm nears 1.05, and the inverters take reactive power to hold it
  - {at: 16, bus: mill, max: 14 kW}
  - {at: 16, bus: farm, max: 29 kW}
  - {at: 24, bus: school, max: 30 kW}      # noon: the farm must spill some sun, so power there is worth nothing
  - {at: 24, bus: mill, max: 22 kW}
  - {at: 24, bus: farm, max: 50 kW}
  - {at: 32, bus: farm, demand: 30 kW}     # its pumps start, and its price comes back
