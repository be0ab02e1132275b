# The study of `gridshed-trainer demo`: every single branch outage of IEEE 30, sized for a short wait.
name: ieee30
case: pglib:case30_ieee
# A wider margin than usual makes up for the short training.
limits: {line: 1.0, voltage_pu: [0.9, 1.1], margin: 0.03}
loads: {scale: [0.95, 1.05]}
contingencies:
  - {all: branches}
samples: 600
seed: 0
training: {epochs: 25, test_share: 0.1}
evaluation: {samples: 20, unseen_pairs: 0, quiet_hours: 0.02,
             timed_harmless: 40, timed_near_limit: 5, timed_disturbances: 2}
# Enough to catch a training gone wrong, and too loose for a real grid: see ieee118.yaml for that.
gate:
  relieved_pct_min: 85
  worst_loading_pct_max: 105
  shed_ratio_max: 1.25
  needless_shed_pct_max: 1
  quiet_sheds_max: 0
