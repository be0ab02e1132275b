# The study of `gridshed-trainer demo`: every single branch outage of IEEE 30, sized for a short wait.
name: ieee30
case: pglib:case30_ieee
# The case has no dispatch for more than its own load.
operating_points: {level: [0.9, 0.99], regions: 0.01, samples: 80}
# A wider margin than usual makes up for the short training.
limits: {line: 1.0, voltage_pu: [0.9, 1.1], margin: 0.03}
loads: {scale: [0.95, 1.05]}
contingencies:
  - {all: branches}
samples: 30
seed: 0
training: {epochs: 150, test_share: 0.05, hidden: [24, 16]}
evaluation: {samples: 6, points: 6, unseen_pairs: 0, quiet_hours: 0.02,
             timed_overloading: 6, timed_harmless: 20, timed_near_limit: 1, timed_disturbances: 1}
# Enough to catch a training gone wrong, and too loose for a real grid: see ieee118-year.yaml for that.
gate:
  curable_relieved_pct_min: 30
  peers_curable_relieved_pct_min: 65
  shed_ratio_max: 2
  needless_shed_pct_max: 10
  quiet_sheds_max: 0
