# A house with a meter, solar panels, a battery and a car. Run it with --emulate.
version: 1
horizon: {forecast: home.csv, start: now}      # the plan follows this machine's clock
agreement: {every: 10 s, tolerance: 2%}        # how often readings are taken in, and how small a change is noise
home_assistant: true

buses:
  house:
    demand: {column: load}
    connection:
      import: 17 kW
      export: 3 kW
      buy: {column: price}
      sell: 0.08 €/kWh
      meter: {mqtt: "shellypro3em/status/em:0", path: total_act_power, unit: W, positive: import}
    generators:
      - max: {column: sun}
        cost: {linear: 0}
        device: {sunspec: "solar.invalid:502"}      # your inverter's address goes here
    batteries:
      - power: 3 kW
        energy: 8 kWh
        min_energy: 10%
        round_trip_efficiency: 90%
        wear: 0.03 €/kWh
        device: {sunspec: "battery.invalid:502"}
    deferrable:
      - energy: 15 kWh
        power: 3.7 kW
        from: "19:00"
        by: "07:00"
        device:
          power: {mqtt: charger/power, unit: W}
          setpoint: {mqtt: charger/power/set, unit: W, timeout: 60 s}
