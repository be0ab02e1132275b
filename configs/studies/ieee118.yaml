# The study behind models/ieee118: every single outage of IEEE 118, and the six outages of paper118.yaml.
name: ieee118
case: pglib:case118_ieee
formulation: deployable
limits: {line: 1.0, voltage_pu: [0.9, 1.1], margin: 0.02}
loads: {scale: [0.95, 1.05]}
contingencies:
  - {all: branches}
  - {all: generators, samples: 500}
  - {branches: [107]}
  - {branches: [104]}
  - {branches: [8]}
  - {branches: [38, 127]}
  - {branches: [51, 102]}
  - {branches: [38, 51, 107]}
  # These teach the agents that two harmless outages at once can resemble a harmful one.
  - {pairs: 3000, screen: harmless, samples: 4}
samples: 2000
seed: 0
training: {test_share: 0.1, epochs: 7}
evaluation: {samples: 50, unseen_pairs: 1000, quiet_hours: 0.5, seed: 1}
gate:
  relieved_pct_min: 95
  worst_loading_pct_max: 105
  shed_ratio_max: 1.25
  needless_shed_pct_max: 0.5
  collapsed_pct_max: 0
  other_needless_shed_pct_max: 2
  unseen_needless_shed_pct_max: 2
  no_action_shed_pct_max: 2
  made_insecure_pct_max: 0.1
  quiet_sheds_max: 0
