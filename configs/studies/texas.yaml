# Every single outage of the synthetic Texas grid, with a model for each of its 2,000 buses.
name: texas
case: matpower:case_ACTIVSg2000
operating_points: {level: [0.85, 1.0], regions: 0.03, offers: 0.2, samples: 48}
limits: {line: 1.0, voltage_pu: [0.9, 1.1], margin: 0.01}
loads: {scale: [0.95, 1.05]}
contingencies:
  - {all: branches}
  - {all: generators}
samples: 160
no_action_share: 0.25
seed: 0
training: {test_share: 0.05, hidden: [32, 24]}
gate:
  own_curable_relieved_pct_min: 85
  own_shed_ratio_max: 1.5
  own_needless_shed_pct_max: 1
  peers_curable_relieved_pct_min: 98
  peers_shed_ratio_max: 1.5
  peers_needless_shed_pct_max: 1
  quiet_sheds_max: 0
