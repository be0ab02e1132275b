# IEEE 30 with one table of each kind. docs/reference/files.md describes their columns.
name: ieee30-tables
case: pglib:case30_ieee
costs: {table: costs.csv, reserves: reserves.csv}
loads: {forecast: forecast.csv, start: 2027-01-18 17:00, hours: 2}
contingencies:
  - {file: contingencies.csv}
samples: 500
