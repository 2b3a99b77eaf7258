# A house with an invented year of history. Run it with `gridfleet backtest`.
version: 1
horizon: {forecast: household.csv, start: "2025-01-08 00:00", timezone: Europe/Berlin}

buses:
  house:
    demand: {column: load}
    connection:
      import: 11 kW
      export: 4 kW
      buy: {column: spot, times: 1.19, plus: 0.16 €/kWh}      # with tax and fees
      sell: {column: spot}
    generators:
      - max: {column: sun}
        cost: {linear: 0}
    batteries:
      - power: 4 kW
        energy: 10 kWh
        min_energy: 10%
        round_trip_efficiency: 90%
        wear: 0.02 €/kWh
    deferrable:
      - {name: car, energy: 6 kWh, power: 7.4 kW, from: "18:00", by: "07:00"}
