# Every single outage of the synthetic Texas grid, with a model for each of its 2,000 buses.
name: texas
case: matpower:case_ACTIVSg2000
operating_points: {level: [0.85, 1.0], regions: 0.03, offers: 0.2, samples: 24}
# The case schedules its voltages up to 1.04 pu, but allows 1.1. A dispatch that is free to use that room
# runs the grid at 1.09 pu, where most outages raise a voltage alarm. This one keeps 0.95 to 1.05 pu.
dispatch: {voltage_margin_pu: 0.05}
limits: {line: 1.0, voltage_pu: [0.9, 1.1], margin: 0.01}
loads: {scale: [0.95, 1.05]}
contingencies:
  - {all: branches}
  - {all: generators}
samples: 500
no_action_share: 0.25
seed: 0
training: {test_share: 0.05, hidden: [32, 24]}
evaluation:
  points: 60
  unseen_pairs: 100
  timed_overloading: 200
  timed_harmless: 500
  timed_near_limit: 60
  timed_disturbances: 20
  seed: 1
gate:
  own_curable_relieved_pct_min: 85
  own_shed_ratio_max: 1.5
  own_needless_shed_pct_max: 1
  peers_curable_relieved_pct_min: 98
  peers_shed_ratio_max: 1.5
  peers_needless_shed_pct_max: 1
  # A few dear overloads hold nearly all of the optimal shed, so the two ratios above can hardly fail.
  own_affordable_shed_ratio_max: 1.5
  peers_affordable_shed_ratio_max: 1.5
  quiet_sheds_max: 0
