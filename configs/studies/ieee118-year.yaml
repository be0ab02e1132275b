# The study behind models/ieee118-year: every single outage of IEEE 118, over a year's range of operating points.
name: ieee118-year
case: pglib:case118_ieee
operating_points: {level: [0.7, 1.03], regions: 0.03, offers: 0.2, prior_outage_share: 0.25}
limits: {line: 1.0, voltage_pu: [0.9, 1.1], margin: 0.02}
loads: {scale: [0.95, 1.05]}
contingencies:
  - {all: branches}
  - {all: generators, samples: 1500}
  # These teach the agents that two outages at once can resemble another.
  - {pairs: 1000}
samples: 3000
no_action_share: 0.25
seed: 0
training: {test_share: 0.05, epochs: 40, penalty: 1.2}
evaluation:
  samples: 40
  unseen_pairs: 300
  quiet_hours: 0.5
  timed_overloading: 200
  timed_harmless: 500
  timed_near_limit: 150
  timed_disturbances: 100
  seed: 1
dynamics: {overloading: 70, harmless: 60, seed: 2}
# A rate near 0 or 100% leaves room for a few cases, since these counts cannot resolve it more finely.
gate:
  curable_relieved_pct_min: 75
  needless_shed_pct_max: 1
  made_insecure_pct_max: 0.2
  disturbance_shed_pct_max: 0.4
  generator_shed_ratio_max: 1
  untrained_needless_shed_pct_max: 3
  quiet_sheds_max: 0
  own_curable_relieved_pct_min: 90
  own_dead_relieved_pct_min: 82
  own_shed_ratio_max: 1.3
  own_needless_shed_pct_max: 1
  own_no_alarm_pct_max: 0.5
  own_relief_s_max: 15
  peers_curable_relieved_pct_min: 98
  peers_dead_relieved_pct_min: 94
  peers_shed_ratio_max: 1.4
  peers_needless_shed_pct_max: 1
  peers_no_alarm_pct_max: 0.5
  peers_relief_s_max: 15
  dynamics_own_relieved_pct_min: 85
  dynamics_own_shed_ratio_max: 1.6
  dynamics_own_needless_shed_pct_max: 2
  dynamics_own_no_alarm_pct_max: 0
  dynamics_peers_relieved_pct_min: 97
  dynamics_peers_shed_ratio_max: 1.6
  dynamics_peers_needless_shed_pct_max: 2
  dynamics_peers_no_alarm_pct_max: 0
