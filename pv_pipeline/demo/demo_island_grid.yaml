# The gensets and the battery of the example island. All of them are made up.
name: Example island (made up)
assumed: true
generators:
  - name: G1
    capacity_kw: 500
    max_load: 0.85
    fuel_curve: {0.25: 46, 0.5: 75, 0.75: 105, 1: 138}  # litres an hour
    litres_per_start: 5
    min_up: 3h
    min_down: 30min
  - name: G2
    count: 2
    capacity_kw: 300
    max_load: 0.85
    fuel_curve: {0.25: 30, 0.5: 48, 0.75: 67, 1: 87}
    litres_per_start: 3
    min_up: 2h
    min_down: 30min
battery: {energy_kwh: 400, power_kw: 200, min_charge: 0.15, max_charge: 0.95, wear_per_kwh: 0.02}
min_reserve_kw: 50
fuel_price: {per_litre: 1.1, currency: USD}
sources:
  - kind: file
    path: data/demo/island_made_up_power_house.csv
    label: end
    columns:
      power.G1: {from: G1 no. 1, unit: kW}
      power.G2: {from: [G2 no. 1, G2 no. 2], unit: kW}
      battery_charge: {from: charge, unit: "%"}
replay_days: 7  # the days of the simulation that compares ways to plan; few, so that the demo is quick
