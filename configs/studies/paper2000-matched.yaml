# Written by `python benchmarks/paper_match.py paper2000`, from labels alone.
# It is for comparison with the paper only: see docs/reference/reproduction.md.
name: paper2000-matched
case: matpower:case_ACTIVSg2000
formulation: paper
limits: {margin: 0}
loads:
  scale: [0.97, 1.03]
  largest: 400
contingencies:
- branches: [1382]
- branches: [854, 1225]
- branches: [854, 1382]
- branches: [874, 1382]
- branches: [940, 1382]
- branches: [874, 940, 1382]
samples: 1000
no_action_share: 0
noise: none
seed: 0
training:
  buses: [4007, 4040, 4042, 4066, 4071, 4088, 4103, 4147, 4193, 5016, 5048, 5084, 5103, 5126, 5161, 5181,
    5287, 5305, 5316, 5323, 5351, 5385, 5422, 5449, 5465, 5480, 6016, 6035, 6058, 6120, 6199, 6230, 6241,
    7004, 7039, 7049, 7084, 7091, 7101, 7127, 7177, 7183, 7201, 7229, 7246, 7248, 7330, 7343, 7404, 7410]
  hidden: [50, 30, 20]
  test_share: 0.3
  loss: absolute
  epochs: 200
evaluation: {samples: 4, unseen_pairs: 20}
costs: {reserve_share: 0.001, reserve_price: 0.01, shed_price: 35.0, shed_price_full: 100.0, table: paper2000-matched.csv}
