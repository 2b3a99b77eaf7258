version: 1
name: kept
period: 100 ms
network: dc-losses
horizon: {step: 1 h, intervals: 2}
device_broker: mqtt://broker.invalid
home_assistant: {every: 15 s}
buses:
  plant:
    generators: [{max: 200, cost: {linear: 10}}]
  town:
    demand: 97
    ac: {reactive_ratio: 0.3, min_voltage: 0.95}
    meter: {mqtt: "town/status/em:0", path: total_act_power, unit: W, positive: demand}
    batteries:
      - power: 1
        energy: 4
        wear: 5
        device:
          positive: charge
          power: {mqtt: battery/power, unit: kW}
          setpoint: {mqtt: battery/set, unit: kW, release: auto, timeout: 60 s}
    generators: [{max: 2, cost: {linear: 0}, device: {sunspec: "solar.invalid:502", unit_id: 126}}]
lines:
  - {from: plant, to: town, reactance: 0.2, resistance: 0.1, charging: 0.02}
