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
training: {test_share: 0.05, epochs: 15}
