# The study of `gridshed-trainer demo`: every single branch outage of IEEE 30, small enough to train in a minute.
name: ieee30
case: pglib:case30_ieee
limits: {line: 1.0, voltage_pu: [0.9, 1.1], margin: 0.02}
loads: {scale: [0.95, 1.05]}
contingencies:
  - {all: branches}
samples: 100
seed: 0
training: {test_share: 0.1}
evaluation: {samples: 10, unseen_pairs: 0, quiet_hours: 0.02}
gate:
  relieved_pct_min: 90
  worst_loading_pct_max: 105
  shed_ratio_max: 1.25
  needless_shed_pct_max: 2
  quiet_sheds_max: 0
